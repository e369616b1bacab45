"""The linearised posterior, in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from paladmm.base._batches import on_device_of
from paladmm.base._errors import InputError
from paladmm.inference.linear._quadratic import Spread
from paladmm.inference.problem._unknowns import Unknowns
from paladmm.physics._named import WHOLE

from ._departures import Gaussian, Rows

_BESIDE = 0.05  # of its Gaussian width, that an interval always reaches beyond the estimate


@dataclass(frozen=True)
class Posterior:
    """How u scatters, and what else the figure shows."""

    unknowns: Unknowns
    is_named: bool  # whether the user's signal is a dict
    like: Tensor  # has its precision and device
    u: np.ndarray
    scale: float  # of the noise; NaN if nothing tells it
    spread: Spread
    departures: Gaussian | Rows
    pull: np.ndarray  # the slope of −log posterior at an entry that rests on a bound; else 0
    freedom: float  # of the noise's estimate
    errors: np.ndarray  # the residuals over the noise that was found
    numbers: np.ndarray  # their places in the flattened y
    is_outlier: np.ndarray
    curve: np.ndarray  # rows of the first field's weight, χ² and the log evidence
    weight: float
    notes: list[str]  # the report's last lines

    @property
    def deviation(self) -> np.ndarray:
        """In u."""
        if np.isnan(self.scale):
            return np.where(self.spread.variance > 0, np.inf, 0)
        return self.scale * self.spread.variance**0.5

    @property
    def std(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.deviation * self.unknowns.slope(self.u)

    @property
    def resolution(self) -> np.ndarray:
        return self.spread.resolution.clip(0, 1) * np.isfinite(self.spread.variance)

    def moved(self, steps: np.ndarray) -> np.ndarray:
        """Returns x after steps in u.

        A positive parameter that is within its error of 0 moves linearly, as far as 0. The data
        tells x there, and not its logarithm.
        """
        unknowns = self.unknowns
        is_linear = unknowns.is_log & unknowns.is_parameter & (self.deviation > 1)
        steps = np.where(is_linear, np.log((1 + steps).clip(1e-300)), steps)
        return unknowns.signal(self.u + steps)

    def interval(self, level: float) -> list[np.ndarray]:
        """An entry on a bound has its Gaussian cut off there, and an interval that starts there."""
        unknowns, deviation = self.unknowns, self.deviation
        width = scipy.special.stdtrit(self.freedom, (1 + level) / 2) * deviation
        lower, upper = (self.moved(sign * width) for sign in (-1, 1))
        if self._has_heavy_tails:
            ends = np.quantile(self.departures.stored().rows, [(1 - level) / 2, (1 + level) / 2], 0)
            # The estimate is a mode, and may lie beyond them.
            near = _BESIDE * width
            ends = np.stack([np.minimum(ends[0], -near), np.maximum(ends[1], near)])
            lower, upper = unknowns.signal(self.u + ends)
        is_held = (
            (self.pull != 0)
            & np.isfinite(deviation)
            & (unknowns.is_parameter | (not self._has_heavy_tails))
        )
        slopes, reach = self.pull[is_held] * deviation[is_held], np.zeros(len(deviation))
        reach[is_held] = np.sign(slopes) * deviation[is_held] * _cut_off(np.abs(slopes), level)
        # A positive entry that has run off to 0 is linear in x there, and not in its logarithm.
        has_run_off = unknowns.is_log & (self.u > unknowns.bounds()[0]) & (self.pull > 0)
        x = unknowns.signal(self.u)
        end = np.where(has_run_off, x * (1 + reach), unknowns.signal(self.u + reach))
        x, end = np.where(has_run_off, unknowns.limits[0].clip(0), x), end.clip(*unknowns.limits)
        return [
            np.where(is_held, np.minimum(x, end), lower),
            np.where(is_held, np.maximum(x, end), upper),
        ]

    @property
    def _has_heavy_tails(self) -> bool:
        return isinstance(self.departures, Rows) and self.departures.is_a_chain

    def covariance(self) -> np.ndarray:
        slope, is_open = self.unknowns.slope(self.u), np.isinf(self.deviation)
        covariance = self.departures.covariance() * slope * slope[:, None]
        covariance[is_open], covariance[:, is_open] = np.nan, np.nan
        covariance[is_open, is_open] = np.inf
        return covariance

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Returns rows of x."""
        return self.moved(self.steps(count, seed))

    def steps(self, count: int, seed: int) -> np.ndarray:
        """Returns draws less u. They allow for the noise's own error, as the intervals do."""
        if len(places := np.flatnonzero(np.isinf(self.deviation))):
            name = self.unknowns.label(int(places[0]))
            raise InputError(f"nothing limits the error of {name}, so there are no draws")
        steps = self.departures.draws(count, random := np.random.default_rng(seed))
        if self.freedom < np.inf and not self._has_heavy_tails:
            steps = steps * np.sqrt(self.freedom / random.chisquare(self.freedom, (count, 1)))
        return steps

    def shaped(self, rows: np.ndarray) -> Any:
        """Returns a value for each unknown in the form of the user's x0; or rows of such."""
        batch = on_device_of(self.like, torch.from_numpy(np.atleast_2d(rows)))
        parts = self.unknowns.packing.unpack(batch)
        parts = {name: part if rows.ndim > 1 else part[0] for name, part in parts.items()}
        return parts if self.is_named else parts[WHOLE]


def _cut_off(beyond: np.ndarray, level: float) -> np.ndarray:
    """Returns how far past a cut a unit Gaussian holds `level` of what is left beyond it."""
    tail = scipy.special.log_ndtr(-beyond) + np.log1p(-level)
    # Far out the difference is lost in rounding, and the tail is exponential.
    return np.where(
        beyond < 1e4, -scipy.special.ndtri_exp(tail) - beyond, -np.log1p(-level) / beyond
    )
