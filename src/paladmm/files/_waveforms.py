"""Reading and writing captures: one, or many in a file."""

import io
import math
from pathlib import Path

import numpy as np

from paladmm._errors import InputError

from ._arrays import read_mat, read_npy, read_npz, require_finite, require_size
from ._atomic import atomic_file
from ._layout import Wanted, arrange, wrong_length
from ._text import Table, read_table

RAW_SUFFIXES = (".cf32", ".fc32", ".c64", ".cfile", ".iq", ".bin", ".raw")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
WAVEFORM_SUFFIXES = (".npy", ".npz", ".mat", *RAW_SUFFIXES, *TEXT_SUFFIXES)


def read_waveforms(path: Path, wanted: Wanted) -> np.ndarray:
    """An array of shape (captures, *wanted.shape), as complex64 or float32."""
    suffix = path.suffix.lower()
    if suffix in TEXT_SUFFIXES:
        captures = _from_table(read_table(path, wanted.decimal), wanted)
    elif suffix in RAW_SUFFIXES:
        captures = _read_raw(path, wanted.shape)
    elif suffix == ".npy":
        captures = _from_array(read_npy(path), wanted)
    elif suffix in (".npz", ".mat"):
        read = read_npz if suffix == ".npz" else read_mat
        captures = _from_array(read(path, wanted.variable), wanted)
    else:
        raise InputError(
            f"this model takes waveforms ({' '.join(WAVEFORM_SUFFIXES)}), "
            f"not {suffix or 'files without a suffix'}"
        )
    if np.iscomplexobj(captures) and not wanted.is_complex:
        raise InputError("it holds complex values, but the model takes real ones")
    with np.errstate(over="ignore"):
        captures = np.array(captures, np.complex64 if wanted.is_complex else np.float32, order="C")
    if not np.isfinite(captures).all():
        raise InputError("it has values too large for float32")
    return captures


def _read_raw(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    count, remainder = divmod(path.stat().st_size, np.dtype("<c8").itemsize)
    if remainder:
        raise InputError("truncated: its size is no whole number of complex64 samples")
    require_size((count,))
    if count % math.prod(shape):
        raise wrong_length(count, math.prod(shape))
    samples = np.fromfile(path, "<c8")
    require_finite(samples, "sample")
    return samples.reshape(-1, *shape)


def _from_table(table: Table, wanted: Wanted) -> np.ndarray:
    if len(wanted.shape) == 1:
        return arrange(table, wanted)
    return _from_array(table.values, wanted)


def _from_array(array: np.ndarray, wanted: Wanted) -> np.ndarray:
    array = np.atleast_1d(array)
    is_row = array.ndim == 2 and len(array) == 1
    require_finite(array[0] if is_row else array, "column" if is_row else "row")
    if array.ndim == 3 and array.shape[2] == 2 and wanted.is_complex and np.isrealobj(array):
        array = array[..., 0] + 1j * array[..., 1]
    if len(wanted.shape) == 1 and array.ndim <= 2:
        values = array.reshape(len(array), -1)
        values = values if np.iscomplexobj(values) else values.astype(np.float64)
        return arrange(Table(values, list(range(values.shape[1])), []), wanted)
    if wanted.shape not in (array.shape, array.shape[1:]):
        is_image = array.ndim == 3 and array.shape[2] in (1, 3, 4) and np.isrealobj(array)
        raise InputError(
            f"it has shape {array.shape}{', like an image' * is_image}, "
            f"but the model takes waveforms of shape {wanted.shape}"
        )
    return array.reshape(-1, *wanted.shape)


def write_waveforms(path: Path, captures: np.ndarray, name: str) -> None:
    """A single capture loses its leading axis. `name` is the variable's in .npz and .mat."""
    suffix, array = path.suffix.lower(), captures[0] if len(captures) == 1 else captures
    with atomic_file(path) as file:
        if suffix == ".npy":
            np.save(file, array)
        elif suffix == ".npz":
            np.savez(file, **{name: array})  # type: ignore[arg-type]
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, {name: array}, oned_as="column")
        elif suffix in RAW_SUFFIXES:
            file.write(array.astype("<c8").tobytes())
        else:
            file.write(_as_text(captures, "," if suffix == ".csv" else "\t").encode())


def _as_text(captures: np.ndarray, delimiter: str) -> str:
    """One sample a row; one capture a column, or two if it is complex."""
    if captures.ndim != 2:
        raise InputError(f"text cannot hold samples of shape {captures.shape[1:]}; use .npy")
    columns = np.ascontiguousarray(captures.T)
    parts = ["re", "im"] if np.iscomplexobj(columns) else ["value"]
    endings = [f"_{k + 1}" for k in range(len(captures))] if len(captures) > 1 else [""]
    header = delimiter.join(part + ending for ending in endings for part in parts)
    text = io.StringIO()
    np.savetxt(
        text, columns.view(columns.real.dtype), "%.8e", delimiter, header=header, comments=""
    )
    return text.getvalue()
