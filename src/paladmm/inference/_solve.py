"""`paladmm.solve`: PA-LADMM on a user's own problem, with nothing trained."""

import dataclasses
from typing import Any, Literal

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, marked, nan_to_zero, takes_arrays
from paladmm.base._concerns import Concern
from paladmm.base._devices import in_eval_mode
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._base import Physics
from paladmm.physics._weighted import as_floats, weighted
from paladmm.physics.black_box._black_box import within
from paladmm.priors._base import Prior, SideInformation
from paladmm.priors._bounds import bounds_of
from paladmm.solvers._consensus import ConsensusSolver
from paladmm.solvers._interface import Solver
from paladmm.solvers._iteration import Iteration, side_information
from paladmm.solvers._loop import Result, Status, run
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._unrolling import IterationSolver
from paladmm.solvers.judging._fit import misfit_concerns
from paladmm.solvers.judging._verdict import judge, warn_of_a_batch
from paladmm.solvers.metric._quasi_newton import QuasiNewtonSolver
from paladmm.solvers.posing._problem import Problem, Scale, pose
from paladmm.solvers.posing._readings import Readings, as_readings
from paladmm.solvers.posing._start import with_start

from ._automatic import AUTO_ITERATIONS, affords_jacobians, search_each


@takes_arrays
def solve(
    physics: Any,
    prior: Prior,
    schedule: Iteration | Literal["auto"],
    y: Tensor,
    *,
    x0: Tensor | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    history: bool = False,
    sigma: Any = None,
    mask: Any = None,
    local_steps: int | None = None,
) -> Result:
    """Minimises ½‖F(x) − y‖² + λR(x) for each sample, real or complex, by PA-LADMM:

        z ← prox_{λR/L_z}(z + (ρ(x − z) + u) / L_z)
        x ← (L_x x + ρz − u − ∇½‖F(x) − y‖²) / (L_x + ρ)
        u ← u + ρ(x − z)

    from z = x = x₀ and u = 0. It is sure to converge if the parameters meet Theorem 1's conditions
    (see `broken_conditions`), and often does so much faster if they don't.

    Args:
        schedule: PA-LADMM's parameters, or any other `Iteration`.
            "auto" finds the noise and λ itself. A small problem is solved as by `invert`.
            A sample that does not fit its data gets a FitWarning, and is never CONVERGED.
        y: NaN marks a missing reading, as does a masked array.
        x0: the start; by default the physics' initial estimate.
        iterations: the most to run; by default the schedule's length, or 100 for "auto".
        tolerance: a sample stops once x, z and u each move by less than this times ‖x‖. Under
            "auto", a small problem stops where `invert` would, whatever the number.
        history: also record each iteration, at the cost of one more PDE solve.
        sigma: the noise's deviation, for all readings or for each. The misfit is then over σ².
        mask: True where a reading exists.
        local_steps: for `Sensors` under torchrun, the consensus form, with so many gradients for
            each exchange. By default the ranks sum their gradients, which keeps the iteration.

    >>> import paladmm
    >>> y = torch.tensor([[3.0, 0.5]])
    >>> schedule = Schedule(l_x=1, l_z=2, rho=1, iterations=500)
    >>> result = solve(lambda x: x, paladmm.L1(), schedule, y, tolerance=1e-6)
    >>> result.x.abs().round(decimals=3), Status(result.status.item()).name
    (tensor([[2., 0.]]), 'CONVERGED')
    """
    if not isinstance(schedule, Iteration) and schedule != "auto":
        raise InputError(f'schedule must be a Schedule, an Iteration or "auto", got {schedule!r}')
    if iterations is not None:
        require_count("iterations", iterations, at_most=_limits.SOLVE_ITERATIONS)
    if tolerance is not None:
        require_number("tolerance", tolerance, above=0)
    given = schedule if isinstance(schedule, Iteration) else None
    with torch.no_grad(), in_eval_mode(physics, prior, given):
        readings = as_readings(physics, y, mask, sigma, shared=True)
        readings, x0 = _with_bounded_start(readings, x0, prior)
        if (ranks := readings.arrangement.ranks) is not None:
            ranks.require_same({"x0": x0, "sigma": readings.sigma})
        if local_steps is not None:
            if type(given) is not Schedule or not readings.arrangement.layout:
                raise InputError("local_steps needs Sensors, and a Schedule")
            require_count("local_steps", local_steps)
        problem, count = pose(readings, _UsersScale(x0, given)), iterations or AUTO_ITERATIONS
        is_searched = given is None and affords_jacobians(x0, readings.y, count)
        if is_searched:
            result = search_each(problem, prior, count, tolerance is not None, history)
        else:
            solver = _solver(prior, given, count, local_steps)
            result = run(solver, problem, iterations, tolerance, history)
        result.status[readings.y.isnan().flatten(1).all(1)] = Status.DIVERGED
        if given is None:
            result = judge(result, result.concerns if is_searched else _misfits(readings, result))
            warn_of_a_batch(result.concerns)
        return dataclasses.replace(result, misfits=_sensor_misfits(problem, result.x))


def _solver(prior: Prior, given: Iteration | None, count: int, local_steps: int | None) -> Solver:
    if isinstance(given, Schedule) and local_steps:
        return ConsensusSolver(prior, given, local_steps)
    return QuasiNewtonSolver(prior, count) if given is None else IterationSolver(prior, given)


@dataclasses.dataclass
class _UsersScale(Scale):
    """The user's own start, and their σ or none. A schedule is written for the misfit as it is."""

    x0: Tensor
    schedule: Iteration | None

    def weigh(self, readings: Readings) -> tuple[Physics, Tensor]:
        physics, y, sigma = readings
        if sigma is None and self.schedule is None:
            return readings.arrangement.balanced(y)
        is_plain = sigma is None and not readings.arrangement.layout
        return (physics, y) if is_plain and not y.isnan().any() else weighted(physics, y, sigma)

    def start(self, readings: Readings) -> Tensor:
        return self.x0

    def side_information(self, readings: Readings) -> SideInformation:
        if self.schedule is None:
            return SideInformation()
        return side_information(self.schedule, readings.physics, nan_to_zero(readings.y))


def _with_bounded_start(readings: Readings, x0: Any, prior: Prior) -> tuple[Readings, Tensor]:
    """Returns `with_start`, with any `BlackBox` kept within the prior's bounds."""
    if x0 is not None and (start := as_floats(as_tensor(x0, "x0"))).ndim > 1 and len(start):
        readings = readings._replace(physics=within(readings.physics, *bounds_of(prior, start)))
    return with_start(readings, x0)


def _misfits(readings: Readings, result: Result) -> list[Concern]:
    """Returns the samples that do not fit their data, for a solver that does not judge its own."""
    residuals = readings.y - readings.physics(result.x)
    return [
        concern.of_sample(row)
        for row in marked(result.status != Status.DIVERGED)
        for concern in misfit_concerns(readings.subset(slice(row, row + 1)), residuals[[row]])
    ]


def _sensor_misfits(problem: Problem, x: Tensor) -> dict[str, Tensor] | None:
    if not (arrangement := problem.readings.arrangement).layout:
        return None
    residuals, counted = problem.physics(x) - problem.y, problem.weights > 0
    if problem.readings.sigma is None:  # in y's own units
        residuals = (residuals / problem.weights).where(counted, 0)
    return arrangement.misfits(residuals, counted)
