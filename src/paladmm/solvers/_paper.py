"""PA-LADMM and its unrolling, as the paper has them."""

import collections
import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._devices import kept_generators
from paladmm.posing._problem import Problem
from paladmm.priors._base import Prior, Prox
from paladmm.priors._bounds import Bounds

from ._interface import SOLVES_PER_GRADIENT, Solver, Step, UnrolledSolver
from ._schedule import Schedule, common_scale, follows_noise, parameters_for
from ._step import Parameters, State, step
from ._theorem import estimate_lipschitz, stable_parameters

Gradient = Callable[[Tensor], Tensor]
_CAUTION = 3.0  # on L_s, which is measured at x₀ only, and may be larger further on


class StoredGradients(NamedTuple):
    """Each iteration's PDE gradient, and which samples diverged."""

    gradients: list[Tensor]
    diverged: Tensor

    def subset(self, samples: Tensor) -> "StoredGradients":
        return StoredGradients([part[samples] for part in self.gradients], self.diverged[samples])


@dataclass
class PaperSolver(UnrolledSolver):
    """Minimises ½‖F(x) − y‖² + λR(x) by `step`, with each iteration's parameters from a schedule.

    It is sure to converge only if they meet the conditions in `_theorem.py`.
    """

    prior: Prior
    schedule: Schedule

    title = "DU-PA-LADMM"

    @property
    def iterations(self) -> int:
        return self.schedule.iterations

    @property
    def tile_halo(self) -> int | None:
        return self.prior.tile_halo

    def steps(self, problem: Problem, gradient: Gradient | None = None) -> Iterator[Step]:
        gradient, scale = gradient or problem.gradient, common_scale(self.schedule)
        state = State.at(problem.x0)
        for parameters, prox in self.parameters_and_operators(problem):
            slope = gradient(state.x)
            state = step(state, slope if scale == 1 else slope / scale, parameters, prox)
            yield Step(state, parameters, scale)

    def parameters_and_operators(self, problem: Problem) -> Iterator[tuple[Parameters, Prox]]:
        """Yields each iteration's parameters and proximal operator, without end."""
        side = problem.side if follows_noise(self.schedule) else problem.side._replace(level=None)
        table = parameters_for(self.schedule, problem.x0, side)
        rows = itertools.chain(table, itertools.repeat(table[-1]))
        return zip(rows, self.prior.prox_sequence(side), strict=False)

    def unrolled(self, problem: Problem, gradient: Gradient) -> Iterator[Tensor]:
        """Yields x₁ … x_K, with the misfit's gradient taken from `gradient`."""
        steps = itertools.islice(self.steps(problem, gradient), self.iterations)
        return (state.x for state, *_ in steps)

    @torch.no_grad()
    def store(self, problem: Problem) -> StoredGradients:
        """Runs the first phase of Algorithm 1."""
        gradients: list[Tensor] = []

        def recorded(x: Tensor) -> Tensor:
            gradients.append(problem.gradient(x))
            return gradients[-1]

        with kept_generators(problem.y.device):  # a random prior must draw the same in the replay
            (last,) = collections.deque(self.unrolled(problem, recorded), 1)
        return StoredGradients(gradients, self.diverged(problem, last))

    def replay(self, problem: Problem, stored: StoredGradients) -> list[Tensor]:
        """Runs the second phase of Algorithm 1."""
        gradients = iter(stored.gradients)
        return list(self.unrolled(problem, lambda x: next(gradients)))

    def exact(self, problem: Problem) -> list[Tensor]:
        return list(self.unrolled(problem, lambda x: _LinkedGradient.apply(problem, x)))

    def fallbacks(self, sample: Problem) -> Iterator[Solver]:
        """Yields small constant steps with the prior, then without: it may be what blows up."""
        if 0 < (lipschitz := estimate_lipschitz(sample.physics, sample.x0, sample.y)) < math.inf:
            schedule = Schedule(
                **stable_parameters(_CAUTION * lipschitz),  # type: ignore[arg-type]
                lam=statistics.median(self.schedule.values()["lam"]),
                iterations=min(4 * self.iterations, _limits.ITERATIONS),
            )
            yield from (PaperSolver(prior, schedule) for prior in (self.prior, Bounds()))

    def pde_solves(self, problem: Problem) -> list[int]:
        return [SOLVES_PER_GRADIENT] * self.iterations


class _LinkedGradient(torch.autograd.Function):
    """The misfit's gradient as a function of x. The backward pass solves the PDE again."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, x: Tensor) -> Tensor:
        ctx.problem = problem
        ctx.save_for_backward(x)
        return problem.gradient(x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        (x,) = ctx.saved_tensors
        return None, ctx.problem.physics.hessian_product(x, ctx.problem.y, upstream)
