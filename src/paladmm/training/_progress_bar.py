"""One progress bar for a whole run."""

from typing import Any

from pytorch_lightning import Callback, Trainer
from tqdm import tqdm


class RunProgressBar(Callback):
    _bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        per_epoch = trainer.num_training_batches
        self._bar = tqdm(
            desc=module.config.name,
            total=module.config.trainer.max_epochs * per_epoch,
            initial=module.first_epoch * per_epoch,
            unit="step",
            mininterval=1.0,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        assert self._bar is not None
        self._bar.update()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        assert self._bar is not None
        keys = [f"val/{module.scorer.names[0]}", "val/loss"]
        key = next(key for key in keys if module.latest[key] is not None)
        self._bar.set_postfix_str(
            f"epoch {module.epoch + 1}, {key} {module.latest[key]:.4g}, "
            f"{module.latest['val/diverged']} diverged",
            refresh=False,
        )

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, module)
