"""`solve(..., "auto")` on small problems: the search of `invert`, for each sample."""

import itertools

import torch
from torch import Tensor

from paladmm.base._batches import real_rows
from paladmm.base._concerns import Code, Concern
from paladmm.physics._named import WHOLE
from paladmm.physics.black_box._solves import Troubles
from paladmm.priors._base import Prior
from paladmm.solvers._interface import Step
from paladmm.solvers._loop import History, Result, Status, record
from paladmm.solvers._step import Parameters, State
from paladmm.solvers.metric._quasi_newton import affordable_probes
from paladmm.solvers.posing._problem import Problem

from .posterior._concerns import estimate_concerns
from .problem._unknowns import find_unknowns
from .search._choosing import Options
from .search._refitting import estimate
from .search._stops import Stop

AUTO_ITERATIONS = 100


def affords_jacobians(x0: Tensor, y: Tensor, iterations: int) -> bool:
    """Whether J has so few rows or columns that `search_each` is worth its cost."""
    sizes = [real_rows(part[:1]).numel() for part in (x0, y)]
    return x0.ndim <= 4 and min(sizes) <= affordable_probes(iterations) and sizes[0] <= 1024


def search_each(
    problem: Problem, prior: Prior, count: int, must_converge: bool, history: bool
) -> Result:
    """Returns the samples' estimates with their concerns.

    Unless they `must_converge`, all count as having run `count` iterations, as under any schedule.
    """
    paths, concerns = [], []
    for row in range(len(problem.y)):
        path, own = _search(problem, row, prior, count, must_converge)
        paths.append(path)
        concerns += [concern.of_sample(row) for concern in own]
    counts = [len(path) if must_converge else count for path in paths]

    def step(number: int) -> Step:
        x, weights = zip(*(path[min(number, len(path) - 1)] for path in paths), strict=True)
        weight = problem.x0.real.new_tensor(weights)
        return Step(State.at(torch.cat(x)), Parameters(weight, weight, 0 * weight, weight))

    x, kept = step(count).state.x, None
    status = Status.CONVERGED if must_converge else Status.COMPLETED
    statuses = torch.where(x.isfinite().flatten(1).all(1), int(status), int(Status.DIVERGED))
    if history:
        steps = itertools.chain([Step(State.at(problem.x0))], map(step, range(max(counts))))
        pairs = itertools.pairwise(steps)
        kept = History.of([record(prior, problem, new, old.state) for old, new in pairs])
    return Result(prior.feasible(x), statuses, statuses.new_tensor(counts), kept, None, concerns)


def _search(
    problem: Problem, row: int, prior: Prior, count: int, must_converge: bool
) -> tuple[list[tuple[Tensor, float]], list[Concern]]:
    """Returns one sample's iterates with their weights, and its concerns."""
    x0, readings = problem.x0[row : row + 1], problem.readings.subset(slice(row, row + 1))
    if not (x0.isfinite().all() and readings.y.isfinite().any()) or readings.y.isinf().any():
        return [(x0 * torch.nan, 0.0)], []
    unknowns = find_unknowns({WHOLE: x0}, {WHOLE: prior})
    outcome = estimate(readings, x0, unknowns, Options(iterations=count), Troubles())
    signals = outcome.residuals.signals
    path = [(signals(one.u[None]), one.weights.get(WHOLE, 0.0)) for one in outcome.path]
    unsaid = [Code.UNCHECKED_READING]
    if outcome.stop == Stop.ITERATIONS and not must_converge:  # which is what was asked for
        unsaid.append(Code.NOT_CONVERGED)
    return path, [one for one in estimate_concerns(outcome) if one.code not in unsaid]
