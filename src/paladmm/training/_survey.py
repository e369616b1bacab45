"""Measuring a problem before it is trained on, and settling every setting that is `auto`."""

import copy
import dataclasses
import itertools
import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import norm
from paladmm.base._errors import InputError
from paladmm.data._base import DataModule, training_signals
from paladmm.data._batch import Batch, Split, pose_batch
from paladmm.metric._coordinates import Fields
from paladmm.metric._geometry import Geometry
from paladmm.metric._metric import measure_metric
from paladmm.metric._noise import Noise
from paladmm.metric._plan import gaussian_plan, plan_rounds, starting_parameters
from paladmm.metric._statistics import find_fields, find_whitening, noise_of_pairs, sign_treatments
from paladmm.models._config import Config
from paladmm.models._model import Model, as_model_input, pose_for, rules_for, solver_of
from paladmm.physics._base import Physics
from paladmm.physics._check import check_physics
from paladmm.physics._joined import Joined
from paladmm.physics._settings import to_double
from paladmm.physics._weighted import linearise, misfit_over_noise, probe
from paladmm.posing._readings import Readings
from paladmm.priors._base import L1
from paladmm.priors._fields import sized_for
from paladmm.solvers._loop import run
from paladmm.solvers._schedule import Schedule

from ._checks import check_shapes, check_start
from ._losses import sample_losses
from ._symmetries import find_symmetries, varied

_log = logging.getLogger(__name__)
_MOST_SIGNALS, _MOST_PROBES = 1024, 1536
_MOST_VALUES = 2**25  # in the signals that are surveyed, and in the probes
_VALUES_AT_ONCE = 2**16
_TRIAL_SAMPLES, _TRIAL_GRADIENTS = 32, 12
_CLEARLY_BETTER = 0.9
_ROUGH_GRADIENT = 0.1  # the safeguard copes with an adjoint that is this far off
_WORK = 2e7  # entries of the prior's finest level that a training passes through it
_MOST_REPLAYS, _LEAST_REPLAYS = 2000, 400  # in a whole training


