"""What there is to say against a search's outcome, and against its error bars."""

import numpy as np

from paladmm.base._concerns import Code, Concern
from paladmm.inference.problem._residuals import as_array, named
from paladmm.inference.search._search import Outcome
from paladmm.physics.black_box._solves import Troubles
from paladmm.solvers.judging._fit import (
    does_not_fit,
    listed,
    misfit_concerns,
    needs_a_larger_sigma,
)
from paladmm.solvers.judging._verdict import DISQUALIFYING

from ._posterior import Posterior

_UNRESOLVED = 0.1  # the data's share in a parameter that has a prior


def estimate_concerns(outcome: Outcome, on_outliers: str = "") -> list[Concern]:
    """`on_outliers` ends the message about outliers."""
    readings, concerns = outcome.residuals.problem.readings, fit_concerns(outcome)
    if names := named(readings, ~np.isnan(outcome.left_out)):
        text = f"outliers were left out: {listed(names)}{on_outliers}"
        concerns.append(Concern(text, Code.OUTLIERS, readings=names))
    if names := named(readings, outcome.is_unchecked):
        text = (
            f"the other readings cannot tell an outlier from a sharp feature of x at "
            f"{listed(names)}, which stayed in the fit; use mask= to compare"
        )
        concerns.append(Concern(text, Code.UNCHECKED_READING, readings=names))
    if not outcome.stop.is_converged:
        text = f"it has not converged after {len(outcome.path)} iterations: {outcome.stop.value}"
        concerns.append(Concern(text, Code.NOT_CONVERGED))
    return concerns + outcome.choices.concerns


def fit_concerns(outcome: Outcome) -> list[Concern]:
    residuals, choices = outcome.residuals, outcome.choices
    noise, choice = choices.assumptions.noise, choices.gaussian.choice
    has_fields = bool(residuals.unknowns.fields)
    y, misses = residuals.y / residuals.weights, outcome.residual / residuals.weights
    whitened = noise.whitened(outcome.residual) * noise.tempering(y, y + misses)
    # Correlated noise that was not named must not hide a misfit.
    may_be_correlated = {
        name: choice.decided / len(y)
        for name, kind in noise.kinds.items()
        if kind.is_auto and (kind.correlation or not has_fields)
    }
    concerns = misfit_concerns(
        residuals.problem.readings,
        residuals.like_y(misses),
        residuals.like_y(whitened / residuals.weights),
        choices.options.reviews,
        may_be_correlated,
    )
    if choices.options.reviews and (names := named(residuals.problem.readings, outcome.is_missed)):
        text = (
            f"the result does not fit the data: it misses the neighbouring readings "
            f"{listed(names)} by far; check the physics there, or mask them"
        )
        concerns.append(Concern(text, Code.DOES_NOT_FIT, readings=names))
    # A field takes up part of the noise, so its χ² alone may not show that σ is too small.
    is_checked = has_fields and noise.is_known and choices.options.reviews and not concerns
    cause = needs_a_larger_sigma(choice.scale) if is_checked else None
    return [does_not_fit(cause)] if cause else concerns


def rough_concerns(troubles: Troubles) -> list[Concern]:
    text = (
        f"no difference step works for {listed(troubles.rough)}: the solver's own noise or "
        f"rounding hides its derivative; have it give more digits, or tighten its tolerance"
    )
    return [Concern(text, Code.WRONG_DERIVATIVE)] if troubles.rough else []


def failure_concerns(troubles: Troubles, others: list[Concern]) -> list[Concern]:
    """Failed solves are only warned of where they may be the cause of something else."""
    if not troubles.failures or not any(concern.code in DISQUALIFYING for concern in others):
        return []
    return [Concern(f"{troubles}; that may be the cause", Code.FAILED_SOLVES)]


def error_bar_concerns(posterior: Posterior) -> list[Concern]:
    unknowns, concerns = posterior.unknowns, []
    if np.isnan(posterior.scale):
        text = "no readings are left to tell the noise by, so the errors are unknown; give sigma"
        concerns.append(Concern(text, Code.UNKNOWN_NOISE))
    if not posterior.spread.is_sure:
        text = "its error bars may be too narrow, as their linear solves did not converge"
        concerns.append(Concern(text, Code.ERROR_BARS))
    if names := undetermined(posterior):
        concerns.append(Concern(f"the data leaves {listed(names)} undetermined", Code.UNDETERMINED))
    if places := np.flatnonzero((posterior.pull != 0) & unknowns.is_parameter).tolist():
        text = (
            f"a bound holds {listed([unknowns.label(place) for place in places])}, which the data "
            f"would take further; use `interval`, as `std` ignores the bound"
        )
        concerns.append(Concern(text, Code.ON_BOUND))
    return concerns


def undetermined(posterior: Posterior) -> list[str]:
    """Returns parameters whose error exceeds their size or range, and fields with no level."""
    unknowns, spread = posterior.unknowns, posterior.spread
    is_open, std = np.isinf(spread.variance), posterior.std
    start = as_array(unknowns.packing.pack({part.name: part.like for part in unknowns.parts}))[0]
    size = np.maximum(np.abs(unknowns.signal(posterior.u)), np.abs(start) * ~unknowns.is_log)
    size = np.minimum(np.where(start == 0, np.inf, size), np.subtract(*unknowns.limits[::-1]) / 2)
    is_vague = (std >= size) & (size > 0) & (posterior.pull == 0) & ~np.isnan(posterior.scale)
    is_prior = (unknowns.precision > 0) & (posterior.resolution < _UNRESOLVED)
    is_named = (is_open | is_vague | is_prior) & unknowns.is_parameter & ~unknowns.is_fixed
    return [
        *map(unknowns.label, np.flatnonzero(is_named).tolist()),
        *(part.name for part in unknowns.fields if is_open[part.span].any()),
        *(f"the level of {p.name}" for p in unknowns.fields if spread.unseen[p.span].any()),
    ]
