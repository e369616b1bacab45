"""Flushing denormal numbers to zero while a kernel runs.

Pulse tails and flat image regions produce them, and they slow Intel CPUs down several times.
Elsewhere than on x86 this does nothing.
"""

import contextlib
import platform
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_INPUTS_AND_RESULTS = 0x8040  # MXCSR's DAZ and FTZ bits
_MODE = ir.IntType(32)


def _exchange(builder: Any, instruction: str, mode: Any) -> Any:
    """Runs `stmxcsr` or `ldmxcsr` on a slot that holds `mode`, and returns what it holds then."""
    slot = cgutils.alloca_once_value(builder, mode)
    if _IS_X86:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        name = f"llvm.x86.sse.{instruction}"
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@contextlib.contextmanager
def flushing_denormals(builder: Any) -> Iterator[None]:
    """Makes the code that is emitted within flush denormals to zero, on its own thread."""
    previous = _exchange(builder, "stmxcsr", _MODE(0))
    _exchange(builder, "ldmxcsr", builder.or_(previous, _MODE(_FLUSH_INPUTS_AND_RESULTS)))
    yield
    _exchange(builder, "ldmxcsr", previous)
