"""Compiling kernels, and running them on torch's threads."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

_CACHE_LINE = 64
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def inline(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(function)


def routine(function: Callable[..., Any]) -> Any:
    return numba.njit(error_model="numpy")(function)


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point: it releases the GIL, and is cached on disk if any folder is writable."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy")(function)


def workspace(parts: int, size: int) -> np.ndarray:
    """Aligned scratch memory: 1-D for plain numbers, two rows for dual ones."""
    size += -size % 1024 + 144  # keeps a value and its tangent in different cache sets
    raw = np.empty(parts * size + _CACHE_LINE, np.float32)
    start = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    aligned = raw[start : start + parts * size]
    return aligned if parts == 1 else aligned.reshape(parts, size)


def _find_openmp() -> Any:
    """The entry to torch's own OpenMP team, where the platform exposes it.

    That team spins for a while after each torch operation, so threads of our own would have to
    fight it for the cores.
    """
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    return entry


_openmp = _find_openmp()
_owner = os.getpid()


def run_in_parallel(work: Callable[[int, int], None], count: int) -> None:
    """Call `work(first, last)` on shares of range(count), one for each of torch's threads."""
    threads = min(torch.get_num_threads(), count)
    if threads <= 1:
        work(0, count)
        return
    shares = [(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    pending = iter(shares)
    failures: list[BaseException] = []

    def take_shares(_: object = None) -> None:
        try:
            for share in pending:
                work(*share)
        except BaseException as failure:  # a C callback would swallow it, Ctrl-C included
            failures.append(failure)

    if _openmp is not None and os.getpid() == _owner:  # an OpenMP team does not survive fork
        _openmp(_Callback(take_shares), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(take_shares)
            take_shares()
    if failures:
        raise failures[0]
