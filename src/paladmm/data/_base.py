"""Batches whose every sample is a function of (seed, split, epoch, index)."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from paladmm.base import _limits
from paladmm.base._batches import per_sample, root_mean_square, widened
from paladmm.base._devices import CPU, copy_or_share, move, on_device
from paladmm.base._errors import InputError, first_line, require_count
from paladmm.base._schema import Range, Section, Size, validated
from paladmm.models._domain import Domain, domain_of
from paladmm.models._model import Model
from paladmm.models._receiver import NO_RECEIVER, Receiver
from paladmm.models._scale import with_start
from paladmm.models._solving import kind_of
from paladmm.physics._base import Physics, as_physics
from paladmm.physics._conditioned import Conditioned, conditions_in
from paladmm.physics._settings import works_in_double
from paladmm.physics.sensors._joined import arrangement_of, flat

from ._batch import Batch, Split
from ._loading import GlobalBatches, Shares, chunks

BatchSize = Annotated[int, Field(ge=1, le=_limits.BATCH)]
Generators = list[np.random.Generator]

_SETTING_STREAM = 4


class Settings(Section):
    snr_db: float | None = None
    train_snr_db: Range | None = None
    batch_size: BatchSize = 32
    eval_batch_size: BatchSize = 128
    workers: Annotated[int, Field(ge=0, le=_limits.WORKERS)] = 0


class SizedSettings(Settings):
    train_size: Size = 1024
    val_size: Size = 128
    test_size: Size = 128


class DataModule(LightningDataModule):
    """Simulates noisy measurements of the signals that a subclass draws in `clean`.

    Its keyword arguments are the keys of the config's `data` group. A subclass adds keys of its own
    by subclassing `Settings`, a pydantic model.
    """

    Settings: type[Any] = SizedSettings
    probe_size = 512  # the most validation samples that a check or a tuning draws
    in_own_units = True  # False where the signals are known to be of about unit size

    parts: dict[str, list[int]] | None = None  # where each signal is a row of named parts
    shuffles_entries = False  # among a training batch's signals, which makes new ones
    points: np.ndarray | None = None  # where the entries lie on a mesh
    _undone: Receiver | None = None  # the receiver that was taken out of measured readings

    _surveyed: tuple[Any, Batch]
    _serves_a_metric = False  # its physics then stays as it is, and may be invalid at 0

    def __init__(self, physics: Any, *, seed: int = 0, **settings: Any) -> None:
        super().__init__()
        # Its own copy stays on the CPU when the model moves.
        self.physics: Any = flat(move(copy_or_share(as_physics(physics)), CPU))
        self.seed = require_count("seed", seed, at_least=0)
        self.training_seed = self.seed  # orders the batches; `data.seed` sets the two apart
        self.settings: Any = validated(self.Settings, settings, "data")
        names = ("train_size", "val_size", "test_size")
        self.sizes = {s: getattr(self.settings, n, 0) for s, n in zip(Split, names, strict=True)}

    @property
    def batch_size(self) -> int:
        """The size of a training batch. Lightning's Tuner sets it."""
        return self.settings.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        size = require_count("batch_size", size, at_most=_limits.BATCH)
        self.settings = self.settings.model_copy(update={"batch_size": size})

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        """Returns one signal. All its randomness must come from `random`."""
        raise NotImplementedError(f"{type(self).__name__} must define clean(split, index, random)")

    def vary(self, split: Split, each: Generators, whole: np.random.Generator) -> Physics | None:
        """Returns a physics for one batch, drawn for `each` sample or the `whole`; or None."""
        return None

    def noiseless(self, physics: Physics, x: Tensor, each: Generators) -> tuple[Tensor, Tensor]:
        """Returns the signals as the solver should find them, and F of them, by any simulation."""
        try:
            clean = physics(widened(x) if works_in_double(physics) else x)
        except InputError:
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            try:
                clean = physics(widened(x))
            except (RuntimeError, ValueError, IndexError):
                raise InputError(
                    f"the physics fails on signals of shape {tuple(x.shape[1:])}: "
                    f"{first_line(error)}"
                ) from error
        if not isinstance(clean, Tensor) or clean.ndim < 2 or len(clean) != len(x):
            raise InputError(
                f"forward must take a batch of signals, here of shape {tuple(x.shape)}, and return "
                f"one array with a row of readings for each"
            )
        return widened(x) if clean.real.dtype == torch.float64 else x, clean

    def add_noise(
        self, split: Split, x: Tensor, clean: Tensor, sigma: Tensor, each: Generators
    ) -> Tensor:
        noise = torch.stack([unit_noise(random, clean[0]) for random in each])
        return clean + per_sample(sigma, clean) * noise

    def sample_groups(self, split: Split) -> np.ndarray:
        """Returns an integer for each sample of a split, equal where they are not independent."""
        return np.arange(self.sizes[split])

    def measure_noise(self) -> None:
        """Has every batch carry its σ, or raises InputError. Simulated ones do already."""

    def origin(self, split: Split) -> tuple[str | None, set[int]]:
        """Returns a split's source, or None for synthetic data, and which of its items it uses."""
        return None, set()

    @torch.no_grad()
    def batch(
        self,
        split: Split,
        indices: Sequence[int],
        epoch: int = 0,
        snr_db: float | None = None,
        physics: Physics | None = None,
        leader: int | None = None,
    ) -> Batch:
        """Returns these samples. Another `snr_db` or `physics` keeps the signals and noise draws.

        `leader` is the first index of the batch that these samples are a share of.
        """
        each = [np.random.default_rng([self.seed, split, epoch, i]) for i in indices]
        pairs = zip(indices, each, strict=True)
        x = torch.from_numpy(np.stack([self.clean(split, i, random) for i, random in pairs]))
        key = [self.seed, split, epoch, indices[0] if leader is None else leader, _SETTING_STREAM]
        if self.shuffles_entries and split == Split.TRAIN and epoch:
            x = torch.from_numpy(np.random.default_rng(key).permuted(x.numpy(), axis=0))
        varied = None if physics else self.vary(split, each, np.random.default_rng(key))
        physics = flat(on_device(physics or varied or self.physics, CPU))
        x, clean = self.noiseless(physics, x, each)
        if not clean.isfinite().all():
            raise InputError("the physics gives NaN or infinite values; is its time step stable?")
        if self.settings.snr_db is None and physics.own_snr_db is not None:
            snr = [physics.own_snr_db] * len(each)
        else:
            snr = [self.draw_snr(split, random) for random in each]
        snr = snr if snr_db is None else [snr_db] * len(each)
        sigma = physics.noise_std(clean, torch.tensor(snr, dtype=torch.float32))
        y = self.add_noise(split, x, clean, sigma, each)
        sigma = sigma if sigma.ndim == 1 else root_mean_square(sigma)
        return Batch(x, y, sigma, len(x), varied, is_received=True)

    def draw_snr(self, split: Split, random: np.random.Generator) -> float:
        low, high = self.snr_range(split)
        return random.uniform(low, high)

    def snr_range(self, split: Split) -> list[float]:
        if split != Split.TEST and self.settings.train_snr_db:
            return self.settings.train_snr_db
        if self.settings.snr_db is None:
            raise InputError("set data.snr_db, to simulate measurements of the clean signals")
        return [self.settings.snr_db] * 2

    def batches(
        self, split: Split, snr_db: float | None = None, physics: Physics | None = None
    ) -> Iterator[Batch]:
        """Yields a whole split, in order."""
        for indices in chunks(range(self.sizes[split]), self.settings.eval_batch_size):
            yield self.batch(split, indices, snr_db=snr_db, physics=physics)

    def training_stream(self, size: int, snr_db: float | None = None) -> Iterator[Batch]:
        """Yields endless training batches at the nominal setting, with fresh noise on each pass."""
        count, nominal = self.sizes[Split.TRAIN], self._nominal()
        for epoch in range(2**31):
            for indices in chunks(range(count), size):
                yield self.batch(Split.TRAIN, indices, epoch, snr_db, nominal)

    def sample(self, count: int) -> Batch:
        """Returns the first validation samples, at the nominal setting."""
        count = min(count, self.probe_size, self.sizes[Split.VAL])
        return self.batch(Split.VAL, range(count), physics=self._nominal())

    def _nominal(self) -> Physics | None:
        return None if type(self).vary is DataModule.vary else self.physics

    def domain(self) -> Domain:
        x, y, _, _, own, _ = self.sample(256)
        physics, y = (self.physics, y) if self._serves_a_metric else self.physics.for_solver(y)
        domain = domain_of(physics, x, y, getattr(self.settings, "signal_shape", None))
        domain = domain if self._serves_a_metric else with_start(physics, domain, y)
        if self.settings.snr_db is not None or self.settings.train_snr_db:
            domain = dataclasses.replace(domain, snr_db=self.snr_range(Split.TRAIN))
        if not self.in_own_units:
            domain = dataclasses.replace(domain, units=None, start_gain=1.0)
        conditions = None if own is None else conditions_in(own)
        shape = None if conditions is None else list(conditions.shape[1:])
        sensors = arrangement_of(self.physics).layout or None
        return dataclasses.replace(domain, sensors=sensors, parts=self.parts, conditions=shape)

    def train_dataloader(self) -> DataLoader:
        return self._loader(Split.TRAIN, self.settings.batch_size)

    def val_dataloader(self) -> DataLoader:
        return self._loader(Split.VAL, self.settings.eval_batch_size)

    def test_dataloader(self) -> DataLoader:
        return self._loader(Split.TEST, self.settings.eval_batch_size)

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def _loader(self, split: Split, size: int) -> DataLoader:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        detached = copy.copy(self)  # workers must not be sent the trainer
        detached.trainer = None
        seed = self.training_seed if split == Split.TRAIN else None
        return DataLoader(
            Shares(functools.partial(detached.batch, split), self.sizes[split], rank, ranks),
            batch_size=None,
            sampler=GlobalBatches(self.sizes[split], size, seed, lambda: _epoch(trainer)),
            num_workers=self.settings.workers,
            generator=torch.Generator(),  # or each pass would draw from the global one
        )


