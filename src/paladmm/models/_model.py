"""DU-PA-LADMM: a physics, a prior and a schedule, ready to restore."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from paladmm.base._batches import as_tensor, name_samples, no_autocast, on_device_of
from paladmm.base._built_in import RULES, RULES_BY_FILE_KIND, is_user_defined, name_of, resolve
from paladmm.base._devices import move, on_device
from paladmm.base._errors import FitWarning, InputError, require_count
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
from paladmm.uncertainty._error_bars import ErrorBars, fingerprint_of
from paladmm.uncertainty._evidence import Evidence, MetricView, PlainView, View
from paladmm.uncertainty._intervals import Intervals
from paladmm.uncertainty._probabilities import Probabilities

from ._config import SavedConfig
from ._domain import Domain
from ._judging import (
    Verdict,
    assess_fit,
    assess_misfit,
    assess_sensors,
    assess_status,
    misfit_limit,
    unusual_estimates,
    warn_of,
)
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
        error_bars: what `interval` or `probabilities` needs, or None.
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
        self.error_bars: ErrorBars | None = None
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

    def interval(
        self,
        y: Tensor,
        level: float = 0.9,
        *,
        tile: int | None = _AUTOMATIC,
        mask: Any = None,
        sigma: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Returns a lower and an upper bound for each entry of x, at a level from 0.5 to 0.99.

        The level is an average over the entries of signals like the training ones. It is no promise
        for one signal, and unlike signals often get no warning. For a complex x, the bounds' real
        and imaginary parts bound x's. The other arguments and the warnings are `restore`'s.
        """
        intervals_of(self).require(level)
        readings = readings_for(self, y, mask, sigma)
        result = solve_readings(self, readings, tile)
        warn_of(judge(self, result, readings))
        return bounds_for(self, result.x, readings, [level])[0]

    def probabilities(self, y: Tensor, *, tile: int | None = _AUTOMATIC) -> Tensor:
        """Returns x's shape with one more axis: each symbol's probability of being each point.

        It is for a model with a `Constellation` prior, and has the order of that one's `points`.
        """
        probabilities_of(self)
        readings = readings_for(self, y)
        result = solve_readings(self, readings, tile)
        warn_of(judge(self, result, readings))
        return probabilities_for(self, result.x, readings)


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

    with no_autocast(model.schedule.log_l_x):
        results = [rules.solve(model, part, solve) for part in _in_parts(model, readings)]
    result = concatenated(results, y.device)
    dtype = torch.promote_types(result.x.dtype, y.real.dtype)
    return dataclasses.replace(result, x=result.x.to(dtype))


