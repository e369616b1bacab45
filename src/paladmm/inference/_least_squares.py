"""Least squares in a few parameters, by SciPy's trust region.

SciPy's own tests for stopping depend on the units of x and of y, and on their offsets. Ours is that
the Gauss-Newton step within the bounds is negligible beside the standard errors. That step is then
taken, which puts a parameter exactly on a bound that holds it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ._stops import Stop, after_a_stall
from ._unknowns import Unknowns

_NEGLIGIBLE = 1e-3  # of a standard error
_EPSILON = float(np.finfo(float).eps)


@dataclass
class LeastSquares:
    """The problem of minimising ‖residuals(u)‖². The residuals are NaN where they fail."""

    residuals: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]  # is only asked for where `residuals` last was
    unknowns: Unknowns
    accuracy: float = 10 * _EPSILON  # of the Jacobian's columns
    noise_limits: tuple[float, float] = (0.0, np.inf)  # on the residuals' deviation


class Descent(NamedTuple):
    u: np.ndarray
    cost: float
    stop: Stop
    jacobians: int


def descend(problem: LeastSquares, start: np.ndarray, most: int) -> Descent:
    """Returns a minimum, after at `most` so many Jacobians.

    The region's axes are as long as the start's entries. If that fails it starts again with
    MINPACK's, which follow the Jacobian's columns, and the better end is kept.
    """
    first = _Run(problem, start, most // 2 if most > 50 else most).descend("start")
    if first.stop.is_converged or first.jacobians >= most:
        return first
    second = _Run(problem, start, most - first.jacobians).descend("columns")
    best = min(first, second, key=lambda descent: descent.cost)
    return best._replace(jacobians=first.jacobians + second.jacobians)


class _Ended(Exception):
    """Ends SciPy's loop, which takes no callback before version 1.16."""


class _Run:
    """One descent. SciPy sees only the entries that are not fixed, each over its unit."""

    def __init__(self, problem: LeastSquares, start: np.ndarray, most: int) -> None:
        self._problem, self._start, self._most = problem, start, most
        self._is_free = ~problem.unknowns.is_fixed
        self._is_log = problem.unknowns.is_log[self._is_free]
        self._lower, self._upper = (ends[self._is_free] for ends in problem.unknowns.bounds())
        self._count, self._rank, self._has_predicted = 0, 0, False
        self._u, self._residual = start[self._is_free], problem.residuals(start)
        self._matrix = problem.jacobian(start)[:, self._is_free]
        self._latest = self._u, self._residual

    def descend(self, axes: str) -> Descent:
        u, sizes = self._u, np.linalg.norm(self._matrix, axis=0)
        size = float(np.linalg.norm(self._residual)) or 1.0
        # An entry that starts at 0 has for its unit the change that could explain the residuals.
        units = np.where(self._is_log, 1, np.where(u != 0, np.abs(u), size / np.where(sizes > 0, sizes, size)))
        origin = np.where(self._is_log, u - 1, 0)  # SciPy's first radius is the start's length

        def residuals(z: np.ndarray) -> np.ndarray:
            point = (origin + units * z).clip(self._lower, self._upper)
            if not np.array_equal(point, self._latest[0]):
                self._latest = point, self._problem.residuals(self._whole(point))
            return self._latest[1] / size

        def jacobian(z: np.ndarray) -> np.ndarray:
            residuals(z)
            self._arrive(*self._latest)
            return self._matrix * (units / size)

        try:
            self._arrive(u, self._residual)
            with np.errstate(all="ignore"):
                scipy.optimize.least_squares(
                    residuals,
                    (u - origin) / units,
                    jacobian,
                    ((self._lower - origin) / units, (self._upper - origin) / units),
                    ftol=1e4 * _EPSILON,
                    xtol=_EPSILON,
                    gtol=None,
                    x_scale=1.0 if axes == "start" else "jac",
                    max_nfev=100 * self._most,
                )
            is_near = (np.abs(self._step) <= np.maximum(np.abs(self._u * ~self._is_log), units)).all()
            stop = after_a_stall(self._remainder, len(u), self._has_predicted and is_near)
        except _Ended as ended:
            stop = ended.args[0]
        if stop == Stop.MINIMUM:
            self._take_the_last_step()
        if stop.is_converged and self._has_lost_rank:
            stop = Stop.RAN_OFF
        return Descent(self._whole(self._u), self._residual @ self._residual, stop, self._count)

    def _arrive(self, u: np.ndarray, residual: np.ndarray) -> None:
        """Linearises at a point that SciPy has accepted, and ends the descent if it is done."""
        if not np.array_equal(u, self._u):
            before, predicted = self._residual, self._residual + self._matrix @ (u - self._u)
            fall, expected = (before @ before - after @ after for after in (residual, predicted))
            self._has_predicted |= bool(expected / 4 < fall < 4 * expected)
            self._matrix = self._problem.jacobian(self._whole(u))[:, self._is_free]
        elif self._count:
            return
        self._u, self._residual, self._count = u, residual, self._count + 1
        self._step, rank = self._gauss_newton_step()
        self._rank = self._rank or rank
        self._has_lost_rank = rank < self._rank
        least, most = self._problem.noise_limits
        least = max(least, _EPSILON * np.abs(self._matrix * u).sum(1).max(initial=0))
        noise = min(np.linalg.norm(residual) / max(1, len(residual) - rank) ** 0.5, most)
        length = np.linalg.norm(self._matrix @ self._step)
        self._remainder = (length / (max(noise, least) or 1)) ** 2
        if length <= _NEGLIGIBLE * noise + least:
            raise _Ended(Stop.MINIMUM)
        if self._count >= self._most:
            raise _Ended(Stop.ITERATIONS)

    def _gauss_newton_step(self) -> tuple[np.ndarray, int]:
        """Returns the step within the bounds, and J's rank. A positive entry can fall to 0."""
        sizes, size = np.linalg.norm(self._matrix, axis=0), np.linalg.norm(self._residual) or 1.0
        sizes = np.where(sizes > 0, sizes, 1)
        left, values, right = np.linalg.svd(self._matrix / sizes, full_matrices=False)
        is_decided, along = values > self._problem.accuracy, self._residual @ left
        step = -(along[is_decided] / values[is_decided]) @ right[is_decided] / sizes
        lower = np.maximum(self._lower - self._u, np.where(self._is_log, -1, -np.inf))
        upper = self._upper - self._u
        if not ((lower <= step) & (step <= upper)).all():
            found = scipy.optimize.lsq_linear(
                (values * is_decided)[:, None] * right,
                -along * is_decided / size,
                (lower * sizes / size, upper * sizes / size),
                method="bvls",
                tol=1e4 * _EPSILON,
            )
            step = np.choose(found.active_mask.astype(int) + 1, [lower, found.x * size / sizes, upper])
        return step, int(is_decided.sum())

    def _take_the_last_step(self) -> None:
        """Takes the step if that is no worse, or else only the part that goes onto bounds."""
        at_lower, at_upper = self._step <= self._lower - self._u, self._step >= self._upper - self._u
        cost = self._residual @ self._residual
        for step in (self._step, 0):
            point = np.where(at_lower, self._lower, np.where(at_upper, self._upper, self._u + step))
            if np.array_equal(point, self._u):
                return
            residual = self._problem.residuals(self._whole(point))
            if residual @ residual <= cost * (1 + _NEGLIGIBLE**2 / len(residual)):
                self._u, self._residual = point, residual
                return

    def _whole(self, free: np.ndarray) -> np.ndarray:
        u = self._start.copy()
        u[self._is_free] = free
        return u
