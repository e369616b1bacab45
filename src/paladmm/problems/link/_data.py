"""Random symbols, sent through a much finer simulation than the solver's own."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._errors import InputError
from paladmm.base._schema import Count, Range, Size
from paladmm.data._base import (
    BatchSize,
    DataModule,
    Generators,
    SizedSettings,
    calibration_batches,
    unit_noise,
)
from paladmm.data._batch import Batch, Split
from paladmm.data._loading import chunks
from paladmm.models._domain import Domain
from paladmm.physics._base import Physics
from paladmm.physics._settings import with_settings

from ._constellation import points_and_probabilities
from ._physics import FiberLink, send_with_amplifier_noise

_NOISE_FIGURE_SPREAD = 1.0  # dB
_UNSEEN_EPOCH = 2**30


class SymbolDataModule(DataModule):
    """Periodic blocks of symbols. Without an `snr_db` the noise is the amplifiers'.

    Each training batch draws its launch power from `power_offsets`, in dB about the link's own.
    """

    class Settings(SizedSettings):
        order: int = 16
        points: list[Any] | None = None
        probabilities: list[float] | None = None
        symbols: Annotated[int, Field(ge=1, le=_limits.GRID_POINTS)] = 1024
        fine_steps: Count = 120
        fine_oversampling: Count = 6
        power_offsets: Range = [-1.5, 0.5]
        val_size: Size = 64
        test_size: Size = 256
        batch_size: BatchSize = 8
        eval_batch_size: BatchSize = 32

    in_own_units = False
    probe_size = 32

    def __init__(self, physics: FiberLink, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(physics, seed=seed, **settings)
        if not isinstance(physics, FiberLink):
            raise InputError("data=symbols draws QAM symbols, so it needs physics=link")
        given = self.settings
        self._points, self._odds = points_and_probabilities(
            given.order, given.points, given.probabilities
        )

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        shape = self.physics.polarisations, self.settings.symbols
        return random.choice(self._points, shape, p=self._odds).astype(np.complex64)

    def vary(self, split: Split, each: Generators, whole: np.random.Generator) -> Physics | None:
        if split != Split.TRAIN:
            return None
        power = self.physics.power_dbm + whole.uniform(*self.settings.power_offsets)
        figure = max(0.0, self.physics.noise_figure + _NOISE_FIGURE_SPREAD * whole.uniform(-1, 1))
        return with_settings(self.physics, {"power_dbm": power, "noise_figure": figure})

    def noiseless(self, physics: Physics, x: Tensor, each: Generators) -> tuple[Tensor, Tensor]:
        """Returns x and y, with the noise that each amplifier but the last sends on."""
        finer = {"steps": self.settings.fine_steps, "oversampling": self.settings.fine_oversampling}
        link = with_settings(physics, finer)
        assert isinstance(link, FiberLink)
        if not self._has_noise_on_the_way():
            return x, link(x)

        def noise(like: Tensor) -> Tensor:
            return torch.stack([unit_noise(random, like[0]) for random in each])

        return x, send_with_amplifier_noise(link, x, noise)

    def add_noise(
        self, split: Split, x: Tensor, clean: Tensor, sigma: Tensor, each: Generators
    ) -> Tensor:
        last_share = self.physics.spans**-0.5 if self._has_noise_on_the_way() else 1
        return super().add_noise(split, x, clean, sigma * last_share, each)

    def domain(self) -> Domain:
        powers = [self.physics.power_dbm + offset for offset in self.settings.power_offsets]
        return dataclasses.replace(super().domain(), settings={"power_dbm": powers})

    def _has_noise_on_the_way(self) -> bool:
        return self.physics.spans > 1 and self.settings.snr_db is None


@calibration_batches.register
def _at_all_powers(data: SymbolDataModule) -> Iterator[Batch]:
    """Yields new blocks at the training's powers, as the validation ones have but one."""
    for indices in chunks(range(data.sizes[Split.VAL]), data.settings.batch_size):
        yield data.batch(Split.TRAIN, indices, _UNSEEN_EPOCH)