def survey(config: Config, physics: Physics, data: DataModule) -> tuple[Config, Geometry]:
    validation = data.sample(128)
    if validation.x is None:
        raise InputError("solver=metric learns from signals; set data.clean, or use solver=replay")
    size = validation.x[0].numel() * (1 + validation.x.is_complex())
    training = training_signals(
        data, min(_MOST_SIGNALS, _MOST_VALUES // max(size, validation.y[0].numel()))
    )
    assert training.x is not None
    physics.check_measurement(training.y)
    check_shapes(physics, training.x[:2], training)
    solver = config.solver
    rounds = solver.rounds if solver.rounds != "auto" else 1
    linear = solver.linear if solver.linear != "auto" else max(1, min(4, solver.iterations // 4))
    plan = plan_rounds(solver.iterations, rounds, linear)  # type: ignore[arg-type]
    kind = rules_for(physics).geometry
    if solver.newton and not (kind.has_jacobian and len(plan) > 1):
        raise InputError(
            "solver.newton needs two or more solver.rounds, and a physics with a cheap Jacobian"
        )
    noise, probes, best = _noise(data, physics, training), None, (math.inf, "", Geometry(plan))
    treatments = sign_treatments(training.x) if solver.positive == "auto" else [solver.positive]
    for positive in treatments:
        fields = find_fields(training.x, positive)
        whitening = find_whitening(fields.of(training.x), fields.of(validation.x), solver.axes)
        geometry = kind(plan, fields, whitening, noise)
        if (gaps := training.y.isnan()).any():
            geometry.gaps.shares = gaps.to(fields.scale.dtype).mean(0)
        if not kind.has_jacobian:
            if probes is None:
                _check_derivative(geometry, physics, validation)
                probes = _probes(geometry, physics, training, size)
            pulled = (fields.pull_back(fields.of(x), slopes) for x, slopes, _ in probes)
            rows = torch.cat([whitening.pull_back(part) for part in pulled])
            weights = torch.cat([part for *_, part in probes])
            geometry.metric = measure_metric(geometry.loudness.learn(weights, rows))
        error = _trial_error(geometry, physics, validation) if len(treatments) > 1 else 0.0
        if error < _CLEARLY_BETTER * best[0] or not best[1]:
            best = error, positive, geometry
    _, positive, geometry = best
    found = {"rounds": rounds, "linear": linear, "positive": positive}
    return _settled(config, found, geometry, data, validation.x), geometry


def _noise(data: DataModule, physics: Physics, training: Batch) -> Noise:
    dtype = training.y.real.dtype
    if training.sigma is not None and training.sigma.ndim > 1:
        known = training.sigma.double().where(training.sigma.isfinite(), torch.nan)
        return Noise(
            sigma=known.square().nanmean(0, True).sqrt().nan_to_num(math.inf, math.inf)
        ).to(dtype)
    if training.sigma is None:  # real pairs, which also show the physics' own errors
        assert training.x is not None
        with torch.no_grad():
            clean = torch.cat([physics(x) for x in training.x.split(_batch_size(training.x))])
        return noise_of_pairs(training.y - clean, training.y)
    is_set = data.settings.snr_db is not None or data.settings.train_snr_db
    snr_db = data.snr_range(Split.TRAIN) if is_set else [physics.own_snr_db or 0.0]
    return Noise(snr_db=torch.tensor(sum(snr_db) / len(snr_db))).to(dtype)


def _batch_size(x: Tensor) -> int:
    return max(4, min(128, _VALUES_AT_ONCE // x[0].numel()))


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


def _check_derivative(geometry: Geometry, physics: Physics, batch: Batch) -> None:
    """Checks the gradient in the fields' units, where a random direction moves them alike."""
    assert batch.x is not None
    chosen = norm(batch.x).argsort(descending=True)[:2]  # a blank signal may sit on a kink
    if isinstance(physics, Joined):  # together, the one with the largest units would hide the rest
        for name, readings in physics.split(batch.y).items():
            try:
                _check_derivative(geometry, physics.sensors[name], batch._replace(y=readings))
            except InputError as error:
                raise InputError(f"the sensor {name}: {error}") from error
        return
    on_fields = _OnFields(geometry.fields, physics, norm(batch.y.nan_to_num()).max().item() or 1.0)
    check_physics(
        on_fields, geometry.fields.of(batch.x[chosen]), None, _ROUGH_GRADIENT, hessian=False
    )
    y = batch.y[chosen].nan_to_num()
    if (x0 := physics.initial_estimate(y)) is not y:
        check_start(physics, x0, y)


@torch.no_grad()
def _probes(geometry: Geometry, physics: Physics, batch: Batch, size: int) -> list[Any]:
    """Returns training signals, each with Jᵀr for a random r of the noise's size, and weights."""
    assert batch.x is not None
    count, each = min(_MOST_PROBES, max(256, 4 * size), _MOST_VALUES // size), _batch_size(batch.x)
    count = min(count, max(256, _MOST_VALUES // batch.y[0].numel()))
    parts = itertools.cycle(zip(batch.x.split(each), batch.y.split(each), strict=True))
    probes: list[tuple[Tensor, Tensor, Tensor]] = []
    while sum(len(x) for x, *_ in probes) < count:
        x, y = next(parts)
        posed: Any = geometry.weigh(Readings(physics, y))[0]
        slopes = probe(posed, x, len(probes))
        if not (usable := slopes.isfinite().flatten(1).all(1)).any():
            raise InputError("the gradient has NaN or infinite values at the training signals")
        probes.append((x[usable], slopes[usable], posed.weights[usable]))
    return probes


def _trial_error(geometry: Geometry, physics: Physics, batch: Batch) -> float:
    """Returns the error on validation signals, with the Gaussian prior alone."""
    assert batch.x is not None
    model = Model(physics, L1(), Schedule(1, 1, 1, iterations=_TRIAL_GRADIENTS))
    model.geometry = copy.copy(geometry)
    model.geometry.plan = gaussian_plan(_TRIAL_GRADIENTS)
    if geometry.fields.scale.dtype == torch.float64:
        to_double(model.schedule)
    x, y = batch.x[:_TRIAL_SAMPLES], batch.y[:_TRIAL_SAMPLES]
    found = torch.cat(
        [run(solver_of(model), pose_for(model, part)).x for part in y.split(_batch_size(x))]
    )
    return geometry.fields.relative_error(found, x).mean().nan_to_num(math.inf).item()


def _settled(
    config: Config, found: dict[str, Any], geometry: Geometry, data: DataModule, x: Tensor
) -> Config:
    """Returns the config with every `auto` replaced, and prints what was chosen."""
    shape, plan = list(geometry.whitening.mean.shape), geometry.plan
    calls = sum(len(part.learned) for part in plan)
    suggested = sized_for(shape) | {"iterations": calls}
    prior: Any = {k: suggested.get(k) if v == "auto" else v for k, v in config.prior.items()}
    work = math.prod(shape[1:]) / prior.get("patch", 1) ** (len(shape) - 1) * len(plan[0].learned)
    work *= (prior.get("width", 32) / 32) ** 2 * 3 ** (len(shape) - 3)
    steps = min(_MOST_REPLAYS, 40 * math.prod(shape), 4 * data.sizes[Split.TRAIN])
    batch = max(2, min(data.settings.batch_size, int(_WORK / work / steps)))
    steps = min(steps, max(_LEAST_REPLAYS, int(_WORK / work / batch)))
    symmetries = config.training.symmetries
    if symmetries == "auto":
        symmetries = find_symmetries(geometry.fields.of(x), geometry.whitening)
    varied(geometry.fields.of(x), symmetries, np.random.default_rng(0))  # a wrong name shows now
    # Augmented samples show the prior more signals than the store pass could.
    stored = min(256 if symmetries else 512, max(32, _MOST_VALUES // 4 // math.prod(shape)))
    training = {
        "stored": min(stored, data.sizes[Split.TRAIN]),
        "replays": -(-steps // config.trainer.max_epochs),
        "replay_size": batch,
        "symmetries": symmetries,
    }
    chosen = {
        "solver": {k: v for k, v in found.items() if getattr(config.solver, k) == "auto"},
        "prior": {k: v for k, v in prior.items() if config.prior[k] == "auto"},
        "training": {k: v for k, v in training.items() if getattr(config.training, k) == "auto"},
    }
    if words := [f"{group}.{k}={v}" for group in chosen for k, v in chosen[group].items()]:
        _log.info(
            "Chosen from the data: "
            + " ".join(word.replace(" ", "").replace("'", "") for word in words)
        )
    start = starting_parameters(plan)
    chosen["solver"] |= {k: v for k, v in start.items() if getattr(config.solver, k) == "auto"}
    updates = {k: getattr(config, k).model_copy(update=chosen[k]) for k in ("solver", "training")}
    return config.model_copy(update=updates | {"prior": prior})


@torch.no_grad()
def choose_prior(model: Model, data: DataModule) -> None:
    """Keeps the trained prior only if it helps, and notes the usual misfit."""
    geometry, config = model.geometry, model.config
    assert geometry is not None and config is not None and model.domain is not None

    def outcome(is_learned: bool) -> tuple[float, float]:
        geometry.is_learned, errors, misfits = is_learned, [], []
        for batch in itertools.islice(data.batches(Split.VAL), 4):
            assert batch.x is not None
            found = run(solver_of(model), problem := pose_batch(model, batch)).x
            truth, loss = as_model_input(model, batch.x), config["training"]["loss"]
            scored = Batch(truth, problem.y, None, 0)
            errors.append(
                sample_losses(
                    "fields" if loss == "fields" else "relative", model, problem, [found], scored
                )
            )
            misfits.append(misfit_over_noise(problem.physics, found, problem.y))
        return torch.cat(errors).mean().item(), torch.cat(misfits).nan_to_num().max().item()

    wanted = config["solver"]["learned"]
    outcomes = {
        choice: outcome(choice) for choice in ([True, False] if wanted == "auto" else [wanted])
    }
    geometry.is_learned = chosen = min(outcomes, key=lambda choice: outcomes[choice][0])
    config["solver"]["learned"] = chosen
    model.domain = dataclasses.replace(model.domain, usual_misfit=outcomes[chosen][1])
    if wanted == "auto":
        _log.info(
            f"Chosen on validation data: solver.learned={str(chosen).lower()} (error "
            f"{outcomes[True][0]:.3g} with the learned prior, {outcomes[False][0]:.3g} with the "
            f"Gaussian alone)"
        )
