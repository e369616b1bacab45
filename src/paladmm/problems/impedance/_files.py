"""The Kuopio challenge's files, and a layout for any tank."""

import logging
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, NoMeasurement, naming
from paladmm.files._arrays import read_npy
from paladmm.files._blanks import empty_rows, has_column_numbers, with_empty_rows, without_index
from paladmm.files._text import Table, lines_of, parse_table, read_text
from paladmm.files._variables import BUNDLE_SUFFIXES, open_variables, write_variables

from ._faults import blank_readings
from ._layouts import arranged, ideal_water
from ._protocols import protocol_for
from ._readings import require_affordable

SUFFIXES, PLAIN_SUFFIXES = BUNDLE_SUFFIXES, (".csv", ".tsv", ".txt", ".npy")
_PATTERNS = ("currents", "patterns")
_NAMES = {
    "currents": ("currents", "Inj", "Injref"),
    "patterns": ("patterns", "Mpat"),
    "voltages": ("voltages", "Uel"),
    "water": ("reference", "Uelref"),
}
_log = logging.getLogger(__name__)


class Scan(NamedTuple):
    currents: np.ndarray
    patterns: np.ndarray
    voltages: np.ndarray  # (frames, injections, readings); NaN where missing
    water: np.ndarray  # (injections, readings)


