"""Faults in a tank's voltages that comparing them with the water's shows."""

import math

import numpy as np
import torch

from paladmm.base._batches import name_readings
from paladmm.base._errors import InputError

from ._layouts import distance, weighted_median
from ._protocols import undriven

_SAME_WATER = 2.0  # a factor on all the readings, within which objects may be its cause
_NEAR_A_UNIT, _FARTHEST = 1.6, 8.0
_UNLIKE = 0.45  # a `distance`
_SLIPPED = 0.6  # of the distance as it is
_IMPOSSIBLE = 3.0  # times a reading's own size with the RMS of all; no object changes it so much
_MOST_OF_A_CHANNEL, _BROKEN_CHANNEL = 0.6, 0.25


def name_faulty(
    faulty: np.ndarray, present: np.ndarray, currents: np.ndarray, patterns: np.ndarray
) -> str:
    """Returns readings in words: as an electrode's or a channel's, if that is what they are."""
    words, left, groups = [], faulty.copy(), {}  # a group is a row or a column of flags
    for number, (sent, taken) in enumerate(zip(currents != 0, patterns != 0, strict=True), 1):
        if taken.sum() > 1:
            groups[f"electrode {number}'s channel"] = taken
        groups[f"the currents through electrode {number}"] = sent[:, None]
    for number, taken in enumerate(np.eye(faulty.shape[1], dtype=bool)):
        groups[f"the channel of readings [:, {number}]"] = taken
    for name, group in groups.items():
        if (left & group).sum() > max(2, _MOST_OF_A_CHANNEL * (present & group).sum()):
            words.append(name)
            left &= ~group
    if left.any():
        words.append(name_readings(torch.from_numpy(left)[None]))
    return ", ".join(words[:4]) + (" and more" if len(words) > 4 else "")


def with_whole_channels(faulty: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Returns the faulty readings, with all others of a channel that has so many."""
    is_broken = faulty.sum(0) > np.maximum(3, _BROKEN_CHANNEL * present.sum(0))
    return faulty | (is_broken & present)


def blank_readings(
    frame: np.ndarray, currents: np.ndarray, patterns: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Returns the readings that are exactly 0, as many devices have the driven ones, and words."""
    zeros, present = frame == 0, np.isfinite(frame)
    if not (present & ~zeros).any():
        raise InputError("the voltages are all 0 or missing")
    unexpected = zeros & undriven(currents, patterns)
    if not unexpected.any():
        return zeros, []
    end = int(np.flatnonzero((present & ~zeros).ravel())[-1]) + 1
    if unexpected.ravel()[end:].sum() > max(2, unexpected.sum() / 2):
        cut = frame.size - end
        return zeros, [f"it seems cut short: its last {cut} readings are 0, and are left out"]
    return zeros, [f"exactly 0, and left out: {name_faulty(zeros, present, currents, patterns)}"]


def on_the_waters_scale(frame: np.ndarray, water: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Undoes another sign or unit. It refuses a frame that is unlike the water in any other way."""
    own = distance(frame[None], water)
    for slip in (1, -1, 2, -2):
        moved = np.roll(frame.ravel(), -slip).reshape(frame.shape)
        if distance(moved[None], water) < _SLIPPED * own:
            raise InputError(
                f"the readings have slipped by {abs(slip)} against the reference's: a number is "
                f"{'too many' if slip > 0 else 'missing'} at their start"
            )
    if own > _UNLIKE:
        raise InputError(
            "the voltages are unlike the reference's; check their order, and that both are of one "
            "tank and protocol"
        )
    known = np.isfinite(frame) & (abs(water) > 0)
    gain, notes = weighted_median(frame[known] / water[known], abs(water[known])), []
    if gain < 0:
        frame, gain = -frame, -gain
        notes.append("the voltages have the other sign than the reference's, which was undone")
    if 1 / _SAME_WATER < gain < _SAME_WATER:
        return frame, notes
    unit = 1000.0 ** round(math.log(gain, 1000))
    if 1 / _NEAR_A_UNIT < gain / unit < _NEAR_A_UNIT:
        note = f"the voltages are in another unit than the reference, and were divided by {unit:g}"
        return frame / unit, [*notes, note]
    advice = f"the voltages are {gain:.3g} times the reference's; check their unit"
    if not 1 / _FARTHEST < gain < _FARTHEST:
        raise InputError(advice)
    return frame, [*notes, f"{advice} and the water"]


def impossible_readings(frame: np.ndarray, water: np.ndarray) -> np.ndarray:
    """Returns those that differ from the water's by more than any object could make them."""
    known = np.isfinite(frame + water)
    water = water * max(
        1, np.median(abs(frame[known])) / np.median(abs(water[known])) / _SAME_WATER
    )
    return abs(frame - water) > _IMPOSSIBLE * np.hypot(water, np.sqrt(np.mean(water[known] ** 2)))
