"""The `Problem` that every solver is given, and the one function that makes it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from paladmm.physics._base import Physics
from paladmm.physics._per_sample import physics_of_samples
from paladmm.physics._weighted import Weighted, weighted, weights_of, without_weights
from paladmm.priors._base import SideInformation

from ._readings import Readings


class Units(NamedTuple):
    """The size of the largest entries of the training data."""

    x: float = 1.0
    y: float = 1.0


class Problem(NamedTuple):
    """The misfit ½‖physics(x) − y‖² of a batch, and the start. Both parts hold the weights."""

    physics: Physics
    y: Tensor
    x0: Tensor
    readings: Readings  # as they were before they were weighted
    side: SideInformation = SideInformation()
    units: Units | None = None

    def subset(self, samples: Tensor | slice) -> "Problem":
        physics = physics_of_samples(self.physics, samples, len(self.y))
        physics, y = physics.for_solver(self.y[samples])  # drops the whole batch's warm starts
        side = self.side.rearranged(lambda values: values[samples])
        return Problem(
            physics, y, self.x0[samples], self.readings.subset(samples), side, self.units
        )

    @property
    def weights(self) -> Tensor:
        """What each reading has been multiplied by. A missing one has 0."""
        return weights_of(self.physics, self.y)

    @property
    def weights_of_parts(self) -> Tensor:
        """The same, with each weight in both parts of a complex reading."""
        return torch.complex(self.weights, self.weights) if self.y.is_complex() else self.weights

    @property
    def unweighted(self) -> Physics:
        return without_weights(self.physics)

    def rearranged(self, change: Callable[[Tensor], Tensor]) -> tuple[Physics, Tensor]:
        """Returns the physics and y, with the same change made to y and to its weights."""
        if self.unweighted is self.physics:
            return self.physics, change(self.y)
        return Weighted(self.unweighted, change(self.weights)), change(self.y)

    def gradient(self, x: Tensor) -> Tensor:
        """Returns the gradient of the misfit."""
        return self.physics.gradient(x, self.y)


class Scale(Protocol):
    """How large signals and their noise are taken to be, which sets the weights and the start."""

    units: Units | None = None
    knows_noise: bool = False  # whether `weigh` leaves the noise with a variance of 1

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        """Returns the physics and y, each times the weights. A missing reading has none."""

    def start(self, readings: Readings) -> Tensor:
        """Returns x₀."""

    def side_information(self, readings: Readings) -> SideInformation:
        """Returns what a schedule and a prior may follow."""
        return SideInformation()


def pose(readings: Readings, scale: Scale) -> Problem:
    """Returns the problem for `solve`, a model, its training or a baseline."""
    physics, y = scale.weigh(readings)
    x0, side = scale.start(readings), scale.side_information(readings)
    return Problem(physics, y, x0, readings, side, scale.units)


def without_sigma(problem: Problem) -> Problem:
    """Returns the problem in y's own units. A missing reading is 0 in both y and F(x)."""
    if problem.unweighted is problem.physics:
        return problem
    physics, y = problem.readings.arrangement.before_sigma(problem.readings.y)
    physics, y = weighted(physics, y, None) if y.isnan().any() else (physics, y)
    return problem._replace(physics=physics, y=y)
