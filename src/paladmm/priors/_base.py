"""What a solver needs from a prior."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Prox = Callable[[Tensor, Tensor], Tensor]

_TINY = 1e-12


class Prior(nn.Module):
    """Knowledge about x, as a proximal operator. A new prior defines `prox`.

    Any parameters it holds are trained with the schedule.
    """

    _halo: int | None = None  # pixels of context that a tile needs; None forbids tiling
    _alignment = 1  # a tile's corner must lie on a multiple of this

    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        """argmin_z τR(z) + ½‖z − v‖², or a denoiser in its place. τ broadcasts against v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, tau)")

    def penalty(self, z: Tensor) -> Tensor | None:
        """R(z) for each sample, or None if `prox` stems from no known R."""
        return None

    def _at(self, iteration: int, level: Tensor | None) -> Prox:
        """The operator for one iteration, given each sample's noise level (see `Schedule`)."""
        return self.prox


def modulus(v: Tensor) -> Tensor:
    """|v|, kept just above 0 so that dividing by it and differentiating it are safe."""
    squares = v.real.square() + v.imag.square() if v.is_complex() else v.square()
    return (squares + _TINY**2).sqrt()


class _RealSoftThreshold(torch.autograd.Function):
    """Keeps one tensor for the backward pass where autograd would keep three."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, tau: Tensor) -> Tensor:
        shrunk = v - v.clamp(-tau, tau)
        ctx.save_for_backward(shrunk, tau)
        return shrunk

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        shrunk, tau = ctx.saved_tensors
        sign = shrunk.sign()
        signed = upstream * sign
        return signed * sign, -signed.sum_to_size(tau.shape)


def soft_threshold(v: Tensor, tau: Tensor | float) -> Tensor:
    """Shorten each real or complex entry by τ, down to 0."""
    if v.is_complex():
        return v * (1 - tau / modulus(v)).relu()
    return _RealSoftThreshold.apply(v, torch.as_tensor(tau, dtype=v.dtype, device=v.device))


class L1(Prior):
    """R(z) = ‖z‖₁, for sparse real or complex signals.

    >>> L1().prox(torch.tensor([[3.0, -0.5]]), torch.tensor(1.0))
    tensor([[2., 0.]])
    """

    _halo = 0

    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return soft_threshold(v, tau)

    def penalty(self, z: Tensor) -> Tensor:
        return z.abs().flatten(1).sum(1)
