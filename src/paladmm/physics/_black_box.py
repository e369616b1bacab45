"""Any function of one signal, as a physics."""

import collections
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, from_real_rows, real_rows
from paladmm.base._errors import InputError, first_line, require_count, require_number

from ._base import Physics, differenced_hessian, operator_of
from ._joined import Joined
from ._named import Packing
from ._sending import send_by_value
from ._sensors import Sensors

_REMEMBERED = 8  # signals whose readings are kept; and as many Jacobians, if they are small
_SMALL = 2**22  # entries of a Jacobian
_VALUES_AT_ONCE = 2**18  # of the points at which differences are taken
_STEP, _SINGLE_STEP = 1e-6, 1e-3  # relative, for readings in double and in single precision
_RESIZING = 1e3  # of a step that proves far too short or too long


class BlackBox(Physics):
    """A physics from any function of one signal, in NumPy or anything else.

    Without a `jacobian` it takes forward differences, at one call for each entry of x. A call that
    raises, once any has succeeded, gives NaN: `invert` and the solvers in a metric then take a
    shorter step.

    Args:
        function: from a float64 array, or a dict of arrays and floats, to the readings.
        jacobian: from the same to ∂readings/∂x, with a row for each reading: dense, sparse or a
            SciPy `LinearOperator`. For a dict, a dict of such.
        workers: processes that share the calls, through joblib.
        step: of the differences, relative to each entry. By default 10⁻⁶, or 10⁻³ if the readings
            are float32. A solver with a tolerance of its own needs about the root of that.

    >>> BlackBox(np.cumsum)(torch.ones(1, 3))
    tensor([[1., 2., 3.]])
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        jacobian: Callable[[Any], Any] | None = None,
        workers: int = 1,
        step: float | None = None,
    ) -> None:
        super().__init__()
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise InputError("BlackBox takes a function of one signal, and perhaps its jacobian")
        self._functions = _Shared((function, jacobian))
        self._workers = require_count("workers", workers, at_most=_limits.WORKERS)
        self._step = None if step is None else require_number("step", step, above=0)
        self._bounds: tuple[Any, Any] = -np.inf, np.inf
        self._readings: dict[bytes, np.ndarray] = {}
        self._jacobians: dict[bytes, Any] = {}
        self._usual: np.ndarray | None = None  # the first readings that it gave
        self._first: np.ndarray | None = None  # the first signal at which it took differences

    def forward(self, x: Any) -> Tensor:
        parts = x if isinstance(x, Mapping) else {"": x}
        parts = {name: as_tensor(part, "x") for name, part in parts.items()}
        rows = (packing := Packing.of(parts)).pack(parts)
        points = rows.numpy(force=True).astype(np.float64).clip(*self._bounds)
        found = as_tensor(np.stack(self._evaluated(points, packing)))
        readings = found.to(rows.dtype.to_complex() if found.is_complex() else rows.dtype)
        readings = readings.to(rows.device)
        if not (rows.requires_grad and torch.is_grad_enabled()):
            return readings
        linked = _Linked.apply(
            rows, real_rows(readings), lambda: self._jacobians_at(points, packing)
        )
        return from_real_rows(linked, readings)

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return differenced_hessian(self, x, y, direction)

    def describe_solver(self, device: torch.device) -> str:
        return "a black box, with " + ("its Jacobian" if self._functions[1] else "differences")

    def _evaluated(self, points: np.ndarray, packing: Packing) -> list[np.ndarray]:
        """Returns each point's readings. A point that came lately is not solved again."""
        known = dict(self._readings)
        new = {point.tobytes(): point for point in points if point.tobytes() not in known}
        known |= zip(new, self._called(list(new.values()), packing), strict=True)
        self._readings = dict(list(known.items())[-_REMEMBERED:])
        return [known[point.tobytes()] for point in points]

    def _called(self, points: list[np.ndarray], packing: Packing) -> list[np.ndarray]:
        outcomes = self._mapped(self._functions[0], points, packing)
        if self._usual is None and outcomes:
            if isinstance(error := outcomes[0], Exception):
                message = f"the black box fails: {type(error).__name__}: {first_line(error)}"
                raise InputError(message) from error
            self._usual = _as_readings(outcomes[0])
        assert self._usual is not None
        failed = np.full_like(self._usual, np.nan)
        found = [failed if isinstance(o, Exception) else _as_readings(o) for o in outcomes]
        if len({readings.shape for readings in found if readings is not failed}) > 1:
            raise InputError("the black box gives readings of different shapes")
        return found

    def _mapped(self, function: Any, points: list[np.ndarray], packing: Packing) -> list[Any]:
        signals = (_as_signal(point, packing) for point in points)
        if self._workers == 1 or len(points) < 2:
            if points:
                self._functions.last_solved = points[-1].tobytes()
            return [_attempt(function, signal) for signal in signals]
        import joblib

        for own in filter(None, self._functions):
            send_by_value(own)
        # By default it would make a solver's large work arrays read-only.
        return joblib.Parallel(self._workers, max_nbytes=None)(
            joblib.delayed(_attempt)(function, s) for s in signals
        )

    def _jacobians_at(self, points: np.ndarray, packing: Packing) -> list[Any]:
        """Returns each point's Jacobian, from real numbers to real numbers."""
        known = dict(self._jacobians)
        new = {point.tobytes(): point for point in points if point.tobytes() not in known}
        if (jacobian := self._functions[1]) is None:
            found = [self._differences(point, packing) for point in new.values()]
        else:
            assert self._usual is not None
            # A Jacobian may use the fields of the last solve, as pyGIMLi's does.
            if list(new) != [self._functions.last_solved]:
                jacobian = functools.partial(_after_solving, self._functions[0], jacobian)
            outcomes = self._mapped(jacobian, list(new.values()), packing)
            found = [_as_matrix(outcome, packing, self._usual) for outcome in outcomes]
        known |= zip(new, found, strict=True)
        count = _REMEMBERED if np.prod(next(iter(known.values())).shape) < _SMALL else 1
        self._jacobians = dict(list(known.items())[-count:])
        return [known[point.tobytes()] for point in points]

    def _differences(self, point: np.ndarray, packing: Packing) -> np.ndarray:
        (base,) = self._evaluated(point[None], packing)
        precision = np.finfo(base.dtype).eps
        relative = self._step or (_STEP if precision < 1e-10 else _SINGLE_STEP)
        if self._first is None or self._first.shape != point.shape:
            self._first = point.copy()
        sizes = np.maximum(np.abs(point), np.abs(self._first))  # a search may pass through 0
        largest = np.concatenate(
            [np.full(s.stop - s.start, sizes[s].max() or 1) for _, s in packing.spans()]
        )
        steps = relative * np.where(point == 0, largest, np.abs(point))
        # An entry at or near 0 does not tell its own scale, so its step may need to be resized.
        is_unscaled = np.abs(point) < largest / _RESIZING
        base = _as_real(base)
        columns = np.zeros((len(point), base.size))
        lower, upper = (np.broadcast_to(bound, point.shape) for bound in self._bounds)
        pending = np.arange(len(point) * bool(np.isfinite(base).all()))
        for _ in range(6):
            fits = (point + steps <= upper) & (point + steps >= lower)
            moved = np.where(fits, point + steps, point - steps).clip(lower, upper)
            again = []
            for k, readings in self._one_by_one(point, moved, pending, packing):
                change = _as_real(readings) - base
                size = np.linalg.norm(change) / (np.linalg.norm(base) or 1)
                if np.isfinite(size) and moved[k] != point[k]:
                    columns[k] = change / (moved[k] - point[k])
                if not np.isfinite(size):
                    steps[k] *= -0.5
                elif is_unscaled[k] and size < _RESIZING * precision and abs(steps[k]) < largest[k]:
                    steps[k] *= _RESIZING
                elif point[k] == 0 and size > _RESIZING * relative and base.any():
                    steps[k] /= _RESIZING
                else:
                    continue
                again.append(k)
            pending = np.array(again, int)
        return columns.T

    def _one_by_one(
        self, point: np.ndarray, moved: np.ndarray, entries: np.ndarray, packing: Packing
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yields the readings with each entry moved alone. Few of those points exist at a time."""
        count = max(4 * self._workers, _VALUES_AT_ONCE // len(point))
        for part in np.split(entries, range(count, len(entries), count)):
            trials = [np.where(np.arange(len(point)) == k, moved, point) for k in part]
            yield from zip(part, self._called(trials, packing), strict=True)


class _Shared(tuple[Any, Any]):
    """Functions that copies of a physics share: a solver's state may not be copied."""

    last_solved = b""  # the signal that they were last given in this process

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self


def within(physics: Physics, lower: Tensor, upper: Tensor) -> Physics:
    """Returns a physics whose black boxes are never called outside bounds on a row of x."""
    if isinstance(physics, Joined):
        physics = copy.copy(physics)
        physics._modules = {"sensors": within(physics.sensors, lower, upper)}
    members = physics.built.values() if isinstance(physics, Sensors) else ()
    if isinstance(physics, Sensors) and any(isinstance(member, BlackBox) for member in members):
        return Sensors({name: within(physics[name], lower, upper) for name in physics.names})
    if isinstance(physics, BlackBox):
        physics = copy.copy(physics)
        physics._bounds = lower.numpy(force=True), upper.numpy(force=True)
    return physics


def takes_differences(physics: Physics) -> bool:
    """Whether any part of a physics' derivative is taken by differences."""
    parts = [*physics.modules(), operator_of(physics)]
    return any(isinstance(part, BlackBox) and part._functions[1] is None for part in parts)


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


def _as_signal(point: np.ndarray, packing: Packing) -> Any:
    parts = packing.unpack(torch.tensor(point)[None])
    signal = {name: v[0].numpy() if v.ndim > 1 else v.item() for name, v in parts.items()}
    return signal.get("", signal)


def _after_solving(function: Callable[[Any], Any], jacobian: Callable[[Any], Any], x: Any) -> Any:
    function(copy.deepcopy(x))
    return jacobian(x)


def _attempt(function: Callable[[Any], Any], signal: Any) -> Any:
    """Returns what the function gives or raises. One that wants tensors is given them."""
    try:
        return _copied(function(signal))
    except Exception as error:
        if not isinstance(error, TypeError | AttributeError):
            return error
        try:
            with torch.no_grad():
                return _copied(function(torch.utils._pytree.tree_map(as_tensor, signal)))
        except Exception:
            return error


def _copied(outcome: Any) -> Any:
    """A solver may fill the same buffer in each call."""
    if isinstance(outcome, Mapping):
        return {name: _copied(part) for name, part in outcome.items()}
    if isinstance(outcome, Tensor):
        return outcome.detach().clone()
    return outcome.copy() if isinstance(outcome, np.ndarray | list) else outcome


def _as_readings(outcome: Any) -> np.ndarray:
    readings = np.atleast_1d(as_tensor(outcome, "what the black box gives").numpy(force=True))
    return readings if readings.dtype.kind in "fc" else readings.astype(np.float64)


def _as_real(values: np.ndarray) -> np.ndarray:
    return real_rows(torch.from_numpy(values)[None])[0].double().numpy()


def _as_matrix(outcome: Any, packing: Packing, readings: np.ndarray) -> Any:
    """Returns a user's Jacobian with a real row for each reading, or two for a complex one."""
    if isinstance(outcome, Exception):
        raise InputError(f"the black box's jacobian fails: {first_line(outcome)}") from outcome
    widths = {name: span.stop - span.start for name, span in packing.spans()}
    if not isinstance(outcome, Mapping):
        outcome, widths = {"": outcome}, {"": sum(widths.values())}
    blocks: list[Any] = []
    for name, width in widths.items():
        if name not in outcome:
            raise InputError(f"the black box's jacobian has nothing for {name}")
        block, wanted = outcome[name], (readings.size, width)
        if not (scipy.sparse.issparse(block) or isinstance(block, LinearOperator)):
            block = as_tensor(block).numpy(force=True)
        is_operator = isinstance(block, LinearOperator)
        if np.prod(block.shape) != np.prod(wanted) or (
            block.shape != wanted and (is_operator or block.shape == wanted[::-1])
        ):
            raise InputError(f"the black box's jacobian has shape {block.shape}, not {wanted}")
        blocks.append(block if is_operator else block.reshape(wanted))
    if any(isinstance(block, LinearOperator) for block in blocks):
        return _side_by_side([aslinearoperator(b) for b in blocks], np.iscomplexobj(readings))
    if np.iscomplexobj(readings) or not any(map(scipy.sparse.issparse, blocks)):
        matrix = np.hstack([b.toarray() if scipy.sparse.issparse(b) else b for b in blocks])
        parts = [matrix.real, matrix.imag][: 1 + np.iscomplexobj(readings)]
        return np.stack(parts, 1).reshape(-1, matrix.shape[1])
    return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], "csr")


def _side_by_side(blocks: list[LinearOperator], is_complex: bool) -> LinearOperator:
    """Returns the operator of all the blocks' columns, with two real rows for a complex one."""
    ends = np.cumsum([block.shape[1] for block in blocks])

    def times(v: np.ndarray) -> np.ndarray:
        pairs = zip(blocks, np.split(v, ends[:-1]), strict=True)
        total = np.sum([block.matvec(part) for block, part in pairs], 0)
        return total.astype(complex).view(float) if is_complex else total.real

    def transposed(v: np.ndarray) -> np.ndarray:
        v = v[::2] + 1j * v[1::2] if is_complex else v
        try:
            return np.concatenate([block.rmatvec(v).real for block in blocks])
        except NotImplementedError:
            raise InputError("the black box's LinearOperator needs an rmatvec") from None

    shape = blocks[0].shape[0] * (1 + is_complex), int(ends[-1])
    return LinearOperator(shape, times, transposed, dtype=float)
