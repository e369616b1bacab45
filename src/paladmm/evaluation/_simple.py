"""What a user would try first on their own problem: the mean, ridge regression and L-BFGS."""

import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, mean_square, real_rows
from paladmm.data._base import training_signals
from paladmm.models._solving import as_model_input, geometry_or, rules_for
from paladmm.solvers._interface import SOLVES_PER_GRADIENT
from paladmm.solvers.metric._describing import describe
from paladmm.solvers.metric._finding_fields import Guesses, sign_treatments
from paladmm.solvers.metric._geometry import Geometry
from paladmm.solvers.metric._metric import Secants, dot
from paladmm.solvers.metric._noise import Noise
from paladmm.solvers.metric._statistics import noise_of_pairs
from paladmm.solvers.posing._problem import Problem

from ._choosing import baseline
from ._method import Context, Method

MEAN, RIDGE, LBFGS = "Training mean", "Ridge regression", "L-BFGS, Gaussian prior"
_MOST_SIGNALS, _MOST_VALUES = 2048, 2**25
_SHOWN_EVERY = 10  # gradients
_SUFFICIENT = 1e-4  # Armijo's constant


def _training(context: Context) -> tuple[Tensor, Tensor]:
    x, y, *_ = context.data.sample(1)
    assert x is not None
    count = min(_MOST_SIGNALS, _MOST_VALUES // max(x.numel(), y.numel()))
    x, y, *_ = training_signals(context.data, count, context.snr_db)
    assert x is not None
    return x, y


@baseline(needs_truth=True, swept=True)
def mean(context: Context) -> Method:
    guess = as_model_input(context.model, _training(context)[0].mean(0))
    return Method(MEAN, lambda problem, _: [guess.expand_as(problem.x0)], costs={"pde_solves": 0})


def _rows(batch: Tensor) -> Tensor:
    return real_rows(batch.cpu()).double()


@baseline(needs_truth=True)
def ridge(context: Context) -> Method:
    """Returns a linear map from readings to x, with the penalty that is best on validation data."""
    (x, y), validation = _training(context), context.data.sample(128)
    assert validation.x is not None
    readings, signals = _rows(y), _rows(x)
    centre, guess = readings.nanmean(0).nan_to_num(), signals.mean(0)
    spread = (readings - centre).square().nanmean(0).sqrt().nan_to_num()
    spread = spread.where(spread > 0, 1)

    def standardised(y: Tensor) -> Tensor:
        return ((_rows(y) - centre) / spread).nan_to_num()

    known = standardised(y)
    values, vectors = torch.linalg.eigh(known @ known.T)
    targets = vectors.T @ (signals - guess)

    def project(y: Tensor) -> Tensor:
        return standardised(y) @ known.T @ vectors

    def predict(projected: Tensor, penalty: float) -> Tensor:
        return guess + (projected / (values + penalty)) @ targets

    size = signals.std(0, correction=0).clamp(min=1e-3 * signals.std(0, correction=0).median())
    truth, held = _rows(validation.x), project(validation.y)
    penalty = min(
        (max(values[-1].item(), 1.0) * 10 ** (-power / 2) for power in range(-2, 21)),
        key=lambda p: (
            ((predict(held, p) - truth) / size).nan_to_num(0, 0, 0).square().mean().item()
        ),
    )

    def path(problem: Problem, _: Tensor | None) -> list[Tensor]:
        found = from_real_rows(predict(project(problem.readings.y), penalty), x)
        return [as_model_input(context.model, found.to(x.dtype))]

    return Method(RIDGE, path, costs={"pde_solves": 0})


@torch.no_grad()
def _new_geometry(context: Context) -> Geometry:
    """Returns a geometry without a metric, for a model that has none of its own."""
    (x, y), validation = _training(context), context.data.sample(128)
    assert validation.x is not None
    fields, whitening, *_ = describe(x, validation.x, Guesses(positive=sign_treatments(x)[0]))
    if (given := validation.sigma) is not None and given.ndim > 1:
        noise = Noise(sigma=given[:1])
    elif context.snr_db is not None:
        noise = Noise(snr_db=torch.tensor(context.snr_db))
    else:
        noise = noise_of_pairs(y - torch.cat([context.data.physics(v) for v in x.split(32)]), y)
    geometry = rules_for(context.model.physics).geometry([], fields, whitening, noise)
    return geometry.to(context.model.schedule.like)


@baseline(needs_truth=True, swept=True)
def lbfgs(context: Context, iterations: int = 200) -> Method:
    """Returns L-BFGS on the misfit over σ² plus the Gaussian prior, in white coordinates."""
    geometry = geometry_or(context.model, lambda: _new_geometry(context))

    def path(problem: Problem, _: Tensor | None) -> Iterator[Tensor]:
        physics, y = geometry.weigh(problem.readings)
        problem = problem._replace(physics=physics, y=y)
        start = problem.y.real.new_zeros(len(problem.y), geometry.whitening.mean.numel())
        evaluate = functools.partial(geometry.misfit_and_gradient, problem)
        for k, w in enumerate(minimise(evaluate, start, iterations), 1):
            if k % _SHOWN_EVERY == 0 or k == iterations:
                yield geometry.estimate(w)

    costs: dict[str, float] = {"pde_solves": SOLVES_PER_GRADIENT * iterations}
    return Method(LBFGS, path, SOLVES_PER_GRADIENT * _SHOWN_EVERY, costs=costs)


def minimise(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], w: Tensor, gradients: int
) -> Iterator[Tensor]:
    """Yields L-BFGS on misfit + ½‖w‖². Unlike SciPy's and PyTorch's, it takes a whole batch."""

    def cost_at(point: Tensor) -> tuple[Tensor, Tensor]:
        misfit, gradient = evaluate(point)
        return misfit[:, None] + dot(point, point) / 2, gradient + point

    (cost, gradient), secants = cost_at(w), Secants()
    scale = 1 / mean_square(gradient).sqrt()[:, None].clamp(min=1) / math.sqrt(w.shape[1])
    length = torch.ones_like(scale)
    yield w
    for _ in range(gradients - 1):
        step = -length * secants.solve(gradient, 0.0, scale.mul)
        new_cost, new_gradient = cost_at(w + step)
        secants.add(step, new_gradient - gradient)
        last_step, change = secants.pairs[-1]
        scale = (dot(last_step, change) / dot(change, change)).where(dot(change, change) > 0, scale)
        kept = new_cost <= cost + _SUFFICIENT * dot(step, gradient)
        w, cost = (w + step).where(kept, w), new_cost.where(kept, cost)
        gradient, length = new_gradient.where(kept, gradient), (length / 2).where(~kept, 1)
        yield w
