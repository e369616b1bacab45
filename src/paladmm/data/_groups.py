"""Finding the rows of a data set that are not independent, and keeping them in one split.

A model that is tested on a near copy of a training signal seems far better than it is. Rows are
joined into a group if they are equal, if they are much nearer to each other than to any other row,
or if they follow each other as the frames of a trajectory do.
"""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import squareform

from paladmm.base._errors import InputError, naming
from paladmm.files._arrays import decoding
from paladmm.files._guard import note_read

_log = logging.getLogger(__name__)

_MOST_COLUMNS = 128  # a random projection to so many keeps distances to about a tenth
_SEPARATE_ENTRIES = 16
_ROWS_AT_ONCE = 2048
_COMPARED_ROWS = 256

_NEAR = 0.3  # of the median distance between rows
_LEAST_GAP = 1.5  # the distance from a cluster to the rest, over the distances within it
_CHANCE = 0.02
_MANY = 0.15  # of the rows; fewer near copies lower a test's error by less than that
_LARGE_CLUSTER = 0.2  # of the rows; a larger one may be a class of signals, not copies of one
_WIDE_GAP = 25.0  # with which even a large cluster is no class
_LARGEST_GROUP = 0.45  # of the rows; with larger ones, three splits could not be filled

_FEWEST_FRAMES = 16
_FRAME_SHARE = 0.25  # of the rows, whose nearest row must be the next or the last frame
_NEIGHBOURHOOD = 0.1  # the share of the rows that counts as near a frame
_STRETCHES = 20

Edges = np.ndarray  # pairs of row numbers, of shape (edges, 2)
_NO_EDGES = np.zeros((0, 2), int)


def find_groups(
    samples: np.ndarray, labels: np.ndarray | None = None, has_parts: bool = False
) -> np.ndarray:
    """Returns a group's number for each sample. Samples with equal `labels` share a group too."""
    points = _as_points(samples, _units(samples, has_parts))
    _, first, original = np.unique(points, axis=0, return_index=True, return_inverse=True)
    distinct, count = np.sort(first), len(points)
    near, classes = (distinct[edges] for edges in _near_copies(points[distinct]))
    copies = np.concatenate([_to_first_of(original), near])
    if labels is not None:
        return _with_labels(copies, labels)
    frames = distinct[_frames(points[distinct])]
    if len(classes) and not len(frames):
        _log.warning(
            "paladmm: warning: the samples form a few large clusters, and each is divided among "
            "the splits. So the score holds for these clusters, and not for a new one. If each is "
            "one specimen or trajectory, give groups"
        )
    return _components(np.concatenate([copies, frames]), count)


def _with_labels(copies: Edges, labels: np.ndarray) -> np.ndarray:
    """Joins the groups that share copies, unless all do, as by a common state at rest."""
    groups = _components(np.concatenate([copies, _to_first_of(labels)]), len(labels))
    if np.bincount(groups).max() <= max(_LARGEST_GROUP * len(labels), np.bincount(labels).max()):
        return groups
    shared = np.unique(copies[labels[copies[:, 0]] != labels[copies[:, 1]]])
    _log.warning(
        f"paladmm: warning: {len(shared)} samples, such as {shared[0]}, have copies in other "
        f"groups. The split follows your groups, so some of these are both trained and tested on"
    )
    return labels


def _units(samples: np.ndarray, has_parts: bool) -> np.ndarray:
    """Returns a unit for each entry, so that a few large ones do not decide every distance."""
    spread = np.nan_to_num(samples[_some_rows(len(samples))]).std(0).flatten()
    if has_parts or len(spread) <= _SEPARATE_ENTRIES or not spread.any():
        return np.where(spread > 0, spread, 1)
    return (spread / (3 * np.quantile(spread[spread > 0], 0.9))).clip(1)


