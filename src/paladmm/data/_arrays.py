"""The user's own arrays: clean signals, pairs, or measurements alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field

from paladmm.base._batches import as_tensor
from paladmm.base._errors import InputError
from paladmm.base._schema import Count
from paladmm.files._arrays import read_npy, require_finite
from paladmm.files._picture import require_channels_last, to_unit_range
from paladmm.physics._base import Physics
from paladmm.physics._settings import works_in_double

from ._base import DataModule, Settings
from ._batch import Batch, Split

_Share = Annotated[float, Field(gt=0, lt=1)]


def _read_samples(source: Any, are_images: bool, double: bool) -> np.ndarray | None:
    if source is None:
        return None
    is_file = isinstance(source, str)
    try:
        samples = (
            read_npy(Path(source), limit=None) if is_file else as_tensor(source).numpy(force=True)
        )
        if samples.ndim < (3 if are_images else 2):
            raise InputError(f"the first axis must count the samples, got shape {samples.shape}")
        require_finite(samples, "sample")
        if are_images:
            samples = to_unit_range(samples)
            if samples.ndim == 3:
                samples = samples[:, None]
            elif is_file:  # files are H×W×C, tensors C×H×W
                require_channels_last(samples.shape[1:])
                samples = np.moveaxis(samples, -1, 1)
    except (InputError, FileNotFoundError) as error:
        name = source if is_file else "the array"
        raise InputError(f"{name}: {getattr(error, 'strerror', error)}") from error
    single = np.complex64 if np.iscomplexobj(samples) else np.float32
    return np.array(samples, np.promote_types(single, np.float64) if double else single, order="C")


class ArrayDataModule(DataModule):
    """`clean` and `measured` are arrays or .npy files, with the sample first."""

    class Settings(Settings):
        clean: Any = None
        measured: Any = None
        signal_shape: list[Count] | None = None
        val_fraction: _Share = 0.1
        test_fraction: _Share = 0.1

    def __init__(self, physics: Any, *, seed: int = 0, **given: Any) -> None:
        super().__init__(physics, seed=seed, **given)
        settings, are_images = self.settings, self.physics.file_kind == "image"
        self._x, self._y = (
            _read_samples(source, are_images, works_in_double(self.physics))
            for source in (settings.clean, settings.measured)
        )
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
        files = (s for s in (self.settings.clean, self.settings.measured) if isinstance(s, str))
        return next(files, None), set(self._rows[split].tolist())

    def batch(
        self,
        split: Split,
        indices: Sequence[int],
        epoch: int = 0,
        snr_db: float | None = None,
        physics: Physics | None = None,
        leader: int | None = None,
    ) -> Batch:
        if self._y is None:
            return super().batch(split, indices, epoch, snr_db, physics, leader)
        if snr_db is not None or physics is not None:
            raise InputError("a sweep simulates its measurements, so it cannot use data.measured")
        rows = self._rows[split][list(indices)]
        x = None if self._x is None else torch.from_numpy(self._x[rows])
        return Batch(x, torch.from_numpy(self._y[rows]), None, len(rows))
