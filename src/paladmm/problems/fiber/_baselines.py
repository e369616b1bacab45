"""Baselines that use the fiber's pulses: back-propagation, PA-ISTA and the oracles."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import squared_norm
from paladmm.evaluation._choosing import baseline
from paladmm.evaluation._method import Context, Method
from paladmm.physics._base import Physics
from paladmm.priors._base import Prox, soft_threshold
from paladmm.solvers._divergence import diverged
from paladmm.solvers._interface import SOLVES_PER_GRADIENT
from paladmm.solvers._ista import Fista
from paladmm.solvers._iteration import Gradient, Iteration, Variables, path_of
from paladmm.solvers._theorem import estimate_lipschitz
from paladmm.solvers.posing._problem import Problem

from ._physics import Fiber


def _is_fiber(physics: Physics) -> bool:
    return isinstance(physics, Fiber)


@baseline(_is_fiber, "waveforms")
def dbp(context: Context) -> Method:
    return Method("DBP", lambda problem, _: [problem.x0])


@baseline(_is_fiber, "waveforms", swept=True)
def dbp_least_squares(context: Context) -> Method:
    fiber: Any = context.model.physics
    unmix = torch.linalg.pinv(torch.from_numpy(fiber._shapes))

    def path(problem: Problem, _: Tensor | None) -> list[Tensor]:
        field = fiber.propagate(problem.y, backwards=True)
        return [field @ unmix.to(field)]

    return Method("DBP + least squares", path)


class _ThresholdIsta(Iteration):
    """PA-ISTA with its threshold ηλ as a parameter. Trained on λ instead, it diverges more."""

    positive = {"rate": 0.01, "threshold": 0.01}

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        x = state["x"]
        return {"x": prox(x - p.rate.abs() * gradient(x), p.threshold.abs())}


class _PublishedIsta(_ThresholdIsta):
    """As its authors train it: the parameters as they are, and not their log10."""

    positive = {}
    free = {"rate": 0.01, "threshold": 0.001}


def _ista_method(
    label: str, ista: Iteration, gradient: Callable[[Tensor, Tensor], Tensor]
) -> Method:
    def path(problem: Problem, _: Tensor | None) -> Iterator[Tensor]:
        return path_of(ista, problem.x0, lambda x: gradient(x.detach(), problem.y), soft_threshold)

    return Method(label, path, SOLVES_PER_GRADIENT)


@torch.enable_grad()
def _train(
    method: Method,
    ista: Iteration,
    context: Context,
    rates: list[float],
    batch_size: int,
    is_tuned: bool,
) -> None:
    """Takes an Adam step at each rate. `is_tuned` scores each iterate, and clips."""
    optimizer = torch.optim.Adam(ista.parameters())
    stream = context.data.training_stream(batch_size, context.snr_db)
    left = iter(rates)
    for x, y, *_ in itertools.islice(stream, len(rates)):
        assert x is not None
        problem = context.pose(y)
        path = torch.stack(list(method.path(problem, None)))
        if diverged(problem, path[-1]).any():
            continue
        optimizer.param_groups[0]["lr"] = next(left)
        optimizer.zero_grad()
        errors = squared_norm(path - x.to(path.device)) / len(x)
        (errors.sum() if is_tuned else errors[-1]).backward()
        if is_tuned:
            torch.nn.utils.clip_grad_norm_(ista.parameters(), 1.0)
        optimizer.step()


@baseline(_is_fiber, "waveforms", needs_truth=True)
def pa_ista_published(
    context: Context, updates: int = 100, batch_size: int = 1, lr: float = 1e-4
) -> Method:
    """Returns PA-ISTA with the waveform's gradient, sampled at the pulses' centres."""
    fiber: Any = context.model.physics
    ista = _PublishedIsta(context.model.schedule.iterations)
    method = _ista_method(
        "PA-ISTA (published)", ista, lambda x, y: fiber._at_centres(fiber._field_gradient(x, y))
    )
    _train(method, ista, context, [lr] * updates, batch_size, is_tuned=False)
    return method


@baseline(_is_fiber, "waveforms", needs_truth=True)
def pa_ista(context: Context, updates: int = 100, batch_size: int = 32, lr: float = 0.03) -> Method:
    ista = _ThresholdIsta(context.model.schedule.iterations)
    method = _ista_method("PA-ISTA (true gradient)", ista, context.model.physics.gradient)
    rates = [lr * min(1, 2 * (1 - done / updates)) for done in range(updates)]
    _train(method, ista, context, rates, batch_size, is_tuned=True)
    return method


def _oracle(
    label: str, context: Context, project: Callable[[Tensor, Tensor], Tensor], iterations: int
) -> Method:
    """Returns least squares over the set that `project` maps onto, searched from the truth."""
    x, y, *_ = next(context.data.training_stream(64, context.snr_db))
    assert x is not None
    problem = context.pose(y)
    step = 2 / estimate_lipschitz(problem.physics, x.to(problem.x0), problem.y)
    momenta = [0.0, *(min(k / (k + 3), 0.7) for k in range(iterations - 1))]  # Nesterov's
    descent = Fista(iterations, rate=step, beta=momenta)

    def path(problem: Problem, truth: Any) -> Iterator[Tensor]:
        return path_of(descent, truth, problem.gradient, lambda v, tau: project(v, truth))

    return Method(label, path, SOLVES_PER_GRADIENT, is_oracle=True)


@baseline(_is_fiber, "waveforms", needs_truth=True, swept=True)
def oracle_support(context: Context, iterations: int = 40) -> Method:
    return _oracle("Oracle (true support)", context, lambda v, x: v * (x != 0), iterations)


@baseline(_is_fiber, "waveforms", needs_truth=True, swept=True)
def oracle_modulus(context: Context, iterations: int = 40) -> Method:
    label = "Oracle (true support and modulus)"
    return _oracle(label, context, lambda v, x: v.sgn() * x.abs(), iterations)
