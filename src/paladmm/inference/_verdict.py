"""Whether an untrained result explains its measurement, for `invert` and for `solve`."""

import torch
from torch import Tensor

from paladmm.base._batches import widened
from paladmm.physics._base import Physics
from paladmm.physics._joined import Joined
from paladmm.posing._readings import Readings

_NAMED = 8  # entries or readings, in a message
_ROOM = 1.3  # on χ², besides four of its standard deviations
_CORRELATED = 0.5
_NEGLIGIBLE = 1e-3  # of y's variation: a pattern this faint may be that of the solver's rounding


def concerns_of(
    readings: Readings, residuals: Tensor, outliers: Tensor
) -> tuple[list[str], list[str]]:
    """Returns the ways in which a sample's result does not fit, and a note on wild readings.

    The residuals are in y's units, and all three are batches of one.
    """
    physics, y, sigma = readings
    judged = (residuals if sigma is None else residuals / sigma).masked_fill(outliers, torch.nan)
    judged = judged if sigma is None else judged.masked_fill(sigma.isinf(), torch.nan)
    misfits, wild = [], names_of(physics, outliers)
    for name, part in by_sensor(physics, judged).items():
        if cause := _misfit(part, by_sensor(physics, y)[name], sigma is not None, bool(name)):
            where = f" of the sensor {name}" * bool(name)
            misfits.append(
                f"the result does not fit the data{where}: {cause}; "
                f"check the physics, the noise and the bounds, or try another x0"
            )
    return misfits, [f"wild readings were set aside: {listed(wild)}"] * bool(wild)


def names_of(physics: Physics, marked: Tensor) -> list[str]:
    """Returns a name such as y[3, 4] for each marked reading of a batch of one."""
    return [
        f"{name or 'y'}[{', '.join(map(str, place))}]"
        for name, part in by_sensor(physics, marked.float()).items()
        for place in part.nonzero().tolist()
    ]


def by_sensor(physics: Physics, batch: Tensor) -> dict[str, Tensor]:
    """Returns a batch of one without that axis, under each sensor's name or else under none."""
    if not isinstance(physics, Joined):
        return {"": batch[0]}
    return {k: part[0] for k, part in physics.split(batch).items() if k not in physics.absent}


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
        if power <= _ROOM + 4 * (2 / count) ** 0.5:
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
