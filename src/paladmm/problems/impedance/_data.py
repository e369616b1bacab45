"""Simulated tanks, measured on a finer mesh than the solver's, by an imperfect instrument."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from paladmm.base._errors import InputError
from paladmm.base._schema import Fraction, PositiveRange, Size
from paladmm.data._base import BatchSize, DataModule, Generators, SizedSettings
from paladmm.data._batch import Split
from paladmm.physics._base import Physics
from paladmm.physics._settings import settings_of

from ._classes import conductivity_of
from ._fem import Transfer
from ._mesh import Mesh, round_tank
from ._physics import Impedance
from ._readings import noise_floor
from ._shapes import random_tank

_DRAWN = 2  # points a side in each of the solver's cells
_MESHES = 8
_MISPLACED = 0.006  # the electrodes, in units of their spacing
# The most that each may be off after the fit to the reference, or drift from it to a measurement.
_WATER, _UNEVEN_WATER, _SHARED_CONTACT, _CONTACT = 0.1, 0.004, 0.025, 0.005
_GAINS, _GAIN_DRIFT, _TRANSFER = 0.008, 0.002, 0.006


def missing_readings(tank: Impedance, electrodes: np.ndarray) -> np.ndarray:
    """Returns the readings that use any of these electrodes, to drive a current or to be read."""
    return tank.currents[electrodes].any(0)[:, None] | tank.patterns[electrodes].any(0)


class TankDataModule(DataModule):
    """One to four objects of plastic or metal. Each batch lacks some electrodes.

    The simulation has its own mesh, with misplaced electrodes. The water, the contacts and the
    gains drift from the reference. `noise_levels` are factors on the physics' own `noise`, and
    `most_missing` is a share of the electrodes.
    """

    class Settings(SizedSettings):
        noise_levels: PositiveRange = [0.25, 1.5]
        most_missing: Fraction = 0.375
        train_size: Size = 100_000
        val_size: Size = 224
        test_size: Size = 448
        batch_size: BatchSize = 16
        eval_batch_size: BatchSize = 32

    in_own_units = False

    def __init__(self, physics: Impedance, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(physics, seed=seed, **settings)
        if not isinstance(physics, Impedance) or settings_of(physics)["nodes"] is not None:
            raise InputError("data=tanks needs physics=impedance, with a round tank")

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        return random_tank(random, _DRAWN * self.physics.pixels)

    def vary(self, split: Split, each: Generators, whole: np.random.Generator) -> Physics | None:
        """Returns a tank with gaps: any for training, and otherwise the challenge's own."""
        tank, count = self.physics, self.physics.mesh.electrodes
        most, kind = round(self.settings.most_missing * count), whole.random()
        if split != Split.TRAIN or kind < 0.4:
            gone = np.arange(2 * whole.integers(most // 2 + 1))
        elif kind < 0.75:
            runs = whole.multinomial(whole.integers(most + 1), whole.dirichlet([1, 0.4]))
            gone = np.concatenate([whole.integers(count) + np.arange(run) for run in runs]) % count
        else:
            gone = whole.choice(count, whole.integers(1, max(2, most * 3 // 4)), replace=False)
        measured = tank.measured & ~missing_readings(tank, gone)
        faulty = missing_readings(tank, whole.integers(count, size=whole.integers(2)))
        noise = tank._noise * np.where(faulty, whole.uniform(2, 10), 1)
        return tank._changed({"measured": measured if measured.any() else None, "noise": noise})

    @functools.cached_property
    def _meshes(self) -> list[Mesh]:
        given, random, meshes = settings_of(self.physics), np.random.default_rng(0), []
        count = given["electrodes"]
        even = round_tank(self.physics.radius, count, given["coverage"], given["segments"] + 1)
        places = even.nodes @ [1, 1j]
        for _ in range(_MESHES):
            errors = (
                random.normal(size=(2, count)) * random.uniform(0, _MISPLACED) * 2 * np.pi / count
            )
            knots = np.pi / 2 + 2 * np.pi * np.arange(count) / count
            turn, bulge = (np.interp(np.angle(places), knots, e, period=2 * np.pi) for e in errors)
            moved = places * np.exp(
                (1j * turn + bulge / 2) * abs(places / self.physics.radius) ** 4
            )
            meshes.append(
                Mesh(np.column_stack([moved.real, moved.imag]), even.triangles, even.segments)
            )
        return meshes

    def noiseless(self, physics: Physics, x: Tensor, each: Generators) -> tuple[Tensor, Tensor]:
        """Returns x and y. The noise is added here, as it depends on the batch's own physics."""
        assert isinstance(physics, Impedance)

        def draw(most: float, *shape: int) -> Tensor:
            errors = [r.normal(size=shape) * r.uniform(0, most) for r in each]
            return torch.from_numpy(np.stack(errors))

        count, (injections, readings) = physics.mesh.electrodes, physics.measured.shape
        uneven = interpolate(draw(_UNEVEN_WATER, 1, 4, 4), x.shape[1:], mode="bicubic")[:, 0]
        change = self._change(physics, conductivity_of(x.double()) * (2 * uneven).exp(), each)
        errors = draw(_TRANSFER, count, count)
        change = change * (1 + (errors + errors.mT) / 2**0.5)
        change += (draw(_SHARED_CONTACT / 2, 1) + draw(_CONTACT, count)).diag_embed()
        instrument, (empty, water) = physics._instrument, physics._empty_tank
        gains = instrument.electrode_gains * (1 + draw(_GAINS, 1, count) / 2)
        y = (instrument.potentials(change) * gains) @ instrument.patterns
        y = y * (1 + draw(_GAINS, injections, 1) / 2) + water
        y += (instrument.potentials(empty) * draw(_GAIN_DRIFT, 1, count)) @ instrument.patterns
        y *= (1 + draw(_GAIN_DRIFT, injections, 1)) * (1 + draw(_WATER / 2, 1, 1))
        sigma = torch.from_numpy(physics._noise) * noise_floor(water)
        for sample, random in zip(y, each, strict=True):
            level = np.exp(random.uniform(*np.log(self.settings.noise_levels)))
            sample += level * sigma * torch.from_numpy(random.normal(size=(injections, readings)))
        return conductivity_of(avg_pool2d(x, _DRAWN)), y.float()

    def _change(self, tank: Impedance, x: Tensor, each: Generators) -> Tensor:
        """Returns the change in the transfer matrix, from the same mesh with water alone."""
        choices = np.array([random.integers(_MESHES) for random in each])
        changes: dict[int, Tensor] = {}
        for choice in np.unique(choices).tolist():
            mesh, rows = self._meshes[choice], np.flatnonzero(choices == choice).tolist()
            contacts = torch.from_numpy(tank._contacts)[None] * 2.0 ** (choice % 4 - 2)
            empty = _empty(mesh, tuple(contacts[0].tolist()))
            found = Transfer.apply(x[rows], mesh, contacts) - empty
            changes |= dict(zip(rows, found, strict=True))
        return torch.stack([changes[row] for row in range(len(x))])

    def add_noise(
        self, split: Split, x: Tensor, clean: Tensor, sigma: Tensor, each: Generators
    ) -> Tensor:
        if self.settings.snr_db is None:
            return clean
        return super().add_noise(split, x, clean, sigma, each)


@functools.lru_cache(maxsize=2 * _MESHES)
def _empty(mesh: Mesh, contacts: tuple[float, ...]) -> Tensor:
    return Transfer.apply(torch.ones(1, 2, 2), mesh, torch.tensor([contacts], dtype=torch.float64))
