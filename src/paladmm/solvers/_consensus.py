"""Consensus ADMM: each rank keeps its own x and u, and only z is shared."""

import itertools
from collections.abc import Callable, Iterator

from torch import Tensor

from ._schedule import common_scale, parameters_for
from ._step import Parameters, State, update_u, update_x, update_z
from ._unroll import Problem


def consensus_states(
    local: Problem, mean: Callable[[Tensor], Tensor], size: int, steps: int
) -> Iterator[tuple[State, Parameters]]:
    """Each round has one exchange, and `steps` gradients of this rank's own misfit.

    The misfit is `size` times over, so that the parameters mean what they do in one process. The
    state that is handed on holds the ranks' mean x, which is the same on all of them.
    """
    table, scale = (
        parameters_for(local.schedule, local.x0, local.clues),
        common_scale(local.schedule),
    )
    own, operators = State.at(local.x0), local.prior.prox_sequence(local.clues)
    shared = own
    for parameters in itertools.chain(table, itertools.repeat(table[-1])):
        shared = shared._replace(z=update_z(shared, parameters, next(operators)))
        own = own._replace(z=shared.z)
        for _ in range(steps):
            own = own._replace(x=update_x(own, local.gradient(own.x) * (size / scale), parameters))
        own = own._replace(u=update_u(own, parameters))
        shared = shared._replace(x=mean(own.x))
        shared = shared._replace(u=update_u(shared, parameters))
        yield shared, parameters
