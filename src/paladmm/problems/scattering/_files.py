"""Scattering measurements: the Institut Fresnel's text files, and a layout for any rig."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError
from paladmm.files._atomic import write_atomically
from paladmm.files._text import parse_table, read_text
from paladmm.files._variables import BUNDLE_SUFFIXES, open_variables, write_variables

from . import _green, _rigs, _touchstone
from ._gains import calibrated

SUFFIXES = (".npz", ".mat", ".exp", ".txt")

_VARIABLES = (
    *("sources", "receivers", "frequencies", "scattered", "total", "incident"),
    *("background", "plane_waves", "time_sign"),
)
_FARTHEST = 20.0  # m
_COLUMNS = "source, receiver, GHz, total field (re, im), incident field (re, im)"
_TE_IN_NAME = re.compile(r"(?<![A-Z])TE(?![A-Za-z])|(?<![A-Za-z])(?i:te)(?![A-Za-z])")
_TE_IN_HEADER = re.compile(r"polari[sz]ation\W*(TE|H\s*//)", re.I)


class Scan(NamedTuple):
    sources: np.ndarray
    receivers: np.ndarray
    frequencies: np.ndarray
    fields: np.ndarray  # scattered; (objects, frequencies, sources, receivers); NaN where missing
    background: complex = 1.0
    plane_waves: bool = False
    sign_is_open: bool = False  # whether time may go as exp(+iωt) in it


def read_scan(
    path: Path,
    plane_waves: bool = False,
    reference: Path | None = None,
    antennas: Path | None = None,
    background: complex = 1.0,
) -> Scan:
    """Returns a file's scan. `background` holds unless the file has its own."""
    if path.suffix.lower() in _touchstone.SUFFIXES:
        given = _touchstone.read_touchstone(path, reference, antennas)
        return _as_scan(given, [], plane_waves, background)
    if reference is not None or antennas is not None:
        raise InputError("--reference and --antennas are for Touchstone files")
    if path.suffix.lower() in BUNDLE_SUFFIXES:
        return _read_own(path, plane_waves, background)
    if plane_waves:
        raise InputError("a Fresnel file has antennas, not plane waves")
    if background != 1:
        raise InputError("a Fresnel file is measured in air, but another background is set")
    return _read_fresnel(path)


def _positions(name: str, values: np.ndarray) -> np.ndarray:
    points = np.atleast_2d(values)
    is_transposed = len(points) == 2 and points.shape[1] != 2
    return _rigs.positions(name, points.T if is_transposed else points)


