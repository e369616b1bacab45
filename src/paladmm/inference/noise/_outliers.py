"""Outliers: lone readings that the others contradict.

A reading's error is its distance from what the other readings predict, over that prediction's
deviation: its studentised residual. As in Rosner's test (1983), suspects are removed worst first,
so that they cannot hide each other. A suspect is then taken back

- if its error is within chance, for the noise of all readings or of those of about its size;
- if one cell of a field explains it better, as then other readings see the same thing;
- or if a neighbour is off in the same way, which is signal or misfit.
"""

from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.special
import torch

from paladmm.base._robust import robust_deviation
from paladmm.inference.problem._jacobian import Jacobian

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
_OFF = 3.5  # deviations, from which a neighbour is off too
_ALIKE = 3.0  # the ratio up to which two neighbours' errors are alike, however small
_UNLIKE = 10.0  # and from which they are not, however large
_GAP = 10.0  # times as far from the median as all the rest, which is seen without a fit
_EXACT = 1e6  # deviations, beyond which an error would cost the others their digits
_UNCHECKED = 0.05  # of its error in its residual, below which no other reading checks one
_UNEXPECTED = 9.0  # deviations by which the others miss such a reading, for a warning


class LinearFit:
    """The linearised fit of all readings, from which some can be left out. All is whitened."""

    def __init__(
        self,
        residuals: np.ndarray,
        influence: np.ndarray,
        jacobian: Jacobian | None = None,
        is_cell: np.ndarray | None = None,
    ) -> None:
        """`influence` is G, where GGᵀ takes readings to their fitted values."""
        self._residuals, self._influence = residuals, influence
        self._jacobian, self._is_cell = jacobian, is_cell
        self._beyond, self.was_out = np.zeros(len(residuals)), np.zeros(len(residuals), bool)
        self.checks = (1 - np.einsum("ij,ij->i", influence, influence)).clip(1e-12)

    def shift(self, offsets: np.ndarray, scale: float) -> None:
        """Puts back the errors, of any size, of readings that the estimate was found without."""
        reach = _EXACT * scale / self.checks**0.5
        part = offsets.clip(-reach, reach)
        self._residuals = self._residuals + part - self._influence @ (part @ self._influence)
        self._beyond, self.was_out = offsets - part, offsets != 0

    def errors(self, is_out: np.ndarray) -> np.ndarray:
        """Returns the studentised residuals of the fit without some readings."""
        rest, offsets, variances = self._without(is_out)
        errors = rest / self.checks**0.5
        errors[is_out] = (offsets + self._beyond[is_out]) / variances**0.5
        return errors

    def frees_a_cell(self, is_out: np.ndarray, scale: float) -> bool:
        """Takes the prior off one cell, if that explains more than any one reading's removal."""
        if self._jacobian is None:
            return False
        rest = self._without(is_out)[0]
        gains = self._jacobian.transposed(rest) ** 2 / self._checks_of_cells
        # A fit that holds an outlier has too rough a prior to tell. A near tie is tried without it.
        margin = 0.0 if self.was_out.any() else (_OFF * scale) ** 2
        if gains.max() <= (1 + 1 / _EXACT) * (rest**2 / self.checks).max() + margin:
            return False
        column = self._jacobian.times(np.eye(1, len(gains), int(gains.argmax()))[0])
        unfitted = column - self._influence @ (column @ self._influence)
        size = abs(column @ unfitted) ** 0.5
        self._residuals = self._residuals - unfitted * (column @ self._residuals) / size**2
        self._influence = np.c_[self._influence, unfitted / size]
        self.checks = (self.checks - (unfitted / size) ** 2).clip(1e-12)
        left = self._checks_of_cells - self._jacobian.transposed(unfitted / size) ** 2
        self._checks_of_cells = np.where(left > self._checks_of_cells / _EXACT, left, np.inf)
        return True

    @cached_property
    def _checks_of_cells(self) -> np.ndarray:
        """The part of each cell's effect on y that the fit cannot follow, squared."""
        assert self._jacobian is not None
        effects = self._jacobian.sensitivity(np.ones(len(self.checks)))
        checks = effects - np.square(self._jacobian.transposed(self._influence.T)).sum(0)
        return np.where(self._is_cell & (checks > effects / _EXACT), checks, np.inf)

    def _without(self, is_out: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the others' residuals, and those of the readings that are out with variances."""
        own, residuals = self._influence[is_out], self._residuals[is_out]
        axes, values, _ = np.linalg.svd(own, full_matrices=False)
        inflation = values**2 / (1 - values**2).clip(1e-12)
        offsets = residuals + axes @ (inflation * (residuals @ axes))
        rest = np.where(is_out, 0, self._residuals + self._influence @ (offsets @ own))
        return rest, offsets, 1 + axes**2 @ inflation


def find_outliers(
    fit: LinearFit, noise: Noise, tempering: np.ndarray | float, least_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the outliers, and the readings that stay in although the fit misses them as far.

    `noise.sizes` are those of the fitted readings, and `tempering` is `Noise.tempering`.
    """
    count = len(noise.sizes)
    chance, is_suspect = _FALSE_ALARMS / count / 2, np.zeros(count, bool)
    groups = [np.flatnonzero(noise.sensors == k) for k in range(len(noise.logs))]
    groups, usual = [places for places in groups if len(places)], np.zeros(count)
    for _ in range(_MOST_ROUNDS):
        errors = np.abs(fit.errors(is_suspect)) * tempering
        for places in groups:
            usual[places] = robust_deviation(torch.from_numpy(errors[places])).item()
        usual = usual.clip(least_scale)
        sizes = errors / usual * ~is_suspect
        is_new = sizes > max(-scipy.special.ndtri(chance) - _SUSPECT, sizes.max() / 2)
        if not is_new.any() or is_suspect.mean() >= _MOST_SHARE:
            break
        if not fit.frees_a_cell(is_suspect, usual[sizes.argmax()]):
            first, second = _neighbours(noise.grids, is_new)
            is_new[first[sizes[first] < sizes[second]]] = False  # the larger may be its cause
            is_suspect |= is_new
    if not (is_suspect := is_suspect | fit.was_out).any():
        return is_suspect, is_suspect
    groups = [places[noise.sizes[places].argsort(kind="stable")] for places in groups]
    while True:
        errors, limits = fit.errors(is_suspect) * tempering, np.zeros(count)
        for places in groups:
            is_in = ~is_suspect[places]
            usual[places] = _deviations(errors[places], is_in).clip(least_scale)
            if not noise.is_known and not any(kind.power for kind in noise.kinds.values()):
                usual[places] *= _possible_growth(noise.sizes[places], is_in)
            freedom = np.inf if noise.is_known else fit.checks[places][is_in].sum()
            freedom = max(freedom / _HEAVY_TAILS, min(freedom, _FEW), 0.1)
            limits[places] = -scipy.special.stdtrit(freedom, chance)
        is_far = is_suspect & (np.abs(errors) > limits * usual)
        if np.array_equal(is_far, is_suspect):
            break
        is_suspect = is_far
    is_lone = _lone(noise.grids, errors / usual, is_far)
    misses = np.abs(fit.errors(is_lone)) * tempering * fit.checks**0.5
    return is_lone, is_far & ~is_lone & (misses > limits * usual)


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


def _lone(grids: dict[str, np.ndarray], errors: np.ndarray, is_far: np.ndarray) -> np.ndarray:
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
    return _lone(grids, errors, is_far) if is_far.any() else is_far


def resolution(y: np.ndarray, weights: np.ndarray) -> float:
    """Returns the weighted step of readings that mostly repeat, as counts do; or else 0."""
    values = np.unique(y)
    return float(np.diff(values).min() * weights.min()) if 1 < len(values) <= len(y) / 2 else 0.0


def unchecked(fit: LinearFit, scale: float) -> np.ndarray:
    """Returns the readings that the others miss by far, but are too unsure of to contradict."""
    misses = np.abs(fit.errors(np.zeros(len(fit.checks), bool))) / fit.checks**0.5
    is_alone = (fit.checks < _UNCHECKED) & (misses > _UNEXPECTED * scale)
    return is_alone & (is_alone.sum() <= 2)  # more show that none are to spare
