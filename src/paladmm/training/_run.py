"""One training run, from a config to its results."""

import contextlib
import logging
import os
import time
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from paladmm._config import Config
from paladmm._errors import InputError, first_line
from paladmm.data._base import Signals
from paladmm.evaluation._fit import calibrate
from paladmm.evaluation._report import Results, evaluate
from paladmm.files._atomic import write_atomically, write_json
from paladmm.files._folders import claim_folder, hold_folder, track_status

from ._checkpointing import Checkpointing, Progress, write_best
from ._module import UnrolledModule
from ._progress_bar import RunProgressBar
from ._reporting import Reporting, wandb_run, write_history
from ._setup import FIXED_TRAINER_ARGUMENTS, prepare

_log = logging.getLogger(__name__)

_CALIBRATION_SAMPLES = 512


def train(
    config: Config, out: Path | None, last: dict[str, Any] | None = None
) -> dict[str, Any] | None:
    """Train, then evaluate the best model. `last` is the content of `out`'s last.ckpt, to resume.

    Returns what metrics.json holds, or None on the other ranks of a distributed run.
    """
    config, model, data = prepare(config)
    module = UnrolledModule(model, config)
    progress = Progress() if last is None else Progress(**last["progress"])
    if last is not None:
        model.load_state_dict(last["state_dict"])
        module.first_epoch = data.first_epoch = len(progress.history)
        module.optimizer_state = progress.optimizer
    trainer = _build_trainer(config, config.trainer.max_epochs - module.first_epoch)
    if not _is_first_rank(trainer):
        _fit(trainer, module, data, progress, [Checkpointing(Path(), progress)])
        return None

    folder = out if last is not None and out else claim_folder(out, Path("runs") / config.name)
    with contextlib.ExitStack() as stack:
        stack.enter_context(hold_folder(folder))
        stack.enter_context(track_status(folder))
        write_atomically(folder / "config.yaml", config.as_yaml())
        run = stack.enter_context(wandb_run(config, folder)) if config.logger.wandb else None
        path = model.physics._describe_path(trainer.strategy.root_device)
        _log.info(f"Training {config.name} in {folder} (PDE solver: {path})")

        started = time.perf_counter()
        callbacks = [Checkpointing(folder, progress), Reporting(folder, progress, data, run)]
        _fit(trainer, module, data, progress, callbacks)
        seconds = time.perf_counter() - started
        if not progress.history:
            raise InputError("training stopped before its first epoch ended")
        model.cpu().eval().load_state_dict(progress.best_weights)
        calibrate(model, data.sample(_CALIBRATION_SAMPLES).y)
        write_best(folder, module, progress)
        write_history(folder, progress)  # a crash may have left it an epoch behind last.ckpt
        _log.info(
            f"Trained for {len(progress.history)} epochs ({seconds:.0f} s); "
            f"the best was epoch {progress.best_epoch + 1}"
        )
        _report_losses(progress)

        results = evaluate(model, data, config, folder)
        metrics = _final_metrics(progress, results)
        write_json(folder / "metrics.json", metrics)
        if run is not None:
            _log_results(run, folder, metrics)
        _log.info(f"Checkpoints: {folder / 'best.ckpt'}, {folder / 'last.ckpt'}")
    return metrics


def _build_trainer(config: Config, epochs: int) -> Trainer:
    arguments = config.trainer.model_dump() | FIXED_TRAINER_ARGUMENTS
    arguments["max_epochs"] = max(0, epochs)
    try:
        return Trainer(**arguments)
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error


def _is_first_rank(trainer: Trainer) -> bool:
    """Before fitting, Lightning's own launcher has told its processes only through these."""
    by_launcher = any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "NODE_RANK"))
    return trainer.world_size == 1 or (trainer.global_rank == 0 and not by_launcher)


def _fit(
    trainer: Trainer,
    module: UnrolledModule,
    data: Signals,
    progress: Progress,
    callbacks: list[Callback],
) -> None:
    if module.config.trainer.enable_progress_bar:
        callbacks.append(RunProgressBar())
    trainer.callbacks += callbacks  # type: ignore[attr-defined]
    if trainer.max_epochs and not progress.out_of_patience(module.config.training.patience):
        try:
            trainer.fit(module, datamodule=data)
        except SystemExit as stop:  # Lightning turns Ctrl-C into a plain failure
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        trainer.strategy.barrier()
        torch.distributed.destroy_process_group()  # the first rank evaluates alone


def _report_losses(progress: Progress) -> None:
    lost, skipped = (
        sum(row[key] or 0 for row in progress.history)
        for key in ("train/diverged", "train/skipped_steps")
    )
    if lost or skipped:
        _log.info(f"{lost} training samples diverged and {skipped} steps were skipped")


def _final_metrics(progress: Progress, results: Results) -> dict[str, Any]:
    best = progress.history[progress.best_epoch]
    return (
        {"epochs": len(progress.history), "best_epoch": progress.best_epoch}
        | {key: value for key, value in best.items() if key.startswith("val/")}
        | {f"test/{key}": value for key, value in results["DU-PA-LADMM"].items()}
    )


def _log_results(run: Any, folder: Path, metrics: dict[str, Any]) -> None:
    import wandb

    figures = {f"test/{path.stem}": wandb.Image(str(path)) for path in folder.glob("figures/*.png")}
    scores = {k: v for k, v in metrics.items() if k.startswith("test/") and v is not None}
    run.log(scores | figures, step=metrics["epochs"])
