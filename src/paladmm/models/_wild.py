"""Finding the few readings that are far off, and solving without them."""

import dataclasses

import torch
from torch import Tensor

from paladmm.base._batches import name_readings, no_autocast, per_sample
from paladmm.physics._joined import Joined
from paladmm.posing._readings import Readings
from paladmm.solvers._loop import Result, Status

from ._solving import Solve, as_model_input, as_received
from ._unrolled import Unrolled

_LEAST_WILD = 8.0  # deviations of the noise
_OVER_USUAL = 5.0  # times the usual misfit, where validation has set no limit
_MEDIAN_TO_DEVIATION, _USUAL_DEVIATION = 1.48, 2.0
_NEAR_THE_WORST = 0.6  # a wild reading drags its neighbours' residuals up too, but less far
_PROGRESS = 0.5  # a worst residual that two rounds do not bring down so far has another cause
_ROUNDS, _MOST_WILD = 12, 0.2


def _sigma(model: Unrolled, readings: Readings) -> Tensor | None:
    """Returns σ in y's shape and the user's units, if the model knows it."""
    if readings.sigma is not None or (geometry := model.geometry) is None or geometry.has_jacobian:
        return readings.sigma
    physics, y, _ = as_received(model, readings)
    return (
        (geometry.noise.of(physics, y) * abs(model.receiver.gain))
        .expand(y.shape)
        .to(readings.y.real)
    )


@torch.no_grad()
def _predicted(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    with no_autocast(x := as_model_input(model, x)):
        clean = as_received(model, readings).physics(x)
    if model.geometry is not None:
        clean = clean - model.geometry.noise.unbiased(torch.zeros_like(clean))
    return model.receiver.record(clean).to(readings.y)


def _distances(y: Tensor, predicted: Tensor, sigma: Tensor | None) -> Tensor:
    """Returns each residual over σ, or over the others' size if σ is unknown or far too small."""
    gaps = (y - predicted).abs() / (1 if sigma is None else sigma)
    usual = (
        _MEDIAN_TO_DEVIATION * gaps.where(gaps > 0, torch.nan).flatten(1).cpu().nanmedian(1).values
    )
    usual = usual if sigma is None else (usual / _USUAL_DEVIATION).clamp(min=1)
    return (gaps / per_sample(usual.to(gaps), gaps)).nan_to_num(0)


def worst_residuals(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    predicted = _predicted(model, x, readings)
    return _distances(readings.y, predicted, _sigma(model, readings)).flatten(1).amax(1)


def _limit(model: Unrolled) -> float:
    if (domain := model.domain) is None:
        return _LEAST_WILD
    rough = _OVER_USUAL * min(domain.usual_misfit or 0, 2.0)
    return max(_LEAST_WILD, 1.5 * domain.limits["residual"] if domain.limits else rough)


def _without(model: Unrolled, readings: Readings, wild: Tensor, predicted: Tensor) -> Readings:
    """Returns readings whose wild ones are as predicted, and have no weight if σ is known."""
    mended = readings._replace(y=predicted.where(wild, readings.y))
    if model.geometry is None or (sigma := _sigma(model, mended)) is None:
        return mended
    return mended._replace(sigma=sigma.masked_fill(wild, torch.inf))


def _search(
    model: Unrolled, x: Tensor, readings: Readings, solve: Solve
) -> tuple[Tensor, Result, Readings]:
    """Sets the worst readings aside in rounds, and takes back those that the others then explain.

    It finds none for a sample whose misfit a few readings do not account for.
    """
    wild, kept, limit = torch.zeros_like(readings.y, dtype=torch.bool), readings, _limit(model)
    result, most = None, _MOST_WILD * (~readings.y.isnan()).flatten(1).sum(1)
    history: list[Tensor] = []
    for _ in range(_ROUNDS):
        predicted = _predicted(model, x, readings)
        sigma = _sigma(model, kept._replace(sigma=readings.sigma))
        distances = _distances(readings.y, predicted, sigma)
        worst = distances.masked_fill(wild, 0).flatten(1).amax(1)
        found = (distances > limit) & (
            wild | (distances >= _NEAR_THE_WORST * per_sample(worst, wild))
        )
        # Without weights, the stand-ins must settle too.
        is_settled = (
            model.geometry is not None
            or not (found & (_distances(kept.y, predicted, sigma) > 1)).any()
        )
        history.append(worst)
        is_stalled = (
            len(history) > 2 and ((worst <= limit) | (worst > _PROGRESS * history[-3])).all()
        )
        if (
            result is not None
            and found.equal(wild)
            and is_settled
            or (is_stalled and (worst > limit).any())
        ):
            break
        wild, kept = found, _without(model, readings, found, predicted)
        x = (result := solve(kept)).x
    assert result is not None
    is_explained = (worst <= limit) & (wild.flatten(1).sum(1) <= most)
    return wild & per_sample(is_explained & (result.status != Status.DIVERGED), wild), result, kept


def review_readings(
    model: Unrolled, result: Result, readings: Readings, solve: Solve, robust: bool
) -> tuple[Result, Readings, list[str]]:
    """Names the readings that are far off. If `robust`, what it returns is without them."""
    knows_noise = model.geometry is not None and not model.geometry.has_jacobian
    if not (knows_noise or robust):
        return result, readings, []
    is_suspect = worst_residuals(model, result.x.nan_to_num(), readings) > _limit(model)
    if not is_suspect.any():
        return result, readings, []
    found, other, kept = _search(model, result.x[is_suspect], readings.subset(is_suspect), solve)
    wild = torch.zeros_like(readings.y, dtype=torch.bool).index_put((is_suspect,), found)
    if not wild.any():
        return result, readings, []
    sensors = readings.physics
    named = name_readings(
        wild, sensors.split(wild.float()) if isinstance(sensors, Joined) else None
    )
    if not robust:
        return result, readings, [f"far off: {named}; robust=True (--robust) solves without such"]
    rows, own = (wild.flatten(1).any(1),), found.flatten(1).any(1)
    x, status = (
        result.x.index_put(rows, other.x[own]),
        result.status.index_put(rows, other.status[own]),
    )
    if (sigma := _sigma(model, readings)) is not None and kept.sigma is not None:
        sigma = sigma.index_put(rows, kept.sigma[own].to(sigma))
    readings = Readings(readings.physics, readings.y.index_put(rows, kept.y[own]), sigma)
    return (
        dataclasses.replace(result, x=x, status=status),
        readings,
        [f"far off, and set aside: {named}"],
    )
