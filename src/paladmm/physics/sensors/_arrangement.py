"""How a batch of readings is arranged: as one array, or as one row for several sensors."""

from typing import Any

import numpy as np
from torch import Tensor

from paladmm.base._batches import nan_to_zero, norm, per_sample
from paladmm.base._ranks import Ranks
from paladmm.physics._base import Physics
from paladmm.physics._named import Layout
from paladmm.physics._weighted import weighted


class OneArray:
    """The members of `Joined` that serve both kinds of readings, for a physics without sensors."""

    def __init__(self, physics: Physics) -> None:
        self._physics = physics
        self.ranks: Ranks | None = None  # that share the sensors out
        self.absent: list[str] = []  # sensors that the batch has no readings of
        self.layout: Layout = {}  # of the sensors' readings in a row

    def member(self, name: str) -> Physics:
        """Returns a sensor's physics. That of one array has the name ""."""
        return self._physics

    def split(self, rows: Tensor) -> dict[str, Tensor]:
        """Returns each sensor's readings, in their own shape."""
        return {"": rows}

    def parts(self, batch: Tensor) -> dict[str, Tensor]:
        """Returns the same, without the absent sensors."""
        return self.split(batch)

    def numbers(self, count: int) -> np.ndarray:
        """Returns the number of the sensor of each of so many real readings."""
        return np.zeros(count, int)

    def balanced(self, y: Tensor) -> tuple[Physics, Tensor]:
        """Returns the problem without missing readings, with every sensor at the same SNR."""
        return weighted(self._physics, y, None)

    def before_sigma(self, y: Tensor) -> tuple[Physics, Tensor]:
        """Returns the physics and y that a σ for each reading applies to."""
        return self._physics.for_solver(y)

    def noise_at(self, y: Tensor, snr_db: Tensor, quietest: float) -> Tensor:
        """Returns σ at an SNR, to broadcast against y, and at least that share of the readings."""
        present = (~y.isnan()).flatten(1).sum(1).clamp(min=1)
        # As if the missing readings were of the others' size.
        size = norm(nan_to_zero(y)) / present.to(y.real.dtype).sqrt()
        filled = y.where(~y.isnan(), per_sample(size, y).to(y.dtype))
        sigma = self._physics.noise_std(filled, snr_db.expand(len(y))).maximum(quietest * size)
        return per_sample(sigma, y)

    def misfits(self, residuals: Tensor, counted: Tensor) -> None:
        """Returns each sensor's RMS, if there are sensors."""
        return None

    def sigma_row(self, sigma: Any, y: Tensor) -> Any:
        """Returns σ as one array, from one for each sensor."""
        return sigma
