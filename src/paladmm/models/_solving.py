"""From a user's measurements to a model's result."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, name_samples, no_autocast, on_device_of
from paladmm.base._built_in import RULES, RULES_BY_FILE_KIND, is_user_defined, name_of, resolve
from paladmm.base._concerns import Concern
from paladmm.base._devices import on_device
from paladmm.base._errors import DivergenceError, InputError, first_line, require_count
from paladmm.base._ranks import Ranks
from paladmm.physics._base import Physics, as_physics
from paladmm.physics._conditioned import Conditioned, as_conditions
from paladmm.physics._named import Layout
from paladmm.physics._settings import to_double, works_in_double
from paladmm.physics._weighted import as_floats
from paladmm.physics.sensors._joined import flat
from paladmm.physics.sensors._sensors import Sensors
from paladmm.solvers._interface import UnrolledSolver
from paladmm.solvers._loop import Result, concatenated, run_safely
from paladmm.solvers.judging._verdict import Verdict
from paladmm.solvers.metric._coordinates import Fields
from paladmm.solvers.metric._geometry import Geometry
from paladmm.solvers.metric._rounds import MetricSolver
from paladmm.solvers.posing._problem import Problem, Scale, pose
from paladmm.solvers.posing._readings import Readings, as_readings

from ._judging import assess_fit
from ._kinds import Kind, MetricKind
from ._receiver import Receiver
from ._tiling import run_in_tiles
from ._unrolled import Unrolled

_VALUES_AT_ONCE = 2**18
Solve = Callable[[Readings], Result]
AUTOMATIC = 0  # as `tile`: the size that suits the physics and the prior
_Model = TypeVar("_Model", bound=Unrolled)


def kind_of(model: Unrolled) -> Kind:
    if model.geometry is None:
        return Kind(model)
    return MetricKind(model, model.geometry, rules_for(model.physics).metric_solver)


def solver_of(model: Unrolled) -> UnrolledSolver:
    return kind_of(model).solver()


def scale_of(model: Unrolled) -> Scale:
    return kind_of(model).scale()


def takes_gaps(model: Unrolled) -> bool:
    return kind_of(model).takes_gaps()


def geometry_or(model: Unrolled, otherwise: Callable[[], Geometry]) -> Geometry:
    return model.geometry or otherwise()


def geometry_of(model: Unrolled, user: str = "this") -> Geometry:
    """Returns what a model in a metric has measured, or says that `user` needs such a model."""
    if model.geometry is None:
        raise InputError(f"{user} needs solver=metric, which measures each field")
    return model.geometry


def fields_of(model: Unrolled, user: str) -> Fields:
    return geometry_of(model, user).fields


def sensor_layout(model: Unrolled) -> Layout | None:
    return model.domain.sensors if model.domain else None


def flat_physics(model: Unrolled) -> Physics:
    """Returns the model's physics as a map from tensors to tensors, even for `Sensors`."""
    return flat(model.physics, sensor_layout(model))


def as_model_input(model: Unrolled, batch: Tensor) -> Tensor:
    """Returns a batch on the model's device and in its precision."""
    return on_device_of(model.schedule.like, batch)


def readings_for(
    model: Unrolled,
    y: Any,
    mask: Any = None,
    sigma: Any = None,
    shared: bool = True,
    conditions: Any = None,
) -> Readings:
    """Returns a user's measurements as `Readings`, or refuses those that the model cannot take."""
    if not isinstance(model.physics, Sensors):
        y = as_tensor(y, "y")
        if as_floats(y) is not y and (model.physics.file_kind == "image" or not takes_gaps(model)):
            model.physics.check_measurement(y)
            raise InputError(f"y must be a batch of float or complex samples, got {y.dtype}")
    readings = as_readings(model.physics, y, mask, sigma, sensor_layout(model), shared)
    _check_input(model, readings.y)
    if conditions is None:
        return readings
    if not (isinstance(model.physics, Conditioned) and model.domain):
        raise InputError("this model was trained without conditions, so it takes none")
    if model.domain.condition_names and hasattr(conditions, "keys"):  # as a DataFrame or a dict has
        names = list(conditions.keys())
        columns = model.domain.condition_columns(list(map(str, names)))
        columns_by_name = (as_tensor(conditions[names[k]], "conditions") for k in columns)
        conditions = torch.stack(torch.broadcast_tensors(*columns_by_name), -1)
    trained = model.echoes.get("conditions")
    rows = as_conditions(conditions, len(readings.y), model.domain.conditions, like=trained)
    return readings._replace(physics=model.physics.given(rows))


