"""K iterations of PA-LADMM, and the two ways of differentiating them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.physics._base import Physics
from paladmm.priors._base import Prior

from ._schedule import Schedule
from ._step import State, step


class Problem(NamedTuple):
    """A batch of measurements and all that is needed to iterate on it."""

    physics: Physics
    prior: Prior
    schedule: Schedule
    y: Tensor
    x0: Tensor
    level: Tensor | None = None

    def subset(self, samples: Tensor | slice) -> "Problem":
        level = None if self.level is None else self.level[samples]
        return self._replace(y=self.y[samples], x0=self.x0[samples], level=level)

    def gradient(self, x: Tensor) -> Tensor:
        return self.physics.gradient(x, self.y)


def iterates(
    problem: Problem, gradient: Callable[[Tensor], Tensor] | None = None
) -> Iterator[Tensor]:
    """x₁ … x_K."""
    gradient = gradient or problem.gradient
    state = State.at(problem.x0)
    for k, parameters in enumerate(problem.schedule._parameters_for(problem.x0, problem.level)):
        state = step(state, gradient(state.x), parameters, problem.prior._at(k, problem.level))
        yield state.x


def store(problem: Problem) -> list[Tensor]:
    """The PDE gradient at x₀ … x_{K−1}, with no graph."""
    gradients = []

    def record(x: Tensor) -> Tensor:
        gradients.append(problem.gradient(x))
        return gradients[-1]

    with torch.no_grad():
        for _ in iterates(problem, record):
            pass
    return gradients


def store_and_replay(problem: Problem) -> list[Tensor]:
    """x₁ … x_K with a graph in which the PDE gradients are constants (Algorithm 1)."""
    stored = iter(store(problem))
    return list(iterates(problem, lambda _: next(stored)))


class _LinkedGradient(torch.autograd.Function):
    """Keeps only x: the backward pass solves the PDE again, so no solver step stays in memory."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, x: Tensor) -> Tensor:
        ctx.problem = problem
        ctx.save_for_backward(x)
        return problem.gradient(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        (x,) = ctx.saved_tensors
        return None, ctx.problem.physics.hessian_product(x, ctx.problem.y, upstream)


def exact(problem: Problem) -> list[Tensor]:
    """x₁ … x_K with a graph in which the PDE gradients depend on x."""
    return list(iterates(problem, lambda x: _LinkedGradient.apply(problem, x)))


DIFFERENTIATIONS: dict[str, Callable[[Problem], list[Tensor]]] = {
    "replay": store_and_replay,
    "exact": exact,
}
