"""A regular grid on which the learned prior sees a mesh, or parts of different shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import torch
from scipy.spatial import KDTree
from torch import Tensor

from paladmm.base._measured import Measured

_PIXELS_AN_ENTRY, _MOST_PIXELS = 2.2, 2**16
_MOST_MODES = 3000  # entries of a mesh, up to which it gets its own cosines


class Canvas(Measured):
    """Each pixel shows one entry, its `source`. An entry is read back as a mean of pixels.

    The pixels and weights of that mean are listed beside their `entries`. An empty canvas stands
    for fields that are a regular grid already.
    """

    names = ("source", "entries", "pixels", "weights", "centres")
    source: Tensor
    entries: Tensor
    pixels: Tensor
    weights: Tensor
    centres: Tensor  # one pixel for each entry

    def draw(self, fields: Tensor) -> Tensor:
        return fields.flatten(1)[:, self.source.long()] if self.source.numel() else fields

    def redraw(self, fields: Tensor, drawn: Tensor, changed: Tensor) -> Tensor:
        """Returns the fields, after their picture `drawn` has become `changed`."""
        if not self.source.numel():
            return changed
        shares = (changed - drawn).flatten(1)[:, self.pixels.long()] * self.weights
        return fields.flatten(1).index_add(1, self.entries.long(), shares).view(fields.shape)

    def sample(self, drawn: Tensor, shape: torch.Size) -> Tensor:
        """Returns the fields that a picture shows at their centres, with its edges kept sharp."""
        return (
            drawn.flatten(1)[:, self.centres.long()].view(shape) if self.source.numel() else drawn
        )


class Picture(NamedTuple):
    """One part's entries, by their numbers, as (fields, *grid)."""

    source: Tensor
    inside: Tensor  # False beyond a mesh's edge
    nearest: tuple[Tensor, Tensor] | None = None  # a mesh's entries, and a pixel's number for each


def mesh_picture(numbers: Tensor, points: np.ndarray) -> Picture:
    """Returns the (fields, entries) `numbers` on a grid, each pixel with its nearest point's."""
    low, sides = points.min(0), np.ptp(points, axis=0)
    points, sides = (points - low)[:, sides > 0], sides[sides > 0]
    pixels = min(_MOST_PIXELS, _PIXELS_AN_ENTRY * len(points))
    counts = np.maximum(4, np.rint(sides * (pixels / sides.prod()) ** (1 / len(sides))))
    # Nearly equal sides become equal, so that the picture can be transposed.
    counts = np.where(counts > 0.85 * counts.max(), counts.max(), counts).astype(int)
    axes = [np.linspace(0, side, count) for side, count in zip(sides, counts, strict=True)]
    places = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(sides))
    tree = KDTree(points)
    distances, owners = tree.query(places)
    spacing, _ = tree.query(points, [min(4, len(points))])
    inside = torch.from_numpy(distances <= 0.7 * spacing[owners, 0]).view(*counts)
    source = numbers[:, torch.from_numpy(owners)].view(len(numbers), *counts)
    nearest = torch.from_numpy(KDTree(places).query(points)[1])
    fields = len(places) * torch.arange(len(numbers))[:, None]
    return Picture(
        source, inside.expand_as(source), (numbers.flatten(), (fields + nearest).flatten())
    )


def mesh_modes(points: np.ndarray) -> Tensor:
    """Returns the eigenvectors of the Laplacian between near points, if there are few enough."""
    if not 3 < (count := len(points)) <= _MOST_MODES:
        return torch.zeros(0)
    _, near = KDTree(points).query(points, min(count, 3 * points.shape[1] + 1))
    rows = np.arange(count).repeat(near.shape[1])
    edges = scipy.sparse.csr_array((np.ones(near.size), (rows, near.ravel())), (count, count))
    laplacian = scipy.sparse.csgraph.laplacian((edges + edges.T).toarray())
    return torch.from_numpy(scipy.linalg.eigh(laplacian)[1])


def canvas_of(pictures: list[Picture]) -> Canvas:
    """Returns the parts as channels of one grid. A smaller one, or a number, is stretched."""
    meshes = [picture for picture in pictures if picture.nearest is not None]
    dims = max(picture.source.ndim for picture in meshes or pictures) - 1
    shapes = [_in_dims(picture.source, dims).shape[1:] for picture in meshes or pictures]
    grid = [max(sizes) for sizes in zip(*shapes, strict=True)]
    sources, pairs, centres, first = [], [], [], 0
    for picture in pictures:
        source, inside = (_stretched(_in_dims(part, dims), grid) for part in picture[:2])
        pixels = torch.arange(source.numel()).view(source.shape)
        own = _in_dims(picture.source, dims)
        stretched = own.flatten(), _stretched(pixels, own.shape[1:]).flatten()
        entries, nearest = picture.nearest or stretched
        is_smaller = ~torch.isin(entries, source[inside])  # than a pixel
        pairs.append(torch.stack([source[inside], first + pixels[inside]]))
        pairs.append(torch.stack([entries, first + nearest])[:, is_smaller])
        centres.append(first + nearest)
        sources.append(source)
        first += source.numel()
    entries, pixels = torch.cat(pairs, 1)
    tensors = {"source": torch.cat(sources), "centres": torch.cat(centres)}
    tensors |= {"entries": entries, "pixels": pixels, "weights": 1 / entries.bincount()[entries]}
    return Canvas(**{name: values.float() for name, values in tensors.items()})


def _in_dims(part: Tensor, dims: int) -> Tensor:
    extra = part.ndim - 1 - dims
    if extra > 0:
        return part.flatten(-1 - extra)
    return part.reshape(len(part), *[1] * -extra, *part.shape[1:])


def _stretched(part: Tensor, grid: Sequence[int]) -> Tensor:
    for axis, size in enumerate(grid, 1):
        part = part.index_select(axis, torch.arange(size) * part.shape[axis] // size)
    return part
