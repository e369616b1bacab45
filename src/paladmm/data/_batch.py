"""A batch of signals with their measurements."""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.physics._base import Physics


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


class EachSample(Physics):
    """A batch in which every sample has its own physics."""

    def __init__(self, members: Sequence[Physics]) -> None:
        super().__init__()
        self.members = list(members)

    def _each(self, method: Callable[[Physics], Any], *batches: Tensor) -> Any:
        rows = zip(self.members, *(batch.split(1) for batch in batches), strict=True)
        results = [method(member)(*arguments) for member, *arguments in rows]
        return None if results[0] is None else torch.cat(results)

    def forward(self, x: Tensor) -> Tensor:
        return self._each(lambda member: member, x)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self._each(lambda member: member.gradient, x, y)

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return self._each(lambda member: member.hessian_product, x, y, direction)

    def initial_estimate(self, y: Tensor) -> Tensor:
        return self._each(lambda member: member.initial_estimate, y)

    def estimate_noise(self, y: Tensor) -> Tensor | None:
        return self._each(lambda member: member.estimate_noise, y)

    def solver_features(self, y: Tensor) -> Tensor | None:
        return self._each(lambda member: member.solver_features, y)


def select(batch: Batch, samples: Tensor | slice) -> Batch:
    x, y, sigma = (None if part is None else part[samples] for part in batch[:3])
    physics = batch.physics
    if isinstance(physics, EachSample):
        kept = torch.arange(len(batch.y), device=batch.y.device)[samples].tolist()
        physics = EachSample([physics.members[index] for index in kept])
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
