"""Bringing a user's start and their readings to one type, one device and one batch."""

from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, in_precision, nan_to_zero, on_device_of
from paladmm.base._errors import InputError, first_line
from paladmm.physics._base import Physics
from paladmm.physics._settings import works_in_double
from paladmm.physics._weighted import as_floats
from paladmm.physics.sensors._joined import arrangement_of

from ._readings import Readings

_NO_BATCH = "check that y and x0 have the sample as their first axis, as y[None] has for one"


def with_start(readings: Readings, given: Any, hint: str = _NO_BATCH) -> tuple[Readings, Tensor]:
    """Returns the readings and a start for each sample, by default the physics' own.

    Both get the start's precision, unless the physics needs the other one. The start becomes
    complex if a real one cannot give complex readings.
    """
    physics, y, sigma = readings
    start = None if given is None else as_floats(as_tensor(given, "x0"))
    if y.ndim < 2 or (start is not None and start.ndim < 2):
        of_start = "" if start is None else f" and x0 {tuple(start.shape)}"
        raise InputError(f"y has shape {tuple(y.shape)}{of_start}; {hint}")
    own = (y if start is None else start).real.dtype
    is_double = works_in_double(physics) or own == torch.float64
    precisions = [torch.float32, torch.float64][:: -1 if is_double else 1]
    failures = []
    for real, is_complex in ((r, c) for c in sorted({False, y.is_complex()}) for r in precisions):
        try:
            x0 = _initial_estimate(physics, in_precision(y, real)) if start is None else start
            x0 = x0.to(real.to_complex() if is_complex or x0.is_complex() else real)
            clean = physics(x0 := x0.expand(len(y), *x0.shape[1:]) if len(x0) == 1 else x0)
        except InputError:
            raise
        except (RuntimeError, IndexError, ValueError) as error:
            failures.append(error)
            continue
        if clean.shape != y.shape:
            shapes = f"F(x0) has shape {tuple(clean.shape)}, but y has {tuple(y.shape)}"
            is_batched = clean.shape[:1] == y.shape[:1] and clean.ndim == y.ndim
            raise InputError(shapes if is_batched else f"{shapes}; {hint}")
        if clean.is_complex() or not y.is_complex():
            x0 = in_precision(x0, torch.promote_types(real, clean.real.dtype))
            y, sigma = on_device_of(x0, y), None if sigma is None else on_device_of(x0, sigma)
            return Readings(physics, y + 0j if clean.is_complex() else y, sigma), x0
    if len(failures) < 2 * (1 + y.is_complex()):
        raise InputError("y is complex, but the physics gives real readings")
    cause = failures[0]
    raise InputError(f"the physics fails at x0 ({first_line(cause)}); {hint}") from cause


def _initial_estimate(physics: Physics, y: Tensor) -> Tensor:
    arrangement = arrangement_of(physics)
    for name, part in arrangement.split(nan_to_zero(y)).items():
        if (x0 := arrangement.member(name).initial_estimate(part)) is not part or not name:
            return x0
    raise InputError("no sensor has an initial_estimate(y), so give x0")
