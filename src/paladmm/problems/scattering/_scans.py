"""From what a file holds to the physics and the fields that are solved."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError
from paladmm.physics._settings import with_settings

from ._files import Scan
from ._spikes import find_spikes


def usable_frequencies(physics: Any, scan: Scan) -> np.ndarray:
    """Returns the places of the frequencies that the grid can carry."""
    highest = physics._highest_in(scan.background)
    if not len(usable := np.flatnonzero(scan.frequencies <= highest)):
        raise InputError(
            f"its lowest frequency, {scan.frequencies.min() / 1e9:g} GHz, is above the "
            f"{highest / 1e9:.3g} GHz that the grid can carry"
        )
    return usable


def nearest_frequencies(physics: Any, scan: Scan) -> tuple[np.ndarray, dict[str, Any]]:
    """Returns those nearest to the physics' own. A background scales them, and x is relative."""
    if scan.background.imag:
        raise InputError("its background has losses, which needs the model microwave")
    usable, hertz = usable_frequencies(physics, scan), scan.frequencies * scan.background.real**0.5
    gaps = abs(np.log(hertz[usable] / physics.frequencies[:, None]))
    chosen = np.unique(usable[gaps.argmin(1)])
    if gaps.min(1).max() > math.log(1.3):
        have, want = (
            ", ".join(f"{f / 1e9:g}" for f in v) for v in (hertz[chosen], physics.frequencies)
        )
        warn(Concern(f"it is solved at {have} GHz, but the model is set for {want}", Code.UNUSUAL))
    return chosen, {"frequencies": hertz[chosen]}


def on_its_rig(
    physics: Any, scan: Scan, chosen: np.ndarray, settings: dict[str, Any]
) -> tuple[Any, Tensor]:
    scan = scan._replace(frequencies=scan.frequencies[chosen], fields=scan.fields[:, chosen])
    present, spikes = np.isfinite(scan.fields), find_spikes(scan, physics.size)
    if spikes.any():
        warn(
            Concern(
                f"{spikes.sum()} of its {present.sum()} readings are spikes that no object could "
                f"give; they are left out",
                Code.OUTLIERS,
            )
        )
    measured = (present & ~spikes).all(0)
    rig = {"sources": scan.sources, "receivers": scan.receivers, "measured": measured}
    found: Any = with_settings(physics, rig | {"plane_waves": scan.plane_waves} | settings)
    found._scan_notes = {
        "background": scan.background.real / found._background.real,
        "sign_is_open": scan.sign_is_open,
    }
    return found, torch.from_numpy(np.where(measured, scan.fields, 0).astype(np.complex64))
