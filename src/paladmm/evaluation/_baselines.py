"""Baselines that suit any problem. A function's arguments after the first are its options."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import squared_norm
from paladmm.base._devices import seed_generators
from paladmm.models._parts import build_part
from paladmm.models._solving import pose_for, solver_of
from paladmm.priors._base import L1, Prior, Prox
from paladmm.solvers._interface import SOLVES_PER_GRADIENT
from paladmm.solvers._ista import Ista
from paladmm.solvers._iteration import Gradient, Variables, path_of
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._step import update_u, update_x, update_z
from paladmm.solvers._theorem import estimate_lipschitz, usual_start
from paladmm.solvers._unrolling import IterationSolver
from paladmm.solvers.posing._problem import Problem

from ._method import Context, Method, WeightedMethod, method_of


def gd(context: Context, step: float | None = None, iterations: int | None = None) -> Method:
    """Returns gradient descent, by default with the step that does best on validation data."""
    count = iterations or context.model.schedule.iterations
    size = step or _best_step(context, count)
    return WeightedMethod(
        "GD", lambda problem, _: _descent(problem, size, count), SOLVES_PER_GRADIENT
    )


def _descent(problem: Problem, step: float, iterations: int) -> Iterator[Tensor]:
    return path_of(Ista(iterations, rate=step), problem.x0, problem.gradient, lambda v, tau: v)


@torch.no_grad()
def _best_step(context: Context, iterations: int) -> float:
    x, y, *_ = context.data.sample(256)
    problem = pose_for(context.model, y)
    points = [problem.x0] if x is None else [problem.x0, x.to(problem.x0)]
    # Where the misfit is flat at the start, only the truth tells the curvature.
    curvatures = (estimate_lipschitz(problem.physics, point, problem.y) for point in points)
    unit = 2 / next((value for value in curvatures if 1e-36 < value < math.inf), 2.0)
    if x is None:
        return unit

    def error(step: float) -> float:
        *_, estimate = _descent(problem, step, iterations)
        return squared_norm(estimate - x.to(estimate.device)).mean().nan_to_num(math.inf).item()

    return min((unit * 2 ** (power / 2) for power in range(-12, 6)), key=error)


def pa_ladmm(
    context: Context,
    l_x: float | None = None,
    l_z: float | None = None,
    rho: float | None = None,
    lam: float | None = None,
    iterations: int | None = None,
    prior: dict[str, Any] | None = None,
) -> Method:
    """Returns the untrained solver. What is not given is as the model's training started."""
    start: Any = context.config.solver
    own = solver_of(context.model).without_learning(iterations)
    if own is not None and not any((l_x, l_z, rho, lam, prior)):
        return method_of(own, "PA-LADMM", own.title.replace("Gaussian prior", "untrained"))
    given = {"l_x": l_x, "l_z": l_z, "rho": rho, "lam": lam}
    values: Any = {key: value or getattr(start, key) for key, value in given.items()}
    if "auto" in values.values():  # the model was built in Python, with another iteration
        problem = pose_for(context.model, context.data.sample(32).y)
        usual = usual_start(problem.physics, problem.x0, None, problem.y)
        values = {key: usual[key] if value == "auto" else value for key, value in values.items()}
    schedule = Schedule(**values, iterations=iterations or start.iterations)
    regulariser = _untrained_prior(context, prior).to(context.model.schedule.like)
    return method_of(IterationSolver(regulariser, schedule), "PA-LADMM")


def _untrained_prior(context: Context, spec: dict[str, Any] | None) -> Prior:
    if spec is not None:
        return build_part("evaluation.baselines.pa_ladmm.prior", spec, trust=False)
    if not any(weight.requires_grad for weight in context.model.prior.parameters()):
        return context.model.prior
    # The model was built from this spec, so it has already been found trustworthy.
    with torch.random.fork_rng(devices=[]):
        seed_generators(context.config.seed)
        return build_part("prior", context.config.prior, trust=True)


class InnerSteps(Schedule):
    """Standard ADMM, if L_z = ρ: several steps of 1/(L_x + ρ) on each x-subproblem."""

    inner = 5

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        x, u = state["x"], state["u"]
        z = update_z(x, state["z"], u, p, prox)
        for _ in range(self.inner):
            x = update_x(x, z, u, p, gradient(x))
        return {"x": x, "z": z, "u": update_u(x, z, u, p)}


def standard_admm(
    context: Context, l_x: float = 50.0, rho: float = 10.0, lam: float = 1.0, inner: int = 5
) -> Method:
    admm = InnerSteps(l_x, rho, rho, lam, iterations=context.model.schedule.iterations)
    admm.inner = inner
    return WeightedMethod(
        f"ADMM ({inner} inner steps)",
        lambda problem, _: path_of(admm, problem.x0, problem.gradient, L1().prox),
        inner * SOLVES_PER_GRADIENT,
    )
