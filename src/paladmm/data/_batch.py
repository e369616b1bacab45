"""A batch of signals with their measurements."""

import enum
from typing import Any, NamedTuple

from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.models._model import Model
from paladmm.models._receiver import NO_RECEIVER
from paladmm.models._solving import as_model_input, pose_for, sensor_layout, with_receiver
from paladmm.physics._base import Physics
from paladmm.physics._per_sample import physics_of_samples
from paladmm.physics._weighted import as_floats, as_sigma, with_gaps
from paladmm.solvers.posing._problem import Problem
from paladmm.solvers.posing._readings import Readings, as_readings

LABELS = (
    "the batch looks like (x, label), but its second part must be the measurement y of x; "
    "paladmm.fit and ArrayDataModule simulate y from signals alone"
)


class Split(enum.IntEnum):
    """Which part of the data a sample belongs to."""

    TRAIN = 0
    VAL = 1
    TEST = 2


class Batch(NamedTuple):
    x: Tensor | None  # None where the user has measurements alone
    y: Tensor
    sigma: Tensor | None  # None where the noise is not simulated
    total: int  # samples in the batch over all ranks; 0 if that is not known
    physics: Physics | None = None  # where the batch has a setting of its own
    is_received: bool = False  # y has no receiver in it: it is simulated, or that has been undone

    def to(self, device: Any, **options: Any) -> "Batch":
        """Lightning would move the physics too, in place, and it may be the DataModule's own."""
        x, y, sigma = (None if part is None else part.to(device, **options) for part in self[:3])
        assert y is not None
        return self._replace(x=x, y=y, sigma=sigma)


def select(batch: Batch, samples: Tensor | slice) -> Batch:
    x, y, sigma = (None if part is None else part[samples] for part in batch[:3])
    physics = batch.physics and physics_of_samples(batch.physics, samples, len(batch.y))
    assert y is not None
    return batch._replace(x=x, y=y, sigma=sigma, physics=physics)


def as_batch(batch: Any) -> Batch:
    """Returns a DataLoader's (x, y), (x, y, σ), (x, y, mask) or y alone as a `Batch`."""
    if isinstance(batch, Batch):
        return batch
    parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    if not 1 <= len(parts) <= 3 or not all(isinstance(part, Tensor) for part in parts):
        raise InputError("a batch must be tensors: (x, y), (x, y, sigma), (x, y, mask), or y alone")
    x, y = (None, parts[0]) if len(parts) == 1 else parts[:2]
    third = parts[2] if len(parts) == 3 else None
    if x is not None and len(x) != len(y):
        raise InputError(f"a batch has {len(x)} signals, but {len(y)} measurements")
    if y.ndim < 2:
        raise InputError(LABELS)
    if third is None:
        return Batch(x, y, None, 0)
    if _is_mask(third):
        return Batch(x, with_gaps(y, third), None, 0)
    sigma = third if third.numel() == len(y) else as_sigma(third, as_floats(y))
    return Batch(x, y, sigma.flatten() if sigma.numel() == len(y) else sigma, 0)


def _is_mask(third: Tensor) -> bool:
    if not third.is_floating_point():
        return True
    return third[0].numel() > 1 and bool(((third == 0) | (third == 1)).all())


def on_model(model: Model, batch: Batch) -> Batch:
    """Returns the batch on the model's device, and in its precision."""
    x, y, sigma = (None if part is None else as_model_input(model, part) for part in batch[:3])
    assert y is not None
    return batch._replace(x=x, y=y, sigma=sigma)


def _known_sigma(batch: Batch) -> Tensor | None:
    """Returns σ if it is one for each reading. No other is made known to the solver."""
    return batch.sigma if batch.sigma is not None and batch.sigma.ndim > 1 else None


def model_for(model: Model, batch: Batch) -> Model:
    """Returns the model that takes a batch's readings: it undoes no receiver that they lack."""
    return with_receiver(model, NO_RECEIVER) if batch.is_received else model


def pose_batch(model: Model, batch: Batch) -> Problem:
    return pose_for(model_for(model, batch), batch.y, batch.physics, _known_sigma(batch))


def readings_of(model: Model, batch: Batch) -> Readings:
    layout = sensor_layout(model)
    return as_readings(batch.physics or model.physics, batch.y, None, _known_sigma(batch), layout)
