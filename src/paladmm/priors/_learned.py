"""The base of priors that change with the iteration and the noise level."""

import functools

from torch import Tensor

from paladmm._errors import require_count

from ._base import Prior, Prox


class LearnedPrior(Prior):
    """Calling it as `prior(v, tau, iteration, level)` denoises; `prox` is its last iteration."""

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self._iterations = require_count("iterations", iterations)

    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return self._at(self._iterations, None)(v, tau)

    def _at(self, iteration: int, level: Tensor | None) -> Prox:
        return functools.partial(self._denoise, min(iteration, self._iterations - 1), level)

    def _denoise(self, iteration: int, level: Tensor | None, v: Tensor, tau: Tensor) -> Tensor:
        return self(v, tau, iteration, v.real.new_zeros(1) if level is None else level)
