"""The Haar prox of pictures as compiled loops, with a hand-written gradient."""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from paladmm._loops import as_rows, compiled

Four = tuple[Any, Any, Any, Any]

_HALF = np.float32(0.5)
_ZERO = np.float32(0)


@numba.njit(inline="always")
def _haar(a: Any, b: Any, c: Any, d: Any) -> Four:
    """Of a 2×2 block, the mean first. It is its own inverse."""
    p, q, r, s = a + b, a - b, c + d, c - d
    return _HALF * (p + r), _HALF * (q + s), _HALF * (p - r), _HALF * (q - s)


@compiled
def _split(planes: np.ndarray, bands: np.ndarray) -> None:
    """(pairs of rows, 2 × width) to the four bands, each flat."""
    half = planes.shape[1] // 4
    for pair in range(len(planes)):
        top, bottom, at = planes[pair], planes[pair, 2 * half :], pair * half
        mean, first, second, third = bands[0, at:], bands[1, at:], bands[2, at:], bands[3, at:]
        for j in range(half):
            mean[j], first[j], second[j], third[j] = _haar(
                top[2 * j], top[2 * j + 1], bottom[2 * j], bottom[2 * j + 1]
            )


@compiled
def _merge(planes: np.ndarray, bands: np.ndarray) -> None:
    half = planes.shape[1] // 4
    for pair in range(len(planes)):
        top, bottom, at = planes[pair], planes[pair, 2 * half :], pair * half
        mean, first, second, third = bands[0, at:], bands[1, at:], bands[2, at:], bands[3, at:]
        for j in range(half):
            top[2 * j], top[2 * j + 1], bottom[2 * j], bottom[2 * j + 1] = _haar(
                mean[j], first[j], second[j], third[j]
            )


@compiled
def _shrink(details: np.ndarray, tau: np.ndarray) -> None:
    for band in range(len(details)):
        for row in range(len(tau)):
            values = details[band, row]
            for i in range(len(values)):
                values[i] -= min(max(values[i], -tau[row]), tau[row])


@compiled
def _shrink_back(details: np.ndarray, shrunk: np.ndarray, slopes: np.ndarray) -> None:
    for band in range(len(details)):
        for row in range(len(slopes)):
            values, kept, total = details[band, row], shrunk[band, row], _ZERO
            for i in range(len(values)):
                total += (values[i] if kept[i] < 0 else _ZERO) - (
                    values[i] if kept[i] > 0 else _ZERO
                )
                values[i] = values[i] if kept[i] != 0 else _ZERO
            slopes[row] += total


def _through_bands(batch: Tensor, levels: int, rows: int, change: Any) -> Tensor:
    """Calls `change(level, details)` between the transform and its inverse."""
    out, width = batch.new_empty(batch.shape), batch.shape[-1]
    planes = [as_rows(batch, batch.numel() // (2 * width))]
    every = []
    for level in range(levels):
        every.append(bands := np.empty((4, planes[-1].size // 4), np.float32))
        _split(planes[-1], bands)
        change(level, bands[1:].reshape(3, rows, -1))
        planes.append(bands[0].reshape(-1, width >> level) if level + 1 < levels else bands)
    planes[0] = out.numpy().reshape(planes[0].shape)
    for level in reversed(range(levels)):
        _merge(planes[level], every[level])
    return out


class FusedHaar(torch.autograd.Function):
    """For sides that are multiples of 2^levels, and one τ for all samples or for each."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, tau: Tensor, levels: int) -> Tensor:
        thresholds = tau.detach().float().flatten().contiguous().numpy()
        ctx.shrunk, ctx.tau_shape = [], tau.shape

        def shrink(level: int, details: np.ndarray) -> None:
            _shrink(details, thresholds)
            ctx.shrunk.append(details)

        return _through_bands(v, levels, len(thresholds), shrink)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        slopes = np.zeros(ctx.tau_shape.numel(), np.float32)

        def mask(level: int, details: np.ndarray) -> None:
            _shrink_back(details, ctx.shrunk[level], slopes)

        pulled = _through_bands(upstream, len(ctx.shrunk), len(slopes), mask)
        return pulled, torch.from_numpy(slopes).view(ctx.tau_shape), None
