"""Triangular meshes with electrodes on their boundary. Lengths are in metres."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

from paladmm.base._errors import InputError

_GRADING = 1.35  # by how much the rings' spacing grows inwards, up to the interior's
_INTERIOR = 1.25  # the interior's spacing, over the wall's
_SUBDIVISIONS = 3  # of a triangle's side, for its mean over the pixels


@dataclass(frozen=True, eq=False)
class Mesh:
    nodes: np.ndarray  # (nodes, 2)
    triangles: np.ndarray  # (triangles, 3)
    segments: np.ndarray  # (segments, 3): an electrode, and the two nodes of an edge under it

    @property
    def electrodes(self) -> int:
        return int(self.segments[:, 0].max()) + 1

    @property
    def square(self) -> tuple[np.ndarray, float]:
        """The centre and the side of the square that the pixels cover."""
        low, high = self.nodes.min(0), self.nodes.max(0)
        return (low + high) / 2, float((high - low).max())

    @functools.cached_property
    def stiffness(self) -> tuple[np.ndarray, Any]:
        """The edges, and the matrix from the triangles' conductances to theirs."""
        corners = self.nodes[self.triangles]
        ahead, behind = (np.roll(corners, -k, 1) - corners for k in (1, 2))
        doubled_area = abs(ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0])
        halved_cotangents = (ahead * behind).sum(2) / doubled_area / 2
        opposite = np.sort(np.stack([np.roll(self.triangles, -k, 1) for k in (1, 2)], 2), 2)
        edges, rows = np.unique(opposite.reshape(-1, 2), axis=0, return_inverse=True)
        columns = np.repeat(np.arange(len(self.triangles)), 3)
        return edges, scipy.sparse.csr_array((halved_cotangents.ravel(), (rows.ravel(), columns)))

    @functools.cached_property
    def gradients(self) -> np.ndarray:
        """(triangles, 2, 3) matrices from the corners' potentials to the gradient, times √area."""
        corners = self.nodes[self.triangles]
        sides = corners[:, 1:] - corners[:, :1]
        roots = np.sqrt(abs(np.linalg.det(sides)) / 2)[:, None, None]
        return roots * np.linalg.inv(sides) @ np.array([[-1.0, 1, 0], [-1, 0, 1]])

    def sampling(self, pixels: int) -> Any:
        """Returns the matrix from pixels, row 0 at the top, to each triangle's mean of them."""
        steps = range(_SUBDIVISIONS)
        shares = [(i + d, j + d) for d in (1 / 3, 2 / 3) for i in steps for j in steps]
        inside = np.array([s for s in shares if sum(s) < _SUBDIVISIONS]) / _SUBDIVISIONS
        points = np.column_stack([inside, 1 - inside.sum(1)]) @ self.nodes[self.triangles]
        centre, side = self.square
        places = (((points - centre) / side * [1, -1] + 0.5) * pixels - 0.5).clip(0, pixels - 1)
        first = np.minimum(places.astype(int), pixels - 2)
        rows = np.repeat(np.arange(len(self.triangles)), len(inside))
        total = scipy.sparse.csr_array((len(self.triangles), pixels**2))
        for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
            weights = (1 - abs(places - first - corner)).prod(2).ravel() / len(inside)
            columns = ((first + corner) @ [1, pixels]).ravel()
            total = total + scipy.sparse.csr_array((weights, (rows, columns)), total.shape)
        return total


@functools.lru_cache(maxsize=8)
def round_tank(radius: float, electrodes: int, coverage: float, segments: int) -> Mesh:
    """Returns a disc's mesh. Electrodes of `segments` edges count anticlockwise from +90°."""
    gap = max(1, round(segments * (1 - coverage) / coverage))
    under = np.linspace(-coverage / 2, coverage / 2, segments + 1)
    between = np.linspace(coverage / 2, 1 - coverage / 2, gap + 1)[1:-1]
    turns = (np.arange(electrodes)[:, None] + np.append(under, between)).ravel() / electrodes
    rings, wall = [np.exp(2j * np.pi * turns)], 2 * np.pi / len(turns)
    spacing = 0.6 * wall
    distance = 1 - spacing
    while distance > 0.6 * spacing:
        # As many nodes as the wall has, near it, so that every electrode meets the same mesh.
        count = len(turns) if spacing < wall else round(2 * np.pi * distance / spacing)
        angles = (np.arange(count) + len(rings) / 2) / count + turns[0]
        rings.append(distance * np.exp(2j * np.pi * angles))
        spacing = min(spacing * _GRADING, _INTERIOR * wall)
        distance -= spacing * math.sqrt(3) / 2
    points = 1j * radius * np.concatenate([*rings, [0]])
    nodes = np.column_stack([points.real, points.imag])
    owners = np.repeat(np.arange(electrodes), segments)
    firsts = owners * (segments + gap) + np.tile(np.arange(segments), electrodes)
    triangles = scipy.spatial.Delaunay(nodes).simplices
    return Mesh(nodes, triangles, np.column_stack([owners, firsts, firsts + 1]))


def own_mesh(nodes: Any, triangles: Any, electrode_nodes: Any) -> Mesh:
    """Returns a user's mesh. An electrode covers the boundary edges whose two ends it lists."""
    try:
        points, corners = np.array(nodes, np.float64), np.array(triangles, np.int64)
        lists = [np.array(own, np.int64) for own in electrode_nodes]
    except (TypeError, ValueError) as error:
        raise InputError(f"a mesh needs nodes, triangles and electrode_nodes: {error}") from None
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError(f"nodes must be (x, y) in metres, got shape {points.shape}")
    if corners.ndim != 2 or corners.shape[1] != 3 or set(corners.flat) != set(range(len(points))):
        raise InputError(
            "triangles must be rows of three node numbers, from 0, that use every node"
        )
    sides = points[corners[:, 1:]] - points[corners[:, :1]]
    if not (areas := abs(np.linalg.det(sides))).min() > 1e-12 * areas.max():
        raise InputError(f"triangle {areas.argmin()} has no area")
    pairs = np.sort(np.stack([corners, np.roll(corners, 1, 1)], 2), 2).reshape(-1, 2)
    edges, counts = np.unique(pairs, axis=0, return_counts=True)
    wall, segments = edges[counts == 1], []
    for number, own in enumerate(lists):
        if not len(covered := wall[np.isin(wall, own).all(1)]):
            raise InputError(f"electrode_nodes[{number}] holds no two neighbours on the boundary")
        segments.append(np.column_stack([np.full(len(covered), number), covered]))
    if len(segments) < 2:
        raise InputError("a mesh needs at least two electrodes")
    return Mesh(points, corners, np.concatenate(segments))
