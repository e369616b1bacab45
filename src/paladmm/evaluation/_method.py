"""What is compared: a method, and its scores on a stream of batches."""

import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, pose_batch
from paladmm.models._bounding import within_training_bounds
from paladmm.models._config import Config
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input, pose_for, solver_of
from paladmm.posing._problem import Problem, without_sigma
from paladmm.solvers._interface import SOLVES_PER_GRADIENT, Solver
from paladmm.solvers._loop import estimates

from ._metrics import SampleMeans, Scorer, Summary, or_start

OURS = "DU-PA-LADMM"  # the key of the model's own row, whatever its solver


@dataclass(frozen=True)
class Context:
    """What a baseline is built from. `snr_db` replaces the data's own in a sweep."""

    model: Model
    data: DataModule
    config: Config
    snr_db: float | None

    def pose(self, y: Tensor) -> Problem:
        """Returns the problem that a method's `path` would be given for these measurements."""
        return without_sigma(pose_for(self.model, y))


@dataclass(frozen=True)
class Method:
    """One row of the results table.

    Attributes:
        path: called as `path(problem, truth)`, it gives each iteration's estimate, or just the
            one. `problem` has `physics`, `y`, `x0` and `gradient(x)`, all in the data's own
            units. Only an oracle looks at the truth.
        solves_per_iteration: of the PDE; 0 if it does not iterate.
        costs: values for the table's cost columns, where they do not follow from the above.
    """

    label: str
    path: Callable[[Problem, Tensor | None], Iterable[Tensor]]
    solves_per_iteration: int = 0
    is_oracle: bool = False
    costs: dict[str, float] | None = None


@dataclass(frozen=True)
class WeightedMethod(Method):
    """A method that is handed the model's own problem, with its weights.

    Tables and figures show its `title`, if it has one. The label stays its key in results.json.
    """

    title: str | None = None


def method_of(solver: Solver, label: str, title: str | None = None) -> Method:
    return WeightedMethod(
        label, lambda problem, _: estimates(solver, problem), SOLVES_PER_GRADIENT, title=title
    )


@dataclass(frozen=True)
class Scored:
    method: Method
    summary: Summary
    mse_curve: list[float]  # at x₀ … x_K; empty without a truth
    solves_curve: list[int]
    estimates: list[Tensor]  # for each batch; of a baseline, for the first alone


@torch.no_grad()
def measure(method: Method, model: Model, batches: Iterable[Batch], scorer: Scorer) -> Scored:
    means, errors, seconds, count = SampleMeans([*scorer.names, "residual_rms"]), [], 0.0, 0
    examples: list[Tensor] = []
    solver = solver_of(model)
    for batch in batches:
        x = None if batch.x is None else as_model_input(model, batch.x)
        started = time.perf_counter()
        problem = pose_batch(model, batch)
        handed = problem if isinstance(method, WeightedMethod) else without_sigma(problem)
        path = [problem.x0, *method.path(handed, x)]
        seconds, count = seconds + time.perf_counter() - started, count + len(batch.y)
        if method.solves_per_iteration:
            lost = solver.diverged(problem, path[-1])
        else:
            lost = ~path[-1].isfinite().flatten(1).all(1)
        if lost.any():
            path = [or_start(estimate, problem.x0, lost) for estimate in path]
        # A rival's estimate may lie where the user's solver would fail.
        valid = within_training_bounds(model, path[-1])
        residual = mean_square(problem.physics(valid) - problem.y).sqrt()
        means.update(scorer(path[-1], x) | {"residual_rms": residual}, lost)
        if x is not None:
            errors.append(torch.stack([scorer.mse(estimate, x) for estimate in path], 1))
        examples += [path[-1]] if method.label == OURS or not examples else []
    each = [method.solves_per_iteration] * (len(path) - 1)
    each = solver.pde_solves(problem) if method.label == OURS else each
    solves = list(itertools.accumulate(each, initial=model.physics.start_solves))
    costs = {name: solves[-1] * cost for name, cost in model.physics.solve_costs().items()}
    costs = {"pde_solves": solves[-1]} | costs | (method.costs or {})
    if scorer.settings.timed:
        costs["seconds"] = seconds / count
    summary = scorer.finish(means.compute()) | (dict.fromkeys(costs) if method.is_oracle else costs)
    curve = torch.cat(errors).cpu().double().mean(0).tolist() if errors else []
    return Scored(method, summary, curve, solves, examples)
