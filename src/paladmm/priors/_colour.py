"""The cosine basis, which across red, green and blue separates brightness from colour."""

import torch
from torch import Tensor

from paladmm._errors import InputError


def dct_matrix(size: int) -> Tensor:
    """The orthonormal DCT-II, one basis vector a row."""
    index = torch.arange(size, dtype=torch.float64)
    matrix = torch.cos(torch.pi * index[:, None] * (index + 0.5) / size)
    return (matrix / matrix.norm(dim=1, keepdim=True)).float()


def require_images(name: str, v: Tensor) -> None:
    if v.ndim != 4 or v.shape[1] not in (1, 3) or v.is_complex():
        raise InputError(
            f"the {name} prior needs real images of shape (B, 1 or 3, H, W), "
            f"got {v.dtype} of shape {tuple(v.shape)}"
        )
