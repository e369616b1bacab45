"""The choice of priors where J is too large to hold.

The readings are projected on the few directions that x moves most, which a randomised range finder
gives (Halko, Martinsson and Tropp, 2011). White noise stays white there, so the evidence of that
small problem is exact. It does not see the finest detail, so an estimate of the evidence of all
the readings must confirm its choice.
"""

import numpy as np

from paladmm.inference.linear._evidence import Fits, deviance
from paladmm.inference.linear._randomised import affords_factors
from paladmm.inference.noise._noise import Noise
from paladmm.inference.noise._noise_kinds import Kind
from paladmm.inference.problem._jacobian import Whole, signs

from ._assumptions import Assumptions, Linearised
from ._comparing import Comparison, Weighed
from ._selecting import likeliest_priors, needs_more_than_sigma, select

_MOST_DIRECTIONS = 256
_FEWEST_DIRECTIONS = 32
_VALUES = 2**23  # in the small problem's Jacobian, between those two
_STRIDE = 30.0  # the ratio of two weights in the integral
_MOST_STRIDES = 8
_FEW = 20.0  # directions, at which it ends


def with_sketched_priors(
    comparison: Comparison, present: Weighed, kinds: dict[str, Kind], y: np.ndarray
) -> Assumptions:
    """Returns the assumptions with the likeliest priors, and the noise that those leave.

    `kinds` is the noise as it was stated.
    """
    old, at = present.assumptions, comparison.at
    stated = [penalty.part.prior for penalty in old.penalties]
    if not ("auto" in stated or "matern" in stated) or not affords_factors(old.quadratic(at).root):
        return old
    new = _likeliest_on_a_sketch(comparison, present)
    if [p.prior for p in new.penalties] == [p.prior for p in old.penalties]:
        return old
    found = [_on_all_readings(comparison, new)]
    # A rough prior takes up part of a correlated noise, which the new one leaves in the residuals.
    there = Comparison(at.moved(comparison.step(new)), comparison.is_fixed)
    other = select(there, there.weigh(new, present.choice), kinds, y).weighed.assumptions
    if other.noise.kinds != old.noise.kinds:
        correlated = _on_all_readings(comparison, other)
        found += [] if needs_more_than_sigma(correlated) else [correlated]
    if "matern" not in stated:
        found.append(_on_all_readings(comparison, old))
    return min(found, key=lambda weighed: weighed.deviance).assumptions


def _likeliest_on_a_sketch(comparison: Comparison, present: Weighed) -> Assumptions:
    old, at, scale = present.assumptions, comparison.at, present.choice.scale
    quadratic = old.quadratic(at)
    jacobian, weights = quadratic.jacobian, quadratic.weights / scale
    count = np.clip(_VALUES // max(len(at.u), len(weights)), _FEWEST_DIRECTIONS, _MOST_DIRECTIONS)
    # Each entry moves by about its own error, so that units do not matter.
    probes = signs(count, len(at.u), seed=4) / np.sqrt(quadratic.curvatures().clip(1e-300))
    rows = np.linalg.qr((weights * jacobian.times(probes)).T)[0].T * weights
    sketch = Whole(jacobian.transposed(rows), jacobian.accuracy)
    small = Comparison(Linearised(at.u, rows @ quadratic.residual, sketch), comparison.is_fixed)
    start = old.but(Noise.white(len(rows)))
    del probes, rows
    # The small problem may have no readings to spare, so it is given the noise that was found.
    start.weight, start.prior_scale, start.least_scale = old.weight / scale**2, 1.0, 1.0
    best = likeliest_priors(small, small.weigh(start, present.choice)).weighed
    new = best.assumptions.but(old.noise)
    new.weight *= scale**2
    new.prior_scale, new.least_scale = old.prior_scale, old.least_scale
    return new


def _on_all_readings(comparison: Comparison, assumptions: Assumptions) -> Weighed:
    """Moves the weight to where all the readings would have it, and estimates the evidence.

    Its log determinant is the integral of the directions that the data decides, over the logarithm
    of all larger weights. Between two weights, and beyond the last, they fall as a power.
    """
    at, rule, factored = comparison.at, assumptions.rule(), comparison.factorised(assumptions)
    assumptions.follow(choice := factored.choose(assumptions.quadratic(at), 0 * at.u, rule))
    quadratic, step = assumptions.quadratic(at), comparison.step(assumptions)
    unbound = len(at.residual) - choice.freedom
    decided = [max(choice.decided - unbound, 0.1)]
    for weight in quadratic.weight * _STRIDE ** np.arange(1, _MOST_STRIDES):
        own = factored.choose(quadratic, 0 * at.u, rule._replace(weight=float(weight))).decided
        decided.append(np.clip(own - unbound, 0.01, 0.99 * decided[-1]))
        if decided[-1] < _FEW:
            break
    powers = -np.diff(np.log(decided)) / np.log(_STRIDE)
    volume = (-np.diff(decided) / powers).sum() + decided[-1] / powers[-1]
    cost = quadratic.cost(step)
    found = Fits(*np.array([np.nan, cost, volume, np.nan]))
    choice = choice._replace(deviance=deviance(found, choice.scale, choice.freedom, rule))
    return comparison.weighed(assumptions, choice)
