"""J = ∂r/∂u at one point: through the physics' products, or whole."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows
from paladmm.base._errors import InputError
from paladmm.physics._base import central_difference, require_graph, uses_autograd
from paladmm.physics._weighted import linearise
from paladmm.physics.black_box._black_box import takes_differences

from ._residuals import Residuals, as_array

_VALUES_AT_ONCE = 2**19  # in one batch of the physics
_MOST_COPIES = 64  # of x, in such a batch
_MOST_ROWS = 2000  # of a Jacobian that is taken by rows where its columns would be differences
_SPARSE = 0.1  # share of nonzero entries, below which a sparse product is the faster


class Jacobian(Protocol):
    """J. Its products take a vector, or rows of vectors."""

    accuracy: float  # relative, of a column

    def times(self, steps: np.ndarray) -> np.ndarray:
        """Returns Jδ."""

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        """Returns Jᵀr."""

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        """Returns the diagonal of JᵀW²J, or an estimate of it."""

    def along(self, directions: scipy.sparse.csc_array) -> np.ndarray:
        """Returns J times a sparse matrix."""
        return self.times(directions.T.toarray()).T

    def mixed(self, mixing: np.ndarray | scipy.sparse.csr_array) -> "Jacobian":
        """Returns a square matrix times J."""
        return _Mixed(self, mixing)


class _Probed(Jacobian):
    """A J whose sensitivity comes from random probes."""

    _sensitivity = np.zeros(0), np.zeros(0)

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        if not np.array_equal(self._sensitivity[0], weights):
            rows = self.transposed(weights * signs(16, len(weights), seed=1))
            self._sensitivity = weights.copy(), np.square(rows).mean(0)
        return self._sensitivity[1]


class _Mixed(_Probed):
    def __init__(self, inner: Jacobian, mixing: np.ndarray | scipy.sparse.csr_array) -> None:
        self._inner, self._mixing, self.accuracy = inner, mixing, inner.accuracy

    def times(self, steps: np.ndarray) -> np.ndarray:
        return (self._mixing @ self._inner.times(steps).T).T

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        return self._inner.transposed((self._mixing.T @ residuals.T).T)


class Whole(Jacobian):
    """J as a matrix, which is kept sparse if most of it is 0."""

    def __init__(self, matrix: np.ndarray | scipy.sparse.sparray, accuracy: float) -> None:
        is_large = matrix.size > _VALUES_AT_ONCE
        is_sparse = not isinstance(matrix, np.ndarray) or (
            is_large and np.count_nonzero(matrix) < _SPARSE * matrix.size
        )
        self._matrix = scipy.sparse.csc_array(matrix) if is_sparse else matrix
        self.accuracy = accuracy

    def times(self, steps: np.ndarray) -> np.ndarray:
        return (self._matrix @ steps.T).T

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        return (self._matrix.T @ residuals.T).T

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        if isinstance(self._matrix, np.ndarray):
            return np.einsum("i,ij,ij->j", weights**2, self._matrix, self._matrix)
        return self._matrix.power(2).T @ weights**2

    def along(self, directions: scipy.sparse.csc_array) -> np.ndarray:
        found = self._matrix @ directions
        return found if isinstance(found, np.ndarray) else found.toarray()

    def mixed(self, mixing: np.ndarray | scipy.sparse.csr_array) -> "Whole":
        return Whole(mixing @ self._matrix, self.accuracy)

    def columns(self, places: np.ndarray) -> np.ndarray:
        """Returns a copy of some columns, each as a row."""
        rows = self._matrix.T[places]
        return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows.toarray()


class Products(_Probed):
    """J through the physics, which runs on so many `copies` of x at a time."""

    def __init__(self, residuals: Residuals, u: np.ndarray, copies: int | None = None) -> None:
        self._residuals, self._u, self._slope = residuals, u, residuals.unknowns.slope(u)
        self._shape, physics = (len(residuals.y), len(u)), residuals.physics
        # A hand-written adjoint may solve anew for each copy.
        is_by_hand = hasattr(physics, "vjp") and not residuals.problem.readings.arrangement.layout
        copies = copies or (1 if is_by_hand else _MOST_COPIES)
        largest = max(len(residuals.present), len(u))
        self._copies = max(1, min(copies, *self._shape, _VALUES_AT_ONCE // largest))
        self._x = residuals.signals(np.tile(u, (self._copies, 1)))
        self._graph: tuple[Tensor, Tensor] | None = None
        self._pulled_at = -1
        self.accuracy = 10 * residuals.epsilon
        if takes_differences(physics):  # which keep about two thirds of the digits
            self.accuracy = 10 * self.accuracy ** (2 / 3)
        if uses_autograd(physics):
            with torch.inference_mode(False), torch.enable_grad():
                point = self._x.clone().requires_grad_()
                self._graph = require_graph(physics(point)), point

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        def product(part: np.ndarray) -> np.ndarray:
            weighted = part * self._residuals.weights
            size = _sizes(weighted)  # float32 holds little more than the units themselves
            return as_array(self._pull(self._residuals.spread_out(weighted / size))) * size

        return self._in_batches(product, residuals) * self._slope

    def times(self, steps: np.ndarray) -> np.ndarray:
        if (push := self._push) is None:
            return self._in_batches(self._differences, steps)

        def product(part: np.ndarray) -> np.ndarray:
            size = _sizes(change := part * self._slope)
            direction = torch.from_numpy(change / size).to(self._x.real)
            return self._residuals.weighted(push(from_real_rows(direction, self._x))) * size

        return self._in_batches(product, steps)

    def whole(self) -> Whole:
        """Returns J, by its rows or its columns, whichever are fewer."""
        readings, unknowns = self._shape
        by_columns = 2 * unknowns < readings and (readings > _MOST_ROWS or self._push is not None)
        product = self.times if by_columns else self.transposed
        count, length = (unknowns, readings) if by_columns else (readings, unknowns)
        rows = np.empty((count, length))
        for first in range(0, count, self._copies):
            units = np.eye(min(self._copies, count - first), count, first)
            rows[first : first + len(units)] = product(units)
        return Whole(rows.T if by_columns else rows, self.accuracy)

    def _in_batches(
        self, product: Callable[[np.ndarray], np.ndarray], vectors: np.ndarray
    ) -> np.ndarray:
        rows = np.atleast_2d(vectors)
        padded = np.pad(
            rows, ((0, -len(rows) % self._copies if len(rows) else self._copies), (0, 0))
        )
        parts = np.split(padded, len(padded) // self._copies)
        found = np.concatenate([product(part) for part in parts])[: len(rows)]
        if not np.isfinite(found).all():
            raise InputError("the physics' derivative has NaN or infinite values; try another x0")
        return found if vectors.ndim > 1 else found[0]

    def _pull(self, v: Tensor) -> Tensor:
        physics = self._residuals.physics
        if self._graph is not None:
            return _gradient(*self._graph, v)
        if (vjp := getattr(physics, "vjp", None)) is None:
            return linearise(physics, self._x)[1](v)
        return vjp(self._solved(), v).to(self._x.dtype)

    def _solved(self) -> Tensor:
        """Returns x, where the last solve then was: a derivative may use the fields of that."""
        if self._pulled_at != self._residuals.solves:
            self._residuals.physics(self._x)
            self._pulled_at = self._residuals.solves
        return self._x

    @cached_property
    def _push(self) -> Callable[[Tensor], Tensor] | None:
        """The physics' `jvp`; or the derivative of Jᵀv, unless that hides from autograd."""
        if (jvp := getattr(self._residuals.physics, "jvp", None)) is not None:
            return lambda direction: jvp(self._solved(), direction)
        if self._graph is None:
            return None
        (traced, point), random = self._graph, torch.Generator().manual_seed(0)
        try:
            with torch.inference_mode(False), torch.enable_grad():
                v = torch.zeros(traced.shape, dtype=traced.dtype)
                v[0] = torch.randn(traced.shape[1:], dtype=traced.dtype, generator=random)
                v = v.to(traced.device).requires_grad_()
                (pulled,) = torch.autograd.grad(traced, point, v, create_graph=True)
            pushed = _gradient(pulled, v, direction := pulled.detach().sgn())
        except RuntimeError:
            return None
        there, back = (
            (as_array(a) * as_array(b)).sum() for a, b in ((pushed, v), (direction, pulled))
        )
        is_right = abs(there - back) <= 1e-3 * abs(back)
        return (lambda direction: _gradient(pulled, v, direction)) if is_right else None

    def _differences(self, rows: np.ndarray) -> np.ndarray:
        residuals, u = self._residuals, self._u
        unit = np.where(residuals.unknowns.is_log, 1.0, np.abs(u))
        for part in residuals.unknowns.fields:
            unit[part.span] = unit[part.span].max()
        unit = np.where(unit > 0, unit, 1)
        step = residuals.epsilon ** (1 / 3) / _sizes(rows / unit)
        lower, upper = residuals.unknowns.bounds()
        # Beside a bound, both points move inwards.
        reach = np.abs(step * rows)
        centre = np.minimum(np.maximum(u, lower + reach), upper - reach)
        return central_difference(residuals.predicted, centre, rows, step)


def signs(count: int, size: int, seed: int) -> np.ndarray:
    """Returns rows of random signs, which are the same in every call."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], (count, size))


def _gradient(output: Tensor, point: Tensor, v: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return torch.autograd.grad(output, point, v.clone(), retain_graph=True)[0]


def _sizes(rows: np.ndarray) -> np.ndarray:
    largest = np.abs(rows).max(1, keepdims=True)
    return np.where(largest > 0, largest, 1)
