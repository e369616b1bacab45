"""One measurement with no batch axis, and a start in named parts, as a `Problem`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, from_real_rows, real_rows
from paladmm.base._errors import InputError
from paladmm.physics._base import Physics, as_physics
from paladmm.physics._named import WHOLE, OnRows, Packing
from paladmm.physics._weighted import linearise, weighted
from paladmm.physics.black_box._black_box import BlackBox, within
from paladmm.physics.black_box._solves import Troubles
from paladmm.physics.sensors._joined import is_several
from paladmm.physics.sensors._sensors import Sensors, with_each
from paladmm.solvers.posing._problem import Problem, Scale, pose
from paladmm.solvers.posing._readings import Readings, as_readings
from paladmm.solvers.posing._start import with_start

_BATCH_HINT = (
    "the physics must take a batch, while y and x0 have no such axis; "
    "BlackBox wraps a function of one signal"
)


class NoiseScale(Scale):
    """The readings over σ. Where that is not known, each sensor's are over their own size."""

    def __init__(self, x0: Tensor) -> None:
        self._x0 = x0

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        physics, y, sigma = readings
        if sigma is None:
            return readings.arrangement.balanced(y)
        return weighted(physics, y, sigma / (1 + y.is_complex()) ** 0.5)

    def start(self, readings: Readings) -> Tensor:
        return self._x0


def pose_single(
    given: Any,
    y: Any,
    mask: Any,
    sigma: Any,
    start: dict[str, Tensor],
    is_named: bool,
    say: Callable[[str], None],
    troubles: Troubles,
    limits: tuple[Tensor, Tensor] | None = None,
) -> Problem:
    """Returns the problem as a batch of one, whose physics takes a tensor and has a derivative."""
    row = (packing := Packing.of(start)).pack(start)
    endless = torch.full(row.shape[1:], torch.inf, dtype=torch.float64)
    lower, upper = limits or (-endless, endless)
    row = row.cpu().double().clamp(lower, upper).to(row.dtype).to(row.device)
    x0 = row if is_named else packing.unpack(row)[WHOLE]
    physics = within(as_physics(given), lower, upper, troubles)

    def batched(values: Any) -> Any:
        if isinstance(physics, Sensors) and is_several(values):
            return {
                name: batched(as_tensor(part)) for name, part in physics.by_name(values).items()
            }
        return None if values is None else as_tensor(values)[None]

    def posed(candidate: Physics) -> tuple[Readings, Tensor]:
        readings = as_readings(candidate, *map(batched, (y, mask, sigma)))
        if readings.y.isinf().any() or readings.y.isnan().all():
            raise InputError("y has infinite values, or no readings; mark a missing one with NaN")
        return with_start(readings, x0, _BATCH_HINT)

    physics = with_each(lambda member: OnRows(member, packing), physics) if is_named else physics
    readings, found = posed(physics)
    if found.is_complex() != x0.is_complex():
        raise InputError("y is complex, but the physics gives real readings at a real x0")
    x0 = found

    def differentiable(member: Physics) -> Physics:
        try:
            linearise(member, x0)
        except (InputError, RuntimeError, TypeError):
            if not hasattr(member, "jvp"):
                say("autograd cannot follow the physics, so its Jacobian is taken by differences")
            return within(_boxed(member, x0), lower, upper, troubles)
        return member

    readings, x0 = posed(with_each(differentiable, physics))
    return pose(readings, NoiseScale(x0))


def _boxed(physics: Physics, like: Tensor) -> BlackBox:
    """Returns a physics with no Jᵀv as a black box, whose columns are its `jvp`s if it has that."""

    def as_batch(x: np.ndarray) -> Tensor:
        return torch.from_numpy(x).to(like)[None]

    def jacobian(x: np.ndarray) -> Tensor:
        count = real_rows(like).shape[1]
        units = (torch.from_numpy(np.eye(1, count, k)).to(like.real) for k in range(count))
        columns = [jvp(as_batch(x), from_real_rows(unit, like)).flatten() for unit in units]
        return torch.stack(columns, 1)

    jvp: Any = getattr(physics, "jvp", None)
    return BlackBox(lambda x: physics(as_batch(x))[0], jvp and jacobian)
