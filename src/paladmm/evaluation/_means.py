"""Means of per-sample scores, with 95% intervals that count independent groups of samples.

A score of NaN says that it is not defined for that sample, which is then left out of its mean.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ._score import Score

Samples = dict[str, Tensor]  # by the score's name, with a value for each sample
Summary = dict[str, float | None]
Groups = np.ndarray | None  # a label for each sample; None if all are independent


def joined(batches: list[Samples]) -> Samples:
    """Returns the scores of several batches as those of one, on the CPU."""
    names = dict.fromkeys(name for batch in batches for name in batch)
    return {name: torch.cat([_column(batch, name) for batch in batches if batch]) for name in names}


def _column(batch: Samples, name: str) -> Tensor:
    if name in batch:
        return batch[name].detach().cpu().double()
    return torch.full(next(iter(batch.values())).shape, math.nan, dtype=torch.float64)


def mean_and_interval(values: Tensor, groups: Groups = None) -> tuple[float | None, float | None]:
    """Returns the mean, and its interval's half-width if there are two groups or more.

    The standard error is the jackknife's, leaving out one group at a time. For groups of equal
    size that is the usual standard error of their means.
    """
    values = values.cpu().double()
    defined = ~values.isnan()
    if not len(values := values[defined]):
        return None, None
    labels = torch.arange(len(defined)) if groups is None else torch.tensor(groups)
    _, members, sizes = labels[defined].unique(return_inverse=True, return_counts=True)
    mean, count = values.mean().item(), len(sizes)
    if count < 2 or not math.isfinite(mean):
        return mean, None
    shifts = members.bincount(values - mean) / (len(values) - sizes)
    standard_error = math.sqrt((count - 1) * shifts.var(correction=0).item())
    return mean, float(scipy.special.stdtrit(count - 1, 0.975)) * standard_error


def summarise(scores: Mapping[str, Score], samples: Samples, groups: Groups = None) -> Summary:
    """Returns NAME and NAME_ci95 for each score. They are None for one that no sample has."""
    summary: Summary = {}
    for name, score in scores.items():
        found: tuple[float | None, float | None] = None, None
        if name in samples:
            found = mean_and_interval(_as_shown(score, samples[name], groups), groups)
        summary[name], summary[f"{name}_ci95"] = found
    return summary


def paired_differences(
    name: str, score: Score, samples: Samples, best: Samples, groups: Groups
) -> Summary:
    """Returns the mean of each sample's score less the best method's on the same sample."""
    ours, theirs = (_as_shown(score, each[name], groups) for each in (samples, best))
    mean, interval = mean_and_interval(ours - theirs, groups)
    return {f"{name}_difference": mean, f"{name}_difference_ci95": interval}


def shown_values(score: Score, values: Tensor) -> list[float | None]:
    """Returns each sample's own score, or None where it has none."""
    shown = score.of_mean or float
    return [None if math.isnan(value) else shown(value) for value in values.tolist()]


def _as_shown(score: Score, values: Tensor, groups: Groups) -> Tensor:
    """Returns the values. For a function of their mean, it is linearised over their interval."""
    if score.of_mean is None:
        return values
    mean, width = mean_and_interval(values, groups)
    if mean is None or (shown := score.of_mean(mean)) is None:
        return torch.full_like(values, math.nan)
    if not width or (end := score.of_mean(mean + width)) is None:
        return torch.where(torch.arange(len(values)) == 0, shown, values * math.nan)  # no interval
    return shown + (values - mean) * (end - shown) / width
