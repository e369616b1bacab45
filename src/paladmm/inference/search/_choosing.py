"""The outer loop's choices: the noise, the priors and their weights.

They are made on the linearised problem, which calls no solver if J is held whole, and then stand
still while a step is taken. Stages switch them on in turn, each once the last has nearly settled.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paladmm.base._concerns import Concern
from paladmm.inference.linear._bounded import MOST_EXCHANGES, Box
from paladmm.inference.linear._evidence import Choice
from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.noise._noise import Noise
from paladmm.inference.noise._noise_kinds import Kind
from paladmm.inference.priors._constants import Constants
from paladmm.inference.priors._proximal import ProximalStage
from paladmm.inference.priors._stated_priors import FieldPrior
from paladmm.inference.problem._jacobian import Whole
from paladmm.inference.problem._residuals import Residuals
from paladmm.priors._base import Prior

from ._assumptions import Assumptions, Linearised, WeightRule
from ._comparing import Comparison
from ._selecting import poor_priors, select
from ._settling import NEGLIGIBLE_MOVE
from ._sketching import with_sketched_priors

_NEGLIGIBLE = 0.01  # a step's squared length in standard errors, for each direction that is decided
_CREEP = 25.0  # reweighting moves x by many short steps, so each must be so much shorter, squared
_MOST_ROUNDS = 20  # of choices, for one Jacobian that is held whole
_REWEIGHTINGS = 5  # for such a Jacobian
_MOST_SELECTIONS = 4  # of the kind of noise, before it stays


class Stage(enum.IntEnum):
    SELECTED = enum.auto()  # the kinds of noise and of prior are chosen
    REWEIGHTED = enum.auto()  # the priors get their heavy tails
    # Sooner, a prior's misfit would pass for a sensor's noise.
    BALANCED = enum.auto()  # each sensor gets its own noise
    RESELECTED = enum.auto()  # and then its own kind of noise
    PROXIMAL = enum.auto()  # a user's Prior takes over


class Options(NamedTuple):
    """What the user has said of the search."""

    weight: WeightRule = "evidence"
    robust: bool = True
    noise: dict[str, Kind] = {}
    reviews: bool = False  # whether to check a named prior, and a stated σ and its residuals
    iterations: int | None = None


class Plan(NamedTuple):
    """A cost for the next step, and its minimum within the bounds."""

    at: Linearised
    noise: Noise
    quadratic: Quadratic
    step: np.ndarray
    held: np.ndarray  # at a bound, after the step
    choice: Choice
    tolerance: float  # a fall in the cost that is negligible
    length: float  # the step's, squared, over that
    is_settled: bool  # whether another round would choose the same
    is_gaussian: bool = True  # False if the cost only stands in for a `Prior`'s, near this step


class HyperparameterSearch:
    """Holds the choices so far."""

    def __init__(self, residuals: Residuals, box: Box, options: Options, whitened: bool) -> None:
        self._residuals, self._unknowns = residuals, residuals.unknowns
        self._box, self.options = box, options
        self._y, self._rounding = residuals.y / residuals.weights, residuals.rounding
        if self._unknowns.fields:  # with no noise, a field could be refined for ever
            self._rounding = max(self._rounding, 1e-8 * float(residuals.y.std()))
        self._rounding = self._rounding or 1e-150
        noise = Noise.of(residuals, options.noise)
        self._stated = {name: options.noise.get(name, Kind()) for name in noise.grids}
        if not self._unknowns.fields:  # a noise that is not named only widens their error bars
            self._stated |= {name: Kind() for name, kind in self._stated.items() if kind.is_auto}
        self.assumptions = Assumptions(self._unknowns, noise, self._rounding, whitened)
        self.rivals: dict[int, list[FieldPrior]] = {}  # as in a `Selection`
        self.concerns: list[Concern] = []  # about the priors that were named
        self._selections, self._growths = 0, 0
        self.constants = Constants(self._unknowns, isinstance(options.weight, str))
        self._begun = set[Stage]()
        self._proximal: ProximalStage | None = None
        self._least_misfit = np.inf
        self.gaussian: Plan  # the last plan under Gaussian priors, which gives the error bars

    @property
    def weights(self) -> dict[str, float]:
        """Each field's own weight."""
        return self.assumptions.own_weights() | (self._proximal.weights if self._proximal else {})

    def comparison(self, at: Linearised) -> Comparison:
        return Comparison(at, self._box.is_fixed | self.constants.is_held)

    @property
    def _coming(self) -> list[Stage]:
        noise, has_heavy_tails = self.assumptions.noise, self.assumptions.has_heavy_tails
        is_open = any(kind.is_open for kind in self._stated.values())
        needed = {
            Stage.SELECTED: is_open or bool(self._unknowns.fields),
            Stage.REWEIGHTED: has_heavy_tails,
            Stage.BALANCED: noise.sensors.any(),
            Stage.RESELECTED: noise.sensors.any() and is_open,
            Stage.PROXIMAL: any(isinstance(part.prior, Prior) for part in self._unknowns.fields),
        }
        return [stage for stage in Stage if needed[stage] and stage not in self._begun]

    def advance(self, u: np.ndarray) -> bool:
        """Begins the next stage from an estimate. Returns whether there was one."""
        if not self._coming:
            return False
        self._begun.add(stage := self._coming[0])
        plan, assumptions = self.gaussian, self.assumptions
        if stage in (Stage.SELECTED, Stage.RESELECTED):
            self._select(plan.at, u, stage)
        elif stage == Stage.REWEIGHTED:
            assumptions.reweight(u)
            if assumptions.noise.is_known and plan.choice.scale >= 1:
                assumptions.least_scale = 1.0  # heavy tails flatter the noise
        elif stage == Stage.PROXIMAL:
            self._proximal = ProximalStage(
                assumptions.penalties, self._unknowns, self.options.weight
            )
        self.assumptions.settling.clear()
        return True

    def _select(self, at: Linearised, u: np.ndarray, stage: Stage) -> None:
        """Chooses at u. A new kind of noise moves the estimate, so the stage then comes again."""
        self._box.forget()
        at = at.moved(u - at.u)
        comparison, before = self.comparison(at), self.assumptions.noise
        present = self.assumptions.but(replace(before, sizes=self._sizes(at)))
        present.weight_rule, self._selections = "evidence", self._selections + 1
        weighed = comparison.weigh(present, self.gaussian.choice)
        weighed, self.rivals = select(comparison, weighed, self._stated, self._y)
        self.assumptions = weighed.assumptions
        if self.assumptions.noise.kinds == before.kinds and not isinstance(at.jacobian, Whole):
            self.assumptions = with_sketched_priors(comparison, weighed, self._stated, self._y)
        if self.assumptions.noise.kinds != before.kinds and self._selections < _MOST_SELECTIONS:
            self._begun.remove(stage)
        elif stage == Stage.SELECTED and self.options.reviews:
            self.concerns = poor_priors(comparison, weighed)

    def _sizes(self, at: Linearised) -> np.ndarray:
        return self.assumptions.noise.sizes_of(self._y + at.residual / self._residuals.weights)

    def _follow_the_readings(self, at: Linearised) -> None:
        """Noise that grows with the readings follows F(x) by ever smaller shares, so it settles."""
        noise = self.assumptions.noise
        if at.u is self.gaussian.at.u or not any(kind.power for kind in noise.kinds.values()):
            return
        sizes = self._sizes(at)
        self._growths += 1
        share = min(1, _MOST_ROUNDS / 2 / self._growths)
        sizes = noise.sizes + share * (sizes - noise.sizes)
        if np.abs(np.log(noise.growth(sizes) / noise.growth(noise.sizes))).max() > NEGLIGIBLE_MOVE:
            self.assumptions.noise = replace(noise, sizes=sizes)

    def plan(self, at: Linearised) -> Plan:
        """Makes the choices again and again on one linearised problem, until they settle."""
        assumptions, u, coming = self.assumptions, at.u, self._coming
        self.constants.notice(u, at.jacobian)
        assumptions.shifts = 0.0
        if self._least_misfit == np.inf:
            assumptions.begin(at, bool(self._box.is_fixed.all()))
        elif Stage.SELECTED not in coming or self._selections:
            self._follow_the_readings(at)
        if (misfit := min(assumptions.noise.misfit(at.residual), 1e300)) < self._least_misfit / 2:
            self._least_misfit = misfit  # what flipped so far from the minimum says nothing
            assumptions.settling.clear()
        # A given weight is for the last stage's priors.
        is_early = Stage.REWEIGHTED in coming or Stage.PROXIMAL in {*coming, *self._begun}
        is_early |= not self._selections and any(p.prior == "matern" for p in self._unknowns.fields)
        assumptions.weight_rule = "evidence" if is_early else self.options.weight
        step, is_whole, has_changed = np.zeros(len(u)), isinstance(at.jacobian, Whole), True
        is_reweighted, is_parameter = Stage.REWEIGHTED in self._begun, self._unknowns.is_parameter
        held = self._box.active(assumptions.quadratic(at), u, step)
        for number in range(1, 1 + (_MOST_ROUNDS if is_whole else _MOST_ROUNDS // 4)):
            earlier, was_held = step, held
            # Reweighting takes many short steps. Each is cheap if the weights stand still.
            if has_changed or not is_reweighted:
                choice, has_moved = self._choose_weights(at, held, step)
                has_changed = self._balance(at, held, step, choice)
            quadratic = assumptions.quadratic(at)
            tolerance = _NEGLIGIBLE * (1 + choice.decided) * choice.scale**2
            exchanges = 1 if is_reweighted else MOST_EXCHANGES
            step, held = self._box.minimum(quadratic, u, step, held, tolerance / 10, exchanges)
            is_settled = not (has_moved or has_changed)
            is_settled &= np.array_equal(held[is_parameter], was_held[is_parameter])
            if is_reweighted:
                assumptions.reweight(u + step)
                is_settled &= quadratic.squared_length(step - earlier) <= tolerance / _CREEP
            is_spent = is_reweighted and number >= (_REWEIGHTINGS if is_whole else 1)
            if is_settled or (is_spent and not has_changed):
                break
        length = float(quadratic.fall(step)) / float(tolerance)
        self.gaussian = plan = Plan(
            at, assumptions.noise, quadratic, step, held, choice, tolerance, length, is_settled
        )
        if self._proximal is None:
            return plan
        quadratic, step, length = self._proximal.step(self._box, plan.quadratic, choice, u, step)
        tolerance = abs(quadratic.fall(step)) / (length or 1) or tolerance
        fixed = self._box.is_fixed
        return Plan(at, plan.noise, quadratic, step, fixed, choice, tolerance, length, True, False)

    def _choose_weights(
        self, at: Linearised, held: np.ndarray, start: np.ndarray
    ) -> tuple[Choice, bool]:
        """Returns the evidence's choice, and whether the weights have moved towards it."""
        assumptions, is_constant = self.assumptions, self.constants.is_held
        rule, quadratic = assumptions.rule(), assumptions.quadratic(at)
        factored = self._box.factorised(quadratic, held | is_constant)
        has_moved = assumptions.follow(
            choice := factored.choose(quadratic, start * ~is_constant, rule)
        )
        if is_constant.any():
            assumptions.shifts = self.constants.effects(factored, assumptions.quadratic(at)).shifts
        return choice, has_moved

    def _balance(self, at: Linearised, held: np.ndarray, start: np.ndarray, choice: Choice) -> bool:
        """Weighs the sensors and the fields against each other. Returns whether any changed."""
        assumptions = self.assumptions
        if not (assumptions.has_weights_to_share or Stage.BALANCED in self._begun):
            return False
        quadratic = assumptions.quadratic(at)
        if assumptions.shares_a_weight:  # at another weight, signal would pass for noise
            quadratic = replace(quadratic, weight=choice.likeliest)
        step = (factored := self._box.factorised(quadratic, held)).minimum(quadratic, start)
        has_changed = Stage.BALANCED in self._begun and assumptions.balance(
            quadratic.weights * quadratic.predicted(step) / choice.scale,
            factored.leverage(quadratic),
        )
        if assumptions.has_weights_to_share:
            has_changed |= assumptions.share(factored, quadratic, at.u + step, choice.scale)
        return has_changed
