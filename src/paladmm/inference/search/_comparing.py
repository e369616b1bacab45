"""The evidence for other assumptions, on one linearised problem. The bounds play no part in it."""

from typing import NamedTuple

import numpy as np

from paladmm.inference.linear._bounded import Box
from paladmm.inference.linear._evidence import Choice
from paladmm.inference.linear._quadratic import Factorisation
from paladmm.inference.noise._noise import Noise
from paladmm.inference.priors._matern import SMOOTHNESSES, Matern
from paladmm.inference.priors._penalties import Penalty
from paladmm.inference.priors._stated_priors import FieldPrior
from paladmm.inference.problem._jacobian import Whole

from ._assumptions import Assumptions, Linearised

WINDOW = 2 * np.log(20)  # in deviance, of models that are not ruled out (Madigan and Raftery, 1994)
NEGLIGIBLE_GAIN = 0.1
_MOST_ROUNDS = 6  # in which a candidate's weights settle


class Weighed(NamedTuple):
    assumptions: Assumptions
    choice: Choice
    deviance: float  # −2 log evidence

    def prior(self, place: int) -> FieldPrior:
        return self.assumptions.penalties[place].prior


class Comparison:
    def __init__(self, at: Linearised, is_fixed: np.ndarray) -> None:
        self.at, self.is_fixed = at, is_fixed
        self._box, self._is_whole = Box.unbounded(is_fixed), isinstance(at.jacobian, Whole)

    def factorised(self, assumptions: Assumptions) -> Factorisation:
        return self._box.factorised(assumptions.quadratic(self.at), self.is_fixed)

    def step(self, assumptions: Assumptions) -> np.ndarray:
        return self.factorised(assumptions).minimum(assumptions.quadratic(self.at), 0 * self.at.u)

    def residual(self, weighed: Weighed) -> np.ndarray:
        if not self._is_whole:
            return self.at.residual
        return self.at.residual + self.at.jacobian.times(self.step(weighed.assumptions))

    def weigh(self, assumptions: Assumptions, choice: Choice) -> Weighed:
        """Returns the evidence at the likeliest weights, which the assumptions are given.

        With no factorisation there is no evidence, so x and its `choice` are taken as they are.
        """
        at, noise = self.at, assumptions.noise
        if not self._is_whole:
            count = len(at.residual)
            variance = max(noise.misfit(at.residual) / count, assumptions.least_scale**2)
            choice = choice._replace(deviance=count * (1 + np.log(2 * np.pi * variance)))
        for _ in range(_MOST_ROUNDS * self._is_whole):
            factored = self.factorised(assumptions)
            choice = factored.choose(assumptions.quadratic(at), 0 * at.u, assumptions.rule())
            has_moved = assumptions.follow(choice) and assumptions.has_stated_gaussians
            quadratic = assumptions.quadratic(at)
            if assumptions.has_weights_to_share:
                u = at.u + factored.minimum(quadratic, 0 * at.u)
                has_moved |= assumptions.share(factored, quadratic, u, choice.scale)
            if factored.serves(quadratic) and not has_moved:
                break
        return self.weighed(assumptions, choice)

    def weighed(self, assumptions: Assumptions, choice: Choice) -> Weighed:
        """Adds the noise's determinant and the odds on the priors to a choice's deviance."""
        noise, deviance = assumptions.noise, choice.deviance
        for penalty in assumptions.penalties:
            if isinstance(penalty.prior, Matern):
                deviance += penalty.part.materns.cost(penalty.prior)
        return Weighed(assumptions, choice, deviance - 2 * noise.log_determinant)

    def with_noise(self, present: Weighed, noise: Noise) -> Weighed:
        if noise is present.assumptions.noise:
            return present
        return self.weigh(present.assumptions.but(noise), present.choice)

    def with_prior(self, present: Weighed, place: int, prior: FieldPrior) -> Weighed:
        own = present.assumptions.penalties[place]
        if prior == own.prior:
            return present
        # It starts with the weight at which its draws vary as much as the estimate does.
        other, variance = Penalty(own.part, own.reference, prior), self.at.u[own.part.span].var()
        weight = present.assumptions.quadratic(self.at).weight
        other.factor = (present.choice.scale**2 / variance if variance else 1) / weight
        return self.weigh(present.assumptions.but(penalty=other), present.choice)

    def likeliest_priors(self, present: Weighed, place: int, stated: FieldPrior) -> list[Weighed]:
        """Returns "smooth", one field's best Matérn and those beside it, with the likeliest first.

        It climbs from neighbour to neighbour, unless that Matérn was `stated`.
        """
        own, known = present.assumptions.penalties[place], dict[FieldPrior, Weighed]()
        family = own.part.materns

        def cost(prior: FieldPrior) -> float:
            if prior not in known:
                known[prior] = self.with_prior(present, place, prior)
            return known[prior].deviance

        starts = [family.first._replace(smoothness=value) for value in SMOOTHNESSES[:3]]
        starts += [own.prior] if isinstance(own.prior, Matern) else []
        best = stated if isinstance(stated, Matern) else min(starts, key=cost)
        while not isinstance(stated, Matern):
            steps = (*family.beside(best), *family.stretched(best))
            better = next((p for p in steps if cost(p) < cost(best) - NEGLIGIBLE_GAIN), None)
            # The likeliest must end as the centre, so that naming it gives the same neighbours.
            better = better or min([best, *family.beside(best)], key=cost)
            if better == best:
                break
            best = better
        priors: list[FieldPrior] = ["smooth", *dict.fromkeys([best, *family.beside(best)])]
        return [known[prior] for prior in sorted(priors, key=cost)]


def window_shares(deviances: np.ndarray) -> np.ndarray:
    """Returns each model's probability, with 0 for those that are ruled out."""
    behind = deviances - deviances.min()
    odds = np.exp(-behind / 2) * (behind < WINDOW)
    return odds / odds.sum()
