"""Finding the captures in a table: which way they run, and which columns are which."""

import math
import re
from typing import NamedTuple

import numpy as np

from paladmm.base._errors import InputError

from ._blanks import has_column_numbers
from ._headings import captures_among, heading_words
from ._text import Table, roles_of_numbers

ROLES = ("re", "im", "complex", "skip")

_HEADING_WORDS = {
    "im": {"im", "imag", "imaginary", "q", "quadrature", "imaginärteil", "imaginaire"}
    | {f"{mode}q" for mode in "xyhv"}
    | {f"q{mode}" for mode in "xyhv"},
    "re": {"re", "real", "i", "inphase", "realteil", "réel", "réelle"}
    | {f"{mode}i" for mode in "xyhv"}
    | {f"i{mode}" for mode in "xyhv"},
    "polar": {"mag", "magnitude", "abs", "modulus", "phase", "angle", "arg", "betrag"},
}
_POLARISATIONS = {
    pattern.format(mode): number
    for number, modes in enumerate(("xh", "yv"))
    for mode in modes
    for pattern in ("{}", "{}i", "{}q", "i{}", "q{}", "e{}", "{}pol", "pol{}")
}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_AXIS_HEADING = re.compile(
    r"[\W_]*(t|time|timestamp|times|zeit|temps|seconds?|index|unnamed: 0)"
    r"([\s_]*[(\[/]?\s*[a-zμ]?s[)\]]?)?\W*",
    re.I,
)


class Wanted(NamedTuple):
    """One capture as the model takes it, and what the user said about the file."""

    shape: tuple[int, ...]
    is_complex: bool
    real_will_do: bool = False
    variable: str | None = None
    columns: list[str] | None = None
    captures: str | None = None
    decimal: str | None = None
    raw: str | None = None
    gaps: bool = False  # whether NaN marks a missing reading
    any_length: bool = False  # along the last axis
    is_double: bool = False


def wrong_length(found: int, wanted: int, table: Table | None = None) -> InputError:
    count = f"it has {found} samples, but the model takes {wanted}"
    if table is not None and table.suspects and 0 < wanted - found <= len(table.suspects):
        return InputError(f"{table.suspects[0]}, so {count}")
    if table is not None and table.first_row > 1:
        count += f" (what stands above row {table.first_row} was read as headings)"
    return InputError(count)


def _without_numbering(table: Table, length: int | None) -> Table:
    """Drops pandas' column numbers and its index, where they are what spoils the length."""
    values, positions = table.values, table.positions
    if not table.first_row:
        return table
    if min(values.shape) > 1 and np.array_equal(values[0], np.arange(values.shape[1])):
        is_plain = (values[1:].real % 1).any() and not table.headings
        heads_captures = length == values.shape[1] > 3 and has_column_numbers(table)
        if len(values) - 1 == length or heads_captures or (is_plain and len(values) != length):
            values = values[1:]
    is_index = any(np.array_equal(values[:, 0], first + np.arange(len(values))) for first in (0, 1))
    if is_index and length != len(values) and values.shape[1] - 1 == length:
        values, positions = values[:, 1:], positions[1:]
    return table._replace(values=values, positions=positions)


def arrange(table: Table, wanted: Wanted) -> np.ndarray:
    """Returns the series in a table, one a row."""
    spoilt = table.spoilt
    table = _without_numbering(table, None if wanted.any_length else wanted.shape[-1])
    rows, columns = table.values.shape
    length = max(rows, columns) if wanted.any_length else wanted.shape[-1]
    if length not in (rows, columns):
        raise wrong_length(max(rows, columns), length, table)
    if spoilt and (wanted.any_length or rows != length):  # no wrong length would give it away
        raise InputError(spoilt)
    if rows == columns > 1 and wanted.captures is None:
        raise InputError("the table is square; pass --captures rows or --captures columns")
    if rows != length or (rows == columns and wanted.captures == "rows"):
        table = table.transposed()
    given = wanted.columns
    roles = roles_of_numbers(table.positions, given) if given else _roles(table, wanted)
    places = ([i for i, own in enumerate(roles) if own == role] for role in ROLES[:3])
    real, imaginary, whole = (table.values.T[_by_polarisation(table, own)] for own in places)
    if np.iscomplexobj(real) and (real.imag.any() or imaginary.imag.any()):
        raise InputError("a column named re or im holds complex numbers; name it complex")
    if len(imaginary) not in (0, len(real)) or not len(real) + len(whole):
        raise InputError("each capture needs a re and an im column, or a complex one (--columns)")
    return np.concatenate([whole, real + 1j * imaginary if len(imaginary) else real])


