"""Baselines that use the fiber's pulses: back-propagation, PA-ISTA and the oracles."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import squared_norm
from paladmm.evaluation._choosing import baseline
from paladmm.evaluation._method import Context, Method
from paladmm.evaluation._rivals import Ista, projected_descent
from paladmm.physics._base import Physics
from paladmm.posing._problem import Problem
from paladmm.priors._base import soft_threshold
from paladmm.solvers._divergence import diverged
from paladmm.solvers._interface import SOLVES_PER_GRADIENT
from paladmm.solvers._theorem import estimate_lipschitz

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


def _ista_method(label: str, ista: Ista, gradient: Callable[[Tensor, Tensor], Tensor]) -> Method:
    def path(problem: Problem, _: Tensor | None) -> Iterator[Tensor]:
        return ista(lambda x: gradient(x, problem.y), soft_threshold, problem.x0)

    return Method(label, path, SOLVES_PER_GRADIENT)


def _training_errors(
    method: Method, context: Context, updates: int, batch_size: int
) -> Iterator[Tensor]:
    """Yields every iterate's mean squared error, for each batch in which nothing diverges."""
    stream = context.data.training_stream(batch_size, context.snr_db)
    for x, y, *_ in itertools.islice(stream, updates):
        assert x is not None
        problem = context.pose(y)
        path = torch.stack(list(method.path(problem, None)))
        if not diverged(problem, path[-1]).any():
            yield squared_norm(path - x.to(path.device)) / len(x)


@baseline(_is_fiber, "waveforms", needs_truth=True)
@torch.enable_grad()
def pa_ista_published(
    context: Context, updates: int = 100, batch_size: int = 1, lr: float = 1e-4
) -> Method:
    """Returns PA-ISTA with the waveform's gradient, sampled at the pulses' centres."""
    fiber: Any = context.model.physics
    ista = Ista(context.model.schedule.iterations, 0.01, 0.001, logarithmic=False)
    method = _ista_method(
        "PA-ISTA (published)", ista, lambda x, y: fiber._at_centres(fiber._field_gradient(x, y))
    )
    optimizer = torch.optim.Adam(ista.parameters(), lr)
    for errors in _training_errors(method, context, updates, batch_size):
        optimizer.zero_grad()
        errors[-1].backward()
        optimizer.step()
    return method


@baseline(_is_fiber, "waveforms", needs_truth=True)
@torch.enable_grad()
def pa_ista(context: Context, updates: int = 100, batch_size: int = 32, lr: float = 0.03) -> Method:
    """Returns PA-ISTA, trained as `fiber` is: in log10, on each iterate, at a falling rate."""
    ista = Ista(context.model.schedule.iterations, 0.01, 0.01, logarithmic=True)
    method = _ista_method("PA-ISTA (true gradient)", ista, context.model.physics.gradient)
    optimizer = torch.optim.Adam(ista.parameters(), lr)
    for done, errors in enumerate(_training_errors(method, context, updates, batch_size)):
        optimizer.param_groups[0]["lr"] = lr * min(1, 2 * (1 - done / updates))
        optimizer.zero_grad()
        errors.sum().backward()
        torch.nn.utils.clip_grad_norm_(ista.parameters(), 1.0)
        optimizer.step()
    return method


def _oracle(
    label: str, context: Context, project: Callable[[Tensor, Tensor], Tensor], iterations: int
) -> Method:
    """Returns least squares over the set that `project` maps onto, searched from the truth."""
    x, y, *_ = next(context.data.training_stream(64, context.snr_db))
    assert x is not None
    problem = context.pose(y)
    step = 2 / estimate_lipschitz(problem.physics, x.to(problem.x0), problem.y)

    def path(problem: Problem, truth: Any) -> Iterator[Tensor]:
        return projected_descent(
            problem.gradient, lambda v: project(v, truth), truth, step, iterations
        )

    return Method(label, path, SOLVES_PER_GRADIENT, is_oracle=True)


@baseline(_is_fiber, "waveforms", needs_truth=True, swept=True)
def oracle_support(context: Context, iterations: int = 40) -> Method:
    return _oracle("Oracle (true support)", context, lambda v, x: v * (x != 0), iterations)


@baseline(_is_fiber, "waveforms", needs_truth=True, swept=True)
def oracle_modulus(context: Context, iterations: int = 40) -> Method:
    label = "Oracle (true support and modulus)"
    return _oracle(label, context, lambda v, x: v.sgn() * x.abs(), iterations)
