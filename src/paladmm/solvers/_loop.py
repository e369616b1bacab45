"""The loop that drives every solver: it stops, records the history and sets the status."""

import enum
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from paladmm.base._batches import marked, norm, per_sample
from paladmm.base._concerns import Concern
from paladmm.physics._base import misfit
from paladmm.priors._base import Prior
from paladmm.solvers.posing._problem import Problem

from ._interface import Solver, Step, UnrolledSolver, changes
from ._step import State, lagrangian


class Status(enum.IntEnum):
    """How a sample's solve ended."""

    COMPLETED = 0  # ran every iteration
    CONVERGED = 1  # met the tolerance
    DIVERGED = 2  # the estimate must not be used
    RESCUED = 3  # diverged, then was solved again with a safe schedule


@dataclass(frozen=True)
class History:
    """A row for each iteration and a column for each sample. The Lagrangian needs a penalty."""

    misfit: Tensor
    lagrangian: Tensor | None
    x_change: Tensor
    z_change: Tensor
    u_change: Tensor

    @classmethod
    def of(cls, records: list[list[Any]]) -> Self:
        columns: list[Any] = [
            None if column[0] is None else torch.stack(column)
            for column in zip(*records, strict=True)
        ]
        return cls(*columns)


@dataclass(frozen=True)
class Result:
    """The estimates, and for each sample its `Status` and the iterations it took."""

    x: Tensor
    status: Tensor
    iterations: Tensor
    history: History | None = None
    misfits: dict[str, Tensor] | None = None  # each sensor's RMS, over σ if that is known
    concerns: list[Concern] = field(default_factory=list)  # the warnings of `solve(..., "auto")`


@torch.no_grad()
def run(
    solver: Solver,
    problem: Problem,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
) -> Result:
    """Returns the result of a solver's steps. With a tolerance, each sample stops for itself."""
    active = torch.ones(len(problem.x0), dtype=torch.bool, device=problem.x0.device)
    converged, counts = ~active, torch.zeros_like(active, dtype=torch.int64)
    state, records = State.at(problem.x0), []
    for step in itertools.islice(solver.steps(problem), iterations or solver.iterations):
        previous, state = state, step.state
        counts += active
        if tolerance is not None:
            moving, pairs = per_sample(active, state.x), zip(state, previous, strict=True)
            state = State(*(new.where(moving, old) for new, old in pairs))
            distance = solver.distance(state, previous)
            converged |= distance <= tolerance * norm(state.x)
            active = ~converged & distance.isfinite()
        if history:
            records.append(record(solver.prior, problem, step._replace(state=state), previous))
        if tolerance is not None and not active.any():
            break
    status = torch.where(converged, int(Status.CONVERGED), int(Status.COMPLETED))
    status[solver.diverged(problem, state.x)] = Status.DIVERGED
    kept = History.of(records) if history else None
    return Result(solver.estimate(state.x), status, counts, kept)


def record(prior: Prior, problem: Problem, step: Step, previous: State) -> list[Tensor | None]:
    """Returns one row of the `History`."""
    (state, parameters, scale), augmented = step, None
    fit, (x, z, u) = misfit(problem.physics, state.x, problem.y), changes(state, previous)
    if parameters is not None and (penalty := prior.penalty(state.z)) is not None:
        augmented = scale * lagrangian(state, fit / scale, penalty, parameters)
    return [fit, augmented, x, z, scale * u]


def run_safely(solver: UnrolledSolver, problem: Problem) -> Result:
    """Runs a solver, and solves each sample that diverges again with its fallbacks."""
    result = run(solver, problem)
    for index in marked(result.status == Status.DIVERGED):
        sample = problem.subset(slice(index, index + 1))
        for fallback in solver.fallbacks(sample):
            if (again := run(fallback, sample)).status.item() != Status.DIVERGED:
                result.x[index], result.iterations[index] = again.x[0], again.iterations[0]
                result.status[index] = Status.RESCUED
                break
    return result


def estimates(solver: Solver, problem: Problem) -> Iterator[Tensor]:
    """Yields the estimate after each iteration."""
    steps = itertools.islice(solver.steps(problem), solver.iterations)
    return (solver.estimate(step.state.x) for step in steps)


def concatenated(parts: list[Result], device: torch.device) -> Result:
    """Returns the results of several batches as one."""
    fields = zip(*((part.x, part.status, part.iterations) for part in parts), strict=True)
    x, status, counts = ((torch.cat(f) if len(f) > 1 else f[0]).to(device) for f in fields)
    return Result(x, status, counts)