def as_labels(groups: Any) -> np.ndarray:
    """Returns a user's labels as integers. They may be numbers or text, or in a .npy file."""
    if isinstance(groups, str | os.PathLike):
        note_read(path := Path(groups))
        with naming(path, OSError), decoding(".npy"):
            groups = np.load(path, allow_pickle=False)  # read_npy takes no text
    labels = np.asarray(groups.cpu() if hasattr(groups, "cpu") else groups)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise InputError(f"groups must have one label for each sample; got shape {labels.shape}")
    if missing := [k for k, label in enumerate(labels.tolist()) if label is None or label != label]:
        raise InputError(f"groups has no label for sample {missing[0]}")
    return np.unique(labels.astype(str), return_inverse=True)[1]


def split_by_group(order: np.ndarray, groups: np.ndarray, held_out: Sequence[int]) -> list[Any]:
    """Returns parts of the shuffled rows `order`, of about the sizes `held_out`, and the rest.

    Where each row is a group of its own, these are consecutive slices of `order`.
    """
    _, first, groups, sizes = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )
    if len(sizes) <= len(held_out):
        raise InputError(
            f"the {len(order)} samples form only {len(sizes)} independent group(s), so none is "
            f"left to test on; at least {len(held_out) + 1} are needed"
        )
    # Each group takes the place of its first row, so a large one is not held out more often.
    waiting = np.argsort(np.argsort(order)[first]).tolist()
    part_of = np.full(len(sizes), len(held_out))
    for part, room in enumerate(held_out):
        most, taken = len(waiting) - len(held_out) + part, list[int]()
        # One group that is far larger than the usual would decide the score alone.
        largest = max(room / 4, 2 * np.median(sizes[groups]))
        for group in waiting:
            if sizes[group] < 2 * room and sizes[group] <= largest and len(taken) < most:
                taken.append(group)
                room -= sizes[group]
        part_of[taken or min(waiting, key=sizes.__getitem__)] = part
        waiting = [group for group in waiting if part_of[group] != part]
    if len(sizes) < len(order):
        _log.info(
            f"The {len(order)} samples form {len(sizes)} groups, of copies, near copies, frames or "
            f"your own labels. Each stays within one split; if the samples are in fact "
            f"independent, set data.screen=false"
        )
    return [order[part_of[groups[order]] == part] for part in range(len(held_out) + 1)]


