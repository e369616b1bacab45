"""Telling a wild reading from one that shows a sharp feature of x, by the cost of each."""

import copy
from dataclasses import replace

import numpy as np

from ._bounded import Box
from ._noise import ReadingWeights
from ._penalties import Penalty, joint_root
from ._quadratic import Quadratic

_FEATURE = 25.0  # the most that x's explaining a reading may cost: that of a miss by 5 deviations
_ADAPTING, _MOST_REVIEWS = 6, 12  # rounds of reweighting for a reading; and such readings


def take_back_features(
    quadratic: Quadratic,
    u: np.ndarray,
    box: Box,
    penalties: list[Penalty],
    readings: ReadingWeights,
    scale: float,
) -> list[Penalty]:
    """Takes back readings that x can explain, and returns the penalties as adapted to them.

    They look wild under a Gaussian prior, and once they are set aside no reweighting finds the
    feature. So each is tried in turn, the least far off first.
    """
    step = np.zeros(len(u))

    def adapted(given: list[Penalty]) -> tuple[float, list[Penalty]]:
        nonlocal step
        trial = [copy.copy(penalty) for penalty in given]
        for _ in range(_ADAPTING):
            own = replace(quadratic, weights=readings.values, root=joint_root(trial, len(u)))
            step, _ = box.minimum(own, u, step, box.pressed(own, u, step), scale**2)
            for penalty in trial:
                penalty.reweight(u + step)
        prior = own.weight * sum(penalty.true_value(u + step) for penalty in trial)
        return (own.misfit(own.predicted(step)) + prior) / scale**2, trial

    if not len(suspects := np.flatnonzero(readings.is_wild)):
        return penalties
    cost, penalties = adapted(penalties)
    missed = np.abs(readings.factors * quadratic.predicted(step))[suspects]
    for reading in suspects[missed.argsort()][:_MOST_REVIEWS]:
        readings.is_wild[reading] = False
        higher, trial = adapted(penalties)
        if higher < cost + _FEATURE:
            cost, penalties, readings.is_explained[reading] = higher, trial, True
        else:
            readings.is_wild[reading] = True
    return penalties
