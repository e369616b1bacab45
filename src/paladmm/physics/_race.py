"""On a GPU: the PyTorch form there, or the CPU's kernel with its copies, whichever is faster."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

import torch

_log = logging.getLogger(__name__)
_R = TypeVar("_R")
_kernel_won: dict[tuple[str, torch.device], bool] = {}

KERNEL, TORCH = "fused CPU kernel", "PyTorch"


def _seconds(run: Callable[[], object], device: torch.device) -> float:
    run()  # compiles the kernel, or plans the device's FFTs
    torch.ones(1, device=device).item()  # waits for what is queued
    started = time.perf_counter()
    run()
    torch.ones(1, device=device).item()
    return time.perf_counter() - started


def faster_of(
    name: str, device: torch.device, there: Callable[[], _R], kernel: Callable[[], _R]
) -> _R:
    """Runs the faster of the two. Both are timed at the first call for a physics and a device."""
    if (name, device) not in _kernel_won:
        own, copied = _seconds(there, device), _seconds(kernel, device)
        _kernel_won[name, device] = copied < own
        _log.info(
            f"{name} on {device} uses {describe_winner(name, device)}: {1e3 * own:.3g} ms in "
            f"PyTorch, {1e3 * copied:.3g} ms in the CPU's kernel with its copies"
        )
    return kernel() if _kernel_won[name, device] else there()


def describe_winner(name: str, device: torch.device) -> str:
    if (name, device) not in _kernel_won:
        return f"the faster of {TORCH} and the {KERNEL}"
    return f"the {KERNEL}" if _kernel_won[name, device] else TORCH
