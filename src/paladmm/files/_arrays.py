"""Numeric arrays from .npy files. Nothing is ever unpickled."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from paladmm.base import _limits
from paladmm.base._errors import InputError, first_line

from ._guard import note_read

Shape = tuple[int, ...]


@contextlib.contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Turns whatever a decoder raises on a damaged file into one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"truncated or not a valid {kind} file ({first_line(error)})") from error


def require_size(shape: Shape, limit: int | None = _limits.VALUES) -> None:
    if math.prod(shape) == 0:
        raise InputError(f"the array is empty (shape {shape})")
    if limit is not None and math.prod(shape) > limit:
        raise InputError(f"shape {shape} is past the limit of {limit:,} values")


def require_finite(array: np.ndarray, unit: str = "row") -> None:
    if array.dtype.kind in "fc" and not (finite := np.isfinite(array)).all():
        index = np.argmin(finite.reshape(len(array), -1).all(1))
        raise InputError(f"{unit} {index + 1} has a NaN or infinite value")


def npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def read_npy(
    path: Path,
    limit: int | None = _limits.VALUES,
    check: Callable[[Shape], None] = lambda shape: None,
) -> np.ndarray:
    """Returns a file's array. `limit` and `check` see its shape before any data is read."""
    note_read(path)
    with decoding(".npy"), path.open("rb") as file:
        shape, dtype = npy_header(file)
        if dtype.kind not in "biufc":
            raise InputError(f"it holds {dtype} values, not numbers (objects are never unpickled)")
        check(shape)
        require_size(shape, limit)
        if path.stat().st_size - file.tell() < math.prod(shape) * dtype.itemsize:
            raise InputError(f"truncated: the file is too short for its shape {shape}")
        return np.load(path, allow_pickle=False)
