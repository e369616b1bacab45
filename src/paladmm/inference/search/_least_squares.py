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

from paladmm.inference.problem._unknowns import Unknowns

from ._stops import Stop, after_a_stall

_NEGLIGIBLE = 1e-4  # of a standard error; SciPy's default `ftol` is its square
_TURN = 100  # Jacobians with one shape of region, before the other is tried
_EPSILON = float(np.finfo(float).eps)


@dataclass
class LeastSquares:
    """The problem of minimising ‖residuals(u)‖². The residuals are NaN where they fail."""

    residuals: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]  # is only asked for where `residuals` last was
    unknowns: Unknowns
    accuracy: float = 10 * _EPSILON  # of the Jacobian's columns
    noise_limits: tuple[float, float] = (0.0, np.inf)  # on the residuals' deviation
    units: np.ndarray | None = None  # the first step's reach; by default the start's own size
    negligible: float = _NEGLIGIBLE


class Descent(NamedTuple):
    u: np.ndarray
    cost: float
    stop: Stop
    jacobians: int


def descend(problem: LeastSquares, start: np.ndarray, most: int) -> Descent:
    """Returns a minimum, after at `most` so many Jacobians.

    The region's axes are as long as the start's entries, or else follow the Jacobian's columns, as
    MINPACK's do. Each is slow in valleys where the other is not, so they take turns. If that fails,
    MINPACK's start afresh, and the better end is kept.
    """
    found = _in_turns(problem, start, most)
    if found.stop.is_converged or found.jacobians >= most:
        return found
    again = _Run(problem, start, min(3 * _TURN, most - found.jacobians)).descend(by_columns=True)
    best = min(found, again, key=lambda descent: descent.cost)
    return best._replace(jacobians=found.jacobians + again.jacobians)


