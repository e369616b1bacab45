"""Running a kernel on torch's threads.

A kernel is `solve(work, tickets, *arguments)`. Each thread calls it with scratch memory of its own,
and takes items by `take_ticket` until they are gone, so a slow or late thread holds up no other.
The threads start from compiled code: waiting for the GIL costs as much as a small batch does.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils

from paladmm.base import _limits
from paladmm.base._errors import InputError

from ._denormals import flushing_denormals
from ._simd import intrinsic

Team = tuple[int, int]  # the address of GOMP_parallel, or 0 to run on this thread; its size

_CACHE_LINE = 64
_WORD = ir.IntType(32)
_SHARE = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
_GOMP_PARALLEL = ir.FunctionType(
    ir.VoidType(), [_SHARE.as_pointer(), cgutils.voidptr_t, _WORD, _WORD]
)


def _find_openmp() -> int:
    """Returns the entry to torch's own OpenMP team, where the platform exposes it.

    That team spins for a while after each torch operation, so threads of our own would have to
    fight it for the cores.
    """
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


_openmp = _find_openmp()
_owner = os.getpid()


def _count_up(builder: Any, counter: Any) -> Any:
    return builder.atomic_rmw("add", counter, counter.type.pointee(1), "monotonic")


@intrinsic
def take_ticket(_: Any, tickets: Any) -> Any:
    """Returns the next item that no thread has taken: an atomic tickets[0]++."""

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _count_up(builder, context.make_array(tickets)(context, builder, arguments[0]).data)

    return types.int64(tickets), codegen


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Returns arrays without their reference counts, for which the threads would contend."""
    if isinstance(kind, types.Array):
        fields = context.make_array(kind)(context, builder, value)
        fields.meminfo = fields.meminfo.type(None)
        return fields._getvalue()
    if isinstance(kind, types.Tuple | types.UniTuple):
        parts = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
        return context.make_tuple(builder, kind, [_borrowed(context, builder, *p) for p in parts])
    return value


def _define_share(context: Any, module: Any, kernel: Any, job: Any, record: Any) -> Any:
    """Emits the C function that each thread runs. It takes a pointer to (job, seats, failures)."""
    spaces_kind, tickets_kind, argument_kinds = job
    work_kind = spaces_kind.copy(ndim=spaces_kind.ndim - 1)
    signature = kernel.get_call_type(
        context.typing_context, (work_kind, tickets_kind, *argument_kinds), {}
    )
    compiled = kernel.dispatcher.overloads[signature.args]
    context.add_linking_libs([compiled.library])

    share = ir.Function(module, _SHARE, module.get_unique_name("share"))
    share.linkage = "internal"
    builder = ir.IRBuilder(share.append_basic_block())
    shared = builder.bitcast(share.args[0], record)
    fields, seats, failures = (cgutils.gep_inbounds(builder, shared, 0, i) for i in range(3))
    spaces, tickets, arguments = cgutils.unpack_tuple(builder, builder.load(fields))
    spaces = context.make_array(spaces_kind)(context, builder, spaces)
    count, *shape = cgutils.unpack_tuple(builder, spaces.shape)
    pitch, *strides = cgutils.unpack_tuple(builder, spaces.strides)
    seat = _count_up(builder, seats)
    with builder.if_then(builder.icmp_signed("<", seat, count)), flushing_denormals(builder):
        work = context.make_array(work_kind)(context, builder)
        start = cgutils.pointer_add(builder, spaces.data, builder.mul(seat, pitch))
        context.populate_array(
            work, data=start, shape=shape, strides=strides, itemsize=spaces.itemsize, meminfo=None
        )
        values = [work._getvalue(), tickets, *cgutils.unpack_tuple(builder, arguments)]
        status, _ = context.call_internal_no_propagate(builder, compiled.fndesc, signature, values)
        with builder.if_then(status.is_error):
            _count_up(builder, failures)
    builder.ret_void()
    return share


@intrinsic
def on_each_thread(_: Any, kernel: Any, team: Any, job: Any) -> Any:
    """Runs a kernel on each thread, as an entry point's body. Returns how many failed."""

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        zero = cgutils.intp_t(0)
        parts = [_borrowed(context, builder, job, values[2]), zero, zero]
        record = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, parts))
        share = _define_share(context, builder.module, kernel, job, record.type)
        address, size = cgutils.unpack_tuple(builder, values[1])
        data = builder.bitcast(record, cgutils.voidptr_t)
        with builder.if_else(cgutils.is_null(builder, address)) as (alone, together):
            with alone:
                builder.call(share, [data])
            with together:
                entry = builder.inttoptr(address, _GOMP_PARALLEL.as_pointer())
                builder.call(entry, [share, data, builder.trunc(size, _WORD), _WORD(0)])
        return builder.load(cgutils.gep_inbounds(builder, record, 0, 2))

    return types.intp(kernel, team, job), codegen


def _workspaces(threads: int, parts: int, size: int) -> np.ndarray:
    """Returns each thread's aligned scratch: 1-D for plain numbers, two rows for dual ones."""
    size += -size % 1024 + 144  # keeps a value and its tangent in different cache sets
    if (needed := 4 * parts * size) > _limits.WORKSPACE_BYTES:
        raise InputError(
            f"a gradient of this size and number of steps needs {needed / 2**30:.0f} GB, "
            f"past the limit of {_limits.WORKSPACE_BYTES // 2**30} GB"
        )
    raw = np.empty(threads * parts * size + _CACHE_LINE, np.float32)
    start = -raw.ctypes.data % _CACHE_LINE // raw.itemsize
    aligned = raw[start : start + threads * parts * size]
    return aligned.reshape(threads, size) if parts == 1 else aligned.reshape(threads, parts, size)


def run_in_parallel(
    launch: Callable[[Team, Any], int],
    arguments: tuple[Any, ...],
    *,
    most_threads: int,
    scratch: int,
    parts: int = 1,
) -> None:
    """Runs `launch(team, job)`, an entry point whose body is `on_each_thread`."""
    threads = max(1, min(torch.get_num_threads(), most_threads))
    spaces, tickets = _workspaces(threads, parts, scratch), np.zeros(1, np.int64)
    if threads == 1:
        failures = launch((0, 1), (spaces, tickets, arguments))
    elif _openmp and os.getpid() == _owner:  # an OpenMP team does not survive fork
        failures = launch((_openmp, torch.get_num_threads()), (spaces, tickets, arguments))
    else:
        own, *jobs = ((space[None], tickets, arguments) for space in spaces)
        with ThreadPoolExecutor(threads - 1) as pool:
            others = [pool.submit(launch, (0, 1), job) for job in jobs]
            failures = launch((0, 1), own) + sum(other.result() for other in others)
    if failures:  # allocating is all that can fail in a kernel
        raise MemoryError("a kernel ran out of memory")
