"""The PA-LADMM update. Every solver and training pass goes through these equations."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from paladmm.base._batches import inner_product, squared_norm
from paladmm.priors._base import Prox

from ._fused_step import FusedStep, fused_levels


class State(NamedTuple):
    x: Tensor
    z: Tensor
    u: Tensor
    earlier_x: Tensor

    @classmethod
    def at(cls, x0: Tensor) -> "State":
        return cls(x0, x0, torch.zeros_like(x0), x0)


class Parameters(NamedTuple):
    l_x: Tensor
    l_z: Tensor
    rho: Tensor
    lam: Tensor
    inertia: Tensor | None = None


class Solvable(Protocol):
    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        """Returns (L_x M + ρ)⁻¹v."""


# lerp and addcmul take half the passes over memory that plain arithmetic would.


def update_z(state: State, parameters: Parameters, prox: Prox) -> Tensor:
    """Returns prox_{λR/L_z}(z + (ρ(x − z) + u) / L_z)."""
    x, z, u, _ = state
    _, l_z, rho, lam, _ = parameters
    return prox(z.lerp(x, (rho / l_z).to(x.dtype)).addcmul(u, 1 / l_z), lam / l_z)


def update_x(
    state: State, gradient: Tensor, parameters: Parameters, metric: Solvable | None = None
) -> Tensor:
    """Returns x + (L_x M + ρ)⁻¹(ρ(z − x) − u − g) + β(x − earlier x); the paper's M = I, β = 0."""
    x, z, u, earlier_x = state
    if metric is not None:
        pull = parameters.rho * (z - x) - u - gradient
        moved = x + metric.solve(pull, parameters.l_x, parameters.rho)
    else:
        rate = 1 / (parameters.l_x + parameters.rho)
        moved = x.lerp(z, (parameters.rho * rate).to(x.dtype)).addcmul(u + gradient, -rate)
    return moved if parameters.inertia is None else moved.addcmul(x - earlier_x, parameters.inertia)


def update_u(state: State, parameters: Parameters) -> Tensor:
    """Returns u + ρ(x − z)."""
    return state.u.addcmul(state.x - state.z, parameters.rho)


def step(state: State, gradient: Tensor, parameters: Parameters, prox: Prox) -> State:
    """Takes one iteration, given the gradient of ½‖F(x) − y‖² at `state.x`."""
    arrays, weights = (*state[:3], gradient), parameters[:4]
    if parameters.inertia is None and (levels := fused_levels(arrays, weights, prox)):
        x, z, u = FusedStep.apply(*arrays, torch.stack(weights, -1).view(-1, 4), levels)
        return State(x, z, u, state.x)
    return plain_step(state, gradient, parameters, prox)


def plain_step(
    state: State,
    gradient: Tensor,
    parameters: Parameters,
    prox: Prox,
    metric: Solvable | None = None,
) -> State:
    """Takes one iteration by its definition, to which tests hold the fused form."""
    state = state._replace(z=update_z(state, parameters, prox))
    state = state._replace(x=update_x(state, gradient, parameters, metric), earlier_x=state.x)
    return state._replace(u=update_u(state, parameters))


def lagrangian(state: State, misfit: Tensor, penalty: Tensor, parameters: Parameters) -> Tensor:
    """Returns the augmented Lagrangian of each sample."""
    gap = state.x - state.z
    coupling = parameters.rho.flatten() / 2 * squared_norm(gap) + inner_product(state.u, gap)
    return misfit + parameters.lam.flatten() * penalty + coupling
