"""Best and last checkpoints, early stopping, and the state that a resumed run needs."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from torch import Tensor

from paladmm.evaluation._metrics import Summary
from paladmm.files._checkpoint import copy_weights, pack, write_checkpoint


@dataclass
class Progress:
    """Kept whole in last.ckpt, so that one atomic write saves a consistent run."""

    history: list[Summary] = field(default_factory=list)  # one row an epoch
    best_epoch: int = -1
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, Any] | None = None

    def record(self, row: Summary, weights: dict[str, Tensor]) -> bool:
        """Add an epoch, and say whether it is the best so far."""
        self.history.append(row)
        improved = self.best_epoch < 0 or _loss(row) < _loss(self.history[self.best_epoch])
        if improved:
            self.best_epoch, self.best_weights = len(self.history) - 1, weights
        return improved

    def out_of_patience(self, patience: int | None) -> bool:
        return patience is not None and len(self.history) - 1 - self.best_epoch >= patience


def _loss(row: Summary) -> float:
    loss = row["val/loss"]
    return float("inf") if loss is None or loss != loss else loss


def write_best(folder: Path, module: Any, progress: Progress) -> None:
    content = pack(module.model, module.config.model_dump())
    write_checkpoint(folder / "best.ckpt", content | {"state_dict": progress.best_weights})


class Checkpointing(Callback):
    def __init__(self, folder: Path, progress: Progress) -> None:
        self._folder, self._progress = folder, progress

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        progress = self._progress
        row = {"epoch": module.epoch} | module.latest
        for name, values in module.model.schedule.values().items():
            row |= {f"schedule/{name}/{k}": value for k, value in enumerate(values)}
        improved = progress.record(row, copy_weights(module.model))
        progress.optimizer = trainer.optimizers[0].state_dict()
        if progress.out_of_patience(module.config.training.patience):
            trainer.should_stop = True
        if trainer.is_global_zero:
            content = pack(module.model, module.config.model_dump())
            write_checkpoint(self._folder / "last.ckpt", content | {"progress": vars(progress)})
            if improved:
                write_best(self._folder, module, progress)
