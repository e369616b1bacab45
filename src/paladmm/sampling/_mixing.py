"""How well chains have mixed, by the ranks' statistics of Vehtari et al. (2021), as in ArviZ.

ArviZ is optional, Pyro's R̂ lacks the folded half, and its autocorrelations take memory in the
square of the draws.
"""

import numpy as np
import scipy.fft
import scipy.special
import scipy.stats
import torch
from torch import Tensor

from paladmm.base._concerns import Code, Concern

_WORST_R_HAT, _LEAST_ESS = 1.05, 100
_MOST_DIVERGENT = 0.01
_VALUES_AT_ONCE = 2**20


def mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each entry's R̂ and effective sample size, for draws as (chains, count, *shape)."""
    values, half = draws.numpy().reshape(*draws.shape[:2], -1), draws.shape[1] // 2
    found = []
    for part in np.array_split(values, min(values.shape[2], 1 + values.size // _VALUES_AT_ONCE), 2):
        halves = np.concatenate([part[:, :half], part[:, -half:]])
        bulk = _normal_scores(halves)
        folded = _normal_scores(np.abs(halves - np.median(halves, (0, 1))))
        with np.errstate(divide="ignore", invalid="ignore"):  # chains that never moved have neither
            r_hat = np.nan_to_num(
                np.maximum(_r_hat(bulk), _r_hat(folded)), nan=np.inf, posinf=np.inf
            )
            found.append([r_hat, np.nan_to_num(_effective_size(bulk))])
    r_hat, size = (torch.from_numpy(row).view(draws.shape[2:]) for row in np.concatenate(found, 1))
    return r_hat, size


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _pooled_variance(draws: np.ndarray) -> np.ndarray:
    return draws.var(1).mean(0) + draws.mean(1).var(0, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    return np.sqrt(_pooled_variance(draws) / draws.var(1, ddof=1).mean(0))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Sums pairs of autocorrelations while they are positive, and makes them fall (Geyer, 1992)."""
    chains, count, _ = draws.shape
    spectra = scipy.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * count, 1)
    covariances = scipy.fft.irfft(np.abs(spectra) ** 2, axis=1)[:, :count].mean(0) / count
    correlations = 1 - (draws.var(1, ddof=1).mean(0) - covariances) / _pooled_variance(draws)
    correlations[0] = 1
    even, odd = (correlations[first : count - count % 2 : 2] for first in (0, 1))
    pairs = np.minimum.accumulate(even + odd).clip(0)
    last = np.take_along_axis(even, (pairs > 0).sum(0)[None].clip(max=len(even) - 1), 0)[0]
    time = 2 * pairs.sum(0) - 1 + last.clip(0)
    return chains * count / np.maximum(time, 1 / np.log10(chains * count))


def mixing_concerns(
    r_hat: Tensor, ess: Tensor, divergent_share: float, failures: int, first: str
) -> list[Concern]:
    worst, least, found = r_hat.max(), ess.min(), []
    if worst > _WORST_R_HAT:
        found.append(
            f"the chains disagree (R̂ is up to {worst:.2f}), so the draws are not the posterior's; "
            f"give more gradients"
        )
    elif least < _LEAST_ESS:
        found.append(f"an entry's effective sample size is only {least:.0f}; give more gradients")
    if divergent_share > _MOST_DIVERGENT:
        quoted = f" (the first: {first})" * bool(first)
        cause = (
            f"{failures} solves failed, and such signals count as impossible{quoted}"
            if failures
            else "the draws may miss a narrow part of the posterior"
        )
        found.append(f"{divergent_share:.0%} of the trajectories diverged: {cause}")
    return [Concern(text, Code.NOT_CONVERGED) for text in found]
