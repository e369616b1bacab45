"""The outer loop's choices: the weights, the noise, the wild readings and the reweighting.

They are made on the linearised problem, which calls no solver if J is held whole, and then stand
still while a step is taken. Stages switch them on in turn, each once the last has nearly settled.
"""

import collections
import enum
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from paladmm.base._errors import InputError
from paladmm.priors._base import Prior

from ._bounded import Box
from ._evidence import Choice, Rule
from ._features import take_back_features
from ._jacobian import Jacobian, Whole
from ._noise import ReadingWeights
from ._penalties import Penalty, joint_root
from ._proximal import ProximalStage
from ._quadratic import Factorisation, Quadratic
from ._residuals import Residuals
from ._settling import Settling

WeightRule = float | str | Mapping[str, float]
_NEGLIGIBLE = 0.01  # a step's squared length in standard errors, for each direction that is decided
_LEAST_SPARE = 0.25  # of the readings, under heavy tails, which can make a feature of each
_CREEP = 25.0  # reweighting moves x by many short steps, so each must be so much shorter, squared
_REWEIGHTINGS, _MOST_ROUNDS = 5, 20  # for one Jacobian that is held whole


class Stage(enum.Enum):
    REWEIGHTED = "the priors get their heavy tails"
    REVIEWED = "readings that show a sharp feature of x are taken back"
    BALANCED = "each sensor gets its own noise"  # any sooner, a prior's misfit would pass for that
    PROXIMAL = "a user's Prior takes over"


class Plan(NamedTuple):
    """A cost for the next step, and its minimum within the bounds."""

    quadratic: Quadratic
    step: np.ndarray
    held: np.ndarray  # at a bound, after the step
    choice: Choice
    tolerance: float  # a fall in the cost that is negligible
    length: float  # the step's, squared, over that
    is_settled: bool  # whether another round would choose the same
    is_gaussian: bool = True  # False if the cost only stands in for a `Prior`'s, near this step


