"""Tables of numbers in text, as MATLAB, NumPy, oscilloscopes and spreadsheets write them."""

import cmath
import codecs
import collections
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from paladmm.base._errors import InputError

from ._guard import note_read

MAX_TEXT_BYTES = 200_000_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_SAMPLED = 200
_BRACKETED_PAIR = re.compile(r"\(\s*([-+]?\d*\.\d+[\w+-]*)\s*,\s*([-+]?\d*\.\d+[\w+-]*)\s*\)")
_SPACED_IMAGINARY = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.,]+(?:e[-+]?\d+)?[ij])", re.I)
_UNIT = re.compile(r"\s+[(\[](?!nan|inf)[^\W\d][^()\[\]]*[)\]]", re.I)
_NO_VALUE = re.compile(r"n/?a|null|none|missing|\?|#(n/a|nv|value!|div/0!|ref!|num!)", re.I)
_SPOILT = re.compile(r"[(<>~]?[-+]?\d+[.,]\d{3,}(e[-+]?\d+)?[^\d:/]{1,6}")
_EMBEDDED_NUMBER = re.compile(r"[^\d=:]{0,12}?([-+]?\d+\.\d{3,}(?:e[-+]?\d+)?)[^\d]{0,12}", re.I)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LEADING_ZERO = re.compile(r"0\d")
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
    lines: tuple[int, ...] = ()  # of a text file, for each row of values
    spoilt: str = ""  # a fault in the row above the numbers, if that looks like one of them


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: dict[int, complex | float]


def read_text(path: Path) -> str:
    note_read(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"it is past the limit of {MAX_TEXT_BYTES // 10**6} MB for text")
    return _decode(path.read_bytes())


def parse_table(text: str, decimal: str | None = None, gaps: bool = False) -> Table:
    """Returns the table in a text. With `gaps`, a blank cell or a placeholder is NaN."""
    lines = [(n, line) for n, line in enumerate(lines_of(text), 1) if line.strip()]
    lines = _unwrapped([(n, _in_plain_spelling(line)) for n, line in lines])
    delimiter = _find_delimiter(lines[-_LINES_SAMPLED:], decimal)
    rows = [row for n, line in lines if any((row := _parse(n, line, delimiter, decimal)).cells)]
    if decimal is None:
        _refuse_unclear_commas(rows)
    return _tabulate(rows, gaps)


def _in_plain_spelling(line: str) -> str:
    if _HAS_DIALECT.search(line):
        for pattern, plain in _DIALECTS:
            line = pattern.sub(plain, line)
    return line


def _unwrapped(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Returns a vector that R or Mathematica wrapped at the screen's edge, as one value a line."""
    if lines and all(_R_POSITION.match(line) for _, line in lines):
        joined = ((n, _SPACED_IMAGINARY.sub(r"\1", line)) for n, line in lines)
        return [(n, cell) for n, line in joined for cell in line.split()[1:]]
    text = " ".join(line for _, line in lines).strip() if lines and "{" in lines[0][1][:3] else ""
    if text.endswith("}"):
        rows = re.findall(r"\{([^{}]*)\}", text)
        return [(lines[0][0], _in_plain_spelling(row)) for row in rows]
    return lines


def _decode(raw: bytes) -> str:
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw.count(0) > len(raw) / 3:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"truncated or not valid {encoding} text") from None
        text = raw.decode("latin-1")  # numbers read the same in every legacy code page
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            "it is binary, not text; for raw samples pass --raw cf32_le, or their type"
        )
    text = unicodedata.normalize("NFKC", text)
    return text.translate({0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None})


def _number(cell: str, decimal: str | None) -> complex | float | None:
    """Returns a number; None for text; NaN for a placeholder, so that its row is reported."""
    text = cell.strip("[]'=\" ").lower()
    if text.endswith(("i)", "j)")):  # round a real number, brackets may mean a minus sign
        text = text.strip("() ")
    number = _read_number(text, decimal)
    if number is None and (_NO_VALUE.fullmatch(text) or _SPOILT.fullmatch(text)):
        return cmath.nan
    return number


def _read_number(text: str, decimal: str | None) -> complex | float | None:
    if "," in text:
        comma_is_decimal = decimal == "comma" or (not decimal and text.rfind(",") > text.rfind("."))
        grouping = "." if comma_is_decimal else ","
        if grouping in text and not re.match(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+([.,]\d*)?$", text):
            return None
        text = text.replace(grouping, "").replace(",", ".")
    elif decimal == "comma" and "." in text:
        return None
    if "_" in text or text in ("i", "j"):  # Python would take these; here they are headings
        return None
    text = re.sub(r"(?<=\d)d(?=[-+\d])", "e", text).replace("+-", "-")
    try:
        return complex(text[:-1] + "j") if text.endswith(("i", "j")) else float(text)
    except ValueError:
        return None


def _parse(line: int, text: str, delimiter: str, decimal: str | None) -> _Row:
    is_comment = text.lstrip().startswith(("#", "%", "//")) and not _NO_VALUE.match(text)
    text = text.lstrip("#%/ ") if is_comment else text.partition(" # ")[0]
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
    numbers = {i: n for i, cell in enumerate(cells) if (n := _number(cell, decimal)) is not None}
    return _Row(line, cells, numbers)


def _find_delimiter(lines: list[tuple[int, str]], decimal: str | None) -> str:
    """Returns the delimiter under which most of the text is numbers."""
    parsed = {d: [_parse(n, line, d, decimal) for n, line in lines] for d in _DELIMITERS}

    def unread(delimiter: str) -> int:
        return sum(
            sum(map(str.isdigit, cell))
            for row in parsed[delimiter]
            for i, cell in enumerate(row.cells)
            if cmath.isnan(row.numbers.get(i, cmath.nan))
        )

    def data(delimiter: str) -> list[_Row]:
        return [row for row in parsed[delimiter] if row.numbers]

    least = min(map(unread, _DELIMITERS))
    best = [delimiter for delimiter in _DELIMITERS if unread(delimiter) == least]
    if "," not in best or all(len(row.cells) == 1 for row in data(",")):
        return best[0]
    # Commas part whole numbers just as well as they mark decimals, but 0,05 is no pair.
    cells = [cell for row in data(",") for cell in row.cells]
    only_whole = not any("." in cell or "," in cell for cell in cells)
    if only_whole and decimal != "point" and any(map(_LEADING_ZERO.match, cells)):
        if len(best) == 1:
            raise InputError(
                "commas seem both to part the cells and to mark decimals; save it with semicolons, "
                "or pass --decimal point if these are whole numbers"
            )
    elif len(best) == 1 or decimal == "point":
        return ","
    elif decimal is None:
        raise InputError(
            f"row {data(',')[0].line}: the comma may part two cells or mark decimals; "
            f"pass --decimal point or --decimal comma"
        )
    return next(delimiter for delimiter in best if delimiter != ",")


def _refuse_unclear_commas(rows: list[_Row]) -> None:
    cells = [(row.line, row.cells[i]) for row in rows for i in row.numbers if "," in row.cells[i]]
    if cells and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in cells):
        raise InputError(
            f"row {cells[0][0]}: the comma in {cells[0][1]} may mark decimals or thousands; "
            f"pass --decimal comma or --decimal point"
        )


