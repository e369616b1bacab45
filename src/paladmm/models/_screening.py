"""Faults that show in the readings themselves, before any noise is estimated from them."""

import torch
from torch import Tensor

from paladmm.base._batches import marked, name_readings, name_samples, per_sample
from paladmm.base._concerns import Code, Concern
from paladmm.solvers.judging._fit import names_of
from paladmm.solvers.posing._readings import Readings

_PLACEHOLDER = 5.0  # times the size that most readings stay below
_MOST = 0.9
_LOOKED_AT = 2**18  # readings of a sample
_FEW = 0.03  # of the readings
_NEIGHBOURS = (-3, -2, -1, 1, 2, 3)
_SHORTEST_END = 0.02  # of the readings


def if_few(outliers: Tensor, y: Tensor, share: float) -> Tensor:
    """Returns the outliers of the samples in which they are at most a share of the readings."""
    are_few = outliers.flatten(1).sum(1) <= share * (~y.isnan()).flatten(1).sum(1)
    return outliers & per_sample(are_few, outliers)


def of_outliers(words: str, readings: Readings, outliers: Tensor) -> Concern:
    """Returns the concern about a batch's outliers, which names them after these words."""
    text = f"{words}: {name_readings(outliers, readings.arrangement.split(outliers.float()))}"
    names = names_of(readings, outliers.any(0, keepdim=True))
    return Concern(text, Code.OUTLIERS, marked(outliers.flatten(1).any(1)), names)


def without_placeholders(readings: Readings, least_size: float) -> tuple[Readings, list[Concern]]:
    """Replaces readings that are far larger than the rest, such as −9999, by their neighbours'."""
    y = readings.y
    sizes = y.flatten(1)[:, :: 1 + y[0].numel() // _LOOKED_AT].abs().cpu()
    usual = sizes.kthvalue(max(1, round(_MOST * sizes.shape[1])), 1).values.clamp(min=least_size)
    limit = _PLACEHOLDER * per_sample(usual.where(usual > 0, torch.inf).to(y.device), y)
    outliers = if_few(y.abs() > limit, y, _FEW)  # more may be a burst of signal
    if not outliers.any():
        return readings, []
    *rows, places = outliers.nonzero(as_tuple=True)
    total, weights = torch.zeros_like(y[outliers]), torch.zeros_like(y[outliers].real)
    for step in _NEIGHBOURS:
        beside = (*rows, (places + step).clamp(0, y.shape[-1] - 1))
        weight = ~outliers[beside] / 10 ** abs(step)
        total, weights = total + y[beside].where(weight > 0, 0) * weight, weights + weight
    mended = y.index_put((*rows, places), total / weights.clamp(min=1e-9))
    note = "far off, and replaced from the neighbours"
    return readings._replace(y=mended), [of_outliers(note, readings, outliers)]


def cut_short(y: Tensor, axis: int) -> list[Concern]:
    """Returns a warning for samples that end in a run of exact zeros along an axis."""
    is_blank = (y == 0).movedim(axis, -1).reshape(len(y), -1, y.shape[axis]).all(1).cpu()
    ends = is_blank.flip(1).cumprod(1).sum(1)
    is_cut = (ends >= max(2, _SHORTEST_END * y.shape[axis])) & ~is_blank[:, 0]
    if not is_cut.any():
        return []
    which = f" in {name_samples(is_cut)}" if len(y) > 1 else ""
    text = (
        f"the last {ends[is_cut].max() / y.shape[axis]:.0%} is exact zeros{which}: if the "
        f"recording was cut short, the estimate is wrong there, and the noise too low"
    )
    return [Concern(text, Code.INPUT, marked(is_cut))]
