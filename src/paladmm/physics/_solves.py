"""Calling a user's solver: in workers, through a cache, and with its failures counted."""

import copy
import functools
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from paladmm.base._batches import as_tensor
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, first_line

from ._given_jacobians import as_matrix
from ._named import Packing
from ._sending import send_by_value
from ._solve_cache import SolveCache, open_cache

SOLVER_FAILURES = (ArithmeticError, ValueError, RuntimeError, AssertionError)  # at a bad x
_REMEMBERED = 8  # signals whose readings are kept; and as many Jacobians, if they are small
_SMALL = 2**22  # entries of a Jacobian
_PATIENCE = 2.0  # seconds of solves, before a progress bar shows


class Functions(tuple[Any, Any]):
    """A solver and its Jacobian. Copies of a physics share them, as a state may not be copied."""

    last_solved = b""  # the signal that they were last given in this process

    def __deepcopy__(self, memo: Any) -> "Functions":
        return self


@dataclass
class Troubles:
    """What has gone wrong with a solver during one search."""

    shows_progress: bool = False
    failures: int = 0
    first: str = ""
    rough: list[str] = field(default_factory=list)  # entries for which no difference step works

    def note(self, error: Exception) -> None:
        self.failures, self.first = self.failures + 1, self.first or described(error)

    def __str__(self) -> str:
        solves = "one solve" if self.failures == 1 else f"{self.failures} solves"
        return f"{solves} failed, the first with {self.first}" if self.failures else ""


