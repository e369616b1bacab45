"""One data set in a file: its readings, perhaps with their σ and with gaps."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._errors import InputError, require_choice

from ._blanks import with_gaps, without_column_numbers, without_heading_zero
from ._layout import heading_words, roles_of_numbers
from ._settings import read_arrays
from ._text import Table, parse_table, read_text
from ._waveforms import TEXT_SUFFIXES

_ROLES = ("y", "re", "im", "sigma", "skip")
_WORDS = {
    "sigma": {"sigma", "σ", "std", "stdev", "stddev", "sd", "deviation", "noise", "dy", "yerr"}
    | {"err", "error", "errors", "uncertainty", "unc"},
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "y": {"y", "reading", "readings", "value", "values", "data", "measured", "observed"},
}
_COORDINATES = {"time", "t", "index", "step", "depth", "distance", "position", "x", "z"}
_COORDINATES |= {"frequency", "wavelength", "angle"}


class DataSet(NamedTuple):
    y: Any  # an array, or one for each sensor
    sigma: Any = None
    note: str = ""  # how the columns were taken


def read_data_set(
    path: Path, shape: tuple[int, ...], columns: str | None = None, decimal: str | None = None
) -> DataSet:
    """Returns readings of this shape. A table has them in that shape, or one in each row."""
    if path.suffix.lower() not in TEXT_SUFFIXES:
        found = read_arrays(path)
        if not isinstance(found, dict):
            return DataSet(shaped(found, shape))
        names = ["y"] if "y" in found else [name for name in found if name != "sigma"]
        if len(names) != 1:
            raise InputError(f"it has {', '.join(found) or 'no arrays'}; name the readings y")
        sigma = found.get("sigma")
        sigma = sigma if sigma is None or not sigma.ndim else shaped(sigma, shape)
        return DataSet(shaped(found[names[0]], shape), sigma)
    table, count = parse_table(read_text(path), decimal, gaps=True), math.prod(shape)
    table = without_column_numbers(
        table, lambda values: len(values) == count or values.shape in (shape, (1, count))
    )
    if len(shape) > 1 and table.values.shape == shape and columns is None:
        return DataSet(table.values)
    table = without_heading_zero(table, lambda column: len(column) == count, may_be_short=True)
    table = with_gaps(table, count)
    if table.values.shape[1] == count != len(table.values):
        table = table.transposed()
    if len(values := table.values) != count:
        cause = f"{table.suspects[0]}, so " if table.suspects and len(values) < count else ""
        raise InputError(
            f"{cause}it has {len(values)} rows, but the physics gives {count} readings"
        )
    roles = _guess_roles(table) if columns is None else _given_roles(table, columns)
    taken = {role: values[:, k].reshape(shape) for k, role in enumerate(roles)}
    y = taken["y"] if "y" in taken else taken["re"] + 1j * taken["im"]
    if (sigma := taken.get("sigma")) is not None:
        if (lacking := np.flatnonzero(~(sigma.real > 0) & ~np.isnan(y))).size:
            raise InputError(
                f"reading {lacking[0] + 1} has no σ above 0; give one, or blank it too"
            )
        sigma = np.where(np.isnan(y), np.inf, sigma.real)
    return DataSet(y, sigma, f"its columns are taken as {','.join(roles)}" * (len(roles) > 1))


def shaped(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns an array in a shape that it has already, but for axes of length 1, or as a vector."""
    kept = [[side for side in sides if side > 1] for sides in (array.shape, shape)]
    if kept[0] not in (kept[1], [math.prod(shape)]):
        raise InputError(f"it has shape {array.shape}, but {shape} is needed")
    return array.reshape(shape)


def _given_roles(table: Table, columns: str) -> list[str]:
    roles = [
        require_choice("each of --columns", r.strip().lower(), _ROLES) for r in columns.split(",")
    ]
    roles = roles_of_numbers(table, roles)
    if not _are_complete(roles):
        raise InputError("--columns needs one y, or one re and one im; and at most one sigma")
    return roles


def _are_complete(roles: list[str]) -> bool:
    counts = [roles.count(role) for role in ("y", "re", "im")]
    return counts in ([1, 0, 0], [0, 1, 1]) and roles.count("sigma") <= 1


