"""Where the search starts: what correlation and least squares tell of the receiver."""

import cmath
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ANGLE_TRIALS = 48
_FINER = 16  # steps within a sample, for the delay


def find_delay(y: Tensor, clean: Tensor) -> float:
    """Returns the delay along the last axis, whatever the phase and the mixing of channels.

    `clean` may be shorter than y. Delays past half of y's length count as advances.
    """
    length = y.shape[-1]
    received, sent = (
        part.cpu().nan_to_num().reshape(len(part), -1, part.shape[-1]) for part in (y, clean)
    )
    received, sent = (
        torch.fft.fft(part - part.mean(-1, True), length) for part in (received, sent)
    )
    if received.shape[1] <= 2:
        cross = torch.einsum("bif,bjf->ijf", received, sent.conj()).flatten(0, 1)
    else:
        cross = (received * sent.conj()).sum((0, 1))[None]
    whole = int(torch.fft.ifft(cross).abs().square().sum(0).argmax())
    trials = whole + torch.arange(-_FINER, _FINER + 1).double() / _FINER
    cycles = torch.fft.fftfreq(length, dtype=torch.float64)
    heights = [
        (cross @ torch.exp(2j * torch.pi * t * cycles).to(cross)).abs().square().sum()
        for t in trials
    ]
    delay = trials[torch.stack(heights).argmax()].item()
    return delay - length if delay > length - clean.shape[-1] / 2 else delay


def find_start(misfits: Any, start: np.ndarray) -> np.ndarray:
    """Returns a start. Angles are tried all round, each with its best gain and phase."""
    if misfits.x is None:
        return start
    point, unknowns = start.copy(), misfits.unknowns
    places = {unknown.field: k for k, unknown in enumerate(unknowns) if unknown.field}
    if "delay" in places:
        point[places["delay"]] = misfits.found_delay
    angles = [k for k, unknown in enumerate(unknowns) if unknown.is_shift and not unknown.field]
    trials, random = [point], np.random.default_rng(0)
    for _ in range(_ANGLE_TRIALS if angles else 0):
        trials.append(point.copy())
        trials[-1][angles] = random.uniform(-math.pi, math.pi, len(angles)) * 0.7
    return min(
        [start, *(_with_best_factor(misfits, trial, places) for trial in trials)], key=misfits.cost
    )


def _with_best_factor(misfits: Any, point: np.ndarray, places: dict[str, int]) -> np.ndarray:
    factor = misfits.best_factor(point)
    if not factor or not cmath.isfinite(factor):
        return point
    if "phase" in places:
        point[places["phase"]] = math.remainder(
            point[places["phase"]] + cmath.phase(factor), math.tau
        )
    if "gain" in places:
        point[places["gain"]] *= abs(factor) if "phase" in places else factor.real or 1.0
    return point
