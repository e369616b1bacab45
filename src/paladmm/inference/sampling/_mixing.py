"""How well chains have mixed, by the rank-normalised statistics of Vehtari et al. (2021)."""

import numpy as np
import torch
from torch import Tensor

from paladmm.base._concerns import Code, Concern

_WORST_R_HAT, _LEAST_ESS = 1.05, 100
_MOST_DIVERGENT = 0.01


def mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each entry's R̂ and effective sample size, for draws as (chains, count, *shape)."""
    from arviz_stats.base import array_stats

    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = array_stats.rhat(draws.numpy(), chain_axis=0, draw_axis=1)
        size = array_stats.ess(draws.numpy(), chain_axis=0, draw_axis=1)
    never_moved = np.isnan(r_hat)
    return torch.tensor(np.where(never_moved, np.inf, r_hat)), torch.tensor(size * ~never_moved)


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
