"""The one reader of the arrays that flags name: a start, bounds, σ, edges, points or conditions.

Their shape is not known beforehand, so a row that is lost or a column too many would go unnoticed.
Whatever can be read in two ways is refused.
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from paladmm.base._errors import InputError

from ._arrays import decoding, read_npy
from ._blanks import Fits, without_heading_zero, without_index
from ._text import Table, blank_lines, counts_columns, lines_of, parse_table, read_text
from ._variables import BUNDLE_SUFFIXES, open_variables
from ._waveforms import TEXT_SUFFIXES

_LIKE_A_NUMBER = re.compile(r"[\s\"'(<>~]*[-+]?[.,]?\d|\D*\d+[.,]\d+\W*$")
_NO_VALUE = re.compile(r"n/?a|null|none|missing|\?|-+|#.+", re.I)
_COMMENTS = ("# ", "%", "//")
_LEAST_COUNTED = 4  # rows, from which a column of 0, 1, 2 and so on is no accident


def read_arrays(path: Path, decimal: str | None = None, fits: Fits = lambda column: True) -> Any:
    """Returns a file's array, or the named arrays or numbers of a .npz, .mat or .json file."""
    if (suffix := path.suffix.lower()) == ".npy":
        return read_npy(path)
    if suffix in TEXT_SUFFIXES:
        return np.atleast_1d(read_table(path, decimal, fits).values.squeeze())
    if suffix == ".json":
        with decoding("JSON"):
            found = json.loads(read_text(path))
            if isinstance(found, dict):
                return {name: np.array(value, float) for name, value in found.items()}
            return np.array(found, float)
    if suffix not in BUNDLE_SUFFIXES:
        raise InputError(f"it must be one of .npy .npz .mat .json {' '.join(TEXT_SUFFIXES)}")
    with open_variables(path) as variables:
        arrays = {name: variable.read() for name, variable in variables.items()}
    return {name: array.squeeze() if suffix == ".mat" else array for name, array in arrays.items()}


def read_numbers(
    path: Path, decimal: str | None = None, fits: Fits = lambda column: True
) -> np.ndarray:
    """Returns the one array of a file."""
    return only_array(read_arrays(path, decimal, fits))


def read_table(path: Path, decimal: str | None, fits: Fits) -> Table:
    """Returns a text file's table, without what pandas adds to it."""
    table = parse_table(read_text(path), decimal)
    _require_every_row(table, lines_of(table.text))
    if (unindexed := without_index(table)) is not table:
        return unindexed
    _require_no_unheaded_index(table)
    return without_heading_zero(table, fits)


def may_be_sigma(column: np.ndarray) -> bool:
    return bool(column[0] != 0)


def only_array(found: Any) -> Any:
    if isinstance(found, dict) and len(found) != 1:
        raise InputError(f"it must hold one array, but has {', '.join(found) or 'none'}")
    return next(iter(found.values())) if isinstance(found, dict) else found


def _require_every_row(table: Table, lines: list[str]) -> None:
    """Refuses a row of numbers that would pass for a heading or a footer, and a blank value."""
    if table.spoilt:
        raise InputError(table.spoilt)
    first, last, is_column = table.lines[0], table.lines[-1], table.values.shape[1] == 1
    blank = blank_lines(lines)
    above = max(set(range(first)).difference(blank))
    is_headed = above > 0 and not lines[above - 1].lstrip().startswith(_COMMENTS)
    names = [cell for cell in table.headings[-1] if cell] if is_headed and table.headings else []
    beside = {above: names + lines[above - 1 : above] * (is_column and is_headed)}
    beside = {} if names and counts_columns(names) else beside
    beside[last + 1] = [line for line in lines[last : last + 1] if not line.startswith(_COMMENTS)]
    for n, cells in beside.items():
        if any(_LIKE_A_NUMBER.match(cell) or _NO_VALUE.fullmatch(cell) for cell in cells):
            raise InputError(f"row {n} is neither a heading nor all numbers: {lines[n - 1][:40]!r}")
    within = [n for n in blank if (above if is_headed else first) < n < last]
    is_double_spaced = len(within) >= len(table.lines) - 1 + is_headed
    if is_column and within and not is_double_spaced:
        raise InputError(f"row {within[0]} is empty, but every entry needs a value")
    is_counted = not is_column and counts_columns(re.split(r"[\s,;|]+", lines[first - 1].strip()))
    if is_counted and not table.headings and (table.values.real % 1).any():
        raise InputError(f"row {first} may number the columns; give them names, or write 0.0 for 0")


def _require_no_unheaded_index(table: Table) -> None:
    values, rows = table.values, np.arange(len(table.values))
    if values.shape[1] < 2 or table.positions[0] or (values[:, 0].real % 1).any():
        return
    if table.headings and all(table.headings[-1][1:]):
        return
    is_counted = (
        len(rows) >= _LEAST_COUNTED
        and values[0, 0] in (0, 1)
        and np.array_equal(values[:, 0] - values[0, 0], rows)
    )
    if is_counted and (values[:, 1:].real % 1).any():
        raise InputError(
            "its first column may only number the rows; drop it, or give each a heading"
        )
