"""One training run, from a config to its results."""

import contextlib
import copy
import dataclasses
import logging
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import Logger

from paladmm.base._built_in import is_user_defined
from paladmm.base._devices import kept_generators
from paladmm.base._errors import InputError, NothingLearned
from paladmm.data._base import DataModule
from paladmm.data._batch import Split
from paladmm.evaluation._method import OURS, START
from paladmm.evaluation._report import Comparison, Report, stronger_rivals
from paladmm.evaluation._simple import MEAN
from paladmm.evaluation._tables import Results
from paladmm.files._atomic import atomic_file, write_atomically, write_json
from paladmm.files._folders import claim_folder, hold_folder, require_unused, track_status
from paladmm.models._checkpoint import copy_weights, domain_in, read_checkpoint
from paladmm.models._config import Config, ConfigWithNotice
from paladmm.models._domain import Domain
from paladmm.models._model import Model
from paladmm.models._recorded_solves import record_solves
from paladmm.physics._workers import Workers

from ._callbacks import ExamplePanels
from ._checkpointing import Progress, RunCheckpoints, for_resuming, write_best, write_history
from ._dashboard import log_model, log_report
from ._error_bars import give_error_bars
from ._loggers import open_loggers
from ._module import epoch_row
from ._recipes import prepare, recipe_for
from ._requeue import folder_of_job, mark_job
from ._setup import InMemory
from ._trainer import build_trainer, fit, is_first_rank

