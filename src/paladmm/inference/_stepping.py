"""From the minimum of the linear problem to a step that keeps the bounds and lowers the cost."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ._jacobian import Residuals
from ._linearised import Linearised, Quadratic, descent

Taken = tuple[np.ndarray, np.ndarray]  # u, and its residuals
_LONGEST = 1.0  # of a step in a logarithm; and in a lone number, over its size
_RIGID = 1e8  # the pull of a bound, over the cost's own curvature
_TRIALS = 12


class Stepper:
    """Fields get shorter steps. Lone numbers, which no prior holds back, get damped ones.

    That damping is Levenberg and Marquardt's, in proportion to each number's own curvature, so it
    does not depend on their units.
    """

    def __init__(self, residuals: Residuals, start: np.ndarray) -> None:
        self._residuals, self._start, self._unknowns = residuals, start, residuals.unknowns
        self._lower, self._upper = self._unknowns.bounds()
        self._damping, self._reach = 1e-6, _LONGEST

    def bounded_step(
        self,
        linearised: Linearised,
        quadratic: Quadratic,
        weight: float,
        u: np.ndarray,
        damping: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Returns the minimum within the bounds. Entries that would cross one are held at it."""
        slope = descent(linearised, quadratic, weight)
        curvature = (
            linearised.sensitivity(quadratic.weights) + weight * quadratic.penalty.diagonal()
        )
        pull, target = _RIGID * (curvature + quadratic.precision + damping), np.zeros(len(u))
        is_held = ((u <= self._lower) & (slope < 0)) | ((u >= self._upper) & (slope > 0))
        for _ in range(3 * linearised.rounds + 1):
            held = pull * is_held
            step = linearised.inverse(quadratic, weight, damping + held)(slope + held * target)
            target = step.clip(self._lower - u, self._upper - u)
            if np.array_equal(is_held, is_held := target != step):
                break
        return target

    def take(
        self,
        linearised: Linearised,
        quadratic: Quadratic,
        weight: float,
        u: np.ndarray,
        step: np.ndarray,
        is_small: bool,
    ) -> Taken | None:
        """Returns the point after `step` or a safer form of it; None if none lowers the cost."""

        def cost(point: np.ndarray, residual: np.ndarray) -> float:
            return quadratic.cost(residual, point - u, weight)

        is_lone, before = self._unknowns.is_lone, cost(u, quadratic.residual)
        if not is_lone.any():
            taken = self.along(cost, u, quadratic.residual, step)
            for _ in range(0 if is_small else linearised.rounds - 1):
                if taken is None:
                    break
                # The same Jacobian serves another step, for the price of one solve.
                point, residual = taken
                moved = dataclasses.replace(
                    quadratic, residual=residual, gap=quadratic.gap + point - u
                )
                step = self.bounded_step(linearised, moved, weight, point)
                if (further := self.along(cost, point, residual, step, trials=2)) is None:
                    break
                taken = further
            return taken
        for trial in range(1 if is_small else _TRIALS):
            step = self._damped(linearised, quadratic, weight, u)
            step *= self._shortening(step) / (1 if is_lone.all() else 2**trial)
            after = cost(point := self._moved(u, step), residual := self._residuals(point))
            if after < before:
                expected = before - cost(point, quadratic.residual + linearised.times(step))
                is_good = before - after > 0.7 * expected
                self._damping = max(1e-10, self._damping / (30 if is_good else 1))
                self._reach = (
                    self._reach * 2 if is_good and not trial else max(_LONGEST / 4, self._reach / 2)
                )
                return point, residual
            self._damping = max(10 * self._damping, 1e-4)
        return None

    def along(
        self,
        cost: Callable[[np.ndarray, np.ndarray], float],
        u: np.ndarray,
        residual: np.ndarray,
        step: np.ndarray,
        trials: int = _TRIALS,
    ) -> Taken | None:
        """Returns the first point along a step, halving it, that lowers the cost; or None."""
        before, step = cost(u, residual), step * self._shortening(step)
        for trial in range(trials):
            point = self._moved(u, step / 2**trial)
            if cost(point, residual := self._residuals(point)) < before:
                return point, residual
        return None

    def _moved(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        return (u + step).clip(self._lower, self._upper)

    def _shortening(self, step: np.ndarray) -> float:
        longest = np.abs(step[self._unknowns.is_log & ~self._unknowns.is_lone]).max(initial=0)
        return _LONGEST / max(_LONGEST, longest / 2)

    def _damped(
        self, linearised: Linearised, quadratic: Quadratic, weight: float, u: np.ndarray
    ) -> np.ndarray:
        """Returns the step with so much damping on each lone number that it stays within reach."""
        unknowns, curvature = self._unknowns, linearised.sensitivity(quadratic.weights)
        size = np.where(self._start == 0, np.inf, np.maximum(np.abs(u), np.abs(self._start)))
        reach = np.where(unknowns.is_log, min(self._reach, 4), self._reach * size)
        damping = self._damping * curvature * unknowns.is_lone
        for _ in range(10 * linearised.rounds):
            step = self.bounded_step(linearised, quadratic, weight, u, damping)
            if not (is_far := unknowns.is_lone & (np.abs(step) > reach)).any():
                break
            damping = np.where(is_far, 4 * damping, damping)
        return step
