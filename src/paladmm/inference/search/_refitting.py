"""The estimate: a search, which is repeated if it finds outliers or has misjudged the noise.

An outlier is marked as missing and the search starts afresh, so its value has no effect at all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.inference.linear._exact import Exact
from paladmm.inference.noise._leaving_out import LinearFit
from paladmm.inference.noise._noise import Noise
from paladmm.inference.noise._noise_kinds import Kind, grids_of
from paladmm.inference.noise._outliers import (
    far_from_the_rest,
    find_outliers,
    resolution,
    unchecked,
)
from paladmm.inference.posterior._concerns import fit_concerns
from paladmm.inference.problem._jacobian import Products, Whole
from paladmm.inference.problem._residuals import Residuals, as_array, named, shaped_like
from paladmm.inference.problem._single import NoiseScale
from paladmm.inference.problem._unknowns import Unknowns
from paladmm.physics.black_box._solves import Troubles
from paladmm.solvers.judging._fit import listed, names_of
from paladmm.solvers.posing._problem import pose
from paladmm.solvers.posing._readings import Readings

from ._choosing import Options
from ._search import Outcome, Progress, Search
from ._unmasking import linear_fit, masked_suspects

_MOST_SEARCHES = 5  # each without the outliers that the last one showed
_LARGEST = 1e150  # reading over σ, whose square float64 holds


class Voice(NamedTuple):
    """How a search tells of its progress."""

    say: Callable[[str], None] = lambda line: None
    progress: Progress = lambda number, iterate: None


def estimate(
    readings: Readings,
    x0: Tensor,
    unknowns: Unknowns,
    options: Options,
    troubles: Troubles,
    voice: Voice | None = None,
    outliers: np.ndarray | bool = False,
) -> Outcome:
    """Returns one sample's outcome. Correlated noise that was not named must end in a fit.

    `outliers` are those that an earlier estimate has found, and stay out.
    """
    refits = _Refits(readings, x0, unknowns, troubles, voice := voice or Voice())
    outcome = refits.without_outliers(options, outliers)
    kinds = outcome.choices.assumptions.noise.kinds
    guessed = [name for name, kind in kinds.items() if kind.is_auto and kind.correlation]
    if not guessed or not fit_concerns(outcome):
        return outcome
    voice.say("correlated noise ends in a misfit, so it starts again with white noise")
    white = options.noise | dict.fromkeys(guessed, Kind())
    return refits.without_outliers(options._replace(noise=white), outliers)


class _Refits:
    """Its arrays have an entry for each real number of y, whether or not that was read."""

    def __init__(
        self, readings: Readings, x0: Tensor, unknowns: Unknowns, troubles: Troubles, voice: Voice
    ) -> None:
        self._readings, self._x0, self._unknowns = readings, x0, unknowns
        self._troubles, self._voice, self._y = troubles, voice, as_array(readings.y)[0]
        is_missing = readings.y.isnan()
        if readings.sigma is not None:
            is_missing = is_missing | readings.sigma.isinf()
        is_read = ~is_missing.cpu().numpy().repeat(len(self._y) // is_missing.numel())
        self._grids = {
            name: np.where(is_read[grid], grid, -1)
            for name, grid in grids_of(readings, np.ones(len(is_read), bool)).items()
            if is_read[grid].any()
        }

    def without_outliers(self, options: Options, outliers: np.ndarray | bool) -> Outcome:
        """Returns the last search that has confirmed all the outliers that it was run without."""
        if not options.robust:
            return self._search(np.zeros(len(self._y), bool), options)
        with np.errstate(over="ignore"):
            is_out = self._whole_readings(far_from_the_rest(self._y, self._grids) | outliers)
        tried: dict[bytes, Outcome] = {}
        standing, was_tried = None, is_out
        while is_out.tobytes() not in tried and len(tried) < _MOST_SEARCHES:
            outcome, found = self._reviewed(self._search(is_out, options), is_out)
            is_masked, found = self._masked(outcome), found | outliers
            outcome = outcome._replace(is_unchecked=outcome.is_unchecked | is_masked)
            tried[is_out.tobytes()] = outcome
            if found[is_out].all():
                standing = outcome
            is_out = self._whole_readings(found | is_masked & ~was_tried)
            was_tried = was_tried | is_out
        return standing or max(tried.values(), key=lambda outcome: len(outcome.residual))

    def _masked(self, outcome: Outcome) -> np.ndarray:
        """Returns the readings that may have bent the choice of a Gaussian prior to suit them."""
        is_suspect, assumptions = np.zeros(len(self._y), bool), outcome.choices.assumptions
        is_whole = isinstance(outcome.quadratic.jacobian, Whole)
        if is_whole and assumptions.shares_a_weight and not assumptions.has_heavy_tails:
            least = self._least_scale(outcome, outcome.residuals)
            is_suspect[outcome.residuals.present] = masked_suspects(outcome, least)
        return is_suspect

    def _least_scale(self, outcome: Outcome, residuals: Residuals) -> float:
        """Returns the least noise to judge readings by: σ, or half a step of rounded readings."""
        assumptions = outcome.choices.assumptions
        if assumptions.noise.is_known:
            return max(1.0, assumptions.least_scale)
        step = resolution(self._y[residuals.present], residuals.weights)
        return max(step / 2, assumptions.least_scale)

    def _whole_readings(self, is_out: np.ndarray) -> np.ndarray:
        """Both parts of a complex reading go together."""
        for grid in self._grids.values() if is_out.any() else ():
            is_out[grid[(is_out[grid] & (grid >= 0)).any(-1)]] = True
        return is_out

    def _residuals(self, y: np.ndarray) -> Residuals:
        readings = self._readings._replace(y=shaped_like(self._readings.y, y[None]))
        sizes = (readings.y if readings.sigma is None else readings.y / readings.sigma).abs()
        if names := names_of(readings, sizes.cpu().double() > _LARGEST):
            raise InputError(
                f"the size of {listed(names)} is too large to fit; check sigma, and mark a "
                f"missing reading with NaN"
            )
        return Residuals(pose(readings, NoiseScale(self._x0)), self._unknowns, self._troubles)

    def _search(self, is_out: np.ndarray, options: Options) -> Outcome:
        if is_out.any():
            self._voice.say(f"fitting without {listed(named(self._readings, is_out))}")
        residuals = self._residuals(np.where(is_out, np.nan, self._y))
        return Search(residuals, options, self._voice.progress).run()

    def _reviewed(self, outcome: Outcome, is_out: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """Judges all the readings at an estimate, those too that it was found without."""
        assumptions, residuals = outcome.choices.assumptions, outcome.residuals
        noise, residual, left_out = assumptions.noise, outcome.residual, outcome.left_out
        if is_out.any():  # their predictions stand in for them, so that no value of theirs is used
            predicted = as_array(residuals.physics(residuals.signals(outcome.u[None])))[0]
            left_out = np.where(is_out, self._y - predicted, np.nan)
            residuals = self._residuals(np.where(is_out, predicted, self._y))
            residual = predicted[residuals.present] * residuals.weights - residuals.y
            noise = replace(Noise.of(residuals, noise.kinds), logs=noise.logs)
        present, fitted = residuals.present, (residuals.y + residual) / residuals.weights
        at_estimate = replace(noise, sizes=noise.sizes_of(fitted))
        weights = at_estimate.weights if is_out.any() else noise.weights
        fit = _linear_fit(outcome, residuals, residual, weights)
        misses = np.nan_to_num(left_out[present]).clip(-(_LARGEST**0.5), _LARGEST**0.5)
        scale = assumptions.scale_of_error_bars(outcome.choices.gaussian.choice)
        if is_out.any():
            fit.shift(-misses * residuals.weights * weights, scale)
        found, is_missed, is_unchecked = np.zeros((3, len(is_out)), bool)
        if assumptions.has_heavy_tails:
            is_unchecked[present] = unchecked(fit, scale) & ~is_out[present]
        y = residuals.y / residuals.weights + misses
        spare = outcome.choices.gaussian.choice.freedom / len(outcome.residual)
        least = self._least_scale(outcome, residuals)
        found[present], is_missed[present] = find_outliers(
            fit, at_estimate, at_estimate.tempering(y, fitted), least, spare
        )
        outcome = outcome._replace(left_out=left_out, is_missed=is_missed)
        return outcome._replace(is_unchecked=is_unchecked), self._whole_readings(found)


def _linear_fit(
    outcome: Outcome, residuals: Residuals, residual: np.ndarray, weights: np.ndarray
) -> LinearFit:
    """Ignores the noise's correlation, which makes the test less keen and no less safe."""
    plan, u = outcome.choices.gaussian, outcome.u
    if not isinstance(jacobian := plan.at.jacobian, Whole):
        return LinearFit(weights * residual, np.zeros((len(residual), 0)))
    if residuals is not outcome.residuals:
        jacobian = Products(residuals, u).whole()
    quadratic = replace(outcome.quadratic, jacobian=jacobian, residual=residual, weights=weights)
    if outcome.choices.assumptions.shares_a_weight:  # at another, signal would pass for outliers
        quadratic = replace(quadratic, weight=plan.choice.likeliest)
    factored = outcome.box.factorised(quadratic, plan.held)
    assert isinstance(factored, Exact)
    fit = linear_fit(factored, quadratic)
    if (is_cell := ~residuals.unknowns.is_parameter & ~outcome.box.is_fixed).any():
        fit.cells = jacobian.mixed(scipy.sparse.diags_array(weights)), is_cell
    return fit
