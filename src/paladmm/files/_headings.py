"""What a table's columns hold, by their headings: readings, their σ, or a coordinate."""

import logging
import re

import numpy as np

from paladmm.base._errors import InputError

from ._text import Table

_log = logging.getLogger(__name__)

ROLES = ("y", "re", "im", "sigma", "skip")
_WORDS = {
    "sigma": {"sigma", "σ", "std", "stdev", "stddev", "sd", "deviation", "noise", "dy", "yerr"}
    | {"err", "error", "errors", "uncertainty", "unc"},
    "re": {"re", "real"},
    "im": {"im", "imag", "imaginary"},
    "y": {"y", "reading", "readings", "value", "values", "data", "measured", "observed"},
}
_COORDINATES = {"time", "t", "index", "step", "depth", "distance", "position", "x", "z"}
_COORDINATES |= {"frequency", "wavelength", "angle"}


def heading_words(heading: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    words = set(re.findall(r"[^\W\d_]+", re.sub(r"in[-_ ]phase", "inphase", spaced)))
    words.add(re.sub(r"[\W\d_]", "", heading.lower()))  # odd capitals, as in rEaL
    return words


def are_complete(roles: list[str]) -> bool:
    counts = [roles.count(role) for role in ("y", "re", "im")]
    return counts in ([1, 0, 0], [0, 1, 1]) and roles.count("sigma") <= 1


def _headed_roles(table: Table) -> tuple[list[str], list[str]]:
    """Returns each column's heading, and the role that this names, or "skip"."""
    lines = [line for line in table.headings if line[-1]][-2:]  # names, and perhaps units
    headings = [" ".join(line[k] for line in lines) for k in range(table.values.shape[1])]
    return headings, [
        next((role for role, known in _WORDS.items() if heading_words(heading) & known), "skip")
        for heading in headings
    ]


def captures_among(table: Table, columns: list[int]) -> list[int]:
    """Returns those of the columns that hold real captures, and neither σ nor a coordinate."""
    values, (headings, roles) = table.values, _headed_roles(table)
    if len({re.sub(r"\d", "", heading) for heading in headings if heading}) <= 1:
        return columns  # they are numbered
    sigmas = [k for k, role in enumerate(roles) if role == "sigma"]
    sigmas = [k for k in sigmas if not (values[:, k].real < 0).any()]
    if not (rest := [k for k in columns if k not in sigmas]):
        return columns
    rest = [k for k in rest if not _is_named_coordinate(headings[k], values[:, k])] or rest
    likely = [k for k in _may_be_readings(headings, values, roles) if k in rest]
    named = [k for k in rest if roles[k] == "y"]
    found = named or (likely if len(sigmas) == len(likely) == 1 else rest)
    if unused := [headings[k] for k in sorted({*sigmas, *rest}.difference(found))]:
        advice = "; give σ with --sigma" if sigmas else "; --columns names the captures"
        _log.warning(f"paladmm: warning: the column {', '.join(unused)} is not used{advice}")
    elif not named and len(found) > 1 and likely == found[1:]:
        _log.warning(
            f"paladmm: warning: the column {headings[found[0]]} is taken as a capture; "
            f"if it is a coordinate, skip it with --columns"
        )
    return found


def guess_roles(table: Table) -> list[str]:
    """Returns the columns' roles by their headings, or by their values if that leaves no choice."""
    values, count = table.values, table.values.shape[1]
    headings, roles = _headed_roles(table)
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
    if not are_complete(roles):
        example = ",".join(["skip"] * (count - 2) + ["y", "sigma"][:count])
        raise InputError(
            f"it is not clear what its {count} columns hold; head them y and sigma, or name each "
            f"({', '.join(ROLES)}), as in --columns {example}"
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


def _is_named_coordinate(heading: str, column: np.ndarray) -> bool:
    is_temperature = re.findall(r"[^\W_]+", re.split(r"[(\[]", heading)[0]) == ["T"]
    is_named = not is_temperature and bool(heading_words(heading) & _COORDINATES)
    return is_named and _order_of(column)[0]


def _may_be_readings(headings: list[str], values: np.ndarray, roles: list[str]) -> list[int]:
    """Returns the columns that σ is named after, as T_mean for T_std; or all but coordinates."""
    columns = [k for k, role in enumerate(roles) if role == "skip"]
    if len(columns) > 1 and not headings[0] and _order_of(values[:, 0])[1]:  # pandas' index
        columns = columns[1:]
    names = [set(re.findall(r"[^\W_]+", re.split(r"[(\[]", text)[0])) for text in headings]
    of_sigma = names[roles.index("sigma")] if "sigma" in roles else set()
    if named := [k for k in columns if names[k] & of_sigma]:
        return [k for k in named if names[k] <= of_sigma] or named
    if len(columns) == 1:
        return columns

    def is_coordinate(k: int) -> bool:
        return _order_of(values[:, k])[1] or _is_named_coordinate(headings[k], values[:, k])

    others = [k for k in columns if not is_coordinate(k)]
    if len(columns) == 2 and len(others) != 1:  # one of the two may still be the only sorted one
        others = [k for k in columns if not _order_of(values[:, k])[0]]
    return others
