"""A posed problem, and K iterations of PA-LADMM on it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.physics._base import Physics
from paladmm.physics._per_sample import physics_of_samples
from paladmm.priors._base import Clues, Prior

from ._schedule import Schedule, common_scale, follows_noise, noise_level, parameters_for
from ._step import State, step


class Units(NamedTuple):
    """The size of the largest entries of the training data."""

    x: float = 1.0
    y: float = 1.0


class Problem(NamedTuple):
    """A batch of measurements and all that is needed to iterate on it."""

    physics: Physics
    prior: Prior
    schedule: Schedule
    y: Tensor
    x0: Tensor
    clues: Clues = Clues()
    units: Units | None = None

    def subset(self, samples: Tensor | slice) -> "Problem":
        physics = physics_of_samples(self.physics, samples, len(self.y))
        physics, y = physics.for_solver(self.y[samples])
        clues = self.clues.mapped(lambda clue: clue[samples])
        return self._replace(physics=physics, y=y, x0=self.x0[samples], clues=clues)

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of ½‖F(x) − y‖²."""
        return self.physics.gradient(x, self.y)


def gather_clues(physics: Physics, schedule: Schedule, y: Tensor, unit: float = 1.0) -> Clues:
    level = features = excess = None
    if follows_noise(schedule) and (sigma := physics.estimate_noise(y)) is not None:
        level, excess = noise_level(schedule, sigma)
    if schedule.features:
        features = physics.solver_features(y)
        if (found := 0 if features is None else features.shape[1]) != schedule.features:
            raise InputError(
                f"the solver follows {schedule.features} features of its physics (solver.features),"
                f" but this physics' solver_features gives {found}"
            )
    return Clues(level, features, excess, unit)


def iterates(
    problem: Problem, gradient: Callable[[Tensor], Tensor] | None = None
) -> Iterator[Tensor]:
    """x₁ … x_K."""
    gradient, scale = gradient or problem.gradient, common_scale(problem.schedule)
    state, operators = State.at(problem.x0), problem.prior.prox_sequence(problem.clues)
    for parameters in parameters_for(problem.schedule, problem.x0, problem.clues):
        slope = gradient(state.x)
        state = step(state, slope if scale == 1 else slope / scale, parameters, next(operators))
        yield state.x