@functools.singledispatch
def calibration_batches(data: DataModule) -> Iterator[Batch]:
    """Yields the samples that set the error bars' level. No weight is trained on them."""
    return data.batches(Split.VAL)


def left_to_undo(receiver: Receiver, data: DataModule) -> Receiver:
    """Returns how much of a model's receiver is still in the data's readings."""
    if data._undone is not None:
        return receiver.after(data._undone)
    if receiver == NO_RECEIVER or data.batch(Split.TEST, [0]).is_received:
        return NO_RECEIVER
    return receiver


def domain_in_a_metric(data: DataModule) -> Domain:
    data._serves_a_metric = True
    return data.domain()


def domain_for(model: Model, data: DataModule) -> Domain:
    data._serves_a_metric = kind_of(model).is_surveyed
    return data.domain()


def training_signals(data: DataModule, most: int, snr_db: float | None = None) -> Batch:
    """Returns the first training samples, at the nominal setting. The last answer is kept."""
    key = min(most, data.sizes[Split.TRAIN]), snr_db, id(data.physics)
    if getattr(data, "_surveyed", (None,))[0] != key:
        shares = chunks(range(key[0]), data.settings.eval_batch_size)
        parts = [data.batch(Split.TRAIN, share, 0, snr_db, data._nominal()) for share in shares]
        columns = list(zip(*parts, strict=True))[:3]
        x, y, sigma = (None if column[0] is None else torch.cat(column) for column in columns)
        assert y is not None
        physics = parts[0].physics
        if isinstance(physics, Conditioned):
            physics = physics.given(torch.cat([part.physics.conditions for part in parts]))  # type: ignore[union-attr, misc]
        data._surveyed = key, Batch(x, y, sigma, len(y), physics, parts[0].is_received)
    return data._surveyed[1]


def _epoch(trainer: Any) -> int:
    return trainer.fit_loop.epoch_progress.current.processed if trainer else 0


def unit_noise(random: np.random.Generator, like: Tensor) -> Tensor:
    if not like.is_complex():
        return torch.from_numpy(random.standard_normal(like.shape, np.float32))
    parts = random.standard_normal((*like.shape, 2), np.float32)
    return torch.view_as_complex(torch.from_numpy(parts)) / 2**0.5
