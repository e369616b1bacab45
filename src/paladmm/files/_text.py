"""Tables of numbers in text, as MATLAB, NumPy, oscilloscopes and spreadsheets write them."""

import cmath
import collections
import contextlib
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError

from ._blocks import COMMENT_MARKS, NO_VALUE, read_block
from ._guard import note_read
from ._marks import MARKS, MILLIONS, Marks, Place, decimal_mark, may_be_unclear

MAX_TEXT_BYTES = 200_000_000

# Numbers read the same in every single-byte code page, so one stands for them all.
_ENCODINGS = ["utf-8", "utf-8-sig", "cp1252"]
_ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
_LOOKALIKES = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_SAMPLED = 200
_WIDTH_SAMPLED = 2000
_CHARACTERS_SAMPLED = 40_000
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 8, 2**14  # lines that are given to NumPy
_BRACKETED_PAIR = re.compile(r"\(\s*([-+]?\d*\.\d+[\w+-]*)\s*,\s*([-+]?\d*\.\d+[\w+-]*)\s*\)")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.,]+(?:e[-+]?\d+)?[ij])", re.I)
_UNIT = re.compile(r"\s+[(\[](?!nan|inf)[^\W\d][^()\[\]]*[)\]]", re.I)
_SPOILT = re.compile(r"[(<>~]?[-+]?\d+[.,]\d{3,}(e[-+]?\d+)?[^\d:/]{1,6}")
_EMBEDDED_NUMBER = re.compile(r"[^\d=:]{0,12}?([-+]?\d+\.\d{3,}(?:e[-+]?\d+)?)[^\d]{0,12}", re.I)
_AROUND_A_NUMBER = "[]'=\" "
_SPACED_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([\xa0\u202f\u2009]\d{3})+(?![\d.])")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}([{}]\d{{3}})+([{}]\d*)?"  # by its marks of thousands and decimals
_BY_SPACES = re.compile(_GROUPED.format(" ", ".,"))
_BY_COMMAS = re.compile(_GROUPED.format(",", "."))
_BY_APOSTROPHES = re.compile(_GROUPED.format("'\u2019", ".,"))
_ALL_ZEROS = str.maketrans("123456789", "0" * 9)
_THREE_DIGITS = re.compile(r"[.,]\d{3}(?!\d)")
_LEADING_ZERO = re.compile(r"0\d")
_MATLAB_FACTOR = re.compile(r"^ *(1\.0e[-+]\d+) \*\s*$", re.M)  # above a matrix that it displays
_R_POSITION = re.compile(r"\s*\[\d+\] ")
# Julia's and Mathematica's spellings, and what Python writes for them.
_DIALECTS = [
    (re.compile(pattern), plain)
    for pattern, plain in (
        (r"(?<=[\d.])`+[\d.]*", ""),
        (r"(?<=[\d.])\*\^(?=[-+]?\d)", "e"),
        (r"(?<=\.\d)(\d*)f(?=-?\d)", r"\1e"),
        (r"(?<=[\d.])(im\b|\s*\*\s*(I|im)\b)", "j"),
        (r"([\d.] +[-+] +\d*\.\d*(?:e[-+]?\d+)?) +I\b", r"\1j"),
        (r"Complex\[([^,\]]+),\s*([^,\]]+)\]", r"\1+\2j"),
        (r"^\s*Complex(F\d\d|\{Float\d\d\})\[", "["),
    )
]
_HAS_DIALECT = re.compile(r"[`^fmI\[]")


