"""Compiling kernels."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Only kernels call these, and a wrapper for Python takes longer to compile than most of them.
_INTERNAL: Any = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def inline(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, **_INTERNAL)(function)


def routine(function: Callable[..., Any]) -> Any:
    return numba.njit(**_INTERNAL)(function)


def entry_point(function: Callable[..., Any]) -> Any:
    """Compiles a function to release the GIL, and caches it on disk if any folder is writable."""
    # Numba watches the entry point's own file alone, and names the cache after the function.
    shared = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{zlib.crc32(shared):08x}"
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy")(function)
