"""Total variation, in one or two dimensions."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from paladmm.base import _limits
from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_count

from ._base import Prior, Prox, SideInformation

_TINY = 1e-30


class TotalVariation(Prior):
    """R(z) = Σ ‖∇z‖, isotropic, with forward differences that end at the border.

    The prox is the fast gradient projection of Beck and Teboulle on the dual problem. Within a
    solve, each call goes on from the last one's dual variable.

    Args:
        dims: how many trailing axes are differenced: 2 for images, 1 for signals.
        iterations: of the inner solver, in each iteration of a solve. `prox` on its own has no
            warm start, and takes ten times as many.
    """

    def __init__(self, dims: int = 2, iterations: int = 20) -> None:
        super().__init__()
        self._axes = range(-require_count("dims", dims, at_most=3), 0)
        self._iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return self._solve(v, tau, None, 10 * self._iterations)[0]

    def prox_sequence(self, clues: SideInformation) -> Iterator[Prox]:
        dual = None

        def warm(v: Tensor, tau: Tensor) -> Tensor:
            nonlocal dual
            z, dual = self._solve(v, tau, dual, self._iterations)
            return z

        while True:
            yield warm

    @takes_arrays
    def penalty(self, z: Tensor) -> Tensor:
        return _squared_length(self._differences(z)).sqrt().flatten(1).sum(1)

    def _differences(self, z: Tensor) -> Tensor:
        return torch.stack([z.diff(dim=a, append=z.narrow(a, -1, 1)) for a in self._axes])

    def _divergence(self, dual: Tensor) -> Tensor:
        """Returns minus the adjoint of `_differences`, for a dual that is zero where those are."""
        first, *others = (
            pad(part, [0, 0] * (-axis - 1) + [1, 0]).diff(dim=axis)
            for part, axis in zip(dual, self._axes, strict=True)
        )
        return sum(others, first)

    def _solve(
        self, v: Tensor, tau: Tensor, dual: Tensor | None, iterations: int
    ) -> tuple[Tensor, Tensor]:
        if v.ndim <= len(self._axes):
            raise InputError(
                f"total variation with dims={len(self._axes)} does not fit "
                f"samples of shape {tuple(v.shape[1:])}"
            )
        tau = torch.as_tensor(tau, dtype=v.real.dtype, device=v.device).clamp(min=_TINY)
        scaled, rate = v / tau, 1 / (4 * len(self._axes))
        ahead = dual = v.new_zeros(len(self._axes), *v.shape) if dual is None else dual
        pace = 1.0
        for _ in range(iterations):
            moved = ahead.add(self._differences(scaled + self._divergence(ahead)), alpha=rate)
            earlier, dual = dual, moved * _squared_length(moved).clamp(min=1).rsqrt()
            pace, last_pace = (1 + math.sqrt(1 + 4 * pace**2)) / 2, pace
            ahead = dual.add(dual - earlier, alpha=(last_pace - 1) / pace)
        return v + tau * self._divergence(dual), dual


def _squared_length(vectors: Tensor) -> Tensor:
    return (vectors * vectors.conj()).real.sum(0)
