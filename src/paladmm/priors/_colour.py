"""The cosine basis, which across red, green and blue separates brightness from colour."""

from collections.abc import Callable

import torch
from torch import Tensor

from paladmm.base._errors import InputError


def dct_matrix(size: int) -> Tensor:
    """Returns the orthonormal DCT-II, one basis vector a row."""
    index = torch.arange(size, dtype=torch.float64)
    matrix = torch.cos(torch.pi * index[:, None] * (index + 0.5) / size)
    return (matrix / matrix.norm(dim=1, keepdim=True)).float()


def require_images(name: str, v: Tensor) -> None:
    if v.ndim != 4 or v.is_complex():
        raise InputError(
            f"the {name} prior needs real images of shape (B, C, H, W), "
            f"got {v.dtype} of shape {tuple(v.shape)}"
        )


def band_by_band(denoise: Callable[..., Tensor], v: Tensor, *arguments: object) -> Tensor:
    """Denoises channels that are not red, green and blue, each as a grey picture."""
    return torch.cat([denoise(band, *arguments) for band in v.split(1, 1)], 1)
