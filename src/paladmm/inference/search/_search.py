"""The search for one measurement's estimate: linearise, choose, step, and know why it ends.

A few parameters go to SciPy's trust region, which runs to its end between two choices. Fields get
one step of ours for each choice, since their Jacobians are dear. See docs/invert-method.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paladmm.base import _limits
from paladmm.base._errors import InputError, require_count
from paladmm.inference.linear._bounded import Box
from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.linear._randomised import BATCH, affords_factors
from paladmm.inference.problem._jacobian import Jacobian, Products, Whole
from paladmm.inference.problem._residuals import Residuals, as_array

from ._assumptions import Linearised
from ._choosing import HyperparameterSearch, Options, Plan
from ._least_squares import LeastSquares, descend
from ._stops import Stop, after_a_stall
from ._trust_region import TrustRegion

_FIELD_ITERATIONS = 50  # by default
_ITERATIONS_A_PARAMETER = 500  # by default
_MOST_PARAMETERS = 300  # for SciPy, whose every step takes an SVD with a row for each
_SMALLER_SIDE = 3500  # of a Jacobian that is held whole
_MOST_ENTRIES = 2**27  # of such a Jacobian
_LAST = 10.0  # times a negligible step: Gauss-Newton leaves little after one, unlike reweighting
_NEAR = 100.0  # times a negligible step: one standard error, within which the next stage begins


class Iterate(NamedTuple):
    """Where an iteration has ended."""

    u: np.ndarray
    misfit: float  # the mean square of the whitened residuals
    weights: dict[str, float]  # each field's own


Progress = Callable[[int, Iterate], None]


class Outcome(NamedTuple):
    u: np.ndarray
    residual: np.ndarray
    stop: Stop
    path: list[Iterate]  # one for each Jacobian
    choices: HyperparameterSearch
    box: Box
    residuals: Residuals
    left_out: np.ndarray  # for each real number of y: y − F(x) if it is an outlier, or else NaN
    is_missed: np.ndarray  # for each such number: whether it is far off, with a neighbour
    is_unchecked: np.ndarray  # and whether it may as well be an outlier as a sharp feature

    @property
    def linearised(self) -> Linearised:
        """The physics at the estimate, with the last Jacobian."""
        return Linearised(self.u, self.residual, self.choices.gaussian.at.jacobian)

    @property
    def quadratic(self) -> Quadratic:
        """The last cost under Gaussian priors, as seen from the estimate."""
        plan = self.choices.gaussian
        return plan.quadratic.moved(self.u - plan.at.u, plan.noise.mixed(self.residual))


class Search:
    def __init__(self, residuals: Residuals, options: Options, progress: Progress) -> None:
        self._residuals, self._unknowns, self._progress = residuals, residuals.unknowns, progress
        self._box, self._path = Box(*self._unknowns.bounds()), list[Iterate]()
        size, count = len(self._box.lower), len(residuals.y)
        self._is_few = not self._unknowns.fields and size <= _MOST_PARAMETERS
        if self._is_few:
            require_count("readings times parameters", size * count, at_most=_limits.VALUES)
        self._choices = HyperparameterSearch(residuals, self._box, options, not self._is_few)
        # A sparse factor of the penalty whitens J.
        roots = (penalty.root() for penalty in self._choices.assumptions.penalties)
        self._is_whole = self._is_few or (
            min(size, count) <= _SMALLER_SIDE
            and size * count <= _MOST_ENTRIES
            and all(map(affords_factors, roots))
        )
        usual = _ITERATIONS_A_PARAMETER * (size + 1) if self._is_few else _FIELD_ITERATIONS
        self._most = options.iterations or usual

    def run(self) -> Outcome:
        start = as_array(self._residuals.problem.x0)[0].clip(*self._unknowns.limits)
        residual = self._residuals(u := self._unknowns.of(start))
        if not np.isfinite(residual).all():
            cause = f" ({troubles})" if (troubles := self._residuals.troubles).failures else ""
            raise InputError(
                f"the physics gives NaN or infinite values at x0{cause}; try another x0"
            )
        search = self._for_parameters if self._is_few else self._for_fields
        end, residuals = search(u, residual), self._residuals
        none = np.full(count := len(residuals.present), np.nan), *np.zeros((2, count), bool)
        return Outcome(*end, self._path, self._choices, self._box, residuals, *none)

    def _for_fields(
        self, u: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Stop]:
        region, choices = TrustRegion(self._residuals, self._box), self._choices
        jacobian = None
        while len(self._path) < self._most:
            plan = choices.plan(at := Linearised(u, residual, jacobian or self._jacobian(u)))
            while plan.length < _NEAR and choices.advance(u + plan.step):
                region.widen()
                plan = choices.plan(at)
            moved, residual, has_stalled = region.step(u, plan)
            u, jacobian = moved, at.jacobian if moved is u else None
            self._record(u, residual)
            has_heavy_tails = choices.assumptions.has_heavy_tails
            if plan.is_settled and plan.length <= (1 if has_heavy_tails else _LAST):
                return u, residual, Stop.MINIMUM
            if region.has_predicted and _is_crawling(plan, u, residual) and not has_heavy_tails:
                return u, residual, Stop.ROUGH
            if has_stalled:
                remainder = plan.length / _NEAR * (1 + plan.choice.decided)
                stop = after_a_stall(remainder, len(u), region.has_predicted)
                if not (region.has_predicted or stop.is_converged):
                    return u, residual, stop
                if choices.advance(u):
                    region.widen()
                elif plan.is_settled:
                    return u, residual, stop
        return u, residual, Stop.ITERATIONS

    def _for_parameters(
        self, u: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Stop]:
        choices, remembered = self._choices, _Remembered(self._residuals, u, residual)
        plan = choices.plan(Linearised(u, residual, remembered.jacobian(u)))
        while True:
            fitted, noise = plan.quadratic, plan.noise
            u, stop = self._fit(remembered, plan)
            residual = remembered.residual(u)
            jacobian = remembered.jacobian(u, is_near=stop == Stop.MINIMUM)
            # On the linearised problem, a step of −1 in a logarithm already takes x to 0.
            lower, is_log = self._unknowns.bounds()[0], self._unknowns.is_log
            self._box.lower = np.where(is_log, np.maximum(lower, u - 1), lower)
            plan = choices.plan(at := Linearised(u, residual, jacobian))
            while (is_same := plan.noise.is_like(noise)) and choices.advance(u):
                plan = choices.plan(at)
            is_same &= np.array_equal(fitted.precision, plan.quadratic.precision)
            is_spent = len(self._path) + 1 >= self._most
            self._record(u, residual)
            if is_same or is_spent:
                return u, residual, stop if is_same else Stop.ITERATIONS

    def _fit(self, remembered: "_Remembered", plan: Plan) -> tuple[np.ndarray, Stop]:
        """Returns the minimum of the plan's cost, and why it stopped."""
        quadratic, u, arrivals = plan.quadratic, plan.at.u, 0
        has_prior, reference = quadratic.precision > 0, u - quadratic.gap
        rows = np.diag(np.sqrt(quadratic.precision))[has_prior]

        def residuals(point: np.ndarray) -> np.ndarray:
            data = plan.noise.whitened(remembered.residual(point))
            return np.concatenate([data, rows @ (point - reference)])

        def jacobian(point: np.ndarray) -> np.ndarray:
            nonlocal arrivals
            if arrivals:  # the last iteration is recorded once its choices are made
                self._record(point, remembered.residual(point))
            arrivals += 1
            matrix = plan.noise.mixed(remembered.jacobian(point).columns(np.arange(len(point))).T)
            return np.vstack([quadratic.weights[:, None] * matrix, rows])

        limits = self._residuals.rounding, 1.0 if plan.noise.is_known else np.inf
        problem = LeastSquares(
            residuals, jacobian, self._unknowns, quadratic.jacobian.accuracy, limits
        )
        found = descend(problem, u, self._most - len(self._path))
        return found.u, found.stop

    def _jacobian(self, u: np.ndarray) -> Jacobian:
        self._box.forget()
        if self._is_whole:
            return Products(self._residuals, u).whole()
        return Products(self._residuals, u, BATCH)

    def _record(self, u: np.ndarray, residual: np.ndarray) -> None:
        misfit = self._choices.assumptions.noise.misfit(residual) / len(residual)
        self._path.append(iterate := Iterate(u, misfit, self._choices.weights))
        self._progress(len(self._path), iterate)


