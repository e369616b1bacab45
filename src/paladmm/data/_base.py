"""Batches whose every sample is a function of (seed, split, epoch, index)."""

import copy
import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from paladmm import _config
from paladmm._batches import mean_square, per_sample
from paladmm._errors import InputError, first_line
from paladmm.physics._base import Physics
from paladmm.solvers._model import Domain

_SHUFFLE_STREAM = 3  # follows the splits' numbers


class Split(enum.IntEnum):
    TRAIN = 0
    VAL = 1
    TEST = 2


class Batch(NamedTuple):
    x: Tensor | None  # None where the user has measurements alone
    y: Tensor
    sigma: Tensor | None  # None where the noise is not simulated
    total: int  # samples in the batch over all ranks


class Signals(LightningDataModule):
    """Simulates noisy measurements of the clean signals that a subclass provides."""

    def __init__(self, physics: Physics, settings: _config.Data, seed: int) -> None:
        super().__init__()
        self.physics = copy.deepcopy(physics)  # stays on the CPU when the model's own moves
        self.settings, self.seed = settings, seed
        self.sizes: dict[Split, int] = {}
        self.first_epoch = 0

    def clean(self, split: Split, index: int, random: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def origin(self, split: Split) -> tuple[str | None, set[int]]:
        """The source of a split, and which of its items the split uses. None for synthetic data."""
        return None, set()

    @torch.no_grad()
    def batch(
        self,
        split: Split,
        indices: Sequence[int],
        epoch: int = 0,
        snr_db: float | None = None,
        physics: Physics | None = None,
    ) -> Batch:
        """`snr_db` and `physics` replace the config's, and leave signals and noise draws alone."""
        physics = physics or self.physics
        generators = [np.random.default_rng([self.seed, split, epoch, i]) for i in indices]
        pairs = zip(indices, generators, strict=True)
        x = torch.from_numpy(np.stack([self.clean(split, i, random) for i, random in pairs]))
        try:
            clean = physics(x)
        except RuntimeError as error:
            raise InputError(
                f"the physics fails on signals of shape {tuple(x.shape[1:])}: {first_line(error)}"
            ) from error
        if not clean.isfinite().all():
            raise InputError("the physics gives NaN or infinite values; is its time step stable?")
        low, high = self.snr_range(split) if snr_db is None else (snr_db, snr_db)
        snr = torch.tensor(
            [random.uniform(low, high) for random in generators], dtype=torch.float32
        )
        sigma = physics.noise_std(clean, snr)
        noise = torch.stack([_unit_noise(random, clean[0]) for random in generators])
        return Batch(x, clean + per_sample(sigma, clean) * noise, sigma, len(x))

    def batches(
        self, split: Split, snr_db: float | None = None, physics: Physics | None = None
    ) -> Iterator[Batch]:
        """A whole split, in order."""
        for indices in _chunks(range(self.sizes[split]), self.settings.eval_batch_size):
            yield self.batch(split, indices, snr_db=snr_db, physics=physics)

    def training_stream(self, size: int, snr_db: float | None = None) -> Iterator[Batch]:
        """Training batches without end, with fresh noise on every pass."""
        count = self.sizes[Split.TRAIN]
        for epoch in range(2**31):
            for indices in _chunks(range(count), size):
                yield self.batch(Split.TRAIN, indices, epoch, snr_db)

    def snr_range(self, split: Split) -> list[float]:
        if split != Split.TEST and self.settings.train_snr_db:
            return self.settings.train_snr_db
        assert self.settings.snr_db is not None
        return [self.settings.snr_db] * 2

    def sample(self, count: int) -> Batch:
        """The first validation samples."""
        return self.batch(Split.VAL, range(min(count, self.sizes[Split.VAL])))

    def domain(self) -> Domain:
        x, y, _, _ = self.sample(256)
        signal = self.physics.initial_estimate(y) if x is None else x
        rms = mean_square(y).sqrt()
        knows_snr = self.settings.snr_db is not None or self.settings.train_snr_db
        return Domain(
            signal_shape=list(signal.shape[1:]),
            signal_complex=signal.is_complex(),
            measurement_shape=list(y.shape[1:]),
            measurement_complex=y.is_complex(),
            measurement_rms=[rms.min().item(), rms.max().item()],
            snr_db=self.snr_range(Split.TRAIN) if knows_snr else None,
        )

    def train_dataloader(self) -> DataLoader:
        return self._loader(Split.TRAIN, self.settings.batch_size)

    def val_dataloader(self) -> DataLoader:
        return self._loader(Split.VAL, self.settings.eval_batch_size)

    def test_dataloader(self) -> DataLoader:
        return self._loader(Split.TEST, self.settings.eval_batch_size)

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def _loader(self, split: Split, size: int) -> DataLoader:
        rank, ranks = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        detached = copy.copy(self)  # workers must not be sent the trainer
        detached.trainer = None
        return DataLoader(
            _Shares(detached, split, rank, ranks),
            batch_size=None,
            sampler=_GlobalBatches(self.sizes[split], size, self, shuffle=split == Split.TRAIN),
            num_workers=self.settings.workers,
            generator=torch.Generator(),  # or each pass would draw from the global one
        )


def _unit_noise(random: np.random.Generator, like: Tensor) -> Tensor:
    if not like.is_complex():
        return torch.from_numpy(random.standard_normal(like.shape, np.float32))
    parts = random.standard_normal((*like.shape, 2), np.float32)
    return torch.view_as_complex(torch.from_numpy(parts)) / 2**0.5


def _chunks(indices: Sequence[int], size: int) -> list[Sequence[int]]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


class _GlobalBatches(Sampler):
    """Yields (epoch, indices), the same on every rank."""

    def __init__(self, count: int, size: int, data: Signals, shuffle: bool) -> None:
        self._count, self._size, self._shuffle = count, size, shuffle
        self._seed, self._first_epoch = data.seed, data.first_epoch
        self._epochs_run = 0

    def set_epoch(self, epoch: int) -> None:
        self._epochs_run = epoch

    def __len__(self) -> int:
        return -(-self._count // self._size)

    def __iter__(self) -> Iterator[tuple[int, Sequence[int]]]:
        epoch, order = 0, list(range(self._count))
        if self._shuffle:
            epoch = self._first_epoch + self._epochs_run
            np.random.default_rng([self._seed, _SHUFFLE_STREAM, epoch]).shuffle(order)
        return ((epoch, indices) for indices in _chunks(order, self._size))


class _Shares(Dataset):
    """One rank's share of a batch. It may be empty: padding would count a sample twice."""

    def __init__(self, data: Signals, split: Split, rank: int, ranks: int) -> None:
        self._data, self._split, self._share = data, split, slice(rank, None, ranks)

    def __getitem__(self, key: tuple[int, Sequence[int]]) -> Batch:
        epoch, indices = key
        mine = indices[self._share]
        x, y, sigma, _ = self._data.batch(self._split, mine or indices[:1], epoch)
        whole = Batch(x, y, sigma, len(indices))
        return select(whole, slice(len(mine)))


def select(batch: Batch, samples: Tensor | slice) -> Batch:
    x, y, sigma, total = batch
    return Batch(
        None if x is None else x[samples],
        y[samples],
        None if sigma is None else sigma[samples],
        total,
    )
