"""Error bars for least squares that stay honest when the noise is not white (White, 1980).

The estimate is a linear map of the noise, so under a noise covariance C its own covariance is

    Σ = J⁺ C J⁺ᵀ

C is averaged over a few kinds of correlated and relative noise, each by its restricted likelihood
(Patterson and Thompson, 1971). No direction gets less variance than white noise gives it.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.linalg

from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.noise._noise_kinds import Kind, Predecessors, correlated_axes, long_axes
from paladmm.inference.problem._jacobian import Whole
from paladmm.inference.problem._spelling import rounded
from paladmm.inference.search._comparing import window_shares
from paladmm.inference.search._search import Outcome

_NOT_WHITE = 2 * np.log(30)  # −2 log of the odds against each departure from white noise
_CORRELATIONS = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)
_GROWTHS = ((0.5, 0.01), (1, 0.1), (1, 0.001))  # powers, and floors over the largest reading
_FINER_GROWTHS = tuple(itertools.product((0.5, 0.75, 1), 10 ** -np.arange(0.5, 5, 0.5)))
_LEAST_FREEDOM = 3  # readings of a sensor beyond the parameters, to tell its noise by


class Sandwich:
    """What the residuals add to the covariance of parameters whose noise was not named.

    Attributes:
        rows: their Gram matrix is the addition.
        sensors: those whose noise is likelier not to be white.
        notes: for the report.
    """

    def __init__(self, outcome: Outcome, quadratic: Quadratic, scale: float) -> None:
        self.rows, self.sensors, self.notes = np.zeros((0, len(outcome.u))), [], []
        residuals, assumptions = outcome.residuals, outcome.choices.assumptions
        noise = assumptions.noise
        names = [name for name, kind in noise.kinds.items() if kind.is_auto]
        if assumptions.penalties or not names or not isinstance(quadratic.jacobian, Whole):
            return
        root = outcome.box.factorised(quadratic, outcome.box.is_fixed).root(quadratic)
        effects = (quadratic.jacobian.times(root) * quadratic.weights).T
        errors = quadratic.weights * quadratic.residual / scale
        sizes = noise.sizes_of((residuals.y + outcome.residual) / residuals.weights)
        excess = np.zeros((len(root), len(root)))  # over the identity, which white noise gives
        for name in names:
            places = noise.members[name]
            has_noise = scale * np.abs(errors[places]).max() > assumptions.least_scale
            if not has_noise or len(places) < len(root) + _LEAST_FREEDOM:
                continue
            sensor = _Sensor(noise.grids[name], effects[places], errors[places], sizes[places])
            if (kind := sensor.likeliest()) != Kind():
                excess += sensor.mean_covariance() - effects[places].T @ effects[places]
                self.sensors.append(name)
                self.notes.append(
                    f"the residuals{f' of {name}' if name else ''} look like noise={str(kind)!r}, "
                    f"which the error bars allow for"
                )
        values, axes = np.linalg.eigh(excess)
        self.rows = scale * (axes * values.clip(0) ** 0.5).T[values > 0] @ root


class _Sensor:
    """One sensor's residuals under other kinds of noise. `effects` are the columns of J."""

    def __init__(
        self, grid: np.ndarray, effects: np.ndarray, errors: np.ndarray, sizes: np.ndarray
    ) -> None:
        self._grid = np.where(grid >= 0, grid - grid[grid >= 0].min(), -1)
        self._effects, self._sizes = effects, sizes
        self._columns = np.column_stack([np.linalg.qr(effects)[0], errors])
        self._steps = {
            axis: Predecessors.along(self._grid, axis, len(errors)) for axis in long_axes(grid)
        }
        self._tried: dict[Kind, tuple[float, float]] = {}  # each one's deviance and variance

    def likeliest(self) -> Kind:
        """Takes the growth, and then each axis' correlation. A departure starts a second round."""
        largest, best = self._sizes.max(), Kind()
        for _ in range(2):
            growths = (_FINER_GROWTHS if best.power else _GROWTHS) if largest else ()
            kinds = [replace(best, power=p, floor=rounded(share * largest)) for p, share in growths]
            best = min([replace(best, power=0.0, floor=0.0), *kinds], key=self._deviance)
            for axis in self._steps:
                kinds = [best.correlated(self._grid, axis, value) for value in _CORRELATIONS]
                best = min(kinds, key=self._deviance)
        return best

    def mean_covariance(self) -> np.ndarray:
        """Returns JᵀCJ, averaged over the kinds that were tried."""
        shares = window_shares(np.array([deviance for deviance, _ in self._tried.values()]))
        return np.sum(
            [
                share * max(variance, self._variance_that_counts(kind)) * self._covariance(kind)
                for share, (kind, (_, variance)) in zip(shares, self._tried.items(), strict=True)
                if share
            ],
            axis=0,
        )

    def _deviance(self, kind: Kind) -> float:
        if kind not in self._tried:
            columns, log_determinant = self._columns, 0.0
            if kind.power:
                gains = 1 / kind.growth(self._sizes)
                columns, log_determinant = columns * gains[:, None], np.log(gains).sum()
            for axis, correlation in (axes := correlated_axes(kind, self._grid)):
                columns, gains = self._steps[axis].decorrelated(columns, correlation)
                log_determinant += np.log(gains).sum()
            gram, freedom = columns.T @ columns, len(columns) - len(columns.T) + 1
            volume = np.linalg.slogdet(gram[:-1, :-1])[1]
            log_misfit = np.linalg.slogdet(gram)[1] - volume
            odds = _NOT_WHITE * (len(axes) + bool(kind.power))
            deviance = freedom * log_misfit + volume - 2 * log_determinant + odds
            self._tried[kind] = deviance, np.exp(log_misfit) / freedom
        return self._tried[kind][0]

    def _variance_that_counts(self, kind: Kind) -> float:
        """Returns that of the readings that decide the estimate, which a flat rest can hide."""
        leverage = np.square(self._columns[:, :-1]).sum(1)
        expected = leverage * (1 - leverage) @ kind.growth(self._sizes) ** 2
        return leverage @ self._columns[:, -1] ** 2 / expected if expected > 0 else 0.0

    def _covariance(self, kind: Kind) -> np.ndarray:
        """Returns JᵀCJ for a unit variance. Along an axis, C's inverse has three diagonals."""
        effects, is_read = self._effects * kind.growth(self._sizes)[:, None], self._grid >= 0
        spread = np.where(is_read[..., None], effects[self._grid], 0)
        for axis, correlation in correlated_axes(kind, self._grid):
            lines = np.moveaxis(spread, axis, 0)
            bands = np.outer([-correlation, 1 + correlation**2], np.ones(len(lines)))
            bands[1, [0, -1]] = 1
            solved = scipy.linalg.solveh_banded(bands, lines.reshape(len(lines), -1))
            spread = np.moveaxis(solved.reshape(lines.shape), 0, axis) * (1 - correlation**2)
        return effects.T @ spread[is_read]
