"""Judging a picture's noise from the bands in which a diffused picture has least of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._robust import MEDIAN_OF_ABS_NORMAL

_TYPICAL = 0.02
_FLOOR = 3e-4  # below what 8 bits can hold
_ROUNDING_ALONE = 2.6e-3  # the most chroma that 8 bits and JPEG's upsampling leave on their own
_FAR_MORE = 10.0  # under white noise of 40 dB, texture alone stays below this
_UNEVEN_MARGIN = 1.1
_BANDS_APART = 0.2  # in the logarithm; chance stays within that at 32×32
_MOST_CLIPPED = 0.02  # of the pixels, which lowers a median by about as much
_VALUES = 2**20  # that a median is taken over; more change nothing


class _Bands(NamedTuple):
    """The deviation of white noise that each band's median stands for."""

    fine_luma: Tensor
    fine_chroma: Tensor
    middle_luma: Tensor  # a quarter of the sampling rate, where JPEG leaves more of the noise
    middle_chroma: Tensor


def is_grey(pictures: Tensor) -> Tensor:
    """Whether each picture's channels are all the same."""
    return (pictures[:, 1:] == pictures[:, :1]).flatten(1).all(1)


def _detail(y: Tensor, gap: int) -> Tensor:
    """Returns second differences across `gap` pixels both ways, scaled to keep white noise."""
    stride = 1 + y[0].numel() // _VALUES
    stride += stride > 1 and stride % 2 == 0  # an even one would keep step with JPEG's blocks
    rows = y.unfold(-2, 2 * gap + 1, stride)
    rows = rows[..., 0] - 2 * rows[..., gap] + rows[..., 2 * gap]
    return (rows[..., : -2 * gap] - 2 * rows[..., gap:-gap] + rows[..., 2 * gap :]) / 6


def _deviation(detail: Tensor) -> Tensor:
    """Returns `robust_deviation` without leaving the device. CUDA has no deterministic median."""
    sizes = detail.abs().flatten(1)
    middle = (sizes.shape[1] - 1) // 2
    median = sizes.median(1).values if sizes.is_cpu else sizes.sort(1).values[:, middle]
    return median / MEDIAN_OF_ABS_NORMAL


def _luma_and_chroma(detail: Tensor) -> tuple[Tensor, Tensor]:
    """Returns brightness and colour. Other channels count as grey pictures, three times over."""
    if detail.shape[1] != 3:
        grey = 3**0.5 * _deviation(detail)
        return grey, torch.zeros_like(grey)
    red, green, blue = detail.unbind(1)
    chroma = torch.stack([(red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5], 1)
    return _deviation((red + green + blue) / 3**0.5), _deviation(chroma)


def _bands(y: Tensor, fine: tuple[Tensor, Tensor] | None = None) -> _Bands:
    if min(y.shape[-2:]) < 5:
        return _Bands(*y.new_zeros(4, len(y)))
    return _Bands(*(fine or _luma_and_chroma(_detail(y, 1))), *_luma_and_chroma(_detail(y, 2)))


def features(y: Tensor) -> Tensor:
    return ((torch.stack(_bands(y), 1) + _FLOOR) / _TYPICAL).log10()


def _in_the_dip(y: Tensor) -> Tensor:
    """Returns the brightness near a quarter of the sampling rate, which diffusion empties."""
    luma = y.sum(1) / 3**0.5
    for axis in (-2, -1):
        luma = luma.unfold(axis, 13, 1 + int((luma[0].numel() / _VALUES) ** 0.5) * 2)[..., ::2]
        luma = luma @ luma.new_tensor([1, -6, 15, -20, 15, -6, 1]) / 924**0.5
    return _deviation(luma)


def _is_uneven(y: Tensor, bands: _Bands) -> Tensor:
    """Whether the colour has less noise than the brightness, so that it is no guide."""
    if y.shape[1] != 3 or min(y.shape[-2:]) < 16:
        return torch.zeros_like(bands.fine_luma, dtype=torch.bool)
    levels = 255 * y[..., ::7, ::7]
    is_bytes = (levels - levels.round()).abs().flatten(1).amax(1) < 1e-3
    is_subsampled = is_bytes & (bands.fine_chroma < _ROUNDING_ALONE)
    is_subsampled &= bands.middle_luma > 3 * bands.fine_chroma
    return (is_subsampled | (_in_the_dip(y) > _FAR_MORE * bands.fine_chroma)) & ~is_grey(y)


def estimate(y: Tensor) -> Tensor | None:
    """Returns σ from the finest detail; in colour from its chroma, where pictures have least."""
    if min(y.shape[-2:]) < 4:
        return None
    luma, chroma = _luma_and_chroma(_detail(y, 1))
    if y.shape[1] != 3:
        return luma / 3**0.5
    bands = _bands(y, (luma, chroma))
    chroma = chroma.where(~is_grey(y), luma / 3**0.5)
    return chroma.where(~_is_uneven(y, bands), _UNEVEN_MARGIN * bands.middle_luma)


def is_white_and_plain(y: Tensor) -> Tensor:
    """Whether two bands hold the same noise, as they do unless it is correlated, or the picture's
    own detail shows in them. Clipped pixels have no noise at all."""
    bands = _bands(y)
    fine, middle = bands[1::2] if y.shape[1] == 3 else bands[::2]
    clipped = ((y == 0) | (y == 1)).flatten(1).float().mean(1)
    return ((middle / fine).log().abs() < _BANDS_APART) & (clipped < _MOST_CLIPPED)


def concerns(y: Tensor) -> dict[str, Tensor]:
    cause = (
        "its noise is not white: its colour has less than its brightness, as in a JPEG or where "
        "the channels share their noise, so it was restored with caution (the photo model suits it)"
    )
    return {cause: _is_uneven(y, _bands(y))}
