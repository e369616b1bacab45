"""Outliers that hide themselves, by making a field's prior rougher or its noise larger.

The evidence chose the prior and its weight with them in the data. So other weights, and a smoother
prior, are scored by an evidence that allows for outliers. The lone readings that the best of those
rejects are only suspects: a search without them, which makes its choices afresh, decides.
"""

from dataclasses import replace

import numpy as np

from paladmm.inference.linear._exact import Exact
from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.noise._leaving_out import LinearFit
from paladmm.inference.noise._outliers import robust_deviance

from ._assumptions import Linearised
from ._comparing import Weighed
from ._search import Outcome
from ._selecting import with_smooth_fields

_FACTORS = 10.0 ** np.arange(-4, 5)  # on the weight that is likeliest with all the readings


def linear_fit(factored: Exact, quadratic: Quadratic) -> LinearFit:
    residual = quadratic.predicted(factored.minimum(quadratic, 0 * quadratic.gap))
    return LinearFit(quadratic.weights * residual, factored.influence(quadratic))


def masked_suspects(outcome: Outcome, least_scale: float) -> np.ndarray:
    """Returns True for each suspect among the readings of a search under Gaussian priors."""
    plan, assumptions = outcome.choices.gaussian, outcome.choices.assumptions
    here = Linearised(outcome.u, outcome.residual, plan.at.jacobian)
    present = Weighed(assumptions, plan.choice, plan.choice.deviance)
    smooth = with_smooth_fields(outcome.choices.comparison(here), present)
    scored = []
    for weighed in [present] if smooth is present else [present, smooth]:
        quadratic = replace(
            weighed.assumptions.quadratic(here), jacobian=here.jacobian, residual=here.residual
        )
        factored = outcome.box.factorised(quadratic, plan.held)
        assert isinstance(factored, Exact)
        weights = weighed.choice.likeliest * _FACTORS
        fits = factored.fits(quadratic, 0 * here.u, assumptions.prior_scale)(weights)
        for weight, cost, volume in zip(weights, fits.cost, fits.volume, strict=True):
            fit = linear_fit(factored, replace(quadratic, weight=weight))
            deviance, is_lone = robust_deviance(
                fit, cost, plan.choice.freedom, plan.noise, least_scale
            )
            scored.append((deviance + volume, is_lone))
    return min(scored, key=lambda pair: pair[0])[1]
