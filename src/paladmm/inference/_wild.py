"""Wild readings, as the set of them that makes y likeliest.

A wild reading's error is as likely to lie in any decade as in another. Setting k of m readings
aside lowers the least cost to S, and leaves f − k readings to tell the noise s by:

    −2 log likelihood = S / s² + (f − k) log 2πs² + Σ log(each one's fall in S) + prior_cost(k, m)

They are taken out one by one, worst first, and the best set on that path is kept. So several that
hide each other are still found.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.csgraph
import scipy.special

from ._noise import Noise
from ._noise_kinds import predecessors

_RARITY = 10.0  # how much less likely each further wild reading is
_SPAN = 10.0  # of the logarithm of a wild error's size: about four decades
SUSPECT = 2.5  # deviations of its own sensor, by their median, beyond which the path goes on
_MOST_SHARE, _LEAST_FREEDOM = 0.25, 3  # of the readings that are wild; readings that tell the noise
_MOST_NEW = 1000  # suspects in one search
_UNCHECKED = 0.05  # of its error in its residual, below which no other reading checks one
_CHANCE = 0.01  # below which a run of wild readings is no accident
_MAD_TO_DEVIATION = 1.4826


class Fitted(NamedTuple):
    """The linear problem's minimum, with all the readings in it."""

    whitened: np.ndarray  # its residuals
    influence: np.ndarray  # G, where GGᵀ takes whitened readings to their fitted values
    cost: float
    freedom: float


class Found(NamedTuple):
    is_wild: np.ndarray
    is_unchecked: np.ndarray  # it alone decides a feature of x, and the others do not expect that


def prior_cost(wild: int, count: int) -> float:
    """Returns −2 log of the odds on one set of so many wild readings, and their errors' sizes."""
    ways = -scipy.special.betaln(wild + 1, count - wild + 1) - np.log(count + 1)
    return float(2 * ways + 2 * wild * np.log(_RARITY * 2 * _SPAN))


def wild_cost(errors: np.ndarray, count: int) -> float:
    """Returns −2 log of the density of wild readings with these errors."""
    return prior_cost(len(errors), count) + 2 * float(np.log(np.abs(errors).clip(1e-300)).sum())


def find_wild(
    noise: Noise, fitted: Fitted, tempering: np.ndarray, may_be: np.ndarray, least_scale: float
) -> Found:
    """`tempering` is the share of each reading's fall in cost that its own likelihood bears out."""
    columns = scipy.sparse.diags_array(noise.with_all.weights, format="csc")
    columns = columns if noise.with_all.mixing is None else columns @ noise.with_all.mixing
    # Leaving reading i out moves the pulls along column i of Q = Wᵀ(1 − GGᵀ)W.
    pulls, shared = columns.T @ fitted.whitened, columns.T @ fitted.influence
    alone = np.asarray((columns * columns).sum(0))
    checks = (alone - np.square(shared).sum(1)).clip(1e-12 * alone)
    is_unchecked = _unchecked(noise, pulls, checks, alone, least_scale)
    count, ranks = len(pulls), np.argsort(-np.where(noise.is_wild, np.inf, pulls**2 / checks))
    some = ranks[: noise.is_wild.sum() + _MOST_NEW]
    columns, shared = columns[:, some], shared[some]
    is_open, costs, path = may_be[some].copy(), [fitted.cost], list[int]()
    steps, most = (
        np.zeros((0, len(some))),
        min(_MOST_SHARE * count, fitted.freedom - _LEAST_FREEDOM),
    )
    falls = list[float]()
    while len(path) + 1 <= most:
        errors = np.abs(pulls) / checks**0.5
        usual = _usual(noise, errors, least_scale)
        suspicion = (errors * tempering**0.5)[some] * is_open
        suspicion *= suspicion > SUSPECT * usual[some]
        if not suspicion[worst := int(suspicion.argmax())]:
            break
        own = columns[:, [worst]] * np.ones(1)
        column = (columns.T @ own).sum(1) - shared @ shared[worst] - steps.T @ steps[:, worst]
        steps = np.vstack([steps, column / checks[some[worst]] ** 0.5])
        falls.append(suspicion[worst] ** 2)
        costs.append(max(costs[-1] - falls[-1], 1e-14 * fitted.cost))
        pulls[some] -= column * pulls[some[worst]] / checks[some[worst]]
        checks[some] = (checks[some] - steps[-1] ** 2).clip(1e-12 * alone[some])
        is_open &= checks[some] > 1e-9 * alone[some]
        is_open[worst] = False
        path.append(some[worst])
    freedom = (fitted.freedom - np.arange(len(costs))).clip(1)
    variances = np.maximum(np.array(costs) / freedom, least_scale**2)
    scores = np.array(costs) / variances + freedom * np.log(2 * np.pi * variances)
    scores += np.cumsum(np.log([1.0, *falls])) + [prior_cost(k, count) for k in range(len(costs))]
    is_wild = np.zeros(count, bool)
    is_wild[path[: scores.argmin()]] = True
    return Found(is_wild, is_unchecked & ~is_wild)


def _usual(noise: Noise, errors: np.ndarray, least_scale: float) -> np.ndarray:
    sensors = noise.sensors
    medians = np.asarray(scipy.ndimage.median(errors, sensors + 1, range(1, sensors.max() + 2)))
    return (_MAD_TO_DEVIATION * medians[sensors]).clip(least_scale)


def _unchecked(
    noise: Noise, pulls: np.ndarray, checks: np.ndarray, alone: np.ndarray, least_scale: float
) -> np.ndarray:
    """Returns the readings that the others miss by twice a wild error, but cannot contradict."""
    usual = _usual(noise, np.abs(pulls) / checks**0.5, least_scale)
    missed = np.abs(pulls) / checks * alone**0.5 / usual
    is_alone = (checks < _UNCHECKED * alone) & (missed**2 > 4 * prior_cost(1, len(pulls)))
    return is_alone & (is_alone.sum() <= 2)  # more show that none are to spare


def stretches(noise: Noise, residual: np.ndarray) -> np.ndarray:
    """Returns the wild readings that lie side by side, on one side of the fit, beyond chance."""
    count, is_wild = len(residual), noise.is_wild
    if is_wild.sum() < 3:
        return np.zeros(count, bool)
    pairs = np.concatenate(
        [
            predecessors(grid, axis)[:2]
            for grid in noise.grids.values()
            for axis in range(grid.ndim - 1)
        ],
        1,
    )
    joined = pairs[:, is_wild[pairs].all(0) & (residual[pairs].prod(0) > 0)]
    graph = scipy.sparse.csr_array((np.ones(joined.shape[1]), joined), (count, count))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    # A run grows by a reading if any of its neighbours is wild, with the same sign.
    growing = min(1, is_wild.mean() * pairs.size / count / 2)
    return (sizes > 2) & (is_wild.sum() * growing ** (sizes - 1.0) < _CHANCE)
