"""PA-LADMM's three updates. lerp and addcmul halve plain arithmetic's passes over memory."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from paladmm.base._batches import inner_product, squared_norm
from paladmm.priors._base import Prox


class State(NamedTuple):
    x: Tensor
    z: Tensor
    u: Tensor

    @classmethod
    def at(cls, x0: Tensor) -> "State":
        return cls(x0, x0, torch.zeros_like(x0))


class Parameters(NamedTuple):
    l_x: Tensor
    l_z: Tensor
    rho: Tensor
    lam: Tensor


class Solvable(Protocol):
    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        """Returns (L_x M + ρ)⁻¹v."""


def update_z(x: Tensor, z: Tensor, u: Tensor, p: Parameters, prox: Prox) -> Tensor:
    """Returns prox_{λR/L_z}(z + (ρ(x − z) + u) / L_z)."""
    return prox(z.lerp(x, (p.rho / p.l_z).to(x.dtype)).addcmul(u, 1 / p.l_z), p.lam / p.l_z)


def update_x(x: Tensor, z: Tensor, u: Tensor, p: Parameters, g: Tensor) -> Tensor:
    """Returns (L_x x + ρz − u − g) / (L_x + ρ), where g is the misfit's gradient at x."""
    rate = 1 / (p.l_x + p.rho)
    return x.lerp(z, (p.rho * rate).to(x.dtype)).addcmul(u + g, -rate)


def update_u(x: Tensor, z: Tensor, u: Tensor, p: Parameters) -> Tensor:
    """Returns u + ρ(x − z)."""
    return u.addcmul(x - z, p.rho)


def step_in_metric(state: State, g: Tensor, p: Parameters, prox: Prox, metric: Solvable) -> State:
    """Takes an iteration whose x-update is x + (L_x M + ρ)⁻¹(ρ(z − x) − u − g)."""
    x, z, u = state
    z = update_z(x, z, u, p, prox)
    x = x + metric.solve(p.rho * (z - x) - u - g, p.l_x, p.rho)
    return State(x, z, update_u(x, z, u, p))


def lagrangian(state: State, misfit: Tensor, penalty: Tensor, parameters: Parameters) -> Tensor:
    """Returns the augmented Lagrangian of each sample."""
    gap = state.x - state.z
    coupling = parameters.rho.flatten() / 2 * squared_norm(gap) + inner_product(state.u, gap)
    return misfit + parameters.lam.flatten() * penalty + coupling
