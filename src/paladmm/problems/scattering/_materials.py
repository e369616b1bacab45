"""Simulated objects with losses and of metal, in several backgrounds."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from paladmm.base._errors import InputError
from paladmm.base._schema import Fraction, Range
from paladmm.data._base import Generators
from paladmm.data._batch import Split
from paladmm.models._domain import Domain
from paladmm.physics._base import Physics
from paladmm.physics._settings import with_settings

from . import _rigs
from ._data import _DRAWN, ObjectDataModule
from ._microwave import Microwave
from ._objects import random_covers

METAL = 1 + 40j  # what stands for a conductor in an estimate
_CONDUCTOR = 1 + 150j  # and in a simulation
_METAL_SHARE, _LOSSLESS_SHARE, _LIGHTER_SHARE = 0.2, 0.4, 0.4
_DEEPEST = 2.0  # radians that the lowest frequency's wave gains in crossing a shape
_DENSEST = 2.4  # a refractive index, over the background's
# The background; the frequencies over the highest that the grid can carry; sources and receivers;
# and their distance over the square's side.
_SCENES = (
    (1, (0.12, 0.25, 0.5), 8, 72, 11),
    (1, (0.12, 0.25, 0.5), 12, 36, 3),
    (1, (0.12, 0.25, 0.4, 0.62, 0.88), 16, 72, 5),
    (1, (0.25, 0.5, 0.75), 16, 72, 5),
    (1, (0.06, 0.12, 0.2, 0.32), 16, 16, 1.2),
    (1, (0.12, 0.25, 0.4, 0.62), 8, 72, 11),
    (2.5, (0.12, 0.25, 0.5), 12, 36, 3),
    (6 + 0.5j, (0.1, 0.2, 0.35, 0.6), 16, 32, 1.0),
    (20 + 4j, (0.12, 0.25, 0.4), 16, 16, 0.8),
    (75 + 12j, (0.15, 0.3, 0.5), 16, 32, 0.8),
)


class MaterialDataModule(ObjectDataModule):
    """Shapes of dielectrics, with or without losses, and of metal.

    `other_rigs` is the share of training batches in another scene: a background, with a rig and
    frequencies that suit it. Such a scene has half the side, at the same cell size, which makes it
    several times quicker to solve.
    """

    class Settings(ObjectDataModule.Settings):
        train_snr_db: Range | None = [10.0, 35.0]
        other_rigs: Fraction = 0.95

    probe_size = 4

    def __init__(self, physics: Microwave, *, seed: int = 0, **settings: Any) -> None:
        if not isinstance(physics, Microwave) or physics.pixels % 4:
            raise InputError("data=materials needs physics=microwave, with 4, 8, 12, ... pixels")
        super().__init__(physics, seed=seed, **settings)

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        """Returns shapes alone: what they can be made of depends on the scene."""
        return random_covers(random, _DRAWN * self.physics.pixels)

    def domain(self) -> Domain:
        """Returns a domain with no range of the fields' size, which goes with the rig."""
        return dataclasses.replace(super().domain(), measurement_rms=[0.0, math.inf])

    @functools.cached_property
    def _other_rigs(self) -> list[Physics]:
        side, pixels, scenes = self.physics.size / 2, self.physics.pixels // 2, []
        for medium, shares, sources, receivers, distance in _SCENES:
            layout = _rigs.layout(sources, receivers, (distance * side, distance * side))
            scene = layout._asdict() | {"size": side, "pixels": pixels, "background": medium.real}
            hertz = np.array(shares) * self.physics._highest_in(complex(medium))
            scene |= {"frequencies": hertz, "background_loss": medium.imag}
            scenes.append(with_settings(self.physics, scene))
        return scenes

    def noiseless(self, physics: Physics, x: Tensor, each: Generators) -> tuple[Tensor, Tensor]:
        assert isinstance(physics, Microwave)
        covers = avg_pool2d(x, x.shape[-1] // (_DRAWN * physics.pixels))
        drawn = torch.stack([_painted(physics, *pair) for pair in zip(covers, each, strict=True)])
        finer = with_settings(physics, {"pixels": drawn.shape[-1] // 2, "tolerance": 5e-3})
        fields = self._miscalibrated(finer(_pooled(drawn[:, 1], 2)), each)
        return _pooled(drawn[:, 0], _DRAWN), fields


def _pooled(maps: Tensor, side: int) -> Tensor:
    """Returns the mean refractive index, by which a cell that touches metal is not all metal."""
    return maps.sqrt().unflatten(2, (-1, side)).unflatten(1, (-1, side)).mean((2, 4)).square()


def _painted(physics: Microwave, covers: Tensor, random: np.random.Generator) -> Tensor:
    """Returns the permittivity as it is to be estimated, and as it is simulated."""
    medium = complex(physics._background)
    maps = torch.full((2, *covers.shape[1:]), medium, dtype=torch.complex64)
    finest = 0.98 * 2 * physics.highest_frequency / physics.frequencies.max()
    for cover in covers:
        is_metal, is_lossless, is_lighter, strength, loss = random.random(5)
        if is_metal < _METAL_SHARE:
            metals = torch.tensor([METAL, _CONDUCTOR]) * abs(medium)
            maps = torch.where(cover > 0.5, metals[:, None, None], maps)
            continue
        thickness = physics.size * (1.3 * cover.mean().item() ** 0.5 + 0.05)
        reach = _DEEPEST / (physics._rig.wavenumbers.real.min() * thickness)
        if medium.real > 2 and is_lighter < _LIGHTER_SHARE:
            change = -min(reach, 1 - medium.real**-0.5)
        else:
            change = min(reach, _DENSEST - 1, finest - 1)
        real = medium.real * (1 + change * (0.08 + 0.92 * strength)) ** 2
        maps = maps + cover * (
            real * complex(1, 0.6 * loss**2 * (is_lossless > _LOSSLESS_SHARE)) - maps
        )
    return maps
