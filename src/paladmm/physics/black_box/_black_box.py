"""Any function of one signal, as a physics."""

import collections
import copy
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, from_real_rows, real_rows
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._base import Physics, differenced_hessian, operator_of
from paladmm.physics._named import Packing
from paladmm.physics.sensors._joined import Joined
from paladmm.physics.sensors._sensors import Sensors

from ._differences import Differences
from ._solves import Solver, Solves, Troubles


class BlackBox(Physics):
    """A physics from any function of one signal, in NumPy or anything else.

    Without a `jacobian` it takes differences, at one call for each entry of x, or two if the solver
    is noisy. A call that raises, exits or gives other readings than the first, once any has
    succeeded, gives NaN: `invert` and the solvers in a metric then take a shorter step.

    Args:
        function: from a float64 array, or a dict of arrays and floats, to the readings.
        jacobian: from the same to ∂readings/∂x, with a row for each reading: dense, sparse or a
            SciPy `LinearOperator`. For a dict, a dict of such.
        workers: processes that share the calls, through joblib.
        step: of the differences, relative to each entry. By default each is measured.
        cache: a folder that keeps every solve, so that a call that was cut off goes on from there.

    >>> BlackBox(np.cumsum)(torch.ones(1, 3))
    tensor([[1., 2., 3.]])
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        jacobian: Callable[[Any], Any] | None = None,
        workers: int = 1,
        step: float | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise InputError("BlackBox takes a function of one signal, and perhaps its jacobian")
        workers = require_count("workers", workers, at_most=_limits.WORKERS)
        folder = None if cache is None else Path(cache).expanduser().absolute()
        self._solves = Solves(Solver(function, jacobian), workers, folder)
        self._step = None if step is None else require_number("step", step, above=0)
        self._differences: Differences | None = None  # that keep their steps, during one search

    def forward(self, x: Any) -> Tensor:
        parts = x if isinstance(x, Mapping) else {"": x}
        parts = {name: as_tensor(part, "x") for name, part in parts.items()}
        rows = (packing := Packing.of(parts)).pack(parts)
        points = rows.numpy(force=True).astype(np.float64).clip(*self._solves.bounds)
        self._solves.confirm(points, packing)
        found = as_tensor(np.stack(self._solves.readings(points, packing)))
        readings = found.to(rows.dtype.to_complex() if found.is_complex() else rows.dtype)
        readings = readings.to(rows.device)
        if not (rows.requires_grad and torch.is_grad_enabled()):
            return readings

        def differenced(point: np.ndarray) -> np.ndarray:
            return (self._differences or Differences(self._step)).at(point, self._solves, packing)

        linked = _Linked.apply(
            rows, real_rows(readings), lambda: self._solves.jacobians(points, packing, differenced)
        )
        return from_real_rows(linked, readings)

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return differenced_hessian(self, x, y, direction)

    def describe_solver(self, device: torch.device) -> str:
        return "a black box, with " + ("differences" if takes_differences(self) else "its Jacobian")


def within(
    physics: Physics, lower: Tensor, upper: Tensor, troubles: Troubles | None = None
) -> Physics:
    """Returns a physics whose black boxes are never called outside bounds on a row of x.

    With `troubles` they start afresh for one search, in which they report there.
    """
    if isinstance(physics, Joined):
        physics = copy.copy(physics)
        physics._modules = {"sensors": within(physics.sensors, lower, upper, troubles)}
    members = physics.built.values() if isinstance(physics, Sensors) else ()
    if isinstance(physics, Sensors) and any(isinstance(member, BlackBox) for member in members):
        return Sensors({n: within(physics[n], lower, upper, troubles) for n in physics.names})
    if isinstance(physics, BlackBox):
        physics, bounds = copy.copy(physics), (lower.numpy(force=True), upper.numpy(force=True))
        physics._solves = physics._solves.within(bounds, troubles)
        physics._differences = Differences(physics._step) if troubles else None
    return physics


def with_cache(box: BlackBox, cache: str) -> BlackBox:
    solver = box._solves.solver
    return BlackBox(solver.function, solver.jacobian, box._solves.workers, box._step, cache)


def takes_differences(physics: Physics) -> bool:
    """Whether any part of a physics' derivative is taken by differences."""
    parts = [*physics.modules(), operator_of(physics)]
    return any(isinstance(part, BlackBox) and not part._solves.solver.jacobian for part in parts)


class _Linked(torch.autograd.Function):
    """Passes the readings on, with the Jacobians that are found only if a gradient needs them."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, readings: Tensor, jacobians: Callable[[], Any]) -> Tensor:
        ctx.jacobians = jacobians
        return readings.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(upstream, ctx.jacobians(), True), None, None


class _Product(torch.autograd.Function):
    """Each row of a batch, times its own matrix or operator, or the transpose of that."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrices: list[Any], is_transposed: bool) -> Tensor:
        ctx.matrices, ctx.is_transposed = matrices, is_transposed
        vectors = rows.numpy(force=True).astype(np.float64)
        products = np.zeros((len(vectors), matrices[0].shape[is_transposed]))
        sharing = collections.defaultdict(list)  # copies of one x have one matrix
        for k in np.flatnonzero(vectors.any(1)):
            sharing[id(matrices[k])].append(k)
        for places in sharing.values():
            matrix = matrices[places[0]].T if is_transposed else matrices[places[0]]
            if isinstance(matrix, LinearOperator):  # whose own functions may take only vectors
                products[places] = [matrix @ vectors[k] for k in places]
            else:
                products[places] = (matrix @ vectors[places].T).T
        return torch.from_numpy(products).to(rows.dtype).to(rows.device)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(upstream, ctx.matrices, not ctx.is_transposed), None, None
