"""Scattering measurements: the Institut Fresnel's text files, and a layout for any rig."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from paladmm.base._errors import InputError
from paladmm.files._atomic import write_atomically
from paladmm.files._text import parse_table, read_text
from paladmm.files._variables import open_variables, write_variables

from . import _green, _rigs

SUFFIXES = (".npz", ".mat", ".exp", ".txt")

_COLUMNS = "source, receiver, GHz, total field (re, im), incident field (re, im)"
_TE_IN_NAME = re.compile(r"(?<![A-Z])TE(?![A-Za-z])|(?<![A-Za-z])(?i:te)(?![A-Za-z])")
_TE_IN_HEADER = re.compile(r"polari[sz]ation\W*(TE|H\s*//)", re.I)


class Scan(NamedTuple):
    sources: np.ndarray
    receivers: np.ndarray
    frequencies: np.ndarray
    fields: np.ndarray  # scattered; (objects, frequencies, sources, receivers); NaN where missing


def read_scan(path: Path) -> Scan:
    return _read_own(path) if path.suffix.lower() in (".npz", ".mat") else _read_fresnel(path)


def _read_own(path: Path) -> Scan:
    with open_variables(path) as variables:
        names = ("sources", "receivers", "frequencies", "scattered")
        if missing := [name for name in names if name not in variables]:
            raise InputError(f"it has no {missing[0]}; a rig's file holds {', '.join(names)}")
        sources, receivers, frequencies, fields = (variables[name].read() for name in names)
    sources, receivers = np.atleast_2d(sources), np.atleast_2d(receivers)
    frequencies = frequencies.ravel().astype(np.float64)
    shape = (len(frequencies), len(sources), len(receivers))
    kept = [size for size in fields.shape if size != 1]  # MATLAB adds and drops such axes
    if shape != fields.shape[-3:] and kept != [size for size in shape if size != 1]:
        raise InputError(
            f"scattered has shape {fields.shape}, but (frequencies, sources, receivers) is {shape}"
        )
    if not np.iscomplexobj(fields) or np.isinf(fields).any():
        raise InputError("scattered must be complex and finite, with NaN for a missing pair")
    if not frequencies.min() > 1e3:
        raise InputError(f"frequencies must be in hertz, got {frequencies.min():g}")
    return Scan(sources, receivers, frequencies, fields.reshape(-1, *shape))


def _read_fresnel(path: Path) -> Scan:
    if _TE_IN_NAME.search(path.stem) or _TE_IN_HEADER.search((text := read_text(path))[:4000]):
        raise InputError(
            "it is in TE polarisation; only TM, with E along the cylinder, is modelled"
        )
    rows = parse_table(text).values
    if rows.shape[1] != 7 or np.iscomplexobj(rows):
        raise InputError(f"it has {rows.shape[1]} columns, but a Fresnel file has 7: {_COLUMNS}")
    if (rows[:, :2] % 1).any() or rows[:, :3].min() <= 0 or rows[:, :2].max() > 360:
        raise InputError(f"its first columns are not a Fresnel file's: {_COLUMNS}")
    source, receiver = (rows[:, column].astype(int) - 1 for column in (0, 1))
    year = 2001 if receiver.max() < _rigs.RECEIVERS[2001] else 2005
    count = 36 if year == 2001 else source.max() + 1
    sources, receivers, expected = _rigs.layout(count, _rigs.RECEIVERS[year], _rigs.RADII[year])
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
    factors = _calibration(sources, receivers, 1e9 * gigahertz, incident)
    return Scan(
        sources, receivers, 1e9 * gigahertz, ((total - incident) * factors[..., None])[None]
    )


def _calibration(
    sources: np.ndarray, receivers: np.ndarray, frequencies: np.ndarray, incident: np.ndarray
) -> np.ndarray:
    """A line source's field over the measured one, at the receiver opposite each source."""
    apart = np.linalg.norm(sources[:, None] - receivers, axis=2)
    opposite = incident[:, np.arange(len(sources)), apart.argmax(1)]
    if not (np.abs(opposite) > 0).all():
        raise InputError("the incident field opposite a source, which calibrates it, is missing")
    return _green.line_source(_green.wavenumbers(frequencies)[:, None], apart.max(1)) / opposite


def write_scan(path: Path, scan: Scan) -> None:
    if path.suffix.lower() in (".npz", ".mat"):
        fields = scan.fields[0] if len(scan.fields) == 1 else scan.fields
        rig = dict(zip(("sources", "receivers", "frequencies"), scan, strict=False))
        write_variables(path, rig | {"scattered": fields})
        return
    year = next((y for y, count in _rigs.RECEIVERS.items() if count == len(scan.receivers)), 2005)
    sources, receivers, _ = _rigs.layout(
        len(scan.sources), _rigs.RECEIVERS[year], _rigs.RADII[year]
    )
    is_fresnel = receivers.shape == scan.receivers.shape and np.allclose(receivers, scan.receivers)
    if len(scan.fields) > 1 or not (is_fresnel and np.allclose(sources, scan.sources)):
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
