"""What is compared: a method, and its scores on a stream of batches."""

import itertools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import root_mean_square
from paladmm.base._errors import InputError
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, pose_batch
from paladmm.data._recorrupting import estimated_error, recorrupted
from paladmm.models._bounding import within_training_bounds
from paladmm.models._config import Config
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input, pose_for, solver_of
from paladmm.solvers._interface import SOLVES_PER_GRADIENT, Solver
from paladmm.solvers._loop import estimates
from paladmm.solvers.posing._problem import Problem, without_sigma

from ._means import Groups, Samples, Summary, joined, summarise
from ._metrics import Scorer, or_start
from ._score import ESTIMATED, WITHOUT_TRUTH

OURS = "DU-PA-LADMM"  # the key of the model's own row, whatever its solver
START = "Before training"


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


@dataclass(frozen=True)
class TrainedMethod(WeightedMethod):
    """A trained model. It poses the problem for itself, with its own physics."""

    model: Model = field(kw_only=True)


def method_of(solver: Solver, label: str, title: str | None = None) -> Method:
    return WeightedMethod(
        label, lambda problem, _: estimates(solver, problem), SOLVES_PER_GRADIENT, title=title
    )


def trained_method(model: Model, label: str, iterations: int | None = None) -> TrainedMethod:
    """Returns a model's row. `iterations` stands in for the number that it was trained for."""
    solver = solver_of(model)

    def path(problem: Problem, truth: Tensor | None) -> list[Tensor]:
        steps = itertools.islice(solver.steps(problem), iterations or solver.iterations)
        found = [solver.estimate(step.state.x) for step in steps]
        if len(found) < (iterations or 0):
            raise InputError(f"its solver.iterations can be no more than {len(found)}")
        return found

    title = solver.title if label == OURS else None
    return TrainedMethod(label, path, SOLVES_PER_GRADIENT, title=title, model=model)


def title_of(method: Method) -> str:
    return getattr(method, "title", None) or method.label


@dataclass(frozen=True)
class Scored:
    method: Method
    samples: Samples
    means: Summary
    costs: Summary  # and how many samples diverged
    curve: list[Summary]  # with each point's `iteration` and `pde_solves`; x₀ is number 0
    estimates: list[Tensor]  # for each batch; of a baseline, for the first alone

    @property
    def summary(self) -> Summary:
        return self.means | self.costs


