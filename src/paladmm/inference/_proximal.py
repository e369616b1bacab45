"""The last stage of `invert` for any `Prior`: ADMM on the linear problem, in the metric JᵀJ."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.priors._base import Prior, SideInformation
from paladmm.solvers._step import Parameters, State, update_u, update_x, update_z

from ._linearised import Choice, Linearised, Quadratic, descent
from ._penalties import Penalty, joint_root
from ._unknowns import Unknowns

_STEPS = 40  # of ADMM, for each weight that is tried
_MOST_TRIALS, _CLOSE = 12, 1.2  # weights; and the ratio between two at which the search ends
_COUPLING = 3.0  # ρ, over the precision that the Gaussian prior leaves a typical entry


class _Exact(NamedTuple):
    """The metric in which one x-update minimises the quadratic. It has ρ in it already."""

    inverse: Callable[[np.ndarray], np.ndarray]

    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        return torch.from_numpy(self.inverse(v.numpy()))


class ProximalStage:
    """A `Prior` has no evidence, so its weight is the one that fits y as the Gaussian prior does.

    That misfit is raised by half the directions that the Gaussian spends, as a prior that suits the
    signal needs fewer. Both fits see the same noise, which so cancels out of the comparison.
    """

    def __init__(
        self,
        penalties: list[Penalty],
        unknowns: Unknowns,
        rule: float | str | Mapping[str, float],
    ) -> None:
        own = next(penalty for penalty in penalties if isinstance(penalty.part.prior, Prior))
        assert isinstance(own.part.prior, Prior)
        self._part, self._prior, self._unknowns = own.part, own.part.prior, unknowns
        self._others = [penalty for penalty in penalties if penalty is not own]
        self._rule = rule[own.part.name] if isinstance(rule, Mapping) else rule
        self._weight = 0.0 if isinstance(self._rule, str) else self._rule
        self._rho, self._state = 0.0, State(*[torch.zeros(0)] * 4)
        self._cost: Callable[[np.ndarray, np.ndarray], float] = lambda u, residual: 0.0
        self._taken = 0

    @property
    def weights(self) -> dict[str, float]:
        return {self._part.name: self._weight}

    def cost(self, u: np.ndarray, residual: np.ndarray) -> float:
        """Returns twice the cost of the last step's problem, at a point with these residuals."""
        return self._cost(u, residual)

    def step(
        self,
        linearised: Linearised,
        gaussian: Quadratic,
        choice: Choice,
        u: np.ndarray,
        gaussian_step: np.ndarray,
    ) -> tuple[np.ndarray, float]:
        """Returns the step from u, and its squared length over a negligible one."""
        span, weight, noise = self._part.span, choice.weight, choice.scale**2
        quadratic = dataclasses.replace(gaussian, root=joint_root(self._others, len(u)))

        def misfit(step: np.ndarray) -> float:
            return quadratic.misfit(quadratic.residual + linearised.times(step))

        spread = linearised.spread(gaussian, weight)
        decided, count = spread.resolution[span].sum(), np.count_nonzero(quadratic.weights)
        aim = misfit(gaussian_step) + noise * min(decided, count - decided) / 2
        aim = count * noise if self._rule == "discrepancy" else aim
        if not self._rho:
            self._rho = _COUPLING / np.median(spread.variance[span])
            self._state = State.at(torch.from_numpy(u + gaussian_step))
            pull = weight * gaussian.penalty @ (gaussian.gap + gaussian_step)
            self._weight = self._weight or float(np.abs(pull[span]).mean()) or 1.0
        solve = self._admm(linearised, quadratic, weight, u)
        step = self._searched(solve, misfit, aim) if isinstance(self._rule, str) else solve(4)
        # The prior acts on the true cost as it does on the linear one at its minimum: as a slope.
        slope, pull = self._state.u.numpy(), gaussian.penalty * weight
        self._cost = lambda point, residual: (
            quadratic.cost(residual, point - u, weight) + 2 * slope @ (point - u)
        )
        length = quadratic.misfit(linearised.times(step)) + step @ pull @ step
        self._taken += 1
        return step, length / (0.03 * self._taken * noise * (1 + decided))

    def _searched(
        self, solve: Callable[[int], np.ndarray], misfit: Callable[[np.ndarray], float], aim: float
    ) -> np.ndarray:
        """Returns the step at the weight whose misfit is `aim`, found by bisection."""
        low, high, stride = 0.0, np.inf, _CLOSE if self._taken else 4.0
        for _ in range(_MOST_TRIALS // (1 + self._taken)):  # ever fewer, so that it settles
            if misfit(solve(1)) < aim:
                low = self._weight
            else:
                high = self._weight
            if low and high < np.inf:
                self._weight = (low * high) ** 0.5
                if high < 1.01 * _CLOSE * low:
                    break
            else:
                self._weight *= stride if low else 1 / stride
                stride = min(4, stride**2)
        return solve(2)

    def _admm(
        self, linearised: Linearised, quadratic: Quadratic, weight: float, u: np.ndarray
    ) -> Callable[[int], np.ndarray]:
        """Returns a function that runs on at the present weight, and gives the step from u."""
        span, like, (lower, upper) = self._part.span, self._part.like, self._unknowns.bounds()
        reference = self._unknowns.reference[span] * self._part.has_reference
        rho = 1e-6 * linearised.sensitivity(quadratic.weights) + 1e-300  # the others are free
        rho[span] = self._rho
        metric, start = _Exact(linearised.inverse(quadratic, weight, rho)), torch.from_numpy(u)
        gradient = torch.from_numpy(-descent(linearised, quadratic, weight))
        unit = float(np.abs(u[span]).max()) or 1.0
        operators = self._prior.prox_sequence(SideInformation(unit=unit))
        rhos = torch.from_numpy(rho)

        def prox(v: Tensor, tau: Tensor) -> Tensor:
            given = (v[span] - torch.as_tensor(reference))[None].to(like.real.dtype).to(like.device)
            found = next(operators)(from_real_rows(given, like), tau[span.start].to(given))
            z = v.numpy().copy()
            z[span] = real_rows(self._prior.feasible(found))[0].numpy(force=True) + reference
            return torch.from_numpy(z.clip(lower, upper))

        def solve(rounds: int) -> np.ndarray:
            parameters = Parameters(rhos.new_ones(()), rhos, rhos, rhos.new_tensor(self._weight))
            state = self._state
            for _ in range(rounds * _STEPS):
                state = state._replace(z=update_z(state, parameters, prox))
                # In this metric the x-update may start anywhere, and at u the gradient is known.
                x = update_x(state._replace(x=start), gradient, parameters, metric)
                state = state._replace(x=x)
                state = state._replace(u=update_u(state, parameters))
            self._state = state
            return self._state.z.numpy() - u

        return solve
