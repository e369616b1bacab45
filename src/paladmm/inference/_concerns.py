"""What there is to say against a search's outcome, and against its error bars."""

import numpy as np

from paladmm.base._concerns import Code, Concern
from paladmm.judging._fit import (
    does_not_fit,
    listed,
    misfit_concerns,
    names_of,
)
from paladmm.judging._verdict import DISQUALIFYING
from paladmm.physics._solves import Troubles

from ._posterior import Posterior
from ._residuals import as_array
from ._search import Outcome
from ._wild import stretches

_UNRESOLVED = 0.1  # the data's share in a parameter that has a prior


def estimate_concerns(outcome: Outcome, on_wild: str = "") -> list[Concern]:
    """`on_wild` ends the message about wild readings."""
    residuals, chooser = outcome.residuals, outcome.chooser
    readings, noise = residuals.problem.readings, chooser.assumptions.noise
    missed = stretches(noise, outcome.residual)
    is_aside, is_wild, is_stretch, is_unchecked = (
        residuals.like_y(1.0 * marked).abs() > 0
        for marked in (noise.is_wild, noise.is_wild & ~missed, missed, chooser.is_unchecked)
    )
    found = residuals.like_y(-outcome.residual / residuals.weights)
    whitened = residuals.like_y(-outcome.whitened / residuals.weights)
    concerns = misfit_concerns(readings, found, is_aside, whitened, chooser.wishes.reviews)
    if names := names_of(readings, is_stretch):
        text = (
            f"the result does not fit the data: it misses a whole stretch of readings, "
            f"{listed(names)}, and was found without them; check the physics there, or mask them"
        )
        concerns.append(Concern(text, Code.DOES_NOT_FIT, readings=names))
    cause = 'the residuals are correlated as a smooth misfit is (noise="correlated" accepts that)'
    concerns = concerns or [does_not_fit(name, cause) for name in chooser.trends]
    if names := names_of(readings, is_wild):
        text = f"wild readings were set aside: {listed(names)}{on_wild}"
        concerns.append(Concern(text, Code.WILD_READINGS, readings=names))
    if names := names_of(readings, is_unchecked):
        text = f"a sharp feature of x rests on {listed(names)} alone, which may be wild"
        concerns.append(
            Concern(f"{text}; mask it to compare", Code.UNCHECKED_READING, readings=names)
        )
    if not outcome.stop.is_converged:
        text = f"it has not converged after {len(outcome.path)} iterations: {outcome.stop.value}"
        concerns.append(Concern(text, Code.NOT_CONVERGED))
    return concerns + chooser.selection.concerns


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
