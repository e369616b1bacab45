"""A network analyser's files, with an antenna on each port."""

import io
import re
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np

from paladmm.base._errors import InputError, first_line, naming
from paladmm.files._arrays import read_npy
from paladmm.files._text import parse_table, read_text

SUFFIXES = (".ts", *(f".s{ports}p" for ports in range(2, 100)))
_ADMITTANCES = re.compile(r"^\s*#[^!\n]*\bY\b", re.I | re.M)
_FAINTEST = 2e-9  # −174 dB, below any analyser's noise
_DIRECT = 1e5  # Hz; a sweep may start down there, where an object scatters nothing


def _network(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns hertz, and transmissions as (frequencies, sources, receivers)."""
    try:
        from skrf.io import Touchstone  # `Network` would first try to unpickle the file
    except ImportError:
        raise InputError('Touchstone needs the extra: pip install "paladmm[touchstone]"') from None
    if tuple(map(int, re.findall(r"\d+", version("scikit-rf"))[:2])) < (1, 5):
        raise InputError("Touchstone needs scikit-rf 1.5 or later")
    content = read_text(path)  # in any encoding
    if _ADMITTANCES.search(content) and not re.search(r"^\s*\[version\]", content, re.I | re.M):
        raise InputError(
            f"{path.name} holds Y parameters in version 1, whose scale writers disagree on; "
            f"save S parameters"
        )
    text = io.StringIO(content, None)
    text.name = path.name  # its suffix tells the ports
    try:
        with warnings.catch_warnings(action="ignore"):
            hertz, matrices = Touchstone(text).get_sparameter_arrays()
    except Exception as error:  # its parser raises whatever it meets
        raise InputError(f"{path.name} cannot be read as Touchstone: {first_line(error)}") from None
    if not len(hertz) or not np.isfinite(matrices).all():
        raise InputError(f"{path.name} has no data, or some that is not finite")
    # A reflection is mostly the antenna's own. A pair that was skipped is 0, −200 dB or 1.
    is_one = (abs(abs(matrices) - 1) < 1e-12) & (abs(matrices.imag) < 1e-12)
    is_skipped = (abs(matrices) < _FAINTEST) | is_one
    is_unknown = np.eye(matrices.shape[1], dtype=bool) | is_skipped
    return hertz, np.where(is_unknown, np.nan, matrices).swapaxes(1, 2)


def _antennas(path: Path) -> np.ndarray:
    with naming(f"the antennas {path}", OSError):
        if path.suffix.lower() == ".npy":
            return read_npy(path, None)
        table = parse_table(read_text(path))
        names = [cell.strip().lower()[:1] for row in table.headings[-1:] for cell in row]
        return table.values[:, ::-1] if names == ["y", "x"] else table.values


def read_touchstone(
    path: Path, reference: Path | None, antennas: Path | None
) -> dict[str, np.ndarray]:
    """Returns a Touchstone file as the variables of a rig's own file."""
    if reference is None or antennas is None:
        raise InputError(
            "a Touchstone file needs --reference, the same sweep without the object, and "
            "--antennas, a table of each port's x and y in metres"
        )
    (hertz, total), (others, incident) = _network(path), _network(Path(reference))
    if total.shape != incident.shape or not np.allclose(hertz, others, rtol=1e-6):
        raise InputError("the reference has other ports or other frequencies")
    if (places := _antennas(Path(antennas))).size != 2 * total.shape[1]:
        raise InputError(
            f"it has {total.shape[1]} ports, but the antennas' shape is {places.shape}"
        )
    used = hertz > (_DIRECT if hertz.max() > _DIRECT else 0)
    if not np.isfinite(total + incident)[used].any():
        raise InputError("no pair of ports was measured both in it and in the reference")
    rig = {"sources": places, "receivers": places, "frequencies": hertz[used]}
    # The format's time goes as exp(+iωt).
    return rig | {"total": total[used], "incident": incident[used], "time_sign": np.array(1)}
