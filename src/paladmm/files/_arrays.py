"""Numeric arrays from .npy, .npz and .mat files. Nothing is ever unpickled."""

import contextlib
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from paladmm._errors import InputError, first_line

MAX_VALUES = 200_000_000

Shape = tuple[int, ...]

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


@contextlib.contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Decoders raise nearly anything on a damaged file; all of it becomes one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"truncated or not a valid {kind} file ({first_line(error)})") from error


def require_size(shape: Shape, limit: int | None = MAX_VALUES) -> None:
    if math.prod(shape) == 0:
        raise InputError(f"the array is empty (shape {shape})")
    if limit is not None and math.prod(shape) > limit:
        raise InputError(f"shape {shape} is past the limit of {limit:,} values")


def require_finite(array: np.ndarray, unit: str = "row") -> None:
    if array.dtype.kind in "fc" and not (finite := np.isfinite(array)).all():
        index = np.argmin(finite.reshape(len(array), -1).all(1))
        raise InputError(f"{unit} {index + 1} has a NaN or infinite value")


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def read_npy(
    path: Path, limit: int | None = MAX_VALUES, check: Callable[[Shape], None] = lambda shape: None
) -> np.ndarray:
    """`limit` and `check` see the shape in the header, before any data is read."""
    with decoding(".npy"), path.open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.kind not in "biufc":
            raise InputError(f"it holds {dtype} values, not numbers (objects are never unpickled)")
        check(shape)
        require_size(shape, limit)
        if path.stat().st_size - file.tell() < math.prod(shape) * dtype.itemsize:
            raise InputError(f"truncated: the file is too short for its shape {shape}")
        return np.load(path, allow_pickle=False)


def _choose(shapes: Mapping[str, Shape], variable: str | None) -> str:
    """The named array, or the only one that is more than a scalar."""
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "none"
    if variable is None:
        names = [name for name, shape in shapes.items() if math.prod(shape) != 1]
        if len(names) > 1:
            raise InputError(f"it holds several arrays ({listing}); pick one with --variable NAME")
        if not names:
            raise InputError("it holds no numeric array (structs and cells are not read)")
        variable = names[0]
    elif variable not in shapes:
        raise InputError(f"it has no numeric array {variable!r}; it has: {listing}")
    require_size(shapes[variable])
    return variable


def read_npz(path: Path, variable: str | None) -> np.ndarray:
    with decoding(".npz"), zipfile.ZipFile(path) as archive:
        shapes = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, dtype = _npy_header(file)
                if dtype.kind in "biufc":
                    shapes[name.removesuffix(".npy")] = shape
        with archive.open(_choose(shapes, variable) + ".npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def read_mat(path: Path, variable: str | None) -> np.ndarray:
    import h5py
    import scipy.io

    with decoding(".mat"):
        if not h5py.is_hdf5(path):
            entries = scipy.io.whosmat(path)
            shapes = {name: shape for name, shape, kind in entries if kind in _MATLAB_NUMBERS}
            name = _choose(shapes, variable)
            return scipy.io.loadmat(path, variable_names=[name])[name]
        with h5py.File(path) as file:
            shapes = {
                name: item.shape[::-1]
                for name in file
                if isinstance(file.get(name, getlink=True), h5py.HardLink)
                and isinstance(item := file[name], h5py.Dataset)
                and not (item.external or item.is_virtual)
                and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _MATLAB_NUMBERS
            }
            stored = file[_choose(shapes, variable)][()].T  # MATLAB stores columns first
            return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
