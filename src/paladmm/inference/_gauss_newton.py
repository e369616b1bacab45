"""Gauss-Newton on one measurement, with the weight and the noise chosen as it goes.

Each iteration linearises the physics. On that linear problem, which calls no solver if J is held
whole, it chooses the weight, sets wild readings aside and reweights the penalties. Then it steps
towards the minimum, as far as that lowers the true cost. docs/invert.md has the reasons.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from paladmm.base._errors import InputError
from paladmm.physics._joined import Joined
from paladmm.posing._problem import Problem
from paladmm.priors._base import Prior
from paladmm.priors._bounds import Bounds
from paladmm.solvers._interface import Solver, Step
from paladmm.solvers._step import State

from ._dense import Dense
from ._jacobian import Jacobian, Residuals, as_array
from ._linearised import Choice, Linearised, Quadratic, Rule, descent
from ._matrix_free import PROBES, MatrixFree
from ._noise import ReadingWeights
from ._penalties import Penalty, joint_root
from ._proximal import ProximalStage
from ._stepping import Stepper
from ._unknowns import Unknowns

ITERATIONS = 50
_MOST_UNKNOWNS, _MOST_ENTRIES = 3000, 2**26  # of a Jacobian that is held whole
_AMBITION = 30.0  # a step aims at no less than the misfit over this, or its square after a good one
_NEGLIGIBLE = 0.01  # a step's squared length in standard errors, for each direction that is decided
_NEAR = 30.0  # times that, within which the next stage begins
_SETTLED = 0.05  # a change in the logarithm of a sensor's noise
_FINEST = 1e-8  # noise, over the readings' size
_UNSEEN = 1e-8  # the effect of a field's level, over that of its entries
_LEAST_SPARE = 0.25  # of the readings
_FEATURE = 25.0  # the most that x's explaining a reading may add to twice the cost
_ADAPTING, _MOST_REVIEWS = 6, 12  # rounds of reweighting for a wild reading; such readings
_WEIGHTS = 1e-10, 1e7  # the range of λ, where 1 makes the prior as stiff as the data


class Iterate(NamedTuple):
    """Where an iteration has ended, and the linear problem that it solved."""

    u: np.ndarray
    residual: np.ndarray
    linearised: Linearised
    quadratic: Quadratic
    choice: Choice
    weights: dict[str, float]  # each field's own
    factor: float  # the first field's, on the shared weight
    readings: ReadingWeights
    unseen: list[str]  # fields whose level has no effect
    is_converged: bool


@dataclass
class GaussNewtonSolver(Solver):
    """The solver of `invert`. Its steps end once it has converged, or can go no further."""

    unknowns: Unknowns
    weight: float | str | Mapping[str, float] = "evidence"
    robust: bool = True
    count: int = ITERATIONS
    observe: Callable[[Iterate], None] = lambda iterate: None
    prior: Prior = field(default_factory=Bounds)  # the unknowns hold the priors

    @property
    def iterations(self) -> int:
        return self.count

    def steps(self, problem: Problem) -> Iterator[Step]:
        residuals = Residuals(problem, self.unknowns)
        for iterate in _Search(self, residuals).iterates():
            self.observe(iterate)
            yield Step(State.at(residuals.signals(iterate.u[None])))

    def diverged(self, problem: Problem, x: torch.Tensor) -> torch.Tensor:
        """Returns the samples with NaN. No step that raises the cost is ever taken."""
        return ~x.isfinite().flatten(1).all(1)


class _Search:
    """The state of one solve.

    It has up to three stages, each of which starts the next: Gaussian priors, their reweighted
    forms, and a user's `Prior`.
    """

    def __init__(self, solver: GaussNewtonSolver, residuals: Residuals) -> None:
        problem, unknowns = residuals.problem, solver.unknowns
        self.solver, self.residuals, self.unknowns = solver, residuals, unknowns
        self.knows_noise = problem.readings.sigma is not None
        self.u = unknowns.of(as_array(problem.x0)[0].clip(*unknowns.limits))
        self.residual = residuals(self.u)
        if not np.isfinite(self.residual).all():
            raise InputError("the physics gives NaN or infinite values at x0; try another x0")
        sensors = np.zeros(len(residuals.present), int)
        if isinstance(residuals.physics, Joined) and not self.knows_noise:
            for number, (_, span) in enumerate(residuals.physics.spans()):
                sensors[span] = number
        self.readings = ReadingWeights(sensors[residuals.present], self.knows_noise)
        self.penalties = [Penalty(part, unknowns) for part in unknowns.fields]
        self.stepper, self.warm = Stepper(residuals, self.u), dict[str, np.ndarray]()
        self.choice, self.ambition = Choice(1.0, 1.0, 1.0, 1.0, np.zeros((0, 3))), _AMBITION
        size = np.median(np.abs(residuals.y)) or np.abs(residuals.y).max() or 1.0
        self.least_scale = self.rounding = size * max(
            _FINEST, 10 * torch.finfo(problem.y.dtype).eps
        )
        priors = [penalty.part.prior for penalty in self.penalties]
        self.has_heavy_tails = any(prior != "smooth" for prior in priors)
        self.stages_left = self.has_heavy_tails + any(isinstance(prior, Prior) for prior in priors)
        self.proximal: ProximalStage | None = None
        self.unseen: list[str] = []

    @property
    def is_reweighted(self) -> bool:
        return any(penalty.is_reweighted for penalty in self.penalties)

    def iterates(self) -> Iterator[Iterate]:
        linearised = self._linearised()
        self._scale_penalties(linearised)
        while True:
            quadratic, change = self._fitted(linearised)
            weight, is_settled = self.choice.weight, change < _SETTLED
            is_settled &= weight == self.choice.aim
            step = self.stepper.bounded_step(linearised, quadratic, weight, self.u)
            length = self._length(linearised, quadratic, step)
            is_near = is_settled and length < _NEAR
            if is_near and self.proximal is None and self._readmit(linearised, step):
                continue
            # Any sooner, and what a Gaussian prior cannot fit would pass for one sensor's noise.
            is_adapted = not self.stages_left or self.is_reweighted
            if is_near and is_adapted and self.readings.begin_balancing():
                continue
            if is_near and self.stages_left:
                self._next_stage(step)
                continue
            if self.proximal is None:
                taken = self.stepper.take(linearised, quadratic, weight, self.u, step, length < 1)
            else:
                step, length = self.proximal.step(linearised, quadratic, self.choice, self.u, step)
                taken = self.stepper.along(self.proximal.cost, self.u, self.residual, step)
            if taken is not None:
                aimed = self._misfit(self.residual + linearised.times(taken[0] - self.u))
                self.u, self.residual = taken
                self.ambition = _AMBITION ** (1 + (self._misfit(self.residual) < 2 * aimed))
            elif self.stages_left:  # this prior has gone as far as it can
                self._next_stage(0 * step)
                continue
            # At the physics' own rounding, a short step need not lower the cost.
            is_done = length < 1 and is_settled if taken else length < _NEAR
            weights = {p.part.name: p.factor * weight for p in self.penalties}
            weights |= self.proximal.weights if self.proximal else {}
            state = self.u, self.residual, linearised, quadratic, self.choice
            factor = self.penalties[0].factor if self.penalties else 1.0
            yield Iterate(*state, weights, factor, self.readings, self.unseen, is_done)
            if is_done or taken is None:
                return
            linearised = self._linearised()

    def _linearised(self) -> Linearised:
        size, count = len(self.u), len(self.residual)
        if size <= _MOST_UNKNOWNS and size * count <= _MOST_ENTRIES:
            return Dense(Jacobian(self.residuals, self.u).matrix())
        self.warm.pop("step", None)
        return MatrixFree(Jacobian(self.residuals, self.u, PROBES + 1), self.warm)

    def _scale_penalties(self, linearised: Linearised) -> None:
        """Scales each field's penalty to the data's hold on it, so that its units do not matter."""
        sensitivity = linearised.sensitivity(self.readings.values)
        if not sensitivity.any():
            raise InputError("the readings do not change with x near x0; try another x0")
        for penalty in self.penalties:
            span, level = penalty.part.span, np.zeros(len(self.u))
            level[span], own = 1, sensitivity[span].sum()
            if (
                penalty.rank < penalty.part.size
                and self._misfit(linearised.times(level)) < _UNSEEN * own
            ):
                penalty.hold_at(np.full(penalty.part.size, self.u[span].mean()), 1.0)
                self.unseen.append(penalty.part.name)
            penalty.factor = (own or sensitivity.sum()) / (penalty.root().power(2).sum() or 1)

    def _misfit(self, residual: np.ndarray) -> float:
        return float(np.square(self.readings.values * residual).sum())

    def _quadratic(self) -> Quadratic:
        root, rank = joint_root(self.penalties, len(self.u)), sum(p.rank for p in self.penalties)
        gap, precision = self.u - self.unknowns.reference, self.unknowns.precision
        scale = self.choice.scale
        for penalty in self.penalties:
            gap[penalty.part.span] = self.u[penalty.part.span] - penalty.reference
        return Quadratic(
            self.residual, self.readings.values, root, rank, gap, precision * scale**2, scale
        )

    def _rule(self) -> Rule:
        """Returns the rule for the shared weight. A given one is for the last stage's priors."""
        given = self.solver.weight
        if self.stages_left or self.proximal is not None or not self.penalties:
            given = "evidence"
        elif not isinstance(given, str):
            each = [
                given[p.part.name] if isinstance(given, Mapping) else given for p in self.penalties
            ]
            given = each[0] / self.penalties[0].factor
            for penalty, own in zip(self.penalties, each, strict=True):
                penalty.factor = own / given
        # Heavy tails can make a feature of x out of each reading's noise.
        spare = _LEAST_SPARE * self.has_heavy_tails
        floors = self._misfit(self.residual) / self.ambition, self.least_scale, spare
        return Rule(given, self.knows_noise, self.choice.likeliest, _WEIGHTS, *floors)

    def _fitted(self, linearised: Linearised) -> tuple[Quadratic, float]:
        """Returns the linear problem with its weights chosen, and how far they still moved."""
        rounds, change, has_risen = linearised.rounds if self.is_reweighted else 1, 0.0, False
        for attempts_left in reversed(range(4 * linearised.rounds + 1)):
            rule, quadratic, earlier = self._rule(), self._quadratic(), self.choice.scale
            self.choice = weight, scale, aim, likeliest, _ = linearised.choose(quadratic, rule)
            # A lone number's prior is weighed against the noise, and must not be left too weak.
            is_stale = scale > 1.03 * earlier or (scale < earlier / 1.03 and not has_risen)
            has_risen |= scale > 1.03 * earlier
            if attempts_left and quadratic.precision.any() and is_stale:
                continue
            if not rounds or not attempts_left:
                break
            # The noise is judged where the evidence leads, so that signal does not pass for it.
            step = linearised.inverse(quadratic, likeliest)(
                descent(linearised, quadratic, likeliest)
            )
            predicted = self.residual + linearised.times(step)
            spread = linearised.spread(quadratic, likeliest)
            reviews = _MOST_REVIEWS * (isinstance(linearised, Dense) and self.has_heavy_tails)
            if self.solver.robust and self.readings.find_wild(
                predicted, spread, self.rounding, reviews
            ):
                continue
            change = self.readings.balance(predicted, spread, scale)
            if len(self.penalties) > 1 and isinstance(rule.weight, str):
                change = max(change, self._share_weight(self.u + step, spread.resolution))
            if self.is_reweighted and weight == aim:
                self._reweight(self.stepper.bounded_step(linearised, quadratic, weight, self.u))
            elif not change:
                break
            rounds -= 1
        return quadratic, change

    def _reweight(self, step: np.ndarray) -> None:
        for penalty in self.penalties:
            if penalty.part.prior != "smooth":
                penalty.reweight(self.u + step)

    def _next_stage(self, step: np.ndarray) -> None:
        self.stages_left -= 1
        if not self.is_reweighted:
            self._reweight(step)
            if self.knows_noise and self.choice.scale >= 1:  # heavy tails flatter the noise
                self.least_scale = 1.0
        else:
            self.proximal = ProximalStage(self.penalties, self.unknowns, self.solver.weight)

    def _share_weight(self, u: np.ndarray, resolution: np.ndarray) -> float:
        """Moves each field's weight to MacKay's fixed point. Returns how far that was."""
        decided = [resolution[p.part.span].sum() - (p.part.size - p.rank) for p in self.penalties]
        costs = [self.choice.likeliest * p.value(u) / self.choice.scale**2 for p in self.penalties]
        changes = np.log((np.clip(decided, 0, None) + 0.1) / (np.array(costs) + 1)).clip(-3, 3)
        changes -= changes[np.argmax(decided)]
        for penalty, change in zip(self.penalties, changes, strict=True):
            penalty.factor *= float(np.exp(change))
        return float(np.abs(changes).max()) / 4

    def _readmit(self, linearised: Linearised, step: np.ndarray) -> bool:
        """Takes back readings that one sharp feature of x explains. Returns whether there were any.

        They look wild under a Gaussian prior. The reweighted one is let adapt to each in turn.
        """
        readings, (weight, scale, *_) = self.readings, self.choice
        suspects = np.flatnonzero(readings.is_wild & ~readings.is_reviewed)
        if not (isinstance(linearised, Dense) and self.is_reweighted):
            return False

        def adapted() -> float:
            for _ in range(_ADAPTING):
                quadratic = self._quadratic()
                moved = self.stepper.bounded_step(linearised, quadratic, weight, self.u)
                self._reweight(moved)
            prior = weight * sum(penalty.true_value(self.u + moved) for penalty in self.penalties)
            return (self._misfit(self.residual + linearised.times(moved)) + prior) / scale**2

        missed = np.abs(self.residual + linearised.times(step))[suspects]
        cost, before = adapted() if len(suspects) else 0.0, readings.is_wild.sum()
        for reading in suspects[missed.argsort()][:_MOST_REVIEWS]:
            penalties = [copy.copy(penalty) for penalty in self.penalties]
            readings.is_wild[reading] = False
            if (higher := adapted()) < cost + _FEATURE:
                cost, readings.is_explained[reading] = higher, True
            else:
                self.penalties, readings.is_wild[reading] = penalties, True
        readings.is_reviewed[suspects] = True
        return readings.is_wild.sum() < before

    def _length(self, linearised: Linearised, quadratic: Quadratic, step: np.ndarray) -> float:
        """Returns a step's squared length, over one that is negligible beside the error bars."""
        weight, scale, *_ = self.choice
        before = quadratic.cost(self.residual, 0 * step, weight)
        fall = before - quadratic.cost(self.residual + linearised.times(step), step, weight)
        decided = weight * np.square(quadratic.root @ (quadratic.gap + step)).sum() / scale**2
        # Reweighting moves x by many short steps.
        share = _NEGLIGIBLE * (1 if self.is_reweighted else 10)
        return fall / scale**2 / (_NEGLIGIBLE + share * min(decided, len(self.residual)))