class Chooser:
    """Holds the choices so far. With no field, many Gaussian priors may be `whitened` as one."""

    def __init__(
        self, residuals: Residuals, box: Box, weight: WeightRule, robust: bool, whitened: bool
    ) -> None:
        self._unknowns, readings = residuals.unknowns, residuals.problem.readings
        self._box, self._rule, self.robust = box, weight, robust
        self._knows_noise = readings.sigma is not None
        sensors = readings.arrangement.numbers(len(residuals.present))[residuals.present]
        if self._knows_noise:  # σ has weighed them against each other
            sensors = np.zeros_like(sensors)
        priors = [part.prior for part in self._unknowns.fields]
        self.has_heavy_tails = any(prior != "smooth" for prior in priors)
        self.readings = ReadingWeights(sensors, self._knows_noise, self.has_heavy_tails)
        self.penalties = [Penalty(part, self._unknowns) for part in self._unknowns.fields]
        self._is_whitened = whitened and not self.penalties
        self._coming = collections.deque(
            [Stage.REWEIGHTED] * self.has_heavy_tails
            + [Stage.REVIEWED] * (self.has_heavy_tails and robust)
            + [Stage.BALANCED] * bool(sensors.any())
            + [Stage.PROXIMAL] * any(isinstance(prior, Prior) for prior in priors)
        )
        self._begun = set[Stage]()
        self._proximal: ProximalStage | None = None
        self._rounding = residuals.rounding
        if self.penalties:  # with no noise, a field could be refined for ever
            self._rounding = max(self._rounding, 1e-8 * float(residuals.y.std()))
        self._least_scale = self._rounding = self._rounding or 1e-150
        self._weight, self._root = 0.0, joint_root([], len(box.lower))
        self._prior_scale = 1.0 if self._knows_noise else self._rounding
        self._settling = collections.defaultdict[str, Settling](Settling)
        self._least_misfit = np.inf
        self.gaussian: Plan  # the last plan under Gaussian priors, which gives the error bars

    @property
    def weights(self) -> dict[str, float]:
        """Each field's own weight."""
        own = {p.part.name: p.factor * self._weight for p in self.penalties}
        return own | (self._proximal.weights if self._proximal else {})

    def advance(self, u: np.ndarray) -> bool:
        """Begins the next stage from an estimate. Returns whether there was one."""
        if not self._coming:
            return False
        self._begun.add(stage := self._coming.popleft())
        self._settling.clear()
        quadratic, choice = self.gaussian.quadratic, self.gaussian.choice
        if stage == Stage.REWEIGHTED:
            self._reweight(u)
            if self._knows_noise and choice.scale >= 1:
                self._least_scale = 1.0  # heavy tails flatter the noise
        elif stage == Stage.REVIEWED and isinstance(quadratic.jacobian, Whole):
            start = self._unknowns.reference + quadratic.gap
            self.penalties = take_back_features(
                quadratic, start, self._box, self.penalties, self.readings, choice.scale
            )
            self._root = joint_root(self.penalties, len(u))
        elif stage == Stage.PROXIMAL:
            self._proximal = ProximalStage(self.penalties, self._unknowns, self._rule)
        return True

    def plan(self, u: np.ndarray, residual: np.ndarray, jacobian: Jacobian) -> Plan:
        """Makes the choices again and again on one linearised problem, until they settle."""
        if not self._weight:
            self._begin(jacobian)
        if (misfit := np.square(self.readings.values * residual).sum()) < self._least_misfit / 2:
            self._least_misfit = misfit  # what flipped so far from the minimum says nothing
            self._settling.clear()
        step, is_whole = np.zeros(len(u)), isinstance(jacobian, Whole)
        is_reweighted, is_lone = Stage.REWEIGHTED in self._begun, self._unknowns.is_lone
        present = functools.partial(self._quadratic, u, residual, jacobian)
        held = self._box.pressed(present(), u, step)
        for number in range(1, 1 + (_MOST_ROUNDS if is_whole else _MOST_ROUNDS // 4)):
            quadratic, earlier, was_held = present(), step, held
            face = self._box.face(quadratic, held)
            choice = face.choose(quadratic, step, self._present_rule())
            has_moved = self._follow(choice)
            has_changed = self._review(face, present(), u, step, choice)
            del face  # so that two are never in memory
            quadratic, tolerance = present(), _NEGLIGIBLE * (1 + choice.decided) * choice.scale**2
            step, held = self._box.minimum(quadratic, u, step, held, tolerance / 10)
            is_settled = not (has_moved or has_changed)
            is_settled &= np.array_equal(held[is_lone], was_held[is_lone])
            if is_reweighted:
                self._reweight(u + step)
                is_settled &= quadratic.squared_length(step - earlier) <= tolerance / _CREEP
            is_spent = is_reweighted and number >= (_REWEIGHTINGS if is_whole else 1)
            if is_settled or (is_spent and not has_changed):
                break
        length = float(quadratic.fall(step)) / float(tolerance)
        self.gaussian = plan = Plan(quadratic, step, held, choice, tolerance, length, is_settled)
        if self._proximal is None:
            return plan
        quadratic, step, length = self._proximal.step(self._box, plan.quadratic, choice, u, step)
        tolerance = abs(quadratic.fall(step)) / (length or 1) or tolerance
        return Plan(quadratic, step, self._box.is_fixed, choice, tolerance, length, True, False)

    def at_the_noise_found(self) -> Quadratic:
        """Returns the last Gaussian cost, with the parameters' priors weighed against its noise."""
        quadratic = self.gaussian.quadratic
        ratio = (self.gaussian.choice.scale / self._prior_scale) ** 2
        weight = quadratic.weight * (ratio if self._is_whitened else 1)
        return replace(quadratic, weight=weight, precision=quadratic.precision * ratio)

    def _begin(self, jacobian: Jacobian) -> None:
        """Scales each field's penalty to the data's hold on it, so that its units do not matter."""
        sensitivity = jacobian.sensitivity(self.readings.values)
        if not sensitivity.any() and not self._box.is_fixed.all():
            raise InputError("the readings do not change with x near x0; try another x0")
        for penalty in self.penalties:
            own = sensitivity[penalty.part.span].sum() or sensitivity.sum() or 1.0
            penalty.factor = own / (penalty.root().power(2).sum() or 1)
        self._weight, self._root = 1.0, joint_root(self.penalties, len(sensitivity))
        if self._is_whitened:
            roots = np.sqrt(self._unknowns.precision)
            self._root = scipy.sparse.diags_array(roots, format="csr")[roots > 0]

    def _quadratic(self, u: np.ndarray, residual: np.ndarray, jacobian: Jacobian) -> Quadratic:
        weight, precision = self._weight, self._unknowns.precision * self._prior_scale**2
        if self._is_whitened:
            weight, precision = self._prior_scale**2, 0 * precision
        gap = u - self._unknowns.reference
        return Quadratic(
            jacobian, residual, self.readings.values, self._root, weight, gap, precision
        )

    def _present_rule(self) -> Rule:
        """Returns the rule for the shared weight. A given one is for the last stage's priors."""
        given: float | str | None
        if not self.penalties:
            given = None
        elif Stage.REWEIGHTED in self._coming or Stage.PROXIMAL in {*self._coming, *self._begun}:
            given = "evidence"
        else:
            given = self._rule if isinstance(self._rule, str) else self._given_weight(self._rule)
        spare = _LEAST_SPARE * self.has_heavy_tails
        return Rule(given, self._knows_noise, self._least_scale, spare, self._prior_scale)

    def _given_weight(self, given: float | Mapping[str, float]) -> float:
        """Returns the shared weight, and sets the other fields' factors to give their own."""
        each = [given[p.part.name] if isinstance(given, Mapping) else given for p in self.penalties]
        shared = float(each[0] / self.penalties[0].factor)
        for penalty, own in zip(self.penalties[1:], each[1:], strict=True):
            if penalty.factor != own / shared:
                penalty.factor = own / shared
                self._root = joint_root(self.penalties, self._root.shape[1])
        return shared

    def _follow(self, choice: Choice) -> bool:
        """Moves the weight, and the noise that the parameters' priors are weighed against."""
        before = self._weight, self._prior_scale
        if isinstance(self._present_rule().weight, float):
            self._weight = choice.weight
        elif self.penalties:
            self._weight *= np.exp(self._allowed("weight", np.log(choice.weight / self._weight)))
        if self._unknowns.precision.any():
            move = self._allowed("noise", 2 * np.log(choice.scale / self._prior_scale))
            self._prior_scale *= np.exp(move / 2)
        return before != (self._weight, self._prior_scale)

    def _review(
        self,
        face: Factorisation,
        quadratic: Quadratic,
        u: np.ndarray,
        start: np.ndarray,
        choice: Choice,
    ) -> bool:
        """Weighs the readings and the fields against each other. Returns whether any changed.

        The noise is judged where the evidence leads, so that signal does not pass for it.
        """
        shares = len(self.penalties) > 1 and isinstance(self._present_rule().weight, str)
        if not (self.robust or shares or Stage.BALANCED in self._begun):
            return False
        likeliest = replace(quadratic, weight=choice.likeliest) if self.penalties else quadratic
        step = face.minimum(likeliest, start)
        predicted, leverage = likeliest.predicted(step), face.leverage(likeliest)
        # Where no review will follow, it asks more of a reading that may show a feature.
        is_cautious = not (Stage.REVIEWED in self._coming and isinstance(likeliest.jacobian, Whole))
        if self.robust and self.readings.find_wild(
            predicted, leverage, self._rounding, is_cautious
        ):
            return True
        moves = np.zeros(1)
        if Stage.BALANCED in self._begun:
            wanted = self.readings.balancing(predicted, leverage, choice.scale)
            self.readings.logs += (moves := self._allowed("sensors", wanted))
        has_shared = shares and self._share(u + step, face.resolution(likeliest), choice)
        return has_shared or bool(moves.any())

    def _share(self, u: np.ndarray, resolution: np.ndarray, choice: Choice) -> bool:
        """Moves each field's weight to MacKay's fixed point."""
        decided = [resolution[p.part.span].sum() - (p.part.size - p.rank) for p in self.penalties]
        costs = [choice.likeliest * p.value(u) / choice.scale**2 for p in self.penalties]
        wanted = np.log((np.clip(decided, 0, None) + 0.1) / (np.array(costs) + 1)).clip(-3, 3)
        moves = 4 * self._allowed("fields", (wanted - wanted[np.argmax(decided)]) / 4)
        for penalty, move in zip(self.penalties, moves, strict=True):
            penalty.factor *= float(np.exp(move))
        if moves.any():
            self._root = joint_root(self.penalties, len(u))
        return bool(moves.any())

    def _allowed(self, name: str, wanted: np.ndarray | float) -> np.ndarray:
        return self._settling[name].allowed(wanted)

    def _reweight(self, u: np.ndarray) -> None:
        for penalty in self.penalties:
            penalty.reweight(u)
        self._root = joint_root(self.penalties, len(u))
