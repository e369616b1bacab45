"""Calling a user's solver: in workers, through a cache, and with its failures counted.

A solver may change between two calls, and may answer differently in another process. So whatever
comes from a cache or a worker is spot-checked against a real solve in this process.
"""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from tqdm import tqdm

from paladmm.base._batches import as_tensor
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError
from paladmm.physics._named import Packing

from ._given_jacobians import as_matrix
from ._pool import WorkerError, attempt, described, in_workers
from ._solve_cache import SolveCache, are_same

SOLVER_FAILURES = (ArithmeticError, ValueError, RuntimeError, AssertionError)  # at a bad x
_REMEMBERED = 8  # signals whose readings are kept; and as many Jacobians, if they are small
_SMALL = 2**22  # entries of a Jacobian
_PATIENCE = 2.0  # seconds of solves, before a progress bar shows
_ROUNDINGS = 100  # by which a worker's reading may differ; and so many times the solver's noise
_P = ParamSpec("_P")
_T = TypeVar("_T")


@dataclass
class Solver:
    """A user's functions. Copies of a physics share them, as their state may not be copied."""

    function: Callable[[Any], Any]
    jacobian: Callable[[Any], Any] | None
    last_solved: bytes = b""  # the signal that they were last given in this process
    goes_by_value: bool = True  # to the workers; see `pickled`
    rejected: set[Path] = field(default_factory=set)  # folders of other solvers' results

    def __deepcopy__(self, memo: Any) -> "Solver":
        return self


class _StaleCache(Exception):
    """A search has ended on another solver's results."""


@dataclass
class Troubles:
    """What has gone wrong with a solver during one search."""

    shows_progress: bool = False
    failures: int = 0
    first: str = ""
    rough: list[str] = field(default_factory=list)  # entries for which no difference step works
    is_confirming: bool = False
    is_stale: bool = False

    def note(self, error: Exception) -> None:
        self.failures, self.first = self.failures + 1, self.first or described(error)

    @contextlib.contextmanager
    def confirming(self) -> Iterator[None]:
        """Has the block's solves really made, where a cache gave them. See `again_if_stale`."""
        self.is_confirming = True
        try:
            yield
        finally:
            self.is_confirming = False
        if self.is_stale:
            raise _StaleCache

    def __str__(self) -> str:
        solves = "one solve" if self.failures == 1 else f"{self.failures} solves"
        return f"{solves} failed, the first with {self.first}" if self.failures else ""


def again_if_stale(search: Callable[_P, _T]) -> Callable[_P, _T]:
    """Has a search begin again, without the cached solves, if `confirming` disproves them."""

    @functools.wraps(search)
    def repeated(*given: _P.args, **named: _P.kwargs) -> _T:
        while True:
            with contextlib.suppress(_StaleCache):
                return search(*given, **named)

    return repeated


