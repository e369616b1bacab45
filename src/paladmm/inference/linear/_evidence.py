"""The choice of λ and of the noise's scale s on a linear problem, by the evidence (MacKay, 1992).

With x integrated out, and f readings beyond the directions that have no prior,

    −2 log evidence = cost(λ) / s² + f log s² + log det H(λ) − rank(R) log λ + constant

Both s and the prior's deviation s / √λ have flat priors, which keeps each of them from 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_SIGNIFICANT = 6.6  # a fall in −2 log evidence that chance gives once in a hundred times
_PER_DECADE = 6  # weights on the first grid, which is then refined round the best


class Rule(NamedTuple):
    """How λ is to be chosen."""

    weight: float | str | None  # a number, "evidence" or "discrepancy"; None with no field
    knows_noise: bool
    least_scale: float  # of the noise
    least_freedom: float  # share of the readings that must be left over to tell the noise by
    prior_scale: float  # the s by whose square the parameters' precisions have been multiplied
    trusts_noise: bool = False  # whether a known σ is never rescaled


class Choice(NamedTuple):
    """λ, and the noise's deviation over the one that the residuals were divided by."""

    weight: float  # that the rule asks for
    likeliest: float  # the λ that the evidence would choose
    scale: float
    decided: float  # directions that the data decides
    freedom: int  # f
    curve: np.ndarray  # rows of λ, χ² and, if it is known, the log evidence
    deviance: float = np.nan  # −2 log evidence of the weighted residuals, at the likeliest λ


class Fits(NamedTuple):
    """What the linear problem's minimum is like at each of several weights."""

    misfit: np.ndarray
    cost: np.ndarray  # without the parameters' priors, which do not scale with the noise
    volume: np.ndarray  # log det H − rank(R) log λ, and those priors
    decided: np.ndarray


def noise_scale(misfit: float, freedom: float, rule: Rule, fits_all: bool = False) -> float:
    """Returns s from a misfit with so many degrees of freedom, or 1 if σ stands as it was given."""
    variance = max(misfit / freedom if freedom > 0 else 0.0, rule.least_scale**2)
    gain = freedom * (variance - 1 - np.log(variance))
    return 1.0 if _keeps_stated_noise(rule, gain, fits_all) else float(variance**0.5)


def deviance(found: Fits, scale: float, freedom: int, rule: Rule) -> float:
    """Returns −2 log evidence. Rescaling a σ that was given costs what it must gain."""
    noise = found.cost / scale**2 + freedom * np.log(2 * np.pi * scale**2)
    return (noise + found.volume).item() + _SIGNIFICANT * (rule.knows_noise and scale != 1)


def _keeps_stated_noise(rule: Rule, gain: float, fits_all: bool) -> bool:
    """Whether freeing σ's scale would gain little, or would leave no readings to tell it by."""
    return rule.knows_noise and (rule.trusts_noise or gain < _SIGNIFICANT or fits_all)


def largest_evidence(
    fits: Callable[[np.ndarray], Fits],
    limits: tuple[float, float],
    count: int,
    freedom: int,
    rule: Rule,
) -> Choice:
    """Returns the choice among all weights within the limits, for `count` readings."""
    grid = np.geomspace(*limits, 2 + int(_PER_DECADE * np.log10(limits[1] / limits[0])))
    on_grid, degrees = fits(grid), max(1, freedom)

    def variance(found: Fits) -> np.ndarray:
        return np.maximum(found.cost / degrees, rule.least_scale**2)

    def stated(weights: np.ndarray, found: Fits) -> np.ndarray:
        return found.cost + found.volume + np.log(weights)

    def freed(weights: np.ndarray, found: Fits, flat: int = min(2, degrees - 1)) -> np.ndarray:
        noise = found.cost / variance(found) + (degrees - flat) * np.log(variance(found))
        return noise + found.volume + np.log(weights)

    def least(
        score: Callable[[np.ndarray, Fits], np.ndarray], first: int = 0
    ) -> tuple[np.ndarray, Fits]:
        weights, best = grid[first:], int(score(grid, on_grid)[first:].argmin())
        for _ in range(2):
            low, high = weights[max(best - 1, 0)], weights[min(best + 1, len(weights) - 1)]
            weights = np.geomspace(low, high, 17)
            best = int(score(weights, found := fits(weights)).argmin())
        return weights[[best]], Fits(*(values[[best]] for values in found))

    is_exhausted = count - on_grid.decided < rule.least_freedom * count
    first = min(int(is_exhausted.sum()), len(grid) - 1)
    score: Callable[[np.ndarray, Fits], np.ndarray] = freed
    likeliest, found = least(freed, first)
    scale = float(variance(found)[0] ** 0.5)
    if rule.knows_noise:
        as_stated = least(stated)
        gain = (stated(*as_stated) - freed(likeliest, found, 0)).item() * (freedom > 0)
        if _keeps_stated_noise(rule, gain, first > 0 and likeliest[0] == grid[first]):
            (likeliest, found), scale, score = as_stated, 1.0, stated
    weight = rule.weight if isinstance(rule.weight, float) else likeliest.item()
    if rule.weight == "discrepancy":  # where noise leaves χ² above 1, λ must not fall to 0
        matching, _ = least(lambda _, found: np.abs(found.misfit - count * scale**2))
        weight = max(matching.item(), weight / 10)
    curve = np.stack([grid, on_grid.misfit / count, -score(grid, on_grid) / 2], 1)
    decided, of_y = found.decided.item(), deviance(found, scale, freedom, rule)
    return Choice(weight, likeliest.item(), scale, decided, freedom, curve, of_y)
