"""Readings that count unequally, or are missing: the misfit ½‖w · (F(x) − y)‖²."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import (
    as_tensor,
    norm,
    on_device_of,
    per_sample,
    seeded_noise,
    squared_norm,
)
from paladmm.base._errors import InputError

from ._base import Physics, differenced_hessian, require_graph, uses_autograd
from ._per_sample import PerSample, physics_of_samples

PullBack = Callable[[Tensor], Tensor]
_NUDGE = 0.1  # of ‖F(x)‖: large enough that F(x) − v does not round v away


def linearise(physics: Physics, x: Tensor) -> tuple[Tensor, PullBack]:
    """Returns F(x), and the function v ↦ Jᵀv there, by whatever derivative the physics has."""
    if isinstance(physics, Composed):
        return physics.linearised(x)
    if uses_autograd(physics):
        with torch.inference_mode(False), torch.enable_grad():
            point = x.detach().clone().requires_grad_()
            traced = require_graph(physics(point))
        return traced.detach(), lambda v: _backward(traced, point, v)
    clean = physics(x.detach())
    if (vjp := getattr(physics, "vjp", None)) is not None:
        return clean, lambda v: vjp(x.detach(), v).to(x.dtype)

    def through_gradient(v: Tensor) -> Tensor:
        length, size = norm(v), norm(clean)
        gain = per_sample((_NUDGE * size / length).where((length > 0) & (size > 0), 1), v)
        return physics.gradient(x, clean - gain * v) / per_sample(gain.flatten(), x)

    return clean, through_gradient


def probe(physics: Physics, x: Tensor, seed: int) -> Tensor:
    """Returns Jᵀr at x, for a random r whose every real number has a variance of 1."""
    clean, pull_back = linearise(physics, x)
    return pull_back(seeded_noise(clean, seed) * (1 + clean.is_complex()) ** 0.5)


def _backward(output: Tensor, point: Tensor, v: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return torch.autograd.grad(output, point, v.clone())[0]


def misfit_and_gradient(physics: Physics, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(physics, Weighted) and isinstance(physics.inner, InTurn):
        return physics.inner.weighted_misfit(x, y, physics.weights)
    clean, pull_back = linearise(physics, x)
    return squared_norm(clean - y) / 2, pull_back(clean - y)


class InTurn(Physics):
    """A physics of many parts, which has less to hold if it sums their misfits itself."""

    def weighted_misfit(self, x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Returns ½‖w · F(x) − y‖², and its gradient."""
        raise NotImplementedError


class Composed(Physics):
    """A linear map of another physics' readings, which may have any kind of derivative."""

    def linearised(self, x: Tensor) -> tuple[Tensor, PullBack]:
        raise NotImplementedError


class Weighted(PerSample, Composed):
    """The physics w · F(x). The weights are shaped like y, and are 0 for a missing reading."""

    def __init__(self, inner: Physics, weights: Tensor) -> None:
        super().__init__()
        self.inner, self.weights = inner, weights
        self.start_solves = inner.start_solves

    def weigh(self, readings: Tensor) -> Tensor:
        return (readings * self.weights).where(self.weights > 0, 0)

    def forward(self, x: Tensor) -> Tensor:
        return self.weigh(self.inner(x))

    def linearised(self, x: Tensor) -> tuple[Tensor, PullBack]:
        clean, pull_back = linearise(self.inner, x)
        return self.weigh(clean), lambda v: pull_back(self.weigh(v))

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return misfit_and_gradient(self, x, y)[1]

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return differenced_hessian(self, x, y, direction)

    def select(self, samples: list[int]) -> "Weighted":
        inner = physics_of_samples(self.inner, torch.tensor(samples), len(self.weights))
        return Weighted(inner, self.weights[samples])


def weighted(physics: Physics, y: Tensor, sigma: Tensor | None) -> tuple[Physics, Tensor]:
    """Returns the physics and y over σ, without readings that are NaN or have an infinite σ."""
    weights = (~y.isnan()).to(y.real.dtype)
    posed = Weighted(physics, weights if sigma is None else weights / sigma)
    return posed, posed.weigh(y)


def weights_of(physics: Physics, y: Tensor) -> Tensor:
    return physics.weights if isinstance(physics, Weighted) else torch.ones_like(y.real)


def without_weights(physics: Physics) -> Physics:
    return physics.inner if isinstance(physics, Weighted) else physics


def readings_in(physics: Physics, y: Tensor) -> Tensor:
    """Returns how many real numbers each sample's measurement holds."""
    return (weights_of(physics, y) > 0).flatten(1).sum(1).to(y.real.dtype) * (1 + y.is_complex())


def misfit_over_noise(physics: Physics, x: Tensor, y: Tensor) -> Tensor:
    """Returns the RMS residual of a problem over its σ. It is near 1 where x explains y."""
    return norm(physics(x) - y) / readings_in(physics, y).clamp(min=1).sqrt()


def with_gaps(y: Any, mask: Any = None) -> Tensor:
    """Returns y with NaN wherever `mask` is False or a masked array is masked."""
    y = as_tensor(y, "y")
    if mask is None:
        return y
    present = as_tensor(mask, "mask")
    if not ((present == 0) | (present == 1)).all():
        raise InputError("mask must be True or 1 where a reading exists, and False or 0 elsewhere")
    return as_floats(y).where(_fitted_to(y, present != 0, "mask"), torch.nan)


def as_floats(values: Tensor) -> Tensor:
    return values if values.is_floating_point() or values.is_complex() else values.float()


def as_sigma(sigma: Any, y: Tensor) -> Tensor:
    """Returns σ in y's shape, from one number, or one for each reading, sample or both."""
    given = as_tensor(sigma, "sigma")
    if given.is_complex() or given.dtype == torch.bool:
        raise InputError(f"sigma must be real numbers, got {given.dtype}")
    full = _fitted_to(y, on_device_of(y, given), "sigma")
    if not ((full > 0) | y.isnan()).all():
        raise InputError("sigma must be above 0; a reading that is missing has NaN in y")
    return full.where(full > 0, torch.inf)


def _fitted_to(y: Tensor, values: Tensor, name: str) -> Tensor:
    if values.shape == y.shape[:1] and values.shape != y.shape[-1:]:
        values = per_sample(values, y)
    try:
        return values.to(y.device).expand(y.shape)
    except RuntimeError:
        shapes = f"{tuple(values.shape)}, which does not fit y's {tuple(y.shape)}"
        raise InputError(f"{name} has shape {shapes}") from None