class Table(NamedTuple):
    values: np.ndarray  # rows × numeric columns; complex only if a cell was written so
    positions: list[int]  # where those columns stand in the file, from 0
    headings: list[list[str]]  # the text above each of them, line by line
    first_row: int = 0  # the line of a text file on which the numbers start; 0 for other files
    suspects: tuple[str, ...] = ()  # cells that were passed over, and may explain a wrong length
    lines: np.ndarray = np.zeros(0, int)  # of a text file, for each row of values
    spoilt: str = ""  # a fault in the row above the numbers, if that looks like one of them
    labels: tuple[str, ...] = ()  # the text at the start of each row, if the rows are few
    others: tuple[str, ...] = ()  # the headings of the columns that hold no numbers
    text: str = ""  # of a text file
    empty: tuple[tuple[int, str], ...] = ()  # the columns that hold nothing: place and heading

    def transposed(self) -> "Table":
        headings = [list(self.labels)] if self.labels else []
        return Table(self.values.T, list(range(len(self.values))), headings)


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: dict[int, complex | float]
    # The rows right above it that have their numbers in the same places: their lines and numbers.
    above: tuple[np.ndarray, np.ndarray] | None = None

    def written(self, positions: Iterable[int]) -> Iterator[tuple[Place, str]]:
        for k in positions:
            if k in self.numbers:
                yield (self.line, k), self.cells[k].strip(_AROUND_A_NUMBER)

    def shows(self, mark: str, positions: Iterable[int]) -> bool:
        """Whether one of these numbers has a decimal mark that can be nothing else."""
        numbers = self.written(positions if mark in "".join(self.cells) else ())
        return any(decimal_mark(number) == mark for _, number in numbers)

    def cells_at(self, positions: list[int]) -> list[str]:
        return [self.cells[i] if i < len(self.cells) else "" for i in positions]

    def is_full(self, positions: list[int]) -> bool:
        return self.numbers.keys() >= set(positions)


def read_text(path: Path) -> str:
    import chardet

    note_read(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"it is past the limit of {MAX_TEXT_BYTES // 10**6} MB for text")
    raw = path.read_bytes()
    found = chardet.detect(raw, max_bytes=MAX_TEXT_BYTES, include_encodings=_ENCODINGS)
    text = raw.decode(found["encoding"] or "utf-8", "replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            "it is binary, not text; for raw samples pass --raw cf32_le, or their type"
        )
    if text.isascii():
        return text
    return "\n".join(line if line.isascii() else _normalised(line) for line in lines_of(text))


def _normalised(line: str) -> str:
    line = _SPACED_THOUSANDS.sub(lambda number: "".join(number[0].split()), line)
    return unicodedata.normalize("NFKC", line).translate(_LOOKALIKES)


def parse_table(
    text: str, decimal: str | None = None, gaps: bool = False, roles: list[str] | None = None
) -> Table:
    """Returns the table in a text.

    Args:
        decimal: "point" or "comma", for the numbers that can be read in two ways.
        gaps: whether a blank cell or a placeholder is NaN.
        roles: of the columns, as the user gave them. One to "skip" has no say in the others' marks.
    """
    if factor := _MATLAB_FACTOR.search(text, 0, _WIDTH_SAMPLED):
        table = parse_table(text.replace(f"{factor[1]} *", "", 1), decimal, gaps, roles)
        return table._replace(values=float(factor[1]) * table.values)
    numbers, lines = _filled_lines(text)
    reader = _RowReader(numbers, lines, _find_delimiter(numbers, lines, decimal), gaps)
    reader = reader._replace(mark=reader.usual_mark())
    rows, positions, start = reader.read()
    if not _has_plain_points(rows[start:], positions, reader, decimal):
        rows, positions, start = _with_thousands(reader, rows, positions, start, decimal, roles)
    return _tabulate(rows, positions, start, gaps)._replace(text=text)


def roles_of_numbers(positions: list[int], roles: list[str]) -> list[str]:
    """Returns the columns' roles. The user may count all columns, or only those with numbers."""
    if len(roles) == len(positions):
        return roles
    if len(roles) > positions[-1] and set(roles[positions[-1] + 1 :]) <= {"skip"}:
        return [roles[position] for position in positions]
    raise InputError(f"--columns names {len(roles)} columns, but it has {len(positions)}")


