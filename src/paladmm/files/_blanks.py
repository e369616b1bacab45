"""Missing readings in a table of one row or one column, which only its length gives away."""

import numpy as np

from ._text import Table, blank_lines, lines_of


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
    if len(table.values) < count and len(table.lines):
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
        if len(fitting := {rows for rows in fitting if len(rows) == count}) == 1:
            values = np.full((count, table.values.shape[1]), np.nan, table.values.dtype)
            values[np.isin(fitting.pop(), table.lines)] = table.values
            return values
    return table.values
