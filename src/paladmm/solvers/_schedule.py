"""The parameters of each iteration."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from paladmm._errors import InputError, require_count, require_number
from paladmm.physics._base import Physics

from ._step import Parameters

Values = float | Sequence[float]


def _log10_values(name: str, values: Values, iterations: int) -> Tensor:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, Sequence) or isinstance(listed, str):
        listed = [listed] * iterations  # type: ignore[list-item]
    if len(listed) != iterations:
        raise InputError(f"{name} has {len(listed)} values for {iterations} iterations")
    return torch.tensor([math.log10(require_number(name, value, above=0)) for value in listed])


class Schedule(nn.Module):
    """L_x, L_z, ρ and λ for each iteration, stored and trained as log10.

    Each is one number, or one an iteration. Past its end a schedule repeats its last iteration.

    With `noise_range` = (lowest σ, highest σ) the schedule follows the noise. A sample's noise
    level is log10 of its σ, as the physics estimates it and clamped to that range, over the range's
    geometric mean. Each log10 parameter gains a trained multiple of the level.

    >>> [round(value, 3) for value in Schedule(125, 7, [1, 2], iterations=2).values()["rho"]]
    [1.0, 2.0]
    """

    def __init__(
        self,
        l_x: Values,
        l_z: Values,
        rho: Values,
        lam: Values = 1.0,
        *,
        iterations: int = 30,
        train_lam: bool = False,
        noise_range: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.iterations = require_count("iterations", iterations)
        self.log_l_x = nn.Parameter(_log10_values("l_x", l_x, iterations))
        self.log_l_z = nn.Parameter(_log10_values("l_z", l_z, iterations))
        self.log_rho = nn.Parameter(_log10_values("rho", rho, iterations))
        self.log_lam = nn.Parameter(_log10_values("lam", lam, iterations), train_lam)
        self._log_noise_range = None
        if noise_range is not None:
            bounds = [require_number("noise_range", bound, above=0) for bound in noise_range]
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise InputError(f"noise_range must be [lowest σ, highest σ], got {bounds}")
            self._log_noise_range = (math.log10(bounds[0]), math.log10(bounds[1]))
            self.noise_slopes = nn.Parameter(torch.zeros(iterations, len(Parameters._fields)))

    def values(self) -> dict[str, list[float]]:
        """Each parameter at each iteration (at the middle noise level, if it follows the noise)."""
        return dict(zip(Parameters._fields, (10 ** self._logs()).T.tolist(), strict=True))

    def _logs(self) -> Tensor:
        return torch.stack([self.log_l_x, self.log_l_z, self.log_rho, self.log_lam], 1)

    def _level(self, physics: Physics, y: Tensor) -> Tensor | None:
        if self._log_noise_range is None or (sigma := physics.estimate_noise(y)) is None:
            return None
        low, high = self._log_noise_range
        return sigma.log10().clamp(low, high) - (low + high) / 2

    def _parameters_for(self, x: Tensor, level: Tensor | None) -> list[Parameters]:
        """Each iteration's parameters, shaped to broadcast against the batch x."""
        logs = self._logs().to(x.device, x.real.dtype)
        if level is not None:
            logs = logs[..., None] + self.noise_slopes[..., None] * level
            logs = logs.view(*logs.shape, *[1] * (x.ndim - 1))
        return [Parameters(*row.unbind()) for row in (10**logs).unbind()]
