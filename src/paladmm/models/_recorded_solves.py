"""Made-up signals with their readings, by which a changed physics is told from the trained one."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import seeded_noise, widened
from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import first_line
from paladmm.physics._base import Physics
from paladmm.physics._conditioned import Conditioned, conditions_in
from paladmm.physics.sensors._joined import arrangement_of

RecordedSolves = dict[str, Tensor]  # x, y, and perhaps conditions
CHANGED_PHYSICS = "the physics is not the one that the model was trained with"
_SEED = 2_718_281  # not one that a user would draw the signals themselves with
_SAME = 5e-4  # a relative difference that rounding on another machine stays below


@torch.no_grad()
def record_solves(physics: Physics, x: Tensor) -> RecordedSolves:
    """Returns the readings of two signals that are made from the statistics of the batch x.

    A checkpoint holds them, so they must not be the user's own.
    """
    recorded = {}
    if (conditions := conditions_in(physics)) is not None:
        recorded["conditions"] = _like(conditions, _quartiles)
        physics = physics.given(recorded["conditions"])  # type: ignore[operator]
    for make in (_scattered, _mean):  # a solver may refuse a rough signal
        with contextlib.suppress(Exception):
            if (y := physics((signals := _like(x, make)).clone())).isfinite().all():
                return recorded | {"x": signals, "y": y.cpu().clone()}
    return recorded


def _like(batch: Tensor, make: Callable[[Tensor], Tensor]) -> Tensor:
    return torch.complex(make(batch.real), make(batch.imag)) if batch.is_complex() else make(batch)


def _mean(batch: Tensor) -> Tensor:
    return torch.stack([batch.mean(0)] * 2)


def _scattered(batch: Tensor) -> Tensor:
    """Draws each entry about its mean, and at most half way to its extremes."""
    mean = _mean(batch)
    drawn = mean + batch.std(0, correction=0) * seeded_noise(mean, _SEED) / 2
    return drawn.clamp((mean + batch.amin(0)) / 2, (mean + batch.amax(0)) / 2)


def _quartiles(batch: Tensor) -> Tensor:
    """Returns values that each entry has taken, as a condition may be an index."""
    return batch.sort(0).values[[len(batch) // 4, 3 * len(batch) // 4]]


@torch.no_grad()
def changed_answer(physics: Any, recorded: RecordedSolves) -> str | None:
    """Returns how the physics' readings differ from the recorded ones, or None if they do not."""
    if "y" not in recorded:
        return None
    physics = on_device(physics, CPU)
    if isinstance(physics, Conditioned):
        physics = physics.given(recorded["conditions"])
    try:
        found, kept = physics(recorded["x"].clone()), recorded["y"]
    except Exception as error:
        return f"it fails on the checkpoint's trial signals: {first_line(error)}"
    if found.shape != kept.shape:
        return f"its readings have shape {tuple(found.shape[1:])}, not {tuple(kept.shape[1:])}"
    split = arrangement_of(physics).split  # or the sensor with the largest units hides the others
    pairs = zip(split(found).values(), split(kept).values(), strict=True)
    gap = max(_relative_gap(*pair) for pair in pairs)
    if gap <= _SAME:
        return None
    return f"its readings differ by {gap:.1%} on the checkpoint's trial signals"


def _relative_gap(found: Tensor, kept: Tensor) -> float:
    """Returns the difference over the readings' own spread, which an offset does not hide."""
    precision = torch.finfo(kept.dtype).eps
    found, kept = widened(found.cpu()), widened(kept)
    size = (kept - kept.mean()).norm() + 100 * precision / _SAME * kept.norm()
    return ((found - kept).norm() / size.clamp(min=1e-300)).nan_to_num(torch.inf, torch.inf).item()
