"""What is compared: a method, and its scores on a stream of batches."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from paladmm._batches import mean_square
from paladmm._config import Config
from paladmm.data._base import Batch, Signals
from paladmm.solvers._divergence import diverged
from paladmm.solvers._model import Model
from paladmm.solvers._unroll import Problem

from ._metrics import SampleMeans, Scorer, Summary, or_start

SOLVES_PER_GRADIENT = 2  # the PDE, then its adjoint


@dataclass(frozen=True)
class Context:
    """What a baseline is built from. `snr_db` replaces the data's own in a sweep."""

    model: Model
    data: Signals
    config: Config
    snr_db: float | None


@dataclass(frozen=True)
class Method:
    """`path` yields each iteration's estimate. Only an oracle looks at its second argument, x."""

    label: str
    path: Callable[[Problem, Tensor | None], Iterable[Tensor]]
    solves_per_iteration: int = 0  # 0: not iterative
    is_oracle: bool = False


@dataclass(frozen=True)
class Outcome:
    method: Method
    summary: Summary
    mse_curve: list[float]  # at x₀ … x_K; empty without a truth
    solves_curve: list[int]
    examples: Tensor  # the estimates for the first batch


@torch.no_grad()
def measure(method: Method, model: Model, batches: Iterable[Batch], scorer: Scorer) -> Outcome:
    means, errors = SampleMeans([*scorer.names, "residual_rms"]), []
    examples: list[Tensor] = []
    for x, y, _, _ in batches:
        problem = model._problem(y)
        path = [problem.x0, *method.path(problem, x)]
        if method.solves_per_iteration:
            lost = diverged(model.physics, path[-1], problem.x0, y)
        else:
            lost = ~path[-1].isfinite().flatten(1).all(1)
        path = [or_start(estimate, problem.x0, lost) for estimate in path]
        residual = mean_square(model.physics(path[-1]) - y).sqrt()
        means.update(scorer(path[-1], x) | {"residual_rms": residual}, lost)
        if x is not None:
            errors.append(torch.stack([scorer.mse(estimate, x) for estimate in path], 1))
        examples = examples or [path[-1]]
    start = model.physics._start_solves
    solves = [start + k * method.solves_per_iteration for k in range(len(path))]
    summary = means.compute() | {"pde_solves": None if method.is_oracle else solves[-1]}
    curve = torch.cat(errors).double().mean(0).tolist() if errors else []
    return Outcome(method, summary, curve, solves, examples[0])