_log = logging.getLogger(__name__)
_FEWEST_FOR_WIDTHS, _MOST_FOR_WIDTHS, _MOST_WIDTH_STEPS = 8, 4096, 2000


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished training.

    Attributes:
        model: the best one, as in best.ckpt.
        metrics: what metrics.json holds, such as "val/loss" and "test/mse".
        results: what results.json holds: each method's scores.
        history: the rows of metrics.csv.
        folder: None where nothing was written: for `fast_dev_run`, and on DDP's other ranks.
    """

    model: Model
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    results: Results = dataclasses.field(default_factory=dict)
    history: list[dict[str, Any]] = dataclasses.field(default_factory=list, repr=False)
    folder: Path | None = None


def run_training(
    given: Config,
    out: Path | None,
    last: dict[str, Any] | None = None,
    trust: bool = True,
    own: InMemory | None = None,
) -> Run:
    """Trains, then evaluates the best model. `last` is the content of a last.ckpt to resume.

    `trust` is for the code that the config names; its physics and prior are already vouched for.
    """
    parent, folder = Path("runs") / given.name, out if last is not None else None
    if last is None and (folder := folder_of_job(given, out, parent)):
        last = read_checkpoint(folder / "last.ckpt") if (folder / "last.ckpt").exists() else None
    is_one_process = given.trainer.devices == given.trainer.num_nodes == 1
    will_write = is_one_process and not getattr(given.trainer, "fast_dev_run", False)
    if folder is None and out is not None and will_write:
        require_unused(out)  # now, as the preparation may take minutes
    with contextlib.ExitStack() as stack:
        stack.callback((workers := Workers()).stop)
        config, model, data = prepare(given, trust, own, last, workers)
        stack.callback(recipe_for(config).release, model)
        if isinstance(given, ConfigWithNotice):
            _log.log(given.notice_level, given.notice)
        training = _Training(config, model, data, last, trust)

        # Only a Trainer can check its arguments and tell the rank. Both come before any folder.
        with tempfile.TemporaryDirectory() as scratch:
            trainer = training.trainer(Path(scratch), [], [])
            if trainer.fast_dev_run or not is_first_rank(trainer):  # type: ignore[attr-defined]
                training.fit(trainer, folder)
                if not trainer.is_global_zero:
                    return Run(model)
                _log.info("fast_dev_run passed. The model is untrained, and nothing was saved.")
                return Run(model, epoch_row(training.module))

        folder = folder or claim_folder(out, parent)
        stack.enter_context(hold_folder(folder))
        stack.enter_context(track_status(folder))
        mark_job(folder, given)
        if own is not None and own.arrays:
            training.save_arrays(folder, own.arrays)
        return training.run(folder, trainer.strategy.root_device)


class _Training:
    """A prepared model with its data, from its first step or its last checkpoint to its results."""

    def __init__(
        self,
        config: Config,
        model: Model,
        data: DataModule,
        last: dict[str, Any] | None,
        trust: bool,
    ) -> None:
        self.config, self.model, self.data, self.last, self.trust = config, model, data, last, trust
        self.recipe, self.has_truth = recipe_for(config), data.sample(1).x is not None
        if last is None:
            self.progress = Progress(first_weights={} if self.has_truth else copy_weights(model))
        else:
            self.progress = Progress.saved_in(last)
            if self.progress.first_weights:  # an instrument may still be filling its folder
                _require_same_measurements(config, model, domain_in(last))
            model.domain = domain_in(last)
        if is_user_defined(model.physics):
            probe = next(data.training_stream(max(32, data.settings.eval_batch_size)))
            if probe.x is not None:
                model.echoes = record_solves(probe.physics or data.physics, probe.x)
        self.module, self.batches, self.stores = self.recipe.trainable(config, model, data)
        self.module._tally.notes_data = False
        self.rows = _rows(model, self.progress)
        self.comparison = Comparison(model, data, config, trust, models=self.rows)

    def trainer(self, folder: Path, loggers: list[Logger], callbacks: list[Callback]) -> Trainer:
        keeper = RunCheckpoints(folder, self.progress, self.config, self.recipe.has_few_signals)
        return build_trainer(self.config, folder, loggers, [*callbacks, keeper], self.trust)

    def fit(self, trainer: Trainer, folder: Path | None) -> None:
        if self.last is None or folder is None:
            fit(trainer, self.module, self.batches, None)
        elif not _is_over(trainer, self.progress, self.config, self.last):
            steps = -(-self.data.sizes[Split.TRAIN] // self.data.batch_size)
            trainer.strategy.checkpoint_io.resumed = for_resuming(self.last, trainer, steps)  # type: ignore[attr-defined]
            fit(trainer, self.module, self.batches, folder / "last.ckpt")

    def run(self, folder: Path, device: torch.device) -> Run:
        config, model, progress, comparison = (
            self.config,
            self.model,
            self.progress,
            self.comparison,
        )
        write_atomically(folder / "config.yaml", config.as_yaml())
        solver = model.physics.describe_solver(device)
        _log.info(f"Training {config.name} in {folder} (PDE solver: {solver})")
        if progress.history:
            _log.info(f"Going on after epoch {len(progress.history)}")
        with open_loggers(config, folder, comparison.scorer.scores, progress) as loggers:
            is_users = config.evaluation.figures.get("examples") is not None
            panels = ExamplePanels(self.data, comparison.figures["examples"], is_users)
            trainer, started = self.trainer(folder, loggers, [panels]), time.perf_counter()
            self.fit(trainer, folder)
            for row in self.rows.values():  # Lightning has moved it back to the CPU
                row.to(device)
            with kept_generators(device):
                self._keep_best(folder, time.perf_counter() - started)
                if config.training.error_bars and self.has_truth:
                    self._add_error_bars(folder)
                report = comparison.report(folder)
            model.cpu()
            write_json(folder / "metrics.json", metrics := _final_metrics(progress, report))
            log_report(loggers, report, trainer.global_step)
            if config.logger.log_model:
                log_model(loggers, folder / "best.ckpt")
            if MEAN in stronger_rivals(report.results, report.scores):
                raise NothingLearned(
                    f"the trained model is worse than guessing the training mean, in "
                    f"{next(iter(report.scores))}; {self.recipe.advice}"
                )
        _log.info(f"Checkpoints: {folder / 'best.ckpt'}, {folder / 'last.ckpt'}")
        return Run(model, metrics, report.results, progress.history, folder)

    def save_arrays(self, folder: Path, arrays: dict[str, np.ndarray]) -> None:
        """Saves the arrays and names them in the config, for resuming and evaluating."""
        paths = {name: str(folder.absolute() / f"{name}.npy") for name in arrays}
        for name, path in paths.items():
            with atomic_file(Path(path)) as file:
                np.save(file, arrays[name])
        self.config = self.config.model_copy(update={"data": self.config.data | paths})
        self.model.config = self.config.saved()

    def _keep_best(self, folder: Path, seconds: float) -> None:
        model, data, progress = self.model, self.data, self.progress
        if progress.best_epoch < 0:
            raise NothingLearned("training stopped before its first validation")
        if progress.history[progress.best_epoch]["val/diverged"] == data.sizes[Split.VAL]:
            raise NothingLearned(
                "nothing was learned: every validation sample diverged, even in the best epoch; "
                "lower training.lr, or start from a larger solver.l_x or a smaller iteration.rate"
            )
        assert model.domain is not None
        model.eval().load_state_dict(progress.best_weights)
        is_double = model.schedule.like.dtype == torch.float64
        model.domain = dataclasses.replace(model.domain, double=is_double)
        self.recipe.review(self.stores, data)
        write_best(folder, model, progress)
        write_history(folder, progress)  # a crash may have left it an epoch behind last.ckpt
        _log.info(
            f"Trained for {len(progress.history)} epochs ({seconds:.0f} s); "
            f"the best was epoch {progress.best_epoch + 1}"
        )
        lost, skipped = (
            sum(row[key] or 0 for row in progress.history)
            for key in ("train/diverged", "train/skipped_steps")
        )
        if lost or skipped:
            _log.info(f"{lost} training samples diverged and {skipped} steps were skipped")

    def _add_error_bars(self, folder: Path) -> None:
        """Spends an effort that follows the training's own, so that it adds little time."""
        epochs = len(self.progress.history)
        samples, steps = self.recipe.effort(self.config, self.data)
        count = min(_MOST_FOR_WIDTHS, max(_FEWEST_FOR_WIDTHS, epochs * samples // 4))
        steps = min(_MOST_WIDTH_STEPS, math.ceil(2 * epochs * steps))
        give_error_bars(self.stores, self.data, count, steps)
        write_best(folder, self.model, self.progress)


def _require_same_measurements(config: Config, model: Model, then: Domain | None) -> None:
    if model.domain is None or then is None:
        return
    now = np.array(model.domain.measurement_rms)
    gains = 1.0, abs(model.receiver.gain)  # an older run noted the readings with the gain in them
    if not any(np.allclose(gain * now, then.measurement_rms, 1e-4, 0) for gain in gains):
        raise InputError(
            f"{config.data['measured']} has changed since the run began, so it cannot be resumed; "
            f"start a new one from it with init="
        )


def _rows(model: Model, progress: Progress) -> dict[str, Model]:
    """Returns the table's models. With no truth, only the start shows whether training helped."""
    if not progress.first_weights:
        return {OURS: model}
    start = copy.deepcopy(model, {id(model.physics): model.physics})
    start.load_state_dict(progress.first_weights)
    return {OURS: model, START: start.eval()}


def _is_over(trainer: Trainer, progress: Progress, config: Config, last: Any) -> bool:
    stoppers = bool(trainer.early_stopping_callbacks)
    return (
        len(progress.history) >= config.trainer.max_epochs
        or 0 < trainer.max_steps <= last.get("global_step", 0)
        or progress.out_of_patience(config.training.patience)
        or (progress.stopped_by_callback and stoppers)
    )


def _final_metrics(progress: Progress, report: Report) -> dict[str, Any]:
    best = progress.history[progress.best_epoch]
    return (
        {"epochs": len(progress.history), "best_epoch": progress.best_epoch}
        | {key: value for key, value in best.items() if key.startswith("val/")}
        | report.metrics
    )
