"""A second try for samples that diverge."""

import math
import statistics

from torch import Tensor

from paladmm.base import _limits
from paladmm.priors._base import Prior
from paladmm.solvers._rounds import gaussian_only
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._solve import Result, Status, run
from paladmm.solvers._theorem import estimate_lipschitz, stable_parameters
from paladmm.solvers._unroll import Problem

_CAUTION = 3.0  # L_s is measured at x₀ only, and may be larger further on


class _NoPrior(Prior):
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return v


def run_safely(problem: Problem) -> Result:
    """Run the schedule. A sample that diverges is solved again with small steps, or stays so."""
    result = run(problem)
    for index in (result.status == Status.DIVERGED).nonzero().flatten().tolist():
        if again := _rescue(problem.subset(slice(index, index + 1))):
            result.x[index], result.iterations[index] = again.x[0], again.iterations[0]
            result.status[index] = Status.RESCUED
    return result


def _rescue(sample: Problem) -> Result | None:
    if (rounds := sample.rounds) is not None:
        again = run(sample._replace(rounds=rounds._replace(plan=gaussian_only(rounds.plan))))
        return None if again.status.item() == Status.DIVERGED else again
    lipschitz = estimate_lipschitz(sample.physics, sample.x0, sample.y)
    if not 0 < lipschitz < math.inf:
        return None
    schedule = Schedule(
        **stable_parameters(_CAUTION * lipschitz),  # type: ignore[arg-type]
        lam=statistics.median(sample.schedule.values()["lam"]),
        iterations=min(4 * sample.schedule.iterations, _limits.ITERATIONS),
    )
    sample = sample._replace(clues=sample.clues._replace(level=None))
    # A learned prior can itself be what blows up.
    for prior in (sample.prior, _NoPrior()):
        again = run(sample._replace(prior=prior, schedule=schedule))
        if again.status.item() != Status.DIVERGED:
            return again
    return None
