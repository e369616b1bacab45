"""PA-LADMM with a stopping rule, a status and a history."""

import enum
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from paladmm._batches import per_sample, squared_norm
from paladmm._errors import InputError, require_count, require_number
from paladmm.physics._base import as_physics, misfit
from paladmm.priors._base import Prior

from ._divergence import diverged
from ._schedule import Schedule
from ._step import Parameters, State, lagrangian, step
from ._unroll import Problem


class Status(enum.IntEnum):
    COMPLETED = 0  # ran every iteration
    CONVERGED = 1  # met the tolerance
    DIVERGED = 2  # the estimate must not be used
    RESCUED = 3  # diverged, then was solved again with a safe schedule


@dataclass(frozen=True)
class History:
    """Each field is (iterations, B). The Lagrangian is None for a prior with no penalty."""

    misfit: Tensor
    lagrangian: Tensor | None
    x_change: Tensor
    z_change: Tensor
    u_change: Tensor


@dataclass(frozen=True)
class Result:
    """The estimates, and for each sample its `Status` and the iterations it took."""

    x: Tensor
    status: Tensor
    iterations: Tensor
    history: History | None = None


def solve(
    physics: Any,
    prior: Prior,
    schedule: Schedule,
    y: Tensor,
    *,
    x0: Tensor | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
) -> Result:
    """Minimise ½‖F(x) − y‖² + λR(x) for each sample, real or complex, by PA-LADMM:

        z ← prox_{λR/L_z}(z + (ρ(x − z) + u) / L_z)
        x ← (L_x x + ρz − u − ∇½‖F(x) − y‖²) / (L_x + ρ)
        u ← u + ρ(x − z)

    from z = x = x₀ and u = 0. It is sure to converge if the parameters meet Theorem 1's conditions
    (see `broken_conditions`), and often does so much faster if they don't.

    Args:
        x0: the start; by default the physics' initial estimate.
        iterations: the most to run; by default the schedule's length.
        tolerance: a sample stops once x, z and u each move by less than this times ‖x‖.
        history: also record each iteration, at the cost of one more PDE solve.

    >>> import paladmm
    >>> y = torch.tensor([[3.0, 0.5]])
    >>> schedule = Schedule(l_x=1, l_z=2, rho=1, iterations=500)
    >>> result = solve(lambda x: x, paladmm.L1(), schedule, y, tolerance=1e-6)
    >>> result.x.abs().round(decimals=3), Status(result.status.item()).name
    (tensor([[2., 0.]]), 'CONVERGED')
    """
    physics = as_physics(physics)
    if iterations is not None:
        require_count("iterations", iterations)
    if tolerance is not None:
        require_number("tolerance", tolerance, above=0)
    with torch.no_grad():
        x0 = physics.initial_estimate(y) if x0 is None else x0
        if (shape := physics(x0).shape) != y.shape:
            raise InputError(f"F(x0) has shape {tuple(shape)}, but y has {tuple(y.shape)}")
        level = schedule._level(physics, y)
    return run(Problem(physics, prior, schedule, y, x0, level), iterations, tolerance, history)


@torch.no_grad()
def run(
    problem: Problem,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
) -> Result:
    table = problem.schedule._parameters_for(problem.x0, problem.level)
    state = State.at(problem.x0)
    active = torch.ones(len(state.x), dtype=torch.bool, device=state.x.device)
    converged, counts = ~active, torch.zeros_like(active, dtype=torch.int64)
    records = []
    for k in range(iterations or len(table)):
        parameters, previous = table[min(k, len(table) - 1)], state
        prox = problem.prior._at(k, problem.level)
        state = step(state, problem.gradient(state.x), parameters, prox)
        counts += active
        if tolerance is not None:
            moving = per_sample(active, state.x)
            state = State(
                *(new.where(moving, old) for new, old in zip(state, previous, strict=True))
            )
            change = torch.stack(_changes(state, previous)).amax(0)
            converged |= change <= tolerance * squared_norm(state.x).sqrt()
            active = ~converged & change.isfinite()
        if history:
            records.append((*_objectives(problem, state, parameters), *_changes(state, previous)))
        if tolerance is not None and not active.any():
            break
    status = torch.where(converged, int(Status.CONVERGED), int(Status.COMPLETED))
    status[diverged(problem.physics, state.x, problem.x0, problem.y)] = Status.DIVERGED
    columns: list[Any] = [
        None if column[0] is None else torch.stack(column) for column in zip(*records, strict=True)
    ]
    return Result(state.x, status, counts, History(*columns) if history else None)


def _changes(state: State, previous: State) -> list[Tensor]:
    return [squared_norm(new - old).sqrt() for new, old in zip(state, previous, strict=True)]


def _objectives(
    problem: Problem, state: State, parameters: Parameters
) -> tuple[Tensor, Tensor | None]:
    fit, penalty = misfit(problem.physics, state.x, problem.y), problem.prior.penalty(state.z)
    return fit, None if penalty is None else lagrangian(state, fit, penalty, parameters)
