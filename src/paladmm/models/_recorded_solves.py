"""A few signals with their readings, by which a changed physics is told from the trained one."""

from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import widened
from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import first_line
from paladmm.physics._base import Physics
from paladmm.physics._conditioned import Conditioned, conditions_in
from paladmm.physics._joined import arrangement_of

RecordedSolves = dict[str, Tensor]  # x, y, and perhaps conditions
CHANGED_PHYSICS = "the physics is not the one that the model was trained with"
_SAME = 5e-4  # a relative difference that rounding on another machine stays below


@torch.no_grad()
def record_solves(physics: Physics, x: Tensor) -> RecordedSolves:
    conditions = conditions_in(physics)
    recorded = {"x": x, "y": physics(x)} | (
        {} if conditions is None else {"conditions": conditions}
    )
    return {name: part.detach().cpu().clone() for name, part in recorded.items()}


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
        return f"it fails on the signals that the checkpoint keeps: {first_line(error)}"
    if found.shape != kept.shape:
        return f"its readings have shape {tuple(found.shape[1:])}, not {tuple(kept.shape[1:])}"
    split = arrangement_of(physics).split  # or the sensor with the largest units hides the others
    pairs = zip(split(found).values(), split(kept).values(), strict=True)
    gap = max(_relative_gap(*pair) for pair in pairs)
    if gap <= _SAME:
        return None
    return f"its readings differ by {gap:.1%} on the signals that the checkpoint keeps"


def _relative_gap(found: Tensor, kept: Tensor) -> float:
    """Returns the difference over the readings' own spread, which an offset does not hide."""
    precision = torch.finfo(kept.dtype).eps
    found, kept = widened(found.cpu()), widened(kept)
    size = (kept - kept.mean()).norm() + 100 * precision / _SAME * kept.norm()
    return ((found - kept).norm() / size.clamp(min=1e-300)).nan_to_num(torch.inf, torch.inf).item()
