"""One data set in a file: its readings, perhaps with their σ and with gaps."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError, require_choice

from ._blanks import (
    as_matrix,
    with_gaps,
    without_column_numbers,
    without_heading_zero,
)
from ._headings import ROLES, are_complete, guess_roles
from ._settings import read_arrays
from ._text import parse_table, read_text, roles_of_numbers
from ._waveforms import TEXT_SUFFIXES


class DataSet(NamedTuple):
    y: Any  # an array, or one for each sensor
    sigma: Any = None
    note: str = ""  # how the columns were taken


def read_data_set(
    path: Path, shape: tuple[int, ...], columns: str | None = None, decimal: str | None = None
) -> DataSet:
    """Returns readings of this shape. A table has them in that shape, or one in each row."""
    if path.suffix.lower() not in TEXT_SUFFIXES:
        found = read_arrays(path)
        if not isinstance(found, dict):
            return DataSet(shaped(found, shape))
        names = ["y"] if "y" in found else [name for name in found if name != "sigma"]
        if len(names) != 1:
            raise InputError(f"it has {', '.join(found) or 'no arrays'}; name the readings y")
        sigma = found.get("sigma")
        sigma = sigma if sigma is None or not sigma.ndim else shaped(sigma, shape)
        return DataSet(shaped(found[names[0]], shape), sigma)
    given = None if columns is None else _given_roles(columns)
    table, count = parse_table(read_text(path), decimal, True, given), math.prod(shape)
    if len(shape) > 1 and given is None and (matrix := as_matrix(table, shape)) is not None:
        return DataSet(matrix)
    table = without_column_numbers(
        table, lambda values: len(values) == count or values.shape == (1, count)
    )
    table = without_heading_zero(table, lambda column: len(column) == count, may_be_short=True)
    table = with_gaps(table, count)
    if table.values.shape[1] == count != len(table.values):
        table = table.transposed()
    if len(values := table.values) != count:
        cause = f"{table.suspects[0]}, so " if table.suspects and len(values) < count else ""
        raise InputError(
            f"{cause}it has {len(values)} rows, but the physics gives {count} readings"
        )
    roles = guess_roles(table) if given is None else roles_of_numbers(table.positions, given)
    if not are_complete(roles):
        raise InputError("--columns needs one y, or one re and one im; and at most one sigma")
    taken = {role: values[:, k].reshape(shape) for k, role in enumerate(roles)}
    y = taken["y"] if "y" in taken else taken["re"] + 1j * taken["im"]
    if (sigma := taken.get("sigma")) is not None:
        if (lacking := np.flatnonzero(~(sigma.real > 0) & ~np.isnan(y))).size:
            raise InputError(
                f"reading {lacking[0] + 1} has no σ above 0; give one, or blank it too"
            )
        sigma = np.where(np.isnan(y), np.inf, sigma.real)
    return DataSet(y, sigma, f"its columns are taken as {','.join(roles)}" * (len(roles) > 1))


def shaped(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns an array in a shape that it has already, but for axes of length 1, or as a vector."""
    kept = [[side for side in sides if side > 1] for sides in (array.shape, shape)]
    if kept[0] not in (kept[1], [math.prod(shape)]):
        raise InputError(f"it has shape {array.shape}, but {shape} is needed")
    return array.reshape(shape)


def _given_roles(columns: str) -> list[str]:
    words = (word.strip().lower() for word in columns.split(","))
    return [require_choice("each of --columns", word, ROLES) for word in words]
