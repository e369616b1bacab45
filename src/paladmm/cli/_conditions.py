"""The table that `restore --conditions` names: a row for each capture, a column for each number."""

import math
from pathlib import Path

import numpy as np

from paladmm.base._errors import InputError
from paladmm.files._settings import read_numbers
from paladmm.files._text import parse_table, read_text
from paladmm.files._waveforms import TEXT_SUFFIXES
from paladmm.models._domain import Domain

_SEPARATE_NUMBERS = 16  # more conditions are a field, such as a source's profile


def read_conditions(path: Path, domain: Domain, captures: int, decimal: str | None) -> np.ndarray:
    """Returns the conditions in the order of training. `captures` counts those being restored."""
    values = read_numbers(path, decimal)
    if path.suffix.lower() not in TEXT_SUFFIXES or domain.conditions is None:
        return values
    table, width = parse_table(read_text(path), decimal), math.prod(domain.conditions)
    rows = values.reshape(len(table.values), -1)
    # These are the last columns, as the first may have been an index.
    headings = next(
        (line[-rows.shape[1] :] for line in table.headings if all(line[1:] or line)), []
    )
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
        return values
    raise InputError(
        f"it has {rows.shape[1]} column(s), but the model takes {width} condition(s); give a "
        f"column for each, and a row for each capture or one row for all"
    )
