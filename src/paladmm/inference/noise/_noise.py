"""The noise of all the readings, as the W that makes W · residuals white.

W is diag(weights) · mixing. The mixing takes from each reading what earlier ones predict for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from paladmm.inference.problem._residuals import Residuals

from ._noise_kinds import Kind, Predecessors, correlated_axes, grids_of

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


@dataclass(frozen=True, eq=False)
class Noise:
    grids: dict[str, np.ndarray]  # as `grids_of` gives them
    kinds: dict[str, Kind]
    is_known: bool  # whether σ was given
    sizes: np.ndarray  # |F(x)|, in the user's units
    sensors: np.ndarray  # numbers the readings whose σ is found apart
    logs: np.ndarray  # of each of those sensors' factor

    @classmethod
    def of(cls, residuals: Residuals, kinds: dict[str, Kind]) -> Self:
        readings, count = residuals.problem.readings, len(residuals.y)
        grids, is_known = grids_of(readings, residuals.present), readings.sigma is not None
        sensors = readings.arrangement.numbers(len(residuals.present))[residuals.present]
        sensors = sensors * (not is_known)  # σ has weighed them against each other
        own = {name: kinds.get(name, Kind()).before_the_choice(0) for name in grids}
        noise = cls(grids, own, is_known, np.ones(count), sensors, np.zeros(sensors.max() + 1))
        if not any(kind.power for kind in own.values()):
            return noise
        # Until F(x) is near y, a reading that happens to be small must not count for much.
        sizes = noise.sizes_of(residuals.y / residuals.weights)
        for places in noise.members.values():
            sizes[places] = sizes[places].clip(
                np.median(sizes[places]) or sizes[places].mean() or 1
            )
        return replace(noise, sizes=sizes)

    @classmethod
    def white(cls, count: int) -> Self:
        """Returns that of a row of readings whose deviation is known to be 1."""
        grids, sensors = {"": np.arange(count)[:, None]}, np.zeros(count, int)
        return cls(grids, {"": Kind()}, True, np.ones(count), sensors, np.zeros(1))

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        return {name: grid[grid >= 0] for name, grid in self.grids.items()}

    def sizes_of(self, readings: np.ndarray) -> np.ndarray:
        """Returns their magnitudes. Both parts of a complex one have the same."""
        sizes = np.zeros(len(readings))
        for name, grid in self.grids.items():
            parts = readings[grid].clip(0) if self.kinds[name].is_poisson else readings[grid]
            own = np.linalg.norm(parts, axis=-1, keepdims=True)
            sizes[grid[grid >= 0]] = np.broadcast_to(own, grid.shape)[grid >= 0]
        return sizes

    def growth(self, sizes: np.ndarray) -> np.ndarray:
        """Returns each reading's deviation over σ, if they have these sizes."""
        growth = np.ones(len(sizes))
        for name, places in self.members.items():
            if self.kinds[name].power:
                own = self.kinds[name].growth(sizes[places])
                growth[places] = own.clip(1e-12 * own.max())
        return growth

    def tempering(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray | float:
        """Returns the share of each residual that counts as evidence against it.

        Noise that grows with the readings is skewed, as counts are. So a residual is also measured
        by the noise halfway to its reading, which is close to its deviance.
        """
        if not any(kind.power for kind in self.kinds.values()):
            return 1.0
        halfway = self.growth(self.sizes_of((y + predicted) / 2))
        return (self.growth(self.sizes) / halfway).clip(max=1)

    @cached_property
    def deviations(self) -> np.ndarray:
        """Each reading's, over the scale s that is found.

        With no σ, each sensor's W keeps its determinant, so that a kind cannot pass for a scale.
        """
        deviations = self.growth(self.sizes)
        for places in () if self.is_known else self.members.values():
            own = deviations[places] / self._innovations[1][places]
            deviations[places] /= np.exp(np.log(own).mean())
        return deviations / np.exp(self.logs)[self.sensors]

    @cached_property
    def weights(self) -> np.ndarray:
        return 1 / self.deviations

    @cached_property
    def mixing(self) -> Matrix | None:
        if (matrix := self._innovations[0]) is None:
            return None
        outward, inward = (scipy.sparse.diags_array(self.deviations**power) for power in (1, -1))
        return outward @ matrix @ inward

    @property
    def log_determinant(self) -> float:
        return float(np.log(self._innovations[1] / self.deviations).sum())

    def is_like(self, other: Self) -> bool:
        is_same = [k.correlation for k in self.kinds.values()] == [
            k.correlation for k in other.kinds.values()
        ]
        return is_same and np.allclose(self.weights, other.weights, 1e-12, 0)

    def mixed(self, residuals: np.ndarray) -> np.ndarray:
        return residuals if self.mixing is None else self.mixing @ residuals

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        return self.weights * self.mixed(residuals)

    def misfit(self, residuals: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.square(self.whitened(residuals)).sum())

    def balancing(self, whitened: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """Returns the change in `logs` that gives each sensor the noise that its residuals show."""
        misfits = np.bincount(self.sensors, whitened**2)
        freedom = np.bincount(self.sensors, 1 - leverage).clip(0)
        # A log-normal prior on each factor keeps x from fitting one sensor exactly.
        pull = self.logs
        change = np.log((freedom + 1 - pull.clip(max=0)) / (misfits + 1 + pull.clip(min=0))) / 2
        return change - change[self.sensors].mean()

    @cached_property
    def _innovations(self) -> tuple[Matrix | None, np.ndarray]:
        """The triangle that whitens unit noise, unless that is white already; and its diagonal."""
        count = len(self.sizes)
        if not any(kind.correlation or kind.matrix is not None for kind in self.kinds.values()):
            return None, np.ones(count)
        matrix: Matrix = scipy.sparse.eye_array(count, format="csr")
        for name, grid in self.grids.items():
            for axis, correlation in correlated_axes(self.kinds[name], grid):
                steps = Predecessors.along(grid, axis, count)
                matrix = scipy.sparse.csr_array(steps.decorrelated(matrix, correlation)[0])
        for name, places in self.members.items():
            if (correlations := self.kinds[name].matrix) is not None:
                is_used, step = self.grids[name].ravel() >= 0, np.eye(count)
                lower = np.linalg.cholesky(correlations[np.ix_(is_used, is_used)])
                step[np.ix_(places, places)] = scipy.linalg.lapack.dtrtri(lower, 1)[0]
                matrix = step @ matrix
        return matrix, matrix.diagonal()