def _as_fields(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    kept = [size for size in values.shape if size != 1]  # MATLAB adds and drops such axes
    if shape != values.shape[-3:] and kept != [size for size in shape if size != 1]:
        raise InputError(
            f"{name} has shape {values.shape}, but (frequencies, sources, receivers) is {shape}"
        )
    if not np.iscomplexobj(values) or np.isinf(values).any():
        raise InputError(f"{name} must be complex and finite, with NaN for a missing pair")
    return values.reshape(-1, *shape)


def _setting(given: dict[str, np.ndarray], name: str, default: float) -> float:
    value = given.get(name, np.array(default))
    if value.size != 1 or value.imag.any() or not np.isfinite(value).all():
        raise InputError(f"{name} must be one real number")
    return float(value.real.item())


def _background(value: np.ndarray) -> complex:
    """Returns the medium's ε. It only absorbs, so its losses may have either sign of time."""
    if value.size != 1 or not np.isfinite(value).all() or not value.real.item() >= 1:
        raise InputError("background must be one number, whose real part is at least 1")
    return complex(value.real.item(), abs(value.imag.item()))


def _read_own(path: Path, plane_waves: bool, background: complex) -> Scan:
    with open_variables(path) as variables:
        given = {name: variables[name].read() for name in variables if name in _VARIABLES}
        unused = [name for name in variables if name not in _VARIABLES]
    if "frequencies" in given and not (highest := given["frequencies"].real.max()) > 1e5:
        raise InputError(f"frequencies must be in hertz, got {highest:g}")
    return _as_scan(given, unused, plane_waves, background)


def _as_scan(
    given: dict[str, np.ndarray], unused: list[str], plane_waves: bool, background: complex
) -> Scan:
    needed = _VARIABLES[:3] + (("total", "incident") if "total" in given else ("scattered",))
    if missing := [name for name in needed if name not in given]:
        raise InputError(
            f"it has no {missing[0]}; a rig's file holds sources, receivers, frequencies, and "
            f"scattered or else total and incident"
        )
    unused = unused + [name for name in ("scattered", "incident") if name in given.keys() - needed]
    if unused:
        text = f"its {', '.join(unused)} is not used; known: {', '.join(_VARIABLES)}"
        warn(Concern(text, Code.INPUT))
    sources, receivers = (_positions(name, given[name]) for name in _VARIABLES[:2])
    frequencies = given["frequencies"].real.ravel().astype(np.float64)
    if not (frequencies > 0).all() or not np.isfinite(frequencies).all():
        raise InputError(f"frequencies must be above 0, got {frequencies.min():g}")
    shape = (len(frequencies), len(sources), len(receivers))
    fields = [_as_fields(name, given[name], shape) for name in needed[3:]]
    background = _background(given.get("background", np.array(background)))
    if (sign := _setting(given, "time_sign", 0)) not in (-1, 0, 1):
        raise InputError("time_sign must be +1 or -1, as in exp(±iωt)")
    plane_waves = plane_waves or bool(_setting(given, "plane_waves", 0))
    if (farthest := np.hypot(*receivers.T).min()) > _FARTHEST:
        raise InputError(
            f"its nearest receiver is {farthest:g} m away; positions are in metres, not mm or cm"
        )
    if len(fields) == 2:
        waves = _green.wavenumbers(frequencies, background)
        fields, sign = [calibrated(sources, receivers, waves, plane_waves, sign, *fields)], -1
    found = fields[0].conj() if sign == 1 else fields[0]
    return Scan(sources, receivers, frequencies, found, background, plane_waves, sign == 0)


def _read_fresnel(path: Path) -> Scan:
    if _TE_IN_NAME.search(path.stem) or _TE_IN_HEADER.search((text := read_text(path))[:4000]):
        raise InputError(
            "it is in TE polarisation; only TM, with E along the cylinder, is modelled"
        )
    rows = (table := parse_table(text)).values
    if table.spoilt:
        raise InputError(table.spoilt)
    if rows.shape[1] != 7 or np.iscomplexobj(rows):
        raise InputError(f"it has {rows.shape[1]} columns, but a Fresnel file has 7: {_COLUMNS}")
    if (rows[:, :2] % 1).any() or rows[:, :3].min() <= 0 or rows[:, :2].max() > 360:
        raise InputError(f"its first columns are not a Fresnel file's: {_COLUMNS}")
    source, receiver = (rows[:, column].astype(int) - 1 for column in (0, 1))
    year = 2001 if receiver.max() < _rigs.RECEIVERS[2001] else 2005
    count = 36 if year == 2001 else source.max() + 1
    sources, receivers, expected = _rigs.fresnel(year, count)
    gigahertz, frequency = np.unique(rows[:, 2], return_inverse=True)
    if source.max() >= count or not expected[source, receiver].all():
        raise InputError(
            "its receivers do not lie 60° to 300° from its sources: it is cut short, or is from "
            "another rig, which needs the .npz or .mat layout"
        )
    # The files' time goes as exp(+iωt).
    total, incident = np.full((2, len(gigahertz), *expected.shape), np.nan, np.complex128)
    total[frequency, source, receiver] = rows[:, 3] - 1j * rows[:, 4]
    incident[frequency, source, receiver] = rows[:, 5] - 1j * rows[:, 6]
    present = np.isfinite(total)
    if present.sum() < len(rows):
        raise InputError("a source, receiver and frequency appear in it more than once")
    if present[:, expected].mean() < 0.98:
        raise InputError(
            f"it is cut short: it has {len(rows)} of {len(gigahertz) * expected.sum()} rows"
        )
    # Each source is calibrated by the receiver opposite it.
    apart, hertz = np.linalg.norm(sources[:, None] - receivers, axis=2), 1e9 * gigahertz
    opposite = incident[:, np.arange(len(sources)), apart.argmax(1)]
    if not (np.abs(opposite) > 0).all():
        raise InputError("the incident field opposite a source, which calibrates it, is missing")
    factors = _green.line_source(_green.wavenumbers(hertz)[:, None], apart.max(1)) / opposite
    return Scan(sources, receivers, hertz, ((total - incident) * factors[..., None])[None])


def write_scan(path: Path, scan: Scan) -> None:
    if path.suffix.lower() in BUNDLE_SUFFIXES:
        fields = scan.fields[0] if len(scan.fields) == 1 else scan.fields
        rig: dict[str, Any] = dict(zip(("sources", "receivers", "frequencies"), scan, strict=False))
        rig |= {"plane_waves": np.ones(1)} if scan.plane_waves else {}
        rig |= {"background": np.array([scan.background])} if scan.background != 1 else {}
        write_variables(path, rig | {"scattered": fields})
        return
    year = 2001 if len(scan.receivers) == _rigs.RECEIVERS[2001] else 2005
    sources, receivers, _ = _rigs.fresnel(year, len(scan.sources))
    is_fresnel = receivers.shape == scan.receivers.shape and np.allclose(receivers, scan.receivers)
    is_plain = len(scan.fields) == 1 and not scan.plane_waves and scan.background == 1
    if not (is_plain and is_fresnel and np.allclose(sources, scan.sources)):
        raise InputError(
            "a Fresnel file holds one object on that institute's rig; use .npz or .mat"
        )
    source, receiver, frequency = np.nonzero(np.isfinite(scan.fields[0]).transpose(1, 2, 0))
    apart = np.linalg.norm(sources[source] - receivers[receiver], axis=1)
    incident = _green.line_source(_green.wavenumbers(scan.frequencies[frequency]), apart)
    total = incident + scan.fields[0, frequency, source, receiver]
    columns = [source + 1, receiver + 1, scan.frequencies[frequency] / 1e9]
    columns += [total.real, -total.imag, incident.real, -incident.imag]
    text, header = io.StringIO(), f"Simulated by paladmm\nPolarization : TM\n{_COLUMNS}"
    np.savetxt(text, np.stack(columns, 1), ["%3d", "%4d", "%g", *["% .8e"] * 4], header=header)
    write_atomically(path, text.getvalue())
