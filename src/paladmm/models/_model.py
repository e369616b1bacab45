"""DU-PA-LADMM: a physics, a prior and a schedule, ready to restore."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from paladmm.base._batches import as_tensor, in_precision, no_autocast, per_sample
from paladmm.base._built_in import RULES, RULES_BY_FILE_KIND, is_own, name_of, resolve
from paladmm.base._devices import move, on_device
from paladmm.base._errors import (
    DivergenceError,
    FitWarning,
    InputError,
    require_count,
)
from paladmm.base._ranks import Ranks, find_ranks
from paladmm.physics._base import Physics, as_physics
from paladmm.physics._joined import Joined, flat, is_several, join
from paladmm.physics._sensors import Sensors
from paladmm.physics._settings import (
    to_double,
    works_in_double,
)
from paladmm.physics._weighted import (
    Weighted,
    as_floats,
    as_readings,
    as_sigma,
    misfit_over_noise,
    weighted,
)
from paladmm.priors._base import Prior
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._solve import Result, Status
from paladmm.solvers._unroll import Problem, gather_clues

from ._domain import Domain, starting_point, units_of
from ._geometry import Geometry
from ._judging import Fit, assess_fit, assess_misfit, assess_sensors
from ._receiver import Receiver
from ._rescue import run_safely
from ._tiling import run_in_tiles

_VALUES_AT_ONCE = 2**18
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
        self.config: dict[str, Any] | None = None
        if works_in_double(self.physics):
            to_double(prior)
            to_double(schedule)

    def _apply(self, fn: Any, recurse: bool = True) -> "Model":
        """A user's physics may hold tensors that are no buffers, which `to` would leave behind."""
        super()._apply(fn, recurse)
        move(self.physics, self.schedule.log_l_x.device)
        return self

    def forward(self, y: Tensor) -> Tensor:
        return self.restore(y)

    def restore(
        self, y: Tensor, *, tile: int | None = _AUTOMATIC, mask: Any = None, sigma: Any = None
    ) -> Tensor:
        """Estimate x for a batch of measurements.

        A sample that diverges is solved again with a safe schedule, with a RuntimeWarning. If that
        fails too, this raises DivergenceError. Data that does not fit the model gets a FitWarning.
        Large samples go in tiles, of about `tile` entries a side if given; None solves them whole.

        With your own physics, a reading is missing where it is NaN, masked, or False in `mask`.
        `sigma` is the noise's deviation, for all readings or for each, if it is not the usual one.
        """
        model, y, sigma = _with_readings(self, y, mask, sigma)
        result = model.solve(y, tile=tile) if sigma is None else model.solve(y, sigma=sigma)
        warn_of_doubts(model, result, y, sigma)
        return result.x

    def solve(
        self, y: Tensor, *, tile: int | None = _AUTOMATIC, mask: Any = None, sigma: Any = None
    ) -> Result:
        """Like `restore`, but reports each sample's `Status` instead of warning or raising."""
        model, y, sigma = _with_readings(self, y, mask, sigma)
        result = solve_batch(model, y, tile, sigma=sigma)
        if isinstance(self.physics, Sensors):
            result = dataclasses.replace(result, misfits=sensor_misfits(model, result.x, y, sigma))
        return result


def _with_readings(model: Model, y: Any, mask: Any, sigma: Any) -> tuple[Model, Tensor, Any]:
    """y as one tensor, with NaN for what is missing, and the model that takes it."""
    if not isinstance(model.physics, Sensors):
        return model, as_readings(y, mask), sigma
    if not is_several(y):  # joined already, as a DataModule gives it
        return with_physics(model, own_physics(model)), as_readings(y, mask), sigma
    layout = model.domain.sensors if model.domain else None
    joined, y = join(model.physics, y, mask, layout, find_ranks())
    return (
        with_physics(model, joined),
        y,
        joined.sigma_row(sigma, y) if is_several(sigma) else sigma,
    )


def own_physics(model: Model, physics: Physics | None = None) -> Physics:
    """The model's physics, or one in its place, as it maps tensors to tensors."""
    return flat(physics or model.physics, model.domain.sensors if model.domain else None)


