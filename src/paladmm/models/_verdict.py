"""How far a model's result can be believed."""

import torch
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.physics._weighted import misfit_over_noise, weighted, weights_of
from paladmm.solvers._loop import Result
from paladmm.solvers.judging._trained import judge_misfits, judge_sensors
from paladmm.solvers.judging._verdict import Verdict, rescues_in
from paladmm.solvers.posing._readings import Readings

from ._solving import as_model_input, as_received, in_parts, kind_of, rules_for, scale_of
from ._unrolled import Unrolled
from ._usual import misfit_limit


@torch.no_grad()
def assess(model: Unrolled, result: Result, readings: Readings) -> Verdict:
    """Returns how far a result can be believed. Raises DivergenceError if a sample is unusable."""
    rescues = rescues_in(result.status)
    return _fit_of(model, as_model_input(model, result.x), readings)._replace(rescues=rescues)


def _fit_of(model: Unrolled, x: Tensor, readings: Readings) -> Verdict:
    if model.domain is None:
        return Verdict("restored", [])
    limit = misfit_limit(model.domain, readings.sigma is not None)
    unusual = kind_of(model).unusual(readings.physics, x)
    if (misfits := sensor_misfits(model, x, readings)) is not None:
        return judge_sensors(misfits, limit, unusual)
    if scale_of(model).knows_noise:
        return judge_misfits(misfits_over_noise(model, x, readings), limit, unusual)
    physics, y, _ = as_received(model, readings)
    with no_autocast(y):
        y = y.where(~y.isnan(), physics(x)) if y.isnan().any() else y
        return rules_for(physics).assess(model, physics, x, y)


@torch.no_grad()
def misfits_over_noise(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    """Returns each sample's misfit, or its worst sensor's, for a model that knows its noise."""
    if (misfits := sensor_misfits(model, x, readings)) is not None:
        return torch.stack(list(misfits.values())).nan_to_num(0, torch.inf).amax(0)
    parts = [scale_of(model).weigh(as_received(model, p)) for p in in_parts(model, readings)]
    estimates = as_model_input(model, x).split([len(y) for _, y in parts])
    with no_autocast(estimates[0]):
        pairs = zip(parts, estimates, strict=True)
        return torch.cat([misfit_over_noise(physics, own, y) for (physics, y), own in pairs])


@torch.no_grad()
def sensor_misfits(model: Unrolled, x: Tensor, readings: Readings) -> dict[str, Tensor] | None:
    """Returns each sensor's misfit over its noise, or else over its readings' RMS."""
    if not readings.arrangement.layout:
        return None
    sensors, y, sigma = readings = as_received(model, readings)
    if (scale := scale_of(model)).knows_noise:
        physics, y = scale.weigh(readings)
    else:
        sigma = kind_of(model).sensor_sigma(sensors, y) if sigma is None else sigma
        physics, y = weighted(sensors, y, sigma)
    # A NaN that the physics gives must not pass for a sensor that has no readings.
    residuals = (physics(as_model_input(model, x)) - y).nan_to_num(torch.inf, torch.inf, torch.inf)
    return readings.arrangement.misfits(residuals, weights_of(physics, y) > 0)
