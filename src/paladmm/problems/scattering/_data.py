"""Simulated objects, measured on a finer grid than the solver's, by an imperfect rig."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from paladmm.base._errors import InputError
from paladmm.base._schema import Fraction, Range, Size
from paladmm.data._base import BatchSize, DataModule, Generators, SizedSettings
from paladmm.data._batch import Split
from paladmm.physics._base import Physics
from paladmm.physics._settings import with_settings

from . import _rigs
from ._objects import austria, random_object
from ._physics import Scattering

_DRAWN = 3  # points a side in each of the solver's cells
_RIPPLES = 7  # harmonics of a gain's variation round the receivers


class ObjectDataModule(DataModule):
    """Discs, rings, polygons and smooth blobs. The first test object is the "Austria" profile.

    They are simulated on 1.5 times as many cells a side. Each measurement draws the size of its
    calibration errors up to `calibration_error`: complex gains for each frequency, each source, and
    slowly round the receivers. `other_rigs` is the share of training batches on another rig.
    """

    class Settings(SizedSettings):
        snr_db: float = 25.0
        train_snr_db: Range | None = [12.0, 35.0]
        calibration_error: Fraction = 0.1
        other_rigs: Fraction = 0.3
        train_size: Size = 256
        val_size: Size = 16
        test_size: Size = 16
        batch_size: BatchSize = 2
        eval_batch_size: BatchSize = 2

    in_own_units = False
    probe_size = 24

    def __init__(self, physics: Scattering, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(physics, seed=seed, **settings)
        if not isinstance(physics, Scattering) or physics.pixels % 2:
            raise InputError("data=objects needs physics=scattering, with an even number of pixels")

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        drawn = _DRAWN * self.physics.pixels
        return austria(drawn) if (split, index) == (Split.TEST, 0) else random_object(random, drawn)

    def vary(self, split: Split, each: Generators, whole: np.random.Generator) -> Physics | None:
        if split != Split.TRAIN or whole.random() >= self.settings.other_rigs:
            return None
        return self._other_rigs[whole.integers(len(self._other_rigs))]

    @functools.cached_property
    def _other_rigs(self) -> list[Physics]:
        """Returns rigs with nearer antennas, more sources, and fewer, higher frequencies."""
        near, own = _rigs.RADII[2001], self.physics.frequencies
        scale = self.physics.size / 0.15
        higher = np.minimum(
            [np.median(own), 2 * np.median(own)], self.physics.highest_frequency / 1.1
        )
        radii = scale * near[0], scale * near[1]
        return [
            with_settings(
                self.physics, _rigs.layout(count, 72, radii)._asdict() | {"frequencies": f}
            )
            for count, f in ((8, own), (16, own), (8, higher))
        ]

    def noiseless(self, physics: Physics, x: Tensor, each: Generators) -> tuple[Tensor, Tensor]:
        finer = with_settings(physics, {"pixels": x.shape[-1] // 2, "tolerance": 3e-3})
        return avg_pool2d(x, _DRAWN), self._miscalibrated(finer(avg_pool2d(x, 2)), each)

    def _miscalibrated(self, fields: Tensor, each: Generators) -> Tensor:
        gains = [self._gains(random, fields.shape[1:]) for random in each]
        return fields * torch.from_numpy(np.stack(gains))

    def _gains(self, random: np.random.Generator, shape: torch.Size) -> np.ndarray:
        def errors(*size: int) -> np.ndarray:
            return random.standard_normal((*size, 2)) @ [1, 1j] / 2**0.5

        frequencies, sources, receivers = shape
        turns = np.outer(np.arange(_RIPPLES) - _RIPPLES // 2, np.arange(receivers) / receivers)
        ripple = errors(frequencies, sources, _RIPPLES) @ np.exp(2j * np.pi * turns) / _RIPPLES**0.5
        error = 0.7 * errors(frequencies, 1, 1) + 0.6 * errors(frequencies, sources, 1) + ripple
        return (1 + random.uniform(0, self.settings.calibration_error) * error).astype(np.complex64)

    def add_noise(
        self, split: Split, x: Tensor, clean: Tensor, sigma: Tensor, each: Generators
    ) -> Tensor:
        return super().add_noise(split, x, clean, sigma, each) * (clean != 0)
