"""Tables of numbers in text, as MATLAB, NumPy, oscilloscopes and spreadsheets write them."""

import cmath
import codecs
import collections
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from paladmm._errors import InputError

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
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_LEADING_ZERO = re.compile(r"0\d")


class Table(NamedTuple):
    values: np.ndarray  # rows × numeric columns; complex only if a cell was written so
    positions: list[int]  # where those columns stand in the file, from 0
    headings: list[list[str]]  # the text above each of them, line by line
    first_row: int = 0  # the line of a text file on which the numbers start; 0 for other files


class _Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: dict[int, complex | float]


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"it is past the limit of {MAX_TEXT_BYTES // 10**6} MB for text")
    return _decode(path.read_bytes())


def read_table(path: Path, decimal: str | None = None) -> Table:
    text = read_text(path)
    lines = [(n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip()]
    delimiter = _find_delimiter(lines[-_LINES_SAMPLED:], decimal)
    rows = [row for n, line in lines if any((row := _parse(n, line, delimiter, decimal)).cells)]
    if decimal is None:
        _refuse_unclear_commas(rows)
    return _tabulate(rows)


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
        raise InputError("it is binary, not text; raw complex64 needs the suffix .cf32")
    text = unicodedata.normalize("NFKC", text)
    return text.translate({0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None})


def _number(cell: str, decimal: str | None) -> complex | float | None:
    """None for text. NaN for what stands in a number's place, so that its row is reported."""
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
    """The one under which most of the text is numbers."""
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


def _tabulate(rows: list[_Row]) -> Table:
    """Text may come above the numbers, below them or in columns of its own; nowhere else."""
    votes: collections.Counter[tuple[int, ...]] = collections.Counter()
    for row in rows:
        votes[tuple(row.numbers)] += len(row.numbers)
    if not votes.total():
        raise InputError("it holds no numbers")
    positions = list(votes.most_common(1)[0][0])

    def cells(row: _Row) -> list[str]:
        return [row.cells[i] if i < len(row.cells) else "" for i in positions]

    def has_text(row: _Row) -> bool:
        return any(cell and i not in row.numbers for i, cell in enumerate(row.cells))

    full = [index for index, row in enumerate(rows) if row.numbers.keys() >= set(positions)]
    start = max((index + 1 for index in range(full[0]) if has_text(rows[index])), default=0)
    headings = [cells(row) for row in rows[:start]]
    values = []
    for index, row in enumerate(rows[start:], start):
        if row.line < 0 or (not row.numbers and (index > full[-1] or cells(row) in headings)):
            continue
        for position, cell in zip(positions, cells(row), strict=True):
            number = row.numbers.get(position)
            if number is None or not cmath.isfinite(number):
                fault = f"{cell!r} is not a finite number" if cell else "the cell is missing"
                raise InputError(f"row {row.line}, column {position + 1}: {fault}")
        if len(row.numbers) > len(positions):
            raise InputError(
                f"row {row.line} has {len(row.numbers)} numbers where others have {len(positions)}"
            )
        values.append([row.numbers[position] for position in positions])
    return Table(np.array(values), positions, headings, rows[full[0]].line)
