"""The field's usual methods. tools/kuopio.py finds their options on simulations and four tanks.

A smooth estimate falls short of an object's contrast, so each is scaled by a `gain`.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.evaluation._choosing import baseline
from paladmm.evaluation._method import Context, Method, WeightedMethod
from paladmm.models._checkpoint import load
from paladmm.models._solving import solver_of
from paladmm.physics._base import Physics
from paladmm.solvers._loop import estimates
from paladmm.solvers._schedule import Schedule
from paladmm.solvers.metric._plan import gaussian_plan
from paladmm.solvers.posing._problem import Problem

from ._classes import conductivity_of, contrast_of
from ._physics import Impedance
from ._solver import TankSolver
from ._whitened import Whitened

_FURTHEST = 0.98  # a contrast
_SMOOTHING = 0.02  # of the total variation's corner
_RIDGE = 1e-2  # beside it, which holds the pixels that nothing else decides


def _is_tank(physics: Physics) -> bool:
    return isinstance(physics, Impedance)


def _scaled(contrast: Tensor, gain: float) -> Tensor:
    return conductivity_of((gain * contrast).clamp(-_FURTHEST, _FURTHEST))


def _gaussian(
    context: Context, label: str, precision: float, gain: float, iterations: int
) -> Method:
    model = context.model
    if model.geometry is None:
        raise InputError(f"the baseline {label!r} needs solver=metric")
    schedule = Schedule(1, precision, precision, precision, iterations=iterations)
    solver = TankSolver(model.prior, schedule, model.geometry, gaussian_plan(iterations))

    def path(problem: Problem, _: Tensor | None) -> Iterator[Tensor]:
        return (_scaled(contrast_of(x), gain) for x in estimates(solver, problem))

    title = "Gauss-Newton, untrained" if iterations > 1 else None
    return WeightedMethod(label, path, 1, title=title)


@baseline(_is_tank, "tanks")
def linear_step(context: Context, precision: float = 10.0, gain: float = 1.0) -> Method:
    return _gaussian(context, "One linear step", precision, gain, 1)


@baseline(_is_tank, "tanks")
def untrained(
    context: Context, precision: float = 3.0, gain: float = 1.0, iterations: int = 8
) -> Method:
    return _gaussian(context, "PA-LADMM", precision, gain, iterations)


@baseline(_is_tank, "tanks")
def one_step_network(context: Context) -> Method:
    """Returns the model's network, trained as long, with no PDE solve after one linear step."""
    rival = solver_of(load("impedance_one_step").to(context.model.schedule.like))
    return Method(
        "One-step network", lambda problem, _: estimates(rival, problem), costs={"pde_solves": 1}
    )


@baseline(_is_tank, "tanks")
def gauss_newton_tv(
    context: Context, lam: float = 0.04, gain: float = 1.2, iterations: int = 6
) -> Method:
    """Returns Gauss-Newton with each iterate's Jacobian, and TV by lagged diffusivity."""

    def path(problem: Problem, _: Tensor | None) -> Iterator[Tensor]:
        assert isinstance(physics := problem.physics, Whitened)
        paths = [list(_gauss_newton(physics, y, lam, iterations)) for y in problem.y.cpu().double()]
        return (
            _scaled(torch.stack(step), gain).to(problem.x0) for step in zip(*paths, strict=True)
        )

    return Method("Gauss-Newton with TV", path, 2)


def _gauss_newton(physics: Whitened, y: Tensor, lam: float, iterations: int) -> Iterator[Tensor]:
    side = physics.tank.pixels
    line = scipy.sparse.eye(side, k=1) - scipy.sparse.diags(np.arange(side) < side - 1, dtype=float)
    same = scipy.sparse.eye(side)
    slopes = scipy.sparse.kron(line, same), scipy.sparse.kron(same, line)

    def steepness(v: np.ndarray) -> np.ndarray:
        return np.sqrt(sum((slope @ v) ** 2 for slope in slopes) + _SMOOTHING**2)

    def signal(v: np.ndarray) -> Tensor:
        return conductivity_of(torch.from_numpy(v).view(1, side, side))

    def judged(v: np.ndarray) -> tuple[float, np.ndarray]:
        residual = (y - physics(signal(v))[0]).numpy()
        return residual @ residual / 2 + lam * (steepness(v).sum() + _RIDGE * v @ v / 2), residual

    cost, residual = judged(contrast := np.zeros(side**2))
    for _ in range(iterations):
        x = signal(contrast)
        jacobian = (physics.jacobian(x) * (x + 1).square() / 2).flatten(1).numpy()
        weights = scipy.sparse.diags(1 / steepness(contrast))
        prior = lam * (sum(s.T @ weights @ s for s in slopes) + _RIDGE * scipy.sparse.eye(side**2))
        spread = scipy.sparse.linalg.splu(prior.tocsc(), "MMD_AT_PLUS_A").solve(jacobian.T)
        covariance = jacobian @ spread + np.eye(len(jacobian))
        goal = spread @ np.linalg.solve(covariance, residual + jacobian @ contrast)
        for length in (1, 0.5, 0.25, 0.1):
            trial = (contrast + length * (goal - contrast)).clip(-_FURTHEST, _FURTHEST)
            if (outcome := judged(trial))[0] < cost:
                contrast, (cost, residual) = trial, outcome
                break
        yield torch.from_numpy(contrast).view(side, side)
