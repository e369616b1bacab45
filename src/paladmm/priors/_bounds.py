"""Bounds on the signal, alone or on top of another prior."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from paladmm.base._batches import real_rows, takes_arrays
from paladmm.base._errors import InputError, require_number

from ._base import Prior, Prox, SideInformation


class Bounds(Prior):
    """Keeps each entry within [lower, upper], after `prior`'s own prox if there is one.

    That is the exact prox of the sum for `L1` and for `TotalVariation` in one dimension, and a
    close one in two. The estimate that a solver returns is within the bounds too. Of complex
    signals, the real part is bounded, and `imaginary_lower` and `imaginary_upper` bound the other.

    >>> Bounds(lower=1.0).prox(torch.tensor([[0.2, 3.0]]), torch.tensor(1.0))
    tensor([[1., 3.]])
    """

    def __init__(
        self,
        lower: float | None = None,
        upper: float | None = None,
        prior: Prior | None = None,
        imaginary_lower: float | None = None,
        imaginary_upper: float | None = None,
    ) -> None:
        super().__init__()
        self._real = _limits(lower, upper)
        self._imaginary = _limits(imaginary_lower, imaginary_upper)
        if prior is not None and not isinstance(prior, Prior):
            raise InputError(f"prior must subclass paladmm.Prior; got {type(prior).__name__}")
        self.prior = prior
        self.tile_halo = 0 if prior is None else prior.tile_halo
        self.tile_alignment = 1 if prior is None else prior.tile_alignment

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return self.feasible(v if self.prior is None else self.prior.prox(v, tau))

    def prox_sequence(self, clues: SideInformation) -> Iterator[Prox]:
        if self.prior is None:
            return super().prox_sequence(clues)
        return (functools.partial(self._after, prox) for prox in self.prior.prox_sequence(clues))

    def _after(self, prox: Prox, v: Tensor, tau: Tensor) -> Tensor:
        return self.feasible(prox(v, tau))

    @takes_arrays
    def penalty(self, z: Tensor) -> Tensor | None:
        inner = z.real.new_zeros(len(z)) if self.prior is None else self.prior.penalty(z)
        outside = (self.feasible(z) != z).flatten(1).any(1)
        return None if inner is None else inner.masked_fill(outside, torch.inf)

    def feasible(self, x: Tensor) -> Tensor:
        return self._clamped(x if self.prior is None else self.prior.feasible(x))

    def _clamped(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(x.real.clamp(*self._real), x.imag.clamp(*self._imaginary))
        return x.clamp(*self._real)


def _limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    low = -torch.inf if lower is None else require_number("a lower bound", lower)
    high = torch.inf if upper is None else require_number("an upper bound", upper)
    if low > high:
        raise InputError(f"the lower bound {low:g} is above the upper bound {high:g}")
    return low, high


def bounds_of(prior: Prior | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the lower and upper bounds that a `Bounds` puts on each real number of a signal."""
    size = like[0].numel()
    ends = torch.tensor([-torch.inf, torch.inf], dtype=torch.float64)[:, None].repeat(1, size)
    ends = torch.complex(ends, ends) if like.is_complex() else ends
    while isinstance(prior, Bounds):
        ends, prior = prior._clamped(ends), prior.prior
    lower, upper = real_rows(ends)
    return lower, upper
