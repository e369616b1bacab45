"""Reading and writing captures: one, or many in a file."""

import io
import math
from pathlib import Path

import numpy as np

from paladmm.base._errors import InputError

from ._arrays import read_npy, require_finite
from ._atomic import atomic_file
from ._blanks import (
    as_matrix,
    require_every_capture,
    with_gaps,
    without_column_numbers,
    without_heading_zero,
)
from ._layout import Wanted, arrange, sample_rate_in, wrong_length
from ._samples import SIGMF_SUFFIXES, read_raw, read_sigmf
from ._text import Table, parse_table, read_text
from ._variables import BUNDLE_SUFFIXES, read_number, read_variable, write_variables

RAW_SUFFIXES = (".cf32", ".fc32", ".c64", ".cfile", ".iq", ".bin", ".raw")
_RATE_NAMES = ("fs", "sample_rate", "samplerate", "sampling_rate")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
WAVEFORM_SUFFIXES = (".npy", ".npz", ".mat", *RAW_SUFFIXES, *TEXT_SUFFIXES)
READABLE_SUFFIXES = (*WAVEFORM_SUFFIXES, *SIGMF_SUFFIXES)


def read_waveforms(path: Path, wanted: Wanted) -> np.ndarray:
    """Returns an array of shape (captures, *wanted.shape), in the wanted precision."""
    return read_sampled(path, wanted)[0]


def read_sampled(path: Path, wanted: Wanted) -> tuple[np.ndarray, float | None]:
    """Returns the captures, and the sample rate in Hz if the file tells it."""
    suffix, rate = path.suffix.lower(), None
    if wanted.raw or suffix in RAW_SUFFIXES:
        captures = _from_stream(read_raw(path, wanted.raw or "cf32_le"), wanted)
    elif suffix in SIGMF_SUFFIXES:
        samples, rate = read_sigmf(path)
        captures = _from_stream(samples, wanted)
    elif suffix in TEXT_SUFFIXES:
        table = _read_table(path, wanted)
        captures = _from_table(table, wanted)
        if len(wanted.shape) == 1 and wanted.columns is None:
            rows, columns = table.values.shape
            is_square = rows == columns == captures.shape[1]
            are_rows = (
                wanted.captures == "rows" if is_square else rows != captures.shape[1] <= columns
            )
            require_every_capture(table, len(captures), are_rows)
        rate = sample_rate_in(table) if wanted.any_length else None
    elif suffix == ".npy":
        captures = _from_array(read_npy(path), wanted)
    elif suffix in BUNDLE_SUFFIXES:
        captures = _from_array(read_variable(path, wanted.variable), wanted)
        rate = read_number(path, _RATE_NAMES) if wanted.any_length else None
    else:
        raise InputError(
            f"this model takes waveforms ({' '.join(READABLE_SUFFIXES)}), not "
            f"{suffix or 'files without a suffix'}; raw samples need --raw TYPE, as in cf32_le"
        )
    if np.iscomplexobj(captures) and not wanted.is_complex:
        raise InputError("it holds complex values, but the model takes real ones")
    single = np.dtype(np.complex64 if wanted.is_complex else np.float32)
    dtype = np.promote_types(single, np.float64) if wanted.is_double else single
    with np.errstate(over="ignore"):
        captures = np.array(captures, dtype, order="C")
    if np.isinf(captures).any() or (np.isnan(captures).any() and not wanted.gaps):
        raise InputError("it has values too large for float32")
    return captures, rate


def _read_table(path: Path, wanted: Wanted) -> Table:
    table = parse_table(read_text(path), wanted.decimal, wanted.gaps, wanted.columns)
    length = wanted.shape[-1]
    if wanted.any_length:
        return without_heading_zero(table, lambda column: True)
    if (
        len(wanted.shape) == 2
        and (matrix := as_matrix(table, wanted.shape, wanted.gaps)) is not None
    ):
        return table._replace(values=matrix)
    table = without_column_numbers(table, lambda values: length in values.shape)
    table = without_heading_zero(table, lambda column: len(column) == length, may_be_short=True)
    return with_gaps(table, length) if wanted.gaps else table


