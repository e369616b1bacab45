"""What only a table's length gives away: blanks that are missing readings, and pandas' heading."""

import logging
import re
from collections.abc import Callable

import numpy as np

from ._text import Table, blank_lines, counts_columns, lines_of

_log = logging.getLogger(__name__)

Fits = Callable[[np.ndarray], bool]  # whether an array is of a size that its user can take


def with_gaps(table: Table, count: int) -> Table:
    """Returns the table with NaN in its blank cells or rows, if that makes `count` readings."""
    if len(table.values) == 1:
        table = _with_blank_cells(table, count)
    rows, columns = table.values.shape
    if rows == count and columns == 1:
        first, last = table.lines[[0, -1]]
        unread = np.setdiff1d(blank_lines(lines_of(table.text)), table.lines)
        empty = [int(n) for n in unread if first < n < last]
        if 0 < len(empty) < count - 1:  # or else it is double-spaced
            _log.warning(f"paladmm: warning: the empty row {empty[0]} is not taken as a reading")
    return _with_blank_rows(table, count) if rows < count != columns else table


def _with_blank_cells(table: Table, count: int) -> Table:
    line = lines_of(table.text)[table.first_row - 1]
    for delimiter in "\t;,|":
        filled = [k for k, cell in enumerate(line.split(delimiter)) if cell.strip()]
        if line.count(delimiter) == count - 1 and filled == table.positions:
            values = np.full((1, count), np.nan, table.values.dtype)
            values[:, filled] = table.values
            return table._replace(values=values)
    return table


def _with_blank_rows(table: Table, count: int) -> Table:
    lines = lines_of(table.text.removesuffix("\n").removesuffix("\r"))
    blank = set(blank_lines(lines))
    first, last = table.lines[0], table.lines[-1]
    top = max((n for n in range(first) if n not in blank), default=0)
    bottom = min(
        (n for n in range(last + 1, len(lines) + 1) if n not in blank), default=len(lines) + 1
    )
    fitting = {
        tuple(sorted({*table.lines.tolist(), *(n for n in blank if start < n < end)}))
        for start in (first, top)
        for end in (last, bottom)
    }
    if len(fitting := {rows for rows in fitting if len(rows) == count}) != 1:
        return table
    rows = fitting.pop()
    for end in {rows[0], rows[-1]} - {first, last}:  # or else the file is a reading short
        _log.warning(f"paladmm: warning: the empty row {end} is taken as a missing reading")
    filled = np.full((count, table.values.shape[1]), np.nan, table.values.dtype)
    filled[np.isin(rows, table.lines)] = table.values
    return table._replace(values=filled, lines=np.array(rows))


def without_column_numbers(table: Table, fits: Fits) -> Table:
    """Returns a table without pandas' heading 0, 1, …, if only the rest `fits`."""
    if table.values.shape[1] < 2 or fits(table.values) or not fits(table.values[1:]):
        return table
    line = lines_of(table.text)[table.lines[0] - 1]
    if not counts_columns(re.findall(r'[^\s,;|"]+', line)):
        return table
    return table._replace(values=table.values[1:], lines=table.lines[1:], first_row=table.lines[1])


def without_heading_zero(table: Table, fits: Fits, may_be_short: bool = False) -> Table:
    """Returns a single column without the 0 that pandas writes above one that has no name.

    That 0 may as well be a value. Which of the two `fits` decides, and then how the others are
    written: a program that writes 2.0 or 2.50 would have written 0.0.

    Args:
        may_be_short: warn even if only the whole column fits, as it may then lack a reading.
    """
    values = table.values[:, 0]
    if table.values.shape[1] > 1 or len(values) < 2 or values[0] != 0:
        return table
    lines = lines_of(table.text)
    first, *others = (lines[n - 1].strip('" ') for n in table.lines)
    if first != "0":
        return table
    headed = table._replace(values=table.values[1:], lines=table.lines[1:])
    if not fits(values):
        return headed if fits(values[1:]) else table
    are_whole = {line.lstrip("-").isdigit() for line in others}
    if table.headings or len(are_whole) > 1:  # pandas would not write 2 above 2.5
        return table
    both_fit = fits(values[1:])
    is_heading = both_fit and any(re.search(r"[.,]\d*0$|j\)$", line) for line in others)
    if both_fit or (may_be_short and are_whole == {False}):
        taken = "pandas' heading" if is_heading else "a value, but may be pandas' heading"
        _log.warning(
            f"paladmm: warning: the 0 in row {table.lines[0]} is taken as {taken}; "
            f"write 0.0 for a value, or give the column a name"
        )
    return headed if is_heading else table
