"""Outliers: lone readings that the others contradict.

A reading's error is its distance from what the other readings predict, over that prediction's
deviation: its studentised residual. As in Rosner's test (1983), suspects are removed worst first,
so that they cannot hide each other. A suspect is then taken back

- if its error is within chance, for the noise of all readings or of those of about its size, and
  for a field that is rougher there than its prior says;
- if one cell of a field explains it better, as then other readings see the same thing;
- or if a neighbour is off in the same way, which is signal or misfit.
"""

import copy

import numpy as np
import scipy.ndimage
import scipy.special
import torch

from paladmm.base._robust import robust_deviation

from ._leaving_out import LinearFit
from ._noise import Noise
from ._noise_kinds import Predecessors, long_axes

_FALSE_ALARMS = 0.001  # the share of data sets with Gaussian noise that lose a reading
_HEAVY_TAILS = 3.0  # real residuals that tell the noise as well as one Gaussian residual would
_FEW = 5.0  # degrees of freedom, up to which Student's law is wide enough as it is
_SUSPECT = 1.5  # deviations below that limit, from which a reading is a suspect
_MOST_SHARE = 0.25  # of the readings, that are suspects
_MOST_ROUNDS = 100
_SIMILAR = 21  # readings of about the same size, whose noise may be larger than the others'
_NOISIER = 1.5  # times the others' RMS, from which theirs counts, with that much room
_MOST_GROWTH = 100.0  # of the noise, at readings too large for it to have been seen there
_ROUGHER = 2.0  # times what its Gaussian prior says, that a field may vary at an edge or a line
_OFF = 3.5  # deviations, from which a neighbour is off too
_ALIKE = 3.0  # the ratio up to which two neighbours' errors are alike, however small
_UNLIKE = 10.0  # and from which they are not, however large
_GAP = 10.0  # times as far from the median as all the rest, which is seen without a fit
_UNCHECKED = 0.05  # of its error in its residual, below which no other reading checks one
_UNEXPECTED = 9.0  # deviations by which the others miss such a reading, for a warning


