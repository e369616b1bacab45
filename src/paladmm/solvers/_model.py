"""DU-PA-LADMM: a physics, a prior and a schedule, ready to restore."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from paladmm._errors import DivergenceError, InputError, require_count
from paladmm.physics._base import Physics, as_physics
from paladmm.priors._base import Prior

from ._safe import run_safely
from ._schedule import Schedule
from ._solve import Result, Status
from ._tiling import run_in_tiles
from ._unroll import Problem

_DEFAULT_TILE = 208  # larger tiles fall out of the cache
_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Domain:
    """What a model was trained on. Shapes are of one sample; ranges are [lowest, highest]."""

    signal_shape: list[int]
    signal_complex: bool
    measurement_shape: list[int]
    measurement_complex: bool
    measurement_rms: list[float]
    snr_db: list[float] | None
    estimate_density: float | None = None  # the highest on validation data, once training is over


class Model(nn.Module):
    """An unrolled solver. `paladmm.load` gives a trained one."""

    def __init__(self, physics: Any, prior: Prior, schedule: Schedule) -> None:
        super().__init__()
        if not isinstance(prior, Prior):
            raise InputError(f"a prior must subclass paladmm.Prior; got {type(prior).__name__}")
        self.physics = as_physics(physics)
        self.prior = prior
        self.schedule = schedule
        self._domain: Domain | None = None

    def forward(self, y: Tensor) -> Tensor:
        return self.restore(y)

    def restore(self, y: Tensor, *, tile: int | None = _DEFAULT_TILE) -> Tensor:
        """Estimate x for a batch of measurements.

        A sample that diverges is solved again with a safe schedule, with a RuntimeWarning. If that
        fails too, this raises DivergenceError. Large images go in tiles of about `tile` pixels a
        side; None solves them whole.
        """
        result = self.solve(y, tile=tile)
        for message in vouch_for(result):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result.x

    def solve(self, y: Tensor, *, tile: int | None = _DEFAULT_TILE) -> Result:
        """Like `restore`, but reports each sample's `Status` instead of warning or raising."""
        return self._solve(y, tile)

    @torch.no_grad()
    def _solve(
        self,
        y: Tensor,
        tile: int | None = _DEFAULT_TILE,
        on_progress: Callable[[float], None] = lambda fraction: None,
    ) -> Result:
        y = torch.as_tensor(y)
        self._check(y)
        if tile is not None:
            require_count("tile", tile)
        own = self.schedule.log_l_x
        cast = y.to(own.device, own.dtype.to_complex() if y.is_complex() else own.dtype)
        parts = [
            run_in_tiles(run_safely, self._problem(chunk), tile, on_progress)
            for chunk in cast.split(max(1, _VALUES_AT_ONCE // y.shape[1:].numel()))
        ]
        x, status, counts = (
            torch.cat([getattr(part, field) for part in parts]).to(y.device)
            for field in ("x", "status", "iterations")
        )
        return Result(x.to(torch.promote_types(x.dtype, y.real.dtype)), status, counts)

    def _check(self, y: Tensor) -> None:
        self.physics._check_measurement(y)
        if y.ndim < 2 or not y.numel() or not (y.is_floating_point() or y.is_complex()):
            raise InputError(
                f"y must be a batch of float or complex samples, "
                f"got {y.dtype} of shape {tuple(y.shape)}"
            )
        if broken := _samples(~y.isfinite().flatten(1).all(1)):
            raise InputError(f"the measurement has NaN or infinite values in {broken}")

    @torch.no_grad()
    def _problem(self, y: Tensor) -> Problem:
        level = self.schedule._level(self.physics, y)
        x0 = starting_point(self.physics, self._domain, y)
        return Problem(self.physics, self.prior, self.schedule, y, x0, level)


def vouch_for(result: Result) -> list[str]:
    """Raise if a sample is unusable; otherwise give the warnings that are due."""
    if failed := _samples(result.status == Status.DIVERGED):
        raise DivergenceError(
            f"{failed} diverged, even with a safe schedule; check that the measurement's scale "
            f"and physics are the model's"
        )
    rescued = _samples(result.status == Status.RESCUED)
    return [f"{rescued} diverged and got a safe, less accurate schedule instead"] if rescued else []


def starting_point(physics: Physics, domain: Domain | None, y: Tensor) -> Tensor:
    """The physics' initial estimate, or zeros where that is y and y cannot stand for x."""
    x0 = physics.initial_estimate(y)
    if x0 is not y or domain is None:
        return x0
    if domain.signal_shape != domain.measurement_shape:
        x0 = y.new_zeros(len(y), *domain.signal_shape)
    return x0.to(y.dtype.to_complex()) if domain.signal_complex else x0.real


def _samples(chosen: Tensor) -> str:
    indices = chosen.nonzero().flatten().tolist()
    if len(indices) <= 1:
        return f"sample {indices[0]}" if indices else ""
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return f"samples {', '.join(map(str, indices[:5]))}{more}"
