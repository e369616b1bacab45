"""What it means that a result does not fit its data."""

from collections.abc import Mapping

import torch
from torch import Tensor

from paladmm.base._batches import widened
from paladmm.base._concerns import Code, Concern
from paladmm.solvers.posing._readings import Readings

from ._trends import is_a_trend

_NAMED = 8  # entries or readings, in a message
_ROOM = 1.3  # on χ², besides four of its standard deviations
_CORRELATED = 0.5
_WITHIN_SIGMA = 0.5  # of a σ that was given, which then covers any pattern
_NEGLIGIBLE = 1e-3  # of y's variation: a pattern this faint may be that of the solver's rounding
FAR_ABOVE = 3.0  # times the noise: a misfit that is too large however rough the estimate of that
_UNEXPLAINED = 0.15  # of the signal's power, by a calibration
_HARMLESS = 0.03  # of y's spread, which any physics may miss by


def highest_chi2(count: float) -> float:
    """Returns the χ² a reading, above which so many readings are not fitted."""
    return _ROOM + 4 * (2 / count) ** 0.5


def above_the_noise(chi2: float, count: float) -> str | None:
    """Says so if χ² a reading is too large for so many readings to be fitted."""
    if chi2 <= highest_chi2(count):
        return None
    return f"χ² is {chi2:.3g} a reading, so the misfit is {chi2**0.5:.3g} times the noise"


def needs_a_larger_sigma(scale: float) -> str | None:
    """Says so if a stated σ had to be multiplied by more than it may roughly be off."""
    return f"it needs a noise of {scale:.3g} times the σ given" if scale**2 > _ROOM else None


def fails_to_explain(misfit: float, noise: float, spread: float, count: int) -> bool:
    """Whether a fit is worthless. `misfit`, `noise` and y's `spread` are RMS values."""
    excess, signal = misfit**2 - noise**2, max(spread**2 - noise**2, 0.0)
    is_above = bool(above_the_noise(misfit**2 / (noise**2 or 1e-300), count))
    is_poor = misfit > FAR_ABOVE * noise or (is_above and excess > _UNEXPLAINED * signal)
    return is_poor and misfit > _HARMLESS * spread


def misfit_concerns(
    readings: Readings,
    residuals: Tensor,
    whitened: Tensor | None = None,
    is_strict: bool = False,
    may_be_correlated: Mapping[str, float] | None = None,
) -> list[Concern]:
    """Returns the ways in which one sample's residuals, in y's units, are not its noise.

    Args:
        whitened: the same, as they would be under white noise.
        is_strict: whether a pattern counts even where σ is known. A prior that is set to smooth as
            far as σ allows leaves one by design.
        may_be_correlated: the sensors whose pattern only counts if it is a smooth trend, each with
            the share of its readings that the fit has used up.
    """
    (_, y, sigma), parts = readings, readings.arrangement.parts

    def judged(values: Tensor) -> dict[str, Tensor]:
        values = values if sigma is None else (values / sigma).masked_fill(sigma.isinf(), torch.nan)
        return {name: widened(part[0].cpu()) for name, part in parts(values).items()}

    raw, measured, concerns = judged(residuals), judged(y), []
    for name, part in (raw if whitened is None else judged(whitened)).items():
        if not len(own := measured[name][~part.isnan()]):
            continue
        power, variation, cause = _power(raw[name]), _power(own - own.mean()), None
        if sigma is not None:
            halves = 2 if name and part.is_complex() else 1  # each part has a σ of its own
            cause = above_the_noise(_power(part) / halves, len(own))
        elif 0 < variation / 2 < power and len(own) > 8:
            share = max(0, 1 - power / variation)
            cause = (
                f"it explains only {share:.0%} of the readings' variance (if the signal is just "
                f"weak beside its noise, giving sigma settles that)"
            )
        faint = _NEGLIGIBLE**2 * (variation or _power(own)) if sigma is None else _WITHIN_SIGMA**2
        if not cause and power > faint and (sigma is None or is_strict):
            fitted = (may_be_correlated or {}).get(name)
            cause = _pattern(part if fitted is None else raw[name], fitted)
        if cause:
            concerns.append(does_not_fit(cause, name))
    return concerns


def does_not_fit(cause: str, sensor: str = "") -> Concern:
    where = f" of the sensor {sensor}" if sensor else ""
    text = (
        f"the result does not fit the data{where}: {cause}; "
        f"check the physics, the noise and the bounds, or try another x0"
    )
    return Concern(text, Code.DOES_NOT_FIT, readings=[sensor] if sensor else [])


def names_of(readings: Readings, is_marked: Tensor) -> list[str]:
    """Returns a name such as y[3, 4] for each marked reading of a batch of one."""
    return [
        f"{name or 'y'}[{', '.join(map(str, place))}]"
        for name, part in readings.arrangement.parts(is_marked.float()).items()
        for place in part[0].nonzero().tolist()
    ]


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _power(values: Tensor) -> float:
    return values.abs().square().nanmean().item()


def _pattern(residuals: Tensor, fitted: float | None) -> str | None:
    """The residuals are NaN for a reading that does not count. `fitted` allows correlated noise."""
    for axis, size in enumerate(residuals.shape):
        later, earlier = residuals.narrow(axis, 1, size - 1), residuals.narrow(axis, 0, size - 1)
        products = (later * earlier.conj()).real
        if pairs := int((~products.isnan()).sum()):
            correlation = torch.nanmean(products).item() / _power(residuals)
            if correlation <= max(_CORRELATED, 4 / pairs**0.5):
                continue
            cause = f"neighbouring residuals are correlated by {min(1, correlation):.2f}"
            if fitted is None:
                return cause
            parts = torch.view_as_real(residuals) if residuals.is_complex() else residuals
            if is_a_trend(parts.movedim(axis, -1).reshape(-1, size).numpy(), fitted):
                return f"{cause}, in a smooth trend that is unlike correlated noise"
    return None
