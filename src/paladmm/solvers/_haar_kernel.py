"""One iteration with the Haar prior, and its gradient, each in one pass over memory.

A block is one pack wide and 2^levels rows high. An item is a run of blocks of one sample. It is
transformed in scratch memory, where row r of every block lies in one line, and each coefficient
takes the place of a pixel. A row's last pack may overlap the one before, and repeats its results.
"""

from typing import Any

import numpy as np

from paladmm.kernels._runtime import entry_point, inline, routine
from paladmm.kernels._simd import LANES, Pack, load, store, swap_lanes, where_above
from paladmm.kernels._threads import Team, on_each_thread, run_in_parallel, take_ticket

Arrays = tuple[np.ndarray, ...]
Sizes = tuple[int, int, int, int]  # a row's width, levels, and the blocks and items of a sample

_BLOCKS = 96  # of an item
_LINE = (_BLOCKS + 1) * LANES
_SECOND = LANES * _LINE  # where the scratch memory's second set of lines starts
_COUNTED = 2 * _SECOND  # a line that is 0 in the lanes that overlap

# A pack for each level.
_LANE, _DISTANCE = np.arange(LANES), 2 ** np.arange(4)[:, None]
_SIGNS = np.where(_LANE & _DISTANCE, -1, 1).astype(np.float32).ravel()
_IS_MEAN = (_LANE % _DISTANCE == 0).astype(np.float32).ravel()
_LANE_NUMBERS = _LANE.astype(np.float32)


@inline
def _across(values: Pack, level: int) -> Pack:
    signed = values * load(_SIGNS, level * LANES)
    if level == 0:
        return signed + swap_lanes(values, 1)
    return signed + (swap_lanes(values, 2) if level == 1 else swap_lanes(values, 4))


@routine
def _transform(work: np.ndarray, start: int, count: int, levels: int, inverse: bool) -> None:
    """Applies the Haar transform, of which each level is its own inverse."""
    for done in range(levels):
        level = levels - 1 - done if inverse else done
        taking_part = load(_IS_MEAN, level * LANES)
        for row in range(0, 1 << levels, 2 << level):
            for block in range(count):
                upper = start + row * _LINE + block * LANES
                lower = upper + (_LINE << level)
                a, b = load(work, upper), load(work, lower)
                store(work, upper, where_above(taking_part, 0, _across(a + b, level) * 0.5, a))
                store(work, lower, where_above(taking_part, 0, _across(a - b, level) * 0.5, b))


@inline
def _rates(l_x: float, l_z: float, rho: float) -> tuple[Any, Any, Any]:
    """Returns the z-update's weights of x − z and of u, and the x-update's step, in float32."""
    return rho / l_z, np.float32(1) / l_z, np.float32(1) / (l_x + rho)


@inline
def _to_be_shrunk(
    x: np.ndarray, z: np.ndarray, u: np.ndarray, i: int, pull: float, push: float
) -> Pack:
    return load(z, i) + (load(x, i) - load(z, i)) * pull + load(u, i) * push


@inline
def _is_detail(row: int, levels: int) -> Pack:
    return 1.0 - load(_IS_MEAN, levels * LANES) * (row == 0)


@inline
def _locate(item: int, sizes: Sizes) -> tuple[int, int, int]:
    """Returns a work item's sample, its first block there, and its number of blocks."""
    _, _, blocks, items = sizes
    first = item % items * _BLOCKS
    return item // items, first, min(_BLOCKS, blocks - first)


@inline
def _corner(sample: int, block: int, sizes: Sizes) -> tuple[int, int]:
    """Returns where a block starts in the batch, and how many of its lanes overlap."""
    width, levels, blocks, _ = sizes
    packs = (width + LANES - 1) // LANES
    strip, pack = divmod(sample * blocks + block, packs)
    overlap = max(0, (pack + 1) * LANES - width)
    return (strip * width << levels) + pack * LANES - overlap, overlap


@routine
def _forward(
    work: np.ndarray, tickets: np.ndarray, arrays: Arrays, weights: np.ndarray, sizes: Sizes
) -> None:
    (x, z, u, g, new_x, new_z, new_u), (width, levels, _, items) = arrays, sizes
    while True:
        item = take_ticket(tickets)
        if item >= len(weights) * items:
            break
        sample, first, count = _locate(item, sizes)
        l_x, l_z, rho, lam = weights[sample]
        pull, push, rate = _rates(l_x, l_z, rho)
        for block in range(count):
            corner, _ = _corner(sample, first + block, sizes)
            for row in range(1 << levels):
                i, at = corner + row * width, row * _LINE + block * LANES
                store(work, at, _to_be_shrunk(x, z, u, i, pull, push))
        _transform(work, 0, count, levels, False)
        for row in range(1 << levels):
            tau = _is_detail(row, levels) * (lam / l_z)
            for block in range(count):
                c = load(work, row * _LINE + block * LANES)
                clamped = where_above(c, tau, tau, where_above(0.0 - c, tau, 0.0 - tau, c))
                store(work, row * _LINE + block * LANES, c - clamped)
        _transform(work, 0, count, levels, True)
        for block in range(count):
            corner, _ = _corner(sample, first + block, sizes)
            for row in range(1 << levels):
                i, prox = corner + row * width, load(work, row * _LINE + block * LANES)
                here, dual = load(x, i), load(u, i)
                moved = here + ((prox - here) * rho - dual - load(g, i)) * rate
                store(new_x, i, moved)
                store(new_z, i, prox)
                store(new_u, i, dual + (moved - prox) * rho)


