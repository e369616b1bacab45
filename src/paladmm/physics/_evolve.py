"""Time stepping whose gradient needs little memory."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from paladmm.base import _limits
from paladmm.base._errors import InputError, first_line, require_count
from paladmm.base._memory import release_freed_memory

_FEW = 16  # steps, whose states are simply kept
_FEW_FUSED, _LITTLE = 512, 2**25  # steps, and their states' bytes: a fused step keeps little else
_RELEASED_EVERY = 2**25  # bytes of states; more often, and mapping memory anew costs much time
_REPEATABLE = 1e-4  # a GPU's sums may differ by rounding
_uncompiled: set[Any] = set()  # the code of steps on which the compiler has failed


def evolve(
    step: Callable[..., Any],
    state: Any,
    steps: int,
    *,
    read: Callable[[Any], Any] | None = None,
    every: int = 1,
    compile: bool = False,
    numbered: bool = False,
) -> Any:
    """Applies `step` to `state`, `steps` times. Memory for the gradient grows as √steps.

    Only every √steps-th state is kept, and the backward pass computes the others again. Tensors
    that `step` closes over get their gradients too.

    Args:
        step: from a state to the next. It may change the state in place. It must give the same
            result when it is called again, or the backward pass raises InputError.
        state: a tensor, or a tuple of them.
        read: takes a reading from the state after each `every` steps. The result is then the last
            state and the readings, stacked along axis 1, after the sample.
        compile: fuse the step with `torch.compile`, which takes some seconds at first. Without a
            compiler it warns once, and runs the step as it is. A compiled run of up to 512 steps
            whose states fit in 32 MB on the CPU keeps them all, and computes nothing twice.
        numbered: call `step(state, k)` for k = 0, 1, …, as a source that changes with time needs.

    >>> evolve(lambda u: 2 * u, torch.ones(1, 1), 4, read=lambda u: u[:, 0], every=2)
    (tensor([[16.]]), tensor([[ 4., 16.]]))
    """
    require_count("steps", steps, 0, _limits.SOLVE_ITERATIONS)
    if read is not None and require_count("every", every) > steps:
        raise InputError(f"every is {every}, so {steps} steps would give no reading")
    if not all(isinstance(part, Tensor) for part in tree_leaves(state)):
        raise InputError("the state must be a tensor, or a tuple of tensors")
    advance = _Fused(step) if compile else functools.partial(_on_copy, step)
    size = sum(part.nbytes for part in tree_leaves(state) if part.is_cpu) * torch.is_grad_enabled()

    def run(first: int, count: int, state: Any) -> tuple[Any, list[Any]]:
        if (first + count) * size // _RELEASED_EVERY > first * size // _RELEASED_EVERY:
            release_freed_memory()  # the graph's small nodes keep glibc from reusing the states'
        readings = []
        for done in range(first + 1, first + count + 1):
            state = advance(state, *[done - 1] * numbered)
            if read is not None and done % every == 0:
                readings.append(tree_map(torch.clone, read(state)))  # a view would keep the state
        return state, readings

    few = min(_FEW_FUSED, _LITTLE // max(1, size)) if compile and size else 0
    length = math.isqrt(steps) if torch.is_grad_enabled() and steps > max(few, _FEW) else steps or 1
    readings: list[Any] = []
    for first in range(0, steps, length):
        stretch = functools.partial(run, first, min(length, steps - first))
        is_last = first + length >= steps  # the backward pass needs it first
        state, more = stretch(state) if is_last else _recomputed_later(stretch, state)
        readings += more
    if read is None:
        return state
    return state, tree_map(lambda *series: torch.stack(series, 1), *readings)


def _recomputed_later(stretch: Callable[[Any], Any], state: Any) -> Any:
    """Runs some steps without keeping them. When they are run again, they must end the same."""
    ends: list[Tensor] = []

    def checked(start: Any) -> Any:
        found = stretch(start)
        leaves = [part.detach() for part in tree_leaves(found) if isinstance(part, Tensor)]
        if not ends:
            ends.extend(leaves)
        elif any(map(_differ, leaves, ends)):
            raise InputError(
                "evolve's step gave another result when it was repeated for the gradient: it must "
                "keep no clock and draw no noise of its own; numbered=True tells it its number"
            )
        return found

    with set_checkpoint_early_stop(False):
        return checkpoint(checked, state, use_reentrant=False)


def _differ(again: Tensor, first: Tensor) -> bool:
    if not first.numel() or again.equal(first):
        return False
    return bool((again * 1.0 - first * 1.0).abs().max() > _REPEATABLE * (first * 1.0).abs().max())


def _on_copy(step: Callable[..., Any], state: Any, *number: int) -> Any:
    """Steps from a copy, so that a change in place spoils no state that the gradient needs."""
    return step(
        state.clone() if isinstance(state, Tensor) else tree_map(torch.clone, state), *number
    )


class _Fused:
    """A compiled step. The cache goes by its code, so a closure that is made anew compiles once."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self._step, self._compiled = functools.partial(_on_copy, step), torch.compile(step)
        self._code = getattr(step, "__code__", type(step))

    def __call__(self, state: Any, *number: int) -> Any:
        if self._code not in _uncompiled:
            try:
                return _on_copy(self._compiled, state, *number)
            except torch._dynamo.exc.TorchDynamoException as error:
                self._step(state, *number)  # a fault of the step's own is raised as it is
                _uncompiled.add(self._code)
                cause = first_line(getattr(error, "inner_exception", error))
                warnings.warn(f"evolve runs the step uncompiled: {cause}", RuntimeWarning, 2)
        return self._step(state, *number)