def _is_crawling(plan: Plan, u: np.ndarray, residual: np.ndarray) -> bool:
    """Whether a step to u has gained little of a minimum that is within the error bars anyway.

    An approximate Jacobian goes on so for many iterations.
    """
    after = plan.quadratic.cost(u - plan.at.u, plan.noise.mixed(residual))
    fall = (plan.quadratic.cost(0 * u) - after) / plan.tolerance
    return plan.is_settled and plan.length < _NEAR and fall < min(_LAST, plan.length / 4)


class _Remembered:
    """The physics, with its last residuals and its last Jacobian."""

    def __init__(self, residuals: Residuals, start: np.ndarray, at_start: np.ndarray) -> None:
        self._residuals, self._last = residuals, (start, at_start)
        self._linearised: tuple[np.ndarray, Whole] | None = None

    def residual(self, u: np.ndarray) -> np.ndarray:
        if not np.array_equal(u, self._last[0]):
            self._last = u, self._residuals(u)
        return self._last[1]

    def jacobian(self, u: np.ndarray, is_near: bool = False) -> Whole:
        """Returns J at u, or the last one if that `is_near`."""
        if self._linearised is None or not (is_near or np.array_equal(u, self._linearised[0])):
            self._linearised = u, Products(self._residuals, u).whole()
        return self._linearised[1]