def _contents(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() in PLAIN_SUFFIXES:
        return {"voltages": _plain_voltages(path)}
    found = {}
    with open_variables(path) as variables:
        for role, names in _NAMES.items():
            if name := next((name for name in names if name in variables), None):
                values = variables[name].read()
                if np.isinf(values).any() or (np.iscomplexobj(values) and role in _PATTERNS):
                    raise InputError(
                        f"{name} must be real and finite, with NaN where it is missing"
                    )
                found[role] = values.astype(np.result_type(values, np.float64))
        unused = set(variables) - {name for names in _NAMES.values() for name in names}
    if unused and {"voltages", "water"} & set(found):
        warn(Concern(f"{path.name}: {', '.join(sorted(unused))} is not used", Code.INPUT))
    return found


def _plain_voltages(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        values = read_npy(path)
        return values.astype(np.result_type(values, np.float64))
    table = parse_table(read_text(path), gaps=True)
    if table.spoilt:
        raise InputError(table.spoilt)
    return _without_labels(without_index(table))


def _without_labels(table: Table) -> np.ndarray:
    """Returns the voltages without pandas' heading and index: no tank reads 0, 1, 2 and so on."""
    values = table.values
    if has_column_numbers(table):
        return with_empty_rows(table).values[1:]
    if values.shape[1] == 1:
        # An instrument that writes 0 for the driven electrodes writes it many times.
        lines = [line.strip('" ') for line in lines_of(table.text)]
        return values[1:] if lines[table.lines[0] - 1] == "0" and lines.count("0") == 1 else values
    if inner := [n for n in empty_rows(table) if table.lines[0] < n < table.lines[-1]]:
        text = f"the empty row {inner[0]} is passed over; write NaN in it if it is a lost frame"
        warn(Concern(text, Code.INPUT))
    is_index = len(values) > 1 and np.array_equal(values[:, 0], np.arange(len(values)))
    return values[:, 1:] if is_index else values


def _reference_for(path: Path, reference: Path | None) -> dict[str, np.ndarray]:
    if reference is None:
        if not (reference := path.with_name("ref.mat")).is_file():
            raise InputError("it has no reference; name the file of water alone with --reference")
        _log.info(f"{path}: the reference is {reference}")
    with naming(f"the reference {reference}", FileNotFoundError):
        found = _contents(Path(reference))
    if "water" not in found and "voltages" not in found:
        raise InputError(f"the reference {reference} has no voltages (Uelref, or reference)")
    return found


def _patterns(
    own: dict[str, np.ndarray], other: dict[str, np.ndarray], protocol: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the currents and the patterns: the file's, its reference's or the protocol's."""
    known = other | own
    if protocol is not None and not set(_PATTERNS) & set(own):
        return protocol_for(protocol, own["voltages"].shape)
    if missing := [role for role in _PATTERNS if role not in known]:
        names = " or ".join(_NAMES[missing[0]][:2])
        raise InputError(f"it has no {missing[0]} ({names}); name a usual one with --protocol")
    currents, patterns = known["currents"], known["patterns"]
    if currents.ndim != 2 or patterns.ndim != 2 or len(currents) != len(patterns):
        raise InputError(
            f"currents and patterns must each have a row for each electrode; "
            f"got shapes {currents.shape} and {patterns.shape}"
        )
    for role in _PATTERNS:
        theirs = other.get(role, known[role])
        gaps = abs(theirs - known[role]) if theirs.shape == known[role].shape else np.array(np.inf)
        if (gaps > 1e-3 * np.nan_to_num(abs(known[role])).max()).any():
            raise InputError(f"the reference was measured with other {role}")
    return currents, patterns


def _in_phase(voltages: np.ndarray, water: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the part of complex voltages that is in phase with the water's."""
    if not (np.iscomplexobj(voltages) or np.iscomplexobj(water)):
        return voltages, water
    known = water[np.isfinite(water)]
    turn = np.exp(-0.5j * np.angle((known * np.exp(1j * np.angle(known))).sum()))
    return (voltages * turn).real, (water * turn).real


def _mean_water(frames: np.ndarray, currents: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Returns the mean of the reference's frames, without the readings that are exactly 0."""
    with naming("the reference"):
        _, notes = blank_readings(np.fmax.reduce(abs(frames)), currents, patterns)
    warn(*(Concern(f"in the reference, {note}", Code.INPUT) for note in notes))
    with warnings.catch_warnings(action="ignore"):  # of readings that no frame has
        return np.nanmean(np.where(frames == 0, np.nan, frames), 0)


def read_scan(path: Path, reference: Path | None, protocol: str | None = None) -> Scan:
    own = _contents(path)
    if "voltages" not in own:
        raise NoMeasurement(
            "it has no voltages; a tank's file holds currents, patterns and voltages"
        )
    other = own if "water" in own and reference is None else _reference_for(path, reference)
    currents, patterns = _patterns(own, other, protocol)
    require_affordable(len(currents))
    # A file of water alone, given as the reference, may also hold a reference of its own.
    water = other.get("voltages", other.get("water"))
    assert water is not None
    if "water" in other and (
        other is own or np.array_equal(water, own["voltages"], equal_nan=True)
    ):
        water = other["water"]
    used = np.isfinite(currents).all(0) & currents.any(0), np.isfinite(patterns).all(0)
    currents, patterns = np.where(used[0], currents, 0), np.where(used[1], patterns, 0)
    voltages, water = _in_phase(own["voltages"], water)

    ideal = ideal_water(currents, patterns)
    waters, layout = arranged("the reference", water, currents, patterns, ideal)
    water = _mean_water(np.where(np.outer(*used), waters, np.nan), currents, patterns)
    voltages, own_layout = arranged("voltages", voltages, currents, patterns, water, layout)
    for whose, name in {"the reference": layout, "the voltages": own_layout}.items():
        if name:
            _log.info(f"{path}: of {whose}, {name}")
    voltages = np.where(np.isfinite(water), voltages, np.nan)
    if patterns.sum(0).any() and np.ptp(patterns.sum(0)[used[1]]) == 0:
        # Single-ended potentials may be against any ground, but their differences are not.
        patterns, voltages, water, ideal = (
            v - np.roll(v, -1, -1) for v in (patterns, voltages, water, ideal)
        )
    if np.nansum(np.sign(water) * ideal) < 0:  # the instrument subtracts the other way round
        voltages, water = -voltages, -water
    return Scan(currents, patterns, voltages, water)


def write_scan(path: Path, scan: Scan) -> None:
    voltages = scan.voltages[0] if len(scan.voltages) == 1 else scan.voltages
    arrays = {"currents": scan.currents, "patterns": scan.patterns, "voltages": voltages}
    write_variables(path, arrays | {"reference": scan.water})
