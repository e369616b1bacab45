"""Missing readings in a table of one row or one column, which only its length gives away."""

import logging

import numpy as np

from ._text import Table, blank_lines, lines_of

_log = logging.getLogger(__name__)


def with_blank_cells(table: Table, text: str, count: int) -> Table:
    """Returns a single row with NaN in its blank cells, if it has `count` cells in all."""
    line = lines_of(text)[table.first_row - 1]
    for delimiter in "\t;,|":
        filled = [k for k, cell in enumerate(line.split(delimiter)) if cell.strip()]
        if line.count(delimiter) == count - 1 and filled == table.positions:
            values = np.full((1, count), np.nan, table.values.dtype)
            values[:, filled] = table.values
            return table._replace(values=values)
    return table


def with_blank_rows(table: Table, text: str, count: int) -> np.ndarray:
    """Returns the rows. Empty lines are missing readings, if that makes them `count`."""
    values = table.values
    if not len(table.lines):
        return values
    if len(values) >= count:
        return _single_column(table, text, count) if values.shape[1] == 1 else values
    lines = lines_of(text.removesuffix("\n").removesuffix("\r"))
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
        return values
    rows = fitting.pop()
    for end in {rows[0], rows[-1]} - {first, last}:  # or else the file is a reading short
        _log.warning(f"paladmm: warning: the empty row {end} is taken as a missing reading")
    filled = np.full((count, values.shape[1]), np.nan, values.dtype)
    filled[np.isin(rows, table.lines)] = values
    return filled


def _single_column(table: Table, text: str, count: int) -> np.ndarray:
    """Drops pandas' heading, 0. Warns if an empty line may have been a missing reading."""
    lines = lines_of(text)
    if len(table.values) == count + 1 and lines[table.first_row - 1] == "0":
        return table.values[1:]
    empty = [n for n in blank_lines(lines) if table.lines[0] < n < table.lines[-1]]
    if len(table.values) == count and 0 < len(empty) < count - 1:  # or else it is double-spaced
        _log.warning(f"paladmm: warning: the empty row {empty[0]} is not taken as a reading")
    return table.values
