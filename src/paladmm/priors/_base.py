"""What a solver needs from a prior."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._batches import takes_arrays
from paladmm.base._recorded import Recorded

Prox = Callable[[Tensor, Tensor], Tensor]

_TINY = 1e-18  # its square is still a normal float32


class SideInformation(NamedTuple):
    """What a schedule and a prior may know of a batch, besides the signal that they work on."""

    level: Tensor | None = None  # each sample's noise level (see `Schedule`)
    features: Tensor | None = None  # the physics' `solver_features`
    excess: Tensor | None = None  # each sample's noise over the most that was trained for, or 1
    unit: float | Tensor = 1.0  # the size of the signals: the training's, or each sample's own
    # In a metric, where a solve has several rounds:
    first: int = 0  # how many calls the earlier rounds made
    last: Tensor | None = None  # the last round's estimate
    maps: Tensor | None = None  # the prior mean, then the variance that the data explains
    is_augmented: Tensor | None = None  # 1 for a training sample that no PDE solver has seen
    snr_db: float | None = None  # where the physics sets its own

    def rearranged(self, change: Callable[[Tensor], Tensor]) -> "SideInformation":
        """Returns it for another selection of the samples, which `change` makes."""
        level, features, excess = (None if part is None else change(part) for part in self[:3])
        return self._replace(level=level, features=features, excess=excess)


class Prior(Recorded):
    """Knowledge about x, as a proximal operator. A new prior defines `prox`.

    Any parameters it holds are trained with the schedule.
    """

    tile_halo: int | None = None  # entries that a tile needs around it; None forbids tiling
    tile_alignment = 1  # a tile's corner must lie on a multiple of this

    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        """Returns argmin_z τR(z) + ½‖z − v‖², or a denoised v. τ broadcasts against v."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, tau)")

    def penalty(self, z: Tensor) -> Tensor | None:
        """Returns R(z) for each sample, or None if `prox` stems from no known R."""
        return None

    def prox_sequence(self, clues: SideInformation) -> Iterator[Prox]:
        """Yields the operator of each iteration of one solve, without end. Each is called once."""
        return itertools.repeat(self.prox)

    def feasible(self, x: Tensor) -> Tensor:
        """Returns the nearest point that meets the prior's hard constraints."""
        return x


def modulus(v: Tensor) -> Tensor:
    """Returns |v|, kept just above 0 so that dividing by it and differentiating it are safe."""
    squares = v.real.square() + v.imag.square() if v.is_complex() else v.square()
    return (squares + _TINY**2).sqrt()


class _RealSoftThreshold(torch.autograd.Function):
    """Soft thresholding that keeps one tensor for the backward pass, not autograd's three."""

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
    """Shortens each real or complex entry by τ, down to 0."""
    if v.is_complex():
        radius = modulus(v)
        return v * ((radius - tau).relu() / radius)
    return _RealSoftThreshold.apply(v, torch.as_tensor(tau, dtype=v.dtype, device=v.device))


class L1(Prior):
    """R(z) = ‖z‖₁, for sparse real or complex signals.

    >>> L1().prox(torch.tensor([[3.0, -0.5]]), torch.tensor(1.0))
    tensor([[2., 0.]])
    """

    tile_halo = 0

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return soft_threshold(v, tau)

    @takes_arrays
    def penalty(self, z: Tensor) -> Tensor:
        return z.abs().flatten(1).sum(1)
