"""The residual as a function of a model's settings, which calibration minimises."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import nan_to_zero, per_sample, real_rows
from paladmm.base._errors import InputError, suggest
from paladmm.models._changing import receiver_setting, with_changes
from paladmm.models._model import Model
from paladmm.models._receiver import Receiver
from paladmm.models._solving import as_model_input, flat_physics, kind_of, solve_batch
from paladmm.physics._settings import settings_of
from paladmm.physics.sensors._joined import arrangement_of
from paladmm.solvers._loop import run

from ._starts import find_delay

_MOST_VALUES = 2**20  # of y that are used; more would only cost time
_MOST_UNKNOWNS = 24
_SEARCHED = 0.5  # of a setting's starting value, to either side
_SEARCHED_DELAY = 8.0


class Setting(NamedTuple):
    """One real number to fit."""

    name: str
    entry: int | None  # within a setting that is a list
    start: float
    reach: float  # how far the search looks; 0 where the start gives no hint of its size
    is_shift: bool  # an angle or a delay: 0 is a value like any other
    field: str | None = None  # of the receiver

    @property
    def label(self) -> str:
        return self.name if self.entry is None else f"{self.name}[{self.entry}]"


def find_settings(model: Model, names: list[str], y: Tensor) -> list[Setting]:
    settings, unknowns = settings_of(model.physics), []
    if not names or len(set(names)) < len(names):
        raise InputError("name each setting to fit once")
    for name in names:
        field = receiver_setting(model, name)
        if field is None and name not in settings:
            known = [*settings, *Receiver._fields]
            raise InputError(f"the physics has no setting {name!r}; {suggest(name, known)}")
        given = settings[name] if field is None else getattr(model.receiver, field)
        value = np.asarray(given.tolist() if hasattr(given, "tolist") else given)
        is_numbers = value.dtype.kind in "if" and value.ndim <= 1
        if not is_numbers or (field == "phase" and not y.is_complex()):
            raise InputError(f"{name} cannot be fitted: it is {given!r}, or means nothing here")
        is_angle = field == "phase" or name in model.physics.angle_settings
        for index, start in enumerate(value.astype(float).ravel().tolist()):
            reach = _SEARCHED_DELAY if field == "delay" else _SEARCHED * abs(start)
            reach = math.pi if is_angle else reach
            entry, is_shift = index if value.ndim else None, is_angle or field == "delay"
            unknowns.append(Setting(name, entry, start, reach, is_shift, field))
    if len(unknowns) > _MOST_UNKNOWNS:
        raise InputError(f"{len(unknowns)} numbers are past the limit of {_MOST_UNKNOWNS} to fit")
    return unknowns


def rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


class Misfits:
    """The residuals as a function of the settings. Without x, each setting's estimate stands in."""

    def __init__(self, model: Model, unknowns: list[Setting], y: Tensor, x: Tensor | None) -> None:
        self.model, self.unknowns = model, unknowns
        self.y, self.x = as_model_input(model, y), None if x is None else as_model_input(model, x)
        self._kept: tuple[Any, ...] = (...,)
        if self.x is not None and len(self.x) != len(y):
            raise InputError(f"there are {len(self.x)} signals for {len(y)} measurements")
        self.found_delay, self._lag = model.receiver.delay, 0
        if self.x is not None and any(unknown.field == "delay" for unknown in unknowns):
            with torch.no_grad():
                count = max(1, _MOST_VALUES // self.y[0].numel())
                self.found_delay = find_delay(self.y[:count], flat_physics(model)(self.x[:count]))
        if model.physics.tile_halo is not None:
            if model.physics.tile_axes == 1:  # the window must lie where x's echo does
                self._lag = round(self.found_delay)
                self.y = self.y.roll(-self._lag, -1)
            self._cut_to_a_window()
        count = max(1, _MOST_VALUES // self.y[0].numel())
        self.y, self.x = self.y[:count], None if self.x is None else self.x[:count]

    def _cut_to_a_window(self) -> None:
        """Cuts down a large sample, or one whose x is partly known. The cut edges do not count."""
        physics, axes = self.model.physics, self.model.physics.tile_axes
        sizes = physics.initial_estimate(self.y[:1]).shape[-axes:]
        side = int((_MOST_VALUES / self.y[0].numel() * sizes.numel()) ** (1 / axes))
        for axis, size in zip(range(-axes, 0), sizes, strict=True):
            ratio = self.y.shape[axis] // size
            known = size if self.x is None else self.x.shape[axis]
            if known > size or (known < size and axes > 1):
                raise InputError(f"x has {known} entries along an axis where y tells of {size}")
            length = min(known, side)
            self.y = self.y.narrow(axis, 0, ratio * length)
            self.x = None if self.x is None else self.x.narrow(axis, 0, length)
            is_cut = length < size or physics.tile_periodic  # a real capture does not wrap round
            edge = min(physics.tile_halo or 0, length // 4) * ratio * is_cut
            self._kept += (slice(edge, ratio * length - edge),)

    def by_name(self, entries: list[Any]) -> dict[str, Any]:
        """Returns one entry for each unknown under its setting's name, in a list if that is one."""
        named: dict[str, Any] = {}
        for unknown, entry in zip(self.unknowns, entries, strict=True):
            is_list = unknown.entry is not None
            named[unknown.name] = [*named.get(unknown.name, []), entry] if is_list else entry
        return named

    def at(self, point: np.ndarray) -> Model:
        return with_changes(self.model, self.by_name(point.tolist()))

    @torch.no_grad()
    def explained(self, point: np.ndarray, y: Tensor) -> Tensor:
        model = self.at(point)
        model.receiver = model.receiver._replace(delay=model.receiver.delay - self._lag)
        x = solve_batch(model, y, loop=run).x if self.x is None else self.x
        found = model.receiver.record(flat_physics(model)(x))
        if found.shape != y.shape:
            raise InputError(f"F(x) has shape {tuple(found.shape)}, but y has {tuple(y.shape)}")
        return found

    def residuals(self, point: np.ndarray, y: Tensor | None = None) -> np.ndarray:
        """Returns (samples, real values), infinite where the physics refuses the point."""
        y = self.y if y is None else y
        try:
            return self.in_residuals_units(self.explained(point, y) - y, y)
        except InputError:
            return np.full_like(self.in_residuals_units(y, y), math.inf)

    def in_residuals_units(self, values: Tensor, y: Tensor | None = None) -> np.ndarray:
        """Returns the entries of an array like y that count, weighted, as rows of real numbers."""
        gap = self._counted(values, self.y if y is None else y)
        return real_rows(gap).cpu().double().nan_to_num(math.inf, math.inf, math.inf).numpy()

    def best_factor(self, point: np.ndarray) -> complex:
        """Returns the number by which the model's readings come nearest to y."""
        try:
            found = self._counted(self.explained(point, self.y), self.y)
        except InputError:
            return 1
        y = self._counted(self.y, self.y)
        return complex(((found.conj() * y).sum() / found.norm() ** 2).item())

    def _counted(self, gap: Tensor, y: Tensor) -> Tensor:
        """Returns the gap within the window, each sensor weighted, and 0 for a missing reading."""
        if arrangement_of(physics := flat_physics(self.model)).layout:
            sigma = kind_of(self.model).sensor_sigma(physics, y)
            gap = gap * (sigma[sigma > 0].max() / sigma).where(sigma > 0, 0)
        return gap.where(~y.isnan(), 0)[self._kept]

    @torch.no_grad()
    def noise(self, point: np.ndarray) -> float:
        """Returns σ as y shows it, else as the model was trained for, else the white residual."""
        model, y = self.at(point), self.y
        physics, received = flat_physics(model), model.receiver.undo(nan_to_zero(y))
        sigma = None if y.isnan().any() else physics.estimate_noise(received)
        sigma = kind_of(model).usual_sigma(physics, received) if sigma is None else sigma
        if sigma is None:
            residuals, step = self.residuals(point), 1 + y.is_complex()
            return rms(residuals[:, step:] - residuals[:, :-step]) / math.sqrt(2)
        sigma = abs(model.receiver.gain) * (per_sample(sigma, y) if sigma.ndim == 1 else sigma)
        return rms(self.in_residuals_units(sigma.expand(y.shape).nan_to_num(0, 0).to(y.dtype)))

    def cost(self, point: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return float(np.square(self.residuals(point)).sum())
