"""What the readings of water alone tell of an instrument."""

from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.base._robust import robust_deviation

from ._layouts import weighted_median
from ._readings import Instrument, noise_floor

_MODEL_ERROR = 0.003  # of the readings, beside which these priors count:
_GAIN_SPREAD, _CURRENT_SPREAD, _CONTACT_SPREAD = 0.02, 0.03, 0.3
_LEAKAGE_SPREAD, _SHIFT_SPREAD, _MESH_SPREAD = 3e-3, 0.02, 3e-3
_WORST_FIT = 0.2
_OUTLYING = 8.1  # deviations
_LEAST_OUTLYING = 0.05  # of the readings' size
_MOST_OUTLIERS = 0.25


class Fit(NamedTuple):
    scale: float  # on the transfer matrix
    instrument: Instrument
    outliers: Tensor  # the readings that were left out, as no tank of water gives them
    misfit: float  # of the others, relative to their size


def _transfer_errors(count: int, is_round: bool) -> tuple[Tensor, Tensor]:
    """Returns the ways in which the water's transfer matrix may be wrong, and their spreads.

    The electrodes' shifts come first, then the contacts. The rest stand for the electrodes' widths
    and the coarse mesh: they cancel against the reference, but must not pass for a leak or a shift.
    """
    same = torch.eye(count, dtype=torch.float64)
    kinds = [(0 * same.diag_embed(), _SHIFT_SPREAD), (same.diag_embed(), _CONTACT_SPREAD)]
    if is_round:
        ahead = torch.arange(count, dtype=same.dtype) - torch.arange(count)[:, None]
        # A point current's potential on a disc's wall is −log|2 sin(angle / 2)| / π.
        slopes = (1 / (count * torch.tan(torch.pi * ahead / count))).fill_diagonal_(0)
        kinds[0] = same[..., None] * slopes, _SHIFT_SPREAD
        kinds.append((same[..., None] * same.roll(1, 1), _MESH_SPREAD))
        kinds.append((torch.stack([same.roll(k, 1) for k in range(1, 5)]), _MESH_SPREAD))
    ways = torch.cat([way for way, _ in kinds])
    spreads = torch.cat([same.new_full([len(way)], spread) for way, spread in kinds])
    return ways + ways.mT * (1 - same), spreads


def fit_reference(instrument: Instrument, empty: Tensor, water: Tensor, is_round: bool) -> Fit:
    """Fits the factor on the transfer matrix and the instrument's flaws, by Gauss-Newton."""
    present, readings = water.isfinite().flatten(), water.nan_to_num().flatten()
    model = instrument.read(empty).flatten() * present
    known = model != 0
    scale = float(weighted_median((readings / model)[known].numpy(), model[known].abs().numpy()))
    if not scale > 0:
        raise InputError("the reference is not of an empty tank with these currents and patterns")
    counts = len(empty), len(instrument.current_gains)
    ways, spreads = _transfer_errors(counts[0], is_round)
    others = [1.0, _LEAKAGE_SPREAD, *[_GAIN_SPREAD] * counts[0], *[_CURRENT_SPREAD] * counts[1]]
    prior = torch.cat([water.new_tensor(others), spreads])
    point, target = torch.zeros_like(prior), readings / scale
    # Outliers must not set the readings' size.
    bound = 3 * model.abs().max()
    tame = target.clamp(-bound, bound).where((target - model).abs() < bound, model)
    weights = present / (_MODEL_ERROR * noise_floor(tame[present]).mean())
    by_way = instrument.read(ways).flatten(1).T
    for _ in range(4):
        size, leakage, gains, currents, errors = point.split([1, 1, *counts, len(ways)])
        fitted = instrument._replace(electrode_gains=1 + gains, current_gains=1 + currents)
        transfer = (1 + size) * (empty + torch.tensordot(errors, ways, 1))
        leaked = fitted.leaked(transfer)
        gap = weights * (target - (fitted.read(transfer) + leakage * leaked).flatten())
        columns = [fitted.read(empty).reshape(-1, 1), leaked.reshape(-1, 1)]
        columns += [*fitted.by_gain(transfer), (1 + size) * by_way]
        # A faulty channel must not bend the rest.
        robust = (1 + (gap / (3 * gap[present].abs().median().clamp(min=1))).square()).rsqrt()
        slopes = (weights * robust)[:, None] * torch.cat(columns, 1)
        normal = slopes.T @ slopes + prior.pow(-2).diag()
        point = point + torch.linalg.solve(normal, slopes.T @ (robust * gap) - point / prior**2)
    limit = max(_OUTLYING * robust_deviation(gap[present]).item(), _LEAST_OUTLYING / _MODEL_ERROR)
    outliers = gap.abs() > limit
    if outliers.sum() > _MOST_OUTLIERS * present.sum():
        outliers = torch.zeros_like(outliers)
    misfit = (gap[~outliers].norm() / (weights * target)[~outliers].norm()).item()
    if misfit > _WORST_FIT:
        raise InputError(
            f"an empty tank explains the reference only to {misfit:.0%}; check that it is of water "
            f"alone, the order of the voltages, and the electrodes' number and width"
        )
    flaws = {"shifts": errors[: counts[0]], "leakage": leakage[0] * (1 + size[0])}
    return Fit(
        scale * (1 + size.item()), fitted._replace(**flaws), outliers.view(water.shape), misfit
    )
