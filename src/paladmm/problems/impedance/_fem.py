"""The complete electrode model by linear finite elements, on the CPU in float64.

The nodes are sorted into layers by their distance from the electrodes, which makes the matrix
block tridiagonal. Eliminating the layers from the inside leaves the electrodes' own admittance.
The same factors then give the field of every electrode, and by reciprocity any derivative.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor

from paladmm.base._errors import InputError

from ._classes import conductivity_of, contrast_of
from ._mesh import Mesh

_AT_ONCE = 8  # samples; more fall out of the cache


class Factors(NamedTuple):
    transfer: Tensor  # (B, L, L): the electrodes' potentials for a unit current into each
    passes: list[Tensor]  # from each layer's potentials, those of the layer inside it


class Elements:
    """The finite elements, with the nodes and then the electrodes as unknowns, in siemens."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.electrodes, count = mesh, mesh.electrodes, len(mesh.nodes)
        self._edges, self._stiffness = mesh.stiffness
        owner, first, second = mesh.segments.T
        links = np.concatenate(
            [self._edges, np.c_[first, owner + count], np.c_[second, owner + count]]
        )
        size = count + self.electrodes
        graph = scipy.sparse.csr_array((np.ones(len(links)), links.T), (size, size))
        depth = scipy.sparse.csgraph.dijkstra(
            graph, False, np.arange(count, size), unweighted=True, min_only=True
        )
        if not np.isfinite(depth).all():
            raise InputError("a part of the mesh is not connected to any electrode")
        self._layer = (depth.max() - depth).astype(int)
        self._sizes, order = np.bincount(self._layer), np.argsort(self._layer, kind="stable")
        self._position = np.argsort(order)
        self._within = self._position - np.append(0, self._sizes.cumsum())[self._layer]
        areas = self._sizes * (self._sizes + np.append(self._sizes[1:], 0))
        self._starts = np.append(0, areas.cumsum())
        of_edges = self._scatter(*self._edges.T) @ self._stiffness
        # ∫(u − U)² over a segment, as three springs.
        lengths = np.linalg.norm(mesh.nodes[first] - mesh.nodes[second], axis=1)
        springs = sum(self._scatter(end, owner + count) for end in (first, second)) / 2
        to_owner = scipy.sparse.csr_array((lengths, (np.arange(len(owner)), owner)))
        of_contacts = (springs - self._scatter(first, second) / 6) @ to_owner
        both = scipy.sparse.hstack([of_edges, of_contacts]).tocsr()
        filled = np.flatnonzero(np.diff(both.indptr))
        self._filled, self._assembly = torch.from_numpy(filled), both[filled]

    def _scatter(self, first: np.ndarray, second: np.ndarray) -> Any:
        """Returns each spring's entries in the blocks [own layer | next layer], laid end to end."""
        rows, columns = np.r_[first, second, first, second], np.r_[first, second, second, first]
        signs = np.repeat([1.0, 1.0, -1.0, -1.0], len(first))
        layer, outwards = self._layer[rows], self._layer[columns] - self._layer[rows]
        width = self._sizes[layer] + np.append(self._sizes[1:], 0)[layer]
        places = self._starts[layer] + self._within[rows] * width + self._within[columns]
        places, kept = places + outwards * self._sizes[layer], outwards >= 0
        springs = np.tile(np.arange(len(first)), 4)
        shape = self._starts[-1], len(first)
        return scipy.sparse.csr_array((signs[kept], (places[kept], springs[kept])), shape)

    def factorise(self, conductances: Tensor, contacts: Tensor, keep: bool = True) -> Factors:
        """Factorises for (B, triangles) conductances, and (B, L) of the contacts for each metre."""
        pairs = zip(conductances.split(_AT_ONCE), contacts.split(_AT_ONCE), strict=True)
        parts = [self._factorise(*pair, keep) for pair in pairs]
        passes = [torch.cat(layer) for layer in zip(*(part.passes for part in parts), strict=True)]
        return Factors(torch.cat([part.transfer for part in parts]), passes)

    def _factorise(self, conductances: Tensor, contacts: Tensor, keep: bool) -> Factors:
        entries = conductances.new_zeros(len(conductances), self._starts[-1])
        values = self._assembly @ torch.cat([conductances, contacts], 1).numpy().T
        entries[:, self._filled] = torch.from_numpy(values.T)
        passes, inner = [], 0.0
        for size, (start, end) in zip(self._sizes, itertools.pairwise(self._starts), strict=True):
            block = entries[:, start:end].view(len(entries), size, -1)
            own, coupling = block[..., :size] - inner, block[..., size:]
            if coupling.numel():
                root = torch.linalg.cholesky_ex(own).L
                half = torch.linalg.solve_triangular(root, coupling, upper=False)
                inner = half.mT @ half
                if keep:
                    passes.append(-torch.linalg.solve_triangular(root.mT, half, upper=True))
        # Potentials are fixed only up to a constant, so their mean is set to 0.
        ground = own.diagonal(0, 1, 2).mean(1)[:, None, None]
        transfer = torch.linalg.inv_ex(own + ground / self.electrodes).inverse
        return Factors(transfer - 1 / ground / self.electrodes, passes)

    def drops(self, factors: Factors) -> Tensor:
        """Returns (B, edges, L): the drop along each edge, for a unit current at each electrode."""
        potentials = self._potentials(factors)
        first, second = torch.from_numpy(self._position[self._edges.T])
        return potentials.index_select(1, first) - potentials.index_select(1, second)

    def fields(self, factors: Factors) -> Tensor:
        """Returns (B, triangles, 2, L) in float32: those potentials' gradients, times √area."""
        corners = torch.from_numpy(self._position[self.mesh.triangles])
        potentials = self._potentials(factors).float().index_select(1, corners.flatten())
        return torch.from_numpy(self.mesh.gradients).float() @ potentials.unflatten(1, (-1, 3))

    def _potentials(self, factors: Factors) -> Tensor:
        layers = [factors.transfer]
        for step in reversed(factors.passes):
            layers.append(step @ layers[-1])
        return torch.cat(layers[::-1], 1)

    def by_triangle(self, by_edge: Tensor) -> Tensor:
        """Turns derivatives by the edges' conductances into ones by the triangles'."""
        return torch.from_numpy((self._stiffness.T @ by_edge.numpy().T).T)


