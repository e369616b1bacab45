"""Solvers that PA-LADMM is compared with. Each yields x₁ … x_K."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from paladmm.base._batches import inner_product, per_sample
from paladmm.priors._base import Prox
from paladmm.solvers._paper import Gradient
from paladmm.solvers._step import Parameters, State, update_u, update_x, update_z


def gradient_descent(
    gradient: Gradient, x: Tensor, step: float, iterations: int
) -> Iterator[Tensor]:
    for _ in range(iterations):
        x = x - step * gradient(x)
        yield x


def projected_descent(
    gradient: Gradient, project: Callable[[Tensor], Tensor], x: Tensor, step: float, iterations: int
) -> Iterator[Tensor]:
    """Yields the iterates of Nesterov's accelerated gradient descent within a set."""
    ahead = x
    for k in range(iterations):
        previous, x = x, project(ahead - step * gradient(ahead))
        ahead = x + min(k / (k + 3), 0.7) * (x - previous)
        yield x


def admm(
    gradient: Gradient, prox: Prox, x0: Tensor, parameters: Parameters, iterations: int, inner: int
) -> Iterator[Tensor]:
    """Yields standard ADMM's iterates, with `inner` steps of 1/(L_x + ρ) on each x-subproblem."""
    state = State.at(x0)
    unlinearised = parameters._replace(l_z=parameters.rho)
    for _ in range(iterations):
        state = state._replace(z=update_z(state, unlinearised, prox))
        for _ in range(inner):
            state = state._replace(x=update_x(state, gradient(state.x), parameters))
        state = state._replace(u=update_u(state, parameters))
        yield state.x


class Ista(nn.Module):
    """PA-ISTA: x ← prox(x − η g, θ), with η and θ trained for each iteration.

    The published form trains them as they are. `logarithmic` trains their log10 instead.
    """

    def __init__(self, iterations: int, step: float, threshold: float, logarithmic: bool) -> None:
        super().__init__()
        start = [math.log10(value) if logarithmic else value for value in (step, threshold)]
        self.weights = nn.Parameter(torch.tensor([start] * iterations))
        self._logarithmic = logarithmic

    def forward(self, gradient: Gradient, prox: Prox, x: Tensor) -> Iterator[Tensor]:
        weights = self.weights.to(x.device)
        for step, threshold in 10**weights if self._logarithmic else weights.abs():
            x = prox(x - step * gradient(x.detach()), threshold)
            yield x


def fista(
    gradient: Gradient, prox: Callable[[Tensor], Tensor], x: Tensor, step: float, iterations: int
) -> Iterator[Tensor]:
    """Yields FISTA's iterates. A sample whose step turns back loses its momentum."""
    ahead, age = x, x.real.new_zeros(len(x))
    for _ in range(iterations):
        previous, x = x, prox(ahead - step * gradient(ahead))
        age = (age + 1) * (inner_product(ahead - x, x - previous) <= 0)
        ahead = x + per_sample(age / (age + 3), x) * (x - previous)
        yield x
