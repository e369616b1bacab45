"""Which Gaussian prior and which noise the evidence speaks for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paladmm.base._concerns import Code, Concern
from paladmm.inference.noise._noise_kinds import Kind
from paladmm.inference.priors._matern import Matern
from paladmm.inference.priors._stated_priors import FieldPrior
from paladmm.inference.problem._jacobian import Whole

from ._choosing_noise import likeliest_noise
from ._comparing import WINDOW, Comparison, Weighed, window_shares

FAR_WORSE = 20.0  # in deviance: odds of 20,000 to 1
_MOST_WORK = 5e8  # readings · unknowns², up to which a named prior is checked against the others


class Selection(NamedTuple):
    weighed: Weighed
    rivals: dict[int, list[FieldPrior]]  # for a field's place, the priors that are not ruled out


def select(
    comparison: Comparison, present: Weighed, stated: dict[str, Kind], y: np.ndarray
) -> Selection:
    """Returns the likeliest noise and priors. Unnamed noise is white, unless that is ruled out."""
    noise = present.assumptions.noise
    unnamed = {name: kind for name, kind in stated.items() if kind.is_auto}
    named = {name: kind for name, kind in stated.items() if not kind.is_auto}
    if any(noise.kinds[name].correlation for name in unnamed):
        kinds = noise.kinds | {name: kind.before_the_choice(0) for name, kind in unnamed.items()}
        present = comparison.with_noise(present, replace(noise, kinds=kinds))
    starts = _likeliest_noises(comparison, present, named, y)
    white = min((likeliest_priors(comparison, start) for start in starts), key=_deviance)
    others = [
        likeliest_priors(comparison, start)
        for start in _likeliest_noises(comparison, white.weighed, unnamed, y)
        if start.assumptions.noise.kinds != white.weighed.assumptions.noise.kinds
        and start.deviance < white.weighed.deviance
        and not needs_more_than_sigma(start)
    ]
    best = min(others, key=_deviance, default=white)
    return best if _deviance(best) < _deviance(white) - WINDOW else white


def _deviance(selection: Selection) -> float:
    return selection.weighed.deviance


def needs_more_than_sigma(weighed: Weighed) -> bool:
    return weighed.assumptions.noise.is_known and weighed.choice.scale > 1


def _compared(comparison: Comparison, present: Weighed) -> dict[int, FieldPrior]:
    """Returns the priors as they were stated. Without a whole J there is no evidence for any."""
    parts = (penalty.part for penalty in present.assumptions.penalties)
    is_whole = isinstance(comparison.at.jacobian, Whole)
    return {place: part.prior for place, part in enumerate(parts) if part.prior and is_whole}


def with_smooth_fields(comparison: Comparison, present: Weighed) -> Weighed:
    """Gives a smooth prior to each field whose Matérn is still to be chosen."""
    for place, prior in _compared(comparison, present).items():
        if prior in ("auto", "matern"):
            first = present.assumptions.penalties[place].part.materns.first
            present = comparison.with_prior(present, place, first)
    return present


def _likeliest_noises(
    comparison: Comparison, present: Weighed, stated: dict[str, Kind], y: np.ndarray
) -> list[Weighed]:
    """A rough field can take up correlated noise, so the search starts from a smooth one too."""
    is_open = any(kind.correlation is None for kind in stated.values())
    smooth = with_smooth_fields(comparison, present) if is_open else present
    starts = [present] if smooth is present else [present, smooth]
    found = [likeliest_noise(comparison, start, stated, y) for start in starts]
    found.sort(key=lambda weighed: -weighed.deviance)
    return list({str(one.assumptions.noise.kinds): one for one in found}.values())


def likeliest_priors(comparison: Comparison, present: Weighed) -> Selection:
    """Gives each field that is open to it its likeliest Gaussian prior."""
    rivals = {}
    for place, stated in _compared(comparison, present).items():
        if stated not in ("auto", "matern") and not isinstance(stated, Matern):
            continue
        ranked = comparison.likeliest_priors(present, place, stated)
        materns = [one for one in ranked if isinstance(one.prior(place), Matern)]
        if isinstance(stated, Matern):
            present = next(one for one in materns if one.prior(place) == stated)
        else:
            present = ranked[0] if stated == "auto" else materns[0]
        if isinstance(present.prior(place), Matern):
            shares = window_shares(np.array([one.deviance for one in ranked]))
            rivals[place] = [ranked[k].prior(place) for k in np.flatnonzero(shares)]
    return Selection(present, rivals)


def poor_priors(comparison: Comparison, named: Weighed) -> list[Concern]:
    """Returns a concern for each named Gaussian prior that "auto" would do far better than."""
    concerns, at = list[Concern](), comparison.at
    for place, prior in _compared(comparison, named).items():
        is_checked = prior == "smooth" or isinstance(prior, Matern)
        if not is_checked or len(at.residual) * len(at.u) ** 2 > _MOST_WORK:
            continue
        best = comparison.likeliest_priors(named, place, "matern")[0]
        if (lead := named.deviance - best.deviance) > FAR_WORSE:
            name = named.assumptions.penalties[place].part.name
            text = (
                f'as the prior of {name}, "{prior}" suits the data far worse than '
                f'"{best.prior(place)}", by odds of 1e{lead / 2 / np.log(10):.0f}'
            )
            concerns.append(Concern(text, Code.POOR_PRIOR))
    return concerns
