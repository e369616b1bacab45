"""Telling a wild reading from one that shows a sharp feature of x, by the cost of each."""

from dataclasses import replace

import numpy as np

from ._assumptions import Assumptions, Linearised
from ._bounded import Box
from ._wild import wild_cost

_ADAPTING, _MOST_REVIEWS = 6, 12  # rounds of reweighting for a reading; and such readings


def take_back_features(
    assumptions: Assumptions, at: Linearised, box: Box, scale: float
) -> Assumptions:
    """Returns the assumptions with the readings that x can explain, and adapted to them.

    They look wild under a Gaussian prior, and once they are set aside no reweighting finds the
    feature. So each is tried in turn, the least far off first.
    """
    step = np.zeros(len(at.u))

    def adapted(is_wild: np.ndarray) -> tuple[float, Assumptions, np.ndarray]:
        nonlocal step
        trial = assumptions.but(replace(assumptions.noise, is_wild=is_wild))
        for _ in range(_ADAPTING):
            own = trial.quadratic(at)
            step, _ = box.minimum(own, at.u, step, box.active(own, at.u, step), scale**2)
            trial.reweight(at.u + step)
        prior = own.weight * sum(penalty.true_value(at.u + step) for penalty in trial.penalties)
        errors = (at.residual + at.jacobian.times(step)) / trial.noise.deviations / scale
        wild = wild_cost(errors[is_wild], len(errors)) - is_wild.sum() * np.log(2 * np.pi)
        return (own.misfit(own.predicted(step)) + prior) / scale**2 + wild, trial, np.abs(errors)

    if not len(suspects := np.flatnonzero(assumptions.noise.is_wild)):
        return assumptions
    cost, assumptions, errors = adapted(assumptions.noise.is_wild)
    for reading in suspects[errors[suspects].argsort()][:_MOST_REVIEWS]:
        other, trial, _ = adapted(assumptions.noise.is_wild & (np.arange(len(errors)) != reading))
        if other < cost:
            cost, assumptions = other, trial
    return assumptions