@torch.no_grad()
def sensor_misfits(
    model: Model, estimate: Tensor, y: Tensor, sigma: Any = None
) -> dict[str, Tensor]:
    """Each sensor's misfit over its noise, or over its readings' RMS where that is not known."""
    estimate, y, joined = (
        as_model_input(model, estimate),
        as_model_input(model, y),
        own_physics(model),
    )
    assert isinstance(joined, Joined)
    sigma, y = None if sigma is None else as_sigma(sigma, y), model.receiver.undo(y)
    if model.geometry is not None:
        physics, y = model.geometry.weigh(joined, y, sigma)
    else:
        snr_db = model.domain.snr_db[0] if model.domain and model.domain.snr_db else 0.0
        physics, y = weighted(joined, y, joined.noise_std(y, snr_db) if sigma is None else sigma)
    assert isinstance(physics, Weighted)
    return joined.misfits(physics(estimate) - y, physics.weights > 0)


@torch.no_grad()
def solve_batch(
    model: Model,
    y: Tensor,
    tile: int | None = _AUTOMATIC,
    on_progress: Callable[[float], None] = lambda fraction: None,
    solver: Callable[[Problem], Result] = run_safely,
    sigma: Any = None,
    ranks: Ranks | None = None,
) -> Result:
    y = as_tensor(y, "y")
    if takes_gaps(model) and model.physics.file_kind != "image":
        y = as_floats(y)  # counts
    check_input(model, y)
    if tile is not None:
        require_count("tile", tile, at_least=0)
    rules = rules_for(model.physics)
    largest = max(
        y[0].numel(), math.prod(model.domain.signal_shape) if model.geometry and model.domain else 0
    )
    size = max(1, _VALUES_AT_ONCE // largest)
    with no_autocast(model.schedule.log_l_x):
        if sigma is None:
            parts = [
                rules.solve(
                    model,
                    chunk,
                    lambda posed: run_in_tiles(solver, posed, tile, on_progress, ranks),
                )
                for chunk in y.split(size)
            ]
        else:
            pairs = zip(y.split(size), as_sigma(sigma, y).split(size), strict=True)
            parts = [solver(pose(model, chunk, sigma=part)) for chunk, part in pairs]
    result = joined(parts, y.device)
    return dataclasses.replace(
        result, x=result.x.to(torch.promote_types(result.x.dtype, y.real.dtype))
    )


class Received(NamedTuple):
    """A file's outcome: the model and y that were solved, and the estimate that is written."""

    model: Model
    y: Tensor
    result: Result
    estimate: Tensor
    report: str = ""


class Rules:
    """How a kind of signal is checked and solved. `_built_in.RULES` names the kinds that differ."""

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
        """The signal whose misfit tells whether y suits the physics."""
        return estimate

    def solve(self, model: Model, y: Tensor, solver: Callable[[Problem], Result]) -> Result:
        return solver(pose(model, y))

    def receive(
        self, model: Model, y: Tensor, solve: Callable[[Model, Tensor], Result], **told: Any
    ) -> Received:
        """Restore a file's content. `told` has its `sample_rate` and `pilots`, where known."""
        if told.get("pilots") is not None:
            raise InputError("--pilots means nothing to this model's physics")
        return Received(model, y, result := solve(model, y), result.x)


def rules_for(physics: Physics) -> Rules:
    own = (RULES[name] for name in map(name_of, type(physics).__mro__) if name in RULES)
    kind = "image" if physics.separate_channels else physics.file_kind
    return resolve(entry) if (entry := next(own, RULES_BY_FILE_KIND.get(kind))) else Rules()


def joined(parts: list[Result], device: torch.device) -> Result:
    fields = zip(*((part.x, part.status, part.iterations) for part in parts), strict=True)
    x, status, counts = ((torch.cat(f) if len(f) > 1 else f[0]).to(device) for f in fields)
    return Result(x, status, counts)


def check_input(model: Model, y: Tensor) -> None:
    model.physics.check_measurement(y)
    if y.ndim < 2 or not y.numel() or not (y.is_floating_point() or y.is_complex()):
        raise InputError(
            f"y must be a batch of float or complex samples, "
            f"got {y.dtype} of shape {tuple(y.shape)}"
        )
    if takes_gaps(model):
        if broken := _samples(y.isinf().flatten(1).any(1) | y.isnan().flatten(1).all(1)):
            raise InputError(f"the measurement has infinite values, or only NaN, in {broken}")
    elif broken := _samples(~y.isfinite().flatten(1).all(1)):
        raise InputError(
            f"the measurement has NaN or infinite values in {broken}; this model takes no missing "
            f"readings, but one from paladmm.fit does"
        )
    shape = model.domain.measurement_shape if model.geometry and model.domain else None
    if shape not in (None, list(y.shape[1:])) and is_own(model.physics):
        raise InputError(f"y has shape {tuple(y.shape)}, but the model takes a batch of {shape}")
    rules_for(model.physics).check(model, y)


def as_model_input(model: Model, batch: Tensor) -> Tensor:
    own = model.schedule.log_l_x
    return in_precision(batch.to(own.device), own.dtype)


def takes_gaps(model: Model) -> bool:
    """A built-in problem's start and schedule count on every reading, unless it has a metric."""
    return model.geometry is not None or is_own(model.physics)


@torch.no_grad()
def pose(
    model: Model, y: Tensor, physics: Physics | None = None, sigma: Tensor | None = None
) -> Problem:
    """The problem that a model iterates on. `physics` replaces its own for this batch."""
    given = model.receiver.undo(as_model_input(model, y))
    physics = on_device(own_physics(model, physics), given.device)
    sigma = None if sigma is None else as_model_input(model, sigma)
    if model.geometry is not None:
        problem = model.geometry.pose(physics, model.prior, model.schedule, given, sigma)
        return problem._replace(given=given)
    if sigma is not None and isinstance(physics, Joined):
        raise InputError("sigma for Sensors needs a model from paladmm.fit")
    physics, y = physics.for_solver(given)
    units, has_gaps = units_of(model.domain), takes_gaps(model) and bool(y.isnan().any())
    filled = y.nan_to_num() if has_gaps else y
    clues = gather_clues(physics, model.schedule, filled, 1.0 if units is None else units.x)
    x0 = starting_point(physics, model.domain, filled)
    if sigma is not None:  # the schedule expects the misfit's usual size
        sigma = sigma / per_sample(sigma.flatten(1).amin(1), sigma)
    if has_gaps or sigma is not None:
        physics, y = weighted(physics, y, sigma)
    return Problem(physics, model.prior, model.schedule, y, x0, clues, units, given=given)


@torch.no_grad()
def judge(model: Model, estimate: Tensor, y: Tensor, sigma: Any = None) -> Fit:
    assert model.domain is not None
    if isinstance(own_physics(model), Joined):
        return assess_sensors(model.domain, sensor_misfits(model, estimate, y, sigma))
    estimate, y = as_model_input(model, estimate), as_model_input(model, y)
    physics, y = on_device(model.physics, y.device), model.receiver.undo(y)
    with no_autocast(y):
        if model.geometry is not None:
            sigma = None if sigma is None else as_sigma(sigma, y)
            physics, y = model.geometry.weigh(physics, y, sigma)
            return assess_misfit(model.domain, misfit_over_noise(physics, estimate, y))
        if takes_gaps(model) and y.isnan().any():
            y = y.where(~y.isnan(), physics(estimate))
        estimate = rules_for(physics).explanation(physics, estimate, y)
        summary, concerns = assess_fit(physics, model.domain, estimate, y)
    return Fit(summary, rules_for(physics).concerns(model, y) + concerns)


def with_physics(model: Model, physics: Physics) -> Model:
    """The same prior and schedule, not copies of them, on another physics."""
    other = Model(physics, model.prior, model.schedule).train(model.training)
    other.receiver, other.domain, other.geometry = model.receiver, model.domain, model.geometry
    other.config = copy.deepcopy(model.config)
    return other


def vouch_for(result: Result) -> list[str]:
    """Raise if a sample is unusable; otherwise give the warnings that are due."""
    if failed := _samples(result.status == Status.DIVERGED):
        raise DivergenceError(
            f"{failed} diverged, even with a safe schedule; check that the measurement's scale "
            f"and physics are the model's"
        )
    rescued = _samples(result.status == Status.RESCUED)
    return [f"{rescued} diverged and got a safe, less accurate schedule instead"] if rescued else []


def warn_of_doubts(model: Model, result: Result, y: Tensor, sigma: Any = None) -> None:
    """For a public function: the warnings name its caller's line."""
    for message in vouch_for(result):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if model.domain is not None:
        for concern in judge(model, result.x, y, sigma).concerns:
            warnings.warn(concern, FitWarning, stacklevel=3)


def _samples(chosen: Tensor) -> str:
    indices = chosen.nonzero().flatten().tolist()
    if len(indices) <= 1:
        return f"sample {indices[0]}" if indices else ""
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return f"samples {', '.join(map(str, indices[:5]))}{more}"
