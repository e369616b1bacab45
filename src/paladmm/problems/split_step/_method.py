"""The split-step Fourier method for the nonlinear Schrödinger and Manakov equations."""

import dataclasses
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.physics._fused import FusedPhysics


@dataclasses.dataclass(frozen=True, eq=False)
class Steps:
    """A Kerr rotation, then for each step a linear filter and another rotation.

    A rotation is by `kerr[k]` times the power, summed over the polarisations. Step k filters with
    `transfers[order[k]]`. The receiver then filters with `receiver`, if there is one.
    """

    transfers: np.ndarray  # complex128, (distinct filters, points), in the FFT's order
    order: np.ndarray
    kerr: np.ndarray
    receiver: np.ndarray | None = None
    _uploaded: dict[Any, tuple[Tensor, ...]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def compiled(self) -> Any:
        from ._kernel import plan_steps  # Numba is slow to import

        return plan_steps(self.transfers, self.order, self.kerr, self.receiver)

    def filters(self, like: Tensor) -> tuple[Tensor, ...]:
        """Returns the transfers, then the receiver's. They go to a device once."""
        if (key := (like.device, like.dtype)) not in self._uploaded:
            rows = [*self.transfers, *([] if self.receiver is None else [self.receiver])]
            with torch.inference_mode(False):
                self._uploaded[key] = torch.from_numpy(np.stack(rows)).to(*key).unbind()
        return self._uploaded[key]


@functools.lru_cache(maxsize=32)
def equal_steps(
    points: int, spacing: float, beta2: float, gamma: float, loss: float, step: float, count: int
) -> Steps:
    """Returns steps for ∂U/∂s = i(β₂/2) ∂²U/∂t² + iγ|U|²U − (α/2)U, split symmetrically."""
    frequency = 2 * np.pi * np.fft.fftfreq(points, spacing)
    transfer = np.exp((-0.5j * beta2 * frequency**2 - loss / 2) * step)
    kerr = np.full(count + 1, gamma * step)
    kerr[[0, -1]] /= 2
    return Steps(transfer[None], np.zeros(count, np.int64), kerr)


def _propagate(steps: Steps, field: Tensor) -> Tensor:
    def rotated(u: Tensor, strength: float) -> Tensor:
        power = (u * u.conj()).real
        return u * torch.exp(1j * strength * (power.sum(1, True) if u.shape[1] > 1 else power))

    def filtered(u: Tensor, transfer: Tensor) -> Tensor:
        return torch.fft.ifft(transfer * torch.fft.fft(u))

    (first, *others), filters = steps.kerr.tolist(), steps.filters(field)
    field = rotated(field, first)
    for index, strength in zip(steps.order, others, strict=True):
        field = rotated(filtered(field, filters[index]), strength)
    return field if steps.receiver is None else filtered(field, filters[-1])


class SplitStepPhysics(FusedPhysics):
    kernel_dtype = torch.complex64

    def split_step(
        self, steps: Steps, field: Tensor, y: Tensor | None = None, direction: Tensor | None = None
    ) -> Tensor:
        """Runs `dispatch` for fields of shape (B, polarisations, points)."""

        def kernel(u: Tensor, y: Tensor | None, direction: Tensor | None) -> Tensor:
            from ._kernel import split_step

            return split_step(steps.compiled, u, y, direction)

        return self.dispatch(functools.partial(_propagate, steps), kernel, field, y, direction)