def _from_stream(samples: np.ndarray, wanted: Wanted) -> np.ndarray:
    """Returns the captures that follow one another in a stream. Its channels take turns."""
    require_finite(samples, "sample")
    if wanted.any_length:
        channels = math.prod(wanted.shape[:-1])
        if samples.size % channels or samples.shape[1:] not in ((), (channels,)):
            raise InputError(f"the model takes {channels} channels whose samples take turns")
        return samples.reshape(-1, channels).T.reshape(1, *wanted.shape[:-1], -1)
    if samples.ndim == 2 and wanted.is_complex and np.isrealobj(samples) and samples.shape[1] == 2:
        samples = samples @ [1, 1j]
    if wanted.is_complex and np.isrealobj(samples) and not wanted.real_will_do:
        raise InputError("its samples are real, but the model takes complex ones")
    if (
        samples.ndim == 2
        and samples.shape[1:] == wanted.shape[:-1]
        and len(samples) % wanted.shape[-1] == 0
    ):
        return samples.reshape(-1, *wanted.shape[::-1]).transpose(0, 2, 1)
    if len(samples) % math.prod(wanted.shape):
        raise wrong_length(len(samples), math.prod(wanted.shape))
    return samples.T.reshape(-1, *wanted.shape)


def _from_table(table: Table, wanted: Wanted) -> np.ndarray:
    if len(wanted.shape) == 1:
        return arrange(table, wanted)
    if not (wanted.any_length and len(wanted.shape) == 2):
        return _from_array(table.values, wanted)
    series = arrange(table, wanted)
    if len(series) != wanted.shape[0]:
        raise InputError(
            f"it holds {len(series)} series, but the model takes {wanted.shape[0]} channels"
        )
    return series[None]


def _from_array(array: np.ndarray, wanted: Wanted) -> np.ndarray:
    array = np.atleast_1d(array)
    is_row = array.ndim == 2 and len(array) == 1
    present = np.where(np.isnan(array), 0, array) if wanted.gaps else array
    require_finite(present[0] if is_row else present, "column" if is_row else "row")
    if array.ndim == 3 and array.shape[2] == 2 and wanted.is_complex and np.isrealobj(array):
        array = array[..., 0] + 1j * array[..., 1]
    if wanted.any_length and array.ndim == len(wanted.shape) + 1 == 3:
        for captures in (array, array.transpose(0, 2, 1)):
            if captures.shape[1] == wanted.shape[0] and np.iscomplexobj(array) == wanted.is_complex:
                return captures
    if (len(wanted.shape) == 1 or wanted.any_length) and array.ndim <= 2:
        values = array.reshape(len(array), -1)
        values = values if np.iscomplexobj(values) else values.astype(np.float64)
        return _from_table(Table(values, list(range(values.shape[1])), []), wanted)
    if wanted.shape not in (array.shape, array.shape[1:]):
        is_image = array.ndim == 3 and array.shape[2] in (1, 3, 4) and np.isrealobj(array)
        shape = (*wanted.shape[:-1], "any length") if wanted.any_length else wanted.shape
        raise InputError(
            f"it has shape {array.shape}{', like an image' * is_image}, "
            f"but the model takes waveforms of shape {shape}"
        )
    return array.reshape(-1, *wanted.shape)


def write_waveforms(path: Path, captures: np.ndarray, name: str, in_turns: bool = False) -> None:
    """Writes captures, a single one without its first axis. `name` is for .npz and .mat.

    With `in_turns`, a capture's first axis is its channels: columns of text, interleaved if raw.
    """
    suffix, array = path.suffix.lower(), captures[0] if len(captures) == 1 else captures
    if suffix in BUNDLE_SUFFIXES:
        write_variables(path, {name: array})
        return
    with atomic_file(path) as file:
        if suffix == ".npy":
            np.save(file, array)
        elif suffix in RAW_SUFFIXES:
            stream = captures.swapaxes(1, -1) if in_turns else array
            file.write(stream.astype(np.uint8 if name == "bits" else "<c8").tobytes())
        else:
            series = array if in_turns and len(captures) == 1 else captures
            file.write(_as_text(series, "," if suffix == ".csv" else "\t").encode())


def _as_text(captures: np.ndarray, delimiter: str) -> str:
    """Returns a table with a sample a row, and a capture a column, or two if it is complex."""
    if captures.ndim != 2:
        raise InputError(f"text cannot hold samples of shape {captures.shape[1:]}; use .npy")
    columns = np.ascontiguousarray(captures.T)
    parts = ["re", "im"] if np.iscomplexobj(columns) else ["value"]
    endings = [f"_{k + 1}" for k in range(len(captures))] if len(captures) > 1 else [""]
    header = delimiter.join(part + ending for ending in endings for part in parts)
    text = io.StringIO()
    style = "%.16e" if columns.real.dtype == np.float64 else "%.8e"
    style = "%d" if columns.dtype.kind == "u" else style
    np.savetxt(text, columns.view(columns.real.dtype), style, delimiter, header=header, comments="")
    return text.getvalue()
