"""Synthetic sparse complex signals."""

from typing import Any, Literal

import numpy as np

from paladmm.base._errors import InputError
from paladmm.base._schema import Count, Size
from paladmm.data._base import BatchSize, DataModule, SizedSettings
from paladmm.data._batch import Split

from ._physics import Fiber


def _amplitudes(kind: str, count: int, random: np.random.Generator) -> np.ndarray:
    """Draws amplitudes of unit mean power."""
    if kind == "unit":
        return np.exp(2j * np.pi * random.random(count))
    if kind == "qam16":
        return random.choice([-3, -1, 1, 3], (count, 2)) @ [1, 1j] / np.sqrt(10)
    return random.standard_normal((count, 2)) @ [1, 1j] / np.sqrt(2)


class SparseDataModule(DataModule):
    """A few pulses with random amplitudes, drawn afresh every epoch."""

    class Settings(SizedSettings):
        snr_db: float = 15.0
        sparsity: Count = 3
        amplitudes: Literal["unit", "qam16", "gaussian"] = "unit"
        val_size: Size = 512
        test_size: Size = 2000
        eval_batch_size: BatchSize = 512

    in_own_units = False

    def __init__(self, physics: Fiber, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(physics, seed=seed, **settings)
        if not isinstance(physics, Fiber):
            raise InputError("data=sparse draws pulse amplitudes, so it needs physics=fiber")
        self._length = len(physics._centres)
        if self.settings.sparsity > self._length:
            raise InputError(
                f"data.sparsity is {self.settings.sparsity}, but there are only "
                f"{self._length} pulses (physics.pulses)"
            )

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        signal = np.zeros(self._length, np.complex64)
        support = random.choice(self._length, self.settings.sparsity, replace=False)
        signal[support] = _amplitudes(self.settings.amplitudes, len(support), random)
        return signal
