"""`Sensors` as the solvers see it: all readings in one row of real numbers."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, nan_to_zero, real_rows, root_mean_square, squared_norm
from paladmm.base._errors import InputError
from paladmm.base._ranks import Ranks
from paladmm.physics._base import Physics, differenced_hessian
from paladmm.physics._named import Layout, Packing, form_of, in_form, spans_of
from paladmm.physics._weighted import InTurn, as_floats, as_sigma, linearise, weighted, with_gaps

from ._arrangement import OneArray
from ._sensors import Sensors


class Joined(InTurn):
    """`Sensors` as one row. With `ranks`, each process runs its share, and all get the sums."""

    def __init__(
        self, sensors: Sensors, layout: Layout | None = None, ranks: Ranks | None = None
    ) -> None:
        super().__init__()
        self.sensors, self.layout, self.ranks = sensors, layout or {}, ranks
        self.absent: list[str] = []

    def spans(self) -> Iterator[tuple[str, slice]]:
        return spans_of(self.layout)

    def split(self, rows: Tensor) -> dict[str, Tensor]:
        return Packing(self.layout).unpack(rows)

    def member(self, name: str) -> Physics:
        return self.sensors[name]

    def parts(self, batch: Tensor) -> dict[str, Tensor]:
        return {name: part for name, part in self.split(batch).items() if name not in self.absent}

    def numbers(self, count: int) -> np.ndarray:
        return np.searchsorted([span.stop for _, span in self.spans()], np.arange(count), "right")

    def balanced(self, y: Tensor) -> tuple[Physics, Tensor]:
        return self.for_solver(y)

    def before_sigma(self, y: Tensor) -> tuple[Physics, Tensor]:
        return self, y

    def noise_at(self, y: Tensor, snr_db: Tensor, quietest: float) -> Tensor:
        return self.noise_std(y, snr_db.clamp(max=-20 * math.log10(quietest)))

    def forward(self, x: Tensor) -> Tensor:
        if not self.layout:
            found = {name: self.sensors[name](x) for name in self.sensors.names}
            self.layout = {name: form_of(readings) for name, readings in found.items()}
            return torch.cat([real_rows(readings) for readings in found.values()], 1)
        rows = x.real.new_zeros(len(x), max(span.stop for _, span in self.spans()))
        for name, span in self._own():
            rows[:, span] = self._checked(name, self.sensors[name](x))
        return self._summed(rows)

    def vjp(self, x: Tensor, v: Tensor) -> Tensor:
        total = torch.zeros_like(x)
        for name, span in self._own():
            total += linearise(self.sensors[name], x)[1](in_form(v[:, span], self.layout[name]))
        return self._summed(total)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.weighted_misfit(x, y, torch.ones_like(y))[1]

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return differenced_hessian(self, x, y, direction)

    def weighted_misfit(self, x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        misfit, gradient = x.real.new_zeros(len(x)), torch.zeros_like(x)
        for name, span in self._own():
            clean, pull_back = linearise(self.sensors[name], x)
            own = weights[:, span]
            residual = (own * self._checked(name, clean)).where(own > 0, 0) - y[:, span]
            misfit += squared_norm(residual) / 2
            gradient += pull_back(in_form(own * residual, self.layout[name]).to(clean.dtype))
        if self.ranks is None:
            return misfit, gradient
        both = self._summed(torch.cat([misfit[:, None].to(x.dtype), gradient.flatten(1)], 1))
        return both[:, 0].real, both[:, 1:].reshape(x.shape)

    def noise_std(self, clean: Tensor, snr_db: Tensor | float) -> Tensor:
        """Returns σ for each reading, with every sensor at the SNR on its own. It skips NaN."""
        sigma = torch.ones_like(clean)
        for _, span in self.spans():
            part = clean[:, span]
            share = (~part.isnan()).to(part.dtype).mean(1).clamp(min=1e-9)
            level = root_mean_square(nan_to_zero(part)) / share.sqrt() * 10 ** (-snr_db / 20)
            sigma[:, span] = level[:, None]
        return sigma

    def for_solver(self, y: Tensor) -> tuple[Physics, Tensor]:
        """Returns the problem in which the sensors count as if they had the same SNR."""
        size = self.noise_std(y, 0.0)
        return weighted(self, y, size.where(size > 0, 1))

    def misfits(self, residuals: Tensor, counted: Tensor) -> dict[str, Tensor]:
        """Returns each sensor's RMS, over the readings that are `counted`."""
        return {
            name: (squared_norm(residuals[:, span]) / counted[:, span].sum(1)).sqrt()
            for name, span in self.spans()
            if name not in self.absent
        }

    def sigma_row(self, sigma: Any, y: Tensor) -> Tensor:
        """Returns one row of σ, from one for each sensor in any form that `as_sigma` takes."""
        named, parts = self.sensors.by_name(sigma, "sigma"), []
        for name, readings in self.split(y).items():
            if name not in named and name not in self.absent:
                raise InputError(f"sigma has nothing for the sensor {name}")
            full = as_sigma(named.get(name, 1.0), readings)
            parts.append(
                real_rows(torch.complex(full, full) / 2**0.5 if readings.is_complex() else full)
            )
        return torch.cat(parts, 1)

    def own_part(self) -> "Joined":
        """This rank's sensors alone, with no exchange."""
        part, own = Joined(self.sensors, self.layout), dict(self._own())
        part.absent = [name for name in self.layout if name not in own]
        return part

    def _own(self) -> Iterator[tuple[str, slice]]:
        for name, span in self.spans():
            is_ours = self.ranks is None or self.ranks.owns(self.sensors.names.index(name))
            if is_ours and name not in self.absent:
                yield name, span

    def _summed(self, values: Tensor) -> Tensor:
        return values if self.ranks is None else self.ranks.summed(values)

    def _checked(self, name: str, clean: Tensor) -> Tensor:
        _require_form(name, form_of(clean), self.layout[name], "gives", "y has")
        return real_rows(clean)


