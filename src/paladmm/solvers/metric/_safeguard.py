"""PA-LADMM in a metric, with a safeguard: a step that does harm is taken back."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.priors._base import Prox
from paladmm.solvers._step import Parameters, State, step_in_metric, update_u

from ._metric import Metric, SampleMetrics, Secants, dot

_ROUNDING = 1e-4  # of the misfit: a rise this small is no harm
_AFTER_HARM, _AFTER_SUCCESS = 0.4, 2.0  # factors on a sample's step length, which is at most 1


class Move(NamedTuple):
    """How to take one step. `damping` is added to M, as in Levenberg and Marquardt's method."""

    parameters: Parameters
    damping: Tensor | float = 0.0


class _Local(NamedTuple):
    """The metric for one step of each sample."""

    metric: Metric | SampleMetrics
    secants: Secants
    damping: Tensor | float
    trust: Tensor
    shortening: Callable[[Tensor], Tensor | float]

    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        shift = rho + self.damping
        step = self.secants.solve(v, shift, lambda part: self.metric.solve(part, l_x, shift))
        return step * (self.trust * self.shortening(step))


def guarded_states(
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]],
    state: State,
    metric: Metric | SampleMetrics,
    choose: Callable[[int, State, Tensor], Move],
    operators: Iterable[Prox],
    shortening: Callable[[Tensor], Tensor | float],
    first: tuple[Tensor, Tensor] | None = None,
) -> Iterator[tuple[State, State]]:
    """Yields, for each gradient, the state that has passed the safeguard and the next trial.

    Args:
        evaluate: gives the misfit and its gradient.
        choose: is given the iteration, the state and its misfit.
        shortening: gives the factor, at most 1, that keeps a step within reach.
        first: what `evaluate` gives at the start, if that is known.
    """
    secants, trust = Secants(), torch.ones_like(state.x[:, :1])
    misfit, gradient = first or evaluate(state.x)
    for k, prox in zip(itertools.count(), operators):
        parameters, damping = choose(k, state, misfit[:, None])
        local = _Local(metric, secants, damping, trust, shortening)
        trial = step_in_metric(state, gradient, parameters, prox, local)
        yield state, trial

        new_misfit, new_gradient = evaluate(trial.x)
        step = trial.x - state.x
        secants.add(step, new_gradient - gradient)
        # The change in the augmented Lagrangian, which the x-update was to lower.
        coupling = dot(step, state.u + parameters.rho * (state.x - trial.z + step / 2))
        harm = (new_misfit - misfit)[:, None] + coupling
        kept = (harm <= _ROUNDING * misfit[:, None]) & new_gradient.isfinite().all(1, True)
        state = state._replace(x=trial.x.where(kept, state.x), z=trial.z)
        state = state._replace(u=update_u(*state, parameters))
        misfit, gradient = new_misfit.where(kept[:, 0], misfit), new_gradient.where(kept, gradient)
        trust = (trust * _AFTER_SUCCESS).clamp(max=1).where(kept, trust * _AFTER_HARM)
