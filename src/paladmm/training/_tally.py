"""An epoch's means, and the guard on each optimizer step.

A callback does this, so that a subclass of the module may override any hook without `super()`.
"""

import collections
import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from paladmm.base._errors import NothingLearned
from paladmm.data._batch import Split
from paladmm.evaluation._means import Groups, Samples, Summary, joined, summarise
from paladmm.evaluation._score import Score

from ._intake import note_training
from ._optimizer import StepDecay

_log = logging.getLogger(__name__)
_FUTILE_STEPS = 5  # skipped from the start, after which the epoch under way is the last
_SKIP_CAUSES = {
    "diverged": "every sample diverged; start from a larger l_x or a smaller rate, or check the "
    "data's scale",
    "zero": "the gradient was zero; check that the physics' initial_estimate has a gradient, "
    "that lam is not so large that the prior returns zero, and that solver.learned is not false",
    "not finite": "the gradient was NaN or infinite; check the data and the prior",
}


class _Sheet:
    """One rank's per-sample scores in a pass over a loader, and its count of diverged samples."""

    def __init__(self) -> None:
        self._batches: list[Samples] = []
        self._diverged = 0

    def add(self, scores: Samples, diverged: int) -> None:
        self._batches.append({name: values.detach().cpu() for name, values in scores.items()})
        self._diverged += diverged

    def summary(self, scores: Mapping[str, Score], groups: Groups = None) -> Summary:
        """Returns the means over all ranks. Each of them must ask."""
        sheets: list[Any] = [self]
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            sheets *= torch.distributed.get_world_size()
            torch.distributed.all_gather_object(sheets, self)  # NCCL takes no CPU tensor
        samples = joined([batch for sheet in sheets for batch in sheet._batches])
        if groups is not None:
            groups = _in_order_of(sheets, groups)
        summary = summarise({"loss": Score("Loss"), **scores}, samples, groups)
        if "loss" in samples and samples["loss"].isnan().any():  # no sample is excused from it
            summary["loss"] = math.nan
        return summary | {"diverged": sum(sheet._diverged for sheet in sheets)}

    def sizes(self) -> list[int]:
        return [len(batch.get("loss", ())) for batch in self._batches]


def _in_order_of(sheets: list[_Sheet], groups: np.ndarray) -> Groups:
    """Returns the groups rank by rank. The ranks take the samples of each batch in turns."""
    totals = [sum(sizes) for sizes in zip(*(sheet.sizes() for sheet in sheets), strict=True)]
    if not 0 < sum(totals) <= len(groups):  # a subclass has loaders of its own
        return None
    batches = np.split(groups, np.cumsum(totals))[:-1]
    ranks = len(sheets)
    return np.concatenate([batch[rank::ranks] for rank in range(ranks) for batch in batches])


