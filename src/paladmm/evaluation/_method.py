"""What is compared: a method, and its scores on a stream of batches."""

import itertools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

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


class _Trace(NamedTuple):
    """A method's scores, sample by sample. The last point is that of its final estimates."""

    points: list[Samples]  # each also has which samples have "diverged"
    solves: list[int]  # of the PDE, up to each iteration
    costs: Summary
    estimates: list[Tensor]


def measure(
    methods: Iterable[Method],
    model: Model,
    batches: list[Batch],
    scorer: Scorer,
    groups: Groups = None,
    with_curve: bool = False,
) -> dict[str, Scored]:
    """Scores the methods on the problems that `model` poses, and returns them by their labels.

    Each model undoes its receiver, so that must be the one that is left in the batches.
    A sample that one of them has no score for is left out of that score for all.
    """
    traces = [(method, _trace(method, model, batches, scorer, with_curve)) for method in methods]
    left_out: Samples = {}
    for _, trace in traces:
        for name, values in trace.points[-1].items():
            left_out[name] = values.isnan() | left_out.get(name, False)
    outcomes = {}
    for method, (points, solves, costs, examples) in traces:
        curve: list[Summary] = []
        for k, point in enumerate(points, len(solves) - len(points)):
            samples = {name: v.masked_fill(left_out[name], math.nan) for name, v in point.items()}
            diverged = {"diverged": int(samples.pop("diverged").sum())}
            scores = scorer.scores | (ESTIMATED if "estimated_error" in samples else {})
            means = summarise(scores | WITHOUT_TRUTH, samples, groups)
            curve.append(means | diverged | {"iteration": k, "pde_solves": solves[k]})
        outcomes[method.label] = Scored(method, samples, means, costs | diverged, curve, examples)
    return outcomes


@torch.no_grad()
def _trace(
    method: Method, model: Model, batches: list[Batch], scorer: Scorer, with_curve: bool
) -> _Trace:
    is_trained = isinstance(method, TrainedMethod)
    own = getattr(method, "model", model)
    solver, seconds = solver_of(own), 0.0
    with_curve = with_curve and method.solves_per_iteration > 0 and not method.is_oracle
    scored: list[list[Samples]] = []  # for each batch, and in it each point
    examples: list[Tensor] = []
    for given in batches:
        batch = given._replace(is_received=False)  # each model is left the receiver that it needs
        x = None if batch.x is None else as_model_input(own, batch.x)
        started = time.perf_counter()
        problem, path = _path(method, own, batch, x)
        seconds += time.perf_counter() - started
        final, lost = _or_start(method, solver, problem, path[-1])
        common = problem if own is model else pose_batch(model, batch)
        # A rival's estimate may lie where the user's solver would fail.
        valid = within_training_bounds(model, as_model_input(model, final))
        last = scorer(final, x) | {"diverged": lost}
        if x is None and batch.sigma is not None:
            noisier, again = _path(method, own, recorrupted(batch), None)
            second = within_training_bounds(model, _or_start(method, solver, noisier, again[-1])[0])
            last["estimated_error"] = estimated_error(own, batch, noisier, valid, second)
            physics, y, _ = problem.readings  # beside it, the residual is in y's units too
            last["residual_rms"] = (physics(valid) - y).abs().square().flatten(1).nanmean(1).sqrt()
        else:
            last["residual_rms"] = root_mean_square(common.physics(valid) - common.y)
        earlier = []
        for estimate in path[:-1] if with_curve else ():
            # A lost sample keeps its own scores until it diverges.
            gone = lost & solver.diverged(problem, estimate) if lost.any() else lost
            earlier.append(scorer(or_start(estimate, problem.x0, gone), x) | {"diverged": gone})
        scored.append([*earlier, last])
        if is_trained or not examples:
            examples.append(final)

    count = max(map(len, scored))  # a batch that stopped early stays at its last estimate
    points = [joined([each[min(k, len(each) - 1)] for each in scored]) for k in range(count)]
    iterations = (count if with_curve else len(path)) - 1
    steps = solver.pde_solves(problem) if is_trained else [method.solves_per_iteration]
    steps = (steps + steps[-1:] * iterations)[:iterations]
    solves = list(itertools.accumulate(steps, initial=own.physics.start_solves))
    costs = {name: solves[-1] * cost for name, cost in own.physics.solve_costs().items()}
    costs = {"pde_solves": solves[-1]} | costs | (method.costs or {})
    if scorer.settings.timed:
        costs["seconds"] = seconds / sum(len(batch.y) for batch in batches)
    return _Trace(points, solves, dict.fromkeys(costs) if method.is_oracle else costs, examples)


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