class Solves:
    def __init__(self, functions: Functions, workers: int, folder: Path | None) -> None:
        self.functions, self.workers, self._folder = functions, workers, folder
        self.bounds: tuple[Any, Any] = -np.inf, np.inf
        self.troubles, self._is_reported = Troubles(), False  # whether a search will tell of them
        self.last_error: Exception | None = None
        self._layout: Any = None

    def within(self, bounds: tuple[Any, Any], troubles: Troubles | None) -> "Solves":
        other = copy.copy(self)
        other.bounds = bounds
        if troubles is not None:
            other.troubles, other._is_reported, other._layout = troubles, True, None
        return other

    def _begin(self, packing: Packing) -> None:
        """Forgets all that it knew of signals of another form."""
        if packing.layout == self._layout:
            return
        self._readings: dict[bytes, np.ndarray] = {}
        self._jacobians: dict[bytes, Any] = {}
        self._usual: np.ndarray | None = None  # the first readings that it gave
        self._cache: SolveCache | None = None
        if self._folder is not None:

            def afresh(kind: str, point: np.ndarray) -> Any:
                if (point.clip(*self.bounds) != point).any():
                    return None
                self._cache, (self._usual,) = None, self.solved([point], packing)
                return (
                    self._usual
                    if kind == "readings"
                    else self._users_jacobians([point], packing)[0]
                )

            self._cache = open_cache(self._folder, packing, afresh, bool(self.functions[1]))
            self._usual = None
        self._layout = packing.layout

    def readings(self, points: np.ndarray, packing: Packing) -> list[np.ndarray]:
        """Returns each point's. A point that came lately is not solved again."""
        self._begin(packing)
        known = dict(self._readings)
        new = {point.tobytes(): point for point in points if point.tobytes() not in known}
        with self.progress(len(new)) as bar:
            known |= zip(new, self.solved(list(new.values()), packing, bar), strict=True)
        self._readings = dict(list(known.items())[-_REMEMBERED:])
        return [known[point.tobytes()] for point in points]

    def progress(self, total: int) -> tqdm:
        shows = self.troubles.shows_progress and total > 1
        return tqdm(total=total, unit=" solves", leave=False, delay=_PATIENCE, disable=not shows)

    def solved(
        self, points: list[np.ndarray], packing: Packing, bar: Any = None
    ) -> list[np.ndarray]:
        """Returns each point's readings, which are NaN where the solver fails."""
        found: list[Any] = [self._cache and self._cache.get("readings", point) for point in points]
        missing = [k for k, readings in enumerate(found) if readings is None]
        if self._usual is None:
            self._usual = next((readings for readings in found if readings is not None), None)
        if bar is not None:
            bar.update(len(points) - len(missing))
        for k, outcome in self._mapped(self.functions[0], {k: points[k] for k in missing}, packing):
            found[k] = self._checked(outcome)
            if self._cache and not np.isnan(found[k]).all():  # a failure may be gone the next time
                self._cache.put("readings", points[k], found[k])
            if bar is not None:
                bar.update()
        return found

    def _checked(self, outcome: Any) -> np.ndarray:
        try:
            if isinstance(outcome, Exception):
                raise outcome
            readings = np.atleast_1d(as_tensor(outcome, "what it gives").numpy(force=True))
            readings = readings if readings.dtype.kind in "fc" else readings.astype(np.float64)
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
        if self.troubles.failures == 1 and not self._is_reported:
            text = f"a solve of the black box failed, and gives NaN: {self.troubles.first}"
            warn(Concern(text, Code.RESCUED))
        return np.full_like(self._usual, np.nan)

    def jacobians(
        self, points: np.ndarray, packing: Packing, differenced: Callable[[np.ndarray], np.ndarray]
    ) -> list[Any]:
        """Returns each point's, from real numbers to real numbers."""
        self._begin(packing)
        known = dict(self._jacobians)
        new = {point.tobytes(): point for point in points if point.tobytes() not in known}
        if self.functions[1] is None:
            found = [differenced(point) for point in new.values()]
        else:
            found = self._users_jacobians(list(new.values()), packing)
        known |= zip(new, found, strict=True)
        count = _REMEMBERED if np.prod(next(iter(known.values())).shape) < _SMALL else 1
        self._jacobians = dict(list(known.items())[-count:])
        return [known[point.tobytes()] for point in points]

    def _users_jacobians(self, points: list[np.ndarray], packing: Packing) -> list[Any]:
        found = [self._cache and self._cache.get("jacobian", point) for point in points]
        missing = {k: points[k] for k, matrix in enumerate(found) if matrix is None}
        function, jacobian = self.functions
        # A Jacobian may use the fields of the last solve, as pyGIMLi's does.
        if [point.tobytes() for point in missing.values()] != [self.functions.last_solved]:
            jacobian = functools.partial(_after_solving, function, jacobian)
        for k, outcome in self._mapped(jacobian, missing, packing):
            assert self._usual is not None
            found[k] = as_matrix(outcome, packing, self._usual)
            if self._cache:
                self._cache.put("jacobian", points[k], found[k])
        return found

    def _mapped(
        self, function: Any, points: dict[int, np.ndarray], packing: Packing
    ) -> Iterator[tuple[int, Any]]:
        """Yields each number with what the function gives or raises, as soon as that has ended."""
        if self.workers == 1 or len(points) < 2:
            for k, point in points.items():
                self.functions.last_solved = point.tobytes()
                yield _attempt(function, k, _as_signal(point, packing))
            return
        import joblib

        for own in filter(None, self.functions):
            send_by_value(own)
        # By default it would make a solver's large work arrays read-only.
        parallel = joblib.Parallel(self.workers, max_nbytes=None, return_as="generator_unordered")
        calls: Iterable[Any] = (
            joblib.delayed(_attempt)(function, k, _as_signal(point, packing))
            for k, point in points.items()
        )
        try:
            yield from parallel(calls)
        except pickle.PicklingError as error:
            cause = str(error.__cause__ or error).strip('"\n ').splitlines()[-1]
            raise WorkerError(
                f"the black box cannot be sent to its workers ({cause}); build what cannot be "
                f"pickled inside the function, or use one worker"
            ) from error
        except BrokenExecutor as error:
            raise WorkerError(
                f"a worker of the black box died or could not start, as when a solver crashes or "
                f"runs out of memory; one worker shows the cause ({first_line(error)})"
            ) from error


class WorkerError(InputError):
    """No other x would help."""


def described(error: Exception) -> str:
    return f"{type(error).__name__}: {first_line(error)}"


def _as_signal(point: np.ndarray, packing: Packing) -> Any:
    parts = packing.unpack(torch.tensor(point)[None])
    signal = {name: v[0].numpy() if v.ndim > 1 else v.item() for name, v in parts.items()}
    return signal.get("", signal)


def _after_solving(function: Callable[[Any], Any], jacobian: Callable[[Any], Any], x: Any) -> Any:
    function(copy.deepcopy(x))
    return jacobian(x)


def _attempt(function: Callable[[Any], Any], number: int, signal: Any) -> tuple[int, Any]:
    """Returns what the function gives or raises. One that wants tensors is given them."""
    try:
        return number, _copied(function(signal))
    except Exception as error:
        if not isinstance(error, TypeError | AttributeError):
            return number, error
        try:
            with torch.no_grad():
                return number, _copied(function(torch.utils._pytree.tree_map(as_tensor, signal)))
        except Exception:
            return number, error


def _copied(outcome: Any) -> Any:
    """A solver may fill the same buffer in each call."""
    if isinstance(outcome, Mapping):
        return {name: _copied(part) for name, part in outcome.items()}
    if isinstance(outcome, Tensor):
        return outcome.detach().clone()
    return outcome.copy() if isinstance(outcome, np.ndarray | list) else outcome
