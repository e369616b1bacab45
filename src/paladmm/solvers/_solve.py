"""PA-LADMM with a stopping rule, a status and a history."""

import dataclasses
import enum
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, norm, per_sample, takes_arrays, widened
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.base._ranks import find_ranks
from paladmm.physics._base import as_physics, misfit
from paladmm.physics._joined import Joined, is_several, join
from paladmm.physics._sensors import Sensors
from paladmm.physics._settings import works_in_double
from paladmm.physics._weighted import Weighted, as_floats, as_readings, as_sigma, weighted
from paladmm.priors._base import Prior

from ._automatic import ITERATIONS, automatic_states
from ._consensus import consensus_states
from ._divergence import diverged
from ._schedule import Schedule, common_scale
from ._step import Parameters, State, lagrangian
from ._unroll import Problem, gather_clues, states


class Status(enum.IntEnum):
    """How a sample's solve ended."""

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
    misfits: dict[str, Tensor] | None = None  # each sensor's RMS, over σ if that is known


@takes_arrays
def solve(
    physics: Any,
    prior: Prior,
    schedule: Schedule | Literal["auto"],
    y: Tensor,
    *,
    x0: Tensor | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
    sigma: Any = None,
    mask: Any = None,
    local_steps: int | None = None,
) -> Result:
    """Minimise ½‖F(x) − y‖² + λR(x) for each sample, real or complex, by PA-LADMM:

        z ← prox_{λR/L_z}(z + (ρ(x − z) + u) / L_z)
        x ← (L_x x + ρz − u − ∇½‖F(x) − y‖²) / (L_x + ρ)
        u ← u + ρ(x − z)

    from z = x = x₀ and u = 0. It is sure to converge if the parameters meet Theorem 1's conditions
    (see `broken_conditions`), and often does so much faster if they don't.

    Args:
        schedule: "auto" measures a metric at x₀, judges the noise from the misfit, sets the
            parameters from both, and takes back a step that does harm.
        y: NaN marks a missing reading, as does a masked array.
        x0: the start; by default the physics' initial estimate.
        iterations: the most to run; by default the schedule's length, or 100 for "auto".
        tolerance: a sample stops once x, z and u each move by less than this times ‖x‖.
        history: also record each iteration, at the cost of one more PDE solve.
        sigma: the noise's deviation, for all readings or for each. The misfit is then over σ².
        mask: True where a reading exists.
        local_steps: for `Sensors` under torchrun, the consensus form, with so many gradients for
            each exchange. By default the ranks sum their gradients, which keeps the iteration.

    >>> import paladmm
    >>> y = torch.tensor([[3.0, 0.5]])
    >>> schedule = Schedule(l_x=1, l_z=2, rho=1, iterations=500)
    >>> result = solve(lambda x: x, paladmm.L1(), schedule, y, tolerance=1e-6)
    >>> result.x.abs().round(decimals=3), Status(result.status.item()).name
    (tensor([[2., 0.]]), 'CONVERGED')
    """
    if not isinstance(schedule, Schedule) and schedule != "auto":
        raise InputError(f'schedule must be a paladmm.Schedule or "auto", got {schedule!r}')
    physics, joined = as_physics(physics), None
    if isinstance(physics, Sensors):
        x0 = _start_of_sensors(physics, y) if x0 is None else x0
        joined, y = join(physics, y, mask, ranks=find_ranks())
        physics, y, mask = joined, y.to(as_tensor(x0).device), None
        sigma = sigma if sigma is None or not is_several(sigma) else joined.sigma_row(sigma, y)
    y = as_floats(as_readings(y, mask))
    x0 = None if x0 is None else as_floats(as_tensor(x0, "x0"))
    if works_in_double(physics):
        y, x0 = widened(y), None if x0 is None else widened(x0)
    if iterations is not None:
        require_count("iterations", iterations, at_most=_limits.SOLVE_ITERATIONS)
    if tolerance is not None:
        require_number("tolerance", tolerance, above=0)
    is_blank = y.isnan().flatten(1).all(1)
    has_gaps = bool(y[~is_blank].isnan().any())
    filled = y.nan_to_num() if has_gaps else y
    with torch.no_grad():
        x0 = physics.initial_estimate(filled) if x0 is None else x0
        if len(x0) == 1 < len(y):
            x0 = x0.expand(len(y), *x0.shape[1:])
        if (shape := physics(x0).shape) != y.shape:
            raise InputError(f"F(x0) has shape {tuple(shape)}, but y has {tuple(y.shape)}")
        given = (
            schedule if isinstance(schedule, Schedule) else Schedule(1, 1, 1, iterations=ITERATIONS)
        )
        clues = gather_clues(physics, given, filled)
        if joined is not None and sigma is None and given is not schedule:
            physics, y = joined.for_solver(y)
        elif has_gaps or sigma is not None or given is not schedule or joined is not None:
            physics, y = weighted(physics, y, None if sigma is None else as_sigma(sigma, y))
        problem = Problem(physics, prior, given, y, x0, clues)
        count = iterations or ITERATIONS
        steps = None if given is schedule else automatic_states(problem, sigma is not None, count)
        if local_steps is not None:
            steps = _in_consensus(problem, joined, local_steps, is_automatic=steps is not None)
        result = run(problem, iterations, tolerance, history, steps)
        if joined is not None:
            assert isinstance(physics, Weighted)
            gaps, counted = physics(result.x) - y, physics.weights > 0
            gaps = gaps if sigma is not None else (gaps / physics.weights).where(counted, 0)
            result = dataclasses.replace(result, misfits=joined.misfits(gaps, counted))
    result.status[is_blank] = Status.DIVERGED
    return result


