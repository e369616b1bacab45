"""Solving large images in overlapping tiles, so that memory stays bounded."""

import itertools
from collections.abc import Callable

import torch

from ._solve import Result, Status
from ._unroll import Problem


def _spans(size: int, tile: int, halo: int, alignment: int) -> list[tuple[slice, slice, slice]]:
    """For each tile along an axis: what it reads, what it keeps of that, and where that goes."""
    if size <= tile + 2 * halo:
        return [(slice(None),) * 3]
    core = -(-size // -(-size // tile))
    core += -core % alignment
    spans = []
    for start in range(0, size, core):
        first = max(0, start - halo)
        kept = slice(start - first, start - first + core)
        spans.append((slice(first, start + core + halo), kept, slice(start, start + core)))
    return spans


def run_in_tiles(
    solver: Callable[[Problem], Result],
    problem: Problem,
    tile: int | None,
    on_progress: Callable[[float], None],
) -> Result:
    """Each tile is solved with a margin that is then dropped, so nothing needs blending."""
    physics, prior = problem.physics, problem.prior
    if tile is None or physics._halo is None or prior._halo is None:
        return solver(problem)
    halo = physics._halo + prior._halo
    halo += -halo % prior._alignment
    axes = [_spans(size, tile, halo, prior._alignment) for size in problem.y.shape[-2:]]
    windows = list(itertools.product(*axes))
    x, statuses, counts = torch.empty_like(problem.x0), [], []
    for done, spans in enumerate(windows, 1):
        read, kept, target = ((..., *pair) for pair in zip(*spans, strict=True))
        part = solver(problem._replace(y=problem.y[read].contiguous(), x0=problem.x0[read]))
        x[target] = part.x[kept]
        statuses.append(part.status)
        counts.append(part.iterations)
        on_progress(done / len(windows))
    every = torch.stack(statuses)
    status = every.amax(0).masked_fill((every == Status.DIVERGED).any(0), Status.DIVERGED)
    return Result(x, status, torch.stack(counts).amax(0))