@torch.no_grad()
def measure(
    method: Method,
    model: Model,
    batches: Iterable[Batch],
    scorer: Scorer,
    groups: Groups = None,
    with_curve: bool = False,
    left_out: Samples | None = None,
) -> Scored:
    """Scores a method on the problems that `model` poses. `left_out` has masks, by score."""
    is_trained = isinstance(method, TrainedMethod)
    own = getattr(method, "model", model)
    solver, seconds, count = solver_of(own), 0.0, 0
    with_curve = with_curve and method.solves_per_iteration > 0 and not method.is_oracle
    last: list[Samples] = []
    earlier: list[list[Samples]] = []  # for each batch, and in it each iteration
    examples: list[Tensor] = []
    for batch in batches:
        x = None if batch.x is None else as_model_input(own, batch.x)
        started = time.perf_counter()
        problem, path = _path(method, own, batch, x)
        seconds, count = seconds + time.perf_counter() - started, count + len(batch.y)
        path[-1], lost = _or_start(method, solver, problem, path[-1])
        common = problem if own is model else pose_batch(model, batch)
        last.append(scorer(path[-1], x) | _scores_without_truth(model, common, path[-1]))
        last[-1]["diverged"] = lost
        if x is None and batch.sigma is not None:
            noisier, again = _path(method, own, recorrupted(batch), None)
            again[-1], _ = _or_start(method, solver, noisier, again[-1])
            first, second = (within_training_bounds(model, end[-1]) for end in (path, again))
            last[-1]["estimated_error"] = estimated_error(own, batch, noisier, first, second)
            physics, y, _ = problem.readings  # beside it, the residual is in y's units too
            last[-1]["residual_rms"] = (
                (physics(first) - y).abs().square().flatten(1).nanmean(1).sqrt()
            )
        if with_curve:
            earlier.append([])
            for estimate in path[:-1]:  # a lost sample keeps its own scores until it diverges
                gone = lost & solver.diverged(problem, estimate) if lost.any() else lost
                found = scorer(or_start(estimate, problem.x0, gone), x)
                earlier[-1].append(found | {"diverged": gone})
        if is_trained or not examples:
            examples.append(path[-1])

    scores = scorer.scores | (ESTIMATED if "estimated_error" in last[0] else {}) | WITHOUT_TRUTH
    samples, diverged = _counted(last, left_out or {})
    means = summarise(scores, samples, groups)
    iterations = max(map(len, earlier), default=len(path) - 1)
    steps = solver.pde_solves(problem) if is_trained else [method.solves_per_iteration]
    steps = (steps + steps[-1:] * iterations)[:iterations]
    solves = list(itertools.accumulate(steps, initial=own.physics.start_solves))
    points = {}
    for k in range(iterations if with_curve else 0):
        # A batch that stopped early stays at its last estimate.
        at_k = [each[k] if k < len(each) else end for each, end in zip(earlier, last, strict=True)]
        so_far, lost_so_far = _counted(at_k, left_out or {})
        points[k] = summarise(scorer.scores, so_far, groups) | {"diverged": lost_so_far}
    points[iterations] = means | {"diverged": diverged}
    curve = [at | {"iteration": k, "pde_solves": solves[k]} for k, at in points.items()]
    costs = {name: solves[-1] * cost for name, cost in own.physics.solve_costs().items()}
    costs = {"pde_solves": solves[-1]} | costs | (method.costs or {})
    if scorer.settings.timed:
        costs["seconds"] = seconds / count
    shown = (dict.fromkeys(costs) if method.is_oracle else costs) | {"diverged": diverged}
    return Scored(method, samples, means, shown, curve, examples)


def measure_alike(methods: Iterable[Method], *arguments: Any, **options: Any) -> dict[str, Scored]:
    """Returns `measure` of each method. A sample that one has no score for is left out for all."""
    found = {method.label: measure(method, *arguments, **options) for method in methods}
    left_out: Samples = {}
    for outcome in found.values():
        for name, values in outcome.samples.items():
            left_out[name] = values.isnan() | left_out.get(name, False)
    for label, outcome in found.items():
        if any((v.isnan() != left_out[name]).any() for name, v in outcome.samples.items()):
            options["left_out"] = left_out
            found[label] = measure(outcome.method, *arguments, **options)
    return found


def _counted(batches: list[Samples], left_out: Samples) -> tuple[Samples, int]:
    """Returns the scores that count, and how many samples diverged."""
    samples = joined(batches)
    for name in samples.keys() & left_out.keys():
        samples[name] = samples[name].masked_fill(left_out[name], math.nan)
    return samples, int(samples.pop("diverged").sum())


def _path(
    method: Method, model: Model, batch: Batch, truth: Tensor | None
) -> tuple[Problem, list[Tensor]]:
    problem = pose_batch(model, batch)
    handed = problem if isinstance(method, WeightedMethod) else without_sigma(problem)
    return problem, [problem.x0, *method.path(handed, truth)]


def _or_start(
    method: Method, solver: Solver, problem: Problem, estimate: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the estimates with x₀ for each sample that diverged, and which those are."""
    if method.solves_per_iteration:
        lost = solver.diverged(problem, estimate)
    else:
        lost = ~estimate.isfinite().flatten(1).all(1)
    return or_start(estimate, problem.x0, lost) if lost.any() else estimate, lost


def _scores_without_truth(model: Model, problem: Problem, estimate: Tensor) -> Samples:
    # A rival's estimate may lie where the user's solver would fail.
    valid = within_training_bounds(model, as_model_input(model, estimate))
    return {"residual_rms": root_mean_square(problem.physics(valid) - problem.y)}