@functools.lru_cache(maxsize=32)
def elements_of(mesh: Mesh) -> Elements:
    return Elements(mesh)


@functools.lru_cache(maxsize=32)
def sampling_of(mesh: Mesh, pixels: int) -> Any:
    return mesh.sampling(pixels)


def mixed(mesh: Mesh, x: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each triangle's conductivity, and its contrast (σ − 1)/(σ + 1).

    A mean of the pixels' contrasts, not of their conductivities, is how fine inclusions add up.
    """
    pixels = contrast_of(x).flatten(1).numpy()
    contrast = torch.from_numpy((sampling_of(mesh, x.shape[-1]) @ pixels.T).T)
    return conductivity_of(contrast), contrast


def _onto_pixels(mesh: Mesh, by_triangle: Tensor, contrast: Tensor, x: Tensor) -> Tensor:
    """Takes derivatives back through `mixed`."""
    by_contrast = by_triangle * 2 / (1 - contrast).square()
    spread = torch.from_numpy((sampling_of(mesh, x.shape[-1]).T @ by_contrast.numpy().T).T)
    return spread.reshape(-1, *x.shape[1:]) * 2 / (x + 1).square()


class Transfer(torch.autograd.Function):
    """The map from pixels of relative conductivity to (B, L, L), for a background of 1."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, mesh: Mesh, contacts: Tensor) -> Tensor:
        wide = x.cpu().double()
        conductances, contrast = mixed(mesh, wide)
        contacts = contacts.expand(len(x), -1)
        factors = elements_of(mesh).factorise(conductances, contacts, ctx.needs_input_grad[0])
        ctx.kept = mesh, wide, contrast, factors, x.device, x.dtype
        return factors.transfer

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        mesh, wide, contrast, factors, device, dtype = ctx.kept
        drops = elements_of(mesh).drops(factors)
        by_triangle = elements_of(mesh).by_triangle(-((drops @ upstream) * drops).sum(2))
        slope = _onto_pixels(mesh, by_triangle, contrast, wide)
        return slope.to(dtype).to(device), None, None


def entry_jacobian(mesh: Mesh, x: Tensor, contacts: Tensor) -> Tensor:
    """Returns the Jacobian of the transfer matrix's upper triangle, at one x in float64."""
    elements, (conductances, contrast) = elements_of(mesh), mixed(mesh, x)
    (drops,) = elements.drops(elements.factorise(conductances, contacts))
    rows, columns = torch.triu_indices(elements.electrodes, elements.electrodes)
    by_triangle = elements.by_triangle(-(drops[:, rows] * drops[:, columns]).T)
    return _onto_pixels(mesh, by_triangle, contrast, x)


@functools.lru_cache(maxsize=4)
def water_jacobian(mesh: Mesh, pixels: int, contact: float) -> Tensor:
    with torch.inference_mode(False):
        water = torch.ones(1, pixels, pixels, dtype=torch.float64)
        return entry_jacobian(mesh, water, water.new_full((1, mesh.electrodes), contact)).float()