def _in_turns(problem: LeastSquares, u: np.ndarray, most: int) -> Descent:
    spent, rank, by_columns = 0, 0, False
    while True:
        run = _Run(problem, u, min(max(_TURN, spent // 2), most - spent), rank)
        found = run.descend(by_columns)
        u, spent, rank, by_columns = found.u, spent + found.jacobians, run.rank, not by_columns
        if found.stop != Stop.ITERATIONS or spent >= most:
            return found._replace(jacobians=spent)


class _Ended(Exception):
    """Ends SciPy's loop, which takes no callback before version 1.16."""


class _Run:
    """One descent. SciPy sees only the entries that are not fixed, each over its unit."""

    def __init__(self, problem: LeastSquares, start: np.ndarray, most: int, rank: int = 0) -> None:
        self._problem, self._start, self._most = problem, start, most
        self._is_free = ~problem.unknowns.is_fixed
        self._is_log = problem.unknowns.is_log[self._is_free]
        self._lower, self._upper = (ends[self._is_free] for ends in problem.unknowns.bounds())
        self.rank = rank  # of J at the very start
        self._count, self._length, self._has_predicted = 0, 0.0, False
        self._u, self._residual = start[self._is_free], problem.residuals(start)
        self._matrix = problem.jacobian(start)[:, self._is_free]
        self._latest, self._first_size = (self._u, self._residual), np.linalg.norm(self._residual)

    def descend(self, by_columns: bool) -> Descent:
        if not np.isfinite(self._first_size):  # a solver may fail where it once did not
            return Descent(self._start, np.inf, Stop.STALLED, 1)
        units, origin = self._coordinates()
        size = float(np.linalg.norm(self._residual)) or 1.0

        def residuals(z: np.ndarray) -> np.ndarray:
            self._try((origin + units * z).clip(self._lower, self._upper), units)
            return self._latest[1] / size

        def jacobian(z: np.ndarray) -> np.ndarray:
            residuals(z)
            self._arrive(*self._latest)
            return self._matrix * (units / size)

        try:
            self._arrive(self._u, self._residual)
            with np.errstate(all="ignore"):
                scipy.optimize.least_squares(
                    residuals,
                    (self._u - origin) / units,
                    jacobian,
                    ((self._lower - origin) / units, (self._upper - origin) / units),
                    ftol=1e4 * _EPSILON,
                    xtol=_EPSILON,
                    gtol=None,
                    x_scale="jac" if by_columns else 1.0,
                    max_nfev=100 * self._most,
                )
            stop = Stop.STALLED
        except _Ended as ended:
            stop = ended.args[0]
        # On a plateau the error bars are vast, and a step within them says nothing.
        is_near = np.abs(self._step) <= np.maximum(np.abs(self._u * ~self._is_log), units)
        if stop == Stop.STALLED and is_near.all():
            stop = after_a_stall(self._length**2, len(self._u), self._has_predicted)
        if stop == Stop.MINIMUM:
            self._take_the_last_step(bool(is_near.all()))
        if stop.is_converged and self._has_lost_rank:
            stop = Stop.RAN_OFF
        return Descent(self._whole(self._u), self._residual @ self._residual, stop, self._count)

    def _coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns units and an origin. SciPy's first radius is the start's length in them."""
        u, sizes = self._u, np.linalg.norm(self._matrix, axis=0)
        if self._problem.units is not None:
            return (units := self._problem.units[self._is_free]), u - units
        # An entry that starts at 0 has for its unit the change that could explain the residuals.
        explaining = np.divide(self._first_size, sizes, out=np.ones(len(u)), where=sizes > 0)
        units = np.where(self._is_log, 1, np.where(u != 0, np.abs(u), explaining))
        units = np.where(units > 0, units, 1)
        return units, np.where(self._is_log | (u == 0), u - units, 0)

    def _try(self, point: np.ndarray, units: np.ndarray) -> None:
        """Solves at a point, unless failures have cut the step down to nothing."""
        if np.array_equal(point, self._latest[0]):
            return
        step, has_failed = point - self._u, not np.array_equal(self._latest[0], self._u)
        length = max(np.linalg.norm(self._matrix @ step) / self._noise, np.abs(step / units).max())
        if has_failed and length < self._problem.negligible:
            raise _Ended(Stop.STALLED)
        self._latest = point, self._problem.residuals(self._whole(point))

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
        self.rank, size = self.rank or rank, float(np.linalg.norm(residual))
        self._has_lost_rank = rank < self.rank and size > _EPSILON * self._first_size
        least, most = self._problem.noise_limits
        rounding = max(least, _EPSILON * np.abs(self._matrix * u).sum(1).max(initial=0))
        freedom = max(1, len(residual) - rank)
        self._noise = max(min(size / freedom**0.5, most), rounding) or 1.0
        change = float(np.linalg.norm(self._matrix @ self._step))
        earlier, self._length = self._length, change / self._noise  # in standard errors
        # The step will leave about the share of itself that the last one did. That fails beside a
        # saddle, where a few large residuals pass for noise, so it takes many to vouch for it.
        left = self._length * (min(1, max(self._length / earlier, 1 / freedom)) if earlier else 1)
        if change <= rounding or max(left, self._length**2) <= self._problem.negligible:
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
            step = np.choose(
                found.active_mask.astype(int) + 1, [lower, found.x * size / sizes, upper]
            )
        return step, int(is_decided.sum())

    def _take_the_last_step(self, is_near: bool) -> None:
        """Takes the step if it is near and no worse, or else only its part onto bounds."""
        at_lower = self._step <= self._lower - self._u
        at_upper = self._step >= self._upper - self._u
        cost = self._residual @ self._residual
        has_run_off = self._is_log & (self._step <= -1)  # and stays where its column of J is good
        for step in (self._step * ~has_run_off * is_near, 0):
            point = np.where(at_lower, self._lower, np.where(at_upper, self._upper, self._u + step))
            if np.array_equal(point, self._u):
                return
            residual = self._problem.residuals(self._whole(point))
            if residual @ residual <= cost * (1 + self._problem.negligible / len(residual)):
                self._u, self._residual = point, residual
                return

    def _whole(self, free: np.ndarray) -> np.ndarray:
        u = self._start.copy()
        u[self._is_free] = free
        return u
