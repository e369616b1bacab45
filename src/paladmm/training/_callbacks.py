"""The callbacks of every run, besides its checkpoints."""

import os
import signal
import threading
from typing import Any

from pytorch_lightning import Callback, Trainer
from tqdm import tqdm

from paladmm.base._devices import kept_generators, seed_generators
from paladmm.base._stopping import unwind
from paladmm.data._base import DataModule
from paladmm.data._batch import model_for, readings_of
from paladmm.evaluation._figures import Draw, Examples, as_text, render
from paladmm.evaluation._method import OURS
from paladmm.models._solving import solve_readings, solver_of

from ._dashboard import log_images, shows_images

_PANELS_IN_A_RUN = 3


class EpochSeeds(Callback):
    """Seeds each epoch, so that a prior draws the same random numbers after a resume."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        seed = hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**63
        seed_generators(seed, module.device)


class PromptTermination(Callback):
    """Stops at once on SIGTERM. Lightning's handler waits for ranks that may never join it."""

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        launcher = trainer.strategy.launcher
        cluster = getattr(trainer.strategy, "cluster_environment", None)

        def stop(number: int, frame: object) -> None:
            if launcher is not None and cluster is not None:
                launcher.kill(number)
                if trainer.local_rank > 0 and started_by_lightning:
                    os.kill(os.getppid(), number)
            unwind(number, frame)

        started_by_lightning = type(cluster).__name__ == "LightningEnvironment"
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, stop)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.on_fit_start(trainer, module)  # Lightning has put its own handler in since then

    def on_sanity_check_start(self, trainer: Trainer, module: Any) -> None:
        self.on_fit_start(trainer, module)


class ExamplePanels(Callback):
    """Shows the loggers some validation samples, a few times in a run."""

    def __init__(self, data: DataModule, draw: Draw, is_users: bool) -> None:
        self._data, self._draw, self._is_users = data, draw, is_users

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        every = -(-(trainer.max_epochs or 1) // _PANELS_IN_A_RUN)
        if trainer.current_epoch % every == 0 and any(map(shows_images, trainer.loggers)):
            x, y, *_ = batch = self._data.sample(4)
            with kept_generators(module.device):
                model = model_for(module.model, batch)
                found = solve_readings(model, readings_of(model, batch)).x
            label = OURS if self._is_users else as_text(solver_of(module.model).title)
            examples = Examples(self._data.physics, x, y, {label: found})
            panel = {"val/examples": render(self._draw(examples))}
            log_images(trainer.loggers, panel, trainer.global_step - 1)


class RunProgressBar(Callback):
    """One bar for a whole run. Lightning's has one an epoch, and an epoch may be one batch."""

    def __init__(self, name: str, metric: str) -> None:
        self._name, self._keys = name, [f"val/{metric}", "val/loss"]
        self._bar: tqdm | None = None

    def on_train_batch_start(self, trainer: Trainer, *arguments: Any, **keywords: Any) -> None:
        """Starts the bar only now, or a store pass would count in the time to go."""
        if self._bar is not None:
            return
        self._bar = tqdm(
            desc=self._name,
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            unit="step",
            mininterval=1.0,
            disable=not trainer.is_global_zero,
        )

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any, **keywords: Any) -> None:
        assert self._bar is not None
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        logged = trainer.callback_metrics
        if self._bar is not None and (key := next((k for k in self._keys if k in logged), None)):
            self._bar.set_postfix_str(
                f"epoch {trainer.current_epoch + 1}, {key} {logged[key]:.4g}, "
                f"{logged['val/diverged']:.0f} diverged",
                refresh=False,
            )

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, module)
