"""What there is to say against a search's outcome, and against its error bars."""

import numpy as np

from paladmm.base._concerns import Code, Concern
from paladmm.judging._fit import listed, misfit_concerns, names_of

from ._posterior import Posterior
from ._residuals import as_array
from ._search import Outcome

_UNRESOLVED = 0.1  # the data's share in a parameter that has a prior


def estimate_concerns(outcome: Outcome, on_wild: str = "") -> list[Concern]:
    """`on_wild` ends the message about wild readings."""
    residuals, weights = outcome.residuals, outcome.chooser.readings
    readings = residuals.problem.readings
    found = residuals.like_y(-outcome.residual / residuals.weights)
    is_wild, is_unchecked = (
        residuals.like_y(1.0 * marked).abs() > 0
        for marked in (weights.is_wild, weights.is_unchecked)
    )
    concerns = misfit_concerns(readings, found, is_wild)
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
    return concerns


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
    if places := np.flatnonzero((posterior.pull != 0) & unknowns.is_lone).tolist():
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
    is_named = (is_open | is_vague | is_prior) & unknowns.is_lone & ~unknowns.is_fixed
    return [
        *map(unknowns.label, np.flatnonzero(is_named).tolist()),
        *(part.name for part in unknowns.fields if is_open[part.span].any()),
        *(f"the level of {p.name}" for p in unknowns.fields if spread.unseen[p.span].any()),
    ]