def _by_polarisation(table: Table, columns: list[int]) -> list[int]:
    """Orders X before Y, or H before V, if the headings of two columns name them."""
    for line in reversed(table.headings) if len(columns) == 2 else ():
        first, second = (
            {_POLARISATIONS[w] for w in heading_words(line[i]) if w in _POLARISATIONS}
            for i in columns
        )
        if (first, second) == ({1}, {0}):
            return columns[::-1]
    return columns


def sample_rate_in(table: Table) -> float | None:
    """Returns the rate in Hz from a time column, in seconds unless its heading has a unit."""
    for index, column in enumerate(table.values.T[: 2 if table.values.shape[1] > 2 else 1]):
        headings = " ".join(line[index] for line in table.headings)
        is_time = not re.search("index|sample", headings, re.I)
        if not (is_time and _is_axis(column, index == 0, may_be_a_ramp=True)):
            continue
        step = np.polyfit(np.arange(len(column)), column.real, 1)[0]
        unit = re.search(r"(?<![a-z])([fpnuμm])s(?![a-z])", headings.lower())
        if step > 0 and (unit or abs(step - 1) > 1e-6):  # not a row's number
            rate = 1 / step / _PREFIXES[unit[1] if unit else ""]
            # A column is rounded, and a rate is most likely a round number.
            strays = np.ptp(column.real - step * np.arange(len(column))) / np.ptp(column.real)
            rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 13))
            return next((r for r in rounded if abs(r / rate - 1) <= strays + 1e-9), rate)
    return None


def _is_axis(column: np.ndarray, is_first: bool, may_be_a_ramp: bool) -> bool:
    """Whether a column is a time or an index: real and never turning back, however rounded."""
    if len(column) < 8 or column.imag.any():
        return False
    times, steps = column.real, np.diff(column.real)
    if not steps.any():  # rounded to one value; but a quadrature of zeros is signal
        return is_first and times[0] != 0
    if steps.min() < 0 < steps.max():
        return False
    if not may_be_a_ramp:
        return True
    # A signal that is monotonic too, such as a front, strays further than rounding explains.
    strays = np.abs(times - np.linspace(times[0], times[-1], len(times))).max()
    return bool(strays <= 1.01 * np.abs(steps).max() or strays < 0.02 * np.ptp(times))


def _heading_role(heading: str) -> str | None:
    words = heading_words(heading)
    return next((role for role, known in _HEADING_WORDS.items() if words & known), None)


def _roles(table: Table, wanted: Wanted) -> list[str]:
    count = table.values.shape[1]
    # A real signal may itself be a ramp, so only a text file's first column is suspected.
    suspects = 0 if count == 1 else count if wanted.is_complex else min(1, table.first_row)

    def is_time(heading: str, column: int) -> bool:
        is_temperature = heading == "T" and column > 0 and not wanted.is_complex
        return bool(_AXIS_HEADING.fullmatch(heading)) and not is_temperature

    data = [
        i
        for i in range(count)
        if not (i < suspects and _is_axis(table.values[:, i], i == 0, not wanted.is_complex))
        and not any(is_time(line[i], i) for line in table.headings)
    ]
    if not data:
        raise InputError("it has a time column and no signal; name its columns with --columns")
    if not wanted.is_complex and table.headings:
        data = captures_among(table, data)

    def assign(roles: list[str]) -> list[str]:
        chosen = dict(zip(data, roles, strict=True))
        return [chosen.get(i, "skip") for i in range(count)]

    if np.iscomplexobj(table.values) or not wanted.is_complex:
        return assign(["complex"] * len(data))
    for line in reversed(table.headings):
        named = [_heading_role(line[i]) for i in data]
        if 0 < named.count("re") == named.count("im"):
            return assign([role if role in ("re", "im") else "skip" for role in named])
        if "polar" in named and all(line[i] for i in data):
            raise InputError(
                f"the columns ({', '.join(line)}) seem to be polar; save real and imaginary "
                f"parts, or pass --columns if that is what they are"
            )
    if len(data) == 2 or (wanted.any_length and len(data) == 2 * math.prod(wanted.shape[:-1])):
        return assign(["re", "im"] * (len(data) // 2))
    if len(data) == 1 and wanted.real_will_do:
        return assign(["re"])
    odd_one = ["skip"] * (len(data) % 2) if len(data) > 1 else ["re"]
    example = ",".join(assign(odd_one + ["re", "im"] * (len(data) // 2)))
    if len(data) == 1:
        raise InputError(f"it has no imaginary part; if that is meant, pass --columns {example}")
    raise InputError(
        f"it has {len(data)} real series and no headings that pair them; say what each is "
        f"(re, im or skip), as in --columns {example}"
    )
