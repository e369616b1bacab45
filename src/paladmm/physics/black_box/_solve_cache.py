"""A solver's results on disk, with a folder for each run and a file for each signal.

A solver may be a program that nothing here can read, so it is known by its answers. Each run writes
only to a folder of its own. It takes results from an earlier run's folder only if the solver still
gives the oldest and the newest of them, and only those that were there when it began.
"""

import contextlib
import hashlib
import json
import secrets
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, naming
from paladmm.files._atomic import atomic_file
from paladmm.physics._named import Packing

_SAME = 1e-12  # of each number, by which the order of a sum may change it
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class SolveCache:
    """Keeps two kinds of result: "readings" and "jacobian".

    Args:
        afresh: really solves for a kind at a point; gives None where it may not be asked.
        rejected: the folders that have proved to be another solver's.
    """

    def __init__(
        self,
        folder: Path,
        packing: Packing,
        afresh: Callable[[str, np.ndarray], Any],
        rejected: set[Path],
    ) -> None:
        with naming(f"the cache {folder} cannot be made", OSError):
            folder.mkdir(parents=True, exist_ok=True)
        self._stem = folder / _digest(json.dumps(packing.layout).encode())[:8]
        self._runs: dict[Path, dict[str, None]] = {  # each one's files, the oldest first
            run: dict.fromkeys(path.name for path in sorted(run.glob("*.npz"), key=_age))
            for run in sorted(folder.glob(f"{self._stem.name}-*"))
        }
        self._afresh, self._rejected = afresh, rejected
        self._agrees: dict[Path, bool] = {}
        self._has_warned = False
        self._begin_run()

    def _begin_run(self) -> None:
        self._own = Path(f"{self._stem}-{time.time_ns()}-{secrets.token_hex(4)}")
        self._runs[self._own], self._agrees[self._own] = {}, True

    def doubt(self) -> None:
        """Has each run checked again before it is used, this one too."""
        self._agrees = {}

    def get(self, kind: str, point: np.ndarray) -> Any:
        """Returns None for one that is missing, damaged or another solver's."""
        name = _name(kind, point)
        runs = [run for run in reversed(self._runs) if name in self._runs[run]]
        for run in runs:
            if (value := _read(run / name)[1]) is not None and self._is_trusted(run):
                return value
        verdicts = [agrees for run, agrees in self._agrees.items() if run != self._own]
        is_stale = any(self._agrees.get(run) is False for run in runs) and not any(verdicts)
        if is_stale and not self._has_warned:
            self._has_warned = True
            text = f"the solver does not give the results that are kept in {self._stem.parent}"
            warn(Concern(f"{text}, so they are not used", Code.CHANGED_PHYSICS))
        return None

    def put(self, kind: str, point: np.ndarray, value: Any) -> None:
        """An operator is code, and a failure may be gone the next time, so neither is kept."""
        if scipy.sparse.issparse(value) and np.isfinite(value.data).all():
            arrays = {name: getattr(value, name) for name in ("data", "indices", "indptr", "shape")}
        elif isinstance(value, np.ndarray) and np.isfinite(value).all():
            arrays = {"dense": value}
        else:
            return
        if not self._is_trusted(self._own):
            self._begin_run()
        self._own.mkdir(parents=True, exist_ok=True)
        with atomic_file(self._own / _name(kind, point)) as file:
            np.savez(file, x=point, **arrays)
        self._runs[self._own][_name(kind, point)] = None

    def is_borrowed(self, point: np.ndarray) -> bool:
        """Whether a point's readings come from an earlier run."""
        name = _name("readings", point)
        return name not in self._runs[self._own] and any(
            name in self._runs[run] for run in self._agrees
        )

    def reject(self) -> None:
        """Marks all that it has used as another solver's."""
        self._rejected.update(self._agrees)

    def _is_trusted(self, run: Path) -> bool:
        if run not in self._agrees:
            self._agrees[run] = run not in self._rejected and self._still_holds(run)
        return self._agrees[run]

    def _still_holds(self, run: Path) -> bool:
        names = self._runs[run]
        ends = [("readings", names), ("readings", reversed(names)), ("jacobian", reversed(names))]
        try:
            return all(self._gives_first(run, *end) for end in ends)
        except InputError:  # it now fails where it did not
            return False

    def _gives_first(self, run: Path, kind: str, names: Iterable[str]) -> bool:
        """Whether the solver gives the first result of a kind that it may be asked for."""
        for point, kept in (_read(run / name) for name in names if name.startswith(kind)):
            if kept is not None and (now := self._afresh(kind, point)) is not None:
                return are_same(now, kept)
        return True


def are_same(now: Any, kept: Any) -> bool:
    """Compares each number on its own scale, as one array may hold pascals and micrometres."""
    if now.shape != kept.shape or type(now) is not type(kept):
        return False
    if scipy.sparse.issparse(kept):
        return bool((abs(now - kept) - _SAME * abs(kept)).max() <= 0)
    return np.allclose([now.real, now.imag], [kept.real, kept.imag], _SAME, 0, equal_nan=True)


def _read(path: Path) -> tuple[Any, Any]:
    with contextlib.suppress(*_DAMAGE), path.open("rb") as file, np.load(file) as arrays:
        if "dense" not in arrays:
            parts = tuple(arrays[name] for name in ("data", "indices", "indptr"))
            return arrays["x"], scipy.sparse.csr_array(parts, tuple(arrays["shape"]))
        if np.isfinite(dense := arrays["dense"]).all():
            return arrays["x"], dense
    return None, None


def _age(path: Path) -> int:
    return path.stat().st_mtime_ns


def _name(kind: str, point: np.ndarray) -> str:
    return f"{kind}-{_digest(point.tobytes())}.npz"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
