"""What a survey asks of the physics itself: its noise, its derivative and its curvature."""

import contextlib
import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from paladmm.base._batches import (
    inner_product,
    norm,
    real_rows,
    seeded_noise,
    squared_norm,
    widened,
)
from paladmm.base._errors import InputError, naming
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, Split, select
from paladmm.physics._base import Physics
from paladmm.physics._check import check_physics
from paladmm.physics._conditioned import conditions_in
from paladmm.physics._weighted import linearise
from paladmm.physics.sensors._joined import arrangement_of
from paladmm.solvers.metric._coordinates import Fields
from paladmm.solvers.metric._geometry import Geometry
from paladmm.solvers.metric._metric import measure_metric
from paladmm.solvers.metric._noise import Noise
from paladmm.solvers.metric._smoothing import Smoothed
from paladmm.solvers.metric._statistics import noise_of_pairs
from paladmm.solvers.posing._readings import Readings

from ._bars import progress_bar
from ._checks import check_start

_MOST_PROBES = 1536
MOST_VALUES = 2**25  # in the signals that are surveyed, and in the probes
_VALUES_AT_ONCE = 2**18
_ROUGH_GRADIENT = 0.1  # the safeguard copes with an adjoint that is this far off
_GROUPS = (1, 2, 4, 8, 16)
_FEWEST_PROBES = 24  # in a group
_OTHER_UNIT = 1.5  # a gain between the physics and the measurements


def in_batches(batch: Batch) -> list[Batch]:
    assert batch.x is not None
    each = max(4, min(128, _VALUES_AT_ONCE // batch.x[0].numel()))
    return [select(batch, slice(first, first + each)) for first in range(0, len(batch.y), each)]


def find_noise(data: DataModule, physics: Physics, training: Batch) -> Noise:
    dtype = training.y.real.dtype
    if training.sigma is not None and training.sigma.ndim > 1:
        known = training.sigma.double().where(training.sigma.isfinite(), torch.nan)
        sigma = known.square().nanmean(0, True).sqrt().nan_to_num(math.inf, math.inf)
        return Noise(sigma=sigma).to(dtype)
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
    parts = [arrangement_of(physics).split(readings) for readings in (clean, y)]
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
    arrangement = arrangement_of(physics)  # together, the largest units would hide the rest
    for name, readings in arrangement.split(batch.y).items():
        with naming(f"the sensor {name}") if name else contextlib.nullcontext():
            _check_one_sensor(geometry, arrangement.member(name), batch._replace(y=readings))


def _check_one_sensor(geometry: Geometry, physics: Physics, batch: Batch) -> None:
    assert batch.x is not None
    chosen = norm(batch.x).argsort(descending=True)[:2]  # a blank signal may sit on a kink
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
    conditions: Tensor | None


@torch.no_grad()
def draw_probes(
    geometry: Geometry, physics: Physics, batch: Batch, shows_progress: bool, smoothing: float = 0.0
) -> list[Probes]:
    size = geometry.whitening.mean.numel()
    wanted = max(256, 4 * size) if batch.physics is None else _MOST_PROBES
    count = min(_MOST_PROBES, wanted, MOST_VALUES // size)
    count = min(count, max(256, MOST_VALUES // batch.y[0].numel()))
    parts, probes = itertools.cycle(in_batches(batch)), list[Probes]()
    with progress_bar("survey: probing the physics", count, "probe", shows_progress) as bar:
        while sum(len(part.x) for part in probes) < count:
            x, y, _, _, own, _ = next(parts)
            assert x is not None
            posed: Any = geometry.weigh(Readings(own or physics, y))[0]
            probed = Smoothed(posed, smoothing, geometry.time_axis) if smoothing else posed
            noise = seeded_noise(y, len(probes)) * (1 + y.is_complex()) ** 0.5
            slopes = geometry.evaluate.pull_back(probed, x, noise)
            if not (usable := slopes.isfinite().flatten(1).all(1)).any():
                raise InputError("the gradient has NaN or infinite values at the training signals")
            conditions = None if own is None else conditions_in(own)
            kept = None if conditions is None else conditions[usable]
            probes.append(Probes(x[usable], slopes[usable], posed.weights[usable], kept))
            bar.update(min(len(probes[-1].x), count - bar.n))
    return probes


def white_rows(geometry: Geometry, probes: list[Probes], learns_noise: bool) -> Tensor:
    """Returns the probes in white coordinates, as they are at the usual noise."""
    fields, response = geometry.fields, geometry.loudness
    pulled = (fields.pull_back(fields.of(x), slopes) for x, slopes, *_ in probes)
    rows = torch.cat([geometry.whitening.pull_back(part) for part in pulled])
    weights = torch.cat([part.weights for part in probes])
    if learns_noise:
        response.learn(weights, rows)
    return response.at_usual_noise(weights, rows)


def measure_groups(geometry: Geometry, probes: list[Probes], rows: Tensor) -> None:
    """Gives each group of like conditions its own metric, in as many groups as held-out probes
    prefer. A source's place, for one, decides which part of x the readings tell of."""
    if probes[0].conditions is None:
        return
    conditions = torch.cat([part.conditions for part in probes])  # type: ignore[misc]
    features = geometry.conditions.features(conditions).double()
    # What sets the groups apart is what changes the sensitivities, and no other condition.
    sizes = geometry.whitening.change(rows).flatten(1).abs().double()
    sizes = sizes / sizes.mean(1, True).clamp(min=1e-300)
    terms = (torch.stack([f, f.square(), f**3], 1) for f in features.T)
    explained = [_explained_share(part, sizes) for part in terms]
    weights = (torch.tensor(explained) / max(*explained, 1e-12)).sqrt()
    geometry.conditions.weights = weights.to(rows)
    is_held, best = torch.arange(len(rows)) % 4 == 0, (math.inf, torch.zeros(0))
    for count in (n for n in _GROUPS if n <= len(features.unique(dim=0))):
        with warnings.catch_warnings(action="ignore"):  # of an empty group, which is dropped
            found, labels = kmeans2((features * weights).numpy(), count, minit="++", rng=0)
        is_large = np.bincount(labels, minlength=count) >= _FEWEST_PROBES
        geometry.conditions.centres = torch.from_numpy(found[is_large]).to(rows)
        if not len(geometry.conditions.centres):
            continue
        groups = geometry.conditions.groups(conditions)
        members = (groups == k for k in range(len(geometry.conditions.centres)))
        deviance = sum(
            measure_metric(rows[m & ~is_held]).deviance(rows[m & is_held]).item() for m in members
        )
        best = min(best, (deviance, geometry.conditions.centres), key=lambda pair: pair[0])
    geometry.conditions.centres = best[1]
    if len(best[1]) > 1:
        groups = geometry.conditions.groups(conditions)
        geometry.group_metrics.extend(
            measure_metric(rows[groups == k]) for k in range(len(best[1]))
        )


def _explained_share(terms: Tensor, targets: Tensor) -> float:
    """Returns the share of the targets' variance that a linear fit explains, beyond chance."""
    basis, _ = torch.linalg.qr(terms - terms.mean(0))
    targets = targets - targets.mean(0)
    share = (basis.T @ targets).square().sum() / targets.square().sum().clamp(min=1e-300)
    return max(0.0, share.item() - 3 * terms.shape[1] / len(terms))