def _tabulate(rows: list[_Row], gaps: bool) -> Table:
    """Returns the table. Text may come only above the numbers, below them or in its own columns."""
    votes: collections.Counter[tuple[int, ...]] = collections.Counter()
    for row in rows:
        votes[tuple(row.numbers)] += len(row.numbers)
    if not votes.total():
        raise InputError("it holds no numbers")
    positions = list(votes.most_common(1)[0][0])
    if gaps:  # most rows may have one
        fuller = (key for key in votes if set(key) > set(positions) and votes[key] > 2 * len(key))
        positions = list(max(fuller, key=len, default=positions))

    def cells(row: _Row) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in positions]

    def has_text(row: _Row) -> bool:
        return any(cell and i not in row.numbers for i, cell in enumerate(row.cells))

    def full_rows() -> list[int]:
        return [index for index, row in enumerate(rows) if row.numbers.keys() >= set(positions)]

    for top in {0, max(0, full_rows()[0] - 1)}:  # a title may stand above them
        if _has_column_numbers(rows[top:]):
            rows = [*rows[:top], rows[top]._replace(numbers={}), *rows[top + 1 :]]
    full = full_rows()
    start = max((index + 1 for index in range(full[0]) if has_text(rows[index])), default=0)
    headings = [cells(row) for row in rows[:start]]
    values, lines = [], []
    for index, row in enumerate(rows[start:], start):
        if row.line < 0 or (not row.numbers and (index > full[-1] or cells(row) in headings)):
            continue
        for position, cell in zip(positions, cells(row), strict=True):
            number = row.numbers.get(position)
            if gaps and (cell.lower().strip("-") in ("", "nan") or _NO_VALUE.fullmatch(cell)):
                continue
            if number is None or not cmath.isfinite(number):
                fault = f"{cell!r} is not a finite number" if cell else "the cell is missing"
                raise InputError(f"row {row.line}, column {position + 1}: {fault}")
        if len(row.numbers) > len(positions) and not _are_settings(row, positions):
            raise InputError(
                f"row {row.line} has {len(row.numbers)} numbers where others have {len(positions)}"
            )
        values.append([row.numbers.get(position, cmath.nan) for position in positions])
        lines.append(row.line)
    suspects = _suspect_cells(rows, positions, start, full[-1])
    spoilt = _fault_in_first_row(rows[start - 1], positions, np.array(values)) if start else ""
    return Table(
        np.array(values), positions, headings, rows[full[0]].line, suspects, tuple(lines), spoilt
    )


def _fault_in_first_row(row: _Row, positions: list[int], values: np.ndarray) -> str:
    """Returns what spoils a supposed heading whose numbers are like those in their columns."""
    known, unread = {}, []
    for column, position in enumerate(positions):
        cell = row.cells[position] if position < len(row.cells) else ""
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
    first, below = rows[0], [row.numbers.get(0) for row in rows[1:]]
    if first.line < 0 or first.cells[0] or not first.numbers or not below:
        return False
    names = [cell for cell in first.cells if cell]
    is_counted = names == [str(number) for number in range(len(names))]
    return is_counted or (below == list(range(len(below))) and all(first.cells[1:]))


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
    rows: list[_Row], positions: list[int], start: int, last: int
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
    if len(positions) > last + 1 - start:  # the samples run along the rows
        found += text_in(
            first, [i for i, cell in enumerate(first.cells) if cell or i < positions[-1]][1:]
        )
    lines = [abs(row.line) for row in rows[start : last + 1]]
    gaps = [line + 1 for line, after in itertools.pairwise(lines) if after > line + 1]
    found += [f"row {gap} is empty" for gap in gaps if len(gaps) < len(lines) // 2]
    found += [cell for row in above if len(positions) == 1 for cell in text_in(row, positions)]
    return tuple(found + (text_in(first, [0]) if len(positions) > last + 1 - start else []))


def lines_of(text: str) -> list[str]:
    """Unlike `splitlines`, it ends a line only where an editor would."""
    return re.split(r"\r\n|\r|\n", text)


def blank_lines(lines: list[str]) -> list[int]:
    """Returns the numbers, from 1, of the lines that hold nothing but delimiters."""
    return [n for n, line in enumerate(lines, 1) if not line.strip(' \t,;|"')]
