"""A frame's noise and its outliers, from what no transfer matrix could explain."""

import torch
from torch import Tensor

from paladmm.base._robust import MOST_OUTLIERS, robust_deviation

from ._protocols import undriven
from ._readings import Instrument, noise_floor

_USUAL = 1.5  # a channel's noise over the median's, up to which it counts as the others
_OUTLYING = 10.0  # deviations, of a reading from what the others foretell
_HARMLESS = 0.05  # of the readings' size
_FLICKER = 4.0  # how much more a reading may be off at a driven electrode, whose contact changes
_CHECKED = 0.02  # the least share of a reading's variance that the others must leave to it
_ALIKE = 0.98  # of two readings' z-scores, when either could be the wrong one


class Checks:
    """The readings' checks on each other. They are kept for the next frame with the same gaps."""

    def __init__(self, instrument: Instrument, empty: Tensor, water: Tensor) -> None:
        self._instrument, self._empty, self._water = instrument, empty, water
        self._kept: tuple[Tensor, Tensor] | None = None

    def _basis(self, present: Tensor) -> Tensor:
        """Returns orthonormal columns that span the changes which a transfer matrix can make."""
        if self._kept is None or not self._kept[0].equal(present):
            entries = self._instrument.by_entry(self._empty)[present.flatten()]
            normal = entries.T @ entries
            normal.diagonal().add_(1e-9 * normal.diagonal().max())
            root = torch.linalg.cholesky(normal, upper=True)
            basis = torch.linalg.solve_triangular(root, entries, upper=True, left=False)
            self._kept = present, basis
        return self._kept[1]

    def noise_and_outliers(self, frame: Tensor, least: float) -> tuple[Tensor, Tensor]:
        """Returns each reading's noise, relative to `noise_floor` and at least `least`."""
        change, floor = frame - self._water, noise_floor(self._water)
        present, instrument = change.isfinite(), self._instrument
        is_far = undriven(instrument.currents.numpy(), instrument.patterns.numpy())
        values, allowed = change[present], floor.where(torch.from_numpy(is_far), _FLICKER * floor)
        left, outliers = _without_outliers(self._basis(present), values, allowed[present], least)
        power = torch.full_like(change, torch.nan)
        power[present] = left.square().masked_fill(outliers, torch.nan)
        found = present.masked_scatter(present, outliers)
        if not left.norm() > 1e-4 * values[~outliers].norm():  # no redundancy, or no noise
            return torch.full_like(power, least), found
        factors = torch.ones_like(power)
        for axis in (0, 1):
            own = (power / factors**2).nanmean(axis, True).sqrt()
            factors = factors * (own / own.nanmedian() / _USUAL).nan_to_num(1, 1).clamp(min=1)
        usual = (power / (factors * floor) ** 2).nanmean().sqrt().item()
        return max(least, usual) * factors, found


def _without_outliers(
    basis: Tensor, values: Tensor, floor: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """Returns the residuals, once the worst readings by z-score are freed one by one."""
    left, free = values - basis @ (basis.T @ values), 1 - basis.square().sum(1)
    outliers, freed = torch.zeros_like(values, dtype=torch.bool), values.new_zeros(0, len(values))
    while (
        outliers.sum() < MOST_OUTLIERS * len(values)
        and (is_checked := ~outliers & (free > _CHECKED)).any()
    ):
        z_scores = (left.abs() / floor / free.clamp(min=_CHECKED).sqrt()).where(is_checked, 0)
        usual = max(least, robust_deviation(z_scores[is_checked]).item())
        if z_scores.max() < max(_OUTLYING * usual, _HARMLESS):
            break
        worst = int(z_scores.argmax())
        column = -basis @ basis[worst] - freed.T @ freed[:, worst]
        column[worst] += 1
        column /= free[worst].sqrt()
        # Where only reciprocity checks a reading, its partner is as likely to be the wrong one.
        outliers |= is_checked & (column.square() > _ALIKE * free)
        left, free = left - column * left[worst] / free[worst].sqrt(), free - column.square()
        freed = torch.cat([freed, column[None]])
    return left, outliers
