"""Training in a metric: each epoch has one store pass, which is then replayed many times.

A replay calls no PDE solver, so the prior gets far more steps than the physics could afford.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._errors import NothingLearned
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, Split, on_model, pose_batch, select
from paladmm.data._loading import chunks
from paladmm.models._config import Training
from paladmm.solvers._passes import Stored, replay, store
from paladmm.solvers._unroll import Problem

from ._module import UnrolledModule
from ._symmetries import random_view, varied

_VALUES_AT_ONCE = 2**17
_STREAM = 6  # follows the other streams of a run's seed


class Recalled(NamedTuple):
    """Samples whose store pass is done. `lost` of them diverged there, and have been left out."""

    batch: Batch
    problem: Problem
    stored: Stored
    lost: int = 0


class Replays:
    """An epoch's training batches. The store pass runs when the first is asked for."""

    def __init__(self, module: UnrolledModule, data: DataModule, settings: Training) -> None:
        self._module, self._data = module, data
        self._settings: Any = settings

    def __len__(self) -> int:
        return self._settings.replays

    def __iter__(self) -> Iterator[Recalled]:
        trainer, settings = self._module.trainer, self._settings
        random = np.random.default_rng(
            [self._data.seed, _STREAM, trainer.current_epoch, trainer.global_rank]
        )
        parts, lost = self._store_pass(trainer.current_epoch)
        sizes = np.array([len(part.batch.y) for part in parts])
        # A later round's anchor cannot be imagined, as it depends on the prior.
        can_imagine = settings.symmetries and len(parts[0].problem.rounds.plan) == 1
        imagined = settings.replay_size // 2 if can_imagine else 0
        for _ in range(len(self)):
            batch, problem, stored, _ = parts[random.choice(len(parts), p=sizes / sizes.sum())]
            if settings.turned_share and random.random() < settings.turned_share:
                view = random_view(problem.rounds.guide.shape[1:], random)
                problem = problem._replace(rounds=problem.rounds._replace(view=view))
            chosen = torch.from_numpy(random.integers(len(batch.y), size=settings.replay_size))
            recalled = Recalled(
                select(batch, chosen), problem.subset(chosen), stored.subset(chosen), lost
            )
            yield self._with_imagined(recalled, imagined, random) if imagined else recalled
            lost = 0

    def _store_pass(self, epoch: int) -> tuple[list[Recalled], int]:
        """On the next signals in turn, with fresh noise."""
        model, data, trainer = self._module.model, self._data, self._module.trainer
        count, total = self._settings.stored, data.sizes[Split.TRAIN]
        indices = [(epoch * count + k) % total for k in range(count)]
        assert model.domain is not None
        size = max(4, _VALUES_AT_ONCE // math.prod(model.domain.signal_shape))
        shares, parts, lost = chunks(indices, min(size, data.settings.eval_batch_size)), [], 0
        for share in shares[trainer.global_rank :: trainer.world_size] or shares[:1]:
            batch = on_model(model, data.batch(Split.TRAIN, share, epoch))._replace(total=0)
            with no_autocast(batch.y):
                stored = store(problem := pose_batch(model, batch))
            lost += int(stored.diverged.sum())
            if (kept := ~stored.diverged).any():
                parts.append(
                    Recalled(select(batch, kept), problem.subset(kept), stored.subset(kept))
                )
        if not parts:
            raise NothingLearned("nothing was learned: every sample diverged in the store pass")
        return parts, lost

    @torch.no_grad()
    def _with_imagined(
        self, recalled: Recalled, count: int, random: np.random.Generator
    ) -> Recalled:
        """The first samples become other likely signals, as a linear physics would show them."""
        batch, problem, stored, lost = recalled
        rounds = problem.rounds
        assert batch.x is not None and rounds is not None
        fields = varied(rounds.fields.of(batch.x[:count]), self._settings.symmetries, random)
        fields = rounds.fields.bounded(fields)
        noise = torch.from_numpy(random.standard_normal((count, fields[0].numel()), np.float32))
        batch.x[:count] = rounds.fields.signal(fields)
        stored.gradients[0][:count] = rounds.imagined_anchor(fields, noise.to(fields)).x
        imagined = (torch.arange(len(batch.y), device=fields.device) < count).to(fields.dtype)
        problem = problem._replace(clues=problem.clues._replace(imagined=imagined))
        return Recalled(batch, problem, stored, lost)


class ReplayingModule(UnrolledModule):
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        kept, problem, stored, lost = batch
        with no_autocast(kept.y):
            losses = self._losses(problem, replay(problem, stored), kept, self.hparams["alpha"])
        return self._step_loss(kept, losses, lost)

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        if isinstance(batch, Recalled):  # it was made there
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)
