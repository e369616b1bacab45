"""An `Inversion` as text."""

import math
from typing import Any

import numpy as np
import torch

from paladmm.base._concerns import Code
from paladmm.solvers._loop import Status

from ._posterior import Posterior

_MOST_PARAMETERS = 32
_STRONG = 0.9  # correlation between two parameters
_MOST_PAIRS = 8
_MOST_FOR_CORRELATIONS = 500  # unknowns, whose covariance takes no time


def report(found: Any, posterior: Posterior) -> str:
    verdict = "CONVERGED" if found.status == Status.CONVERGED else "NOT CONVERGED"
    codes = {concern.code for concern in found.concerns}
    if Code.DOES_NOT_FIT in codes and Code.NOT_CONVERGED not in codes:
        verdict = "DOES NOT FIT"
    count = np.count_nonzero(~posterior.is_outlier)
    freedom = max(0, count - posterior.spread.resolution.sum())
    fit = f"residuals: RMS {_shown(_rms(found.residuals, found.outliers))}"
    fit += f", from {count} readings with {freedom:.0f} degrees of freedom"
    noise = f"noise={found.noise!r}, of {_shown(found.sigma)}"
    if found.noise_scale != 1 or posterior.freedom == np.inf:  # else χ² is 1 by its definition
        fit += f"; χ² = {found.chi2:.3g} a reading"
    if found.noise_scale != 1:
        noise += f", {found.noise_scale:.2g} times the σ given"
    if found.noise_scale < 1:
        noise += ", which the error bars keep to"
    lines = [f"{verdict} after {found.iterations} iterations", fit, noise]
    if posterior.unknowns.fields:
        lines.append(f"prior={as_text(found.prior)!r}, with weight {_shown(found.weight)}")
    lines += _parameters(posterior)
    if held := np.count_nonzero(posterior.pull[~posterior.unknowns.is_parameter]):
        lines.append(f"{held} entries rest on their bounds")
    if found.std_error:
        lines.append(
            f"from random probes: each std is good to {found.std_error:.0%}, and the "
            f"resolution, a mean over neighbours, to {found.resolution_error:.2g}"
        )
    return "\n".join(lines + posterior.notes + [f"warning: {one}" for one in found.concerns])


def as_text(prior: Any) -> Any:
    if isinstance(prior, dict):
        return {name: as_text(part) for name, part in prior.items()}
    return prior if isinstance(prior, str) else "given"


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(part)}" for name, part in value.items())
    return f"{float(torch.as_tensor(value, dtype=torch.float64, device='cpu').nanmedian()):.3g}"


def _rms(residuals: Any, outliers: Any) -> Any:
    if isinstance(residuals, dict):
        return {name: _rms(part, outliers[name]) for name, part in residuals.items()}
    return residuals[~outliers].abs().cpu().double().square().nanmean().sqrt()


def _parameters(posterior: Posterior) -> list[str]:
    unknowns, std = posterior.unknowns, posterior.std
    x, places = unknowns.signal(posterior.u), np.flatnonzero(unknowns.is_parameter)
    shown = places[:_MOST_PARAMETERS].tolist()
    lines = [f"{unknowns.label(k)} = {_with_error(x[k], std[k])}" for k in shown]
    if len(places) > len(shown):
        lines.append(f"and {len(places) - len(shown)} more parameters")
    shown = [k for k in shown if 0 < std[k] < np.inf]
    if len(shown) < 2 or len(x) > _MOST_FOR_CORRELATIONS or posterior.spread.std_error:
        return lines
    covariance = posterior.departures.covariance()[np.ix_(shown, shown)]
    deviations = covariance.diagonal() ** 0.5
    correlations = np.triu(covariance / deviations / deviations[:, None], 1)
    pairs = sorted(np.argwhere(abs(correlations) > _STRONG), key=lambda p: -abs(correlations[*p]))
    for i, j in pairs[:_MOST_PAIRS]:
        names = f"{unknowns.label(shown[i])} and {unknowns.label(shown[j])}"
        lines.append(f"{names} are correlated by {correlations[i, j]:+.3f}")
    return lines


def _with_error(value: float, error: float) -> str:
    """Returns the error with two digits, and the value to the same place.

    >>> _with_error(1.99636, 0.0131), _with_error(23456.7, 480), _with_error(2.1251e-7, 3e-9)
    ('1.996 ± 0.013', '23460 ± 480', '2.125e-07 ± 3.0e-09')
    """
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    decimals = 1 - math.floor(math.log10(error))
    value = round(value, decimals) + 0.0
    if -3 <= decimals <= 6:
        return " ± ".join(f"{round(v, decimals):.{max(0, decimals)}f}" for v in (value, error))
    digits = decimals + math.floor(math.log10(abs(value) or error))
    return f"{value:.{min(14, max(0, digits))}e} ± {error:.1e}"
