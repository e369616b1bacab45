"""Judging a picture's noise from the bands in which a diffused picture has least of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

_MEDIAN_OF_ABS_NORMAL = 0.6745
_TYPICAL = 0.02
_FLOOR = 3e-4  # below what 8 bits can hold
_VALUES = 2**20  # that a median is taken over; more change nothing


class _Bands(NamedTuple):
    """The deviation of white noise that each band's median stands for."""

    fine_luma: Tensor
    fine_chroma: Tensor
    middle_luma: Tensor  # a quarter of the sampling rate, where JPEG leaves more of the noise
    middle_chroma: Tensor


def _detail(y: Tensor, gap: int) -> Tensor:
    """Second differences across `gap` pixels in both directions, scaled to keep white noise."""
    stride = 1 + y[0].numel() // _VALUES
    stride += stride > 1 and stride % 2 == 0  # an even one would keep step with JPEG's blocks
    rows = y.unfold(-2, 2 * gap + 1, stride)
    rows = rows[..., 0] - 2 * rows[..., gap] + rows[..., 2 * gap]
    return (rows[..., : -2 * gap] - 2 * rows[..., gap:-gap] + rows[..., 2 * gap :]) / 6


def _deviation(detail: Tensor) -> Tensor:
    return detail.abs().flatten(1).median(1).values / _MEDIAN_OF_ABS_NORMAL


def _luma_and_chroma(detail: Tensor) -> tuple[Tensor, Tensor]:
    """Channels that are not colours count as grey pictures, each repeated three times."""
    if detail.shape[1] != 3:
        grey = 3**0.5 * _deviation(detail)
        return grey, torch.zeros_like(grey)
    red, green, blue = detail.unbind(1)
    chroma = torch.stack([(red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5], 1)
    return _deviation((red + green + blue) / 3**0.5), _deviation(chroma)


def _bands(y: Tensor) -> _Bands:
    if min(y.shape[-2:]) < 5:
        return _Bands(*y.new_zeros(4, len(y)))
    return _Bands(*_luma_and_chroma(_detail(y, 1)), *_luma_and_chroma(_detail(y, 2)))


def features(y: Tensor) -> Tensor:
    return ((torch.stack(_bands(y), 1) + _FLOOR) / _TYPICAL).log10()


def estimate(y: Tensor) -> Tensor | None:
    return None


def concerns(y: Tensor) -> dict[str, Tensor]:
    return {}
