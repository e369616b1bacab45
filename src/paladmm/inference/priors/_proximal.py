"""The last stage of `invert` for any `Prior`: ADMM on the linear problem, in the metric JᵀJ."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.inference.linear._bounded import Box
from paladmm.inference.linear._evidence import Choice
from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.problem._unknowns import Unknowns
from paladmm.priors._base import Prior, SideInformation

from ._penalties import Penalty, joint_root

_STEPS = 40  # of ADMM, for each weight that is tried
_MOST_TRIALS = 12  # of weights
_CLOSE = 1.2  # the ratio between two weights at which the search ends
_COUPLING = 3.0  # ρ, over the precision that the Gaussian prior leaves a typical entry
_FAINT = 1e-3  # of ρ: the curvature that keeps the cost of a step positive definite
_NEGLIGIBLE = 0.03  # as for Gaussian priors, and more at each step, as a denoiser need not settle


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
        self._rho, self._taken = 0.0, 0
        self._x, self._dual = np.zeros((2, own.part.size))  # the dual is over ρ

    @property
    def weights(self) -> dict[str, float]:
        return {self._part.name: self._weight}

    def step(
        self,
        box: Box,
        gaussian: Quadratic,
        choice: Choice,
        u: np.ndarray,
        gaussian_step: np.ndarray,
    ) -> tuple[Quadratic, np.ndarray, float]:
        """Returns a cost whose minimum is ADMM's, the step to it, and the step's length."""
        span, noise, count = self._part.span, choice.scale**2, len(gaussian.weights)

        def misfit(step: np.ndarray) -> float:
            return gaussian.misfit(gaussian.predicted(step))

        aim = misfit(gaussian_step) + noise * min(choice.decided, count - choice.decided) / 2
        aim = count * noise if self._rule == "discrepancy" else aim
        if not self._rho:
            variance = box.factorised(gaussian, box.is_fixed).spread(gaussian).variance[span]
            self._rho = _COUPLING / np.median(variance[np.isfinite(variance) & (variance > 0)])
            self._x = (u + gaussian_step)[span]
            pull = gaussian.root.T @ (gaussian.root @ (gaussian.gap + gaussian_step))
            self._weight = self._weight or gaussian.weight * float(np.abs(pull[span]).mean()) or 1.0
        own = (
            scipy.sparse.eye_array(len(u), format="csr")[span]
            * (self._rho / gaussian.weight) ** 0.5
        )
        root = scipy.sparse.vstack([joint_root(self._others, len(u)), own], format="csr")
        coupled = replace(gaussian, root=root, gap=gaussian.gap.copy())
        solve = self._admm(box, coupled, u, gaussian_step)
        step = self._searched(solve, misfit, aim) if isinstance(self._rule, str) else solve(4)
        # The prior acts on the true cost as it does on the linear one at its minimum: as a slope.
        root = scipy.sparse.vstack([root[: -own.shape[0]], own * _FAINT**0.5], format="csr")
        sloped = replace(coupled, root=root)
        sloped.gap[span] = -step[span]
        sloped.gap[span] -= sloped.gradient(step)[span] / (_FAINT * self._rho)
        self._taken += 1
        negligible = _NEGLIGIBLE * self._taken * noise * (1 + choice.decided)
        return sloped, step, gaussian.squared_length(step) / negligible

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
        self, box: Box, coupled: Quadratic, u: np.ndarray, start: np.ndarray
    ) -> Callable[[int], np.ndarray]:
        """Returns a function that runs on at the present weight, and gives the step from u."""
        span, like = self._part.span, self._part.like
        reference = self._unknowns.reference[span] * self._part.has_reference
        held = (start <= box.lower - u) | (start >= box.upper - u)
        held[span] = False  # the proximal step keeps this part's bounds
        factored = box.factorised(coupled, held)
        unit = float(np.abs(u[span]).max()) or 1.0
        operators = self._prior.prox_sequence(SideInformation(unit=unit))

        def prox(v: np.ndarray) -> np.ndarray:
            given = torch.from_numpy(v - reference)[None].to(like.real)
            tau = given.new_tensor(self._weight / self._rho)
            found = self._prior.feasible(next(operators)(from_real_rows(given, like), tau))
            z = real_rows(found)[0].numpy(force=True) + reference
            return z.clip(box.lower[span], box.upper[span])

        def solve(rounds: int) -> np.ndarray:
            step = start
            for _ in range(rounds * _STEPS):
                z = prox(self._x + self._dual)
                coupled.gap[span] = u[span] - z + self._dual
                step = factored.minimum(coupled, step)
                self._x = (u + step)[span]
                self._dual = self._dual + self._x - z
            step[span] = z - u[span]
            return step.clip(box.lower - u, box.upper - u)

        return solve
