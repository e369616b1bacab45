"""Single readings that no object could have given, as a glitch of the instrument leaves them.

Whatever lies in the square radiates only a few modes, so each reading can be predicted from the
source's others. With few receivers that prediction is wide, and only vast spikes are found.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch

from paladmm.base._robust import MOST_OUTLIERS, robust_deviation

from . import _green
from ._files import Scan

_NOISE = 0.1  # of the fields' size; what lies within a few times this is left to the solver
_OUTLYING = 14.0  # deviations


def find_spikes(scan: Scan, size: float) -> np.ndarray:
    """Returns a mask of the spikes, in the shape of the fields."""
    spikes = np.zeros(scan.fields.shape, bool)
    for f, wavenumber in enumerate(_green.wavenumbers(scan.frequencies, scan.background)):
        radiators = _green.radiators(wavenumber, scan.receivers, size)
        covariance = radiators @ radiators.conj().T
        covariance = covariance / covariance.diagonal().real.mean()
        covariance += _NOISE**2 * np.diag(np.maximum(1, covariance.diagonal().real))
        # The objects of one file mostly have the same receivers for each source.
        precision_of = functools.lru_cache(64)(functools.partial(_precision, covariance))
        for fields, found in zip(scan.fields[:, f], spikes[:, f], strict=True):
            found[:] = _spikes(fields, precision_of)
    return spikes


def _precision(covariance: np.ndarray, receivers: tuple[int, ...]) -> np.ndarray:
    return np.linalg.inv(covariance[np.ix_(receivers, receivers)])


def _spikes(
    fields: np.ndarray, precision_of: Callable[[tuple[int, ...]], np.ndarray]
) -> np.ndarray:
    """Returns those of (sources, receivers). The worst goes first, as it spoils its neighbours."""
    kept = np.isfinite(fields)
    power = abs(fields[kept]) ** 2
    if not power.size or not (usual := np.minimum(power, np.quantile(power, 0.95)).mean()):
        return np.zeros_like(kept)

    def z_scores(source: int) -> np.ndarray:
        """Returns each reading's difference from its prediction, over its deviation."""
        found, known = np.zeros(fields.shape[1], complex), kept[source]
        precision = precision_of(tuple(np.flatnonzero(known).tolist()))
        gaps = precision @ fields[source, known]
        found[known] = gaps / np.sqrt(usual * precision.diagonal().real)
        return found

    table = np.stack([z_scores(source) for source in range(len(fields))])
    allowed = np.ceil(MOST_OUTLIERS * kept.sum(1))
    while True:
        each_part = robust_deviation(torch.from_numpy(table[kept].view(float))).item()
        limit = _OUTLYING * max(1.0, 2**0.5 * each_part)
        sources = np.flatnonzero((abs(table).max(1) > limit) & (allowed > 0))
        if not len(sources) or kept.sum() <= len(sources):
            return np.isfinite(fields) & ~kept
        for source in sources.tolist():
            kept[source, abs(table[source]).argmax()] = False
            table[source], allowed[source] = z_scores(source), allowed[source] - 1
