"""Store passes that are made once. With one round they depend on no trained weight."""

import hashlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.data._batch import Batch, model_for, on_model, pose_batch, readings_of, select
from paladmm.models._model import Model
from paladmm.models._solving import geometry_of, solve_readings, solver_of
from paladmm.physics._conditioned import conditions_in
from paladmm.solvers._loop import Status
from paladmm.solvers.metric._rounds import StoredRounds
from paladmm.solvers.posing._problem import Problem


class StoredBatch(NamedTuple):
    """Samples whose store pass is done. `lost` of them diverged there, and have been left out."""

    batch: Batch
    problem: Problem
    stored: StoredRounds
    lost: int = 0

    def to(self, device: Any, **options: Any) -> "StoredBatch":
        return self  # Lightning asks, but it was made on the model's device

    def subset(self, samples: Tensor) -> "StoredBatch":
        batch, problem, stored, lost = self
        return StoredBatch(
            select(batch, samples), problem.subset(samples), stored.subset(samples), lost
        )


class Stores:
    """Remembers each batch's store pass, if it `keeps` any, to do its PDE solves only once."""

    def __init__(self, model: Model, keeps: bool) -> None:
        self.model, self.keeps = model, keeps
        self.training: list[StoredBatch] = []
        self._known: dict[Any, StoredBatch] = {}

    def __deepcopy__(self, memo: Any) -> "Stores":
        return self

    def store(self, batch: Batch) -> StoredBatch:
        batch = on_model(self.model, batch)
        with no_autocast(batch.y):
            stored: Any = solver_of(self.model).store(problem := pose_batch(self.model, batch))
        return StoredBatch(batch, problem, stored)

    def remembered(self, batch: Batch) -> StoredBatch:
        y = on_model(self.model, batch).y
        parts = [y, None if batch.physics is None else conditions_in(batch.physics)]
        content = b"".join(part.numpy(force=True).tobytes() for part in parts if part is not None)
        if (key := (hashlib.sha256(content).digest(), y.device)) not in self._known:
            self._known[key] = self.store(batch)
        return self._known[key]

    @torch.no_grad()
    def replayed(self, part: StoredBatch) -> Tensor:
        """Returns the estimates with today's weights; without the learned prior, the anchors."""
        if not (geometry := geometry_of(self.model)).is_learned:
            return geometry.estimate(part.stored.anchors[-1].w)
        with no_autocast(part.batch.y):
            return solver_of(self.model).replay(part.problem, part.stored)[-1]

    def estimates(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Returns the model's estimates, and which of them have diverged."""
        if self.keeps:
            x = self.replayed(self.remembered(batch))
            return x, ~x.isfinite().flatten(1).all(1)
        result = solve_readings(model_for(self.model, batch), readings_of(self.model, batch))
        return result.x, result.status == Status.DIVERGED
