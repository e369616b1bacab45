"""DU-PA-LADMM: a physics, a prior and a schedule, ready to restore."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from paladmm.base._batches import as_tensor, name_samples, no_autocast, on_device_of
from paladmm.base._built_in import RULES, RULES_BY_FILE_KIND, is_user_defined, name_of, resolve
from paladmm.base._devices import move, on_device
from paladmm.base._errors import InputError, require_count
from paladmm.base._ranks import Ranks
from paladmm.metric._coordinates import Fields
from paladmm.metric._geometry import Geometry
from paladmm.metric._plan import gaussian_only
from paladmm.metric._rounds import MetricSolver
from paladmm.physics._base import Physics, as_physics
from paladmm.physics._joined import Joined, flat
from paladmm.physics._sensors import Sensors
from paladmm.physics._settings import to_double, works_in_double
from paladmm.physics._weighted import Weighted, as_floats, misfit_over_noise, weighted
from paladmm.posing._problem import Problem, Scale, pose
from paladmm.posing._readings import Readings, as_readings
from paladmm.priors._base import Prior
from paladmm.solvers._interface import UnrolledSolver
from paladmm.solvers._loop import Result, concatenated, run_safely
from paladmm.solvers._paper import PaperSolver
from paladmm.solvers._schedule import Schedule

from ._config import SavedConfig
from ._domain import Domain
from ._judging import Verdict, assess_fit, assess_misfit, assess_sensors, assess_status, warn_of
from ._receiver import Receiver
from ._scale import PlainScale
from ._tiling import run_in_tiles

_VALUES_AT_ONCE = 2**18
Solve = Callable[[Readings], Result]
_AUTOMATIC = 0  # as `tile`: the size that suits the physics and the prior


class Model(nn.Module):
    """An unrolled solver. `paladmm.load` gives a trained one.

    Attributes:
        receiver: a gain, phase and delay that are undone before solving; `calibrate` fits them.
        geometry: the coordinates and the metric that `fit` measured, or None.
        domain: what it was trained on, or None.
        config: the settings of the run that trained it, or None.
    """

    def __init__(self, physics: Any, prior: Prior, schedule: Schedule) -> None:
        super().__init__()
        if not isinstance(prior, Prior):
            raise InputError(f"a prior must subclass paladmm.Prior; got {type(prior).__name__}")
        self.physics = as_physics(physics)
        self.prior = prior
        self.schedule = schedule
        self.receiver = Receiver()
        self.geometry: Geometry | None = None
        self.domain: Domain | None = None
        self.config: SavedConfig | None = None
        if works_in_double(self.physics):
            to_double(prior)
            to_double(schedule)

    def _apply(self, fn: Any, recurse: bool = True) -> "Model":
        """Also moves those tensors of a user's physics that are no buffers."""
        super()._apply(fn, recurse)
        move(self.physics, self.schedule.log_l_x.device)
        return self

    def forward(self, y: Tensor) -> Tensor:
        return self.restore(y)

    def restore(
        self, y: Tensor, *, tile: int | None = _AUTOMATIC, mask: Any = None, sigma: Any = None
    ) -> Tensor:
        """Returns the estimate of x for a batch of measurements.

        A sample that diverges is solved again with a safe schedule, with a RuntimeWarning. If that
        fails too, this raises DivergenceError. Data that does not fit the model gets a FitWarning.
        Large samples go in tiles, of about `tile` entries a side if given; None solves them whole.

        With your own physics, a reading is missing where it is NaN, masked, or False in `mask`.
        `sigma` is the noise's deviation, for all readings or for each, if it is not the usual one.
        A model without a metric uses only its ratios, to weigh the readings.
        """
        readings = readings_for(self, y, mask, sigma)
        result = solve_readings(self, readings, tile)
        warn_of(judge(self, result, readings))
        return result.x

    def solve(
        self, y: Tensor, *, tile: int | None = _AUTOMATIC, mask: Any = None, sigma: Any = None
    ) -> Result:
        """Returns the estimates with each sample's `Status`, and neither warns nor raises."""
        readings = readings_for(self, y, mask, sigma)
        result = solve_readings(self, readings, tile)
        return dataclasses.replace(result, misfits=_sensor_misfits(self, result.x, readings))


def solver_of(model: Model) -> UnrolledSolver:
    """Returns the model's solver. Nothing else needs to know which kind that is."""
    if (geometry := model.geometry) is None:
        return PaperSolver(model.prior, model.schedule)
    plan = geometry.plan if geometry.is_learned else gaussian_only(geometry.plan)
    return rules_for(model.physics).metric_solver(model.prior, model.schedule, geometry, plan)


