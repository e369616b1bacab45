"""Where a field's entries lie, and which are neighbours."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial
from torch import Tensor

from paladmm.base._batches import as_tensor
from paladmm.base._errors import InputError

_FLAT = 1e-7  # of the points' extent, below which a direction or a distance is rounding
_LANDMARKS = 32
_SLIGHT = 0.1  # of a graph's largest variance, below which an axis only shows how it is bent


@dataclass
class Mesh:
    """The cells of a field. A complex field has two copies of them, which are not joined."""

    shape: tuple[int, ...]
    pairs: np.ndarray  # of neighbouring cells
    points: np.ndarray | None  # as the user gave them
    is_grid: bool
    width: int  # real numbers in a cell

    @property
    def edges(self) -> np.ndarray:
        """The pairs of neighbours among the real numbers."""
        return (self.width * self.pairs[:, None] + np.arange(self.width)[:, None]).reshape(-1, 2)

    @property
    def has_axes(self) -> bool:
        """Whether the axes of `places` mean anything."""
        return self.is_grid or self.points is not None

    @cached_property
    def pieces(self) -> list[np.ndarray]:
        """The cells of each connected piece."""
        count, labels = scipy.sparse.csgraph.connected_components(self._graph, directed=False)
        return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[: count - 1])

    @cached_property
    def places(self) -> np.ndarray:
        """The points; or a grid's indices; or positions as far apart as a graph's paths are."""
        if self.points is not None:
            return self.points
        if self.is_grid:
            sides = [side for side in self.shape if side > 1] or [1]
            return np.indices(sides).reshape(len(sides), -1).T.astype(float)
        places = np.zeros((self._graph.shape[0], 3))
        for cells in self.pieces:
            places[cells] = _laid_out(self._graph[cells][:, cells])
        return places[:, : max(1, places.any(0).sum())]

    @cached_property
    def faces_and_lengths(self) -> tuple[np.ndarray, np.ndarray]:
        """For each edge, the area that its cells share and their distance, over the usual ones.

        With these, the sum of area · difference² / distance tends to ∫|∇x|² on any mesh.
        """
        if self.points is None or not len(self.pairs):
            return np.ones(len(self.edges)), np.ones(len(self.edges))
        points = in_own_span(self.points)
        steps = np.subtract(*points[self.pairs.T])
        lengths = np.linalg.norm(steps, axis=1).clip(_FLAT * np.ptp(points))
        # The second moments of the edges round both ends give the cells' extent in each direction.
        ends = scipy.sparse.csr_array(
            (np.ones(self.pairs.size), (np.arange(self.pairs.size) // 2, self.pairs.ravel()))
        )
        own = np.einsum("ei,ej->eij", steps, steps)
        moments = (ends @ (ends.T @ own.reshape(len(own), -1))).reshape(own.shape)
        moments += (_SLIGHT * lengths)[:, None, None] ** 2 * np.eye(len(steps.T))
        moments /= (ends @ ends.sum(0))[:, None, None]
        along = np.einsum("eij,eij->e", own, moments) / lengths**2
        faces = np.sqrt(np.linalg.det(moments) / np.maximum(along, (_SLIGHT * lengths) ** 2 / 1e3))
        faces, lengths = (np.repeat(v / np.median(v), self.width) for v in (faces, lengths))
        return faces, lengths

    @cached_property
    def _graph(self) -> scipy.sparse.csr_array:
        cells = int(np.prod(self.shape))
        return scipy.sparse.csr_array((np.ones(len(self.pairs)), self.pairs.T), (cells, cells))


def mesh_of(name: str, like: Tensor, edges: Any, points: Any) -> Mesh:
    """Returns the mesh of a batch of one. Several axes make a grid, unless there are edges."""
    shape, width = tuple(like.shape[1:]), 1 + like.is_complex()
    axes = sum(side > 1 for side in shape)
    points = None if points is None else as_points(points, like.numel(), name)
    if edges is not None:
        return Mesh(shape, _checked_pairs(edges, like.numel(), name), points, False, width)
    if points is not None and axes < 2:
        return Mesh(shape, _gabriel_pairs(points), points, False, width)
    if axes > 3:
        raise InputError(f"{name} has more than three axes; give a dict of fields, or edges")
    places = np.arange(like.numel()).reshape(shape)
    pairs = (
        np.stack([np.delete(places, end, axis).ravel() for end in (-1, 0)], 1)
        for axis in range(len(shape))
    )
    return Mesh(shape, np.concatenate([np.zeros((0, 2), int), *pairs]), points, True, width)


def as_points(given: Any, cells: int, name: str) -> np.ndarray:
    points = as_tensor(given, "points").numpy(force=True)
    shape, points = points.shape, points[:, None] if points.ndim == 1 else points
    if not points.ndim or points.shape[-1] not in (1, 2, 3) or points[..., 0].size != cells:
        raise InputError(f"points of {name} must have shape ({cells}, 1 to 3), got {shape}")
    points = points.reshape(cells, -1)
    if np.iscomplexobj(points) or not np.isfinite(points).all():
        raise InputError(f"points of {name} must be real and finite")
    if cells > 1 and not np.ptp(points, axis=0).any():
        raise InputError(f"points of {name} are all at one place")
    return points.astype(float)


def _checked_pairs(given: Any, cells: int, name: str) -> np.ndarray:
    edges = as_tensor(given, "edges").numpy(force=True)
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges) or (edges % 1).any():
        raise InputError(f"edges must be (E, 2) pairs of whole numbers, got shape {edges.shape}")
    if edges.min() < 0 or edges.max() >= cells:
        raise InputError(
            f"edges run from {edges.min():g} to {edges.max():g}, but the entries of {name} "
            f"are counted from 0 to {cells - 1}"
        )
    return _once_each(edges.astype(int))


def _once_each(pairs: np.ndarray) -> np.ndarray:
    pairs = np.unique(np.sort(pairs, 1), axis=0)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def in_own_span(points: np.ndarray) -> np.ndarray:
    """Returns points on a line or a plane with only so many coordinates."""
    left, values, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return (left * values)[:, values >= _FLAT * values[0]]


def _gabriel_pairs(points: np.ndarray) -> np.ndarray:
    """Returns the pairs with no other point in the ball between them (Gabriel and Sokal, 1969)."""
    points, firsts, copies = np.unique(points, True, True, axis=0)
    points = in_own_span(points)
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        pairs = np.c_[order[:-1], order[1:]]
    else:
        simplices = scipy.spatial.Delaunay(points).simplices
        sides = itertools.combinations(range(simplices.shape[1]), 2)
        pairs = _once_each(np.concatenate([simplices[:, side] for side in sides]))
        third = scipy.spatial.KDTree(points).query(points[pairs].mean(1), [3])[0][:, 0]
        radii = np.linalg.norm(np.subtract(*points[pairs.T]), axis=1) / 2
        pairs = pairs[third > (1 + 1e-4) * radii]  # a rectangle's diagonals go too
    repeated = np.c_[firsts[copies.ravel()], np.arange(copies.size)]
    return _once_each(np.concatenate([firsts[pairs], repeated]))


def _laid_out(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Returns three coordinates for a connected graph, by scaling its distances from landmarks."""
    count, marks, rows = graph.shape[0], [0], list[np.ndarray]()
    for _ in range(min(count, _LANDMARKS)):
        rows.append(scipy.sparse.csgraph.dijkstra(graph, False, marks[-1], unweighted=True))
        marks.append(int(np.min(rows, 0).argmax()))
    squares = np.square(rows)
    centred = squares - squares[:, marks[:-1]].mean(1, keepdims=True)
    centred -= centred.mean(0)
    values, axes = (part[..., :-4:-1] for part in np.linalg.eigh(-centred[:, marks[:-1]] / 2))
    is_kept = values > _SLIGHT * values[0]
    places = -centred.T @ axes[:, is_kept] / np.sqrt(values[is_kept]) / 2
    return np.pad(places, ((0, 0), (0, 3 - is_kept.sum())))