def _as_points(samples: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Returns short real rows, whose distances are about those of the samples."""
    rows = samples.reshape(len(samples), -1)
    points = []
    for start in range(0, len(rows), _COMPARED_ROWS):
        part = np.nan_to_num(rows[start : start + _COMPARED_ROWS]) - np.nan_to_num(rows[0])
        part = (part := part / units).view(part.real.dtype).astype(np.float64)
        if part.shape[1] > _MOST_COLUMNS:
            # Adding entries with random signs treats equal rows exactly alike, as BLAS may not.
            random = np.random.default_rng(0)
            signs = random.choice([-1.0, 1.0], part.shape[1])
            places = np.arange(len(signs)), random.integers(_MOST_COLUMNS, size=len(signs))
            part = part @ coo_array((signs, places), shape=(len(signs), _MOST_COLUMNS))
        points.append(part)
    return np.concatenate(points)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.square(first).sum(1)[:, None] + np.square(second).sum(1) - 2 * first @ second.T
    return np.sqrt(squares.clip(0))


def _some_rows(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:_COMPARED_ROWS]


def _to_first_of(labels: np.ndarray) -> Edges:
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.column_stack([np.arange(len(labels)), first[inverse]])


def _components(edges: Edges, count: int) -> np.ndarray:
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _near_copies(points: np.ndarray) -> tuple[Edges, Edges]:
    """Returns `_clusters` of all the rows. Many rows are searched in overlapping slabs."""
    if len(points) < 3:
        return _NO_EDGES, _NO_EDGES
    some = points[_some_rows(len(points))]
    usual = np.median(squareform(_distances(some, some), checks=False))
    order = np.argsort(points @ (some[0] - some[1]))
    step = _ROWS_AT_ONCE // 2
    slabs = (order[k : k + _ROWS_AT_ONCE] for k in range(0, max(1, len(order) - step), step))
    found = ([slab[part] for part in _clusters(points[slab], usual, len(points))] for slab in slabs)
    near, classes = map(np.concatenate, zip(*found, strict=True))
    return near, classes


def _clusters(points: np.ndarray, usual: float, total: int) -> tuple[Edges, Edges]:
    """Returns the edges within single-linkage clusters of near copies, and within large classes.

    Among independent rows in a plane, k of them lie r times nearer to each other than to the rest
    with a probability of about r^(−2(k − 1)), and in more dimensions with less. Some rows do so by
    chance. So unless many do, a cluster must be unlikely for any of the rows to show.
    """
    count = len(points)
    merges = linkage(squareform(_distances(points, points), checks=False), "single")
    children, sizes = merges[:, :2].astype(int), merges[:, 3]
    within = merges[:, 2].clip(1e-7 * usual)
    beyond = np.zeros(2 * count - 1)
    beyond[children] = within[:, None]
    gaps = (beyond[count:] / within).clip(1)
    is_tight, is_clear = (within < _NEAR * usual) & (gaps > _LEAST_GAP), gaps > 2 * _LEAST_GAP
    largest = np.where(gaps > _WIDE_GAP, _LARGEST_GROUP * total, _LARGE_CLUSTER * count)
    is_small = sizes <= largest.clip(2)
    chance = np.where(is_tight & is_small, gaps ** (-2 * (sizes - 1)), 1)
    is_certain = total * chance < _CHANCE
    clear = _leaves_of(children, is_certain | ((chance < _CHANCE) & is_clear))
    are_many = (np.bincount(clear)[clear] > 1).mean() >= _MANY
    near = _leaves_of(children, chance < _CHANCE if are_many else is_certain)
    is_class = is_tight & is_clear & ~is_small & (beyond[count:] > _NEAR * usual) & (sizes > 8)
    classes = _leaves_of(children, is_class & (sizes < (1 - _LARGE_CLUSTER) * total))
    return _to_first_of(near), _to_first_of(classes)[np.bincount(classes)[classes] > 1]


def _leaves_of(children: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """Returns for each leaf of a tree of merges the highest chosen node above it, or itself."""
    count = len(children) + 1
    top = np.arange(2 * count - 1)
    for merge in reversed(range(count - 1)):
        if is_chosen[merge] or top[count + merge] != count + merge:
            top[children[merge]] = top[count + merge]
    return top[:count]


def _frames(points: np.ndarray) -> Edges:
    """Returns edges between a trajectory's frames, if most rows are nearest to a fixed offset.

    That offset is 1 where trajectories are stored one after another, and else their number.
    """
    count, some = len(points), _some_rows(len(points))
    distances = _distances(points, points[some])
    distances[some, np.arange(len(some))] = np.inf
    votes = np.bincount(abs(distances.argmin(0) - some))
    if votes.max() < max(_FEWEST_FRAMES, _FRAME_SHARE * len(some)):
        return _NO_EDGES
    offset = votes.argmax()
    reach = np.quantile(distances, _NEIGHBOURHOOD, axis=1, method="lower")
    steps = np.linalg.norm(points[offset:] - points[:-offset], axis=1)
    rows = np.flatnonzero(steps < np.maximum(reach[offset:], reach[:-offset]))
    edges = np.column_stack([rows, rows + offset])
    if np.bincount(_components(edges, count)).max() <= _LARGEST_GROUP * count:
        return edges
    _log.warning(
        "paladmm: warning: the samples change gradually, like the frames of one or two "
        "trajectories. Whole stretches are held out, but a new trajectory may still score worse. "
        "If they are independent and only sorted, set data.screen=false"
    )
    stretch = edges * _STRETCHES // count
    return edges[stretch[:, 0] == stretch[:, 1]]
