"""How u scatters round its estimate: the source of the covariance and of draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError
from paladmm.inference.linear._bounded import Box
from paladmm.inference.linear._quadratic import Factorisation, Quadratic
from paladmm.inference.problem._jacobian import Whole

_MOST_FOR_A_ROOT = 2000  # unknowns, whose whole Gaussian a file holds in 32 MB
_MOST_FOR_A_COVARIANCE = 5000  # unknowns, whose covariance takes 200 MB
USUAL_DRAWS = 200  # that `draws` gives, and that a file holds of a larger Gaussian
_FOR_AN_INTERVAL = 2000  # draws, where they are cheap


@dataclass(frozen=True)
class Rows:
    """Draws themselves, or rows whose Gram matrix is a Gaussian's covariance."""

    rows: np.ndarray
    are_draws: bool
    is_a_chain: bool = False  # whether the draws are all that is known, and not a Gaussian's

    @property
    def usual_count(self) -> int:
        return len(self.rows) if self.are_draws else _FOR_AN_INTERVAL

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        if not self.are_draws:
            return random.standard_normal((count, len(self.rows))) @ self.rows
        if not len(self.rows):
            raise InputError("this result was saved without its solver, and so has no draws")
        if count > len(self.rows) and not self.is_a_chain:
            raise InputError(f"a saved result of this size holds only {len(self.rows)} draws")
        return self.rows[np.resize(random.permutation(len(self.rows)), count)]

    def covariance(self) -> np.ndarray:
        if self.are_draws and not self.is_a_chain:
            raise InputError("a saved result of this size holds no covariance; use its draws")
        return self.rows.T @ self.rows / (len(self.rows) if self.are_draws else 1)

    def stored(self) -> "Rows":
        return self


class Candidate(NamedTuple):
    """The linearised posterior under one prior that the data does not rule out."""

    share: float
    offset: np.ndarray  # of its mean from the estimate
    quadratic: Quadratic
    scale: float


class Gaussian:
    """The Gaussian with the candidates' mean square about the estimate. It factorises lazily."""

    def __init__(self, candidates: list[Candidate], is_fixed: np.ndarray, more: np.ndarray) -> None:
        """The Gram matrix of `more` rows is added."""
        self._candidates, self._is_fixed, self._more = candidates, is_fixed, more
        self._is_whole = isinstance(candidates[0].quadratic.jacobian, Whole)
        self._is_small = self._is_whole and len(is_fixed) <= _MOST_FOR_A_ROOT
        self.usual_count = _FOR_AN_INTERVAL if self._is_small else USUAL_DRAWS

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        if self._is_small:
            return self._root.draws(count, random)
        total = Rows(self._more, False).draws(count, random)
        for candidate, factored in self._factorised():
            total += (
                candidate.share**0.5
                * candidate.scale
                * factored.draws(candidate.quadratic, count, random)
            )
            total += candidate.share**0.5 * random.standard_normal((count, 1)) * candidate.offset
        return total

    def covariance(self) -> np.ndarray:
        if not self._is_whole or len(self._is_fixed) > _MOST_FOR_A_COVARIANCE:
            raise InputError(
                f"this problem is too large for the covariance of its {len(self._is_fixed):,} "
                f"unknowns; use draws() or interval(of=...)"
            )
        return np.asarray(sum(rows.T @ rows for rows in self._roots()))

    def stored(self) -> Rows:
        if self._is_small:
            return self._root
        try:
            return Rows(self.draws(USUAL_DRAWS, np.random.default_rng(0)), True)
        except Exception:
            if self._is_whole:
                raise
            return Rows(self._more[:0], True)  # J's products need the user's solver, which is gone

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds no Jacobian, and so no physics."""
        stored = self.stored()
        return Rows, (stored.rows, stored.are_draws)

    @cached_property
    def _root(self) -> Rows:
        rows = np.zeros((0, len(self._is_fixed)))
        for more in self._roots():
            rows = np.asarray(np.linalg.qr(np.vstack([rows, more]), "r"))
        return Rows(rows, False)

    def _roots(self) -> Iterator[np.ndarray]:
        yield self._more
        for candidate, factored in self._factorised():
            yield candidate.share**0.5 * np.vstack(
                [candidate.scale * factored.root(candidate.quadratic), candidate.offset]
            )

    def _factorised(self) -> Iterator[tuple[Candidate, Factorisation]]:
        for candidate in self._candidates:
            yield (
                candidate,
                Box.unbounded(self._is_fixed).factorised(candidate.quadratic, self._is_fixed),
            )
