"""Synthetic sparse complex signals."""

import numpy as np

from paladmm._config import SparseData
from paladmm._errors import InputError
from paladmm.physics._base import Physics
from paladmm.physics._fiber import Fiber

from ._base import Signals, Split


def _amplitudes(kind: str, count: int, random: np.random.Generator) -> np.ndarray:
    """Each distribution has unit mean power."""
    if kind == "unit":
        return np.exp(2j * np.pi * random.random(count))
    if kind == "qam16":
        return random.choice([-3, -1, 1, 3], (count, 2)) @ [1, 1j] / np.sqrt(10)
    return random.standard_normal((count, 2)) @ [1, 1j] / np.sqrt(2)


class SparseSignals(Signals):
    settings: SparseData

    def __init__(self, physics: Physics, settings: SparseData, seed: int) -> None:
        super().__init__(physics, settings, seed)
        if not isinstance(physics, Fiber):
            raise InputError("data=sparse draws pulse amplitudes, so it needs physics=fiber")
        self._length = len(physics._centres)
        if settings.sparsity > self._length:
            raise InputError(
                f"data.sparsity is {settings.sparsity}, but there are only "
                f"{self._length} pulses (physics.pulses)"
            )
        sizes = settings.train_size, settings.val_size, settings.test_size
        self.sizes = dict(zip(Split, sizes, strict=True))

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        signal = np.zeros(self._length, np.complex64)
        support = random.choice(self._length, self.settings.sparsity, replace=False)
        signal[support] = _amplitudes(self.settings.amplitudes, len(support), random)
        return signal
