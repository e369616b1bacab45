"""Theorem 1's sufficient conditions for convergence, and the constant L_s behind them."""

import math
from typing import Any

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import in_precision, norm, per_sample, seeded_noise, takes_arrays
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._base import Physics, as_physics

from ._schedule import Schedule

_SAFE_RATE = 0.75  # of 1/L: the curvature is measured at a few points, and is larger at others
_MARGIN = 1.001  # a schedule's float32 logarithms must not round below a bound


@torch.no_grad()
@takes_arrays
def estimate_lipschitz(physics: Any, x: Tensor, y: Tensor, iterations: int = 30) -> float:
    """Returns L_s, the Lipschitz constant of ∇‖F(x) − y‖², near the given samples.

    The theorem's misfit has no factor ½, so this is twice the largest eigenvalue, in modulus, of
    `hessian_product`. Power iteration approaches it from below. For a nonlinear F it is local:
    pass points from all along the iteration's path.
    """
    physics = as_physics(physics)
    direction = seeded_noise(x, seed=0)
    norms = norm(direction)
    for _ in range(require_count("iterations", iterations, at_most=_limits.ITERATIONS)):
        direction = physics.hessian_product(x, y, direction / per_sample(norms, x))
        norms = norm(direction).clamp(min=torch.finfo(norms.dtype).tiny)
    return 2 * norms.max().item()


def _least_l_x(l_s: float) -> float:
    return l_s + l_s**2 + 3


def _least_rho(l_s: float, l_x: float) -> float:
    return max(l_s + l_x + 2, 6 * (l_s**2 + l_x**2) / (l_s**2 + l_x), 3 * l_x**2)


def _least_l_z(l_s: float, rho: float) -> float:
    return rho + l_s + 6 * l_s**2 + 1


def convergent_schedule(lipschitz: float, lam: float = 1.0, iterations: int = 30) -> Schedule:
    """Returns the smallest constant parameters that meet Theorem 1: safe, and usually slow.

    >>> broken_conditions(convergent_schedule(2.0), 2.0)
    []
    """
    l_x = _MARGIN * _least_l_x(require_number("lipschitz", lipschitz, at_least=0))
    rho = _MARGIN * _least_rho(lipschitz, l_x * _MARGIN)
    l_z = _MARGIN * _least_l_z(lipschitz, rho)
    return Schedule(l_x, l_z, rho, lam, iterations=iterations)


def broken_conditions(schedule: Schedule, lipschitz: float) -> list[str]:
    """Returns one line for each condition of Theorem 1 that the schedule breaks."""
    require_number("lipschitz", lipschitz, at_least=0)
    values = schedule.values()
    bounds = {
        "l_x": ("L_x ≥ L_s + L_s² + 3", [_least_l_x(lipschitz)] * schedule.iterations),
        "l_z": ("L_z ≥ ρ + L_s + 6L_s² + 1", [_least_l_z(lipschitz, r) for r in values["rho"]]),
        "rho": (
            "ρ ≥ max(L_s + L_x + 2, 6(L_s² + L_x²)/(L_s² + L_x), 3L_x²)",
            [_least_rho(lipschitz, l_x) for l_x in values["l_x"]],
        ),
    }
    lines = []
    for name, (condition, least) in bounds.items():
        if failing := [k for k, bound in enumerate(least) if values[name][k] < bound]:
            k = failing[0]
            lines.append(
                f"{condition} fails at {len(failing)} of {schedule.iterations} iterations "
                f"(at k = {k}: {values[name][k]:.4g} < {least[k]:.4g})"
            )
    if any(len(set(column)) > 1 for column in values.values()):
        lines.append("the parameters change from iteration to iteration")
    if any(values.get("inertia", [])):
        lines.append("the theorem does not cover inertia")
    return lines


def usual_start(physics: Physics, x0: Tensor, x: Tensor | None, y: Tensor) -> dict[str, float]:
    """Returns what "auto" stands for: PA-LADMM's parameters, and a gradient method's `rate`."""
    points = [x0] if x is None else [x0, in_precision(x, x0.real.dtype)]
    curvatures = (estimate_lipschitz(physics, point, y) for point in points)
    lipschitz = max((value for value in curvatures if value == value), default=math.nan)
    if not 1e-37 < lipschitz < math.inf:
        raise InputError(f"L_s came out as {lipschitz:g}; set numbers for the keys that are auto")
    pull = norm(physics.gradient(x0, y).flatten()[None]).item() / x0.numel() ** 0.5
    pull = pull or 1e-3 * lipschitz * (x0.abs().max().item() or 1.0)  # the start may fit already
    return stable_parameters(lipschitz) | {"lam": 0.1 * pull, "rate": _SAFE_RATE * 2 / lipschitz}


def stable_parameters(lipschitz: float) -> dict[str, float]:
    """Returns a practical choice from L_s: steps under half the size at which they blow up."""
    return {"l_x": lipschitz / 2, "l_z": lipschitz / 8, "rho": lipschitz / 16}
