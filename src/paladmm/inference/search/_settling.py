"""Moves of the hyperparameters that are sure to end."""

import numpy as np

NEGLIGIBLE_MOVE = 0.03  # a change in a logarithm


class Settling:
    """Limits the moves of some logarithms. Each reversal halves the longest that one may be.

    So no choice can flip between two values for ever, even if the physics is not smooth.
    """

    def __init__(self) -> None:
        self._longest: np.ndarray | float = np.inf
        self._last: np.ndarray | float = 0.0

    def allowed(self, wanted: np.ndarray | float) -> np.ndarray:
        """Returns the moves to make. All are 0 once each is negligible."""
        is_reversed = (wanted * self._last < 0) & (np.abs(wanted) > NEGLIGIBLE_MOVE)
        halved = np.minimum(self._longest, np.maximum(np.abs(self._last), 1)) / 2
        self._longest = np.where(is_reversed, halved, self._longest)
        moves = np.clip(wanted, -self._longest, self._longest)
        is_moving = np.abs(moves) > NEGLIGIBLE_MOVE
        self._last = np.where(is_moving, moves, self._last)
        return moves * is_moving.any()