class _RowReader(NamedTuple):
    """Parses a few lines cell by cell, and leaves those between two that are alike to NumPy.

    Either way, a number's last point or comma is taken for a decimal mark.
    """

    numbers: np.ndarray
    lines: list[str]
    delimiter: str
    gaps: bool
    mark: str = ""  # the decimal one for NumPy, which fails on the other; "" to do without NumPy

    def usual_mark(self) -> str:
        """Returns the mark in a few lines. A wrong one costs only time."""
        if len(self.lines) <= _FEWEST_AT_ONCE:
            return ""
        for k in np.linspace(0, len(self.lines) - 1, 10, dtype=int)[:0:-1]:
            if re.search(r"\d,\d", line := self.lines[k][:_WIDTH_SAMPLED]):
                row = _parse(0, line, self.delimiter)
                if any(n.rfind(",") > n.rfind(".") for _, n in row.written(row.numbers)):
                    return ","
        return "."

    def read(self) -> tuple[list[_Row], list[int], int]:
        """Returns the rows, the columns of numbers, and the count of headings."""
        rows = [row for row in self._rows() if any(row.cells)]
        return rows, *_find_numbers(rows, self.gaps)

    def _rows(self) -> Iterator[_Row]:
        if not self.mark:
            yield from map(self.row, range(len(self.lines)))
            return
        yield (last := self.row(0))
        for start in range(0, len(self.lines) - 1, _MOST_AT_ONCE):
            end = min(start + _MOST_AT_ONCE, len(self.lines) - 1)
            first, last = last, self.row(end)
            yield from self._after(first, start, last, end)

    def row(self, k: int) -> _Row:
        text = _in_plain_spelling(self.lines[k])
        if self.gaps and text == '""':  # as pandas writes a gap in a single column
            text = "nan"
        return _parse(int(self.numbers[k]), text, self.delimiter)

    def _after(self, first: _Row, start: int, last: _Row, end: int) -> Iterator[_Row]:
        """Yields the rows after the first, up to the last. Where NumPy fails, it tries halves."""
        if end - start < _FEWEST_AT_ONCE:
            yield from [*map(self.row, range(start + 1, end)), last]
            return
        if last.numbers and first.numbers.keys() == last.numbers.keys():
            lines, layout = self.lines[start + 1 : end], (last.cells, last.numbers, self.delimiter)
            if (block := read_block(lines, *layout, self.mark == ",", self.gaps)) is not None:
                yield last._replace(above=(self.numbers[start + 1 : end], block))
                return
        row = self.row(middle := (start + end) // 2)
        yield from self._after(first, start, row, middle)
        yield from self._after(row, middle, last, end)


def _in_plain_spelling(line: str) -> str:
    if _HAS_DIALECT.search(line):
        for pattern, plain in _DIALECTS:
            line = pattern.sub(plain, line)
    return line


def _filled_lines(text: str) -> tuple[np.ndarray, list[str]]:
    """Returns the lines that are not empty, and their numbers.

    A vector that R or Mathematica wrapped at the screen's edge is unwrapped.
    """
    lines = lines_of(text)
    is_filled = list(map(bool, map(str.strip, lines)))
    numbers, lines = np.flatnonzero(is_filled) + 1, list(itertools.compress(lines, is_filled))
    if lines and all(map(_R_POSITION.match, lines)):
        cells = [_SPACED_IMAGINARY.sub(r"\1", line).split()[1:] for line in lines]
        return numbers.repeat(list(map(len, cells))), list(itertools.chain(*cells))
    if lines and "{" in lines[0][:3] and lines[-1].rstrip().endswith("}"):
        rows = re.findall(r"\{([^{}]*)\}", " ".join(lines))
        return np.full(len(rows), numbers[0]), rows
    return numbers, lines


def _number(cell: str) -> complex | float | None:
    """Returns a number; None for text; NaN for a placeholder, so that its row is reported."""
    text = cell.strip(_AROUND_A_NUMBER).lower()
    if text.endswith(("i)", "j)")):  # round a real number, brackets may mean a minus sign
        text = text.strip("() ")
    number = _read_number(text)
    # 100,200,300 is read only once the delimiter is known, and 1 200 may be two numbers.
    unread = (NO_VALUE, _SPOILT, MILLIONS, _BY_SPACES)
    if number is None and any(kind.fullmatch(text) for kind in unread):
        return cmath.nan
    return number


def _read_number(text: str) -> complex | float | None:
    """Takes the last point or comma for the decimal mark."""
    if _BY_APOSTROPHES.fullmatch(text):
        text = re.sub("['\u2019]", "", text)
    if "," in text:
        thousands, mark = ".," if text.rfind(",") > text.rfind(".") else ",."
        if thousands in text and not re.fullmatch(_GROUPED.format(thousands, mark), text):
            return None
        text = text.replace(thousands, "").replace(",", ".")
    if "_" in text or text in ("i", "j"):  # Python would take these; here they are headings
        return None
    text = re.sub(r"(?<=\d)d(?=[-+\d])", "e", text).replace("+-", "-")
    try:
        return complex(text[:-1] + "j") if text.endswith(("i", "j")) else float(text)
    except ValueError:
        return None


def _parse(line: int, text: str, delimiter: str) -> _Row:
    is_comment = text.lstrip().startswith(COMMENT_MARKS) and not NO_VALUE.match(text)
    text = text.lstrip("#%/ ") if is_comment else text.partition(" # ")[0]
    if "(" in text or " " in text:
        text = _SPACED_IMAGINARY.sub(r"\1", _BRACKETED_PAIR.sub(r"\1+\2j", text))
    if delimiter == " ":
        text = " ".join(_UNIT.sub("", text).split())
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell of absurd length: this is not the delimiter
        cells = [text[:20] + "…"]
    cells = [cell.strip() for cell in cells]
    if is_comment:  # it may be a heading, but is never data
        return _Row(-line, cells, {})
    if "_" not in text:
        with contextlib.suppress(ValueError):  # one call, as a row may have a million cells
            return _Row(line, cells, dict(enumerate(np.array(cells, float).tolist())))
    numbers = {i: n for i, cell in enumerate(cells) if (n := _number(cell)) is not None}
    return _Row(line, cells, numbers)


def _find_delimiter(numbers: np.ndarray, all_lines: list[str], decimal: str | None) -> str:
    """Returns the delimiter under which most of the text is numbers."""
    # Of long lines, fewer tell as much.
    width = min(len(all_lines[len(all_lines) // 2]), _WIDTH_SAMPLED) if all_lines else 1
    count = min(_LINES_SAMPLED, _CHARACTERS_SAMPLED // width)
    sample = [_in_plain_spelling(line[:_WIDTH_SAMPLED]) for line in all_lines[-count:]]
    lines = list(zip(numbers[-count:], sample, strict=True))
    text = "".join(line for _, line in lines)
    absent = [delimiter for delimiter in _DELIMITERS if delimiter not in text]
    tried = [delimiter for delimiter in _DELIMITERS if delimiter not in absent[1:]]  # all alike
    parsed = {d: [_parse(n, line, d) for n, line in lines] for d in tried}

    def unread(delimiter: str) -> int:
        return sum(
            sum(map(str.isdigit, cell))
            for row in parsed[delimiter]
            for i, cell in enumerate(row.cells)
            if cmath.isnan(row.numbers.get(i, cmath.nan))
            and not (len(row.cells) > 1 and delimiter in "\t;" and _BY_SPACES.fullmatch(cell))
        )

    def data(delimiter: str) -> list[_Row]:
        return [row for row in parsed[delimiter] if row.numbers]

    least = min(map(unread, tried))
    best = [delimiter for delimiter in tried if unread(delimiter) == least]
    if "," not in best or all(len(row.cells) == 1 for row in data(",")):
        return best[0]
    if _heading_names_the_cells(all_lines, data(",")):
        return ","
    # Commas part whole numbers just as well as they mark decimals, but 0,05 is no pair.
    cells = [cell for row in data(",") for cell in row.cells]
    only_whole = not any("." in cell or "," in cell for cell in cells)
    is_spaced = all(re.search(r"\d, +[-+.\d]", line) for _, line in lines[-2:])
    has_leading_zero = any(map(_LEADING_ZERO.match, cells))
    # Nor is 3,001, or 2,757 above 661. Without a flag, 2,757.5 above 3 may be a pair above a gap.
    parted = [",".join(row.cells) for row in data(",") if len(row.cells) > 1]
    is_ragged = len(parted) < len(data(",")) and (only_whole or decimal == "point")
    may_be_thousands = not is_spaced and all(map(_BY_COMMAS.fullmatch, parted))
    if len(best) > 1 and may_be_thousands and decimal == "comma" and not only_whole:
        raise InputError(
            f"{parted[0]} has a decimal point, against --decimal comma; pass --decimal point"
        )
    if len(best) > 1 and may_be_thousands and (is_ragged or has_leading_zero):
        return next(delimiter for delimiter in best if delimiter != ",")
    if only_whole and decimal != "point" and has_leading_zero:
        if len(best) == 1:
            raise InputError(
                "commas seem both to part the cells and to mark decimals; save it with semicolons, "
                "or pass --decimal point if these are whole numbers"
            )
    elif len(best) == 1 or decimal == "point" or (decimal is None and is_spaced):
        return ","
    elif decimal is None:
        raise InputError(
            f"row {data(',')[0].line}: the comma may part two cells or mark decimals; "
            f"pass --decimal point or --decimal comma"
        )
    return next(delimiter for delimiter in best if delimiter != ",")


def _heading_names_the_cells(lines: list[str], data: list[_Row]) -> bool:
    """Whether the line above the numbers has a name for each cell that commas would part."""
    heading, names = "", []
    for line in lines[:_LINES_SAMPLED]:
        if 0 in (row := _parse(1, line[:_WIDTH_SAMPLED], ",")).numbers:
            break
        if any(row.cells):
            is_named = not row.numbers or (not row.cells[0] and counts_columns(row.cells[1:]))
            heading, names = line, row.cells if is_named else []
    # "Pressure, bar" is one name, and 1,05 is one number.
    return (
        ", " not in heading
        and all(names[1:])
        and all(len(row.cells) == len(names) for row in data if 0 in row.numbers)
        and len(names) > 1
        and not any(_LEADING_ZERO.match(cell) for row in data for cell in row.cells[1:])
    )


def _has_plain_points(
    rows: list[_Row], positions: list[int], reader: _RowReader, decimal: str | None
) -> bool:
    """Whether every mark is a decimal point. It is quick, as a row may be very long."""
    cells = "\n".join(["\n".join(row.cells) for row in rows])
    if decimal == "comma" or reader.mark == "," or "," in cells or re.search(r"\.\d{3}\.", cells):
        return False
    return bool(decimal) or reader.delimiter == "," or any(r.shows(".", positions) for r in rows)


def _with_thousands(
    reader: _RowReader,
    rows: list[_Row],
    positions: list[int],
    start: int,
    decimal: str | None,
    roles: list[str] | None,
) -> tuple[list[_Row], list[int], int]:
    """Corrects the numbers whose point or comma has been taken for a decimal one, and is not."""
    if not _THREE_DIGITS.search("\n".join(reader.lines)):
        return rows, positions, start
    # pandas' heading is whole, whatever stands below it.
    data = rows[start + counts_columns(rows[start].cells) :]
    written = [number for row in data for number in row.written(positions)]
    is_a_vector = not start and sum(bool(row.numbers) for row in data) == 1
    if any(row.above for row in data):  # NumPy does not tell how its numbers were written
        if (more := _samples_of_blocks(reader, data, positions, written, decimal)) is None:
            reader = reader._replace(mark="")
            return _with_thousands(reader, *reader.read(), decimal, roles)
        written += more
    marks = Marks(written, is_a_vector)
    skipped = set()
    if roles:
        with contextlib.suppress(InputError):  # they may be those of the rows
            named = zip(positions, roles_of_numbers(positions, roles), strict=True)
            skipped = {position for position, role in named if role == "skip"}
    on_line = {row.line: row for row in data}
    for (line, k), value in marks.in_thousands(reader.delimiter, decimal, skipped).items():
        on_line[line].numbers[k] = value
    return rows, positions, start


def _samples_of_blocks(
    reader: _RowReader,
    rows: list[_Row],
    positions: list[int],
    written: list[tuple[Place, str]],
    decimal: str | None,
) -> list[tuple[Place, str]] | None:
    """Returns more numbers, enough to judge those that NumPy read; None if it takes them all.

    Args:
        written: the numbers that were not left to NumPy, which include all with the other mark.
    """
    if decimal and MARKS[decimal] != reader.mark:
        return None
    other = "." if reader.mark == "," else ","
    has_other = any(other in number for _, number in written)
    if (decimal and not has_other) or Marks(written, False).agree_on(reader.mark):
        return []
    if has_other or reader.mark == ",":
        return None
    # A line of each layout shows whether a column may have 661 beside 3.001.
    lines = np.concatenate([np.r_[row.above[0] if row.above else [], row.line] for row in rows])
    indices = np.flatnonzero(np.isin(reader.numbers, lines)).tolist()
    text = "\n".join([reader.lines[k] for k in indices])
    alike = dict(zip(text.translate(_ALL_ZEROS).split("\n"), indices, strict=True))
    layouts = {re.sub("-?0+", "0", line): k for line, k in alike.items()}
    more: list[tuple[Place, str]] = []
    for k in layouts.values():
        own = list(reader.row(k).written(positions))
        more += own
        if any(decimal_mark(number) for _, number in own):
            break
    return None if may_be_unclear(more) else more


def counts_columns(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _find_numbers(rows: list[_Row], gaps: bool) -> tuple[list[int], int]:
    """Returns the columns of numbers, and the count of headings. It mends those in `rows`."""
    votes: collections.Counter[tuple[int, ...]] = collections.Counter()
    for row in rows:
        votes[tuple(row.numbers)] += len(row.numbers) + (row.above[1].size if row.above else 0)
    if not votes.total():
        raise InputError("it holds no numbers")
    positions = list(votes.most_common(1)[0][0])
    if gaps:  # most rows may have one
        fuller = (key for key in votes if set(key) > set(positions) and votes[key] > 2 * len(key))
        positions = list(max(fuller, key=len, default=positions))
    if len(positions) < len(rows[0].cells) and _is_a_plain_data_frame(rows):
        is_indexed = not rows[0].cells[0]  # without an index, the heading may yet be a row
        rows[0] = rows[0]._replace(numbers={}) if is_indexed else rows[0]
        return list(range(len(rows[0].cells))), int(is_indexed)

    def has_text(row: _Row) -> bool:
        dashes = "-" if gaps and row.numbers else ""  # for a missing reading
        return any(cell.strip(dashes) and i not in row.numbers for i, cell in enumerate(row.cells))

    def first_full_row() -> int:
        for index, row in enumerate(rows):
            if row.is_full(positions):
                return index
        raise InputError("it holds no numbers but those of its columns")

    for top in {0, max(0, first_full_row() - 1)}:  # a title may stand above them
        if _has_column_numbers(rows[top:]):
            rows[top] = rows[top]._replace(numbers={})
    start = max((k + 1 for k in range(first_full_row()) if has_text(rows[k])), default=0)
    if start and _lacks_index_heading(rows[start - 1], rows[start]):
        rows[start - 1] = rows[start - 1]._replace(cells=["", *rows[start - 1].cells])
    return positions, start


def _is_a_plain_data_frame(rows: list[_Row]) -> bool:
    """Whether pandas' heading counts the columns, and each cell below it is a number or empty."""
    names = rows[0].cells
    if len(rows) < 2 or rows[0].line < 0 or not counts_columns(names[not names[0] :]):
        return False
    return all(
        len(row.cells) == len(names) and sum(map(bool, row.cells)) == len(row.numbers)
        for row in rows[1:]
    )


def _tabulate(rows: list[_Row], positions: list[int], start: int, gaps: bool) -> Table:
    """Returns the table. Text may come only above the numbers, below them or in its own columns."""
    full = [index for index, row in enumerate(rows) if row.is_full(positions)]
    full = full or list(range(start, len(rows)))  # every row has a gap
    headings = [row.cells_at(positions) for row in rows[:start]]
    values: list[Any] = []
    lines: list[Any] = []
    for index, row in enumerate(rows[start:], start):
        cells = row.cells_at(positions)
        if row.line < 0 or (not row.numbers and (index > full[-1] or cells in headings)):
            continue
        for position, cell in zip(positions, cells, strict=True):
            number = row.numbers.get(position)
            if gaps and (cell.lower().strip("-") in ("", "nan") or NO_VALUE.fullmatch(cell)):
                continue
            if number is None or not cmath.isfinite(number):
                fault = f"{cell!r} is not a finite number" if cell else "the cell is missing"
                if _BY_SPACES.fullmatch(cell):
                    fault = f"{cell!r} may be one number or several; save it without the spaces"
                raise InputError(f"row {row.line}, column {position + 1}: {fault}")
        if len(row.numbers) > len(positions) and not _are_settings(row, positions):
            raise InputError(
                f"row {row.line} has {len(row.numbers)} numbers where others have {len(positions)}"
            )
        if row.above:
            places = {position: k for k, position in enumerate(row.numbers)}
            padded = np.pad(row.above[1], ((0, 0), (0, 1)), constant_values=np.nan)
            values.append(padded[:, [places.get(position, -1) for position in positions]])
            lines.append(row.above[0])
        values.append([[row.numbers.get(position, cmath.nan) for position in positions]])
        lines.append([row.line])
    array = np.concatenate(values)
    lines_read = np.concatenate(lines)
    suspects = _suspect_cells(rows, positions, start, full[-1], lines_read)
    spoilt = _fault_in_first_row(rows[start - 1], positions, array) if start else ""
    top = next(row.above[0][0] if row.above else row.line for row in rows[full[0] :])
    labels = tuple(row.cells[0] for row in rows[start:] if row.numbers and 0 not in row.numbers)
    labels = labels if len(labels) == len(array) else ()
    names = rows[start - 1].cells if start else []
    others = tuple(names[k] for k in sorted(set(range(len(names))).difference(positions)))
    table = Table(
        array, positions, headings, int(top), suspects, lines_read, spoilt, labels, others
    )
    data = [row for row in rows[start:] if row.numbers]
    unused = sorted(set(range(len(data[0].cells))).difference(positions))
    empty = [k for k in unused if not any(row.cells_at([k])[0] for row in data)]
    return table._replace(empty=tuple((k, "".join(names[k : k + 1])) for k in empty))


def _lacks_index_heading(heading: _Row, first: _Row) -> bool:
    """Whether the rows' numbers have no heading, as R writes a table and pandas prints one."""
    is_one_short = 2 <= len(heading.cells) == len(first.cells) - 1 and all(first.cells)
    return is_one_short and not heading.numbers and first.cells[0] in ("0", "1")


def _fault_in_first_row(row: _Row, positions: list[int], values: np.ndarray) -> str:
    """Returns what spoils a supposed heading whose numbers are like those in their columns."""
    known, unread = {}, []
    for column, (position, cell) in enumerate(zip(positions, row.cells_at(positions), strict=True)):
        embedded = _EMBEDDED_NUMBER.fullmatch(cell)
        number = row.numbers.get(position, float(embedded[1]) if embedded else None)
        if number is not None:
            known[column] = number
        if position not in row.numbers:
            unread.append((position, cell))
    numbers = np.array(list(known.values()))
    if (
        row.line < 0
        or not unread
        or 2 * len(known) < len(positions)
        or not np.isfinite(numbers).all()
    ):
        return ""
    sizes = np.abs(np.nan_to_num(values[:, list(known)]))
    are_alike = (abs(numbers) <= 2 * sizes.max(0)) & (abs(numbers) >= sizes.min(0) / 100)
    steps = np.diff(numbers.real)
    is_axis = len(numbers) > 2 and ((steps > 0).all() or (steps < 0).all()) and 0 not in known
    are_labels = not (numbers.real % 1).any() and (values.real % 1).any()
    if not are_alike.all() or is_axis or are_labels:
        return ""
    position, cell = unread[0]
    return f"row {row.line}, column {position + 1}: {cell[:30]!r} is not a number"


def _has_column_numbers(rows: list[_Row]) -> bool:
    """Whether the heading is pandas': nothing over its index, and numbers over the columns."""
    if (first := rows[0]).line < 0 or first.cells[0] or not first.numbers or len(rows) < 2:
        return False
    below: list[Any] = []
    for row in rows[1:]:
        below += [*(row.above[1][:, 0] if row.above else ()), row.numbers.get(0)]
    names = [cell for cell in first.cells if cell]
    return counts_columns(names) or (below == list(range(len(below))) and all(first.cells[1:]))


def _are_settings(row: _Row, positions: list[int]) -> bool:
    """Whether each number outside the data's columns follows a label, as an oscilloscope's do."""
    labelled = False
    for position, cell in enumerate(row.cells):
        if position in positions:
            labelled = False
        elif cell and cmath.isnan(row.numbers.get(position, cmath.nan)):
            labelled = labelled or position not in row.numbers
        elif cell and not labelled:
            return False
    return True


def _suspect_cells(
    rows: list[_Row], positions: list[int], start: int, last: int, lines_read: np.ndarray
) -> tuple[str, ...]:
    """Returns text beside the numbers and gaps among them, the likeliest bad sample first."""

    def text_in(row: _Row, places: Iterable[int]) -> list[str]:
        return [
            f"row {row.line}, column {i + 1}: {row.cells[i][:30]!r} is not a number"
            for i in places
            if i < len(row.cells) and i not in row.numbers and row.line > 0
        ]

    above, below, first = rows[max(0, start - 1) : start], rows[last + 1 : last + 2], rows[start]
    partial = [row for row in above if row.numbers.keys() & set(positions)]
    found = [cell for row in partial + below for cell in text_in(row, positions)]
    passed_over = [abs(row.line) for row in rows[start:last] if not row.numbers]
    lines = np.sort(np.r_[lines_read, np.array(passed_over, int)])
    runs_along_rows = len(positions) > len(lines)
    if runs_along_rows:
        found += text_in(
            first, [i for i, cell in enumerate(first.cells) if cell or i < positions[-1]][1:]
        )
    if len(gaps := lines[:-1][np.diff(lines) > 1] + 1) < len(lines) // 2:
        found += [f"row {gap} is empty" for gap in gaps]
    found += [cell for row in above if len(positions) == 1 for cell in text_in(row, positions)]
    return tuple(found + (text_in(first, [0]) if runs_along_rows else []))


def lines_of(text: str) -> list[str]:
    """Unlike `splitlines`, it ends a line only where an editor would."""
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def blank_lines(lines: list[str]) -> list[int]:
    """Returns the numbers, from 1, of the lines that hold nothing but delimiters."""
    return [n for n, line in enumerate(lines, 1) if not line.strip(' \t,;|"')]
