"""The numbers of many lines that are all laid out alike, parsed by NumPy in one call."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

NO_VALUE = re.compile(r"n/?a|null|none|missing|\?|#(n/a|nv|value!|div/0!|ref!|num!)", re.I)
COMMENT_MARKS = ("#", "%", "//")
_LIKE_A_NUMBER = re.compile(r"\s*[-+]?[.,]?\d++[.,]?\d*+([deDE][-+]?\d++)?([-+].*[ij])?\s*")
_SWAPPED = str.maketrans(",.", ".,")


def read_block(
    lines: list[str],
    cells: list[str],
    numbers: Mapping[int, complex | float],
    delimiter: str,
    has_decimal_comma: bool,
    gaps: bool,
) -> np.ndarray | None:
    """Returns the lines' numbers, or None unless each has them where a model row has.

    Args:
        cells: of the model row.
        numbers: of the model row, by their places.
        gaps: whether a number may be missing, and is then NaN.
    """
    is_complex = any(isinstance(number, complex) for number in numbers.values())
    others = {
        k: _text if cell.strip("-") else {cell: 0}.__getitem__  # or as empty as the model's
        for k, cell in enumerate(cells)
        if k not in numbers
    }

    def load(converters: Any) -> np.ndarray | None:
        plain: Iterable[str] = lines
        mark = None if delimiter == " " else delimiter
        if has_decimal_comma:
            plain, mark = (
                (line.translate(_SWAPPED) for line in plain),
                mark and mark.translate(_SWAPPED),
            )
        if is_complex:
            plain = (line.replace("i", "j") for line in plain)
        try:
            found = np.loadtxt(
                plain,
                complex if is_complex else float,
                None,
                mark,
                converters,
                ndmin=2,
                quotechar='"',
            )
        except ValueError:
            return None
        return found[:, list(numbers)] if found.shape == (len(lines), len(cells)) else None

    if (found := load(others)) is None and gaps and not is_complex:
        found = load(others | dict.fromkeys(numbers, _number_or_nan))
    if found is None or np.isinf(found).any():
        return None
    is_missing = np.isnan(found)
    return None if (is_missing.all(1) if gaps else is_missing).any() else found


def _text(cell: str) -> int:
    if cell.lstrip().startswith(COMMENT_MARKS) or _LIKE_A_NUMBER.fullmatch(cell):
        raise ValueError(cell)
    return 0


def _number_or_nan(cell: str) -> float:
    if "_" in cell:  # Python would take 1_0 for 10
        raise ValueError(cell)
    try:
        return float(cell)
    except ValueError:
        if cell.strip("- ") and not NO_VALUE.fullmatch(cell.strip()):
            raise
        return math.nan
