"""A batch of signals with their measurements."""

import enum
from typing import Any, NamedTuple

from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.physics._base import Physics
from paladmm.physics._per_sample import physics_of_samples


class Split(enum.IntEnum):
    TRAIN = 0
    VAL = 1
    TEST = 2


class Batch(NamedTuple):
    x: Tensor | None  # None where the user has measurements alone
    y: Tensor
    sigma: Tensor | None  # None where the noise is not simulated
    total: int  # samples in the batch over all ranks; 0 if that is not known
    physics: Physics | None = None  # where the batch has a setting of its own


def select(batch: Batch, samples: Tensor | slice) -> Batch:
    x, y, sigma = (None if part is None else part[samples] for part in batch[:3])
    physics = batch.physics and physics_of_samples(batch.physics, samples, len(batch.y))
    assert y is not None
    return Batch(x, y, sigma, batch.total, physics)


def as_batch(batch: Any) -> Batch:
    """From what an ordinary DataLoader gives: (x, y), (x, y, σ), or y alone."""
    if isinstance(batch, Batch):
        return batch
    parts = list(batch) if isinstance(batch, list | tuple) else [batch]
    if not 1 <= len(parts) <= 3 or not all(isinstance(part, Tensor) for part in parts):
        raise InputError("a batch must be tensors: (x, y), (x, y, sigma), or y alone")
    x, y, sigma = ([None] * (len(parts) == 1) + parts + [None])[:3]
    assert y is not None
    if x is not None and len(x) != len(y):
        raise InputError(f"a batch has {len(x)} signals, but {len(y)} measurements")
    return Batch(x, y, sigma, 0)
