"""The result of `sample`, and how well its chains have mixed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import scipy.stats
import torch
from torch import Tensor

from paladmm.base._concerns import Code, Concern
from paladmm.base._errors import InputError, require_level

_WORST_R_HAT, _LEAST_ESS = 1.05, 100
_MOST_DIVERGENT = 0.01


@dataclasses.dataclass(frozen=True)
class Draws:
    """Draws from a posterior. For a dict of priors, `x`, `r_hat` and `ess` are dicts too.

    Attributes:
        x: (chains, count, *shape), without the warm-up.
        r_hat: for each entry, the split R̂ of its ranks. It is near 1 if the chains agree.
        ess: for each entry, how many independent draws they are worth.
        gradients: how many were spent, with the warm-up's.
        divergences: trajectories that ended early, at a failed solve or a too sharp bend.
        concerns: the warnings that `sample` gave.
    """

    x: Any = dataclasses.field(repr=False)
    r_hat: Any = dataclasses.field(repr=False)
    ess: Any = dataclasses.field(repr=False)
    gradients: int
    divergences: int
    concerns: list[Concern]

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Returns the quantiles that hold `level` of each entry's draws between them."""
        require_level(level)

        def quantile(draws: Any, share: float) -> Any:
            if isinstance(draws, Mapping):
                return {name: quantile(part, share) for name, part in draws.items()}
            return draws.flatten(0, 1).quantile(share, 0)

        return quantile(self.x, (1 - level) / 2), quantile(self.x, (1 + level) / 2)

    def to_arviz(self) -> Any:
        """Returns the draws as the posterior of an `arviz.InferenceData`."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ: pip install 'paladmm[sampling]'") from None
        return arviz.from_dict(posterior={k: v.numpy() for k, v in _named(self.x).items()})

    def __str__(self) -> str:
        chains, count = next(iter(_named(self.x).values())).shape[:2]
        return (
            f"{chains} chains of {count} draws, from {self.gradients:,} gradients: R̂ at most "
            f"{_joined(self.r_hat).max():.3f}, effective sample size at least "
            f"{_joined(self.ess).min():.0f}, {self.divergences} divergent"
        )


def _named(values: Any) -> Mapping[str, Tensor]:
    return values if isinstance(values, Mapping) else {"x": values}


def _joined(values: Any) -> Tensor:
    return torch.cat([part.flatten() for part in _named(values).values()])


def mixing(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Returns R̂ and the effective sample size, from normal scores, which any tails allow."""
    from pyro.ops.stats import effective_sample_size, split_gelman_rubin

    pooled = draws.flatten(0, 1)
    ranks = torch.from_numpy(scipy.stats.rankdata(pooled.numpy(), axis=0))
    scores = torch.special.ndtri((ranks - 3 / 8) / (len(pooled) + 1 / 4)).view(draws.shape)
    # Chains that never moved have neither figure.
    r_hat = split_gelman_rubin(scores).nan_to_num(torch.inf, torch.inf)
    return r_hat, effective_sample_size(scores).nan_to_num(0)


def mixing_concerns(r_hat: Any, ess: Any, divergent_share: float, failures: int) -> list[Concern]:
    worst, least, found = _joined(r_hat).max(), _joined(ess).min(), []
    if worst > _WORST_R_HAT:
        found.append(
            f"the chains disagree (R̂ is up to {worst:.2f}), so the draws are not the posterior's; "
            f"give more gradients"
        )
    elif least < _LEAST_ESS:
        found.append(f"an entry's effective sample size is only {least:.0f}; give more gradients")
    if divergent_share > _MOST_DIVERGENT:
        cause = (
            f"{failures} solves failed, and such signals count as impossible"
            if failures
            else "the draws may miss a narrow part of the posterior"
        )
        found.append(f"{divergent_share:.0%} of the trajectories diverged: {cause}")
    return [Concern(text, Code.NOT_CONVERGED) for text in found]
