"""Checking a user's physics before it is trusted with a training run."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import (
    as_tensor,
    in_precision,
    inner_product,
    seeded_noise,
    squared_norm,
    takes_arrays,
    widened,
)
from paladmm.base._errors import InputError, first_line, naming

from ._base import Physics, as_physics, central_difference
from ._settings import to_double, works_in_double
from .sensors._sensors import Sensors

_DIRECTIONS = 4
_STEPS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # of x's size


@takes_arrays
def check_physics(
    physics: Any, x: Tensor, y: Tensor | None = None, rtol: float = 1e-2, *, hessian: bool = True
) -> float:
    """Compares a physics' derivatives with finite differences, at a batch of typical signals x.

    Raises InputError, saying what is wrong, or returns the gradient's relative error. With
    `hessian=False` it leaves out `hessian_product`, which only exact gradients rely on.

    >>> check_physics(torch.sin, torch.linspace(0, 1, 16).view(2, 8)) < 1e-4
    True
    """
    physics, x = as_physics(physics), as_tensor(x, "x").detach()
    if isinstance(physics, Sensors):
        return max(_check_sensor(physics, name, x, y, rtol, hessian) for name in physics.names)
    if x.ndim < 2 or not (x.is_floating_point() or x.is_complex()):
        raise InputError(
            f"x must be a batch of floats, with the sample first; "
            f"got {x.dtype} of shape {tuple(x.shape)}"
        )
    if works_in_double(physics):
        x, y = widened(x), None if y is None else widened(y)
    clean = _check_forward(physics, x)
    if y is None:
        y = clean + 0.1 * (clean.abs().mean().item() or 1e-3) * seeded_noise(clean, seed=0)
    elif y.shape != clean.shape:
        raise InputError(f"F(x) has shape {tuple(clean.shape)}, but y has {tuple(y.shape)}")
    try:
        gradient = physics.gradient(x, y)
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"the gradient could not be taken ({first_line(error)}); forward must use torch "
            f"operations, without NumPy, detach() or in-place changes to what autograd needs"
        ) from error
    if not isinstance(gradient, Tensor):
        raise InputError(f"gradient must return an array, not a {type(gradient).__name__}")
    if gradient.shape != x.shape:
        raise InputError(f"gradient has shape {tuple(gradient.shape)}, but x has {tuple(x.shape)}")
    if not gradient.isfinite().all():
        raise InputError("the gradient has NaN or infinite values (sqrt, abs or a division at 0?)")

    def compare(point: Tensor) -> float:
        gap = _check_gradient(physics, point, y, physics.gradient(point, y), rtol)
        if hessian:
            _check_hessian(physics, point, y, rtol)
        return gap

    try:
        return compare(x)
    except InputError as fault:  # exact zeros may sit on a kink, where differences mean nothing
        try:
            return compare(x + 0.05 * (x.abs().mean().item() or 1.0) * seeded_noise(x, seed=9))
        except InputError:
            raise fault from None


def _check_sensor(
    sensors: Sensors, name: str, x: Tensor, y: Any, rtol: float, hessian: bool
) -> float:
    own = None if y is None else sensors.by_name(y).get(name)
    with naming(f"the sensor {name}"):
        return check_physics(sensors[name], x, own, rtol, hessian=hessian)


@torch.no_grad()
def _check_forward(physics: Physics, x: Tensor) -> Tensor:
    argument = x.clone()
    clean = physics(argument)
    if not isinstance(clean, Tensor) or clean.shape[:1] != x.shape[:1]:
        raise InputError("forward must return a tensor with one measurement for each sample of x")
    if not torch.equal(argument, x):
        raise InputError("forward changes its input in place")
    if not clean.isfinite().all():
        raise InputError("forward gives NaN or infinite values; is its time step stable?")
    if _relative_gap(physics(x), clean) > 1e-5:
        raise InputError("forward gives another result each time; it must add no noise")
    if _relative_gap(physics(x[-1:]), clean[-1:]) > 1e-3:
        raise InputError("a sample's result depends on the rest of the batch")
    return clean


def _relative_gap(found: Tensor, expected: Tensor) -> float:
    found, expected = widened(found.cpu()), widened(expected.cpu())
    return ((found - expected).norm() / expected.norm().clamp(min=1e-150)).item()


def _in_double_precision(physics: Physics, x: Tensor) -> tuple[Physics, Tensor]:
    """Returns both in float64 if the physics can work in it, and otherwise as they are."""
    try:
        precise = as_physics(to_double(copy.deepcopy(physics)))
        wide = widened(x)
        precise(wide)
    except (RuntimeError, TypeError, ValueError):
        return physics, x
    return precise, wide


def _slopes(
    function: Callable[[Tensor], Tensor], x: Tensor, directions: list[Tensor]
) -> list[Tensor]:
    """Returns central differences at several steps, since the best depends on F's precision."""
    scale, found = x.abs().mean().item() or 1.0, []
    for share in _STEPS:
        try:
            parts = [central_difference(function, x, d, scale * share) for d in directions]
            found.append(torch.cat(parts))
        except (RuntimeError, ValueError):  # a long step may leave the physics' domain
            if share == _STEPS[-1]:
                raise
    return [slopes for slopes in found if slopes.isfinite().all()] or found


@torch.no_grad()
def _check_gradient(physics: Physics, x: Tensor, y: Tensor, gradient: Tensor, rtol: float) -> float:
    precise, wide = _in_double_precision(physics, x)
    directions = [seeded_noise(x, seed) for seed in range(1, _DIRECTIONS + 1)]

    def misfit(point: Tensor) -> Tensor:
        return squared_norm(widened((precise(point) - y).cpu())) / 2  # MPS has no float64

    candidates = _slopes(misfit, wide, directions)

    def predicted(vector: Tensor) -> Tensor:
        return torch.cat([inner_product(widened(vector.cpu()), d.cpu()) for d in directions])

    def gap(vector: Tensor) -> float:
        return min(_relative_gap(predicted(vector), expected) for expected in candidates)

    if (error := gap(gradient)) <= rtol:
        return error
    true = candidates[len(candidates) // 2 - 1]  # at a middling step
    factor = (predicted(gradient) @ true / (true @ true)).item()
    if gradient.is_complex() and gap(gradient.conj()) <= rtol:
        cause = "it is the complex conjugate of the right one"
    elif factor and gap(gradient / factor) <= rtol:
        cause = f"it is {factor:.3g} times the gradient of ½‖F(x) − y‖², summed over each sample"
    else:
        cause = "look for a detach(), a non-smooth step in forward, or a mistake in the adjoint"
    raise InputError(f"the gradient is {error:.0%} off finite differences: {cause}")


@torch.no_grad()
def _check_hessian(physics: Physics, x: Tensor, y: Tensor, rtol: float) -> None:
    direction = seeded_noise(x, seed=1)
    product = physics.hessian_product(x, y, direction)
    # Only small steps stay on one side of a kink, and those need the precision.
    precise, wide = _in_double_precision(physics, x)
    target = in_precision(y, wide.real.dtype)
    candidates = _slopes(lambda point: precise.gradient(point, target), wide, [direction])
    if not (gap := min(_relative_gap(product, expected) for expected in candidates)) <= 3 * rtol:
        inherited = getattr(physics.hessian_product, "__func__", None) is Physics.hessian_product
        culprit = "the second derivative of forward" if inherited else "hessian_product"
        advice = "; train with solver=replay, which needs none" if inherited else ""
        raise InputError(f"{culprit} is {gap:.0%} off finite differences of the gradient{advice}")
