"""The posterior at the end of a search."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ._assumptions import Linearised
from ._choosing_noise import other_correlations
from ._comparing import WINDOW, window_shares
from ._departures import Candidate, Gaussian, Rows
from ._gibbs import affords_a_chain, run_chain
from ._jacobian import Whole
from ._posterior import Posterior
from ._quadratic import Spread
from ._search import Outcome
from ._stated_priors import HEAVY_TAILED

_SWEEPS = 800


def posterior_at(outcome: Outcome, is_named: bool) -> Posterior:
    """Bounds hold the estimate and cut the intervals, but do not narrow `std`."""
    chooser, box, u = outcome.chooser, outcome.box, outcome.u
    problem, unknowns = outcome.residuals.problem, outcome.residuals.unknowns
    plan, assumptions = chooser.gaussian, chooser.assumptions
    choice, noise, here = plan.choice, plan.noise, Linearised(u, outcome.residual, plan.at.jacobian)
    # Stated Gaussians are weighed against the noise that was found, and not the one before it.
    found = assumptions.quadratic(here, choice.scale)
    quadratic = replace(plan.quadratic, weight=found.weight, precision=found.precision)
    spread = box.face(quadratic, box.is_fixed).spread(quadratic)
    slope = replace(found, root=quadratic.root).gradient(0 * u) / choice.scale**2
    # A positive parameter that has fallen to nothing beside its error is held by 0.
    has_run_off = plan.held & (box.lower > unknowns.bounds()[0]) & outcome.stop.is_converged
    is_held = ((u <= box.lower) | has_run_off) & (slope > 0) | (u >= box.upper) & (slope < 0)
    freedom = max(1.0, np.count_nonzero(quadratic.weights) - choice.decided)
    factor = assumptions.penalties[0].factor if assumptions.penalties else 1.0
    spread, departures, notes = _widened(
        outcome, here, Candidate(1, 0 * u, quadratic, choice.scale), spread
    )
    return Posterior(
        unknowns=unknowns,
        is_named=is_named,
        like=problem.x0.real.new_zeros(0),
        u=u,
        scale=choice.scale if noise.is_known or choice.freedom > 0 else np.nan,
        spread=spread,
        departures=departures,
        pull=slope * (is_held & ~box.is_fixed),
        freedom=np.inf if noise.is_known and choice.scale == 1 else freedom,
        errors=-outcome.residual / noise.deviations / choice.scale,
        numbers=np.flatnonzero(outcome.residuals.present) // (1 + problem.y.is_complex()),
        is_wild=noise.is_wild,
        curve=choice.curve * [factor, 1 if noise.is_known else choice.scale**-2, 1],
        weight=factor * quadratic.weight,
        notes=chooser.selection.notes + notes,
    )


def _widened(
    outcome: Outcome, here: Linearised, own: Candidate, spread: Spread
) -> tuple[Spread, Gaussian | Rows, list[str]]:
    """Allows for what one Gaussian takes as known: where the edges are, or the chosen settings."""
    chooser, is_open, more = outcome.chooser, np.isinf(spread.variance), np.zeros((0, len(here.u)))
    assumptions, is_constant = chooser.assumptions, chooser.constants.is_held
    held, variance, resolution = (
        outcome.box.is_fixed | is_constant,
        spread.variance,
        spread.resolution,
    )
    if is_constant.any():
        face = outcome.box.face(own.quadratic, held)
        variance, rows = (
            face.spread(own.quadratic).variance,
            chooser.constants.effects(face, own.quadratic).rows,
        )
        resolution = np.where(
            is_constant, 1 - np.square(rows).sum(0) * own.quadratic.precision, resolution
        )
        more = own.scale * rows
    heavy = [penalty for penalty in assumptions.penalties if penalty.has_heavy_tails]
    is_drawn = heavy and all(p.prior in HEAVY_TAILED for p in heavy) and affords_a_chain(here)
    departures: Gaussian | Rows
    if is_drawn and (chain := run_chain(assumptions, here, chooser.gaussian.choice, held, _SWEEPS)):
        steps = chain.steps + Rows(more, False).draws(len(chain.steps), np.random.default_rng(0))
        departures, variance, heavy = Rows(steps, True, True), np.square(steps).mean(0), []
    else:
        rivals = [] if heavy else list(_rivals(outcome, here))
        candidates, variances = zip(*rivals or [(own, variance * own.scale**2)], strict=True)
        variance = [candidate.share for candidate in candidates] @ np.where(is_open, 0, variances)
        departures, variance = (
            Gaussian(list(candidates), held, more),
            variance + np.square(more).sum(0),
        )
    notes = [
        f"the error bars of {penalty.part.name} take its edges and spikes to be where they were "
        f"found, so they are too narrow beside them"
        for penalty in heavy
    ]
    variance = np.where(is_open, np.inf, variance / own.scale**2)
    return spread._replace(variance=variance, resolution=resolution), departures, notes


def _rivals(outcome: Outcome, here: Linearised) -> Iterator[tuple[Candidate, np.ndarray]]:
    """Yields the candidates that y does not rule out, with their mean square about the estimate.

    Each differs from the chosen one in a field's Matérn, or in a correlation of the noise.
    """
    chooser, noise = outcome.chooser, outcome.chooser.assumptions.noise
    priors = [(k, prior) for k, own in chooser.selection.rivals.items() for prior in own]
    kinds = list(other_correlations(noise, chooser.wishes.noise))
    is_chosen = chooser.wishes.weight == "evidence" and isinstance(here.jacobian, Whole)
    if not (is_chosen and (len(priors) > 1 or kinds)):
        return
    comparison = chooser.comparison(here)
    present = comparison.weigh(chooser.assumptions.but(), chooser.gaussian.choice)
    centre = comparison.step(present.assumptions)
    found = [present] + [
        comparison.with_prior(present, *one) for one in priors if one[1] != present.prior(one[0])
    ]
    for ladder in kinds:
        for other, odds in ladder:
            rival = comparison.with_noise(present, other)
            found.append(rival._replace(deviance=rival.deviance + odds))
            if found[-1].deviance > present.deviance + WINDOW:
                break
    for share, rival in zip(
        window_shares(np.array([one.deviance for one in found])), found, strict=True
    ):
        if share:
            quadratic, scale = rival.assumptions.quadratic(here), rival.choice.scale
            offset = comparison.step(rival.assumptions) - centre
            variance = comparison.face(rival.assumptions).spread(quadratic).variance
            yield Candidate(share, offset, quadratic, scale), variance * scale**2 + offset**2
