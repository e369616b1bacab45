"""A start that is learned from pairs, for a misfit with many minima."""

import math

import torch
from torch import Tensor

from paladmm.base._batches import nan_to_zero, per_sample, real_rows
from paladmm.base._measured import Measured

_MOST_FEATURES = 512
_AVERAGED = 4  # pairs in each of the kernel's centres
_PAIRS_A_CENTRE = 3
_REACHES, _PENALTIES = (0.5, 1.0, 2.0, 4.0, 8.0), (1e-4, 1e-3, 1e-2, 0.1, 1.0)


def _arrivals(y: Tensor, axis: int) -> Tensor:
    """Returns how the readings' size builds up along time, which a delay changes only gently."""
    size = nan_to_zero(y).abs().movedim(axis, -1)
    usual = size.flatten(1).mean(1).clamp(min=1e-30)
    rows = real_rows((size / per_sample(usual, size)).cumsum(-1))
    return rows[:, :: -(-rows.shape[1] // _MOST_FEATURES)]


class LearnedStart(Measured):
    """Kernel ridge regression, from the readings' arrivals to the fields. Empty if not used.

    The kernel's centres, `known`, are means of neighbouring pairs, and fewer than those. With a
    centre for each pair, anyone with the checkpoint could solve for the training signals.
    """

    names = ("scale", "known", "coefficients")
    scale: Tensor
    known: Tensor
    coefficients: Tensor

    def change(self, y: Tensor, axis: int) -> Tensor:
        """Returns the start's distance from the mean, as rows of fields."""
        return _kernel(_arrivals(y, axis) / self.scale, self.known) @ self.coefficients


def _kernel(rows: Tensor, known: Tensor) -> Tensor:
    return torch.exp(-torch.cdist(rows, known, compute_mode="donot_use_mm_for_euclid_dist"))


def learn_start(
    changes: Tensor, y: Tensor, held_changes: Tensor, held_y: Tensor, axis: int
) -> LearnedStart:
    """Returns the regression whose reach and penalty do best on the held-out pairs."""
    known, held = (_arrivals(part, axis).double() for part in (y, held_y))
    spread = known.std(0, correction=0)
    spread = spread.clamp(min=0.1 * spread.mean() + 1e-30) * math.sqrt(known.shape[1])
    distances = torch.cdist(known[::_PAIRS_A_CENTRE] / spread, known / spread)
    centres = known[distances.topk(min(_AVERAGED, len(known)), largest=False).indices].mean(1)
    best, found = math.inf, LearnedStart()
    for scale in (reach * spread for reach in _REACHES):
        values, vectors = torch.linalg.eigh(_kernel(centres / scale, centres / scale))
        is_kept = values > 1e-8 * values[-1]
        basis = vectors[:, is_kept] / values[is_kept].sqrt()  # orthonormal in the kernel's norm
        features = _kernel(known / scale, centres / scale) @ basis
        values, vectors = torch.linalg.eigh(features.T @ features)
        targets = (features @ vectors).T @ changes.flatten(1).double()
        tried = _kernel(held / scale, centres / scale)
        for penalty in _PENALTIES:
            coefficients = basis @ (vectors @ (targets / (values[:, None] + penalty)))
            if (error := (tried @ coefficients - held_changes.flatten(1)).square().mean()) < best:
                best = error.item()
                found = LearnedStart(scale=scale, known=centres / scale, coefficients=coefficients)
    return found.to(changes.dtype)
