"""The posterior's negative log density, in unconstrained coordinates, within a budget."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, on_device_of, real_rows
from paladmm.base._errors import InputError
from paladmm.physics._weighted import linearise, misfit_and_gradient
from paladmm.physics.black_box._pool import WorkerError
from paladmm.physics.black_box._solves import SOLVER_FAILURES, Troubles
from paladmm.solvers.posing._problem import Problem

from ._likelihood import Likelihood, Settings
from ._supports import checked, log_density, onto_support

_MOST_REDRAWS = 200


class BudgetSpent(Exception):
    """No gradient is left."""


class Coordinates:
    """The map from one unconstrained vector u to named parts, with their prior."""

    def __init__(self, priors: Mapping[Any, Any]) -> None:
        names = {key: key[0] if isinstance(key, tuple) else key for key in priors}
        self._priors = {key: checked(prior, names[key]) for key, prior in priors.items()}
        self._maps = {key: onto_support(prior, names[key]) for key, prior in self._priors.items()}
        self._shapes = {
            key: self._maps[key].inverse_shape(prior.batch_shape + prior.event_shape)
            for key, prior in self._priors.items()
        }
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]
        self.size = sum(self._sizes)

    def draw(self, count: int) -> Tensor:
        """Returns rows of u from the prior. Draws outside its support are made again."""
        rows = torch.full((count, self.size), torch.nan, dtype=torch.float64)
        for _ in range(_MOST_REDRAWS):
            if rows.isfinite().all():
                return rows
            parts = (self._maps[k].inv(prior.sample([count])) for k, prior in self._priors.items())
            rows = rows.where(rows.isfinite(), torch.cat([p.reshape(count, -1) for p in parts], 1))
        raise InputError("most of the prior's draws are outside its own support")

    def parts(self, u: Tensor) -> dict[Any, Tensor]:
        """Returns the parts for a vector u, or for any batch of them."""
        return {key: self._maps[key](part) for key, part in self._split(u).items()}

    def parts_and_log_prior(self, u: Tensor) -> tuple[dict[Any, Tensor], Tensor]:
        parts, total = {}, u.new_zeros(())
        for key, part in self._split(u).items():
            parts[key] = x = self._maps[key](part)
            total = total + log_density(self._priors[key], x)
            total = total + self._maps[key].log_abs_det_jacobian(part, x).sum()
        return parts, total

    def _split(self, u: Tensor) -> dict[Any, Tensor]:
        pairs = zip(self._shapes.items(), u.split(self._sizes, -1), strict=True)
        return {key: part.reshape((*u.shape[:-1], *shape)) for (key, shape), part in pairs}


class Target:
    """Gives the potential and its gradient. Where the solver fails, the potential is infinite.

    u has x's coordinates, and then those of the noise's settings.
    """

    def __init__(
        self,
        problem: Problem,
        of_x: Coordinates,
        likelihood: Likelihood,
        on_gradient: Callable[[], object],
        troubles: Troubles,
    ) -> None:
        self._problem, self._likelihood, self._on_gradient = problem, likelihood, on_gradient
        self.of_x, self.of_noise = of_x, Coordinates(likelihood.priors)
        self.troubles = troubles
        self.spent = self.limit = self.failures = 0
        self.readings = real_rows(problem.y).shape[1]

    def draw(self, count: int) -> Tensor:
        """Returns rows of u from the prior."""
        return torch.cat([self.of_x.draw(count), self.of_noise.draw(count)], 1)

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        self._spend()
        try:
            with torch.enable_grad():
                x, settings, log_prior = self._parts(point := u.detach().requires_grad_())
                misfit, slope = self._misfit(x.detach(), settings)
                (gradient,) = torch.autograd.grad(misfit - log_prior + x @ slope, point)
            if (value := (misfit - log_prior).detach()).isfinite() and gradient.isfinite().all():
                return value, gradient
        except WorkerError:
            raise
        except SOLVER_FAILURES as error:
            self.troubles.note(error)
        self.failures += 1
        return u.new_tensor(math.inf), torch.zeros_like(u)

    def _misfit(self, x: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """Returns −log likelihood, with a graph to the settings, and its slope in x."""
        if self._likelihood.is_plain:
            misfit, slope = misfit_and_gradient(
                self._problem.physics, self._as_signal(x), self._problem.y
            )
            return _as_row(misfit)[0], _as_row(slope)
        residual, pull_back = self._linearised(x)
        misfit = self._likelihood(residual.requires_grad_(), settings)
        return misfit, pull_back(torch.autograd.grad(misfit, residual, retain_graph=True)[0])

    def information(self, u: Tensor, most: int) -> Tensor:
        """Returns JᵀWᵀWJ at u, and the curvature in the noise's settings.

        It is exact if y has at `most` so many numbers, and else from probes.
        """
        size, rows, whitened = self.of_x.size, list[Tensor](), None
        with torch.enable_grad():
            x, settings, _ = self._parts(point := u.detach().requires_grad_())
            for k in range(min(self.readings, most)):
                self._spend()
                residual, pull_back = self._linearised(x.detach())
                if whitened is None:
                    change = torch.zeros_like(residual, requires_grad=True)
                    whitened = self._likelihood.whitened(change, residual, settings)
                if self.readings > most:
                    probe = torch.randn_like(whitened) / most**0.5
                else:
                    probe = (torch.arange(len(whitened)) == k).double()
                slope = pull_back(
                    torch.autograd.grad(whitened, change, probe, retain_graph=True)[0]
                )
                rows += torch.autograd.grad(x, point, slope, retain_graph=True)
        jacobian = torch.stack(rows).nan_to_num(0, 0, 0)
        information = jacobian.T @ jacobian
        if self.of_noise.size:
            hessian = torch.autograd.functional.hessian(
                lambda own: self._likelihood(residual, self.of_noise.parts(own)), u[size:]
            )
            values, axes = torch.linalg.eigh(hessian.nan_to_num(0, 0, 0))
            information[size:, size:] = axes * values.abs() @ axes.T
        return information

    def chi2(self, u: Tensor) -> tuple[float, int]:
        """Returns the mean square of the whitened residuals at u, and their number."""
        x, settings, _ = self._parts(u)
        residual = self._linearised(x)[0]
        whitened = self._likelihood.whitened(residual, residual, settings)
        return whitened.square().mean().item(), len(whitened)

    def _parts(self, u: Tensor) -> tuple[Tensor, Settings, Tensor]:
        """Returns x as one row, the noise's settings, and the log density of u."""
        parts, log_prior = self.of_x.parts_and_log_prior(u[: self.of_x.size])
        x = torch.cat([part.flatten() for part in parts.values()])
        if not self.of_noise.size:
            return x, {}, log_prior
        settings, of_noise = self.of_noise.parts_and_log_prior(u[self.of_x.size :])
        return x, settings, log_prior + of_noise

    def _linearised(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        y = self._problem.y
        clean, pull_back = linearise(self._problem.physics, self._as_signal(x))
        return _as_row(clean - y), lambda v: _as_row(
            pull_back(from_real_rows(on_device_of(y, v[None]), y))
        )

    def _as_signal(self, row: Tensor) -> Tensor:
        return on_device_of(self._problem.x0, row.detach()).view_as(self._problem.x0)

    def _spend(self) -> None:
        if self.spent >= self.limit:
            raise BudgetSpent
        self.spent += 1
        self._on_gradient()


def _as_row(batch: Tensor) -> Tensor:
    return real_rows(batch[..., None])[0].detach().cpu().double()
