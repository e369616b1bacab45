"""The linearised posterior at the end of a search."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from paladmm.base._batches import on_device_of
from paladmm.physics._named import WHOLE

from ._quadratic import Spread
from ._search import Outcome
from ._unknowns import Unknowns


@dataclass(frozen=True)
class Posterior:
    """A Gaussian in u, entry by entry, and what else the figure shows."""

    unknowns: Unknowns
    is_named: bool  # whether the user's signal is a dict
    like: Tensor  # has its precision and device
    u: np.ndarray
    scale: float  # of the noise; NaN if nothing tells it
    spread: Spread
    pull: np.ndarray  # the slope of −log posterior at an entry that rests on a bound; else 0
    freedom: float  # of the noise's estimate
    errors: np.ndarray  # the residuals over the noise that was found
    is_wild: np.ndarray
    curve: np.ndarray  # rows of the first field's weight, χ² and the log evidence
    weight: float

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

    def interval(self, level: float) -> list[np.ndarray]:
        """An entry on a bound has its Gaussian cut off there, and an interval that starts there."""
        unknowns, deviation = self.unknowns, self.deviation
        width = scipy.special.stdtrit(self.freedom, (1 + level) / 2) * deviation
        lower, upper = (unknowns.signal(self.u + sign * width) for sign in (-1, 1))
        is_held = (self.pull != 0) & np.isfinite(deviation)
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

    def shaped(self, row: np.ndarray) -> Any:
        """Returns a value for each unknown, in the form of the user's x0."""
        parts = self.unknowns.packing.unpack(on_device_of(self.like, torch.from_numpy(row)[None]))
        return {name: part[0] for name, part in parts.items()} if self.is_named else parts[WHOLE][0]


def _cut_off(beyond: np.ndarray, level: float) -> np.ndarray:
    """Returns how far past a cut a unit Gaussian holds `level` of what is left beyond it."""
    tail = scipy.special.log_ndtr(-beyond) + np.log1p(-level)
    # Far out the difference is lost in rounding, and the tail is exponential.
    return np.where(
        beyond < 1e4, -scipy.special.ndtri_exp(tail) - beyond, -np.log1p(-level) / beyond
    )


def posterior_at(outcome: Outcome, is_named: bool) -> Posterior:
    """Bounds hold the estimate and cut the intervals, but do not narrow `std`."""
    chooser, box, u = outcome.chooser, outcome.box, outcome.u
    problem, unknowns = outcome.residuals.problem, outcome.residuals.unknowns
    plan, knows_noise = chooser.gaussian, problem.readings.sigma is not None
    choice, quadratic = plan.choice, chooser.at_the_noise_found()
    spread = box.face(quadratic, box.is_fixed).spread(quadratic)
    here = replace(quadratic, residual=outcome.residual, gap=u - unknowns.reference)
    slope = here.gradient(0 * u) / choice.scale**2
    # A positive parameter that has fallen to nothing beside its error is held by 0.
    has_run_off = plan.held & (box.lower > unknowns.bounds()[0]) & outcome.stop.is_converged
    is_held = ((u <= box.lower) | has_run_off) & (slope > 0) | (u >= box.upper) & (slope < 0)
    spare = max(1.0, np.count_nonzero(quadratic.weights) - choice.decided)
    factor = chooser.penalties[0].factor if chooser.penalties else 1.0
    return Posterior(
        unknowns=unknowns,
        is_named=is_named,
        like=problem.x0.real.new_zeros(0),
        u=u,
        scale=choice.scale if knows_noise or choice.freedom > 0 else np.nan,
        spread=spread,
        pull=slope * (is_held & ~box.is_fixed),
        freedom=np.inf if knows_noise and choice.scale == 1 else spare,
        errors=-outcome.residual * chooser.readings.factors / choice.scale,
        is_wild=chooser.readings.is_wild,
        curve=choice.curve * [factor, 1 if knows_noise else choice.scale**-2, 1],
        weight=factor * quadratic.weight,
    )
