"""Finding the fields and their units, from training signals, with checks on validation signals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._errors import InputError

from ._coordinates import LOGARITHM, PLAIN, RATIO, Fields

_MOST_FIELDS = 8
_SHORTEST_GRID, _MOST_SEPARATE = 12, 64  # entries
_UNEVEN = 8.0  # a ratio of spreads within a field, past which its entries may differ in unit
_RELIABLE = 3.0  # the most that an entry's spread may differ by, between the two sets of signals
_UNRELATED = 0.15  # the correlation of neighbours
_MARGIN = 0.25  # of the training range, to the bounds
_FURTHEST_RATIO = 0.99


class Guesses(NamedTuple):
    """What kind of signal it is. configs/solver/metric.yaml explains each; `auto` is not known."""

    fields: str = "auto"
    units: str = "auto"
    fixed: bool | str = "auto"
    positive: str = "free"


def neighbour_correlation(x: Tensor) -> float:
    """Returns how alike the changes of neighbours on the last axis are, from 0 to 1."""
    x = x.real.double() - x.real.double().mean(0)
    x = x / x.std(0, correction=0).clamp(min=1e-300)
    return (x[..., 1:] * x[..., :-1]).mean().abs().nan_to_num().item()


def _guess_fields(x: Tensor, held: Tensor) -> str:
    """A short outer axis counts the fields. A few entries of unrelated sizes are separate ones."""
    shape, size = list(x.shape[1:]), x[0].numel()
    if size < _SHORTEST_GRID:
        return "separate"
    if len(shape) == 1 and size <= _MOST_SEPARATE and neighbour_correlation(held) < _UNRELATED:
        values, others = (part.real.double()[:, None] for part in (x, held))
        return "separate" if _stands_alone(values, others).all() else "none"

    def counts_fields(size: int, others: list[int]) -> bool:
        return bool(others) and (size <= 4 or size <= min(_MOST_FIELDS, min(others) / 2))

    if counts_fields(shape[0], shape[1:]) and shape[0] <= shape[-1]:
        return "first"
    return "last" if counts_fields(shape[-1], shape[:-1]) else "none"


def _fields_shape(x: Tensor, fields: str) -> list[int]:
    """Returns (fields, *grid)."""
    shape = list(x.shape[1:])
    if fields in ("first", "last") and len(shape) < 2:
        raise InputError(f"solver.fields={fields} needs signals of two or more axes")
    others = {"none": shape, "first": shape[1:], "last": shape[:-1], "separate": []}[fields]
    grid = [size for size in others if size > 1][-3:] or [1]
    return [math.prod(shape) // math.prod(grid) * (1 + x.is_complex()), *grid]


def _pooled(values: Tensor, alone: Tensor, reduce: str) -> Tensor:
    """Returns a value for each entry: its own where it stands `alone`, or else its field's."""
    whole = getattr(values.flatten(1), reduce)(1).view(-1, *[1] * (values.ndim - 1))
    return values.where(alone, whole)


def _stands_alone(values: Tensor, held: Tensor) -> Tensor:
    """Returns which fields have entries so different in size that they share no unit.

    An entry that an object only rarely reaches has a small spread too, but not the same one in the
    `held` out signals.
    """
    means, found = values.mean(0).flatten(1), []
    spreads = values.std(0, correction=0).flatten(1)
    others = held.std(0, correction=0).flatten(1) if len(held) >= 8 else spreads
    for mean, spread, other in zip(means, spreads, others, strict=True):
        varying = spread[spread > 0].sort().values
        tail = len(varying) // 50
        is_uneven = len(varying) > 0 and varying[-1 - tail] > _UNEVEN * varying[tail]
        is_apart = mean.std(correction=0) > 2 * spread.square().mean().sqrt()
        misled = (spread > _RELIABLE * other) | (other > _RELIABLE * spread)
        found.append(bool(is_uneven or is_apart) and int(misled.sum()) <= tail)
    return torch.tensor(found).view(-1, *[1] * (values.ndim - 2))


