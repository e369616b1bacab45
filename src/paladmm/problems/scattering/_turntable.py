"""A turntable whose axis is off the centre of the antennas' circle.

In the object's frame the antennas then move with each source, which no image can explain. An offset
is the antennas' shift towards the source, and across that, in metres.
"""

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import real_rows

from . import _green
from ._marching import Found, first_stage
from ._microwave import Microwave

_POOR, _CLEARLY_BETTER = 0.3, 0.6  # a misfit at the lowest frequency, and a factor on it
_TRIED = np.linspace(-0.4, 0.4, 9)  # of the square's side
_NOISE = 0.03
_STEPS = 3


def centred(physics: Microwave, y: Tensor, offset: np.ndarray, only: int | None = None) -> Tensor:
    """Returns one object's fields without the offset; at `only` one frequency, if given."""
    fields, found = y[0].numpy(force=True), np.zeros(y.shape[1:], np.complex64)
    towards = physics.sources / np.hypot(*physics.sources.T)[:, None]
    shifts = offset[0] * towards + offset[1] * towards[:, ::-1] * [-1, 1]
    for f, k in enumerate(physics._rig.wavenumbers):
        if only not in (None, f):
            continue
        wanted = _green.radiators(k, physics.receivers, physics.size)
        lit, meant = (
            _green.line_source(k, np.hypot(*sources.T))
            for sources in (physics.sources + shifts, physics.sources)
        )
        for s, known in enumerate(physics.measured[f]):
            at_receivers = _green.radiators(k, physics.receivers[known] + shifts[s], physics.size)
            covariance = at_receivers @ at_receivers.conj().T
            covariance += np.diag(_NOISE**2 * covariance.diagonal())
            currents = at_receivers.conj().T @ np.linalg.solve(covariance, fields[f, s, known])
            found[f, s, known] = wanted[known] @ currents * meant[s] / lit[s]
    return torch.from_numpy(found)[None].to(y)


def may_turn(physics: Microwave, y: Tensor) -> bool:
    """Whether y is of one object, between antennas that stand on circles."""
    radii = [np.hypot(*points.T) for points in (physics.sources, physics.receivers)]
    on_circles = all(np.ptp(own) <= 0.01 * own.max() for own in radii)
    return len(y) == 1 and on_circles and not physics._rig.plane_waves


def find_offset(physics: Microwave, y: Tensor, as_it_is: Found) -> np.ndarray | None:
    """Returns an offset only if the first stage fits poorly `as_it_is`, and far better with it."""
    if as_it_is.misfit.min() < _POOR:
        return None
    offsets, lowest = np.outer(_TRIED * physics.size, [1, 0]), int(physics.frequencies.argmin())
    trials = torch.cat([centred(physics, y, offset, lowest) for offset in offsets])
    misfits = first_stage(physics, trials).misfit.view(2, -1).amin(0)
    if not misfits.min() < _CLEARLY_BETTER * misfits[len(offsets) // 2]:
        return None
    best = min(max(int(misfits.argmin()), 1), len(offsets) - 2)
    near = slice(best - 1, best + 2)
    bend, slope, _ = np.polyfit(offsets[near, 0], misfits[near].numpy(force=True) ** 2, 2)
    along = (
        np.clip(-slope / (2 * bend), *offsets[near][[0, -1], 0]) if bend > 0 else offsets[best, 0]
    )
    return _refined(physics, y, np.array([along, 0.0]))


def _refined(physics: Microwave, y: Tensor, offset: np.ndarray) -> np.ndarray:
    """Refines an offset by Gauss-Newton, against the fields of the object that it gives."""
    posed, at_receivers = physics.for_solver(centred(physics, y, offset))
    explained = posed(posed.initial_estimate(at_receivers))
    nudge = 0.02 / abs(physics._rig.wavenumbers).max()

    def residual(offset: np.ndarray) -> np.ndarray:
        gaps = physics.for_solver(centred(physics, y, offset))[1] - explained
        return real_rows(gaps).numpy(force=True).ravel()

    for _ in range(_STEPS):
        here = residual(offset)
        slopes = np.stack([residual(offset + step) - here for step in nudge * np.eye(2)], 1)
        offset = offset - nudge * np.linalg.lstsq(slopes, here, rcond=None)[0]
    return offset
