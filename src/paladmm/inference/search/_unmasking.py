"""Outliers that hide themselves, by making a field's prior rougher or its noise larger.

The evidence chose the prior and its weight with them in the data. So other weights, and a smoother
prior, are scored by an evidence that allows for outliers. The lone readings that all the likely
ones reject are only suspects: a search without them, which makes its choices afresh, decides.
"""

from dataclasses import replace

import numpy as np

from paladmm.inference.linear._evidence import Fits, Rule, deviance, noise_scale
from paladmm.inference.linear._exact import Exact
from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.noise._leaving_out import LinearFit
from paladmm.inference.noise._noise import Noise
from paladmm.inference.noise._outliers import chance_limit, find_suspects, lone

from ._comparing import Weighed, window_shares
from ._search import Outcome
from ._selecting import with_smooth_fields

_DECADES_BELOW = 4  # the weight that is likeliest with all the readings, where the trials begin


def linear_fit(factored: Exact, quadratic: Quadratic) -> LinearFit:
    residual = quadratic.predicted(factored.minimum(quadratic, 0 * quadratic.gap))
    return LinearFit(quadratic.weights * residual, factored.influence(quadratic))


def masked_suspects(outcome: Outcome, least_scale: float) -> np.ndarray:
    """Returns True for each suspect among the readings of a search under Gaussian priors."""
    plan, assumptions = outcome.choices.gaussian, outcome.choices.assumptions
    here = outcome.linearised
    present = Weighed(assumptions, plan.choice, plan.choice.deviance)
    smooth = with_smooth_fields(outcome.choices.comparison(here), present)
    rule, scored = assumptions.rule()._replace(least_scale=least_scale), []
    for weighed in [present] if smooth is present else [present, smooth]:
        quadratic = replace(
            weighed.assumptions.quadratic(here), jacobian=here.jacobian, residual=here.residual
        )
        factored = outcome.box.factorised(quadratic, plan.held)
        assert isinstance(factored, Exact)
        likeliest, largest = weighed.choice.likeliest, weighed.choice.curve[:, 0].max()
        weights = likeliest * 10 ** np.arange(-_DECADES_BELOW, np.log10(largest / likeliest) + 0.5)
        fits = factored.fits(quadratic, 0 * here.u, rule.prior_scale)(weights)
        for weight, *own in zip(weights, *fits, strict=True):
            fit = linear_fit(factored, replace(quadratic, weight=weight))
            scored.append(_with_outliers(fit, Fits(*own), plan.choice.freedom, plan.noise, rule))
    deviances, is_lone = map(np.array, zip(*scored, strict=True))
    return np.asarray(is_lone[window_shares(deviances) > 0].all(0))


def _with_outliers(
    fit: LinearFit, found: Fits, freedom: int, noise: Noise, rule: Rule
) -> tuple[float, np.ndarray]:
    """Returns −2 log evidence if any reading may be an outlier, and the lone ones that then are.

    An outlier costs what a reading at the limit of chance does, and a little more for its size, as
    each order of magnitude is as likely as the next.
    """
    is_suspect = find_suspects(fit, noise, rule.least_scale)
    found = found._replace(cost=found.cost - fit.gain(is_suspect))
    # At a very small weight, what the rest say of the suspects is lost in rounding.
    if found.cost < 0:
        return np.inf, is_suspect
    scale, limit = noise_scale(float(found.cost), freedom, rule), chance_limit(len(is_suspect))
    errors = fit.errors(is_suspect) / scale
    squares = errors[is_suspect] ** 2
    costs = np.minimum(squares, limit**2 + np.log(np.maximum(1, squares / limit**2)))
    is_lone = lone(noise.grids, errors, is_suspect & (np.abs(errors) > limit))
    return deviance(found, scale, freedom, rule) + costs.sum(), is_lone