def _moments(values: Tensor, alone: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each entry's mean and spread. Where nothing varies, the spread is 0."""
    mean = _pooled(values.mean(0), alone, "mean")
    spread = _pooled((values - mean).square().mean(0), alone, "mean").sqrt()
    varies = _pooled(values.amax(0), alone, "amax") > _pooled(values.amin(0), alone, "amin")
    return mean, spread * varies


def sign_treatments(x: Tensor) -> list[str]:
    """Returns the values of `solver.positive` that are worth comparing, the usual one first."""
    if x.is_complex():
        return ["free"]
    least, most = x.amin(0), x.amax(0)
    if (least > 0).any():
        return ["log", "bound"] if (most > 1.5 * least)[least > 0].any() else ["log"]
    return ["free", "bound"] if ((least >= 0) & (most > 0)).any() else ["free"]


def require_variety(x: Tensor) -> None:
    if not (x != x[:1]).any():
        raise InputError("all the training signals are the same, so there is nothing to learn")


def find_fields(x: Tensor, held: Tensor, given: Guesses) -> tuple[Fields, Guesses]:
    """Returns the fields of the signals x, and what was settled, with the help of `held` ones."""
    layout = _guess_fields(x, held) if given.fields == "auto" else given.fields
    form = torch.tensor([x.is_complex(), layout == "last", *x.shape[1:]], dtype=torch.float64)
    zeros, positive = torch.zeros(_fields_shape(x, layout), dtype=torch.float64), given.positive

    def stands_alone(values: Tensor, others: Tensor) -> Tensor:
        if given.units != "auto":
            return torch.tensor(given.units == "each")
        return _stands_alone(values, others)

    values, others = (Fields(form=form, offset=zeros).arranged(v).double() for v in (x, held))
    in_own_units = alone = stands_alone(values, others)
    # By chance, some entries of sparse signals never vary. Others of those then vary when held out.
    is_fixed = (values == values[:1]).all(0)
    if given.fixed == "auto":
        is_refuted = ((others != values[:1]) & is_fixed).any(0).flatten(1).any(1)  # for each field
        is_fixed &= ~is_refuted.view(-1, *[1] * (zeros.ndim - 1))
    is_fixed &= given.fixed is not False
    smallest, (_, spread) = _pooled(values.amin(0), alone, "amin"), _moments(values, alone)
    spread = spread.where(spread > 0, torch.inf)  # so that it counts in no score
    if positive == "ratio" and not (smallest > 0).all():
        raise InputError("solver.positive=ratio needs signals that are above 0 everywhere")
    warp = zeros + {"log": LOGARITHM, "ratio": RATIO}.get(positive, PLAIN) * (smallest > 0)
    warping = Fields(form=form, warp=warp, offset=zeros, scale=zeros + 1)
    values, others = warping.of(x).double(), warping.of(held).double()
    alone = stands_alone(values, others) & (positive != "ratio")
    offset, scale = _moments(values, alone)
    scale = scale.where(scale > 0, 1e-4 * offset.abs().where(offset != 0, 1))
    least, most = _pooled(values.amin(0), alone, "amin"), _pooled(values.amax(0), alone, "amax")
    margin = (_MARGIN * (most - least)).maximum(scale / 2)
    low, high = least - margin, most + margin
    floor = low.maximum(least / 2).where((warp == PLAIN) & (smallest >= 0), low)
    low = floor if positive in ("log", "bound") else low
    if positive == "ratio":  # an object on a background may lie anywhere
        floor = low = low.clamp(min=-_FURTHEST_RATIO)
        high, is_fixed = high.clamp(max=_FURTHEST_RATIO), is_fixed & (given.fixed is True)
    bounds = {"low": low, "high": high, "floor": floor}
    bounds = {k: (values[0].where(is_fixed, v) - offset) / scale for k, v in bounds.items()}
    found = Fields(form=form, warp=warp, offset=offset, scale=scale, spread=spread, **bounds)
    units = "each" if in_own_units.all() else "auto" if in_own_units.any() else "shared"
    return found.to(x.real.dtype), Guesses(layout, units, bool(is_fixed.any()), positive)
