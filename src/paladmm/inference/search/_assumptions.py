"""What a step's cost assumes: the noise, the priors, and how much they weigh against each other."""

import collections
import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from paladmm.base._errors import InputError
from paladmm.inference.linear._evidence import Choice, Rule
from paladmm.inference.linear._quadratic import Factorisation, Quadratic
from paladmm.inference.noise._noise import Matrix, Noise
from paladmm.inference.priors._penalties import Penalty, joint_root
from paladmm.inference.problem._jacobian import Jacobian
from paladmm.inference.problem._unknowns import Unknowns

from ._settling import Settling

WeightRule = float | str | Mapping[str, float]
_LEAST_OF_SIGMA = 0.05  # the noise that a weight follows, or exact readings would take it to 0
_LEAST_FREEDOM = 0.25  # of the readings, under heavy tails, which can make a feature of each


class Linearised(NamedTuple):
    """The physics at one point."""

    u: np.ndarray
    residual: np.ndarray
    jacobian: Jacobian

    def moved(self, step: np.ndarray) -> "Linearised":
        """Returns the same linear physics, as seen from the end of a step."""
        return Linearised(self.u + step, self.residual + self.jacobian.times(step), self.jacobian)


class Assumptions:
    """With no field, many parameters' Gaussian priors may be `whitened` as one penalty."""

    def __init__(
        self, unknowns: Unknowns, noise: Noise, least_scale: float, whitened: bool
    ) -> None:
        self._unknowns, self.noise, self.least_scale = unknowns, noise, least_scale
        self.penalties = [
            Penalty(part, unknowns.reference[part.span], part.first_prior)
            for part in unknowns.fields
        ]
        self._is_whitened = whitened and not self.penalties
        self.weight_rule: WeightRule = "evidence"
        self.weight = 1.0  # λ, which all fields share
        self.prior_scale = 1.0 if noise.is_known else least_scale  # see `Rule`
        self.shifts: np.ndarray | float = 0.0  # see `Effects`
        self.settling = collections.defaultdict[str, Settling](Settling)
        self._mixed: tuple[Jacobian, Matrix, Jacobian] | None = None
        self.rebuild()

    @property
    def has_heavy_tails(self) -> bool:
        return any(penalty.has_heavy_tails for penalty in self.penalties)

    @property
    def shares_a_weight(self) -> bool:
        """Whether λ is free. A user's Gaussian ties it to the noise, and others get factors."""
        return bool(self.penalties) and all(penalty.takes_a_weight for penalty in self.penalties)

    def but(self, noise: Noise | None = None, penalty: Penalty | None = None) -> Self:
        """Returns a copy with another noise, or with another penalty for one field."""
        other = copy.copy(self)
        other.noise, other.settling = noise or self.noise, collections.defaultdict(Settling)
        other.penalties = [
            penalty if penalty and penalty.part is own.part else copy.copy(own)
            for own in self.penalties
        ]
        if penalty:
            other.rebuild()
        return other

    def rebuild(self) -> None:
        """Follows a change in the penalties."""
        self._root = joint_root(self.penalties, len(self._unknowns.precision))
        if self._is_whitened:
            roots = np.sqrt(self._unknowns.precision)
            self._root = scipy.sparse.diags_array(roots, format="csr")[roots > 0]

    def begin(self, at: Linearised, is_all_fixed: bool) -> None:
        """Scales each field's penalty to the data's hold on it, so that its units do not matter."""
        quadratic = self.quadratic(at)
        sensitivity = quadratic.jacobian.sensitivity(quadratic.weights)
        if not sensitivity.any() and not is_all_fixed:
            raise InputError(
                "the readings do not change with x near x0, or the solver rounds the change away; "
                "check sigma, or try another x0"
            )
        for penalty in self.penalties:
            own = sensitivity[penalty.part.span].sum() or sensitivity.sum() or 1.0
            if penalty.takes_a_weight:
                penalty.factor = own / (penalty.root().power(2).sum() or 1) / quadratic.weight
        self.rebuild()

    def quadratic(self, at: Linearised, prior_scale: float | None = None) -> Quadratic:
        variance = (prior_scale or self.prior_scale) ** 2
        weight = self.weight if self.shares_a_weight else variance
        precision = self._unknowns.precision * variance * (not self._is_whitened)
        residual, gap = self.noise.mixed(at.residual), at.u - self._unknowns.reference + self.shifts
        jacobian = self._mixed_jacobian(at.jacobian)
        return Quadratic(jacobian, residual, self.noise.weights, self._root, weight, gap, precision)

    def _mixed_jacobian(self, jacobian: Jacobian) -> Jacobian:
        if (mixing := self.noise.mixing) is None:
            return jacobian
        if not (self._mixed and self._mixed[0] is jacobian and self._mixed[1] is mixing):
            self._mixed = jacobian, mixing, jacobian.mixed(mixing)
        return self._mixed[2]

    def rule(self) -> Rule:
        given = self.weight_rule
        weight = given if isinstance(given, str) else self._given_weight(given)
        least_of_sigma = _LEAST_OF_SIGMA if self.shares_a_weight else 1.0
        is_exact = any(kind.is_poisson for kind in self.noise.kinds.values())
        return Rule(
            weight if self.shares_a_weight else None,
            self.noise.is_known,
            max(self.least_scale, least_of_sigma if self.noise.is_known else 0.0),
            _LEAST_FREEDOM * self.has_heavy_tails,
            self.prior_scale,
            is_exact or (given == "discrepancy" and self.shares_a_weight),
        )

    def scale_of_error_bars(self, choice: Choice) -> float:
        """A weight may follow a noise below a stated σ, but the error bars do not."""
        return max(choice.scale, 1.0) if self.noise.is_known else choice.scale

    def own_weights(self) -> dict[str, float]:
        shared = self.weight if self.shares_a_weight else self.prior_scale**2
        return {penalty.part.name: penalty.factor * shared for penalty in self.penalties}

    def _given_weight(self, given: float | Mapping[str, float]) -> float:
        """Returns the shared weight, and sets the fields' factors to give their own."""
        weighted = [penalty for penalty in self.penalties if penalty.takes_a_weight]
        each = [given[p.part.name] if isinstance(given, Mapping) else given for p in weighted]
        shared = each[0] / weighted[0].factor if self.shares_a_weight else self.prior_scale**2
        for penalty, own in zip(weighted, each, strict=True):
            if not np.isclose(penalty.factor * shared, own, rtol=1e-12, atol=0):
                penalty.factor = own / shared
                self.rebuild()
        return float(shared)

    def follow(self, choice: Choice) -> bool:
        """Moves the weight, and the noise that stated Gaussians are weighed against."""
        before = self.weight, self.prior_scale
        if isinstance(self.rule().weight, float):
            self.weight = choice.weight
        elif self.shares_a_weight:
            self.weight *= np.exp(self._allowed("weight", np.log(choice.weight / self.weight)))
        if self.has_stated_gaussians:
            move = self._allowed("noise", 2 * np.log(choice.scale / self.prior_scale))
            self.prior_scale *= np.exp(move / 2)
        return before != (self.weight, self.prior_scale)

    @property
    def has_stated_gaussians(self) -> bool:
        is_any_own = not all(penalty.takes_a_weight for penalty in self.penalties)
        return is_any_own or bool(self._unknowns.precision.any())

    @property
    def has_weights_to_share(self) -> bool:
        is_any_free = any(penalty.takes_a_weight for penalty in self.penalties)
        return len(self.penalties) > 1 and is_any_free and isinstance(self.weight_rule, str)

    def share(
        self, factored: Factorisation, quadratic: Quadratic, u: np.ndarray, scale: float
    ) -> bool:
        """Moves each field's weight to MacKay's fixed point, for the minimum u."""
        resolution, free = (
            factored.resolution(quadratic),
            [p for p in self.penalties if p.takes_a_weight],
        )
        decided = [resolution[p.part.span].sum() - (p.part.size - p.rank) for p in free]
        costs = [quadratic.weight * p.value(u) / scale**2 for p in free]
        wanted = np.log((np.clip(decided, 0, None) + 0.1) / (np.array(costs) + 1)).clip(-3, 3)
        wanted -= wanted[np.argmax(decided)] * self.shares_a_weight
        moves = 4 * self._allowed("fields", wanted / 4)
        for penalty, move in zip(free, moves, strict=True):
            penalty.factor *= float(np.exp(move))
        if moves.any():
            self.rebuild()
        return bool(moves.any())

    def balance(self, whitened: np.ndarray, leverage: np.ndarray) -> bool:
        """Moves each sensor's noise to what its residuals show, which are over the shared scale."""
        moves = self._allowed("sensors", self.noise.balancing(whitened, leverage))
        if moves.any():
            self.noise = replace(self.noise, logs=self.noise.logs + moves)
        return bool(moves.any())

    def reweight(self, u: np.ndarray) -> None:
        for penalty in self.penalties:
            penalty.reweight(u)
        self.rebuild()

    def _allowed(self, name: str, wanted: np.ndarray | float) -> np.ndarray:
        return self.settling[name].allowed(wanted)
