"""The Kuopio challenge's files, and a layout for any tank."""

import logging
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from paladmm.base._errors import FitWarning, InputError, NoMeasurement
from paladmm.files._variables import open_variables, write_variables

SUFFIXES = (".npz", ".mat")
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
    found = {}
    with open_variables(path) as variables:
        for role, names in _NAMES.items():
            if name := next((name for name in names if name in variables), None):
                if np.iscomplexobj(values := variables[name].read()) or np.isinf(values).any():
                    raise InputError(
                        f"{name} must be real and finite, with NaN where it is missing"
                    )
                found[role] = values.astype(np.float64)
        unused = set(variables) - {name for names in _NAMES.values() for name in names}
    if unused and {"voltages", "water"} & set(found):
        warnings.warn(f"{path.name}: {', '.join(sorted(unused))} is not used", FitWarning, 2)
    return found


def _frames(name: str, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Returns the frames. A vector runs through one injection's readings, then the next's."""
    if values.shape[-2:] == shape:
        return values.reshape(-1, *shape)
    size = shape[0] * shape[1]
    if values.ndim <= 2 and size in values.shape:
        return (values if values.shape[-1] == size else values.T).reshape(-1, *shape)
    if values.shape == shape[::-1]:
        return values.T[None]
    raise InputError(f"{name} has shape {values.shape}, but (injections, readings) is {shape}")


def _reference_for(path: Path, reference: Path | None) -> dict[str, np.ndarray]:
    if reference is None:
        if not (reference := path.with_name("ref.mat")).is_file():
            raise InputError("it has no reference; name the file of water alone with --reference")
        _log.info(f"{path}: the reference is {reference}")
    try:
        found = _contents(Path(reference))
    except (InputError, FileNotFoundError) as error:
        raise InputError(
            f"the reference {reference}: {getattr(error, 'strerror', error)}"
        ) from error
    if "water" not in found and "voltages" not in found:
        raise InputError(f"the reference {reference} has no voltages (Uelref, or reference)")
    return found


def read_scan(path: Path, reference: Path | None) -> Scan:
    own = _contents(path)
    if "voltages" not in own:
        raise NoMeasurement(
            "it has no voltages; a tank's file holds currents, patterns and voltages"
        )
    if missing := [role for role in ("currents", "patterns") if role not in own]:
        raise InputError(f"it has no {missing[0]} ({' or '.join(_NAMES[missing[0]][:2])})")
    other = own if "water" in own and reference is None else _reference_for(path, reference)
    currents, patterns = own["currents"], own["patterns"]
    if currents.ndim != 2 or patterns.ndim != 2 or len(currents) != len(patterns):
        raise InputError(
            f"currents and patterns must each have a row for each electrode; "
            f"got shapes {currents.shape} and {patterns.shape}"
        )
    for role in ("currents", "patterns"):
        theirs = other.get(role, own[role])
        gaps = abs(theirs - own[role]) if theirs.shape == own[role].shape else np.array(np.inf)
        if (gaps > 1e-3 * np.nan_to_num(abs(own[role])).max()).any():
            raise InputError(f"the reference was measured with other {role}")
    shape = currents.shape[1], patterns.shape[1]
    voltages = _frames("voltages", own["voltages"], shape)
    # A file of water alone, given as the reference, may also hold a reference of its own.
    water = other["water"] if other is own or "voltages" not in other else other["voltages"]
    water = _frames("the reference", water, shape).mean(0)
    used = np.isfinite(currents).all(0) & currents.any(0), np.isfinite(patterns).all(0)
    water = np.where(np.outer(*used), water, np.nan)
    if not np.isfinite(voltages + water).any((1, 2)).all():
        raise InputError("it has no reading that the reference has too")
    return Scan(np.where(used[0], currents, 0), np.where(used[1], patterns, 0), voltages, water)


def write_scan(path: Path, scan: Scan) -> None:
    voltages = scan.voltages[0] if len(scan.voltages) == 1 else scan.voltages
    arrays = {"currents": scan.currents, "patterns": scan.patterns, "voltages": voltages}
    write_variables(path, arrays | {"reference": scan.water})


def warn_of_other_electrodes(found: int, trained: int) -> None:
    warnings.warn(
        f"it has {found} electrodes, but the model was trained for {trained}; "
        f"physics.electrodes={found} trains one that suits it better",
        FitWarning,
        2,
    )