def _in_parts(model: Model, readings: Readings) -> Iterator[Readings]:
    """Yields the samples in order, in batches that fit in memory and can be posed together."""
    signal = math.prod(model.domain.signal_shape) if model.domain else 0
    for part in readings.each(max(1, _VALUES_AT_ONCE // max(readings.y[0].numel(), signal))):
        yield from [part] if rules_for(model.physics).go_together(part) else part.each()


def view_of(model: Model) -> View:
    if model.geometry is not None:
        return MetricView(model.geometry)
    clamp = model.config.get("evaluation", {}).get("clamp") if model.config else None
    return PlainView(scale_of(model), model.physics, model.prior, clamp)


def blank_error_bars(model: Model) -> Intervals | Probabilities:
    """Returns the kind of error bars that suits the model, with nothing learned."""
    alphabet = rules_for(model.physics).alphabet(model)
    return Intervals(view_of(model).has_places) if alphabet is None else Probabilities(*alphabet)


def error_bars_of(model: Model) -> Intervals | Probabilities | None:
    """Returns the model's error bars, unless it has none or has been trained on since."""
    if (bars := model.error_bars) is None:
        return None
    return bars.learned if bars.fingerprint == fingerprint_of(model.schedule, model.prior) else None


def _require_error_bars(model: Model) -> Intervals | Probabilities:
    if (learned := error_bars_of(model)) is None:
        cause = "has no error bars" if model.error_bars is None else "has outlived its error bars"
        raise InputError(
            f"this model {cause}; add them with `paladmm add-error-bars CHECKPOINT -o NEW.ckpt`, "
            f"or paladmm.add_error_bars"
        )
    return learned


def intervals_of(model: Model) -> Intervals:
    if not isinstance(learned := _require_error_bars(model), Intervals):
        raise InputError("symbols have no interval; use probabilities(y), or --probabilities")
    return learned


def probabilities_of(model: Model) -> Probabilities:
    if rules_for(model.physics).alphabet(model) is None:
        raise InputError("probabilities are for symbols; use interval(y), or --interval")
    assert isinstance(learned := _require_error_bars(model), Probabilities)
    return learned


@torch.no_grad()
def evidence_for(model: Model, x: Tensor, readings: Readings) -> Iterator[tuple[Tensor, Evidence]]:
    """Yields the estimates x a few at a time, on the model's device, each with its evidence."""
    view, done = view_of(model), 0
    for part in _in_parts(model, readings):
        own, done = as_model_input(model, x[done : done + len(part.y)]), done + len(part.y)
        with no_autocast(own):
            evidence = view.evidence(own, as_received(model, part))
        yield own, evidence


@torch.no_grad()
def bounds_for(
    model: Model, x: Tensor, readings: Readings, levels: list[float]
) -> list[tuple[Tensor, Tensor]]:
    """Returns the lower and upper bounds round the estimates x, for each level."""
    intervals, view, parts = intervals_of(model), view_of(model), []
    for own, evidence in evidence_for(model, x, readings):
        with no_autocast(evidence.estimate):
            below, above = intervals.distances(evidence, levels).unbind(1)
        planes = (*(evidence.estimate - below), *(evidence.estimate + above))
        parts.append([view.bounded(view.signal(end.to(own.real), own)).to(x) for end in planes])
    if (channels := evidence.values.shape[1]) != len(intervals.unit):
        warnings.warn(
            f"the intervals were calibrated on {len(intervals.unit)} channels, so their level is "
            f"only rough for {channels}",
            FitWarning,
            stacklevel=3,
        )
    ends = [torch.cat(column) for column in zip(*parts, strict=True)]
    return list(zip(ends[: len(levels)], ends[len(levels) :], strict=True))


def probabilities_for(model: Model, x: Tensor, readings: Readings) -> Tensor:
    rows = [probabilities_of(model).of(seen) for _, seen in evidence_for(model, x, readings)]
    return torch.cat(rows).view(*x.shape, -1).to(x.device)


def _as_it_is(x: Tensor) -> Tensor:
    return x


class Received(NamedTuple):
    """A file's outcome: the model and y that were solved, and how an estimate is to be written."""

    model: Model
    y: Tensor
    result: Result
    finish: Callable[[Tensor], Tensor] = _as_it_is  # for its error bars too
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

    def alphabet(self, model: Model) -> tuple[Tensor, Tensor] | None:
        """Returns the few values that an entry can take, with their odds; or None."""
        return None

    def go_together(self, readings: Readings) -> bool:
        """Whether the samples can be posed as one batch, with no effect on each other."""
        return True

    def solve(self, model: Model, readings: Readings, solve: Solve) -> Result:
        return solve(readings)

    def receive(
        self, model: Model, y: Tensor, solve: Callable[[Model, Tensor], Result], **known: Any
    ) -> Received:
        """Restores a file's content. Its `sample_rate` and its `pilots` may be `known`."""
        if known.get("pilots") is not None:
            raise InputError("--pilots means nothing to this model's physics")
        return Received(model, y, solve(model, y))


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
    other.config, other.error_bars = copy.deepcopy(model.config), model.error_bars
    return other


@torch.no_grad()
def judge(model: Model, result: Result, readings: Readings) -> Verdict:
    """Returns how far a result can be believed. Raises DivergenceError if a sample is unusable."""
    rescues, domain = assess_status(result.status), model.domain
    if domain is None:
        return Verdict("restored", [], rescues)
    estimate = as_model_input(model, result.x)
    limit = misfit_limit(domain, readings.sigma is not None)
    unusual = unusual_estimates(domain, model.geometry, estimate) if model.geometry else {}
    if (misfits := _sensor_misfits(model, estimate, readings)) is not None:
        return assess_sensors(limit, misfits, unusual)._replace(rescues=rescues)
    if scale_of(model).knows_noise:
        ratios = misfits_over_noise(model, estimate, readings)
        return assess_misfit(limit, ratios, unusual)._replace(rescues=rescues)
    physics, y, _ = as_received(model, readings)
    rules = rules_for(physics)
    with no_autocast(y):
        if y.isnan().any():
            y = y.where(~y.isnan(), physics(estimate))
        fit = assess_fit(physics, domain, rules.explanation(physics, estimate, y), y)
    return Verdict(fit.summary, rules.concerns(model, y) + fit.concerns, rescues)


@torch.no_grad()
def misfits_over_noise(model: Model, x: Tensor, readings: Readings) -> Tensor:
    """Returns each sample's misfit, or its worst sensor's, for a model that knows its noise."""
    if (misfits := _sensor_misfits(model, x, readings)) is not None:
        return torch.stack(list(misfits.values())).nan_to_num(0, torch.inf).amax(0)
    parts = [scale_of(model).weigh(as_received(model, p)) for p in _in_parts(model, readings)]
    estimates = as_model_input(model, x).split([len(y) for _, y in parts])
    with no_autocast(estimates[0]):
        pairs = zip(parts, estimates, strict=True)
        return torch.cat([misfit_over_noise(physics, own, y) for (physics, y), own in pairs])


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
