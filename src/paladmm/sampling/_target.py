"""The posterior's negative log density, in unconstrained coordinates, within a budget."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.base._errors import InputError
from paladmm.physics._weighted import linearise, misfit_and_gradient
from paladmm.posing._problem import Problem

_SOLVER_FAILURES = (ArithmeticError, ValueError, RuntimeError, AssertionError)


class BudgetSpent(Exception):
    """No gradient is left."""


class Coordinates:
    """The map from one unconstrained vector u to the named parts of x, with their prior."""

    def __init__(self, priors: Mapping[str, Any]) -> None:
        for name, prior in priors.items():
            if not isinstance(prior, Distribution) or getattr(prior.support, "is_discrete", True):
                raise InputError(
                    f"the prior of {name} must be a continuous torch distribution, such as "
                    f"Normal(mean, 1) with a mean of its shape; got {type(prior).__name__}"
                )
        self._priors = dict(priors)
        self._maps = {name: biject_to(prior.support) for name, prior in priors.items()}
        self._dtypes = {name: prior.sample().dtype for name, prior in priors.items()}
        self._shapes = {
            name: self._maps[name].inverse_shape(prior.batch_shape + prior.event_shape)
            for name, prior in priors.items()
        }
        self.size = sum(math.prod(shape) for shape in self._shapes.values())

    def draw(self, count: int) -> Tensor:
        """Returns rows of u from the prior."""
        parts = (self._maps[k].inv(prior.sample([count])) for k, prior in self._priors.items())
        return torch.cat([part.reshape(count, -1).double() for part in parts], 1)

    def _split(self, rows: Tensor) -> dict[str, Tensor]:
        parts = rows.split([math.prod(shape) for shape in self._shapes.values()], 1)
        return {
            name: part.reshape(len(rows), *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def signals(self, rows: Tensor) -> dict[str, Tensor]:
        return {name: self._maps[name](part) for name, part in self._split(rows).items()}

    def signal_and_log_prior(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Returns x as one row, and the log density of u."""
        parts, total = [], u.new_zeros(())
        for name, part in self._split(u[None]).items():
            parts.append(x := self._maps[name](part[0]))
            total = total + self._priors[name].log_prob(x.to(self._dtypes[name])).sum()
            total = total + self._maps[name].log_abs_det_jacobian(part[0], x).sum()
        return torch.cat([part.flatten() for part in parts]), total


class Target:
    """Gives the potential and its gradient. Where the solver fails, the potential is infinite."""

    def __init__(
        self, problem: Problem, coordinates: Coordinates, on_gradient: Callable[[], object]
    ) -> None:
        self._problem, self.coordinates, self._on_gradient = problem, coordinates, on_gradient
        self.spent = self.limit = self.failures = 0
        self.readings = real_rows(problem.y).shape[1]

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        self._spend()
        try:
            with torch.enable_grad():
                point = u.detach().requires_grad_()
                x, log_prior = self.coordinates.signal_and_log_prior(point)
            misfit, slope = misfit_and_gradient(
                self._problem.physics, self._as_signal(x), self._problem.y
            )
            upstream = [slope.flatten().to(x), -torch.ones_like(log_prior)]
            (gradient,) = torch.autograd.grad([x, log_prior], point, upstream)
            value = misfit[0].to(u) - log_prior.detach()
            if value.isfinite() and gradient.isfinite().all():
                return value, gradient
        except _SOLVER_FAILURES:
            pass
        self.failures += 1
        return u.new_tensor(math.inf), torch.zeros_like(u)

    def information(self, u: Tensor, most: int) -> Tensor:
        """Returns JᵀJ at u: exactly if y has at `most` so many numbers, and else from probes."""
        y, count = self._problem.y, self.readings
        probes = torch.eye(count) if count <= most else torch.randn(most, count) / most**0.5
        with torch.enable_grad():
            point = u.detach().requires_grad_()
            x, _ = self.coordinates.signal_and_log_prior(point)
        rows: list[Tensor] = []
        for probe in probes.to(y.real):
            self._spend()
            _, pull_back = linearise(self._problem.physics, self._as_signal(x))
            slope = pull_back(from_real_rows(probe[None], y)).flatten().to(x)
            rows += torch.autograd.grad(x, point, slope, retain_graph=True)
        jacobian = torch.stack(rows).nan_to_num(0, 0, 0)
        return jacobian.T @ jacobian

    def _as_signal(self, row: Tensor) -> Tensor:
        return row.detach().to(self._problem.x0).view_as(self._problem.x0)

    def _spend(self) -> None:
        if self.spent >= self.limit:
            raise BudgetSpent
        self.spent += 1
        self._on_gradient()
