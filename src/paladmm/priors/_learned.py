"""The base of priors that change with the iteration and the noise level."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import per_sample, takes_arrays
from paladmm.base._errors import require_count

from ._base import Prior, Prox, SideInformation


def require_weights(count: int) -> None:
    require_count("the prior's number of weights", count, at_most=_limits.WEIGHTS)


class LearnedPrior(Prior):
    """A denoiser `prior(v, tau, iteration, level)`, whose `prox` is its last iteration.

    It sees signals in units of the training data's size.
    """

    scale_free = False  # whether a dimmed signal is a likely one too: too much noise is dimmed away

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self._iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return self._denoise(self._iterations - 1, SideInformation(), v, tau)

    def prox_sequence(self, clues: SideInformation) -> Iterator[Prox]:
        for iteration in itertools.count():
            yield functools.partial(self._denoise, min(iteration, self._iterations - 1), clues)

    def _denoise(self, iteration: int, side: SideInformation, v: Tensor, tau: Tensor) -> Tensor:
        level = v.real.new_zeros(1) if side.level is None else side.level
        if side.excess is not None and self.scale_free:
            unit: Any = side.unit * per_sample(side.excess, v)
        elif not isinstance(unit := side.unit, Tensor) and unit == 1:
            return self(v, tau, iteration, level)
        return unit * self(v / unit, tau / side.unit, iteration, level)
