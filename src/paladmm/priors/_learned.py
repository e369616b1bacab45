"""The base of priors that change with the iteration and the noise level."""

import functools
import itertools
from collections.abc import Iterator

from torch import Tensor

from paladmm import _limits
from paladmm._batches import takes_arrays
from paladmm._errors import require_count

from ._base import Clues, Prior, Prox


def require_weights(count: int) -> None:
    require_count("the prior's number of weights", count, at_most=_limits.WEIGHTS)


class LearnedPrior(Prior):
    """Calling it as `prior(v, tau, iteration, level)` denoises; `prox` is its last iteration.

    It sees signals in units of the training data's size.
    """

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self._iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return self._denoise(self._iterations - 1, Clues(), v, tau)

    def prox_sequence(self, clues: Clues) -> Iterator[Prox]:
        for iteration in itertools.count():
            yield functools.partial(self._denoise, min(iteration, self._iterations - 1), clues)

    def _denoise(self, iteration: int, clues: Clues, v: Tensor, tau: Tensor) -> Tensor:
        level = v.real.new_zeros(1) if clues.level is None else clues.level
        if clues.unit == 1:
            return self(v, tau, iteration, level)
        return clues.unit * self(v / clues.unit, tau / clues.unit, iteration, level)
