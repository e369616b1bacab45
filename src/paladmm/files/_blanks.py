"""Blanks that are missing readings or lost captures, and the labels that pandas adds to a table."""

import logging
import re
from collections.abc import Callable

import numpy as np

from paladmm.base._errors import InputError

from ._text import Table, blank_lines, counts_columns, lines_of

_log = logging.getLogger(__name__)

_INDEX = re.compile(r"(|index|unnamed: 0)", re.I)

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
    blank = set(blank_lines([line.replace("-", "") for line in lines]))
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


def has_column_numbers(table: Table) -> bool:
    """Whether the first of several rows is pandas' heading 0, 1, …, or else is written like it."""
    if min(table.values.shape) < 2 or table.values[0, 0] != 0:
        return False
    return counts_columns(re.findall(r'[^\s,;|"]+', lines_of(table.text)[table.lines[0] - 1]))


def without_first_row(table: Table) -> Table:
    return table._replace(values=table.values[1:], lines=table.lines[1:], first_row=table.lines[1])


def without_column_numbers(table: Table, fits: Fits) -> Table:
    """Returns a table without pandas' heading 0, 1, …, if only the rest `fits`."""
    is_heading = not fits(table.values) and fits(table.values[1:]) and has_column_numbers(table)
    return without_first_row(table) if is_heading else table


def without_index(table: Table) -> Table:
    """Returns a table without a first column of whole numbers that is headed as pandas' index."""
    values, names = table.values, table.headings[-1] if table.headings else []
    if len(names) < 2 or table.positions[0] or not all(names[1:]) or (values[:, 0].real % 1).any():
        return table
    if not _INDEX.fullmatch(names[0]):
        return table
    headings = [line[1:] for line in table.headings]
    return table._replace(values=values[:, 1:], positions=table.positions[1:], headings=headings)


def empty_rows(table: Table) -> list[int]:
    """Returns the lines in or next to the table that have only a row's delimiters."""
    lines, least = lines_of(table.text), max(1, table.values.shape[1] - 1)
    blank = (n for n in blank_lines(lines) if n >= table.lines[0] - 1)
    return [n for n in blank if max(map(lines[n - 1].count, "\t,;|")) >= least]


def with_empty_rows(table: Table) -> Table:
    """Returns the table with NaN for those below its first row: pandas writes a row of NaN so."""
    lines = np.union1d(table.lines, empty_rows(table)).astype(int)
    lines = lines[lines >= table.lines[0]]
    values = np.full((len(lines), table.values.shape[1]), np.nan, table.values.dtype)
    values[np.isin(lines, table.lines)] = table.values
    return table._replace(values=values, lines=lines)


def as_matrix(table: Table, shape: tuple[int, ...], gaps: bool = True) -> np.ndarray | None:
    """Returns the table's values in this shape, without pandas' labels; None if it has another."""
    if gaps and has_column_numbers(table) and with_empty_rows(table).values[1:].shape == shape:
        return with_empty_rows(table).values[1:]  # or the heading would stand in for an empty row
    table = without_column_numbers(without_index(table), lambda values: values.shape == shape)
    return table.values if table.values.shape == shape else None


def require_every_capture(table: Table, count: int, are_rows: bool) -> None:
    """Refuses an empty row or column that stands for a lost capture, as the later ones would move.

    One at the end may be a spreadsheet's padding, so that is only reported, unless pandas wrote it.

    Args:
        count: of the captures that were found.
    """
    if are_rows:
        last = np.inf if has_column_numbers(table) else table.lines[-1] if count > 1 else 0
        empty = {f"row {n}": table.lines[0] < n < last for n in empty_rows(table)}
    else:
        inner = range(table.positions[-min(count, len(table.positions))], table.positions[-1])
        empty = {
            f"column {k + 1}": name.isdigit() or k in inner
            for k, name in table.empty
            if name or (k in inner and not table.headings)
        }
    if lost := [place for place, is_lost in empty.items() if is_lost]:
        raise InputError(f"{lost[0]} is empty, so a capture has only NaN; fill it or delete it")
    if empty:
        _log.warning(f"paladmm: warning: the empty {next(iter(empty))} is not taken as a capture")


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
    headed = without_first_row(table)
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
