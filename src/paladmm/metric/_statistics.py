"""Finding the fields, their Gaussian and the noise, from training signals."""

import itertools
import math

import torch
from torch import Tensor

from paladmm.base._errors import InputError

from ._coordinates import COSINE, LOGARITHM, PERIODIC, PLAIN, RATIO, Fields, Whitening, transform
from ._metric import principal_axes
from ._noise import Noise

_MOST_FIELDS = 8
_SHORTEST_GRID = 12  # entries; fewer are taken for separate parameters, each in its own units
_UNEVEN = 8.0  # a ratio of spreads within a field, past which each entry gets its own scale
_MARGIN = 0.25  # of the training range, to the bounds
_FURTHEST_RATIO = 0.99
_BLENDS = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_MOST_ENTRIES = 2**22  # of the covariance's axes
_LEAST_VARIANCE, _LEAST_ENVELOPE = 1e-7, 0.05


def _layout(x: Tensor) -> tuple[bool, list[int]]:
    """Whether the fields' axis comes last, and (fields, *grid). A short outer axis is theirs."""
    shape = list(x.shape[1:])

    def counts_fields(size: int, others: list[int]) -> bool:
        return bool(others) and (size <= 4 or size <= min(_MOST_FIELDS, min(others) / 2))

    is_first = counts_fields(shape[0], shape[1:]) and shape[0] <= shape[-1]
    comes_last = not is_first and counts_fields(shape[-1], shape[:-1])
    shape = [shape[-1], *shape[:-1]] if comes_last else shape if is_first else [1, *shape]
    grid = [size for size in shape[1:] if size > 1][-3:] or [1]
    return comes_last, [math.prod(shape) // math.prod(grid) * (1 + x.is_complex()), *grid]


def _pooled(values: Tensor, alone: Tensor, reduce: str) -> Tensor:
    """Returns a value for each entry: its own where it stands `alone`, or else its field's."""
    whole = getattr(values.flatten(1), reduce)(1).view(-1, *[1] * (values.ndim - 1))
    return values.where(alone, whole)


def _stands_alone(values: Tensor) -> Tensor:
    """Returns which fields have entries so different in size that they share no unit."""
    spreads, found = values.std(0, correction=0).flatten(1), []
    for spread, mean in zip(spreads, values.mean(0).flatten(1), strict=True):
        varying = spread[spread > 0].sort().values
        tail = len(varying) // 50
        is_uneven = len(varying) > 0 and varying[-1 - tail] > _UNEVEN * varying[tail]
        is_apart = mean.std(correction=0) > 2 * spread.square().mean().sqrt()
        found.append(bool(is_uneven or is_apart) or len(spread) < _SHORTEST_GRID)
    return torch.tensor(found).view(-1, *[1] * (values.ndim - 2))


def _moments(values: Tensor, alone: Tensor) -> tuple[Tensor, Tensor]:
    mean = _pooled(values.mean(0), alone, "mean")
    spread = _pooled((values - mean).square().mean(0), alone, "mean").sqrt()
    # An entry that never changes still needs a scale, small enough to hold it there.
    least = 1e-4 * _pooled(spread, torch.tensor(False), "amax")
    spread = spread.where(spread > 0, least)
    return mean, spread.where(spread > 0, 1e-4 * mean.abs().where(mean != 0, 1))


def sign_treatments(x: Tensor) -> list[str]:
    """Returns the values of `solver.positive` that are worth comparing, the usual one first."""
    if x.is_complex():
        return ["free"]
    least, most = x.amin(0), x.amax(0)
    if (least > 0).any():
        return ["log", "bound"] if (most > 1.5 * least)[least > 0].any() else ["log"]
    return ["free", "bound"] if ((least >= 0) & (most > 0)).any() else ["free"]


def find_fields(x: Tensor, positive: str) -> Fields:
    """Returns the signals' fields. configs/solver/metric.yaml explains `positive`."""
    comes_last, shape = _layout(x)
    if not (x != x[:1]).any():
        raise InputError("all the training signals are the same, so there is nothing to learn")
    form = torch.tensor([x.is_complex(), comes_last, *x.shape[1:]], dtype=torch.float64)
    zeros = torch.zeros(shape, dtype=torch.float64)
    values = Fields(form=form, offset=zeros).arranged(x).double()
    alone = _stands_alone(values)
    smallest, (_, spread) = _pooled(values.amin(0), alone, "amin"), _moments(values, alone)
    if positive == "ratio" and not (smallest > 0).all():
        raise InputError("solver.positive=ratio needs signals that are above 0 everywhere")
    warp = zeros + {"log": LOGARITHM, "ratio": RATIO}.get(positive, PLAIN) * (smallest > 0)
    values = Fields(form=form, warp=warp, offset=zeros, scale=zeros + 1).of(x).double()
    alone = _stands_alone(values) & (positive != "ratio")
    offset, scale = _moments(values, alone)
    least, most = _pooled(values.amin(0), alone, "amin"), _pooled(values.amax(0), alone, "amax")
    margin = (_MARGIN * (most - least)).maximum(scale / 2)
    low, high = least - margin, most + margin
    floor = low.maximum(least / 2).where((warp == PLAIN) & (smallest >= 0), low)
    low = floor if positive in ("log", "bound") else low
    if positive == "ratio":
        floor = low = low.clamp(min=-_FURTHEST_RATIO)
        high = high.clamp(max=_FURTHEST_RATIO)
    bounds = {"low": low, "high": high, "floor": floor}
    bounds = {name: (bound - offset) / scale for name, bound in bounds.items()}
    found = Fields(form=form, warp=warp, offset=offset, scale=scale, spread=spread, **bounds)
    return found.to(x.real.dtype)


def _envelopes(changes: Tensor) -> list[Tensor]:
    """Returns a flat envelope; and the signals' own, if they vary much more in some places."""
    variance = changes.square().mean(0)
    for axis in [*range(1, variance.ndim)] * 2:
        first, last = variance.narrow(axis, 0, 1), variance.narrow(axis, -1, 1)
        variance = torch.cat([first, variance, last], axis).unfold(axis, 3, 1).mean(-1)
    uneven = variance.sqrt().clamp(min=_LEAST_ENVELOPE)
    return [torch.ones_like(uneven), uneven][: 1 + bool(uneven.max() > 2 * uneven.min())]


def find_whitening(training: Tensor, validation: Tensor, most_axes: int = 1024) -> Whitening:
    """Returns a Gaussian that blends the signals' covariance with a simpler, stationary one.

    The blend, the basis and the envelope are those that make the validation fields most likely.
    """
    mean, best, found = training.mean(0), math.inf, {}
    size = mean.numel()
    for basis, envelope in itertools.product((COSINE, PERIODIC), _envelopes(training - mean)):
        seen, unseen = (transform((v - mean) / envelope, basis) for v in (training, validation))
        spectrum = (seen.square().mean(0) + _LEAST_VARIANCE).sqrt()
        seen, unseen = (seen / spectrum).flatten(1), (unseen / spectrum).flatten(1).double()
        values, axes = principal_axes(
            seen / len(seen) ** 0.5, max(1, min(most_axes, _MOST_ENTRIES // size))
        )
        within, others = (unseen @ axes).square().mean(0), max(1, size - len(values))
        outside = (unseen.square().sum(1).mean() - within.sum()).clamp(min=0)
        left = (seen.double().square().sum(1).mean() - values.sum()).clamp(min=0) / others
        for blend in _BLENDS:
            along, across = values.lerp(torch.ones_like(values), blend), left + blend * (1 - left)
            surprise = 2 * (spectrum * envelope).double().log().sum()
            surprise += (along.log() + within / along).sum()
            surprise += (size - len(values)) * across.log() + outside / across
            if surprise < best:
                rank = len(values) * (blend < 1)
                best, found = surprise.item(), {"basis": torch.tensor(float(basis))}
                found |= {"envelope": envelope, "spectrum": spectrum, "axes": axes[:, :rank]}
                found |= {"stretches": along[:rank].sqrt(), "elsewhere": across.sqrt()}
    return Whitening(mean=mean, **found).to(training.dtype)


def noise_of_pairs(residuals: Tensor, y: Tensor) -> Noise:
    """Returns the noise that the residuals y − F(x) show, with NaN for a missing reading."""
    present = ~residuals.isnan()
    wide = residuals.nan_to_num().to(torch.promote_types(residuals.dtype, torch.float64))
    counts = present.sum(0, keepdim=True).clamp(min=1)
    bias = wide.sum(0, keepdim=True) / counts
    variance = ((wide - bias).abs().square() * present).sum(0, keepdim=True) / counts
    bias = bias.where(bias.abs().square() > 9 * variance / counts, 0)  # three standard errors
    # A few samples tell little of one reading. The typical reading then stands in.
    typical = variance[variance > 0].median() if variance.any() else variance.sum()
    chance = (variance / typical).log().abs() < 3 * (2 / counts).sqrt()
    variance = variance.where(~chance & (counts > 4), typical)
    least = 1e-5 * y.nan_to_num().abs().double().square().mean(0, keepdim=True).sqrt()
    sigma = variance.sqrt().maximum(least.maximum(1e-3 * typical.sqrt()))
    parts = torch.view_as_real(bias) if bias.is_complex() else bias[..., None]
    return Noise(sigma=sigma.where(sigma > 0, torch.inf), bias=parts).to(y.real.dtype)