def as_received(model: Unrolled, readings: Readings) -> Readings:
    """Returns the readings where the model is, with its receiver undone."""
    y = model.receiver.undo(as_model_input(model, readings.y))
    if (sigma := readings.sigma) is not None:
        sigma = model.receiver.undo_sigma(as_model_input(model, sigma))
    return Readings(on_device(readings.physics, y.device), y, sigma)


@torch.no_grad()
def pose_for(
    model: Unrolled, y: Tensor, physics: Physics | None = None, sigma: Tensor | None = None
) -> Problem:
    """Returns the problem that a model iterates on. `physics` replaces its own for this batch."""
    readings = as_readings(physics or model.physics, y, None, sigma, sensor_layout(model))
    return pose(as_received(model, readings), scale_of(model))


def solve_batch(model: Unrolled, y: Tensor, **options: Any) -> Result:
    """Returns `solve_readings` of measurements that have no mask and no σ."""
    return solve_readings(model, readings_for(model, y), **options)


@torch.no_grad()
def solve_readings(
    model: Unrolled,
    readings: Readings,
    tile: int | None = AUTOMATIC,
    on_progress: Callable[[float], None] = lambda fraction: None,
    loop: Callable[[UnrolledSolver, Problem], Result] = run_safely,
    ranks: Ranks | None = None,
) -> Result:
    """Returns the model's result, found a few samples and one tile at a time."""
    if tile is not None:
        require_count("tile", tile, at_least=0)
    if sharing := ranks or getattr(readings.physics, "ranks", None):
        sharing.require_same({"y": readings.y, "sigma": readings.sigma})
    solver, rules, y = solver_of(model), rules_for(model.physics), readings.y

    def solve(part: Readings) -> Result:
        problem = pose(as_received(model, part), scale_of(model))
        with _naming_other_channels(model, problem.x0):
            return run_in_tiles(loop, solver, problem, tile, on_progress, ranks)

    with no_autocast(model.schedule.like):
        results = [rules.solve(model, part, solve) for part in in_parts(model, readings)]
    result = concatenated(results, y.device)
    dtype = torch.promote_types(result.x.dtype, y.real.dtype)
    return dataclasses.replace(result, x=result.x.to(dtype))


@contextlib.contextmanager
def _naming_other_channels(model: Unrolled, x0: Tensor) -> Iterator[None]:
    """Names the cause if layers that were trained on RGB, say, fail on a grey picture."""
    try:
        yield
    except RuntimeError as error:
        trained = model.domain.signal_shape if model.domain else []
        if isinstance(error, DivergenceError) or len(trained) < 2 or trained[0] == x0.shape[1]:
            raise
        raise InputError(
            f"the model was trained on {trained[0]} channels, and fails on {x0.shape[1]}: "
            f"{first_line(error)}"
        ) from error


