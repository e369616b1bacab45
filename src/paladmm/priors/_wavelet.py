"""Sparsity in an orthogonal wavelet basis."""

import functools
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor

from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_count

from ._base import Prior, Prox, soft_threshold

_LARGEST_BLOCK = 8
_DEEPEST = 30
_MOST_AXES = 8


def _tap_indices(length: int, taps: int, device: torch.device) -> Tensor:
    """Returns, in row k, the entries of a periodic, even signal under the filters' k-th place."""
    starts = torch.arange(0, length, 2, device=device)[:, None] + taps // 2
    return (starts - torch.arange(taps, device=device)) % length


def _split(signal: Tensor, filters: Tensor, axis: int) -> list[Tensor]:
    """Returns the low and high band along one axis. An odd length repeats its last entry."""
    signal = signal.movedim(axis, -1)
    if signal.shape[-1] % 2:
        signal = torch.cat([signal, signal[..., -1:]], -1)
    windows = signal[..., _tap_indices(signal.shape[-1], len(filters), signal.device)]
    return [band.movedim(-1, axis) for band in (windows @ filters).unbind(-1)]


def _merge(low: Tensor, high: Tensor, filters: Tensor, axis: int, length: int) -> Tensor:
    """Returns the inverse of `_split`."""
    windows = torch.stack([low.movedim(axis, -1), high.movedim(axis, -1)], -1) @ filters.T
    even = length + length % 2
    indices = _tap_indices(even, len(filters), low.device).flatten()
    signal = low.new_zeros(*windows.shape[:-2], even).index_add(-1, indices, windows.flatten(-2))
    return signal[..., :length].movedim(-1, axis)


def _is_orthogonal(bank: pywt.Wavelet) -> bool:
    """Whether a wavelet is orthogonal. PyWavelets says so of dmey, which is only nearly so."""
    overlaps = np.correlate(bank.dec_lo, bank.dec_lo, "full")[len(bank.dec_lo) - 1 :: 2]
    return bank.orthogonal and np.allclose(overlaps, np.arange(len(overlaps)) == 0, atol=1e-8)


class _Swapped(torch.autograd.Function):
    """A copy with axes 1 and 2 of four swapped. Four floats move much faster as one number."""

    @staticmethod
    def forward(ctx: Any, runs: Tensor) -> Tensor:
        runs = runs.contiguous()
        is_packed = runs.is_cpu and runs.dtype == torch.float32 and runs.shape[-1] == 4
        packed = runs.view(torch.complex128) if is_packed and not runs.storage_offset() else runs
        return packed.transpose(1, 2).clone(memory_format=torch.contiguous_format).view(runs.dtype)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return _Swapped.apply(upstream)


class Wavelet(Prior):
    """R(z) = the ℓ1 norm of z's detail coefficients; the approximation band is left alone.

    The transform is PyWavelets' in its "periodization" mode.

    Args:
        wavelet: any orthogonal PyWavelets wavelet.
        levels: the depth of the decomposition.
        dims: how many trailing axes to transform: 2 for images, 1 for signals.
    """

    def __init__(self, wavelet: str = "haar", levels: int = 2, dims: int = 2) -> None:
        super().__init__()
        is_known = wavelet in pywt.wavelist(kind="discrete")
        if not is_known or not _is_orthogonal(pywt.Wavelet(wavelet)):
            raise InputError(
                f"wavelet must be an orthogonal PyWavelets wavelet, such as haar, db4, sym8 "
                f"or coif2; got {wavelet!r}"
            )
        bank = pywt.Wavelet(wavelet)
        self._filters = list(zip(bank.dec_lo, bank.dec_hi, strict=True))
        self._levels = require_count("levels", levels, at_most=_DEEPEST)
        self._axes = range(-require_count("dims", dims, at_most=_MOST_AXES), 0)
        self.tile_alignment = 2**levels
        if len(self._filters) == 2:  # longer filters wrap round the borders, so they see no tile
            self.tile_halo = self.tile_alignment

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        if v.ndim <= len(self._axes):
            raise InputError(
                f"a wavelet prior with dims={len(self._axes)} does not fit "
                f"samples of shape {tuple(v.shape[1:])}"
            )
        if self._acts_on_blocks(v):
            return self._shrink_blocks(v, torch.as_tensor(tau))
        return self._shrink(v, tau, self._levels)

    @takes_arrays
    def penalty(self, z: Tensor) -> Tensor:
        return self._details(z).abs().sum(1)

    def _acts_on_blocks(self, v: Tensor) -> bool:
        side = self.tile_alignment
        is_haar = len(self._filters) == 2 and len(self._axes) == 2 and side <= _LARGEST_BLOCK
        return is_haar and v.ndim > 2 and v.shape[-2] % side == 0 and v.shape[-1] % side == 0

    def _bands(self, signal: Tensor) -> list[Tensor]:
        """Returns one level's approximation, then its details."""
        bands, filters = [signal], signal.new_tensor(self._filters)
        for axis in self._axes:
            bands = [half for band in bands for half in _split(band, filters, axis)]
        return bands

    def _details(self, signal: Tensor) -> Tensor:
        found = []
        for _ in range(self._levels):
            signal, *details = self._bands(signal)
            found += [band.flatten(1) for band in details]
        return torch.cat(found, 1)

    def _shrink(self, signal: Tensor, tau: Tensor, levels: int) -> Tensor:
        if levels == 0:
            return signal
        approximation, *details = self._bands(signal)
        bands = [self._shrink(approximation, tau, levels - 1)]
        bands += [soft_threshold(band, tau) for band in details]
        filters = signal.new_tensor(self._filters)
        for axis in reversed(self._axes):
            pairs = zip(bands[::2], bands[1::2], strict=True)
            bands = [_merge(low, high, filters, axis, signal.shape[axis]) for low, high in pairs]
        return bands[0]

    @functools.cached_property
    def _block_basis(self) -> Tensor:
        """The transform of one block as an orthogonal matrix, the approximation first."""
        side = self.tile_alignment
        with torch.inference_mode(False):
            impulses = torch.eye(side**2, dtype=torch.float64, device="cpu")
            details = self._details(impulses.view(-1, side, side))
            return torch.cat([torch.full_like(details[:, :1], 1 / side), details], 1)

    def _shrink_blocks(self, v: Tensor, tau: Tensor) -> Tensor:
        """Shrinks Haar's details block by block, where two matrix products beat the filter bank."""
        side, basis = self.tile_alignment, self._block_basis.to(v)
        blocks = _Swapped.apply(v.reshape(-1, side, v.shape[-1] // side, side))
        coefficients = (blocks.view(-1, side**2) @ basis).view(*v.shape[:-2], -1, 1, side**2)
        is_detail = torch.arange(side**2, device=v.device) > 0
        shrunk = soft_threshold(coefficients, tau[..., None] * is_detail)
        return _Swapped.apply((shrunk @ basis.T).view(blocks.shape)).view(v.shape)


def haar_levels(prox: Prox, v: Tensor) -> int:
    """Returns the depth if `prox` is Haar's, for pictures, and v holds whole blocks; or else 0."""
    if getattr(prox, "__func__", None) is not Wavelet.prox:
        return 0
    prior: Wavelet = prox.__self__  # type: ignore[attr-defined]
    return prior._levels if prior._acts_on_blocks(v) else 0
