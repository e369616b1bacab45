"""A picture in memory, and what its file said of it."""

from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError

from ._arrays import Shape, require_finite

MAX_PIXELS = 64_000_000

_USUAL_CHANNELS = 4
_MARGIN = 0.5  # by which resampling or noise may carry a value past black or white
_DARKEST = 0.02  # for the brightest value of a whole set of pictures


class Stack(NamedTuple):
    """How a file arranges several planes, so that the result can be written the same way."""

    leading: Shape  # the axes in front of a plane
    axes: str = ""  # as tifffile names them


class Picture(NamedTuple):
    pixels: np.ndarray  # float32, H×W×C, nominally in [0, 1]; a stack has its planes in front
    alpha: np.ndarray | None = None  # likewise, with one channel
    bits: int = 32  # 8, 16, or 32 for floats and anything deeper
    flat: bool = False  # grey, and stored without a channel axis
    profile: bytes | None = None  # ICC
    stack: Stack | None = None
    planar: bool = False  # a TIFF that keeps each channel as a plane
    is_colour: bool | None = None  # whether the first three channels are RGB; None: if just three
    options: dict[str, Any] | None = None  # for tifffile.imwrite: a TIFF's kind and pixel size


def to_unit_range(samples: np.ndarray) -> np.ndarray:
    """Returns integers over their type's largest value, and floats as they are."""
    if samples.dtype.kind in "bf":
        return samples.astype(np.float32)
    if samples.dtype.kind == "c":
        raise InputError("it holds complex values, not an image; is it for another model?")
    if samples.dtype.kind == "i" and samples.dtype.itemsize > 2:
        raise InputError(f"{samples.dtype} has no white level; save uint8, uint16 or floats")
    return samples.astype(np.float32) / np.float32(np.iinfo(samples.dtype).max)


def is_unit_range(least: float, most: float) -> bool:
    """Whether a set of pictures with these extremes has 0 for black and 1 for white."""
    return least >= -_MARGIN * most and _DARKEST <= most <= 1 + _MARGIN


def require_unit_range(least: float, most: float) -> None:
    if not is_unit_range(least, most):
        raise InputError(
            f"the values run from {least:.3g} to {most:.3g}, but the physics takes 0 as black and "
            f"1 as white; scale the pictures to that range"
        )


def require_channels_last(shape: Shape) -> None:
    if len(shape) == 3 and shape[0] <= _USUAL_CHANNELS < min(shape[1:]):
        raise InputError(
            f"shape {tuple(shape)} looks channels-first, but files hold pictures as H×W×C; "
            f"save np.moveaxis(picture, -3, -1)"
        )


def require_pixels(shape: Shape) -> None:
    height, width = (*shape, 1, 1)[:2]
    if height * width > MAX_PIXELS:
        raise InputError(f"{width}×{height} is past the limit of {MAX_PIXELS // 10**6} megapixels")


def upright(samples: np.ndarray, orientation: object) -> np.ndarray:
    """Returns (…, H, W, C) pixels turned as their orientation tag says."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        samples = samples[..., ::-1, :]
    return samples[..., ::-1, :, :] if orientation in (3, 4, 7, 8) else samples


def as_picture(samples: np.ndarray, has_alpha: bool, **known: Any) -> Picture:
    """Returns (…, H, W, C) as a picture. Only the file's own word makes the last channel alpha."""
    values = to_unit_range(samples)
    require_finite(values, "row" if values.ndim == 3 else "plane")
    known.setdefault("bits", 32 if samples.dtype.kind == "f" else 8 * samples.dtype.itemsize)
    if has_alpha:
        return Picture(values[..., :-1], values[..., -1:], **known)
    return Picture(values, None, **known)