def scale_of(model: Model) -> Scale:
    return model.geometry or PlainScale(model.domain, model.schedule, takes_gaps(model))


def fields_of(model: Model, user: str) -> Fields:
    """Returns the units that the model has measured for each field, or says that it lacks them."""
    if model.geometry is None:
        raise InputError(f"{user} needs solver=metric, which measures each field")
    return model.geometry.fields


def takes_gaps(model: Model) -> bool:
    """Whether readings may be missing. A built-in start and schedule count on all of them."""
    return model.geometry is not None or is_user_defined(model.physics)


def flat_physics(model: Model) -> Physics:
    """Returns the model's physics as a map from tensors to tensors, even for `Sensors`."""
    return flat(model.physics, model.domain.sensors if model.domain else None)


def as_model_input(model: Model, batch: Tensor) -> Tensor:
    """Returns a batch on the model's device and in its precision."""
    return on_device_of(model.schedule.log_l_x, batch)


def readings_for(
    model: Model, y: Any, mask: Any = None, sigma: Any = None, shared: bool = True
) -> Readings:
    """Returns a user's measurements as `Readings`, or refuses those that the model cannot take."""
    if not isinstance(model.physics, Sensors):
        y = as_tensor(y, "y")
        if as_floats(y) is not y and (model.physics.file_kind == "image" or not takes_gaps(model)):
            model.physics.check_measurement(y)
            raise InputError(f"y must be a batch of float or complex samples, got {y.dtype}")
    layout = model.domain.sensors if model.domain else None
    readings = as_readings(model.physics, y, mask, sigma, layout, shared)
    _check_input(model, readings.y)
    return readings


def as_received(model: Model, readings: Readings) -> Readings:
    """Returns the readings where the model is, with its receiver undone."""
    y = model.receiver.undo(as_model_input(model, readings.y))
    if (sigma := readings.sigma) is not None:
        sigma = as_model_input(model, sigma) / abs(model.receiver.gain)
    return Readings(on_device(readings.physics, y.device), y, sigma)


@torch.no_grad()
def pose_for(
    model: Model, y: Tensor, physics: Physics | None = None, sigma: Tensor | None = None
) -> Problem:
    """Returns the problem that a model iterates on. `physics` replaces its own for this batch."""
    layout = model.domain.sensors if model.domain else None
    readings = as_readings(physics or model.physics, y, None, sigma, layout)
    return pose(as_received(model, readings), scale_of(model))


def solve_batch(model: Model, y: Tensor, **options: Any) -> Result:
    """Returns `solve_readings` of measurements that have no mask and no σ."""
    return solve_readings(model, readings_for(model, y), **options)