class Tally(Callback):
    def __init__(self) -> None:
        self.latest: Summary = {}  # of the epoch under way, in full precision
        self._training = _Sheet()
        self._scores: dict[int, _Sheet] = {}  # for each validation or test loader
        self._skips: collections.Counter[str] = collections.Counter()  # in this epoch, by cause
        self._lost_all = self._has_learned = False
        self._skips_in_a_row = 0
        self.notes_data = True  # False where a run's own config already describes it
        self._is_noted = False
        self._own_keys = {"train/loss_step"}

    def join(self, trainer: Any, module: Any) -> None:
        """Lightning's Tuner sets the callbacks aside, and a subclass may configure its own."""
        if trainer is not None and self not in trainer.callbacks:
            trainer.callbacks = [*trainer.callbacks, self]
            if trainer.training:
                self.on_train_start(trainer, module)

    def row(self, trainer: Trainer) -> Summary:
        """Returns the epoch's values, then the others' logs. Those stand until they are renewed."""
        logged = trainer.callback_metrics.items()
        return self.latest | {k: float(v) for k, v in logged if k not in self._own_keys}

    def count_losses(self, losses: Tensor, diverged: int) -> None:
        self._training.add({"loss": losses}, diverged)
        self._lost_all = not len(losses)

    def count_scores(self, loader: int, scores: dict[str, Tensor], diverged: int) -> None:
        self._scores.setdefault(loader, _Sheet()).add(scores, diverged)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._is_noted = False
        self._has_learned = any(optimizer.state for optimizer in trainer.optimizers)
        for config in trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, StepDecay):
                config.scheduler.plan(trainer.estimated_stepping_batches)

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        module.model.train()
        self._training = _Sheet()
        self._skips.clear()
        self.latest = {}

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if self.notes_data and not self._is_noted:
            note_training(module.model, trainer, batch)
            self._is_noted = True

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        # Gradients are already averaged over the ranks here, so all of them decide alike.
        weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        norm = torch.nn.utils.clip_grad_norm_(weights, module.hparams["clip"] or torch.inf)
        if norm.isfinite() and norm > 0:
            self._has_learned, self._skips_in_a_row = True, 0
        else:
            optimizer.zero_grad(set_to_none=True)
            cause = "diverged" if self._lost_all else "zero" if norm == 0 else "not finite"
            self._skips[cause] += 1
            self._skips_in_a_row += 1

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any, **keywords: Any) -> None:
        enough = _FUTILE_STEPS * (1 if trainer.is_last_batch else 10)
        if not self._has_learned and self._skips_in_a_row >= enough:
            self._refuse_futility(trainer)
        if self._skips_in_a_row == 4 * _FUTILE_STEPS and self._has_learned:
            trainer.should_stop = True
            _log.warning(
                f"paladmm: warning: training stops early, as its last {self._skips_in_a_row} steps "
                f"were skipped; lower lr. In them, {self._commonest_cause()}"
            )

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        means = self._training.summary({}) | {"skipped_steps": self._skips.total()}
        row = {f"train/{key}": means[key] for key in means if key != "loss_ci95"}
        for name, values in module.model.schedule.values().items():
            row |= {f"schedule/{name}/{k}": value for k, value in enumerate(values)}
        self._publish(module, row)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if not self._has_learned and self._skips:
            self._refuse_futility(trainer)

    def _commonest_cause(self) -> str:
        return _SKIP_CAUSES[self._skips.most_common(1)[0][0]]

    def _refuse_futility(self, trainer: Trainer) -> None:
        cause = self._commonest_cause()
        raise NothingLearned(f"nothing was learned: in all {trainer.global_step} steps, {cause}")

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self._scores.clear()

    def on_test_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self._scores.clear()

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        is_fitting = trainer.state.fn == "fit"
        self._publish_scores(module, Split.VAL, is_monitored=is_fitting)
        loss = self.latest.get("val/loss")
        if is_fitting and loss is not None and not math.isfinite(loss):
            raise NothingLearned(
                f"the validation loss is {loss}: the validation data has NaN or infinite values, "
                f"or values too large for float32"
            )

    def on_test_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self._publish_scores(module, Split.TEST, is_monitored=False)

    def _publish_scores(self, module: Any, split: Split, is_monitored: bool) -> None:
        """Logs the scores. Several loaders get Lightning's suffixes, the first also none."""
        stage, data = split.name.lower(), getattr(module.trainer, "datamodule", None)
        has_groups = hasattr(data, "sample_groups") and len(self._scores) == 1
        groups = data.sample_groups(split) if data and has_groups else None
        for loader, sheet in self._scores.items():
            endings = [f"/dataloader_idx_{loader}"] if len(self._scores) > 1 else [""]
            endings += [""] if is_monitored and loader == 0 else []
            summary = sheet.summary(module._scorer.scores, groups)
            self._publish(
                module, {f"{stage}/{key}{end}": summary[key] for key in summary for end in endings}
            )

    def _publish(self, module: Any, row: Summary) -> None:
        self.latest |= row
        self._own_keys |= row.keys()
        for key, value in row.items():
            if value is not None:  # it is the same on every rank already
                options = {"rank_zero_only": True, "add_dataloader_idx": False}
                module.log(key, float(value), prog_bar=key == "val/loss", **options)
