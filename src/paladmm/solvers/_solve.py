"""PA-LADMM with a stopping rule, a status and a history."""

import enum
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, norm, per_sample, takes_arrays, widened
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._base import as_physics, misfit
from paladmm.physics._settings import works_in_double
from paladmm.priors._base import Prior

from ._divergence import diverged
from ._schedule import Schedule, common_scale, parameters_for
from ._step import Parameters, State, lagrangian, step
from ._unroll import Problem, gather_clues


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


@takes_arrays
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
    physics, y = as_physics(physics), as_tensor(y, "y")
    if works_in_double(physics):
        y, x0 = widened(y), None if x0 is None else widened(x0)
    if iterations is not None:
        require_count("iterations", iterations, at_most=_limits.SOLVE_ITERATIONS)
    if tolerance is not None:
        require_number("tolerance", tolerance, above=0)
    with torch.no_grad():
        x0 = physics.initial_estimate(y) if x0 is None else x0
        if (shape := physics(x0).shape) != y.shape:
            raise InputError(f"F(x0) has shape {tuple(shape)}, but y has {tuple(y.shape)}")
        clues = gather_clues(physics, schedule, y)
    return run(Problem(physics, prior, schedule, y, x0, clues), iterations, tolerance, history)


@torch.no_grad()
def run(
    problem: Problem,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
) -> Result:
    table = parameters_for(problem.schedule, problem.x0, problem.clues)
    operators, scale = problem.prior.prox_sequence(problem.clues), common_scale(problem.schedule)
    state = State.at(problem.x0)
    active = torch.ones(len(state.x), dtype=torch.bool, device=state.x.device)
    converged, counts = ~active, torch.zeros_like(active, dtype=torch.int64)
    records = []
    for k in range(iterations or len(table)):
        parameters, previous = table[min(k, len(table) - 1)], state
        gradient = problem.gradient(state.x)
        state = step(
            state, gradient if scale == 1 else gradient / scale, parameters, next(operators)
        )
        counts += active
        if tolerance is not None:
            moving = per_sample(active, state.x)
            state = State(
                *(new.where(moving, old) for new, old in zip(state, previous, strict=True))
            )
            change = torch.stack(_changes(state, previous, 1.0)).amax(0)
            converged |= change <= tolerance * norm(state.x)
            active = ~converged & change.isfinite()
        if history:
            changes = _changes(state, previous, scale)
            records.append((*_objectives(problem, state, parameters, scale), *changes))
        if tolerance is not None and not active.any():
            break
    status = torch.where(converged, int(Status.CONVERGED), int(Status.COMPLETED))
    status[diverged(problem, state.x)] = Status.DIVERGED
    columns: list[Any] = [
        None if column[0] is None else torch.stack(column) for column in zip(*records, strict=True)
    ]
    return Result(
        problem.prior.feasible(state.x), status, counts, History(*columns) if history else None
    )


def _changes(state: State, previous: State, scale: float) -> list[Tensor]:
    x, z, u = (norm(new - old) for new, old in zip(state[:3], previous[:3], strict=True))
    return [x, z, scale * u]


def _objectives(
    problem: Problem, state: State, parameters: Parameters, scale: float
) -> tuple[Tensor, Tensor | None]:
    fit, penalty = misfit(problem.physics, state.x, problem.y), problem.prior.penalty(state.z)
    if penalty is None:
        return fit, None
    return fit, scale * lagrangian(state, fit / scale, penalty, parameters)