@routine
def _backward(
    work: np.ndarray,
    tickets: np.ndarray,
    arrays: Arrays,
    weights: np.ndarray,
    sizes: Sizes,
    slopes: np.ndarray,
) -> None:
    x, z, u, new_x, new_z, by_new_x, by_new_z, by_new_u, by_x, by_z, by_u, by_g = arrays
    width, levels, _, items = sizes
    while True:
        item = take_ticket(tickets)
        if item >= len(weights) * items:
            break
        sample, first, count = _locate(item, sizes)
        l_x, l_z, rho, lam = weights[sample]
        pull, push, rate = _rates(l_x, l_z, rho)
        by_l_x = by_rho = by_tau = by_pull = by_push = load(_LANE_NUMBERS, 0) * 0.0
        for block in range(count):
            corner, overlap = _corner(sample, first + block, sizes)
            counted = where_above(overlap, load(_LANE_NUMBERS, 0), 0.0, 1.0)
            store(work, _COUNTED + block * LANES, counted)
            for row in range(1 << levels):
                i, at = corner + row * width, row * _LINE + block * LANES
                store(work, at, _to_be_shrunk(x, z, u, i, pull, push))
                dg = (load(by_new_x, i) + load(by_new_u, i) * rho) * -rate
                du = load(by_new_u, i) + dg
                store(work, _SECOND + at, load(by_new_z, i) - du * rho)
                by_l_x = by_l_x + counted * dg * (load(new_x, i) - load(x, i))
                by_rho = by_rho + counted * du * (load(new_x, i) - load(new_z, i))
        _transform(work, 0, count, levels, False)
        _transform(work, _SECOND, count, levels, False)
        for row in range(1 << levels):
            detail = _is_detail(row, levels)
            for block in range(count):
                at = row * _LINE + block * LANES
                c, slope = load(work, at), load(work, _SECOND + at)
                sign = where_above(c, lam / l_z, 1.0, where_above(0.0 - c, lam / l_z, -1.0, 0.0))
                by_tau = by_tau - load(work, _COUNTED + block * LANES) * detail * sign * slope
                store(work, _SECOND + at, slope * where_above(detail, 0, sign * sign, 1.0))
        _transform(work, _SECOND, count, levels, True)
        for block in range(count):
            corner, _ = _corner(sample, first + block, sizes)
            counted = load(work, _COUNTED + block * LANES)
            for row in range(1 << levels):
                i, dv = corner + row * width, load(work, _SECOND + row * _LINE + block * LANES)
                dg = (load(by_new_x, i) + load(by_new_u, i) * rho) * -rate
                store(by_x, i, dv * pull - dg * l_x)
                store(by_z, i, dv - dv * pull)
                store(by_u, i, load(by_new_u, i) + dg + dv * push)
                if len(by_g):
                    store(by_g, i, dg)
                by_pull = by_pull + counted * dv * (load(x, i) - load(z, i))
                by_push = by_push + counted * dv * load(u, i)
        at = 4 * LANES * item
        store(slopes, at, by_l_x)
        store(slopes, at + LANES, (by_pull * pull + by_push * push + by_tau * (lam * push)) * -push)
        store(slopes, at + 2 * LANES, by_rho + by_pull * push)
        store(slopes, at + 3 * LANES, by_tau * push)


@entry_point
def _launch_forward(team: Team, job: Any) -> int:
    return on_each_thread(_forward, team, job)


@entry_point
def _launch_backward(team: Team, job: Any) -> int:
    return on_each_thread(_backward, team, job)


def _sizes(values: int, width: int, levels: int) -> Sizes:
    blocks = (values // width >> levels) * -(-width // LANES)
    return width, levels, blocks, -(-blocks // _BLOCKS)


def iterate(arrays: Arrays, weights: np.ndarray, width: int, levels: int) -> None:
    """Takes a step on flat `arrays` in `_forward`'s order, with rows of (L_x, L_z, ρ, λ)."""
    sizes = _sizes(len(arrays[0]) // len(weights), width, levels)
    arguments, count = (arrays, weights, sizes), len(weights) * sizes[3]
    run_in_parallel(_launch_forward, arguments, most_threads=count, scratch=_SECOND)


def pull_back(arrays: Arrays, weights: np.ndarray, width: int, levels: int) -> np.ndarray:
    """Runs `_backward` as `iterate` does `_forward`, and returns the gradient of `weights`."""
    sizes = _sizes(len(arrays[0]) // len(weights), width, levels)
    slopes = np.empty((len(weights), sizes[3], 4, LANES), np.float32)
    arguments, count = (arrays, weights, sizes, slopes.ravel()), len(weights) * sizes[3]
    run_in_parallel(_launch_backward, arguments, most_threads=count, scratch=_COUNTED + _LINE)
    return slopes.sum((1, 3))
