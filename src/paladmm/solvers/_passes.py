"""The passes of a training step: the paper's store and replay, and the exact one."""

import collections
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._devices import kept_generators

from ._divergence import diverged
from ._rounds import Anchor
from ._unroll import Problem, iterates

DIFFERENTIATIONS = ("replay", "exact")


class Stored(NamedTuple):
    """What the store pass keeps: each iteration's PDE gradient, and which samples diverged.

    In a metric, each round's gradient is kept as its `Anchor`'s two tensors.
    """

    gradients: list[Tensor]
    diverged: Tensor

    def subset(self, samples: Tensor) -> "Stored":
        return Stored([gradient[samples] for gradient in self.gradients], self.diverged[samples])


@torch.no_grad()
def store(problem: Problem) -> Stored:
    """Algorithm 1's first phase: iterate with the PDE solver, and keep no graph."""
    gradients: list[Tensor] = []

    def recorded(x: Tensor) -> Tensor:
        gradients.append(problem.gradient(x))
        return gradients[-1]

    with kept_generators(problem.y.device):  # a random prior must draw the same in the replay
        if problem.rounds is None:
            (estimate,) = collections.deque(iterates(problem, recorded), 1)
        else:
            for w, anchor in problem.rounds.walk(problem):  # noqa: B007
                gradients += anchor or ()
            estimate = problem.rounds.estimate(w)
    return Stored(gradients, diverged(problem, estimate))


def replay(problem: Problem, stored: Stored) -> list[Tensor]:
    """Its second phase: x₁ … x_K again, with a graph and with no PDE solve.

    In a metric, the last iterate of each round.
    """
    gradients, rounds = iter(stored.gradients), problem.rounds
    if rounds is not None:
        anchors = enumerate(map(Anchor, gradients, gradients))
        paths = (list(rounds.learned_iterates(problem, *numbered)) for numbered in anchors)
        return [rounds.estimate(path[-1]) for path in paths]
    return list(iterates(problem, lambda x: next(gradients)))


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