def _require_form(name: str, found: list[int], wanted: list[int], verb: str, other: str) -> None:
    if found != wanted:
        first, second = (
            f"{('real', 'complex')[f[0]]} samples of shape {tuple(f[1:])}" for f in (found, wanted)
        )
        raise InputError(f"the sensor {name} {verb} {first}, but {other} {second}")


Arrangement = Joined | OneArray


def arrangement_of(physics: Physics) -> Arrangement:
    return physics if isinstance(physics, Joined) else OneArray(physics)


def flat(physics: Physics, layout: Layout | None = None) -> Physics:
    return Joined(physics, layout) if isinstance(physics, Sensors) else physics


def unflat(physics: Physics) -> Physics:
    return physics.sensors if isinstance(physics, Joined) else physics


def join(
    sensors: Sensors,
    y: Any,
    mask: Any = None,
    layout: Layout | None = None,
    ranks: Ranks | None = None,
) -> tuple[Joined, Tensor]:
    """Returns the sensors and y as rows. A rank loads its own y, by a function if one is given."""
    masks, own = {} if mask is None else sensors.by_name(mask, "mask"), {}
    for name, value in sensors.by_name(y).items():
        if ranks is None or ranks.owns(sensors.names.index(name)):
            own[name] = as_floats(with_gaps(value() if callable(value) else value, masks.get(name)))
            if own[name].ndim < 2:
                raise InputError(f"y of the sensor {name} must be a batch, with the sample first")
    if ranks is not None:  # a rank may leave out, or not load, what it does not own
        held = sensors.by_name(y).items()
        ranks.require_same({f"y for {k}": None if callable(v) else as_tensor(v) for k, v in held})
    notes = {name: [len(v), v.real.element_size(), *form_of(v)] for name, v in own.items()}
    for other in [] if ranks is None else ranks.gathered(notes):
        notes |= other
    if len(counts := {note[0] for note in notes.values()}) != 1:
        raise InputError(
            f"the sensors' y must have one number of samples, got {sorted(counts) or 'no y'}"
        )
    forms = {name: notes[name][2:] for name in sensors.names if name in notes}
    for name, form in forms.items():
        _require_form(name, form, (layout or forms)[name], "has", "the model takes")
    joined = Joined(sensors, layout or forms, ranks)
    joined.absent = [name for name in joined.layout if name not in forms]
    dtype = torch.float64 if any(note[1] == 8 for note in notes.values()) else torch.float32
    device = next((readings.device for readings in own.values()), None)
    rows = torch.zeros(
        counts.pop(), max(s.stop for _, s in joined.spans()), dtype=dtype, device=device
    )
    for name, span in joined.spans():
        if name in own:  # a complex reading with one part missing is missing
            rows[:, span] = real_rows(own[name] * (1 + 0j) if own[name].is_complex() else own[name])
        elif name in joined.absent:
            rows[:, span] = torch.nan
    return joined, joined._summed(rows)


def is_several(y: Any) -> bool:
    return isinstance(y, Mapping | tuple | list)