class Solves:
    def __init__(self, solver: Solver, workers: int, folder: Path | None) -> None:
        self.solver, self.workers, self._folder = solver, workers, folder
        self.bounds: tuple[Any, Any] = -np.inf, np.inf
        self.troubles = Troubles()
        self.last_error: Exception | None = None
        self._is_steady = False  # whether it serves one call, in which the solver stays as it is
        self._is_one_search = False  # which reports its troubles, and confirms its end
        self._packing = Packing({})

    def within(self, bounds: tuple[Any, Any], troubles: Troubles | None) -> "Solves":
        other = copy.copy(self)
        other.bounds, other._packing, other._is_steady = bounds, Packing({}), True
        if troubles is not None:
            other.troubles, other._is_one_search = troubles, True
        return other

    def _forget(self) -> None:
        self._shared_batches = 0
        self._readings: dict[bytes, np.ndarray] = {}
        self._jacobians: dict[bytes, Any] = {}
        self._fresh: dict[bytes, np.ndarray] = {}  # the solves by which the cache was checked
        self._cache: SolveCache | None = None
        if self._folder is not None:
            rejected = self.solver.rejected
            self._cache = SolveCache(self._folder, self._packing, self._afresh, rejected)

    def _use(self, packing: Packing) -> None:
        if list(packing.layout.items()) != list(self._packing.layout.items()):
            self._packing = packing
            self._usual: np.ndarray | None = None  # the first readings that it gave
            self._forget()

    def _afresh(self, kind: str, point: np.ndarray) -> Any:
        if (point.clip(*self.bounds) != point).any():
            return None
        if kind == "readings":
            if point.tobytes() not in self._fresh:
                self._fresh[point.tobytes()] = self._solved_here(point)
            return self._fresh[point.tobytes()]
        if self.solver.jacobian is None:
            return None
        ((_, outcome),) = self._mapped(self._jacobian_for([point]), {0: point})
        readings = self._solved_here(point) if self._usual is None else self._usual
        return as_matrix(outcome, self._packing, readings)

    def confirm(self, points: np.ndarray, packing: Packing) -> None:
        """Makes sure, before a call, that what it knows is still the solver's."""
        self._use(packing)
        if not self._is_steady:
            self._readings, self._jacobians, self._fresh = {}, {}, {}
            if self._cache:
                self._cache.doubt()
        if not self._cache or (self._is_one_search and not self.troubles.is_confirming):
            return
        for point in sorted(points, key=np.count_nonzero, reverse=True):
            kept = self._cache.get("readings", point)
            if kept is not None and (self._cache.is_borrowed(point) or not self._is_steady):
                if not are_same(self._afresh("readings", point), kept):
                    self.troubles.is_stale = True
                    self._cache.reject()
                    self._forget()
                return

    def readings(self, points: np.ndarray, packing: Packing) -> list[np.ndarray]:
        """Returns each point's. A point that came lately is not solved again."""
        self._use(packing)
        known = dict(self._readings)
        new = {point.tobytes(): point for point in points if point.tobytes() not in known}
        with self.progress(len(new)) as bar:
            known |= zip(new, self.solved(list(new.values()), bar), strict=True)
        self._readings = dict(list(known.items())[-_REMEMBERED:])
        return [known[point.tobytes()] for point in points]

    def progress(self, total: int) -> tqdm:
        shows = self.troubles.shows_progress and total > 1
        return tqdm(total=total, unit=" solves", leave=False, delay=_PATIENCE, disable=not shows)

    def solved(self, points: list[np.ndarray], bar: Any = None) -> list[np.ndarray]:
        """Returns each point's readings, which are NaN where the solver fails."""
        found: list[Any] = [self._cache and self._cache.get("readings", point) for point in points]
        missing = {k: points[k] for k, readings in enumerate(found) if readings is None}
        if self._usual is None:
            self._usual = next((readings for readings in found if readings is not None), None)
        if bar is not None:
            bar.update(len(points) - len(missing))
        for k, outcome in self._outcomes(missing):
            found[k] = self._checked(outcome)
            if self._cache:
                self._cache.put("readings", points[k], found[k])
            if bar is not None:
                bar.update()
        return found

    def _outcomes(self, points: dict[int, np.ndarray]) -> Iterator[tuple[int, Any]]:
        """Yields what each solve gives. Within a search, batch 1, 2, 4, 8 ... is checked."""
        if self.workers > 1 and len(points) > 1:
            self._shared_batches += 1
            if not self._is_one_search or self._shared_batches.bit_count() == 1:
                return self._checked_in_workers(points)
        return self._mapped(self.solver.function, points)

    def _checked_in_workers(self, points: dict[int, np.ndarray]) -> Iterator[tuple[int, Any]]:
        """Solves one of the points here too, while the workers are busy."""
        k = max(reversed(points), key=lambda k: np.count_nonzero(points[k]))
        signals = {number: self._as_signal(points[number]) for number in [k, *points]}
        causes = []
        for by_value in (self.solver.goes_by_value, not self.solver.goes_by_value):
            ended: dict[int, Any] = {}
            try:
                outcomes = in_workers(self.solver.function, signals, self.workers, by_value)
                here = self._solved_here(points[k])
                while k not in ended:
                    ended.update([next(outcomes)])
            except WorkerError as error:
                causes.append(str(error))
                continue
            if self._agree(here, _as_readings_or_nan(there := ended[k]), points[k]):
                self.solver.goes_by_value = by_value
                return itertools.chain(ended.items(), outcomes)
            ended.update(outcomes)  # joblib warns of jobs that are left
            does = f"fails ({described(there)})" if isinstance(there, Exception) else "differs"
            causes.append(
                f"the black box {does} in a worker, and not in this process. It may depend on "
                f"something that was set up here, such as a library's options: set that inside "
                f"the function, or use one worker"
            )
        raise WorkerError(causes[0])

    def _agree(self, here: np.ndarray, there: np.ndarray, point: np.ndarray) -> bool:
        """Allows for the solver's own noise, as solves a few roundings away show it."""
        if np.isnan(here).all():  # which may be chance
            return True
        if here.shape != there.shape:
            return False
        epsilon = float(np.finfo(here.dtype).eps)
        relative = _ROUNDINGS * epsilon
        if np.allclose(here, there, relative, 0, equal_nan=True):
            return True
        nearby = [(point * (1 + k * epsilon)).clip(*self.bounds) for k in (-8, 8, 16)]
        noise = np.nan_to_num([abs(self._solved_here(other) - here) for other in nearby]).max(0)
        if noise.max() > epsilon**0.5 * np.nanmax(abs(here)):  # a random solver may repeat one
            noise = noise.max()
        return np.allclose(here, there, relative, _ROUNDINGS * noise, equal_nan=True)

    def _solved_here(self, point: np.ndarray) -> np.ndarray:
        ((_, outcome),) = self._mapped(self.solver.function, {0: point})
        return _as_readings_or_nan(outcome)

    def _checked(self, outcome: Any) -> np.ndarray:
        try:
            readings = _as_readings(outcome)
            self._usual = readings if self._usual is None else self._usual
            if readings.shape != self._usual.shape:
                raise InputError(
                    f"it gave readings of shape {readings.shape}, not {self._usual.shape}"
                )
            return readings
        except Exception as error:
            if self._usual is None:
                raise InputError(f"the black box fails: {described(error)}") from error
            self.troubles.note(error)
            self.last_error = error
        if self.troubles.failures == 1 and not self._is_one_search:
            text = f"a solve of the black box failed, and gives NaN: {self.troubles.first}"
            warn(Concern(text, Code.RESCUED))
        return np.full_like(self._usual, np.nan)

    def jacobians(
        self, points: np.ndarray, packing: Packing, differenced: Callable[[np.ndarray], np.ndarray]
    ) -> list[Any]:
        """Returns each point's, from real numbers to real numbers."""
        self._use(packing)
        known = dict(self._jacobians)
        new = {point.tobytes(): point for point in points if point.tobytes() not in known}
        if self.solver.jacobian is None:
            found = [differenced(point) for point in new.values()]
        else:
            found = self._users_jacobians(list(new.values()))
        known |= zip(new, found, strict=True)
        count = _REMEMBERED if np.prod(next(iter(known.values())).shape) < _SMALL else 1
        self._jacobians = dict(list(known.items())[-count:])
        return [known[point.tobytes()] for point in points]

    def _users_jacobians(self, points: list[np.ndarray]) -> list[Any]:
        found = [self._cache and self._cache.get("jacobian", point) for point in points]
        missing = {k: points[k] for k, matrix in enumerate(found) if matrix is None}
        for k, outcome in self._mapped(self._jacobian_for(list(missing.values())), missing):
            assert self._usual is not None
            found[k] = as_matrix(outcome, self._packing, self._usual)
            if self._cache:
                self._cache.put("jacobian", points[k], found[k])
        return found

    def _jacobian_for(self, points: list[np.ndarray]) -> Any:
        """A Jacobian may use the fields of the last solve, as pyGIMLi's does."""
        if [point.tobytes() for point in points] == [self.solver.last_solved]:
            return self.solver.jacobian
        return functools.partial(_after_solving, self.solver.function, self.solver.jacobian)

    def _mapped(self, function: Any, points: dict[int, np.ndarray]) -> Iterator[tuple[int, Any]]:
        """Yields each number with what the function gives or raises, as soon as that has ended."""
        if self.workers > 1 and len(points) > 1:
            signals = {k: self._as_signal(point) for k, point in points.items()}
            yield from in_workers(function, signals, self.workers, self.solver.goes_by_value)
            return
        for k, point in points.items():
            self.solver.last_solved = point.tobytes()
            yield k, attempt(function, self._as_signal(point))

    def _as_signal(self, point: np.ndarray) -> Any:
        parts = self._packing.unpack(torch.tensor(point)[None])
        signal = {name: v[0].numpy() if v.ndim > 1 else v.item() for name, v in parts.items()}
        return signal.get("", signal)


def _as_readings(outcome: Any) -> np.ndarray:
    if isinstance(outcome, Exception):
        raise outcome
    readings = np.atleast_1d(as_tensor(outcome, "what it gives").numpy(force=True))
    return readings if readings.dtype.kind in "fc" else readings.astype(np.float64)


def _as_readings_or_nan(outcome: Any) -> np.ndarray:
    try:
        return _as_readings(outcome)
    except Exception:
        return np.full(1, np.nan)


def _after_solving(function: Callable[[Any], Any], jacobian: Any, x: Any) -> Any:
    function(copy.deepcopy(x))
    return jacobian(x)
