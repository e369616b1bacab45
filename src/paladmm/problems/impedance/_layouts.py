"""The orders in which instruments save their voltages, told apart by how water would read."""

import math
from collections.abc import Iterator

import numpy as np

from paladmm.base._errors import InputError

from ._protocols import undriven

_CLEARLY_NEARER = 0.5
_ALIKE = 0.02  # a distance, below which noise alone decides


def _layouts(
    currents: np.ndarray, patterns: np.ndarray, size: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each layout's name, and the flat place of each of its numbers; the plainest first."""
    grid = np.arange(currents.shape[1] * patterns.shape[1]).reshape(currents.shape[1], -1)
    orders = {"": grid}
    if grid.shape[1] == len(currents):
        for end, firsts in (("source", currents.argmax(0)), ("sink", currents.argmin(0))):
            rows = [np.roll(row, -first) for row, first in zip(grid, firsts, strict=True)]
            orders[f"each injection's readings start at its {end}"] = np.stack(rows)
    is_kept = undriven(currents, patterns).ravel() if size != grid.size else np.ones(size, bool)
    for name, order in orders.items():
        if len(places := order[is_kept[order]]) == size:
            yield name, places
            if size % len(grid) == 0:
                by_columns = places.reshape(len(grid), -1).T.ravel()
                yield ", ".join(filter(None, [name, "they are in column order"])), by_columns


def _as_rows(values: np.ndarray, sizes: set[int]) -> Iterator[np.ndarray]:
    """Yields the ways to see an array as frames in rows: with the frames first, or last."""
    for split in range(values.ndim):
        if math.prod(values.shape[split:]) in sizes:
            yield values.reshape(-1, math.prod(values.shape[split:]))
            break
    for split in range(1, values.ndim):
        if math.prod(values.shape[:split]) in sizes:
            yield values.reshape(math.prod(values.shape[:split]), -1).T
            break
    if values.ndim == 2 and not sizes & {values.size, *values.shape}:  # tables, one below another
        for size in sizes:
            if size and size % values.shape[1] == 0 and values.size % size == 0:
                yield values.reshape(-1, size)


def distance(frames: np.ndarray, expected: np.ndarray) -> float:
    """Returns how unlike the expected readings the frames are: 0 for a multiple of them, 1 at most.

    No few readings can sway it, however far off.
    """
    with np.errstate(all="ignore"):
        ratios = (frames / expected).reshape(len(frames), -1)
    weights = np.where(np.isfinite(ratios) & (ratios != 0), abs(expected).ravel(), 0)
    found = []
    for own, weight in zip(ratios, weights, strict=True):
        if (known := weight > 0).any():
            own, weight = own[known], weight[known]
            gain = weighted_median(own, weight)
            found.append(np.average(np.minimum(abs(own / gain - 1), 1), weights=weight))
    return float(np.median(found)) if found else 1.0


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    if not len(order := np.argsort(values)):
        raise InputError("it has no reading that the reference has too")
    return values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]


def arranged(
    name: str,
    values: np.ndarray,
    currents: np.ndarray,
    patterns: np.ndarray,
    expected: np.ndarray,
    preferred: str = "",
) -> tuple[np.ndarray, str]:
    """Returns (frames, injections, readings), in the layout that is most like `expected`."""
    shape = currents.shape[1], patterns.shape[1]
    sizes, best = {math.prod(shape), int(undriven(currents, patterns).sum())}, None
    for rows in _as_rows(values, sizes):
        layouts = _layouts(currents, patterns, rows.shape[1])
        for layout, places in sorted(layouts, key=lambda pair: pair[0] != preferred):
            frames = np.full((len(rows), *shape), np.nan)
            frames.reshape(len(rows), math.prod(shape))[:, places] = rows
            gap = distance(frames[:16], expected) + _ALIKE
            if best is None or gap < _CLEARLY_NEARER * best[0]:
                best = gap, frames, layout
    if best is None:
        raise InputError(f"{name} has shape {values.shape}, but (injections, readings) is {shape}")
    return best[1], best[2]


def ideal_water(currents: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Returns about what a round tank of water reads, up to a factor; NaN where it is driven."""
    count = len(currents)
    turns = (np.arange(count)[:, None] - np.arange(count)) / count
    transfer = -np.log(np.maximum(2 * abs(np.sin(np.pi * turns)), 0.5 / count))
    found, is_far = currents.T @ transfer @ patterns, undriven(currents, patterns)
    return np.where(is_far | (2 * is_far.sum() < is_far.size), found, np.nan)
