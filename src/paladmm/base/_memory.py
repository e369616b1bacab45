"""Telling glibc when to hand freed memory back to the system. Elsewhere this does nothing."""

import ctypes
import os
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT, _LARGEST_REUSED = 2**29, 2**25  # bytes; glibc allows no more for the second


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def release_freed_memory() -> None:
    _call("malloc_trim", 0)


def keep_freed_memory() -> None:
    """Has glibc keep freed memory, which each training step would otherwise fault in again."""
    if not any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        _call("mallopt", _M_MMAP_THRESHOLD, _LARGEST_REUSED)
        _call("mallopt", _M_TRIM_THRESHOLD, _KEPT)
