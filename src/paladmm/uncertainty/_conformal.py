"""Thresholds from held-out samples, with the allowance that their small number needs."""

import math

import torch
from torch import Tensor

_ENOUGH_BEYOND = 3  # samples, for a quantile to be read off and not extrapolated


def signals_needed(level: float) -> int:
    return math.ceil(1 / (1 - level) - 1 - 1e-9)


def conformal_thresholds(scores: Tensor, levels: Tensor, counted: Tensor | None = None) -> Tensor:
    """Returns what a new signal's scores stay within, on average, at each level.

    `scores` has a row for each signal. Its entries are not independent, so the new signal counts as
    one more whose every entry is missed. This is conformal risk control. A level that needs more
    signals gets the highest score.

    With `counted`, the level holds among those entries. Where too few signals have any for a
    level, all entries stand in for them.
    """
    if counted is None:
        return _thresholds(scores.flatten(), len(scores), levels)
    found, signals = conformal_thresholds(scores, levels), int(counted.any(1).sum())
    is_known = torch.tensor([signals >= signals_needed(level) for level in levels.tolist()])
    if is_known.any():
        found = _thresholds(scores[counted], signals, levels).where(is_known, found)
    return found.cummax(0).values


def _thresholds(scores: Tensor, signals: int, levels: Tensor) -> Tensor:
    ordered, covered = (
        scores.sort().values,
        (levels.double() * (signals + 1) / signals).clamp(max=1),
    )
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
