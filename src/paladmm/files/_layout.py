"""Finding the captures in a table: which way they run, and which columns are which."""

import re
from typing import NamedTuple

import numpy as np

from paladmm._errors import InputError

from ._text import Table

ROLES = ("re", "im", "complex", "skip")

_HEADING_WORDS = {
    "im": {"im", "imag", "imaginary", "q", "quadrature", "imaginärteil", "imaginaire"},
    "re": {"re", "real", "i", "inphase", "realteil", "réel", "réelle"},
    "polar": {"mag", "magnitude", "abs", "modulus", "phase", "angle", "arg", "betrag"},
}


class Wanted(NamedTuple):
    """One capture as the model takes it, and what the user said about the file."""

    shape: tuple[int, ...]
    is_complex: bool
    real_will_do: bool = False
    variable: str | None = None
    columns: list[str] | None = None
    captures: str | None = None
    decimal: str | None = None


def wrong_length(found: int, wanted: int, first_row: int = 0) -> InputError:
    skipped = f" (what stands above row {first_row} was read as headings)" if first_row > 1 else ""
    return InputError(f"it has {found} samples, but the model takes {wanted}{skipped}")


def arrange(table: Table, wanted: Wanted) -> np.ndarray:
    """The captures, one a row."""
    (length,), (rows, columns) = wanted.shape, table.values.shape
    if length not in (rows, columns):
        raise wrong_length(max(rows, columns), length, table.first_row)
    if rows == columns > 1 and wanted.captures is None:
        raise InputError("the table is square; pass --captures rows or --captures columns")
    if rows != length or (rows == columns and wanted.captures == "rows"):
        table = Table(table.values.T, list(range(rows)), [])
    roles = _given_roles(table, wanted.columns) if wanted.columns else _roles(table, wanted)
    real, imaginary, whole = (table.values.T[[r == role for r in roles]] for role in ROLES[:3])
    if np.iscomplexobj(real) and (real.imag.any() or imaginary.imag.any()):
        raise InputError("a column named re or im holds complex numbers; name it complex")
    if len(imaginary) not in (0, len(real)) or not len(real) + len(whole):
        raise InputError("each capture needs a re and an im column, or a complex one (--columns)")
    return np.concatenate([whole, real + 1j * imaginary if len(imaginary) else real])


def _given_roles(table: Table, roles: list[str]) -> list[str]:
    """The user may count every column of the file, or only those with numbers."""
    if len(roles) == len(table.positions):
        return roles
    if len(roles) == table.positions[-1] + 1:
        return [roles[position] for position in table.positions]
    raise InputError(f"--columns names {len(roles)} columns, but it has {len(table.positions)}")


def _is_axis(column: np.ndarray) -> bool:
    """A time or index column: real, and rising in equal steps up to its printed precision."""
    if len(column) < 8 or column.imag.any():
        return False
    ramp = np.linspace(column.real[0], column.real[-1], len(column))
    return bool(np.abs(column.real - ramp).max() < 0.51 * abs(ramp[1] - ramp[0]))


def _heading_role(heading: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"in[-_ ]phase", "inphase", spaced)))
    words.add(re.sub(r"[\W\d_]", "", heading.lower()))  # odd capitals, as in rEaL
    return next((role for role, known in _HEADING_WORDS.items() if words & known), None)


def _roles(table: Table, wanted: Wanted) -> list[str]:
    count = table.values.shape[1]
    # A real signal may itself be a ramp, so only a text file's first column is suspected.
    suspects = 0 if count == 1 else count if wanted.is_complex else min(1, table.first_row)
    data = [i for i in range(count) if i >= suspects or not _is_axis(table.values[:, i])]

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
    if len(data) == 2:
        return assign(["re", "im"])
    if len(data) == 1 and wanted.real_will_do:
        return assign(["re"])
    example = ",".join(assign([("re", "im")[k % 2] for k in range(len(data))]))
    if len(data) == 1:
        raise InputError(f"it has no imaginary part; if that is meant, pass --columns {example}")
    raise InputError(
        f"it has {len(data)} real series and no headings that pair them; say what each is "
        f"(re, im or skip), as in --columns {example}"
    )