def _start_of_sensors(sensors: Sensors, y: Any) -> Tensor:
    for name, value in sensors.by_name(y).items():
        readings = as_floats(as_tensor(value() if callable(value) else value)).nan_to_num()
        if (x0 := sensors[name].initial_estimate(readings)) is not readings:
            return x0
    raise InputError("no sensor has an initial_estimate(y), so give x0")


def _in_consensus(
    problem: Problem, joined: Joined | None, steps: int, is_automatic: bool
) -> Iterator[tuple[State, Parameters]]:
    if joined is None or is_automatic:
        raise InputError("local_steps needs Sensors, and a Schedule")
    assert isinstance(problem.physics, Weighted)
    ranks, size = joined.ranks, joined.ranks.size if joined.ranks else 1
    local = problem._replace(physics=Weighted(joined.own_part(), problem.physics.weights))

    def mean(x: Tensor) -> Tensor:
        return x if ranks is None else ranks.summed(x) / size

    return consensus_states(local, mean, size, require_count("local_steps", steps))


@torch.no_grad()
def run(
    problem: Problem,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
    steps: Iterator[tuple[State, Parameters]] | None = None,
) -> Result:
    active = torch.ones(len(problem.x0), dtype=torch.bool, device=problem.x0.device)
    converged, counts = ~active, torch.zeros_like(active, dtype=torch.int64)
    state, records, scale = State.at(problem.x0), [], common_scale(problem.schedule)
    if problem.rounds is not None:
        for w, _ in problem.rounds.walk(problem):  # noqa: B007
            counts += 1
        state, steps = State.at(problem.rounds.estimate(w)), iter(())
    count = iterations or problem.schedule.iterations
    for following, parameters in itertools.islice(steps or states(problem), count):
        previous, state = state, following
        counts += active
        if tolerance is not None:
            moving = per_sample(active, state.x)
            state = State(
                *(new.where(moving, old) for new, old in zip(state, previous, strict=True))
            )
            change = torch.stack(_changes(state, previous, 1.0)[: 2 if steps else 3]).amax(0)
            # A step that was taken back is no sign of convergence.
            is_still = change <= tolerance * norm(state.x)
            converged |= is_still if steps is None else is_still & (norm(state.x - previous.x) > 0)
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
    x = state.x if problem.rounds is not None else problem.prior.feasible(state.x)
    return Result(x, status, counts, History(*columns) if history else None)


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
