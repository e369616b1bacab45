"""Compiling plain loops with Numba, for the fused forms of the step and of priors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_WORTH_FUSING = 2**15  # values; below that, PyTorch's own operations cost as little


def worth_fusing(batch: Tensor) -> bool:
    is_plain = type(batch) is Tensor and not torch._C._functorch.is_functorch_wrapped_tensor(batch)
    is_covered = batch.device.type == "cpu" and batch.dtype == torch.float32
    return is_plain and is_covered and batch.numel() >= _WORTH_FUSING


def entry_point(function: Callable[..., Any], **options: Any) -> Any:
    """Compiled to release the GIL, and cached on disk if any folder is writable."""
    import numba

    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy", **options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Sums may be reordered, so that they vectorise; NaNs are kept."""
    return entry_point(function, fastmath={"reassoc", "contract"})


def as_rows(batch: Tensor, rows: int) -> np.ndarray:
    return batch.detach().contiguous().numpy().reshape(rows, -1)
