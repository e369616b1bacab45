"""Finding a sample's outliers by iteratively reweighted solves, and solving without them."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._batches import nan_to_zero, no_autocast, per_sample
from paladmm.base._concerns import Concern
from paladmm.base._robust import MOST_OUTLIERS, robust_deviation
from paladmm.solvers._loop import Result
from paladmm.solvers.metric._geometry import with_parts
from paladmm.solvers.posing._readings import Readings

from ._screening import if_few, of_outliers
from ._solving import as_model_input, as_received, geometry_of, kind_of, scale_of, with_physics
from ._unrolled import Unrolled
from ._usual import misfit_limit
from ._verdict import misfits_over_noise

Solve = Callable[[Unrolled, Readings], Result]
_OUTLIER = 10.0  # a residual, in deviations of the noise
_CAUCHY = 2.5  # the scale of the search's loss, likewise
_USUAL_DEVIATION = 1.2  # of the residuals, over σ
_NO_WEIGHT = 1e-4
_SETTLED = 0.2  # a change in a weight's logarithm
_ROUNDS = 8


class _Finding(NamedTuple):
    """Which readings are outliers, and what the others predict for all of them."""

    outliers: Tensor
    predicted: Tensor

    def subset(self, samples: Tensor) -> "_Finding":
        return _Finding(self.outliers[samples], self.predicted[samples])


def _sigma(model: Unrolled, readings: Readings) -> Tensor | None:
    """Returns σ in y's shape and the user's units, if the model knows it."""
    if readings.sigma is not None or not _weighs(model):
        return readings.sigma
    physics, y, _ = as_received(model, readings)
    sigma = geometry_of(model).noise.of(physics, y).expand(y.shape)
    return model.receiver.inverse().undo_sigma(sigma).to(readings.y.real)


@torch.no_grad()
def _predicted(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    with no_autocast(x := as_model_input(model, x)):
        clean = as_received(model, readings).physics(x)
    return model.receiver.record(clean + kind_of(model).usual_bias(clean)).to(readings.y)


def _distances(y: Tensor, predicted: Tensor, sigma: Tensor | None) -> Tensor:
    """Returns each residual over σ, or over the others' size if σ is unknown or far too small."""
    gaps = (y - predicted).abs() / (1 if sigma is None else sigma)
    usual = robust_deviation(gaps.where(gaps > 0, torch.nan).flatten(1))
    usual = usual if sigma is None else (usual / _USUAL_DEVIATION).clamp(min=1)
    return (gaps / per_sample(usual.to(gaps), gaps)).nan_to_num(0)


