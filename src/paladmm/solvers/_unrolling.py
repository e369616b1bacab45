"""An `Iteration` with a prior, and the three ways to run it for training.

The store pass, the replay pass and exact differentiation differ only in the `gradient` that they
hand the iteration.
"""

import collections
import functools
import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._devices import keep_buffers, kept_generators
from paladmm.base._errors import InputError
from paladmm.priors._base import Prior, SideInformation
from paladmm.priors._bounds import Bounds
from paladmm.solvers.posing._problem import Problem

from ._interface import SOLVES_PER_GRADIENT, Solver, Step, UnrolledSolver
from ._iteration import (
    Gradient,
    Iteration,
    Variables,
    common_scale,
    follows_noise,
    iterate,
    shielded,
)
from ._schedule import Schedule
from ._step import State
from ._theorem import estimate_lipschitz, stable_parameters

_CAUTION = 3.0  # on L_s, which is measured at x₀ only, and may be larger further on


class StoredGradients(NamedTuple):
    """Each PDE gradient in the order of its call, and which samples diverged."""

    gradients: list[Tensor]
    diverged: Tensor

    def subset(self, samples: Tensor) -> "StoredGradients":
        return StoredGradients([part[samples] for part in self.gradients], self.diverged[samples])


@dataclass
class IterationSolver(UnrolledSolver):
    """Minimises ½‖F(x) − y‖² + λR(x) by the steps of an `Iteration`."""

    prior: Prior
    schedule: Iteration

    @property
    def title(self) -> str:
        return self.schedule.title

    @property
    def iterations(self) -> int:
        return self.schedule.iterations

    @property
    def tile_halo(self) -> int | None:
        own, priors = self.schedule.tile_halo, self.prior.tile_halo
        return None if own is None or priors is None else own + priors

    def side_information(self, problem: Problem) -> SideInformation:
        return problem.side if follows_noise(self.schedule) else problem.side._replace(level=None)

    def states(self, problem: Problem, gradient: Gradient) -> Iterator[tuple[Variables, Any]]:
        """Yields each state with its parameters, without end."""
        side = self.side_information(problem)
        return iterate(self.schedule, problem.x0, gradient, self.prior.prox_sequence(side), side)

    def steps(self, problem: Problem) -> Iterator[Step]:
        is_admm, scale = isinstance(self.schedule, Schedule), common_scale(self.schedule)
        for state, p in self.states(problem, problem.gradient):
            if is_admm and "z" in state and "u" in state:
                yield Step(State(state["x"], state["z"], state["u"]), p, scale)
            else:
                yield Step(State.at(state["x"]))

    def unrolled(self, problem: Problem, gradient: Gradient) -> Iterator[Tensor]:
        """Yields x₁ … x_K, with the misfit's gradient taken from `gradient`."""
        states = itertools.islice(self.states(problem, gradient), self.iterations)
        return (state["x"] for state, _ in states)

    @torch.no_grad()
    def store(self, problem: Problem) -> StoredGradients:
        """Runs the first phase of Algorithm 1."""
        gradients: list[Tensor] = []

        def recorded(x: Tensor) -> Tensor:
            gradients.append(problem.gradient(x))
            return shielded(self.schedule, gradients[-1])

        put_back = keep_buffers(self.prior, self.schedule)  # the replay pass updates them
        with kept_generators(problem.y.device):  # a random prior must draw the same in the replay
            (last,) = collections.deque(self.unrolled(problem, recorded), 1)
        put_back()
        return StoredGradients(gradients, self.diverged(problem, last))

    def replay(self, problem: Problem, stored: StoredGradients) -> list[Tensor]:
        """Runs the second phase of Algorithm 1."""
        gradients = iter(stored.gradients)

        def replayed(x: Tensor) -> Tensor:
            if (gradient := next(gradients, None)) is None:
                raise InputError(
                    f"{self.title} asks for more gradients in the replay pass than in the store "
                    f"pass, so its steps depend on more than its state; use solver=exact"
                )
            return gradient

        return list(self.unrolled(problem, replayed))

    def exact(self, problem: Problem) -> list[Tensor]:
        shield = functools.partial(shielded, self.schedule)
        return list(self.unrolled(problem, lambda x: _LinkedGradient.apply(problem, shield(x))))

    def fallbacks(self, sample: Problem) -> Iterator[Solver]:
        """Yields small constant steps with the prior, then without: it may be what blows up."""
        weights = self.schedule.values()["lam"] if "lam" in self.schedule.positive else []
        priors = [self.prior, Bounds()] if weights else [Bounds()]
        if 0 < (lipschitz := estimate_lipschitz(sample.physics, sample.x0, sample.y)) < math.inf:
            schedule = Schedule(
                **stable_parameters(_CAUTION * lipschitz),  # type: ignore[arg-type]
                lam=statistics.median(weights) if weights else 1.0,
                iterations=min(4 * self.iterations, _limits.ITERATIONS),
            )
            yield from (IterationSolver(prior, schedule) for prior in priors)

    @torch.no_grad()
    def pde_solves(self, problem: Problem) -> list[int]:
        """Counts the gradients that the first sample's steps ask for."""
        first, calls = problem.subset(slice(1)), 0

        def counted(x: Tensor) -> Tensor:
            nonlocal calls
            calls += 1
            return first.gradient(x)

        totals = [0, *(calls for _ in self.unrolled(first, counted))]
        return [SOLVES_PER_GRADIENT * (new - old) for old, new in itertools.pairwise(totals)]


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
