"""The posterior at the end of a search."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from paladmm.inference.linear._quadratic import Spread
from paladmm.inference.linear._randomised import affords_factors
from paladmm.inference.priors._stated_priors import HEAVY_TAILED
from paladmm.inference.search._assumptions import Linearised
from paladmm.inference.search._comparing import window_shares
from paladmm.inference.search._search import Outcome

from ._departures import Candidate, Gaussian, Rows
from ._gibbs import affords_a_chain, run_chain
from ._posterior import Posterior
from ._sandwich import Sandwich


def posterior_at(outcome: Outcome, is_named: bool) -> tuple[Posterior, dict[str, str]]:
    """Returns it, with each sensor's noise as text that gives the same error bars again.

    Bounds hold the estimate and cut the intervals, but do not narrow `std`.
    """
    choices, box, u, residuals = outcome.choices, outcome.box, outcome.u, outcome.residuals
    plan, assumptions, unknowns = choices.gaussian, choices.assumptions, residuals.unknowns
    choice, noise, here = plan.choice, plan.noise, outcome.linearised
    # Stated Gaussians are weighed against the noise of the error bars, and not an earlier one.
    found = assumptions.quadratic(here, scale := assumptions.scale_of_error_bars(choice))
    quadratic = replace(outcome.quadratic, weight=found.weight, precision=found.precision)
    spread = box.factorised(quadratic, box.is_fixed).spread(quadratic)
    slope = replace(found, root=quadratic.root).gradient(0 * u) / scale**2
    # A positive parameter that has fallen to nothing beside its error is held by 0.
    has_run_off = plan.held & (box.lower > unknowns.bounds()[0]) & outcome.stop.is_converged
    is_held = ((u <= box.lower) | has_run_off) & (slope > 0) | (u >= box.upper) & (slope < 0)
    factor = assumptions.penalties[0].factor if assumptions.penalties else 1.0
    sandwich = Sandwich(outcome, quadratic, scale)
    own = Candidate(1, 0 * u, quadratic, scale)
    spread, departures = _widened(outcome, here, own, spread, sandwich.rows)
    deviations = scale * noise.deviations / residuals.weights
    errors = outcome.left_out.clip(-1e100, 1e100) / np.median(deviations)
    errors[residuals.present] = -outcome.residual / noise.deviations / scale
    places, is_stated = np.flatnonzero(~np.isnan(errors)), noise.is_known and scale == 1
    posterior = Posterior(
        unknowns=unknowns,
        is_named=is_named,
        like=residuals.problem.x0.real.new_zeros(0),
        u=u,
        scale=scale if noise.is_known or choice.freedom > 0 else np.nan,
        spread=spread,
        departures=departures,
        pull=slope * (is_held & ~box.is_fixed),
        freedom=np.inf if is_stated else max(1.0, len(deviations) - choice.decided),
        errors=errors[places],
        numbers=places // (1 + residuals.problem.y.is_complex()),
        is_outlier=~residuals.present[places],
        curve=choice.curve * [factor, 1 if noise.is_known else scale**-2, 1],
        weight=factor * quadratic.weight,
        notes=sandwich.notes + list(_notes_on_fields(outcome, departures)),
    )
    kinds = {name: str(kind) for name, kind in noise.kinds.items()}
    return posterior, kinds | dict.fromkeys(sandwich.sensors, "auto")


def _notes_on_fields(outcome: Outcome, departures: Gaussian | Rows) -> Iterator[str]:
    for penalty in outcome.choices.assumptions.penalties:
        name, is_open = penalty.part.name, penalty.part.prior in ("auto", "matern")
        if is_open and not affords_factors(penalty.root()):
            yield f"{name} is too large for priors to be compared"
        elif penalty.part.prior == "auto" and getattr(penalty.prior, "smoothness", 0.5) == 0.5:
            yield f'{name} is rough; if it has flat regions and sharp edges, try prior="blocky"'
        elif penalty.has_heavy_tails and isinstance(departures, Gaussian):
            yield (
                f"the error bars of {name} take its edges and spikes to be where they were found, "
                f"so they are too narrow beside them"
            )


def _widened(
    outcome: Outcome, here: Linearised, own: Candidate, spread: Spread, more: np.ndarray
) -> tuple[Spread, Gaussian | Rows]:
    """Allows for what one Gaussian takes as known: where the edges are, or the chosen prior.

    The Gram matrix of `more` rows is added to the covariance.
    """
    choices, is_open = outcome.choices, np.isinf(spread.variance)
    assumptions, is_constant = choices.assumptions, choices.constants.is_held
    held, (variance, resolution, *_) = outcome.box.is_fixed | is_constant, spread
    if is_constant.any():
        factored = outcome.box.factorised(own.quadratic, held)
        variance = factored.spread(own.quadratic).variance
        rows = choices.constants.effects(factored, own.quadratic).rows
        of_constants = 1 - np.square(rows).sum(0) * own.quadratic.precision
        resolution, more = np.where(is_constant, of_constants, resolution), own.scale * rows
    heavy = [penalty for penalty in assumptions.penalties if penalty.has_heavy_tails]
    is_drawn = heavy and all(p.prior in HEAVY_TAILED for p in heavy) and affords_a_chain(here)
    departures: Gaussian | Rows
    if is_drawn and (steps := run_chain(assumptions, here, own.scale, held)) is not None:
        steps += Rows(more, False).draws(len(steps), np.random.default_rng(0))
        departures, variance = Rows(steps, True, True), np.square(steps).mean(0)
    else:
        rivals = [] if heavy else list(_rivals(outcome, here))
        candidates, variances = zip(*rivals or [(own, variance * own.scale**2)], strict=True)
        variance = [candidate.share for candidate in candidates] @ np.where(is_open, 0, variances)
        variance += np.square(more).sum(0)
        departures = Gaussian(list(candidates), held, more)
    variance = np.where(is_open, np.inf, variance / own.scale**2)
    return spread._replace(variance=variance, resolution=resolution), departures


def _rivals(outcome: Outcome, here: Linearised) -> Iterator[tuple[Candidate, np.ndarray]]:
    """Yields the priors that y does not rule out, with their mean square about the estimate."""
    choices = outcome.choices
    priors = [(place, prior) for place, own in choices.rivals.items() for prior in own]
    if choices.options.weight != "evidence" or len(priors) < 2:
        return
    comparison = choices.comparison(here)
    present = comparison.weigh(choices.assumptions.but(), choices.gaussian.choice)
    centre = comparison.step(present.assumptions)
    found = [present] + [
        comparison.with_prior(present, place, prior)
        for place, prior in priors
        if prior != present.prior(place)
    ]
    shares = window_shares(np.array([one.deviance for one in found]))
    for share, (assumptions, choice, _) in zip(shares, found, strict=True):
        if share:
            scale = assumptions.scale_of_error_bars(choice)
            offset = comparison.step(assumptions) - centre
            quadratic = assumptions.quadratic(here, scale)
            variance = comparison.factorised(assumptions).spread(quadratic).variance
            yield Candidate(share, offset, quadratic, scale), variance * scale**2 + offset**2
