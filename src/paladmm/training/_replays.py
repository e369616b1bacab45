"""Training in a metric: a store pass is replayed many times.

A replay calls no PDE solver, so the prior gets far more steps than the physics could afford.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._errors import NothingLearned
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, Split
from paladmm.data._loading import chunks
from paladmm.models._config import Training
from paladmm.models._solving import geometry_of, solver_of
from paladmm.solvers.posing._problem import Problem

from ._bars import progress_bar
from ._module import UnrolledModule
from ._stores import StoredBatch, Stores
from ._symmetries import random_orientation, varied

_VALUES_AT_ONCE = 2**18
_MOST_VIEWS = 10  # of a training signal, in a whole training
_FEWEST_REAL = 5  # samples in a step
_STREAM = 6  # follows the other streams of a run's seed


class Replays(LightningDataModule):
    """Stands in for the data. The store passes run when the first training batch is asked for."""

    def __init__(self, module: "ReplayingModule", data: DataModule, settings: Training) -> None:
        super().__init__()
        self._module, self._data, self.sample_groups = module, data, data.sample_groups
        self._settings: Any = settings

    def train_dataloader(self) -> Iterable[StoredBatch]:
        return self

    def val_dataloader(self) -> Any:
        self._data.trainer = self.trainer  # which tells it the rank
        return self._data.val_dataloader()

    def __len__(self) -> int:
        return self._settings.replays

    def __iter__(self) -> Iterator[StoredBatch]:
        trainer, settings, stores = self._module.trainer, self._settings, self._module.stores
        random = np.random.default_rng(
            [self._data.training_seed, _STREAM, trainer.current_epoch, trainer.global_rank]
        )
        parts, lost = stores.training, 0
        if not parts:
            epochs = range(settings.stores) if stores.keeps else [trainer.current_epoch]
            parts, lost = self._store_passes(epochs)
            stores.training = parts if stores.keeps else []
        sizes = np.array([len(part.batch.y) for part in parts])
        # A later round's anchor depends on the prior, so no augmented sample can be given one.
        can_augment = settings.symmetries and len(parts[0].stored.anchors) == 1
        augmented = self._augmented_count() if can_augment else 0
        for _ in range(len(self)):
            part = parts[random.choice(len(parts), p=sizes / sizes.sum())]._replace(lost=lost)
            if settings.turned_share and random.random() < settings.turned_share:
                turn = random_orientation(part.stored.curvature.maps.shape[1:], random)
                part = part._replace(stored=part.stored._replace(orientation=turn))
            chosen = random.integers(len(part.batch.y), size=settings.replay_size)
            samples = part.subset(torch.from_numpy(chosen))
            yield self._augmented(samples, augmented, random) if augmented else samples
            lost = 0

    def _augmented_count(self) -> int:
        """Returns half of a step's samples, or more if the prior would learn the rest by heart."""
        size = self._settings.replay_size
        steps = len(self) * (self._module.trainer.max_epochs or 1)
        real = max(_FEWEST_REAL, round(_MOST_VIEWS * self._data.sizes[Split.TRAIN] / steps))
        return max(size // 2, size - real)

    def _store_passes(self, epochs: Sequence[int]) -> tuple[list[StoredBatch], int]:
        """Stores the next signals in turn, with fresh noise. Also returns how many diverged."""
        model, data, trainer = self._module.model, self._data, self._module.trainer
        count, total = self._settings.stored, data.sizes[Split.TRAIN]
        assert model.domain is not None
        size = max(4, _VALUES_AT_ONCE // math.prod(model.domain.signal_shape))
        shares, parts, lost = [], [], 0
        for epoch in epochs:
            indices = [(epoch * count + k) % total for k in range(count)]
            own = chunks(indices, min(size, data.settings.eval_batch_size))
            shares += [
                (epoch, s) for s in own[trainer.global_rank :: trainer.world_size] or own[:1]
            ]
        samples, is_shown = sum(len(share) for _, share in shares), self._module.shows_progress
        with progress_bar("store pass", samples, "sample", is_shown) as bar:
            for epoch, share in shares:
                part = self._module.stores.store(
                    data.batch(Split.TRAIN, share, epoch)._replace(total=0)
                )
                lost += int(part.stored.diverged.sum())
                parts += [part.subset(kept)] if (kept := ~part.stored.diverged).any() else []
                bar.update(len(share))
        if not parts:
            raise NothingLearned("nothing was learned: every sample diverged in the store pass")
        return parts, lost

    @torch.no_grad()
    def _augmented(
        self, samples: StoredBatch, count: int, random: np.random.Generator
    ) -> StoredBatch:
        """Replaces the first `count` samples with flipped or shifted copies of themselves.

        These are measured through the linearised physics.
        """
        (batch, problem, stored, _), geometry = samples, geometry_of(self._module.model)
        assert batch.x is not None
        fields = varied(
            geometry.fields.of(batch.x[:count]), geometry.canvas, self._settings.symmetries, random
        )
        fields = geometry.fields.bounded(fields)
        noise = torch.from_numpy(random.standard_normal((count, fields[0].numel()), np.float32))
        batch.x[:count], w = geometry.fields.signal(fields), geometry.whitening.of(fields)
        curvature = stored.curvature.subset(slice(count))
        stored.anchors[0].w[:count] = curvature.metric.linear_estimate(
            w, noise.to(w), curvature.factor
        )
        marks = (torch.arange(len(batch.y), device=w.device) < count).to(w.dtype)
        side = problem.side._replace(is_augmented=marks)
        return samples._replace(problem=problem._replace(side=side))


class ReplayingModule(UnrolledModule):
    stores: Stores
    shows_progress = False

    def _validated(self, batch: Batch) -> tuple[Problem, Tensor, Tensor]:
        if not self.stores.keeps:
            return super()._validated(batch)
        return self.stores.remembered(batch).problem, *self.stores.estimates(batch)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        kept, problem, stored, lost = batch
        with no_autocast(kept.y):
            path = solver_of(self.model).replay(problem, stored)
            losses = self._losses(problem, path, kept)
        return self._step_loss(kept, losses, lost)
