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
from paladmm.models._receiver import Receiver
from paladmm.models._recorded_solves import record_solves
from paladmm.physics._workers import Workers

from ._callbacks import ExamplePanels
from ._checkpointing import Progress, RunCheckpoints, for_resuming, write_best, write_history
from ._dashboard import log_model, log_report
from ._error_bars import give_error_bars
from ._loggers import open_loggers
from ._module import epoch_row
from ._recipes import Recipe, prepare, recipe_for
from ._requeue import folder_of_job, mark_job
from ._setup import InMemory
from ._stores import Stores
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
    workers = Workers()
    try:
        run = _run(given, out, last, trust, own, workers)
    finally:
        workers.stop()
    recipe_for(given).release(run.model)
    return run


def _run(
    given: Config,
    out: Path | None,
    last: dict[str, Any] | None,
    trust: bool,
    own: InMemory | None,
    workers: Workers,
) -> Run:
    parent, folder = Path("runs") / given.name, out if last is not None else None
    if last is None and (folder := folder_of_job(given, out, parent)):
        last = read_checkpoint(folder / "last.ckpt") if (folder / "last.ckpt").exists() else None
    recipe = recipe_for(given)
    if (
        folder is None
        and out is not None
        and recipe.is_slow_to_prepare
        and given.trainer.devices == 1
    ):
        require_unused(out)
    config, model, data = prepare(given, trust, own, last and last["state_dict"], workers)
    if isinstance(given, ConfigWithNotice):
        _log.log(given.notice_level, given.notice)
    if last is not None:
        if Progress.saved_in(last).first_weights:  # an instrument may still be filling its folder
            _require_same_measurements(config, model.domain, domain_in(last))
        model.domain, model.receiver = domain_in(last), Receiver(**last["receiver"])
    if is_user_defined(model.physics):
        probe = next(data.training_stream(max(32, data.settings.eval_batch_size)))
        if probe.x is not None:
            model.echoes = record_solves(probe.physics or data.physics, probe.x)
    module, stores = recipe.module(config, model)
    module.is_described = True
    progress = Progress() if last is None else Progress.saved_in(last)
    if last is None and data.sample(1).x is None:
        progress.first_weights = copy_weights(model)
    comparison = Comparison(model, data, config, trust, models=(rows := _rows(model, progress)))

    def run_trainer(trainer: Trainer) -> None:
        if last is not None:
            batches = -(-data.sizes[Split.TRAIN] // data.settings.batch_size)
            trainer.strategy.checkpoint_io.resumed = for_resuming(last, trainer, batches)  # type: ignore[attr-defined]
        if not _is_over(trainer, progress, config, last):
            replays = recipe.replays(config, module, data)
            fit(trainer, module, data, replays, folder / "last.ckpt" if folder and last else None)

    with tempfile.TemporaryDirectory() as scratch:
        keeper: list[Callback] = [
            RunCheckpoints(Path(scratch), progress, config, recipe.has_few_signals)
        ]
        trainer = build_trainer(config, Path(scratch), [], keeper, trust)
        if trainer.fast_dev_run or not is_first_rank(trainer):  # type: ignore[attr-defined]
            run_trainer(trainer)
            if trainer.is_global_zero:
                _log.info("fast_dev_run passed. The model is untrained, and nothing was saved.")
            return Run(model, epoch_row(module) if trainer.is_global_zero else {})

    folder = folder or claim_folder(out, parent)
    with contextlib.ExitStack() as stack:
        stack.enter_context(hold_folder(folder))
        stack.enter_context(track_status(folder))
        mark_job(folder, given)
        if own is not None and own.arrays:
            config = _with_saved_arrays(folder, config, model, own.arrays)
        write_atomically(folder / "config.yaml", config.as_yaml())
        path = model.physics.describe_solver(trainer.strategy.root_device)
        _log.info(f"Training {config.name} in {folder} (PDE solver: {path})")
        if progress.history:
            _log.info(f"Going on after epoch {len(progress.history)}")
        loggers = stack.enter_context(
            open_loggers(config, folder, comparison.scorer.scores, progress)
        )
        is_users = config.evaluation.figures.get("examples") is not None
        panels = ExamplePanels(data, comparison.figures["examples"], is_users)
        keeper = [RunCheckpoints(folder, progress, config, recipe.has_few_signals)]
        trainer = build_trainer(config, folder, loggers, [panels, *keeper], trust)

        started = time.perf_counter()
        run_trainer(trainer)
        for row in rows.values():  # Lightning has moved it back to the CPU
            row.to(trainer.strategy.root_device)
        with kept_generators(trainer.strategy.root_device):
            _keep_best(recipe, folder, stores, data, progress, time.perf_counter() - started)
            if config.training.error_bars and data.sample(1).x is not None:
                _add_error_bars(stores, data, config, len(progress.history))
                write_best(folder, model, progress)
            report = comparison.report(folder)
        model.cpu()
        metrics = _final_metrics(progress, report)
        write_json(folder / "metrics.json", metrics)
        log_report(loggers, report, trainer.global_step)
        if config.logger.log_model:
            log_model(loggers, folder / "best.ckpt")
        if MEAN in stronger_rivals(report.results, report.scores):
            metric = next(iter(report.scores))
            raise NothingLearned(
                f"the trained model is worse than guessing the training mean, in {metric}; "
                + recipe.advice
            )
        _log.info(f"Checkpoints: {folder / 'best.ckpt'}, {folder / 'last.ckpt'}")
    return Run(model, metrics, report.results, progress.history, folder)


def _require_same_measurements(config: Config, now: Domain | None, then: Domain | None) -> None:
    if now and then and not np.allclose(now.measurement_rms, then.measurement_rms, 1e-4, 0):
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


def _with_saved_arrays(
    folder: Path, config: Config, model: Model, arrays: dict[str, np.ndarray]
) -> Config:
    """Saves the arrays and names them in the config, for resuming and evaluating."""
    paths = {name: folder.absolute() / f"{name}.npy" for name in arrays}
    for name, path in paths.items():
        with atomic_file(path) as file:
            np.save(file, arrays[name])
    config = config.model_copy(update={"data": config.data | {k: str(v) for k, v in paths.items()}})
    model.config = config.saved()
    return config


def _is_over(trainer: Trainer, progress: Progress, config: Config, last: Any) -> bool:
    stoppers = bool(trainer.early_stopping_callbacks)
    return last is not None and (
        len(progress.history) >= config.trainer.max_epochs
        or 0 < trainer.max_steps <= last.get("global_step", 0)
        or progress.out_of_patience(config.training.patience)
        or (progress.stopped_by_callback and stoppers)
    )


def _keep_best(
    recipe: Recipe,
    folder: Path,
    stores: Stores,
    data: DataModule,
    progress: Progress,
    seconds: float,
) -> None:
    model = stores.model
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
    recipe.review(stores, data)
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


def _add_error_bars(stores: Stores, data: DataModule, config: Config, epochs: int) -> None:
    """Spends an effort that follows the training's own, so that it adds a small share of time."""
    samples, steps = recipe_for(config).effort(config, data)
    count = min(_MOST_FOR_WIDTHS, max(_FEWEST_FOR_WIDTHS, epochs * samples // 4))
    steps = min(_MOST_WIDTH_STEPS, math.ceil(2 * epochs * steps))
    give_error_bars(stores, data, count, steps)


def _final_metrics(progress: Progress, report: Report) -> dict[str, Any]:
    best = progress.history[progress.best_epoch]
    return (
        {"epochs": len(progress.history), "best_epoch": progress.best_epoch}
        | {key: value for key, value in best.items() if key.startswith("val/")}
        | report.metrics
    )
