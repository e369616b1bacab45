"""A solver's results on disk, with a file for each signal.

A solver may be a program that nothing here can read, so it is known by its answers. A folder of
solves is only used if the solver still gives its oldest and its newest.
"""

import contextlib
import hashlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError
from paladmm.files._atomic import atomic_file

from ._named import Packing

_SAME = 1e-10  # of an answer's size, by which the order of a sum may change it
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class SolveCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, kind: str, point: np.ndarray) -> Any:
        """Returns None for one that is missing or damaged."""
        return _read(self._path(kind, point))[1]

    def put(self, kind: str, point: np.ndarray, value: Any) -> None:
        """An operator is code, and is not kept."""
        if scipy.sparse.issparse(value):
            arrays = {name: getattr(value, name) for name in ("data", "indices", "indptr", "shape")}
        elif isinstance(value, np.ndarray):
            arrays = {"dense": value}
        else:
            return
        with atomic_file(self._path(kind, point)) as file:
            np.savez(file, x=point, **arrays)

    def agrees(self, afresh: Callable[[str, np.ndarray], Any], has_jacobian: bool) -> bool:
        """`afresh` solves again, or gives None for a point that it may not solve."""
        for kind, ends in {"readings": (0, -1), "jacobian": (-1,) * has_jacobian}.items():
            paths = sorted(self._folder.glob(f"{kind}-*.npz"), key=lambda p: p.stat().st_mtime_ns)
            for point, kept in map(_read, dict.fromkeys(paths[end] for end in ends if paths)):
                if (
                    kept is not None
                    and (now := afresh(kind, point)) is not None
                    and not _are_same(now, kept)
                ):
                    return False
        return True

    def _path(self, kind: str, point: np.ndarray) -> Path:
        return self._folder / f"{kind}-{_digest(point.tobytes())}.npz"


def open_cache(
    folder: Path, packing: Packing, afresh: Callable[[str, np.ndarray], Any], has_jacobian: bool
) -> SolveCache:
    """Returns this solver's solves of such signals. Those of other solvers stay beside them."""
    form = _digest(json.dumps(packing.layout).encode())[:8]
    known = sorted(folder.glob(f"{form}-[0-9][0-9][0-9][0-9]"))
    for own in reversed(known):
        with contextlib.suppress(InputError):  # it now fails where it did not
            if (cache := SolveCache(own)).agrees(afresh, has_jacobian):
                return cache
    if known:
        text = (
            f"the solver does not give the results that are kept in {folder}, so they are not used"
        )
        warn(Concern(text, Code.CHANGED_PHYSICS))
    own = folder / f"{form}-{int(known[-1].name[-4:]) + 1 if known else 0:04}"
    try:
        own.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the cache {folder} cannot be made: {error.strerror}") from error
    return SolveCache(own)


def _read(path: Path) -> tuple[Any, Any]:
    with contextlib.suppress(*_DAMAGE), path.open("rb") as file, np.load(file) as arrays:
        if "dense" in arrays:
            return arrays["x"], arrays["dense"]
        parts = tuple(arrays[name] for name in ("data", "indices", "indptr"))
        return arrays["x"], scipy.sparse.csr_array(parts, tuple(arrays["shape"]))
    return None, None


def _are_same(now: Any, kept: Any) -> bool:
    if now.shape != kept.shape or type(now) is not type(kept):
        return False
    if scipy.sparse.issparse(kept):
        return bool(abs(now - kept).max() <= _SAME * abs(kept).max())
    return np.allclose(now, kept, 0, _SAME * np.abs(np.nan_to_num(kept)).max(), equal_nan=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
