"""The field's usual methods. tools/tune_scattering.py finds their options on validation data."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import inner_product, per_sample
from paladmm.evaluation._choosing import baseline
from paladmm.evaluation._method import Context, Method
from paladmm.physics._base import Physics
from paladmm.priors._base import Prox, SideInformation
from paladmm.priors._bounds import Bounds
from paladmm.priors._total_variation import TotalVariation
from paladmm.solvers._interface import SOLVES_PER_GRADIENT
from paladmm.solvers._ista import Fista
from paladmm.solvers._iteration import Gradient, Variables, path_of
from paladmm.solvers.posing._problem import Problem

from ._krylov import couple
from ._microwave import Microwave
from ._physics import Scattering

_CELLS = (-2, -1)


def _scatters(physics: Physics) -> bool:
    return isinstance(physics, Scattering) and not isinstance(physics, Microwave)


class _Linear:
    """A posed problem's weighted linear maps, between currents χu and fields."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.physics, Scattering)
        self._physics = problem.physics
        self._operators = self._physics._operators(problem.x0)
        self.incident = self._operators.incident

    def radiated(self, currents: Tensor) -> Tensor:
        return self._physics._weighted(self._operators.radiate(currents))

    def radiated_adjoint(self, fields: Tensor) -> Tensor:
        return self._operators.send_back(self._physics._weighted(fields).conj()).conj()

    def within(self, currents: Tensor) -> Tensor:
        return couple(self._operators.spectrum, currents)


def _power(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    return (values.real.square() + values.imag.square()).sum(axes, keepdim=True)


def _contrast(currents: Tensor, fields: Tensor, weights: Tensor) -> Tensor:
    """Returns the real χ ≥ 0 for which χu is nearest to the currents."""
    overlap = (weights * (currents * fields.conj()).real).sum((1, 2), keepdim=True)
    return (overlap / (weights * fields.abs().square()).sum((1, 2), keepdim=True)).clamp(min=0)


def _back_propagated(linear: _Linear, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns currents, their total fields, and weights that make the incident fields alike."""
    sent = linear.radiated_adjoint(y)
    currents = (
        sent
        * _power(sent, _CELLS)
        / _power(linear.radiated(sent), (-1,))[..., None].clamp(min=1e-36)
    )
    return currents, linear.incident + linear.within(currents), 1 / _power(linear.incident, _CELLS)


@baseline(_scatters, "scattered fields of real permittivities", swept=True)
def back_propagation(context: Context) -> Method:
    def path(problem: Problem, _: Tensor | None) -> list[Tensor]:
        return [1 + _contrast(*_back_propagated(_Linear(problem), problem.y))[:, 0, 0]]

    return Method("Back-propagation", path)


class _RestartedFista(Fista):
    """FISTA with Nesterov's momentum, which a sample loses when its step turns back."""

    def start(self, x0: Tensor) -> Variables:
        return super().start(x0) | {"age": x0.real.new_zeros(len(x0))}

    def step(self, state: Variables, p: Any, gradient: Gradient, prox: Prox) -> Variables:
        x, age = state["x"], state["age"]
        beta = per_sample(age / (age + 3), x)
        new = super().step(state, p._replace(beta=beta), gradient, prox)
        ahead = x + beta * (x - state["earlier"])
        return new | {"age": (age + 1) * (inner_product(ahead - new["x"], new["x"] - x) <= 0)}


def _descend(
    gradient: Gradient, x0: Tensor, step: float, lam: float, iterations: int
) -> Iterator[Tensor]:
    prox = next(Bounds(1.0, prior=TotalVariation()).prox_sequence(SideInformation()))
    return path_of(_RestartedFista(iterations, rate=step, lam=lam), x0, gradient, prox)


@baseline(_scatters, "scattered fields of real permittivities")
def born(context: Context, lam: float = 0.01, iterations: int = 50) -> Method:
    """Returns the linearised problem's solver, with total variation and ε ≥ 1."""

    def path(problem: Problem, _: Tensor | None) -> list[Tensor]:
        linear = _Linear(problem)

        def gradient(x: Tensor) -> Tensor:
            residual = linear.radiated((x - 1)[:, None, None] * linear.incident) - problem.y
            return (linear.incident.conj() * linear.radiated_adjoint(residual)).real.sum((1, 2))

        *_earlier, estimate = _descend(gradient, problem.x0, 0.9, lam, iterations)
        return [estimate]

    return Method("Born with TV", path)


@baseline(_scatters, "scattered fields of real permittivities")
def fista_tv(
    context: Context, step: float = 0.5, lam: float = 0.01, iterations: int = 100
) -> Method:
    return Method(
        "FISTA with TV",
        lambda problem, _: _descend(problem.gradient, problem.x0, step, lam, iterations),
        SOLVES_PER_GRADIENT,
    )


@baseline(_scatters, "scattered fields of real permittivities")
def csi(context: Context, iterations: int = 200) -> Method:
    """Returns contrast-source inversion (van den Berg, Kleinman), with ε ≥ 1. It solves no PDE."""

    def path(problem: Problem, _: Tensor | None) -> list[Tensor]:
        linear, y, every = _Linear(problem), problem.y, (2, 3, 4)
        currents, fields, weights = _back_propagated(linear, y)
        contrast, unexplained = _contrast(currents, fields, weights), y - linear.radiated(currents)
        data_weight = 1 / _power(y, (2, 3))[..., None]
        direction = earlier = torch.zeros_like(currents)
        for k in range(iterations):
            state_weight = 1 / _power(contrast * linear.incident, every).clamp(min=1e-36)
            unmet = contrast * fields - currents
            pulled = unmet - linear.within((contrast * unmet).conj()).conj()
            descent = data_weight * linear.radiated_adjoint(unexplained) + state_weight * pulled
            if k:  # Polak-Ribière
                turn = (descent * (descent - earlier).conj()).real.sum(every, keepdim=True)
                direction = direction * turn / _power(earlier, every)
            direction, earlier = descent + direction, descent
            radiated, within = linear.radiated(direction), linear.within(direction)
            cost = data_weight * _power(radiated, (2, 3))[..., None]
            cost = cost + state_weight * _power(direction - contrast * within, every)
            step = (descent * direction.conj()).real.sum(every, keepdim=True) / cost
            currents, fields = currents + step * direction, fields + step * within
            unexplained = unexplained - step[..., 0] * radiated
            contrast = _contrast(currents, fields, state_weight)
        return [1 + contrast[:, 0, 0]]

    return Method("Contrast-source inversion", path)


@baseline(lambda physics: isinstance(physics, Microwave), "complex permittivities", swept=True)
def marching(context: Context) -> Method:
    """Returns the model's own start."""
    return Method("FISTA with TV, up the frequencies", lambda problem, _: [problem.x0])
