"""How far a model's result can be believed."""

import torch
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.physics._conditioned import conditions_in
from paladmm.physics._weighted import misfit_over_noise, weighted, weights_of
from paladmm.solvers._loop import Result
from paladmm.solvers.judging._verdict import Verdict
from paladmm.solvers.posing._readings import Readings

from ._judging import (
    assess_misfit,
    assess_sensors,
    assess_status,
    misfit_limit,
    unusual_estimates,
)
from ._solving import as_model_input, as_received, in_parts, rules_for, scale_of
from ._unrolled import Unrolled


@torch.no_grad()
def assess(model: Unrolled, result: Result, readings: Readings) -> Verdict:
    """Returns how far a result can be believed. Raises DivergenceError if a sample is unusable."""
    rescues, domain = assess_status(result.status), model.domain
    if domain is None:
        return Verdict("restored", [], rescues)
    estimate = as_model_input(model, result.x)
    limit = misfit_limit(domain, readings.sigma is not None)
    unusual = unusual_estimates(domain, model.geometry, estimate) if model.geometry else {}
    if model.geometry and (conditions := conditions_in(readings.physics)) is not None:
        unusual = dict([model.geometry.conditions.beyond(conditions)]) | unusual
    if (misfits := sensor_misfits(model, estimate, readings)) is not None:
        return assess_sensors(limit, misfits, unusual)._replace(rescues=rescues)
    if scale_of(model).knows_noise:
        ratios = misfits_over_noise(model, estimate, readings)
        return assess_misfit(limit, ratios, unusual)._replace(rescues=rescues)
    physics, y, _ = as_received(model, readings)
    rules = rules_for(physics)
    with no_autocast(y):
        if y.isnan().any():
            y = y.where(~y.isnan(), physics(estimate))
        return rules.assess(model, physics, estimate, y)._replace(rescues=rescues)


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
        snr_db = model.domain.snr_db[0] if model.domain and model.domain.snr_db else 0.0
        physics, y = weighted(sensors, y, sensors.noise_std(y, snr_db) if sigma is None else sigma)
    residuals = physics(as_model_input(model, x)) - y
    return readings.arrangement.misfits(residuals, weights_of(physics, y) > 0)
