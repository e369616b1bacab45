"""From the electrodes' transfer matrix to an instrument's readings, and back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import InputError

_RELATIVE_NOISE = 1.5  # of a reading's own size, beside a floor at the RMS of all readings
NOISE_OVER_RMS = (1 + _RELATIVE_NOISE**2) ** 0.5
_MOST_SOLVED = 64  # electrodes


def require_affordable(electrodes: int) -> None:
    """Refuses a solve whose time would go as the sixth power of a large number of electrodes."""
    if electrodes > _MOST_SOLVED:
        raise InputError(
            f"it has {electrodes} electrodes, past the limit of {_MOST_SOLVED} for a solve"
        )


def usual_currents(electrodes: int, amperes: float = 1.5e-3) -> np.ndarray:
    """Returns currents between neighbours, or Kuopio's pattern from 32 electrodes on."""
    is_many = electrodes >= 32 and electrodes % 8 == 0
    drivers = range(0, electrodes, 1 + is_many)
    pairs = [(source, (source + 1 + is_many) % electrodes) for source in drivers]
    for sink in range(0, electrodes, electrodes // 4) if is_many else ():
        pairs += [(source, sink) for source in drivers if source != sink]
    sources, sinks = np.array(pairs).T
    return amperes * (np.eye(electrodes)[:, sources] - np.eye(electrodes)[:, sinks])


def neighbour_differences(electrodes: int) -> np.ndarray:
    return np.eye(electrodes, electrodes - 1) - np.eye(electrodes, electrodes - 1, -1)


class Instrument(NamedTuple):
    """The electronics. They take each potential against the injection's sink, with a gain.

    `read` is linear in the transfer matrix. What `leaked` and `shifted` add is a few percent of it,
    so the misfit has them and its derivatives do without.
    """

    currents: Tensor  # (electrodes, injections), over the background's conductance
    patterns: Tensor  # (electrodes, readings)
    electrode_gains: Tensor
    current_gains: Tensor
    shifts: Tensor  # of each electrode towards the next, over their spacing
    leakage: Tensor  # from each electrode to the sink, over the background's conductance

    def potentials(self, transfer: Tensor) -> Tensor:
        """Returns the potentials, as (…, injections, electrodes)."""
        return self._against_sink((transfer @ self.currents).mT) * self.current_gains[:, None]

    def read(self, transfer: Tensor) -> Tensor:
        return (self.potentials(transfer) * self.electrode_gains) @ self.patterns

    def leaked(self, transfer: Tensor) -> Tensor:
        """Returns what a `leakage` of 1 adds to the readings, to first order."""
        found = self._against_sink(-self._returned(self.potentials(transfer)) @ transfer)
        return (found * self.electrode_gains) @ self.patterns

    def shifted(self, change: Tensor) -> Tensor:
        """Returns a change at the shifted electrodes. It is smooth, so it can be interpolated."""
        same = torch.eye(len(self.shifts), dtype=change.dtype)
        slope = (8 * (same.roll(1, 1) - same.roll(-1, 1)) - same.roll(2, 1) + same.roll(-2, 1)) / 12
        moved = same + self.shifts[:, None] * slope
        return moved @ change @ moved.T

    def read_change(self, empty: Tensor, change: Tensor) -> Tensor:
        """Returns the change from the readings of water alone, with all the instrument's flaws."""
        change = self.shifted(change)
        return self.read(change) + self.leakage * (self.leaked(empty + change) - self.leaked(empty))

    def _returned(self, currents: Tensor) -> Tensor:
        """Returns (…, injections, electrodes), with their sum flowing back through the sink."""
        sinks = torch.eye(len(self.currents), dtype=currents.dtype)[self.currents.argmin(0)]
        return currents - sinks * currents.sum(-1, True)

    def _against_sink(self, found: Tensor) -> Tensor:
        sinks = self.currents.argmin(0)[:, None].expand(*found.shape[:-1], 1)
        return found - found.gather(-1, sinks)

    def by_entry(self, leaking_at: Tensor | None = None) -> Tensor:
        """Returns `read` as a (readings, entries) matrix on a symmetric transfer's upper triangle.

        Given a transfer matrix, it has the leak's derivative there too.
        """
        count = len(self.currents)
        taken = self.patterns.T * self.electrode_gains
        sensed = self._returned(taken[:, None])  # (readings, injections, electrodes)
        sent = (self.currents * self.current_gains).T[None]
        if leaking_at is not None:  # by reciprocity, a reading's weights leak as currents do
            sensed, sent = (
                part - self.leakage * self._returned(self._against_sink(part @ leaking_at))
                for part in (sensed, sent)
            )
        rows, columns = torch.triu_indices(count, count)
        same, sent = torch.eye(count, dtype=sent.dtype), sent.transpose(0, 1)
        paired = same[:, rows] * sent[..., columns] + same[:, columns] * sent[..., rows]
        return (sensed.transpose(0, 1) @ (paired / (1 + (rows == columns)))).flatten(0, 1)

    def by_gain(self, transfer: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the readings' derivatives by the electrodes' gains, and by the injections'."""
        by_electrode = self.potentials(transfer)[:, None] * self.patterns.T
        readings = self.read(transfer)
        by_current = readings[..., None] * torch.eye(len(readings), dtype=readings.dtype)[:, None]
        return by_electrode.flatten(0, 1), by_current.flatten(0, 1)


def noise_floor(water: Tensor) -> Tensor:
    """Returns each reading's noise, at a relative level of 1."""
    return (water.square().mean() + (_RELATIVE_NOISE * water).square()).sqrt()