def _guess_roles(table: Table) -> list[str]:
    """Returns the columns' roles by their headings, or by their values if that leaves no choice."""
    values, count = table.values, table.values.shape[1]
    lines = [line for line in table.headings if line[-1]][-2:]  # names, and perhaps units
    headings = [" ".join(line[k] for line in lines) for k in range(count)]
    roles = [
        next((role for role, known in _WORDS.items() if heading_words(heading) & known), "skip")
        for heading in headings
    ]
    is_axis, is_ramp = _order_of(values[:, 0])
    could_be_sigma = not (values[:, -1].real <= 0).any()
    if not {"y", "re", "im"} & set(roles):
        for heading in table.others:
            if heading.lower() in ("y", "value", "values"):  # or a time would pass for them
                raise InputError(f"the column {heading!r} holds no plain numbers")
        if count == 1:
            roles = ["y"]
        elif any(headings):
            if len(columns := _may_be_readings(headings, values, roles)) == 1:
                roles[columns[0]] = "y"
        elif count == 2 and is_axis and (is_ramp or not could_be_sigma):
            roles = ["skip", "y"]
        elif could_be_sigma and ((count == 2 and not is_axis) or (count == 3 and is_ramp)):
            is_small = np.nanmedian(values[:, -1].real) < np.nanmedian(np.abs(values[:, -2])) / 2
            roles[-2:] = ["y", "sigma"] if is_small else roles[-2:]
    if not _are_complete(roles):
        example = ",".join(["skip"] * (count - 2) + ["y", "sigma"][:count])
        raise InputError(
            f"it is not clear what its {count} columns hold; head them y and sigma, or name each "
            f"({', '.join(_ROLES)}), as in --columns {example}"
        )
    if "sigma" in roles:
        of_y = headings[roles.index("y" if "y" in roles else "re")]
        _require_a_deviation(headings[roles.index("sigma")], of_y)
    return roles


def _require_a_deviation(heading: str, of_y: str) -> None:
    """Refuses a column that is headed as a share, a power or a multiple of σ, or in other units."""
    units = [re.findall(r"[(\[]\s*(.*?)\s*[)\]]", text) for text in (heading, of_y)]
    if re.search(r"%|\brel|percent", heading, re.I) and not re.search("%|percent", of_y, re.I):
        raise InputError(f"the column {heading!r} seems relative; σ must be in y's own units")
    name = re.split(r"[(\[]", heading)[0]
    is_other = re.search(r"^\W*(1\s*/|[2-9])|(sigma|σ)\s*(\^|\*\*)?[2²]|squared|weight", name, re.I)
    if is_other or (all(units) and units[0] != units[1]):
        raise InputError(
            f"the column {heading!r} seems not to be one σ in the units of {of_y!r}; convert it, "
            f"or name the columns with --columns"
        )


def _order_of(column: np.ndarray) -> tuple[bool, bool]:
    """Returns whether it is sorted, and whether it is evenly spaced too."""
    steps = np.diff(column[~np.isnan(column)].real)
    is_sorted = bool((steps > 0).all() or (steps < 0).all())
    return is_sorted, is_sorted and np.allclose(steps, steps[:1], rtol=0.02, atol=0)


def _may_be_readings(headings: list[str], values: np.ndarray, roles: list[str]) -> list[int]:
    """Returns the columns that σ is named after, as T_mean for T_std; or all but coordinates."""
    columns = [k for k, role in enumerate(roles) if role == "skip"]
    names = [set(re.findall(r"[^\W_]+", re.split(r"[(\[]", text)[0])) for text in headings]
    of_sigma = names[roles.index("sigma")] if "sigma" in roles else set()
    if named := [k for k in columns if names[k] & of_sigma]:
        return [k for k in named if names[k] <= of_sigma] or named
    if len(columns) == 1:
        return columns

    def is_coordinate(k: int) -> bool:
        is_sorted, is_even = _order_of(values[:, k])
        is_named = names[k] != {"T"} and bool(heading_words(headings[k]) & _COORDINATES)
        return is_sorted and (is_even or is_named)

    others = [k for k in columns if not is_coordinate(k)]
    if len(columns) == 2 and len(others) != 1:  # one of the two may still be the only sorted one
        others = [k for k in columns if not _order_of(values[:, k])[0]]
    return others
