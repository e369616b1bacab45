"""A start that is learned from pairs, for a misfit with many minima."""

import math

import torch
from torch import Tensor

from paladmm.base._batches import per_sample, real_rows
from paladmm.base._measured import Measured

_MOST_FEATURES = 512
_OWN = 0.5  # a sample is a known pair if that is so much nearer than the next
_REACHES, _PENALTIES = (0.5, 1.0, 2.0, 4.0, 8.0), (1e-4, 1e-3, 1e-2, 0.1, 1.0)


def _arrivals(y: Tensor, axis: int) -> Tensor:
    """Returns how the readings' size builds up along time, which a delay changes only gently."""
    size = y.nan_to_num().abs().movedim(axis, -1)
    usual = size.flatten(1).mean(1).clamp(min=1e-30)
    rows = real_rows((size / per_sample(usual, size)).cumsum(-1))
    return rows[:, :: -(-rows.shape[1] // _MOST_FEATURES)]


class LearnedStart(Measured):
    """Kernel ridge regression, from the readings' arrivals to the fields. Empty if not used."""

    names = optional = ("scale", "known", "coefficients", "left_out")
    scale: Tensor
    known: Tensor
    coefficients: Tensor
    left_out: Tensor  # what each known pair would get from the others alone

    def change(self, y: Tensor, axis: int) -> Tensor:
        """Returns the start's distance from the mean, as rows of fields."""
        likeness = _kernel(_arrivals(y, axis) / self.scale, self.known)
        found = likeness @ self.coefficients
        if not self.training:
            return found
        # A training signal's own start would be too good, and teach the prior to trust it.
        likest, rows = likeness.topk(2)
        is_known = -likest[:, :1].log() < -_OWN * likest[:, 1:].log()
        return self.left_out[rows[:, 0]].where(is_known, found)


def _kernel(rows: Tensor, known: Tensor) -> Tensor:
    return torch.exp(-torch.cdist(rows, known, compute_mode="donot_use_mm_for_euclid_dist"))


def learn_start(
    changes: Tensor, y: Tensor, held_changes: Tensor, held_y: Tensor, axis: int
) -> LearnedStart:
    """Returns the regression whose reach and penalty do best on the held-out pairs."""
    known, held = (_arrivals(part, axis).double() for part in (y, held_y))
    spread = known.std(0, correction=0)
    spread = spread.clamp(min=0.1 * spread.mean() + 1e-30) * math.sqrt(known.shape[1])
    best, found = math.inf, LearnedStart()
    for scale in (reach * spread for reach in _REACHES):
        values, vectors = torch.linalg.eigh(_kernel(known / scale, known / scale))
        targets = vectors.T @ changes.flatten(1).double()
        tried = _kernel(held / scale, known / scale)
        for penalty in _PENALTIES:
            coefficients = vectors @ (targets / (values[:, None] + penalty))
            if (error := (tried @ coefficients - held_changes.flatten(1)).square().mean()) < best:
                best = error.item()
                own = (vectors.square() / (values + penalty)).sum(1, True)
                left_out = changes.flatten(1) - coefficients / own
                found = LearnedStart(
                    scale=scale, known=known / scale, coefficients=coefficients, left_out=left_out
                )
    return found.to(changes.dtype)