def worst_residuals(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    predicted = _predicted(model, x, readings)
    return _distances(readings.y, predicted, _sigma(model, readings)).flatten(1).amax(1)


def _are_suspect(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    """Returns the samples whose misfit, or whose worst residual, is beyond the usual."""
    if (domain := model.domain) is None or not _weighs(model):
        return torch.zeros(len(x), dtype=torch.bool, device=x.device)
    limit = max(_OUTLIER, domain.limits["residual"] if domain.limits else 0)
    misfits = misfits_over_noise(model, x, readings).to(x.device)
    is_far = misfits > misfit_limit(domain, readings.sigma is not None)
    return (worst_residuals(model, x, readings) > limit) | is_far


def _reweighted(
    model: Unrolled, readings: Readings, predicted: Tensor, weights: Tensor
) -> Readings:
    """Returns readings that count by their `weights`, through σ or by nearing the prediction."""
    drawn_in = readings._replace(y=predicted + weights * (readings.y - predicted))
    if not _weighs(model) or (sigma := _sigma(model, drawn_in)) is None:
        return drawn_in
    y = readings.y.where(weights > _NO_WEIGHT, drawn_in.y)  # a start is made from y itself
    if model.receiver.delay:  # undoing it would spread an outlier to readings of full weight
        y = drawn_in.y
    return Readings(readings.physics, y, sigma / weights.sqrt())


def _weighs(model: Unrolled) -> bool:
    return kind_of(model).weighs_each_reading


def _closest_fitting(model: Unrolled) -> Unrolled:
    """Returns the model without its learned prior, and without cutting its estimates off at 0.

    With either, an estimate need not fit even good readings closely.
    """
    fields = copy.deepcopy(geometry_of(model).fields)
    fields.floor = fields.low
    other = with_physics(model, model.physics)
    other.geometry = with_parts(geometry_of(model), fields=fields, is_learned=False)
    return other


def _search(model: Unrolled, x: Tensor, readings: Readings, solve: Solve) -> _Finding:
    """Returns the outliers, by reweighting for Cauchy noise from the residuals at x."""
    if _weighs(model):
        model = _closest_fitting(model)
    predicted, weights = _predicted(model, x, readings), torch.zeros_like(readings.y.real)
    is_open = torch.ones_like(weights.flatten(1)[:, 0], dtype=torch.bool)
    for number in range(_ROUNDS + 1):
        sigma = _sigma(model, readings._replace(y=predicted + weights * (readings.y - predicted)))
        distances = _distances(readings.y, predicted, sigma)
        earlier, weights = weights, 1 / (1 + (distances / _CAUCHY).square())
        outliers = distances > _OUTLIER
        if number:  # a sample is done once nothing is far off, or nothing changes
            changes = (weights / earlier).log().abs().where(outliers | (earlier < 0.1), 0)
            is_open &= outliers.flatten(1).any(1) & (changes.flatten(1).amax(1) > _SETTLED)
        if number == _ROUNDS or not is_open.any():
            break
        part = _reweighted(model, readings, predicted, weights).subset(is_open)
        found = _predicted(model, nan_to_zero(solve(model, part).x), part)
        predicted = predicted.index_put((is_open,), found)
    return _Finding(if_few(outliers, readings.y, MOST_OUTLIERS), predicted)


def _without(model: Unrolled, readings: Readings, found: _Finding) -> Readings:
    return _reweighted(model, readings, found.predicted, (~found.outliers).to(found.predicted.real))


def _reviewed(model: Unrolled, found: _Finding, readings: Readings, solve: Solve) -> _Finding:
    """Searches again from other estimates, and keeps what explains each sample best.

    An estimate from all the readings may have fitted an outlier, which then hides from the search.
    The solver's start has fitted none, and the learned prior undoes part of such a fit.
    """
    if not (rows := found.outliers.flatten(1).any(1)).any():
        return found
    sigma = _sigma(model, readings._replace(y=found.predicted))

    def cost(finding: _Finding, samples: Tensor) -> Tensor:
        assert sigma is not None
        distances = (readings.y[samples] - finding.predicted).abs() / sigma[samples]
        distances = distances.nan_to_num(_OUTLIER)  # a gap costs both findings the same
        return distances.clamp(max=_OUTLIER).square().flatten(1).sum(1)

    def search_from(x: Tensor, samples: Tensor) -> tuple[_Finding, Tensor]:
        """Returns the better finding of each sample, and the samples on which the two differ."""
        old, new = found.subset(samples), _search(model, x, readings.subset(samples), solve)
        differs = (new.outliers != old.outliers).flatten(1).any(1)
        wins = differs & (cost(new, samples) < cost(old, samples))
        changed = samples.index_put((samples,), wins)
        parts = zip(found, new.subset(wins), strict=True)
        merged = _Finding(*(whole.index_put((changed,), part) for whole, part in parts))
        return merged, samples.index_put((samples,), differs)

    start = scale_of(model).start(as_received(model, readings.subset(rows)))
    found, rows = search_from(start, rows)
    if rows.any():
        cleaned = _without(model, readings.subset(rows), found.subset(rows))
        found, _ = search_from(nan_to_zero(solve(model, cleaned).x), rows)
    return found


def review_readings(
    model: Unrolled, result: Result, readings: Readings, solve: Solve, robust: bool | None
) -> tuple[Result, Readings, list[Concern]]:
    """Returns the result without the outliers, the readings that it rests on, and their names.

    By default only a sample that fits badly is searched, so clean data costs no further solve. With
    `robust` every sample is searched, and with False the outliers are only named.
    """
    x = nan_to_zero(result.x)
    every = torch.ones_like(result.status, dtype=torch.bool)
    is_searched = every if robust else _are_suspect(model, x, readings)
    if not is_searched.any():
        return result, readings, []
    searched = readings.subset(is_searched)
    found = _search(model, x[is_searched], searched, solve)
    if robust is not False and _weighs(model):
        found = _reviewed(model, found, searched, solve)
    if not found.outliers.any():
        return result, readings, []
    outliers = torch.zeros_like(readings.y, dtype=torch.bool)
    outliers[is_searched] = found.outliers
    if robust is False:
        return result, readings, [of_outliers("outliers", readings, outliers)]
    predicted = readings.y.index_put((is_searched,), found.predicted)
    readings = _without(model, readings, _Finding(outliers, predicted))
    again = solve(model, readings.subset(rows := outliers.flatten(1).any(1)))
    x, status = result.x.index_put((rows,), again.x), result.status.index_put((rows,), again.status)
    concern = of_outliers("outliers were left out", readings, outliers)
    return dataclasses.replace(result, x=x, status=status), readings, [concern]
