"""Consensus ADMM: each rank keeps its own x and u, and only z is shared."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

from torch import Tensor

from paladmm.physics._joined import Joined
from paladmm.physics._weighted import Weighted
from paladmm.posing._problem import Problem
from paladmm.solvers._interface import Step
from paladmm.solvers._paper import Gradient, PaperSolver
from paladmm.solvers._schedule import common_scale
from paladmm.solvers._step import State, update_u, update_x, update_z


@dataclass
class ConsensusSolver(PaperSolver):
    """Takes `local_steps` gradients of this rank's own sensors for each exchange.

    Their misfit counts once for each rank, so that the parameters mean what they do in one process.
    Each step holds the ranks' mean x, which is the same on all of them.
    """

    local_steps: int = 1

    def steps(self, problem: Problem, gradient: Gradient | None = None) -> Iterator[Step]:
        sensors, scale = cast(Joined, problem.unweighted), common_scale(self.schedule)
        local, ranks = Weighted(sensors.own_part(), problem.weights), sensors.ranks
        size = 1 if ranks is None else ranks.size

        def mean(x: Tensor) -> Tensor:
            return x if ranks is None else ranks.summed(x) / size

        own = shared = State.at(problem.x0)
        for parameters, prox in self.parameters_and_operators(problem):
            shared = shared._replace(z=update_z(shared, parameters, prox))
            own = own._replace(z=shared.z)
            for _ in range(self.local_steps):
                slope = local.gradient(own.x, problem.y) * (size / scale)
                own = own._replace(x=update_x(own, slope, parameters), earlier_x=own.x)
            own = own._replace(u=update_u(own, parameters))
            shared = shared._replace(x=mean(own.x))
            shared = shared._replace(u=update_u(shared, parameters))
            yield Step(shared, parameters, scale)
