"""The result of `sample`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._concerns import Concern
from paladmm.base._errors import InputError, require_level


@dataclasses.dataclass(frozen=True)
class Draws:
    """Draws from a posterior. For a dict of priors, `x`, `r_hat` and `ess` are dicts too.

    Attributes:
        x: (chains, count, *shape), without the warm-up.
        r_hat: for each entry, the larger of the split R̂ of its ranks and of its folded ranks. It
            is near 1 if the chains agree.
        ess: for each entry, how many independent draws they are worth.
        gradients: how many were spent, with the warm-up's.
        divergences: trajectories that ended early, at a failed solve or a too sharp bend.
        concerns: the warnings that `sample` gave.
        sigma: (chains, count, *its prior's shape), or None if σ had no prior.
        correlation: (chains, count, axes), or None unless the noise's was left open.
    """

    x: Any = dataclasses.field(repr=False)
    r_hat: Any = dataclasses.field(repr=False)
    ess: Any = dataclasses.field(repr=False)
    gradients: int
    divergences: int
    concerns: list[Concern]
    sigma: Any = dataclasses.field(default=None, repr=False)
    correlation: Any = dataclasses.field(default=None, repr=False)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Returns the quantiles that hold `level` of each entry's draws between them."""
        require_level(level)

        def quantile(draws: Any, share: float) -> Any:
            if isinstance(draws, Mapping):
                return {name: quantile(part, share) for name, part in draws.items()}
            return torch.as_tensor(np.quantile(draws.numpy(force=True), share, (0, 1))).to(draws)

        return quantile(self.x, (1 - level) / 2), quantile(self.x, (1 + level) / 2)

    def to_arviz(self) -> Any:
        """Returns them as the posterior of an `InferenceData`, or from ArviZ 1 on a `DataTree`."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ: pip install 'paladmm[sampling]'") from None
        parts = dict(_named(self.x))
        for kind, draws in {"sigma": self.sigma, "correlation": self.correlation}.items():
            for sensor, part in _named({} if draws is None else draws, "").items():
                name = f"{sensor}_{kind}" if sensor else kind
                parts[f"noise_{name}" if name in parts else name] = part
        groups: Any = {"posterior": {name: part.numpy(force=True) for name, part in parts.items()}}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def __str__(self) -> str:
        chains, count = next(iter(_named(self.x).values())).shape[:2]
        return (
            f"{chains} chains of {count} draws, from {self.gradients:,} gradients: R̂ at most "
            f"{_joined(self.r_hat).max():.3f}, effective sample size at least "
            f"{_joined(self.ess).min():.0f}, {self.divergences} divergent"
        )


def _named(values: Any, name: str = "x") -> Mapping[str, Tensor]:
    return values if isinstance(values, Mapping) else {name: values}


def _joined(values: Any) -> Tensor:
    return torch.cat([part.flatten() for part in _named(values).values()])
