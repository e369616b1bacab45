"""Solving large samples in overlapping tiles, so that memory stays bounded."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._ranks import Ranks
from paladmm.physics._base import Physics
from paladmm.solvers._interface import UnrolledSolver
from paladmm.solvers._loop import Result, Status
from paladmm.solvers.posing._problem import Problem
from paladmm.solvers.posing._readings import Readings

_RING_TILES_AT_ONCE = 16


class _Span(NamedTuple):
    """Along one axis of x: what a tile reads, and where the part of it that is kept goes."""

    read: range
    target: range


def _spans(size: int, tile: int, halo: int, alignment: int, periodic: bool) -> list[_Span]:
    if size <= tile + 2 * halo:
        return [_Span(range(size), range(size))]
    core = tile if periodic else -(-size // -(-size // tile))
    core += -core % alignment
    spans = []
    for start in range(0, size, core):
        first, end = start - halo, start + core + halo
        read = range(first, end) if periodic else range(max(0, first), min(size, end))
        spans.append(_Span(read, range(start, min(size, start + core))))
    return spans


def _cut(batch: Tensor, spans: tuple[_Span, ...], sizes: torch.Size) -> Tensor:
    """Returns a window of `batch`, which may have a whole number of entries for each of x's."""
    for axis, span, size in zip(range(-len(spans), 0), spans, sizes, strict=True):
        ratio = batch.shape[axis] // size
        first, end = ratio * span.read.start, ratio * span.read.stop
        if first >= 0 and end <= batch.shape[axis]:
            batch = batch.narrow(axis, first, end - first)
        else:
            indices = torch.arange(first, end, device=batch.device) % batch.shape[axis]
            batch = batch.index_select(axis, indices)
    return batch


def _can_tile(solver: UnrolledSolver, physics: Physics, problem: Problem) -> bool:
    axes = physics.tile_axes
    if physics.tile_halo is None or solver.tile_halo is None:
        return False
    pairs = zip(problem.y.shape[-axes:], problem.x0.shape[-axes:], strict=True)
    return min(problem.y.ndim, problem.x0.ndim) > axes and not any(m % n for m, n in pairs)


def _tiles(problem: Problem, windows: list[tuple[_Span, ...]], sizes: torch.Size) -> Problem:
    """Returns windows of one shape as one batch. Its readings are the weighted ones."""

    def cut(batch: Tensor) -> Tensor:
        return torch.cat([_cut(batch, window, sizes) for window in windows])

    physics, y = problem.rearranged(cut)
    side = problem.side.rearranged(lambda values: torch.cat([values] * len(windows)))
    return Problem(physics, y, cut(problem.x0), Readings(physics, y), side, problem.units)


def run_in_tiles(
    loop: Callable[[UnrolledSolver, Problem], Result],
    solver: UnrolledSolver,
    problem: Problem,
    tile: int | None,
    on_progress: Callable[[float], None],
    ranks: Ranks | None = None,
) -> Result:
    """Solves each tile with a margin that is then dropped, so that nothing needs blending.

    A `tile` of 0 is the physics' own size, or more where a wide margin would waste too much.
    """
    physics = problem.unweighted
    if tile is None or not _can_tile(solver, physics, problem):
        return loop(solver, problem)
    alignment = solver.prior.tile_alignment
    halo = (physics.tile_halo or 0) + (solver.tile_halo or 0)
    halo += -halo % alignment
    tile, sizes = tile or max(physics.tile_size, 8 * halo), problem.x0.shape[-physics.tile_axes :]
    axes = [_spans(size, tile, halo, alignment, physics.tile_periodic) for size in sizes]
    windows = list(itertools.product(*axes))
    x, outcomes = torch.zeros_like(problem.x0), []
    at_once = _RING_TILES_AT_ONCE if physics.tile_periodic else 1  # those have one shape
    for done in range(0, len(windows), at_once):
        if ranks is not None and not ranks.owns(done // at_once):
            continue
        group = windows[done : done + at_once]
        part = loop(solver, _tiles(problem, group, sizes))
        for spans, solved in zip(group, part.x.split(len(x)), strict=True):
            target: Any = [slice(span.target.start, span.target.stop) for span in spans]
            kept: Any = [slice(to.start - read.start, to.stop - read.start) for read, to in spans]
            x[(..., *target)] = solved[(..., *kept)]
        outcomes += torch.stack([part.status, part.iterations]).split(len(x), 1)
        on_progress((done + len(group)) / len(windows))
    if ranks is not None:
        gathered = ranks.gathered([outcome.tolist() for outcome in outcomes])
        x = ranks.summed(x)
        outcomes = [torch.tensor(outcome, device=x.device) for own in gathered for outcome in own]
    statuses, counts = torch.stack(outcomes, 1)
    status = statuses.amax(0).masked_fill((statuses == Status.DIVERGED).any(0), Status.DIVERGED)
    return Result(x, status, counts.amax(0))
