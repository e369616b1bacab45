"""Consensus ADMM: each rank keeps its own x and u, and only z is shared."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

from torch import Tensor

from paladmm.physics._weighted import Weighted
from paladmm.physics.sensors._joined import Joined
from paladmm.solvers.posing._problem import Problem

from ._interface import Step
from ._iteration import common_scale, parameters_for
from ._schedule import with_inertia
from ._step import State, update_u, update_x, update_z
from ._unrolling import IterationSolver


@dataclass
class ConsensusSolver(IterationSolver):
    """Takes `local_steps` gradients of this rank's own sensors for each exchange.

    Their misfit counts once for each rank, so that the parameters mean what they do in one process.
    Each step holds the ranks' mean x, which is the same on all of them.
    """

    local_steps: int = 1

    def steps(self, problem: Problem) -> Iterator[Step]:
        sensors, scale = cast(Joined, problem.unweighted), common_scale(self.schedule)
        local, ranks = Weighted(sensors.own_part(), problem.weights), sensors.ranks
        size = 1 if ranks is None else ranks.size

        def mean(x: Tensor) -> Tensor:
            return x if ranks is None else ranks.summed(x) / size

        table = parameters_for(self.schedule, problem.x0, side := self.side_information(problem))
        rows = itertools.chain(table, itertools.repeat(table[-1]))
        x, z, u = State.at(problem.x0)
        own, own_u = {"x": x}, u
        for p, prox in zip(rows, self.prior.prox_sequence(side), strict=False):
            z = update_z(x, z, u, p, prox)
            for _ in range(self.local_steps):
                slope = local.gradient(own["x"], problem.y) * (size / scale)
                moved = with_inertia(update_x(own["x"], z, own_u, p, slope), own, p)
                own = {"x": moved, "earlier_x": own["x"]}
            own_u = update_u(own["x"], z, own_u, p)
            x = mean(own["x"])
            u = update_u(x, z, u, p)
            yield Step(State(x, z, u), p, scale)