def find_outliers(
    fit: LinearFit, noise: Noise, tempering: np.ndarray | float, least_scale: float, spare: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the outliers, and the readings that stay in although the fit misses them as far.

    `noise.sizes` are those of the fitted readings, and `tempering` is `Noise.tempering`. A share
    of the readings is `spare`, and not needed to decide what has no prior.
    """
    plain = copy.copy(fit)  # in which no cell is freed
    is_suspect = find_suspects(fit, noise, least_scale) | fit.was_out
    if not is_suspect.any():
        return is_suspect, is_suspect
    groups = [places[noise.sizes[places].argsort(kind="stable")] for places in _groups(noise)]
    usual, limits = np.zeros((2, len(is_suspect)))
    while True:
        errors = fit.errors(is_suspect) * tempering
        for places in groups:
            is_in = ~is_suspect[places]
            usual[places] = _deviations(errors[places], is_in).clip(least_scale)
            if not noise.is_known and not any(kind.power for kind in noise.kinds.values()):
                usual[places] *= _possible_growth(noise.sizes[places], is_in)
            freedom = np.inf if noise.is_known else spare * is_in.sum()
            freedom = max(freedom / _HEAVY_TAILS, min(freedom, _FEW), 0.1)
            limits[places] = chance_limit(len(errors), freedom)
        if fit.cells is not None:
            limits *= np.sqrt(fit.checks + _ROUGHER**2 * (1 - fit.checks))
        is_far = is_suspect & (np.abs(errors) > limits * usual)
        if np.array_equal(is_far, is_suspect):
            break
        is_suspect = is_far
    is_lone = lone(noise.grids, errors / usual, is_far)
    is_lone &= lone(noise.grids, plain.errors(is_far) * tempering / usual, is_far)
    misses = np.abs(fit.errors(is_lone)) * tempering * fit.checks**0.5
    return is_lone, is_far & ~is_lone & (misses > limits * usual)


def find_suspects(fit: LinearFit, noise: Noise, least_scale: float) -> np.ndarray:
    """Removes readings worst first, or frees a cell of the fit where that explains more."""
    count, groups = len(noise.sizes), _groups(noise)
    is_suspect, usual = np.zeros(count, bool), np.zeros(count)
    for _ in range(_MOST_ROUNDS):
        errors = np.abs(fit.errors(is_suspect))
        for places in groups:
            usual[places] = robust_deviation(torch.from_numpy(errors[places])).item()
        sizes = errors / usual.clip(least_scale) * ~is_suspect
        is_new = sizes > max(chance_limit(count) - _SUSPECT, sizes.max() / 2)
        if not is_new.any() or is_suspect.mean() >= _MOST_SHARE:
            break
        if (cell := fit.better_cell(is_suspect)) is not None:
            fit.free(cell)
            continue
        first, second = _neighbours(noise.grids, is_new)
        is_new[first[sizes[first] < sizes[second]]] = False  # the larger may be its cause
        is_suspect |= is_new
    return is_suspect


def chance_limit(count: int, freedom: float = np.inf) -> float:
    """Returns the error that the worst of so many readings passes only as a false alarm."""
    return float(-scipy.special.stdtrit(freedom, _FALSE_ALARMS / count / 2))


def _groups(noise: Noise) -> list[np.ndarray]:
    """Returns the readings of each sensor whose noise is found apart."""
    groups = (np.flatnonzero(noise.sensors == k) for k in range(len(noise.logs)))
    return [places for places in groups if len(places)]


def _deviations(errors: np.ndarray, is_in: np.ndarray) -> np.ndarray:
    """Returns the RMS of the errors that are in: of all, or of those nearby if that is larger."""
    squares = np.where(is_in, errors, 0) ** 2
    total, count = (scipy.ndimage.convolve1d(v, np.ones(_SIMILAR)) for v in (squares, 1.0 * is_in))
    nearby, usual = np.sqrt(total / count.clip(1)), np.sqrt(squares.sum() / max(1, is_in.sum()))
    return np.where(nearby > _NOISIER * usual, _NOISIER * nearby, usual)


def _possible_growth(sizes: np.ndarray, is_in: np.ndarray) -> np.ndarray:
    """The few largest readings, as on a narrow line, may have noise in proportion to their size."""
    seen = sizes[is_in][-1 - min(_SIMILAR // 2, is_in.sum() // 4)] if is_in.any() else 0.0
    return sizes.clip(seen, _MOST_GROWTH * seen) / seen if seen else 1 + _MOST_GROWTH * (sizes > 0)


def _neighbours(grids: dict[str, np.ndarray], is_chosen: np.ndarray) -> np.ndarray:
    """Returns a row of chosen readings, and a row of their neighbours along each axis of y."""
    pairs, own = [np.zeros((2, 0), int)], np.arange(len(is_chosen))
    for grid in grids.values():
        for axis in long_axes(grid):
            earlier = Predecessors.along(grid, axis, len(own)).earlier
            for first, second in ((own, earlier), (earlier, own)):
                is_pair = is_chosen[first] & (first != second)
                pairs.append(np.stack([first[is_pair], second[is_pair]]))
    return np.hstack(pairs)


def lone(grids: dict[str, np.ndarray], errors: np.ndarray, is_far: np.ndarray) -> np.ndarray:
    """Returns the far readings that no neighbour holds in the fit."""
    first, second = _neighbours(grids, is_far)
    own, other = np.abs(errors[first]), np.abs(errors[second])
    is_alike = other > own / _ALIKE
    agrees = (np.sign(errors[first]) == np.sign(errors[second])) & (other / _UNLIKE < own)
    agrees &= is_alike | (other > np.maximum(_OFF, own / _UNLIKE))
    is_lone = is_far.copy()
    while len(held := first[is_lone[first] & (agrees | is_alike & ~is_lone[second])]):
        is_lone[held] = False
    return is_lone


def far_from_the_rest(y: np.ndarray, grids: dict[str, np.ndarray]) -> np.ndarray:
    """Returns lone readings, such as −9999, that could lead a first fit astray."""
    errors, is_far = np.zeros(len(y)), np.zeros(len(y), bool)
    for grid in grids.values():
        places = grid[grid >= 0]
        own = y[places] - np.quantile(y[places], 0.5, method="lower")
        sizes = np.sort(np.abs(own))[int((1 - _MOST_SHARE) * len(own)) :]
        if len(gaps := np.flatnonzero(sizes[1:] / _GAP > sizes[:-1])):
            rest = sizes[gaps[0]]
            errors[places] = own / (rest or sizes[gaps[0] + 1] / _GAP)
            is_far[places] = np.abs(own) > rest
    return lone(grids, errors, is_far) if is_far.any() else is_far


def resolution(y: np.ndarray, weights: np.ndarray) -> float:
    """Returns the weighted step of readings that mostly repeat, as counts do; or else 0."""
    values = np.unique(y)
    return float(np.diff(values).min() * weights.min()) if 1 < len(values) <= len(y) / 2 else 0.0


def unchecked(fit: LinearFit, scale: float) -> np.ndarray:
    """Returns the readings that the others miss by far, but are too unsure of to contradict."""
    misses = np.abs(fit.errors(np.zeros(len(fit.checks), bool))) / fit.checks**0.5
    is_alone = (fit.checks < _UNCHECKED) & (misses > _UNEXPECTED * scale)
    return is_alone & (is_alone.sum() <= 2)  # more show that none are to spare
