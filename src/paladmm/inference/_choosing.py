"""The outer loop's choices: the noise, the priors, their weights and the wild readings.

They are made on the linearised problem, which calls no solver if J is held whole, and then stand
still while a step is taken. Stages switch them on in turn, each once the last has nearly settled.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paladmm.priors._base import Prior

from ._assumptions import Assumptions, Linearised, WeightRule
from ._bounded import Box
from ._comparing import Comparison
from ._constants import Constants
from ._evidence import Choice
from ._features import take_back_features
from ._jacobian import Whole
from ._noise import Noise
from ._noise_kinds import Kind
from ._proximal import ProximalStage
from ._quadratic import Quadratic
from ._residuals import Residuals
from ._selecting import Selection, Selector
from ._settling import NEGLIGIBLE_MOVE
from ._wild import Fitted, find_wild

_NEGLIGIBLE = 0.01  # a step's squared length in standard errors, for each direction that is decided
_CREEP = 25.0  # reweighting moves x by many short steps, so each must be so much shorter, squared
_REWEIGHTINGS, _MOST_ROUNDS = 5, 20  # for one Jacobian that is held whole
_MOST_RETURNS = 4  # times that a kind of noise is chosen, or a reading set aside, before it stays


class Stage(enum.IntEnum):
    SELECTED = enum.auto()  # the kinds of noise and of prior are chosen
    REWEIGHTED = enum.auto()  # the priors get their heavy tails
    REVIEWED = enum.auto()  # readings that show a sharp feature of x are taken back
    # Sooner, a prior's misfit would pass for a sensor's noise.
    BALANCED = enum.auto()  # each sensor gets its own noise
    RESELECTED = enum.auto()  # and then its own kind of noise
    PROXIMAL = enum.auto()  # a user's Prior takes over


class Wishes(NamedTuple):
    """What the user has said of the choices."""

    weight: WeightRule = "evidence"
    robust: bool = True
    noise: dict[str, Kind] = {}
    reviews: bool = False  # whether to check a named prior, and a stated noise's correlation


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


class Chooser:
    """Holds the choices so far."""

    def __init__(self, residuals: Residuals, box: Box, wishes: Wishes, whitened: bool) -> None:
        self._residuals, self._unknowns = residuals, residuals.unknowns
        self._box, self.wishes, self.robust = box, wishes, wishes.robust
        self._y, self._rounding = residuals.y / residuals.weights, residuals.rounding
        if self._unknowns.fields:  # with no noise, a field could be refined for ever
            self._rounding = max(self._rounding, 1e-8 * float(residuals.y.std()))
        self._rounding = self._rounding or 1e-150
        noise = Noise.of(residuals, wishes.noise)
        self._stated = {name: wishes.noise.get(name, Kind()) for name in noise.grids}
        self.assumptions = Assumptions(self._unknowns, noise, self._rounding, whitened)
        self.selection = Selection(self.assumptions, {}, [], [])
        self.is_unchecked, self._is_explained = np.zeros((2, len(self._y)), bool)
        self._times_wild, self._selections, self._growths = np.zeros(len(self._y), int), 0, 0
        self.trends = list[str]()  # sensors whose residuals are a smooth misfit
        self.constants = Constants(self._unknowns, isinstance(wishes.weight, str))
        self._begun = set[Stage]()
        self._proximal: ProximalStage | None = None
        self._least_misfit = np.inf
        self.gaussian: Plan  # the last plan under Gaussian priors, which gives the error bars

    @property
    def weights(self) -> dict[str, float]:
        """Each field's own weight."""
        return self.assumptions.own_weights() | (self._proximal.weights if self._proximal else {})

    def comparison(self, at: Linearised) -> Comparison:
        return Comparison(at, self._box.is_fixed | self.constants.is_held, self._residuals.y)

    @property
    def _coming(self) -> list[Stage]:
        noise, has_heavy_tails = self.assumptions.noise, self.assumptions.has_heavy_tails
        is_open = any(kind.is_open for kind in self._stated.values())
        needed = {
            Stage.SELECTED: True,
            Stage.REWEIGHTED: has_heavy_tails,
            Stage.REVIEWED: has_heavy_tails and self.robust,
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
        elif stage == Stage.REVIEWED and isinstance(plan.at.jacobian, Whole):
            self.assumptions = take_back_features(
                assumptions, plan.at, self._box, plan.choice.scale
            )
            self._is_explained = assumptions.noise.is_wild & ~self.assumptions.noise.is_wild
        elif stage == Stage.PROXIMAL:
            self._proximal = ProximalStage(
                assumptions.penalties, self._unknowns, self.wishes.weight
            )
        self.assumptions.settling.clear()
        return True

    def _select(self, at: Linearised, u: np.ndarray, stage: Stage) -> None:
        """Chooses at u. A new kind of noise moves the estimate, so the stage then comes again."""
        self._box.forget()
        at = Linearised(u, at.residual + at.jacobian.times(u - at.u), at.jacobian)
        comparison, before = self.comparison(at), self.assumptions.noise
        present = self.assumptions.but(replace(before, sizes=self._sizes(at)))
        present.weight_rule, self._selections = "evidence", self._selections + 1
        selector = Selector(comparison, self._stated, self._y)
        weighed = comparison.weigh(present, self.gaussian.choice)
        option = selector.likeliest(weighed, stage == Stage.SELECTED, self._selections == 1)
        self.assumptions, self.trends = option.weighed.assumptions, option.trends
        if (
            is_new := self.assumptions.noise.kinds != before.kinds
        ) and self._selections < _MOST_RETURNS:
            self._begun.remove(stage)
        elif stage == Stage.SELECTED:
            self.selection = selector.finish(option, self.wishes.reviews)
            self.assumptions = self.selection.assumptions
        self._times_wild *= not is_new

    def _sizes(self, at: Linearised) -> np.ndarray:
        return self.assumptions.noise.sizes_of(self._y + at.residual / self._residuals.weights)

    def _follow_the_readings(self, at: Linearised) -> None:
        """Noise that grows with the readings follows F(x) by ever smaller shares, so it settles."""
        noise, sizes = self.assumptions.noise, self._sizes(at)
        self._growths += 1
        share = min(1, _MOST_ROUNDS / 2 / self._growths)
        sizes = noise.sizes + share * (sizes - noise.sizes)
        if np.abs(np.log(noise.growth(sizes) / noise.growth(noise.sizes))).max() > NEGLIGIBLE_MOVE:
            self.assumptions.noise = replace(noise, sizes=sizes)

    def plan(self, at: Linearised) -> Plan:
        """Makes the choices again and again on one linearised problem, until they settle."""
        assumptions, u, coming = self.assumptions, at.u, self._coming
        self.constants.notice(u, at.jacobian)
        is_constant, assumptions.shifts = self.constants.is_held, 0.0
        if self._least_misfit == np.inf:
            assumptions.begin(at, bool(self._box.is_fixed.all()))
        elif self._selections and at.u is not self.gaussian.at.u:
            self._follow_the_readings(at)
        if (misfit := min(assumptions.noise.misfit(at.residual), 1e300)) < self._least_misfit / 2:
            self._least_misfit = misfit  # what flipped so far from the minimum says nothing
            assumptions.settling.clear()
        # A given weight is for the last stage's priors.
        is_early = Stage.REWEIGHTED in coming or Stage.PROXIMAL in {*coming, *self._begun}
        is_early |= not self._selections and any(p.prior == "matern" for p in self._unknowns.fields)
        assumptions.weight_rule = "evidence" if is_early else self.wishes.weight
        step, is_whole, has_changed = np.zeros(len(u)), isinstance(at.jacobian, Whole), True
        is_reweighted, is_parameter = Stage.REWEIGHTED in self._begun, self._unknowns.is_parameter
        held = self._box.active(assumptions.quadratic(at), u, step)
        for number in range(1, 1 + (_MOST_ROUNDS if is_whole else _MOST_ROUNDS // 4)):
            rule, earlier, was_held = assumptions.rule(), step, held
            quadratic = assumptions.quadratic(at)
            face = self._box.face(quadratic, held | is_constant)
            choice = face.choose(quadratic, step * ~is_constant, rule)
            has_moved = assumptions.follow(choice)
            if is_constant.any():
                assumptions.shifts = self.constants.effects(face, assumptions.quadratic(at)).shifts
            del face  # so that two are never in memory
            is_due = has_changed or (has_moved and not is_reweighted)
            has_changed = self._review(at, held, step, choice, self.robust and is_due)
            quadratic = assumptions.quadratic(at)
            tolerance = _NEGLIGIBLE * (1 + choice.decided) * choice.scale**2
            step, held = self._box.minimum(quadratic, u, step, held, tolerance / 10)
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

    def _review(
        self, at: Linearised, held: np.ndarray, start: np.ndarray, choice: Choice, of_wild: bool
    ) -> bool:
        """Weighs the readings and the fields against each other. Returns whether any changed."""
        assumptions = self.assumptions
        if of_wild and self._review_wild_readings(at, held, start, choice):
            return True
        if not (assumptions.has_weights_to_share or Stage.BALANCED in self._begun):
            return False
        quadratic = self._likeliest(assumptions, at, choice)
        step = (face := self._box.face(quadratic, held)).minimum(quadratic, start)
        has_changed = Stage.BALANCED in self._begun and assumptions.balance(
            quadratic.weights * quadratic.predicted(step) / choice.scale, face.leverage(quadratic)
        )
        if assumptions.has_weights_to_share:
            has_changed |= assumptions.share(face, quadratic, at.u + step, choice.scale)
        return has_changed

    @staticmethod
    def _likeliest(assumptions: Assumptions, at: Linearised, choice: Choice) -> Quadratic:
        """The noise is judged where the evidence leads, so that signal does not pass for it."""
        quadratic = assumptions.quadratic(at)
        return (
            replace(quadratic, weight=choice.likeliest)
            if assumptions.shares_a_weight
            else quadratic
        )

    def _review_wild_readings(
        self, at: Linearised, held: np.ndarray, start: np.ndarray, choice: Choice
    ) -> bool:
        noise, is_whole = self.assumptions.noise, isinstance(at.jacobian, Whole)
        with_all = self.assumptions.but(noise.with_all) if noise.is_wild.any() else self.assumptions
        # With no factorisation to leave a reading out of, x stays where the others have put it.
        quadratic = self._likeliest(with_all if is_whole else self.assumptions, at, choice)
        step = (face := self._box.face(quadratic, held)).minimum(quadratic, start)
        residual = at.residual + at.jacobian.times(step)
        whitened, count = noise.with_all.whitened(residual), len(residual)
        if is_whole:
            cost = whitened @ whitened + quadratic.weight * quadratic.roughness(step)
            fitted = Fitted(
                whitened, face.influence(quadratic), cost, choice.freedom + noise.is_wild.sum()
            )
        else:
            fitted = Fitted(whitened, np.zeros((count, 0)), whitened @ whitened, count)
        least = max(self._rounding, 1.0 * noise.is_known)
        tempering = noise.tempering(self._y, self._y + residual / self._residuals.weights)
        found = find_wild(noise, fitted, tempering, ~self._is_explained, least)
        is_wild = (found.is_wild | (self._times_wild >= _MOST_RETURNS)) & ~self._is_explained
        self.is_unchecked = found.is_unchecked & self.assumptions.has_heavy_tails
        if np.array_equal(is_wild, noise.is_wild):
            return False
        self._times_wild += is_wild & ~noise.is_wild
        self.assumptions.noise = replace(noise, is_wild=is_wild)
        return True
