"""Telling glibc when to hand freed memory back to the system. Elsewhere this does nothing."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT, _LARGEST_REUSED = 2**29, 2**25  # bytes; glibc allows no more for the second


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def release_freed_memory() -> None:
    _call("malloc_trim", 0)


@contextlib.contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Has glibc keep freed memory, which each training step would otherwise fault in again.

    Its limits cannot be read. They are left where its own rule puts them once it has freed 32 MB.
    """
    if any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        yield
        return
    _call("mallopt", _M_MMAP_THRESHOLD, _LARGEST_REUSED)
    _call("mallopt", _M_TRIM_THRESHOLD, _KEPT)
    try:
        yield
    finally:
        _call("mallopt", _M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
