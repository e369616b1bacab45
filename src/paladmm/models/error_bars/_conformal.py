"""Thresholds from held-out samples, with the allowance that their small number needs."""

import math

import torch
from torch import Tensor

_ENOUGH_BEYOND = 3  # samples, for a quantile to be read off and not extrapolated


def signals_needed(level: float) -> int:
    return math.ceil(1 / (1 - level) - 1 - 1e-9)


def conformal_thresholds(scores: Tensor, levels: Tensor) -> Tensor:
    """Returns what a new signal's scores stay within, on average, at each level.

    `scores` has a row for each signal. Its entries are not independent, so the new signal counts as
    one more whose every entry is missed. This is conformal risk control. A level that needs more
    signals gets the highest score.
    """
    return _thresholds(scores.flatten(), len(scores), levels)


def thresholds_by_region(scores: Tensor, levels: Tensor, regions: Tensor, count: int) -> Tensor:
    """Returns a row of `conformal_thresholds` for each region, which hold among its entries.

    Where too few signals have any of those for a level, all entries stand in for them.
    """
    found = conformal_thresholds(scores, levels).repeat(count, 1)
    needed = torch.tensor([signals_needed(level) for level in levels.tolist()])
    for region in range(count):
        signals = int((is_own := regions == region).any(1).sum())
        if (is_known := signals >= needed).any():
            found[region, is_known] = _thresholds(scores[is_own], signals, levels)[is_known]
    return found.cummax(1).values


def sorted_groups(keys: Tensor, size: int, most: int) -> tuple[tuple[Tensor, ...], Tensor]:
    """Returns the signals in groups of at least `size` and like keys, and each one's median."""
    groups = keys.argsort().tensor_split(max(1, min(most, len(keys) // size)))
    return groups, torch.stack([keys[group].median() for group in groups])


def _thresholds(scores: Tensor, signals: int, levels: Tensor) -> Tensor:
    ordered = scores.sort().values
    covered = (levels.double() * (signals + 1) / signals).clamp(max=1)
    return ordered[(covered * len(ordered)).ceil().long().clamp(1, len(ordered)) - 1]


def rarely_exceeded(values: Tensor, share: float) -> float:
    """Returns what about `share` of new positive values will exceed.

    Where too few lie beyond that, the highest ones' logarithms are taken to fall off exponentially.
    """
    logs, count = values.double().clamp(min=1e-30).log().sort(descending=True).values, len(values)
    if (beyond := math.floor(share * (count + 1))) >= _ENOUGH_BEYOND:
        return logs[beyond - 1].exp().item()
    highest = min(count - 1, max(4, count // 8))
    excess = (logs[:highest] - logs[highest]).sum()
    stretch = ((highest + 1) / (share * (count + 1))) ** (1 / highest) - 1
    return torch.exp(logs[highest] + excess * stretch).item()
