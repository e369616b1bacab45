"""Checking each frame of a tank on its own, and a file's frames against their reference."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError
from paladmm.base._robust import MOST_OUTLIERS

from ._faults import (
    blank_readings,
    impossible_readings,
    name_faulty,
    on_the_waters_scale,
    with_whole_channels,
)
from ._protocols import has_twin_places

_SWAPPED = 0.8  # the data's misfit as water, over the reference's


class Frame(NamedTuple):
    voltages: Tensor  # with NaN for each faulty one
    noise: Tensor  # for each reading, relative to `noise_floor`
    notes: list[str]


def screen_frame(tank: Any, given: Tensor, least_noise: float, knows_noise: bool = False) -> Frame:
    """Returns a frame without its faults, or refuses one that is past mending."""
    frame = np.where(tank.measured, given.cpu().double().numpy(), np.nan)
    water = tank._empty_tank[1].numpy()
    wiring = tank.currents, tank.patterns
    zeros, notes = blank_readings(frame, *wiring)
    frame, more = on_the_waters_scale(np.where(zeros, np.nan, frame), water)
    present, outliers = np.isfinite(frame), impossible_readings(frame, water)
    if knows_noise:  # what the user's σ allows for is no fault
        return Frame(torch.from_numpy(frame), torch.from_numpy(tank._noise), notes + more)
    possible = torch.from_numpy(np.where(outliers, np.nan, frame))
    noise, contradicted = tank._checks.noise_and_outliers(possible, least_noise)
    outliers = with_whole_channels(outliers | contradicted.numpy(), present)
    if outliers.sum() >= MOST_OUTLIERS * present.sum():
        raise InputError(
            f"{outliers.sum()} of its {present.sum()} readings contradict the others; some may "
            f"have slipped, or be of another measurement"
        )
    if outliers.any():
        more.append(f"far off, and left out: {name_faulty(outliers, present, *wiring)}")
    return Frame(torch.from_numpy(np.where(outliers, np.nan, frame)), noise, notes + more)


def screen_file(plain: Any, voltages: np.ndarray, water: np.ndarray) -> tuple[Any, Tensor]:
    """Returns the tank that is fitted to the water, and the frames that can be used."""
    (tank, fit), frames, notes = plain._fitted_to(water), list[Frame](), []
    for number, given in enumerate(torch.from_numpy(voltages), 1):
        name = f"frame {number} of {len(voltages)}" if len(voltages) > 1 else ""
        try:
            frames.append(screen_frame(tank, given, plain._usual_noise))
            notes += [f"{name}: {note}" if name else note for note in frames[-1].notes]
        except InputError as error:
            if number == len(voltages) and not frames:
                raise
            notes.append(f"{name} is lost, and left out of the result: {error}")
    y = torch.stack([frame.voltages for frame in frames])
    known = y.isfinite().any(0).numpy()
    if tank._is_round and has_twin_places(tank.currents, tank.patterns, known):
        notes.append(
            "these patterns cannot tell a point from its mirror image, so each object may be "
            "shown at either place, or at both"
        )
    if len(voltages) == 1 and np.array_equal(voltages[0], water, equal_nan=True):
        notes.append("the voltages are the reference's own, so the tank is shown empty")
    with contextlib.suppress(InputError):  # objects may well be unlike any water
        if plain._fit(y[0]).misfit < _SWAPPED * fit.misfit:
            notes.append(
                "the voltages look more like water alone than the reference does: if the two are "
                "swapped, so are plastic and metal"
            )
    for note in notes:
        warn(Concern(note, Code.INPUT))
    # Each frame's own noise is found again as it is solved.
    noise = torch.stack([frame.noise for frame in frames]).amin(0).numpy()
    return tank._changed({"noise": noise, "measured": known}), y.float()
