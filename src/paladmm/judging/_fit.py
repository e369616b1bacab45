"""What it means that a result does not fit its data."""

import torch
from torch import Tensor

from paladmm.base._batches import marked, widened
from paladmm.base._concerns import Code, Concern
from paladmm.posing._readings import Readings

_NAMED = 8  # entries or readings, in a message
_ROOM = 1.3  # on χ², besides four of its standard deviations
CORRELATED = 0.5
_WITHIN_SIGMA = 0.5  # of a σ that was given, which then covers any pattern
_NEGLIGIBLE = 1e-3  # of y's variation: a pattern this faint may be that of the solver's rounding


def highest_chi2(count: float) -> float:
    """Returns the χ² a reading, above which so many readings are not fitted."""
    return _ROOM + 4 * (2 / count) ** 0.5


def misfit_concerns(
    readings: Readings,
    residuals: Tensor,
    outliers: Tensor,
    whitened: Tensor | None = None,
    is_strict: bool = False,
) -> list[Concern]:
    """Returns the ways in which one sample's residuals, in y's units, are not its noise.

    They are `whitened` too if that noise is not white. If it `is_strict`, a pattern counts even
    where σ is known; a prior that is set to smooth as far as σ allows leaves one by design.
    """
    (_, y, sigma), parts = readings, readings.arrangement.parts
    is_left_out = outliers if sigma is None else outliers | sigma.isinf()

    def judged(values: Tensor) -> dict[str, Tensor]:
        values = (values if sigma is None else values / sigma).masked_fill(is_left_out, torch.nan)
        return {name: widened(part[0].cpu()) for name, part in parts(values).items()}

    raw, measured, concerns = judged(residuals), judged(y), []
    for name, part in judged(residuals if whitened is None else whitened).items():
        if part.isnan().all():
            continue
        own = measured[name][~part.isnan()]
        power, variation = _power(raw[name]), _power(own - own.mean())
        if sigma is not None:
            halves = 1 + (bool(name) and part.is_complex())  # each part has a σ of its own
            cause = _too_large(_power(part) / halves, int((~part.isnan()).sum()))
        elif power > variation / 2 > 0 and (~part.isnan()).sum() > 8:
            cause = (
                f"it explains only {max(0, 1 - power / variation):.0%} of the readings' variance"
            )
        else:
            cause = None
        is_plain = not is_faint(power, variation or _power(own), sigma is not None)
        if is_plain and (sigma is None or is_strict):
            cause = cause or _pattern(part)
        if cause:
            concerns.append(does_not_fit(name, cause))
    return concerns


def does_not_fit(sensor: str, cause: str) -> Concern:
    where = f" of the sensor {sensor}" * bool(sensor)
    text = (
        f"the result does not fit the data{where}: {cause}; "
        f"check the physics, the noise and the bounds, or try another x0"
    )
    return Concern(text, Code.DOES_NOT_FIT, readings=[sensor] * bool(sensor))


def is_faint(power: float, variation: float, is_over_sigma: bool) -> bool:
    """Whether residuals of this mean square are too small for their pattern to matter."""
    return power <= (_WITHIN_SIGMA**2 if is_over_sigma else _NEGLIGIBLE**2 * variation)


def of_wild_readings(text: str, readings: Readings, wild: Tensor) -> Concern:
    """Returns the concern about a batch's `wild` readings, with their samples and names."""
    samples, names = marked(wild.flatten(1).any(1)), names_of(readings, wild.any(0, keepdim=True))
    return Concern(text, Code.WILD_READINGS, samples, names)


def names_of(readings: Readings, is_marked: Tensor) -> list[str]:
    """Returns a name such as y[3, 4] for each marked reading of a batch of one."""
    return [
        f"{name or 'y'}[{', '.join(map(str, place))}]"
        for name, part in readings.arrangement.parts(is_marked.float()).items()
        for place in part[0].nonzero().tolist()
    ]


def listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _power(values: Tensor) -> float:
    return values.abs().square().nanmean().item()


def _too_large(chi2: float, count: int) -> str | None:
    if chi2 <= highest_chi2(count):
        return None
    return f"χ² is {chi2:.3g} a reading, so the misfit is {chi2**0.5:.3g} times the noise"


def _pattern(residuals: Tensor) -> str | None:
    """The residuals are NaN for a reading that does not count."""
    for axis, size in enumerate(residuals.shape):
        later, earlier = residuals.narrow(axis, 1, size - 1), residuals.narrow(axis, 0, size - 1)
        products = (later * earlier.conj()).real
        if pairs := int((~products.isnan()).sum()):
            correlation = torch.nanmean(products).item() / _power(residuals)
            if correlation > max(CORRELATED, 4 / pairs**0.5):
                return f"neighbouring residuals are correlated by {min(1, correlation):.2f}"
    return None
