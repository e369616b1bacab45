"""What the readings of water alone, and the redundancy of any readings, tell of an instrument."""

import torch
from torch import Tensor

from paladmm.base._errors import InputError

from ._readings import Instrument, noise_floor

_MODEL_ERROR = 0.01  # of the readings, beside which these priors count:
_GAIN_SPREAD, _CURRENT_SPREAD, _CONTACT_SPREAD = 0.02, 0.03, 0.3
_WORST_FIT = 0.2
_USUAL = 1.5  # a channel's noise over the median's, up to which it counts as the others


def fit_reference(instrument: Instrument, empty: Tensor, water: Tensor) -> tuple[float, Instrument]:
    """The factor on the transfer matrix, and the instrument with its gains, by Gauss-Newton."""
    present, readings = water.isfinite().flatten(), water.nan_to_num().flatten()
    model = instrument.read(empty).flatten() * present
    scale = (model @ readings / (model @ model)).item()
    if not scale > 0:
        raise InputError("the reference is not of an empty tank with these currents and patterns")
    counts = len(empty), len(instrument.current_gains)
    spreads = [1.0, *[_CONTACT_SPREAD] * counts[0], *[_GAIN_SPREAD] * counts[0]]
    prior = water.new_tensor([*spreads, *[_CURRENT_SPREAD] * counts[1]])
    point, target = torch.zeros_like(prior), readings / scale
    weights = present / (_MODEL_ERROR * noise_floor(target[present]).mean())
    for _ in range(4):
        size, series, gains, currents = point.split([1, counts[0], *counts])
        fitted = instrument._replace(electrode_gains=1 + gains, current_gains=1 + currents)
        transfer = (1 + size) * empty + series.diag()
        gap = weights * (target - fitted.read(transfer).flatten())
        columns = [
            fitted.read(empty).reshape(-1, 1),
            fitted.by_contact(),
            *fitted.by_gain(transfer),
        ]
        robust = (1 + (gap / 3).square()).rsqrt()  # a faulty channel must not bend the rest
        slopes = (weights * robust)[:, None] * torch.cat(columns, 1)
        normal = slopes.T @ slopes + prior.pow(-2).diag()
        point = point + torch.linalg.solve(normal, slopes.T @ (robust * gap) - point / prior**2)
    if (misfit := (gap.norm() / (weights * target).norm()).item()) > _WORST_FIT:
        raise InputError(
            f"an empty tank explains the reference only to {misfit:.0%}; check that it is of water "
            f"alone, the order of the voltages, and the electrodes' number and width"
        )
    return scale * (1 + size.item()), fitted


def excess_noise(instrument: Instrument, changes: Tensor) -> Tensor:
    """Factors of at least 1 on each reading's noise, from what no transfer matrix could explain."""
    present = changes.isfinite().all(0)
    entries, values = instrument.by_entry()[present.flatten()], changes[:, present].T
    normal = entries.T @ entries
    normal += 1e-9 * normal.diagonal().max() * torch.eye(len(normal), dtype=normal.dtype)
    left = values - entries @ torch.linalg.solve(normal, entries.T @ values)
    power = torch.full_like(changes[0], torch.nan)
    power[present] = left.square().mean(1)
    if not left.norm() > 1e-4 * values.norm():  # no redundancy, or no noise
        return torch.ones_like(power)
    factors = torch.ones_like(power)
    for axis in (0, 1):
        own = (power / factors**2).nanmean(axis, True).sqrt()
        factors = factors * (own / own.nanmedian() / _USUAL).nan_to_num(1, 1).clamp(min=1)
    return factors
