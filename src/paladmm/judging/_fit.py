"""What it means that a result does not fit its data."""

import torch
from torch import Tensor

from paladmm.base._batches import widened
from paladmm.base._concerns import Code, Concern
from paladmm.posing._readings import Readings

_NAMED = 8  # entries or readings, in a message
_ROOM = 1.3  # on χ², besides four of its standard deviations
_CORRELATED = 0.5
_NEGLIGIBLE = 1e-3  # of y's variation: a pattern this faint may be that of the solver's rounding


def highest_chi2(count: float) -> float:
    """Returns the χ² a reading, above which so many readings are not fitted."""
    return _ROOM + 4 * (2 / count) ** 0.5


def misfit_concerns(readings: Readings, residuals: Tensor, outliers: Tensor) -> list[Concern]:
    """Returns the ways in which one sample's residuals, in y's units, are not its noise."""
    _, y, sigma = readings
    judged = (residuals if sigma is None else residuals / sigma).masked_fill(outliers, torch.nan)
    judged = judged if sigma is None else judged.masked_fill(sigma.isinf(), torch.nan)
    concerns, measured = [], readings.arrangement.parts(y)
    for name, part in readings.arrangement.parts(judged).items():
        if cause := _misfit(part[0], measured[name][0], sigma is not None, bool(name)):
            where = f" of the sensor {name}" * bool(name)
            text = (
                f"the result does not fit the data{where}: {cause}; "
                f"check the physics, the noise and the bounds, or try another x0"
            )
            concerns.append(Concern(text, Code.DOES_NOT_FIT, readings=[name] * bool(name)))
    return concerns


def names_of(readings: Readings, marked: Tensor) -> list[str]:
    """Returns a name such as y[3, 4] for each marked reading of a batch of one."""
    return [
        f"{name or 'y'}[{', '.join(map(str, place))}]"
        for name, part in readings.arrangement.parts(marked.float()).items()
        for place in part[0].nonzero().tolist()
    ]


def listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _misfit(residuals: Tensor, y: Tensor, knows_noise: bool, is_sensor: bool) -> str | None:
    """Returns how the residuals of one measurement are not its noise, or None if they may be.

    They are over σ if it is known, and NaN for a reading that does not count.
    """
    residuals, y = (widened(part.cpu()) for part in (residuals, y))
    is_counted = ~residuals.isnan()
    if not (count := int(is_counted.sum())):
        return None
    power = residuals[is_counted].abs().square().mean().item()
    if knows_noise:
        power /= 1 + (is_sensor and y.is_complex())  # each of its two parts has a σ of its own
        if power <= highest_chi2(count):
            return None
        return f"χ² is {power:.3g} a reading, so the misfit is {power**0.5:.3g} times the noise"
    readings = y[is_counted]
    variation = (readings - readings.mean()).abs().square().mean().item()
    if power <= _NEGLIGIBLE**2 * (variation or readings.abs().square().mean().item()):
        return None
    if power > variation / 2 > 0 and count > 8:
        return f"it explains only {max(0, 1 - power / variation):.0%} of the readings' variance"
    for axis, size in enumerate(residuals.shape):
        later, earlier = residuals.narrow(axis, 1, size - 1), residuals.narrow(axis, 0, size - 1)
        products = (later * earlier.conj()).real
        if pairs := int((~products.isnan()).sum()):
            correlation = torch.nanmean(products).item() / power
            if correlation > max(_CORRELATED, 4 / pairs**0.5):
                return f"neighbouring residuals are correlated by {min(1, correlation):.2f}"
    return None
