"""Matérn priors, as a sparse R with RᵀR close to the inverse of their covariance (Vecchia, 1988).

The cells are taken from coarse to fine. Each row of R is one cell's difference from what its
nearest earlier cells predict for it by kriging, over that prediction's error. With weights that sum
to 1 the field's level stays free, as it does under plain differences. In a large field only the
coarsest cells, its knots, predict others, which keeps the factors of RᵀR sparse.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import scipy.spatial

from paladmm.base._errors import InputError
from paladmm.inference.problem._mesh import Mesh
from paladmm.inference.problem._spelling import Settings, listing, rounded

SMOOTHNESSES = (0.5, 1.5, 2.5, np.inf)
_NEIGHBOURS = {1: 12, 2: 20, 3: 24}  # by the number of axes
_MOST_KNOTS = 2000  # in one piece of a mesh
_NEAREST_KNOTS = {1: 6, 2: 8, 3: 12}  # that predict any other cell, by the number of axes
_AT_ONCE = 2**14  # rows of R
_SHORTNESS = 0.25  # which leaves 5% of the odds to lengths under a 24th of the mesh
_ANISOTROPY = 2.0  # for a further setting, as in Akaike's criterion
_NUGGET = 1e-8  # of the variance is uncorrelated, which keeps half of float64's digits in R


class Matern(NamedTuple):
    smoothness: float
    length: tuple[float, ...]  # along each axis of the mesh's places

    @classmethod
    def of(cls, settings: Settings, mesh: Mesh) -> Self:
        axes, length = mesh.places.shape[1], settings.get("length", ())
        (smoothness, *more) = settings.get("smoothness", (np.nan,))
        is_length = len(length) in (1, axes) and all(0 < value < np.inf for value in length)
        if smoothness not in SMOOTHNESSES or more or not is_length:
            raise InputError(
                f"matern takes both a smoothness of {listing(SMOOTHNESSES)}, and a length above 0 "
                f"for all {axes} axes or for each; or else neither"
            )
        return cls(smoothness, length * (axes // len(length)))

    def __str__(self) -> str:
        length = f"({listing(self.length)})" if len({*self.length}) > 1 else f"{self.length[0]:g}"
        return f"matern(smoothness={self.smoothness:g}, length={length})"

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        """`distance` is in lengths."""
        if self.smoothness == np.inf:
            return np.exp(-(distance**2) / 2)
        r = (2 * self.smoothness) ** 0.5 * distance
        return np.exp(-r) * (1 + r * ((self.smoothness > 1) + (self.smoothness > 2) * r / 3))


class MaternFamily:
    """The Matérn priors of one mesh. Their lengths are its extent times the powers of 2."""

    def __init__(self, mesh: Mesh, has_free_level: bool) -> None:
        self._mesh, self._has_free_level = mesh, has_free_level
        self._extent = float(np.ptp(mesh.places, axis=0).max()) or 1.0
        steps = np.linalg.norm(np.subtract(*mesh.places[mesh.pairs.T]), axis=1)
        self._shortest = float(np.quantile(steps, 0.1)) / 2 if len(steps) else self._extent
        self._orders: dict[tuple[float, ...], list[np.ndarray]] = {}

    @property
    def first(self) -> Matern:
        return Matern(2.5, (rounded(self._extent / 4),) * self._mesh.places.shape[1])

    def cost(self, prior: Matern) -> float:
        """Returns −2 log of the odds on its settings, which favour long and equal lengths.

        The first part is a penalised-complexity prior (Fuglstad et al., 2019).
        """
        length = float(np.exp(np.log(prior.length).mean()))
        return _SHORTNESS * self._extent / length + _ANISOTROPY * (len({*prior.length}) - 1)

    def beside(self, prior: Matern) -> Iterator[Matern]:
        """Yields the priors that are a step away in smoothness, in length or in both."""
        place = SMOOTHNESSES.index(prior.smoothness)
        nearby = SMOOTHNESSES[max(0, place - 1) : place + 2]
        for factor, smoothness in itertools.product((2, 1, 0.5), nearby[::-1]):
            yield from self._scaled(prior._replace(smoothness=smoothness), factor)

    def stretched(self, prior: Matern) -> Iterator[Matern]:
        """Yields the priors whose length differs along one axis."""
        is_open = (np.ptp(self._mesh.places, axis=0) > 0) & self._mesh.has_axes
        for axis in np.flatnonzero(is_open) if is_open.sum() > 1 else ():
            for factor in (0.5, 2):
                yield from self._scaled(prior, np.where(np.arange(len(is_open)) == axis, factor, 1))

    def _scaled(self, prior: Matern, factors: float | np.ndarray) -> Iterator[Matern]:
        length = np.multiply(prior.length, factors)
        on_ladder = self._extent * 2 ** np.round(np.log2(length / self._extent))
        length = np.where(np.abs(length / on_ladder - 1) < 0.01, on_ladder, length)
        if self._shortest <= length.min() and length.max() <= 4 * self._extent:
            yield prior._replace(length=tuple(map(rounded, length)))

    def root(self, prior: Matern) -> scipy.sparse.csr_array:
        """Returns R, for a field that varies by about 1 across the mesh."""
        ratios = tuple(float(f"{length / prior.length[0]:.2g}") for length in prior.length)
        if ratios not in self._orders:
            self._orders[ratios] = _ordered(self._mesh, self._mesh.places / ratios)
        rows = scipy.sparse.vstack([self._rows(prior, groups) for groups in self._orders[ratios]])
        return scipy.sparse.kron(rows, scipy.sparse.eye_array(self._mesh.width), "csr")

    def _rows(self, prior: Matern, groups: np.ndarray) -> scipy.sparse.csr_array:
        is_real, places = groups >= 0, (self._mesh.places / prior.length).T[:, groups]
        squares = sum(np.square(along[:, :, None] - along[:, None]) for along in places)
        matrices = prior.correlation(np.sqrt(squares))
        matrices *= is_real[:, :, None] & is_real[:, None]
        matrices += np.where(is_real, _NUGGET, 1)[:, None] * np.eye(is_real.shape[1])
        sides = np.stack([matrices[:, :-1, -1], is_real[:, :-1]], 2)
        weights, of_ones = np.linalg.solve(matrices[:, :-1, :-1], sides).transpose(2, 0, 1)
        variance = np.maximum(1 + _NUGGET - (weights * sides[:, :, 0]).sum(1), _NUGGET)
        has_row = is_real[:, :-1].any(1) | (not self._has_free_level)
        if self._has_free_level:
            lacking = (1 - weights.sum(1)) / np.where(has_row, of_ones.sum(1), 1)
            variance += lacking * (1 - weights.sum(1))
            weights = weights + lacking[:, None] * of_ones
            weights[:, 0] += 1 - weights.sum(1)  # rounding must not tie the level
        across = 1 - prior.correlation(np.array(self._extent / 2 / min(prior.length)))
        values = np.c_[-weights, np.ones(len(groups))] * np.sqrt(across / variance)[:, None]
        entries = values[is_real], (is_real.nonzero()[0], groups[is_real])
        return scipy.sparse.csr_array(entries, (len(groups), len(self._mesh.places)))[has_row]


def _ordered(mesh: Mesh, places: np.ndarray) -> list[np.ndarray]:
    """Returns blocks of rows, each with the cells that predict one, or −1, and then that cell.

    Each next knot is the farthest from all before it in its piece (Guinness, 2018).
    """
    count, of_knots, blocks = _NEIGHBOURS[places.shape[1]], [], []
    for piece in mesh.pieces:
        own, gaps = places[piece], np.full(len(piece), np.inf)
        knots = np.zeros(min(len(piece), _MOST_KNOTS), int)
        for k in range(len(knots)):
            knots[k] = gaps.argmax()
            squares = np.square(own - own[knots[k]]).sum(1)
            gaps = np.minimum(gaps, squares)
            gaps[knots[k]] = -1
            nearest = np.argpartition(squares[knots[:k]], count)[:count] if k > count else range(k)
            of_knots.append([*piece[knots[nearest]], *[-1] * (count - k), piece[knots[k]]])
        if len(rest := np.flatnonzero(gaps >= 0)):
            _, near = scipy.spatial.KDTree(own[knots]).query(own[rest], _NEAREST_KNOTS[len(own.T)])
            blocks += np.array_split(piece[np.c_[knots[near], rest]], 1 + len(rest) // _AT_ONCE)
    return [np.array(of_knots), *blocks]
