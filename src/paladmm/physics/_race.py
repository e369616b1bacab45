"""On a GPU: the PyTorch form there, or the CPU's kernel with its copies, whichever is faster."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

_log = logging.getLogger(__name__)
_R = TypeVar("_R")
_kernel_won: dict[tuple[str, torch.device, int], bool] = {}

KERNEL, TORCH = "fused CPU kernel", "PyTorch"


def _seconds(run: Callable[[], object], device: torch.device) -> float:
    run()  # compiles the kernel, or plans the device's FFTs
    torch.ones(1, device=device).item()  # waits for what is queued
    started = time.perf_counter()
    run()
    torch.ones(1, device=device).item()
    return time.perf_counter() - started


def faster_of(name: str, x: Tensor, there: Callable[[], _R], kernel: Callable[[], _R]) -> _R:
    """Runs the faster of the two. Both are timed once for each physics, device and size of x.

    A GPU wins on large inputs and loses on small ones, so sizes count by their power of two.
    """
    key = name, x.device, x.numel().bit_length()
    if key not in _kernel_won:
        own, copied = _seconds(there, x.device), _seconds(kernel, x.device)
        is_news = (copied < own) not in _outcomes(name, x.device)
        _kernel_won[key] = copied < own
        if is_news:
            _log.info(
                f"{name} on {x.device} uses {f'the {KERNEL}' if copied < own else TORCH} for "
                f"{x.numel():,} values: {1e3 * own:.3g} ms in PyTorch, {1e3 * copied:.3g} ms in "
                f"the CPU's kernel with its copies"
            )
    return kernel() if _kernel_won[key] else there()


def _outcomes(name: str, device: torch.device) -> set[bool]:
    return {won for key, won in _kernel_won.items() if key[:2] == (name, device)}
