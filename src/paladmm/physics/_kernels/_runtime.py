"""Compiling kernels, and running them on torch's threads."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from paladmm import _limits
from paladmm._errors import InputError

from ._simd import intrinsic

_CACHE_LINE = 64
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def inline(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, error_model="numpy")(function)


def routine(function: Callable[..., Any]) -> Any:
    return numba.njit(error_model="numpy")(function)


def workspace(parts: int, size: int) -> np.ndarray:
    """Aligned scratch memory: 1-D for plain numbers, two rows for dual ones."""
    size += -size % 1024 + 144  # keeps a value and its tangent in different cache sets
    if (needed := 4 * parts * size) > _limits.WORKSPACE_BYTES:
        raise InputError(
            f"a gradient of this size and number of steps needs {needed / 2**30:.0f} GB, "
            f"past the limit of {_limits.WORKSPACE_BYTES // 2**30} GB"
        )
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


@intrinsic
def take_ticket(_: Any, tickets: Any) -> Any:
    """The next item that no thread has taken: an atomic tickets[0]++."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        counter = context.make_array(tickets)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", counter, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(tickets), codegen


def run_in_parallel(work: Callable[[np.ndarray], None], count: int, brief: bool = False) -> None:
    """Call `work(tickets)` on torch's threads. It takes items until `count` are gone.

    Handing items out one by one keeps a slow or late thread from holding up the others.
    """
    threads, tickets = min(torch.get_num_threads(), count), np.zeros(1, np.int64)
    if threads <= 1 or brief:
        work(tickets)
        return
    failures: list[BaseException] = []

    def join_in(_: object = None) -> None:
        try:
            if tickets[0] < count:
                work(tickets)
        except BaseException as failure:  # a C callback would swallow it, Ctrl-C included
            failures.append(failure)

    if _openmp is not None and os.getpid() == _owner:  # an OpenMP team does not survive fork
        _openmp(_Callback(join_in), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(join_in)
            join_in()
    if failures:
        raise failures[0]
