"""The user's own arrays: clean signals, pairs, or measurements alone."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from paladmm._config import ArrayData
from paladmm._errors import InputError
from paladmm.files._arrays import read_npy, require_finite
from paladmm.files._images import to_unit_range
from paladmm.physics._base import Physics
from paladmm.solvers._model import Domain

from ._base import Batch, Signals, Split


def _read_samples(path: str | None, are_images: bool) -> np.ndarray | None:
    if path is None:
        return None
    try:
        samples = read_npy(Path(path), limit=None)
        if samples.ndim < (3 if are_images else 2):
            raise InputError(f"the first axis must count the samples, got shape {samples.shape}")
        require_finite(samples, "sample")
        if are_images:  # files are H×W×C, tensors C×H×W
            samples = to_unit_range(samples)
            samples = samples[:, None] if samples.ndim == 3 else np.moveaxis(samples, -1, 1)
    except (InputError, FileNotFoundError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from error
    return np.array(samples, np.complex64 if np.iscomplexobj(samples) else np.float32, order="C")


class Arrays(Signals):
    settings: ArrayData

    def __init__(self, physics: Physics, settings: ArrayData, seed: int) -> None:
        super().__init__(physics, settings, seed)
        self._x = _read_samples(settings.clean, physics._medium == "image")
        self._y = _read_samples(settings.measured, physics._medium == "image")
        counts = [len(samples) for samples in (self._x, self._y) if samples is not None]
        if not counts:
            raise InputError("data=arrays needs data.clean=X.npy, data.measured=Y.npy, or both")
        if counts[0] != counts[-1]:
            raise InputError(f"data.clean has {counts[0]} samples and data.measured {counts[1]}")
        if self._y is None and settings.snr_db is None:
            raise InputError("set data.snr_db, to simulate measurements of data.clean")
        test = max(1, round(counts[0] * settings.test_fraction))
        held_out = test + max(1, round(counts[0] * settings.val_fraction))
        if held_out >= counts[0]:
            raise InputError(f"{counts[0]} samples leave none for training")
        parts = np.split(np.random.default_rng(seed).permutation(counts[0]), [test, held_out])
        self._rows = dict(zip(Split, parts[::-1], strict=True))
        self.sizes = {split: len(rows) for split, rows in self._rows.items()}

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        assert self._x is not None
        return self._x[self._rows[split][index]]

    def origin(self, split: Split) -> tuple[str | None, set[int]]:
        return self.settings.clean or self.settings.measured, set(self._rows[split].tolist())

    def batch(
        self,
        split: Split,
        indices: Sequence[int],
        epoch: int = 0,
        snr_db: float | None = None,
        physics: Physics | None = None,
    ) -> Batch:
        if self._y is None:
            return super().batch(split, indices, epoch, snr_db, physics)
        if snr_db is not None or physics is not None:
            raise InputError("a sweep simulates its measurements, so it cannot use data.measured")
        rows = self._rows[split][list(indices)]
        x = None if self._x is None else torch.from_numpy(self._x[rows])
        return Batch(x, torch.from_numpy(self._y[rows]), None, len(rows))

    def domain(self) -> Domain:
        domain, shape = super().domain(), self.settings.signal_shape
        return domain if shape is None else dataclasses.replace(domain, signal_shape=shape)