@torch.no_grad()
def solve_readings(
    model: Model,
    readings: Readings,
    tile: int | None = _AUTOMATIC,
    on_progress: Callable[[float], None] = lambda fraction: None,
    loop: Callable[[UnrolledSolver, Problem], Result] = run_safely,
    ranks: Ranks | None = None,
) -> Result:
    """Returns the model's result, found a few samples and one tile at a time."""
    if tile is not None:
        require_count("tile", tile, at_least=0)
    solver, rules, y = solver_of(model), rules_for(model.physics), readings.y

    def solve(part: Readings) -> Result:
        problem = pose(as_received(model, part), scale_of(model))
        return run_in_tiles(loop, solver, problem, tile, on_progress, ranks)

    largest = max(y[0].numel(), math.prod(model.domain.signal_shape) if model.domain else 0)
    parts = readings.each(max(1, _VALUES_AT_ONCE // largest))
    with no_autocast(model.schedule.log_l_x):
        results = [rules.solve(model, part, solve) for part in parts]
    result = concatenated(results, y.device)
    dtype = torch.promote_types(result.x.dtype, y.real.dtype)
    return dataclasses.replace(result, x=result.x.to(dtype))


class Received(NamedTuple):
    """A file's outcome: the model and y that were solved, and the estimate that is written."""

    model: Model
    y: Tensor
    result: Result
    estimate: Tensor
    report: str = ""


class Rules:
    """How a kind of signal is checked and solved. `_built_in.RULES` names the kinds that differ."""

    geometry: type[Geometry] = Geometry
    metric_solver: type[MetricSolver] = MetricSolver

    def check(self, model: Model, y: Tensor) -> None:
        shape = model.domain.measurement_shape if model.domain else []
        if len(shape) == y.ndim - 1 == 3 and y.shape[1] != shape[0] == y.shape[3]:
            raise InputError(
                f"y has shape {tuple(y.shape)}, which looks channels-last, but the model takes "
                f"(B, {', '.join(map(str, shape))}); pass y.permute(0, 3, 1, 2)"
            )

    def concerns(self, model: Model, y: Tensor) -> list[str]:
        return []

    def explanation(self, physics: Physics, estimate: Tensor, y: Tensor) -> Tensor:
        """Returns the signal whose misfit tells whether y suits the physics."""
        return estimate

    def solve(self, model: Model, readings: Readings, solve: Solve) -> Result:
        return solve(readings)

    def receive(
        self, model: Model, y: Tensor, solve: Callable[[Model, Tensor], Result], **known: Any
    ) -> Received:
        """Restores a file's content. Its `sample_rate` and its `pilots` may be `known`."""
        if known.get("pilots") is not None:
            raise InputError("--pilots means nothing to this model's physics")
        return Received(model, y, result := solve(model, y), result.x)


def rules_for(physics: Physics) -> Rules:
    own = (RULES[name] for name in map(name_of, type(physics).__mro__) if name in RULES)
    kind = "image" if physics.separate_channels else physics.file_kind
    return resolve(entry) if (entry := next(own, RULES_BY_FILE_KIND.get(kind))) else Rules()


def _check_input(model: Model, y: Tensor) -> None:
    model.physics.check_measurement(y)
    if y.ndim < 2 or not y.numel():
        raise InputError(f"y must be a batch, with the sample first; got shape {tuple(y.shape)}")
    if takes_gaps(model):
        if broken := name_samples(y.isinf().flatten(1).any(1) | y.isnan().flatten(1).all(1)):
            raise InputError(f"the measurement has infinite values, or only NaN, in {broken}")
    elif broken := name_samples(~y.isfinite().flatten(1).all(1)):
        raise InputError(
            f"the measurement has NaN or infinite values in {broken}; this model takes no missing "
            f"readings, but one from paladmm.fit does"
        )
    shape = model.domain.measurement_shape if model.geometry and model.domain else None
    if shape not in (None, list(y.shape[1:])) and is_user_defined(model.physics):
        raise InputError(f"y has shape {tuple(y.shape)}, but the model takes a batch of {shape}")
    rules_for(model.physics).check(model, y)


def with_physics(model: Model, physics: Physics) -> Model:
    """Returns the same prior and schedule, not copies of them, on another physics."""
    other = Model(physics, model.prior, model.schedule).train(model.training)
    other.receiver, other.domain, other.geometry = model.receiver, model.domain, model.geometry
    other.config = copy.deepcopy(model.config)
    return other


@torch.no_grad()
def judge(model: Model, result: Result, readings: Readings) -> Verdict:
    """Returns how far a result can be believed. Raises DivergenceError if a sample is unusable."""
    rescues, domain = assess_status(result.status), model.domain
    if domain is None:
        return Verdict("restored", [], rescues)
    if (misfits := _sensor_misfits(model, result.x, readings)) is not None:
        return assess_sensors(domain, misfits)._replace(rescues=rescues)
    estimate, readings = as_model_input(model, result.x), as_received(model, readings)
    (physics, y, _), rules = readings, rules_for(readings.physics)
    with no_autocast(y):
        if (scale := scale_of(model)).knows_noise:
            physics, y = scale.weigh(readings)
            ratios = misfit_over_noise(physics, estimate, y)
            return assess_misfit(domain, ratios)._replace(rescues=rescues)
        if y.isnan().any():
            y = y.where(~y.isnan(), physics(estimate))
        fit = assess_fit(physics, domain, rules.explanation(physics, estimate, y), y)
    return Verdict(fit.summary, rules.concerns(model, y) + fit.concerns, rescues)


@torch.no_grad()
def _sensor_misfits(model: Model, x: Tensor, readings: Readings) -> dict[str, Tensor] | None:
    """Returns each sensor's misfit over its noise, or else over its readings' RMS."""
    if not isinstance(readings.physics, Joined):
        return None
    _, y, sigma = readings = as_received(model, readings)
    assert isinstance(sensors := readings.physics, Joined)
    if (scale := scale_of(model)).knows_noise:
        physics, y = scale.weigh(readings)
    else:
        snr_db = model.domain.snr_db[0] if model.domain and model.domain.snr_db else 0.0
        physics, y = weighted(sensors, y, sensors.noise_std(y, snr_db) if sigma is None else sigma)
    assert isinstance(physics, Weighted)
    return sensors.misfits(physics(as_model_input(model, x)) - y, physics.weights > 0)
