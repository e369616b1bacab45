"""The residuals of one measurement as a function of u, and their Jacobian."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.base._errors import InputError
from paladmm.physics._base import require_graph, uses_autograd
from paladmm.physics._weighted import Weighted, linearise
from paladmm.posing._problem import Problem

from ._unknowns import Unknowns

_VALUES_AT_ONCE, _MOST_COPIES = 2**19, 64
_MOST_ROWS = 2000  # of a Jacobian that is taken by rows where its columns would be differences


class Residuals:
    """r(u) = w · (F(x) − y), as float64 numbers for the readings that exist."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        assert isinstance(problem.physics, Weighted) and len(problem.y) == 1
        self.problem, self.unknowns, self.physics = problem, unknowns, problem.physics.inner
        weights = problem.physics.weights
        weights = torch.complex(weights, weights) if problem.y.is_complex() else weights
        self.present = as_array(weights)[0] > 0
        self.weights, self.y = (as_array(part)[0, self.present] for part in (weights, problem.y))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Returns r, which is NaN where the physics fails."""
        try:
            with torch.no_grad():
                return self.weighted(self.physics(self.signals(u[None])))[0] - self.y
        except (ArithmeticError, ValueError, RuntimeError, AssertionError):
            return np.full_like(self.y, np.nan)

    def signals(self, us: np.ndarray) -> Tensor:
        """Returns the physics' input for rows of u."""
        x0, (lower, upper) = self.problem.x0, map(torch.from_numpy, self.unknowns.limits)
        rows = torch.from_numpy(self.unknowns.signal(us)).to(x0.real.dtype)
        # Rounding to float32 must not cross a bound either.
        rows = rows.where(rows <= upper, rows.nextafter(rows.new_tensor(-torch.inf)))
        rows = rows.where(rows >= lower, rows.nextafter(rows.new_tensor(torch.inf)))
        return from_real_rows(rows.to(x0.device), x0)

    def weighted(self, readings: Tensor) -> np.ndarray:
        return as_array(readings)[:, self.present] * self.weights

    def spread_out(self, values: np.ndarray) -> Tensor:
        """Returns rows of values for the readings that exist, shaped like y with 0 elsewhere."""
        rows, y = np.zeros((len(values), len(self.present))), self.problem.y
        rows[:, self.present] = values
        return from_real_rows(torch.from_numpy(rows).to(y.real.dtype).to(y.device), y)


def as_array(batch: Tensor) -> np.ndarray:
    return real_rows(batch).numpy(force=True).astype(np.float64)


class Jacobian:
    """J = ∂r/∂u at one point, applied to rows of vectors. The physics runs on `copies` of it."""

    def __init__(self, residuals: Residuals, u: np.ndarray, copies: int = _MOST_COPIES) -> None:
        self.shape = len(residuals.y), len(u)
        self._residuals, self._u, self._slope = residuals, u, residuals.unknowns.slope(u)
        largest = max(len(residuals.present), len(u))
        self._copies = max(1, min(copies, min(self.shape), _VALUES_AT_ONCE // largest))
        x = residuals.signals(np.tile(u, (self._copies, 1)))
        self._push: Callable[[Tensor], Tensor] | None = None
        self._graph: tuple[Tensor, Tensor] | None = None
        if uses_autograd(residuals.physics):
            with torch.inference_mode(False), torch.enable_grad():
                point = x.clone().requires_grad_()
                self._graph = traced, _ = require_graph(residuals.physics(point)), point
            self._pull = lambda v: _gradient(traced, point, v)
        else:
            self._pull = lambda v: linearise(residuals.physics, x)[1](v)

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        """Returns Jᵀv for each row v."""

        def product(part: np.ndarray) -> np.ndarray:
            weighted = part * self._residuals.weights
            size = _sizes(weighted)  # float32 holds little more than the units themselves
            return as_array(self._pull(self._residuals.spread_out(weighted / size))) * size

        return _finite(self._in_batches(product, rows) * self._slope)

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Returns Jv for each row v, by autograd if it can be had, and else by differences."""
        if not self._can_push():
            return _finite(self._in_batches(self._differences, rows))
        x0 = self._residuals.problem.x0

        def product(part: np.ndarray) -> np.ndarray:
            assert self._push is not None
            size = _sizes(change := part * self._slope)
            direction = torch.from_numpy(change / size).to(x0.real.dtype).to(x0.device)
            return self._residuals.weighted(self._push(from_real_rows(direction, x0))) * size

        return _finite(self._in_batches(product, rows))

    def matrix(self) -> np.ndarray:
        """Returns J whole, by its rows or its columns, whichever are fewer."""
        readings, unknowns = self.shape
        if 2 * unknowns < readings and (self._can_push() or readings > _MOST_ROWS):
            return self.times(np.eye(unknowns)).T
        firsts = range(0, readings, self._copies)
        units = (np.eye(min(self._copies, readings - k), readings, k) for k in firsts)
        return np.concatenate([self.transposed(rows) for rows in units])

    def _in_batches(
        self, product: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
    ) -> np.ndarray:
        padded = np.pad(rows, ((0, -len(rows) % self._copies), (0, 0)))
        parts = np.split(padded, len(padded) // self._copies)
        return np.concatenate([product(part) for part in parts])[: len(rows)]

    def _can_push(self) -> bool:
        """Whether Jv is the derivative of Jᵀv, or else the backward pass hides from autograd."""
        if self._graph is not None:
            (traced, point), self._graph = self._graph, None
            random = torch.Generator().manual_seed(0)
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    v = torch.randn(traced.shape, dtype=traced.dtype, generator=random)
                    v = v.to(traced.device).requires_grad_()
                    (pulled,) = torch.autograd.grad(traced, point, v, create_graph=True)
                pushed = _gradient(pulled, v, direction := pulled.detach().sgn())
            except RuntimeError:
                return False
            there, back = (
                (as_array(a) * as_array(b)).sum() for a, b in ((pushed, v), (direction, pulled))
            )
            if abs(there - back) <= 1e-3 * abs(back):
                self._push = lambda direction: _gradient(pulled, v, direction)
        return self._push is not None

    def _differences(self, rows: np.ndarray) -> np.ndarray:
        residuals, u = self._residuals, self._u
        unit = np.where(residuals.unknowns.is_log, 1.0, np.abs(u))
        for part in residuals.unknowns.fields:
            unit[part.span] = unit[part.span].max()
        precision = torch.finfo(residuals.problem.x0.dtype).eps
        step = precision ** (1 / 3) / _sizes(rows / np.where(unit > 0, unit, 1))
        with torch.no_grad():
            ahead, behind = (
                residuals.weighted(residuals.physics(residuals.signals(u + sign * step * rows)))
                for sign in (1, -1)
            )
        return (ahead - behind) / (2 * step)


def _gradient(output: Tensor, point: Tensor, v: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return torch.autograd.grad(output, point, v.clone(), retain_graph=True)[0]


def _sizes(rows: np.ndarray) -> np.ndarray:
    largest = np.abs(rows).max(1, keepdims=True)
    return np.where(largest > 0, largest, 1)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError("the physics' derivative has NaN or infinite values; try another x0")
    return values
