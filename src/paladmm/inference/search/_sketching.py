"""The choice of priors where J is too large to hold.

The readings are projected on the few directions that x moves most, which a randomised range finder
gives (Halko, Martinsson and Tropp, 2011). White noise stays white there, so the evidence of that
small problem is exact. It does not see the finest detail, so all the readings must confirm its
choice, by generalised cross-validation.
"""

import numpy as np

from paladmm.inference.linear._evidence import Choice
from paladmm.inference.linear._randomised import affords_factors
from paladmm.inference.noise._noise import Noise
from paladmm.inference.problem._jacobian import Whole, signs

from ._assumptions import Assumptions, Linearised
from ._comparing import Comparison, Weighed
from ._selecting import likeliest_priors

_MOST_DIRECTIONS = 256
_FEWEST_DIRECTIONS = 32
_VALUES = 2**24  # in the small problem's Jacobian, between those two


def with_sketched_priors(comparison: Comparison, present: Weighed) -> Assumptions:
    """Returns the assumptions with the likeliest prior for each field that is open to one."""
    old, scale = present.assumptions, present.choice.scale
    stated = [penalty.part.prior for penalty in old.penalties]
    is_open = "auto" in stated or "matern" in stated
    if not is_open or not affords_factors(old.quadratic(comparison.at).root):
        return old
    small = Comparison(_sketch(comparison.at, old, scale), comparison.is_fixed)
    start = old.but(Noise.white(len(small.at.residual)))
    start.weight, start.prior_scale, start.least_scale = old.weight / scale**2, 1.0, 1.0
    chosen = likeliest_priors(small, small.weigh(start, present.choice)).weighed.assumptions
    if [p.prior for p in chosen.penalties] == [p.prior for p in old.penalties]:
        return old
    new = chosen.but(old.noise)
    new.prior_scale, new.least_scale = old.prior_scale, old.least_scale
    new.weight *= scale**2
    quadratic = new.quadratic(comparison.at)
    new.follow(choice := comparison.factorised(new).choose(quadratic, 0 * small.at.u, new.rule()))
    count = len(comparison.at.residual)
    is_confirmed = _validation_error(choice, count) <= _validation_error(present.choice, count)
    return new if is_confirmed or "matern" in stated else old


def _sketch(at: Linearised, assumptions: Assumptions, scale: float) -> Linearised:
    """Returns the small problem, whose noise has a deviation of 1."""
    quadratic = assumptions.quadratic(at)
    jacobian, weights = quadratic.jacobian, quadratic.weights / scale
    count = np.clip(_VALUES // max(len(at.u), len(weights)), _FEWEST_DIRECTIONS, _MOST_DIRECTIONS)
    # Each entry moves by about its own error, so that units do not matter.
    probes = signs(count, len(at.u), seed=4) / np.sqrt(quadratic.curvatures().clip(1e-300))
    rows = np.linalg.qr((weights * jacobian.times(probes)).T)[0].T * weights
    small = Whole(jacobian.transposed(rows), jacobian.accuracy)
    return Linearised(at.u, rows @ quadratic.residual, small)


def _validation_error(choice: Choice, count: int) -> float:
    """Returns the mean squared error with which a reading is predicted from the others."""
    return float(choice.curve[-1, 1] / (1 - choice.decided / count) ** 2)
