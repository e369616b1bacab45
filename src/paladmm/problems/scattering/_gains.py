"""The antennas' gains and the sign of time, from the field without the object."""

import numpy as np

from paladmm.base._errors import InputError

from . import _green

_OUTSIDE_THE_BEAM = 1e-2  # the weight of such a pair, which settles only what the others leave open
_ALTERNATIONS = 300
_CLEARLY_BETTER = 0.25  # of the squared misfit


def calibrated(
    sources: np.ndarray,
    receivers: np.ndarray,
    waves: np.ndarray,
    plane_waves: bool,
    sign: float,
    total: np.ndarray,
    incident: np.ndarray,
) -> np.ndarray:
    """Returns the scattered field, with time as exp(−iωt). A `sign` of 0 is not known."""
    if len(incident) not in (1, len(total)):
        raise InputError(f"total has {len(total)} objects, but incident has {len(incident)}")
    with np.errstate(all="ignore"):
        ideal = _green.incident_field(
            waves[:, None, None], sources[:, None], receivers, plane_waves
        )
    is_known = np.isfinite(incident) & np.isfinite(ideal) & (incident != 0)
    apart = np.linalg.norm(sources[:, None] - receivers, axis=2) * is_known
    # An antenna is like the ideal source only within its beam.
    is_lit = is_known & (apart >= 0.9 * apart.max(3, keepdims=True))
    if (np.isfinite(total - incident).any(3) & ~is_lit.any(3)).any() or not is_lit.any():
        raise InputError("the incident field opposite a source, which calibrates it, is missing")
    ideal, read = np.where(is_known, ideal, 0), np.where(is_known, incident, 0)
    if sign == 0:
        misfits = [
            _misfit(ideal, v * _factors(ideal, v, is_lit, 3), is_lit) for v in (read, read.conj())
        ]
        sign = 1 if misfits[1] < misfits[0] else -1
    read, scattered = (v.conj() if sign == 1 else v for v in (read, total - incident))
    alone = _factors(ideal, read, is_lit, 3)
    both = _with_receivers(ideal, read, np.where(is_lit, 1, _OUTSIDE_THE_BEAM), alone)
    are_ports = sources.shape == receivers.shape and np.allclose(sources, receivers)
    with_both, with_sources = (_misfit(ideal, read * gains, is_lit) for gains in (both, alone))
    helps = with_both < _CLEARLY_BETTER * with_sources
    return (both if are_ports or helps else alone) * scattered


def _factors(ideal: np.ndarray, read: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Returns the factor, for all pairs along an axis, that takes `read` nearest to `ideal`."""
    power = (weights * abs(read) ** 2).sum(axis, keepdims=True)
    overlap = (weights * ideal * read.conj()).sum(axis, keepdims=True)
    return np.divide(overlap, power, out=np.ones_like(overlap), where=power > 0)


def _misfit(ideal: np.ndarray, read: np.ndarray, weights: np.ndarray) -> float:
    return float((weights * abs(read - ideal) ** 2).sum())


def _with_receivers(
    ideal: np.ndarray, read: np.ndarray, weights: np.ndarray, sending: np.ndarray
) -> np.ndarray:
    """Returns each pair's factor as its source's times its receiver's, by alternating fits."""
    # Where few pairs are in a beam, those alone would take very long to settle the factors.
    for own in [np.ones_like(weights)] * 30 + [weights] * _ALTERNATIONS:
        receiving = _factors(ideal, read * sending, own, 2)
        sending = _factors(ideal, read * receiving, own, 3)
    return sending * receiving
