"""Compiling kernels."""

from collections.abc import Callable
from typing import Any

import numba


def inline(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(function)


def routine(function: Callable[..., Any]) -> Any:
    return numba.njit(error_model="numpy")(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compiled to release the GIL, and cached on disk if any folder is writable."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy")(function)