def in_parts(model: Unrolled, readings: Readings) -> Iterator[Readings]:
    """Yields the samples in order, in batches that fit in memory and can be posed together."""
    signal = math.prod(model.domain.signal_shape) if model.domain else 0
    for part in readings.each(max(1, _VALUES_AT_ONCE // max(readings.y[0].numel(), signal))):
        yield from [part] if rules_for(model.physics).go_together(part) else part.each()


def _as_it_is(x: Tensor) -> Tensor:
    return x


class Received(NamedTuple):
    """A file's outcome: the model and y that were solved, and how an estimate is to be written."""

    model: Unrolled
    y: Tensor
    result: Result
    finish: Callable[[Tensor], Tensor] = _as_it_is  # for its error bars too
    report: str = ""


class Rules:
    """How a kind of signal is checked and solved. `_built_in.RULES` names the kinds that differ."""

    geometry: type[Geometry] = Geometry
    metric_solver: type[MetricSolver] = MetricSolver

    def check(self, model: Unrolled, y: Tensor) -> None:
        shape = model.domain.measurement_shape if model.domain else []
        if len(shape) == y.ndim - 1 == 3 and y.shape[1] != shape[0] == y.shape[3]:
            raise InputError(
                f"y has shape {tuple(y.shape)}, which looks channels-last, but the model takes "
                f"(B, {', '.join(map(str, shape))}); pass y.permute(0, 3, 1, 2)"
            )

    def screened(self, model: Unrolled, readings: Readings) -> tuple[Readings, list[Concern]]:
        """Returns the readings without the faults that show in them alone, and words on those."""
        return readings, []

    def assess(self, model: Unrolled, physics: Physics, estimate: Tensor, y: Tensor) -> Verdict:
        """Returns how well the estimate of a model without a metric fits."""
        assert model.domain is not None
        return assess_fit(physics, model.domain, estimate, y)

    def alphabet(self, model: Unrolled) -> tuple[Tensor, Tensor] | None:
        """Returns the few values that an entry can take, with their odds; or None."""
        return None

    def go_together(self, readings: Readings) -> bool:
        """Whether the samples can be posed as one batch, with no effect on each other."""
        return True

    def solve(self, model: Unrolled, readings: Readings, solve: Solve) -> Result:
        return solve(readings)

    def receive(
        self, model: Unrolled, y: Tensor, solve: Callable[[Unrolled, Tensor], Result], **known: Any
    ) -> Received:
        """Restores a file's content. Its `sample_rate` may be `known`."""
        return Received(model, y, solve(model, y))


def rules_for(physics: Physics) -> Rules:
    own = (RULES[name] for name in map(name_of, type(physics).__mro__) if name in RULES)
    kind = "image" if physics.separate_channels else physics.file_kind
    return resolve(entry) if (entry := next(own, RULES_BY_FILE_KIND.get(kind))) else Rules()


def _check_input(model: Unrolled, y: Tensor) -> None:
    model.physics.check_measurement(y)
    if y.ndim < 2 or not y.numel():
        raise InputError(f"y must be a batch, with the sample first; got shape {tuple(y.shape)}")
    if takes_gaps(model):
        model.receiver.check_gaps(y)
        if broken := name_samples(y.isinf().flatten(1).any(1) | y.isnan().flatten(1).all(1)):
            raise InputError(f"the measurement has infinite values, or only NaN, in {broken}")
    elif broken := name_samples(~y.isfinite().flatten(1).all(1)):
        raise InputError(
            f"the measurement has NaN or infinite values in {broken}; this model takes no missing "
            f"readings, but one from paladmm.fit does"
        )
    shape = model.domain.measurement_shape if model.domain and kind_of(model).is_surveyed else None
    if shape not in (None, list(y.shape[1:])) and is_user_defined(model.physics):
        raise InputError(f"y has shape {tuple(y.shape)}, but the model takes a batch of {shape}")
    rules_for(model.physics).check(model, y)


def with_receiver(model: _Model, receiver: Receiver) -> _Model:
    """Returns the same parts, not copies of them, behind another receiver."""
    if receiver == model.receiver:
        return model
    other = copy.copy(model)
    other.receiver = receiver
    return other


def with_physics(model: _Model, physics: Physics) -> _Model:
    """Returns the same prior and schedule, not copies of them, on another physics."""
    other = copy.copy(model)
    other._modules = model._modules | {"physics": (physics := as_physics(physics))}
    other.config = copy.deepcopy(model.config)
    other.echoes = {name: kept for name, kept in model.echoes.items() if name == "conditions"}
    physics.train(model.training)
    if works_in_double(physics):
        to_double(other.prior)
        to_double(other.schedule)
    return other
