"""What a survey asks of the physics itself: its noise, its derivative and its curvature."""

import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._batches import (
    inner_product,
    norm,
    real_rows,
    seeded_noise,
    squared_norm,
    widened,
)
from paladmm.base._errors import InputError
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, Split, select
from paladmm.metric._coordinates import Fields
from paladmm.metric._geometry import Geometry
from paladmm.metric._metric import Metric, measure_metric
from paladmm.metric._noise import Noise
from paladmm.metric._smoothing import Smoothed
from paladmm.metric._statistics import noise_of_pairs
from paladmm.physics._base import Physics
from paladmm.physics._check import check_physics
from paladmm.physics._joined import Joined
from paladmm.physics._weighted import linearise
from paladmm.posing._readings import Readings

from ._checks import check_start

_MOST_PROBES = 1536
MOST_VALUES = 2**25  # in the signals that are surveyed, and in the probes
_VALUES_AT_ONCE = 2**16
_ROUGH_GRADIENT = 0.1  # the safeguard copes with an adjoint that is this far off
_OTHER_UNIT = 1.5  # a gain between the physics and the measurements


def in_batches(batch: Batch) -> list[Batch]:
    assert batch.x is not None
    each = max(4, min(128, _VALUES_AT_ONCE // batch.x[0].numel()))
    return [select(batch, slice(first, first + each)) for first in range(0, len(batch.y), each)]


def find_noise(data: DataModule, physics: Physics, training: Batch) -> Noise:
    dtype = training.y.real.dtype
    if training.sigma is not None and training.sigma.ndim > 1:
        known = training.sigma.double().where(training.sigma.isfinite(), torch.nan)
        return Noise(
            sigma=known.square().nanmean(0, True).sqrt().nan_to_num(math.inf, math.inf)
        ).to(dtype)
    if training.sigma is None:  # real pairs, which also show the physics' own errors
        with torch.no_grad():
            clean = torch.cat([(part.physics or physics)(part.x) for part in in_batches(training)])
        _require_one_unit(physics, clean, training.y)
        return noise_of_pairs(training.y - clean, training.y)
    is_set = data.settings.snr_db is not None or data.settings.train_snr_db
    snr_db = data.snr_range(Split.TRAIN) if is_set else [physics.own_snr_db or 0.0]
    return Noise(snr_db=torch.tensor(sum(snr_db) / len(snr_db))).to(dtype)


def _require_one_unit(physics: Physics, clean: Tensor, y: Tensor) -> None:
    """Refuses measurements that follow the physics closely, but only after a gain."""
    both = (clean, y)
    parts = [physics.split(v) if isinstance(physics, Joined) else {"": v} for v in both]
    for name in parts[0]:
        model, measured = (widened(part[name]) for part in parts)
        model = model.where(~measured.isnan(), torch.nan)
        model, measured = (
            real_rows(v).sub(real_rows(v).nanmean(0)).nan_to_num() for v in (model, measured)
        )
        gain = (inner_product(model, measured).sum() / squared_norm(model).sum()).item()
        left = squared_norm(measured - gain * model).sum()
        if not 1 / _OTHER_UNIT < gain < _OTHER_UNIT and 2 * left < squared_norm(measured).sum():
            whose = f" of the sensor {name}" if name else ""
            raise InputError(
                f"the measurements{whose} are on another scale than the physics' readings, "
                f"{gain:.3g} times theirs; bring both to one unit"
            )


class _OnFields(Physics):
    """A physics from fields to readings of about unit size."""

    def __init__(self, fields: Fields, physics: Physics, size: float) -> None:
        super().__init__()
        self.fields, self.physics, self.size = fields, physics, size

    def forward(self, fields: Tensor) -> Tensor:
        return self.physics(self.fields.signal(fields)) / self.size

    def gradient(self, fields: Tensor, y: Tensor) -> Tensor:
        clean, pull_back = linearise(self.physics, self.fields.signal(fields))
        return self.fields.pull_back(fields, pull_back((clean / self.size - y) / self.size))


def check_derivative(geometry: Geometry, physics: Physics, batch: Batch) -> None:
    """Checks the gradient in the fields' units, where a random direction moves them alike."""
    assert batch.x is not None
    chosen = norm(batch.x).argsort(descending=True)[:2]  # a blank signal may sit on a kink
    if isinstance(physics, Joined):  # together, the one with the largest units would hide the rest
        for name, readings in physics.split(batch.y).items():
            try:
                check_derivative(geometry, physics.sensors[name], batch._replace(y=readings))
            except InputError as error:
                raise InputError(f"the sensor {name}: {error}") from error
        return
    physics = select(batch, chosen[:1]).physics or physics  # one sample's conditions for both
    on_fields = _OnFields(geometry.fields, physics, norm(batch.y.nan_to_num()).max().item() or 1.0)
    check_physics(
        on_fields, geometry.fields.of(batch.x[chosen]), None, _ROUGH_GRADIENT, hessian=False
    )
    y = batch.y[chosen].nan_to_num()
    if (x0 := physics.initial_estimate(y)) is not y:
        check_start(physics, x0, y)


class Probes(NamedTuple):
    """Training signals, each with Jᵀr for a random r of the noise's size, and with its weights."""

    x: Tensor
    slopes: Tensor
    weights: Tensor


@torch.no_grad()
def draw_probes(
    geometry: Geometry, physics: Physics, batch: Batch, smoothing: float = 0.0
) -> list[Probes]:
    size = geometry.whitening.mean.numel()
    count = min(_MOST_PROBES, max(256, 4 * size), MOST_VALUES // size)
    count = min(count, max(256, MOST_VALUES // batch.y[0].numel()))
    parts, probes = itertools.cycle(in_batches(batch)), list[Probes]()
    while sum(len(part.x) for part in probes) < count:
        x, y, *_, own = next(parts)
        assert x is not None
        posed: Any = geometry.weigh(Readings(own or physics, y))[0]
        probed = Smoothed(posed, smoothing, geometry.time_axis) if smoothing else posed
        noise = seeded_noise(y, len(probes)) * (1 + y.is_complex()) ** 0.5
        slopes = geometry.evaluate.pull_back(probed, x, noise)
        if not (usable := slopes.isfinite().flatten(1).all(1)).any():
            raise InputError("the gradient has NaN or infinite values at the training signals")
        probes.append(Probes(x[usable], slopes[usable], posed.weights[usable]))
    return probes


def metric_from(geometry: Geometry, probes: list[Probes], learns_noise: bool) -> Metric:
    fields, response = geometry.fields, geometry.loudness
    pulled = (fields.pull_back(fields.of(x), slopes) for x, slopes, _ in probes)
    rows = torch.cat([geometry.whitening.pull_back(part) for part in pulled])
    weights = torch.cat([part.weights for part in probes])
    if learns_noise:
        response.learn(weights, rows)
    return measure_metric(response.at_usual_noise(weights, rows))
