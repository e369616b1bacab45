"""A run's best.ckpt and last.ckpt, its history, and resuming from them."""

import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer, __version__
from pytorch_lightning.callbacks import Checkpoint, StochasticWeightAveraging
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor

from paladmm.evaluation._means import Summary
from paladmm.files._atomic import write_csv
from paladmm.models._checkpoint import copy_weights, pack, read_checkpoint, write_checkpoint
from paladmm.models._config import Config
from paladmm.models._model import Model

from ._module import epoch_row

_MOST_CHANCE = 0.1  # of the loss


@dataclass
class Progress:
    """A run's history and best weights. last.ckpt holds them, so one atomic write saves all."""

    history: list[Summary] = field(default_factory=list)  # one row an epoch
    best_epoch: int = -1
    best_weights: dict[str, Tensor] = field(default_factory=dict)
    first_weights: dict[str, Tensor] = field(default_factory=dict)  # if there is no truth
    wandb_id: str | None = None
    stopped_by_callback: bool = False

    @classmethod
    def saved_in(cls, last: dict[str, Any]) -> "Progress":
        return cls(**last["progress"])

    def record(self, row: Summary, weights: dict[str, Tensor], allowance: float = 0.0) -> bool:
        """Adds an epoch, and returns whether its loss, less `allowance`, is the best so far."""
        self.history.append(row)
        if (loss := row.get("val/loss")) is None:
            return False
        best = self.history[self.best_epoch]["val/loss"] if self.best_epoch >= 0 else None
        if improved := best is None or not loss - allowance >= best:
            self.best_epoch, self.best_weights = len(self.history) - 1, weights
        return improved

    def out_of_patience(self, patience: int | None) -> bool:
        since = sum(row.get("val/loss") is not None for row in self.history[self.best_epoch + 1 :])
        return patience is not None and since >= patience


def _chance_gap(row: Summary) -> float:
    """Returns by how much chance may put one epoch's validation loss above another's.

    The standard error alone overstates that, as all epochs are scored on the same signals.
    """
    standard_error = (row.get("val/loss_ci95") or 0.0) / 2
    return min(standard_error, _MOST_CHANCE * abs(row.get("val/loss") or 0.0))


def write_best(folder: Path, model: Model, progress: Progress) -> None:
    write_checkpoint(folder / "best.ckpt", pack(model) | {"state_dict": progress.best_weights})


def write_history(folder: Path, progress: Progress) -> None:
    write_csv(folder / "metrics.csv", progress.history)


class RunCheckpoints(Checkpoint):
    """Writes best.ckpt and last.ckpt, and stops early. Lightning's own callbacks keep weights and
    score in two files, so a kill between the two writes would resume to another result."""

    def __init__(
        self, folder: Path, progress: Progress, config: Config, has_few_signals: bool
    ) -> None:
        self._folder, self._progress, self._patience = folder, progress, config.training.patience
        # `fit` has few validation signals, and the weights at the end of the decay are nearly
        # always best on new ones. So an earlier epoch must win by more than chance.
        self._favours_last = has_few_signals and config.training.decay
        self._saving_last = False
        self._validated: dict[str, Tensor] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        """Lightning shows a plateau scheduler an epoch's score only after last.ckpt is saved."""
        last = self._progress.history[-1] if self._progress.history else {}
        for config in trainer.lr_scheduler_configs:
            score = last.get(config.monitor or "") if config.reduce_on_plateau else None
            if score is not None and trainer.current_epoch % config.frequency == 0:
                config.scheduler.step(score)  # type: ignore[arg-type]

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any, **keywords: Any) -> None:
        """Has the final weights validated, which Lightning would leave out."""
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = 1

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        """Notes the weights that are scored, which may be a callback's average."""
        self._validated = copy_weights(module.model)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        progress = self._progress
        row = {"epoch": trainer.current_epoch} | epoch_row(module)
        is_favoured = self._favours_last and trainer.current_epoch + 1 == trainer.max_epochs
        improved = progress.record(row, self._validated, _chance_gap(row) if is_favoured else 0.0)
        stoppers = trainer.early_stopping_callbacks
        progress.stopped_by_callback = any(stopper.stopped_epoch for stopper in stoppers)
        if progress.out_of_patience(self._patience):
            trainer.should_stop = True
        self._save(trainer, module, improved)

    def keep_final_average(self, trainer: Trainer, module: Any, data: Any) -> None:
        """Scores and keeps SWA's weights, which it hands over only as training ends."""
        progress, callbacks = self._progress, trainer.callbacks  # type: ignore[attr-defined]
        has_swa = any(isinstance(callback, StochasticWeightAveraging) for callback in callbacks)
        if has_swa and progress.history and len(progress.history) == trainer.max_epochs:
            trainer.validate(module, datamodule=data, verbose=False)
            progress.history[-1] |= epoch_row(module)
            progress.best_epoch, progress.best_weights = len(progress.history) - 1, self._validated
            if trainer.is_global_zero:
                last = self._folder / "last.ckpt"
                write_checkpoint(last, read_checkpoint(last) | {"progress": vars(progress)})

    def _save(self, trainer: Trainer, module: Any, improved: bool) -> None:
        self._saving_last = True
        trainer.save_checkpoint(self._folder / "last.ckpt", weights_only=False)
        self._saving_last = False
        if trainer.is_global_zero:
            if improved:
                write_best(self._folder, module.model, self._progress)
            write_history(self._folder, self._progress)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, content: dict[str, Any]) -> None:
        if self._saving_last:
            content["progress"] = vars(self._progress)


class RunCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, and hands the Trainer a checked last.ckpt."""

    def __init__(self) -> None:
        super().__init__()
        self.resumed: dict[str, Any] = {}

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        # SLURM's signal comes in the middle of a step. A requeued job goes on from last.ckpt.
        if not Path(path).name.startswith("hpc_ckpt_"):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        return self.resumed


def for_resuming(last: dict[str, Any], trainer: Trainer, steps_an_epoch: int) -> dict[str, Any]:
    """Returns a last.ckpt of any format as Lightning takes it, at the start of its next epoch."""
    content, epochs = dict(last), len(last["progress"]["history"])
    steps = content.setdefault("global_step", epochs * steps_an_epoch)
    loop = copy.deepcopy(trainer.fit_loop.state_dict())
    for counters in loop["epoch_progress"].values():
        counters |= dict.fromkeys(counters, epochs)
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
    taken = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]["total"]
    taken |= dict.fromkeys(taken, steps)
    # max_time counts from each start.
    callbacks = {key: state for key, state in last["callbacks"].items() if key != "Timer"}
    lightning = {"loops": {"fit_loop": loop}, "pytorch-lightning_version": __version__}
    return content | lightning | {"epoch": epochs, "callbacks": callbacks}
