"""The table that `restore --conditions` names: a row for each capture, a column for each number."""

import math
from pathlib import Path

import numpy as np

from paladmm.base._errors import InputError
from paladmm.files._settings import read_numbers, read_table
from paladmm.files._waveforms import TEXT_SUFFIXES
from paladmm.models._domain import Domain

_SEPARATE_NUMBERS = 16  # more conditions are a field, such as a source's profile


def read_conditions(
    path: Path, domain: Domain | None, captures: int, decimal: str | None
) -> np.ndarray:
    """Returns the conditions in the order of training. `captures` counts those being restored."""
    if path.suffix.lower() not in TEXT_SUFFIXES or domain is None or domain.conditions is None:
        return read_numbers(path, decimal)
    width = math.prod(domain.conditions)
    table = read_table(
        path, decimal, lambda column: len(column) == (width if width > 1 else captures)
    )
    rows, headings = table.values, next(filter(all, table.headings), [])
    if headings and domain.condition_names:
        return rows[:, domain.condition_columns(headings)]
    if rows.shape[1] == width:
        return rows.reshape(-1, *domain.conditions)
    is_named = bool(headings) and width <= _SEPARATE_NUMBERS
    is_one_set = rows.size == width and len(rows) != captures
    is_one_number_each = rows.shape == (1, captures) and width == 1
    if list(rows.shape) == domain.conditions or (
        not is_named and (is_one_set or is_one_number_each)
    ):
        return rows.squeeze()
    raise InputError(
        f"it has {rows.shape[1]} column(s), but the model takes {width} condition(s); give a "
        f"column for each, and a row for each capture or one row for all"
    )
