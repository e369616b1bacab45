"""Pyro's NUTS, run by a budget of gradients and not by a number of draws."""

import contextlib
import itertools
import math
import statistics
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._target import BudgetSpent, Target
from ._warm_up import Frame, refined

_WINDOWS = (0.01, 0.02, 0.04, 0.07, 0.02)  # shares of the budget; the last only tunes the step
_ACCEPTANCE = 0.8
_AFTER_A_FAILURE = 0.2  # of a trajectory's usual say in the step
_DEEPEST_TREE, _DEEPEST_TUNING = 8, 6  # doublings of a trajectory


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, target: Target, frame: Frame) -> Tensor:
        value, gradient = target(frame.point(z))
        ctx.gradient = gradient @ frame.root
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * ctx.gradient, None, None


class Stretch(NamedTuple):
    """Some draws of every chain, as (count, chains, size). The first is where they started."""

    u: Tensor
    step: float
    divergences: int


def _kernel(target: Target, frame: Frame, z: Tensor, step: float, depth: int) -> Any:
    from pyro.infer import NUTS

    kernel = NUTS(
        potential_fn=lambda given: _Potential.apply(given["z"], target, frame),
        step_size=step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
    )
    kernel.initial_params = {"z": z.clone()}
    kernel.setup(warmup_steps=0)
    return kernel


def _tune(target: Target, frame: Frame, starts: Tensor, step: float) -> Stretch:
    """Moves the chains in turn up to the target's limit, and tunes one step for all of them.

    Pyro's own tuning is for each chain alone, and needs more draws than a small budget has.
    """
    rows, log_steps = [frame.of(starts)], [math.log(step)]
    with contextlib.suppress(BudgetSpent):
        while True:
            moved = []
            for z in rows[-1]:
                kernel = _kernel(target, frame, z, math.exp(log_steps[-1]), _DEEPEST_TUNING)
                failures = target.failures
                moved.append(kernel.sample({"z": z})["z"].detach())
                surplus = float(kernel.logging()["acc. prob"]) - _ACCEPTANCE
                # No step is short enough to keep a trajectory from where the solver fails.
                surplus *= _AFTER_A_FAILURE if target.failures > failures else 1
                log_steps.append(log_steps[-1] + surplus / (1 + len(log_steps) / 4) ** 0.6)
            rows.append(torch.stack(moved))
    settled = math.exp(statistics.fmean(log_steps[len(log_steps) // 2 :]))
    return Stretch(frame.point(torch.stack(rows)), settled, 0)


def _draw(target: Target, frame: Frame, starts: Tensor, step: float) -> Stretch:
    """Moves the chains in turn up to the target's limit."""
    rows, kernels = [frame.of(starts)], []
    with contextlib.suppress(BudgetSpent):
        kernels = [_kernel(target, frame, z, step, _DEEPEST_TREE) for z in rows[0]]
        while True:
            pairs = zip(kernels, rows[-1], strict=True)
            rows.append(torch.stack([kernel.sample({"z": z})["z"].detach() for kernel, z in pairs]))
    reports = [kernel.diagnostics() for kernel in kernels] if len(rows) > 1 else []
    divergences = sum(len(report["divergences"]) for report in reports)
    return Stretch(frame.point(torch.stack(rows)), step, divergences)


def _spread_starts(target: Target, frame: Frame, chains: int) -> Tensor:
    """Returns draws of the frame's Gaussian, each pulled to the mode until it is a likely point."""
    lowest, _ = target(frame.centre)
    starts = []
    for z in torch.randn(chains, len(frame.centre), dtype=frame.centre.dtype):
        points = (frame.point(z / 2**halvings) for halvings in range(8))
        likely = (u for u in points if target(u)[0] < lowest + 4 * len(z) + 10)
        starts.append(next(likely, frame.centre))
    return torch.stack(starts)


def run_chains(target: Target, frame: Frame, chains: int, gradients: int) -> Stretch:
    """Warms up from the mode's frame, then draws. All chains share one metric and one step."""
    target.limit = gradients
    stretch = Stretch(_spread_starts(target, frame, chains)[None], 0.2, 0)
    windows = [round(share * gradients) for share in _WINDOWS]
    seen: list[Tensor] = []
    for limit in list(itertools.accumulate(windows, initial=target.spent))[1:]:
        frame = refined(frame, torch.cat(seen[-2:])) if seen else frame
        target.limit = limit
        stretch = _tune(target, frame, stretch.u[-1], stretch.step)
        seen.append(stretch.u[1:].flatten(0, 1))
    target.limit, target.failures = gradients, 0
    return _draw(target, frame, stretch.u[-1], stretch.step)
