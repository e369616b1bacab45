"""Physics that differ from sample to sample, and so must be cut along with their batch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._base import Physics


class PerSample(Physics):
    def select(self, samples: list[int]) -> Physics:
        raise NotImplementedError


def physics_of_samples(physics: Physics, samples: Tensor | slice, count: int) -> Physics:
    """Returns the physics for some of a batch's `count` samples."""
    if not isinstance(physics, PerSample):
        return physics
    chosen = samples if isinstance(samples, slice) else samples.cpu()
    return physics.select(torch.arange(count)[chosen].tolist())


class EachSample(PerSample):
    """A batch in which every sample has its own physics."""

    def __init__(self, members: Sequence[Physics]) -> None:
        super().__init__()
        self.members: Any = nn.ModuleList(members)

    def select(self, samples: list[int]) -> Physics:
        return type(self)([self.members[index] for index in samples])

    def each(self, method: Callable[[Physics], Any], *batches: Tensor) -> Any:
        rows = zip(self.members, *(batch.split(1) for batch in batches), strict=True)
        results = [method(member)(*arguments) for member, *arguments in rows]
        return None if results[0] is None else torch.cat(results)

    def forward(self, x: Tensor) -> Tensor:
        return self.each(lambda member: member, x)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.each(lambda member: member.gradient, x, y)

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return self.each(lambda member: member.hessian_product, x, y, direction)

    def initial_estimate(self, y: Tensor) -> Tensor:
        return self.each(lambda member: member.initial_estimate, y)

    def estimate_noise(self, y: Tensor) -> Tensor | None:
        return self.each(lambda member: member.estimate_noise, y)

    def solver_features(self, y: Tensor) -> Tensor | None:
        return self.each(lambda member: member.solver_features, y)
