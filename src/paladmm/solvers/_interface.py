"""What the rest of the library knows of a solver."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from paladmm.base._batches import norm
from paladmm.priors._base import Prior
from paladmm.solvers.posing._problem import Problem

from ._divergence import diverged
from ._step import Parameters, State

SOLVES_PER_GRADIENT = 2  # the PDE, then its adjoint


class Step(NamedTuple):
    """The state after one iteration, and the parameters that give it a Lagrangian, if any."""

    state: State
    parameters: Parameters | None = None
    scale: float = 1.0  # what u and the parameters have been divided by


class Solver(Protocol):
    """An iteration on a `Problem`. `run` drives it. A new one needs only the first three."""

    prior: Prior

    @property
    def iterations(self) -> int:
        """The number of steps to take, unless the caller asks for another."""

    def steps(self, problem: Problem) -> Iterator[Step]:
        """Yields one step for each iteration. A sample's steps depend on no other sample."""

    def estimate(self, x: Tensor) -> Tensor:
        """Returns the answer that an iterate stands for."""
        return self.prior.feasible(x)

    def distance(self, state: State, previous: State) -> Tensor:
        """Returns how far each sample has moved, which `run` compares with its tolerance."""
        return torch.stack(changes(state, previous)).amax(0)

    def diverged(self, problem: Problem, x: Tensor) -> Tensor:
        """Returns which samples of an iterate must not be used."""
        return diverged(problem, x)


def changes(state: State, previous: State) -> list[Tensor]:
    """Returns the length of each sample's change in x, in z and in u."""
    return [norm(new - old) for new, old in zip(state, previous, strict=True)]


class Stored(Protocol):
    """What a store pass keeps for the replay pass."""

    @property
    def diverged(self) -> Tensor: ...

    def subset(self, samples: Tensor) -> Self: ...


class UnrolledSolver(Solver, Protocol):
    """A solver with a fixed number of iterations and weights to train. A `Model` holds one."""

    @property
    def title(self) -> str:
        """Its name in tables and figures."""

    @property
    def tile_halo(self) -> int | None:
        """The entries that it needs around a tile, besides the physics'. None forbids tiling."""

    def store(self, problem: Problem) -> Stored:
        """Iterates with the PDE solver and without a graph, and keeps what the PDE solver gave."""

    def replay(self, problem: Problem, stored: Any) -> list[Tensor]:
        """Returns the iterates that a loss scores, with a graph, and calls no PDE solver."""

    def exact(self, problem: Problem) -> list[Tensor]:
        """Returns the same iterates, with as much of the PDE in their graph as it can carry."""

    def fallbacks(self, sample: Problem) -> Iterator[Solver]:
        """Yields safer solvers, to be tried in turn on one sample that has diverged."""

    def pde_solves(self, problem: Problem) -> list[int]:
        """Returns how many PDE solves each iteration takes."""

    def without_learning(self, iterations: int | None = None) -> "UnrolledSolver | None":
        """Returns the part of it that works untrained, if it has such a part."""
        return None
