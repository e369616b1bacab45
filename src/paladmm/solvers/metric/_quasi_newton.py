"""PA-LADMM that finds its own metric and parameters, at one gradient an iteration."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, norm, per_sample, real_rows
from paladmm.base._errors import InputError
from paladmm.physics._weighted import Weighted, misfit_and_gradient, probe, readings_in
from paladmm.priors._base import Prior, Prox, SideInformation
from paladmm.solvers._interface import Solver, Step, changes
from paladmm.solvers._step import Parameters, State
from paladmm.solvers.posing._problem import Problem

from ._metric import SampleMetrics, dot, measure_metric
from ._safeguard import Move, guarded_states

_PROBES = 512
_PROBED_VALUES = 2**16  # of x, in one batch of probes
_PENALTY = 150.0  # ρ, over the precision of a Gaussian with the signal's spread
_ROUGHNESS = 0.12  # the prior's typical R(x) for each entry, over the signal's spread
_FALL, _RISE = 0.6, 1.2  # the most that the assumed noise variance changes in one iteration
_EASING = 0.6  # of the damping, in each iteration
_SETTLING = 15  # iterations
_LEAST_NOISE, _FIRST_NOISE, _MOST_NOISE = 1e-9, 0.02, 0.2  # variances, over the first misfit


def affordable_probes(iterations: int) -> int:
    """Returns how many rows Jᵀr a solve can repay. Each costs a gradient."""
    return min(_PROBES, max(32, iterations**2 // 20))


def _probes(physics: Weighted, x0: Tensor, iterations: int) -> Tensor:
    """Returns rows Jᵀr at one start."""
    count = min(4 * real_rows(x0).shape[1] + 16, affordable_probes(iterations))
    copies = max(1, min(count, _PROBED_VALUES // x0.numel()))
    physics, points = physics.select([0] * copies), torch.cat([x0] * copies)
    return torch.cat([real_rows(probe(physics, points, k)) for k in range(-(-count // copies))])


def _measured(problem: Problem, units: Tensor, iterations: int) -> tuple[SampleMetrics, Tensor]:
    """Returns each sample's metric and spread. Those alike in start and σ share their probes."""
    physics = Weighted(problem.unweighted, problem.weights)
    x0, known, metrics, spreads = problem.x0, {}, [], []
    for row, (unit, count) in enumerate(zip(units, readings_in(physics, problem.y), strict=True)):
        key = tuple(part[row].numpy(force=True).tobytes() for part in (x0, physics.weights))
        if key not in known:
            probes = _probes(physics.select([row]), x0[row : row + 1], iterations) / unit
            sensitivity = norm(probes.flatten()[None]) / len(probes) ** 0.5  # √trace(M)
            if count and not 0 < sensitivity.item() < torch.inf:
                raise InputError(
                    "the misfit has no finite gradient at x0, or none at all; try another x0"
                )
            spread = (1 / sensitivity).nan_to_num(posinf=1)
            floor = _LEAST_NOISE / max(1, count.item())
            known[key] = measure_metric(probes * spread, floor), spread, unit
        metric, spread, first_unit = known[key]
        metrics.append(metric)
        spreads.append(spread * (unit / first_unit))
    return SampleMetrics(metrics), torch.stack(spreads)


@dataclass
class QuasiNewtonSolver(Solver):
    """The solver of `solve(..., "auto")` where a Jacobian would cost too much."""

    prior: Prior
    count: int

    @property
    def iterations(self) -> int:
        return self.count

    def steps(self, problem: Problem) -> Iterator[Step]:
        return _steps(problem, self.prior, self.iterations)

    def distance(self, state: State, previous: State) -> Tensor:
        """Returns the change in x and z. A step that was taken back counts as a long one."""
        x, z, _ = changes(state, previous)
        return x.maximum(z).where(x != 0, torch.finfo(x.dtype).max)


def _steps(problem: Problem, prior: Prior, iterations: int) -> Iterator[Step]:
    """Yields each state that passed the safeguard, in the user's units.

    The misfit at the start gives the signal's spread. λ and ρ follow the noise's variance, which
    is judged from the misfit as it falls, and is at least 1 if σ was given.
    """
    (physics, y, x0, *_), knows_noise = problem, problem.readings.sigma is not None
    readings = readings_in(physics, y)[:, None]
    residual = norm(physics(x0) - y)
    unit = torch.where(residual > 0, residual, norm(y)).clamp(min=1e-30)[:, None]
    metric, spread = _measured(problem, unit[:, 0], iterations)
    scaled = Weighted(physics, torch.ones_like(y.real) / per_sample(unit, y))
    y = y / per_sample(unit, y)

    def shaped(rows: Tensor) -> Tensor:
        return from_real_rows(spread * rows, x0)

    def evaluate(w: Tensor) -> tuple[Tensor, Tensor]:
        allowed = prior.feasible(x := shaped(w))
        misfit, gradient = misfit_and_gradient(scaled, allowed, y)
        return misfit, (real_rows(gradient) * spread).where(real_rows(allowed) == real_rows(x), 0)

    def in_rows(prox: Prox) -> Prox:
        return lambda v, tau: real_rows(prox(shaped(v), per_sample(tau * spread, x0))) / spread

    # The first steps are damped by the curvature along the gradient, which the probes may miss.
    start = State.at(real_rows(x0) / spread)
    misfit, gradient = first = evaluate(start.x)
    curvature = (dot(gradient, gradient) / (2 * misfit[:, None])).nan_to_num(0, 0)
    variance, used = _FIRST_NOISE / readings, []
    least = (1 / unit).square() if knows_noise else _LEAST_NOISE / readings

    def choose(k: int, state: State, misfit: Tensor) -> Move:
        nonlocal variance
        freedom = (readings - metric.determined(_PENALTY * variance)).maximum(readings / 2)
        judged = (2 * misfit / freedom).minimum(_MOST_NOISE / readings).maximum(least)
        variance = variance.maximum(least)
        # The first misfits are far above the noise, so they may only lower its estimate.
        # Where x could explain all of y, the misfit shows the prior's bias rather than the noise.
        shows_noise = metric.determined(variance) < readings / 2
        judged = judged.where(shows_noise, least) if knows_noise else judged
        may_rise = shows_noise & (k > _SETTLING)
        variance = judged.clamp(_FALL * variance, (_RISE * variance).where(may_rise, variance))
        rho = _PENALTY * variance
        used.append(Parameters(torch.ones_like(rho), rho, rho, variance / _ROUGHNESS))
        return Move(used[-1], curvature * _EASING**k)

    side = SideInformation(unit=spread.item() if len(x0) == 1 else per_sample(spread, x0))
    operators = map(in_rows, prior.prox_sequence(side))
    steps = guarded_states(evaluate, start, metric, choose, operators, _shortening, first)
    next(steps)
    for state, _ in steps:
        _, l_z, rho, lam = used.pop(0)
        gain = (unit / spread).square()
        own = (per_sample(v * gain, x0) for v in (1 + 0 * rho, l_z, rho, lam * spread))
        x, z, u = (shaped(rows) for rows in state[:3])
        yield Step(State(prior.feasible(x), z, u * per_sample(gain, u)), Parameters(*own))


def _shortening(step: Tensor) -> Tensor:
    return (1 / step.square().mean(1, True).sqrt()).clamp(max=1)
