"""Lightning's loggers, as the config's `logger` group asks for them."""

import contextlib
import importlib.util
import io
import logging
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from paladmm.base._errors import InputError, first_line
from paladmm.models._config import Config
from paladmm.models._parts import build_part, find_target

from ._checkpointing import Progress

_log = logging.getLogger(__name__)


def check_loggers(config: Config, trust: bool) -> None:
    if config.logger.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError("logger=tensorboard needs TensorBoard: pip install '.[tensorboard]'")
    for name, spec in config.logger.others.items():
        if spec is not None:
            find_target(f"logger.others.{name}", spec, trust)


def wandb_mode(requested: str) -> tuple[str, str]:
    """The mode and the reason for it. Never online without a login, as wandb would prompt."""
    import wandb

    if requested in ("offline", "disabled"):
        return requested, "logger.mode says so"
    if wandb.run is None:
        wandb.teardown()  # it reads its settings files and the environment only once
    if requested == "auto" and (own := wandb.setup().settings.mode) not in ("online", "run"):
        return own, "wandb's own settings say so"
    wandb.setup().settings.mode = "online"
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            logged_in = wandb.run is not None or wandb.login(verify=False, prompt=False)
    except wandb.Error as error:
        return "offline", f"wandb cannot use your login: {first_line(error)}"
    return ("online", "you are logged in") if logged_in else ("offline", "you are not logged in")


@contextlib.contextmanager
def _wandb_logger(config: Config, folder: Path, progress: Progress) -> Iterator[WandbLogger]:
    """Its run ends as failed if the block raises."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    settings, (mode, reason) = config.logger, wandb_mode(config.logger.mode)
    # An agent hands each run its id.
    progress.wandb_id = progress.wandb_id or os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)
    try:
        run = wandb.init(
            project=settings.project,
            entity=settings.entity,
            group=settings.group,
            tags=settings.tags or None,
            name=settings.name or os.environ.get("WANDB_NAME") or f"{config.name}/{folder.name}",
            id=progress.wandb_id,
            resume="allow" if mode == "online" else None,
            dir=folder.absolute(),  # wandb's service keeps the working folder it started in
            config=config.model_dump(),
            allow_val_change=True,
            reinit="create_new",  # the caller may have a run of their own
            mode=mode,  # type: ignore[arg-type]
            settings=wandb.Settings(silent=True, console="off", disable_git=True),
        )
    except wandb.Error as error:
        raise InputError(f"wandb: {first_line(error)}; logger.mode=offline avoids it") from error
    _log.info(f"wandb is {mode}: {reason}" + (f" ({run.url})" if mode == "online" else ""))
    run.define_metric("*", step_metric="trainer/global_step", step_sync=True)
    try:
        yield WandbLogger(experiment=run, save_dir=folder)
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish()


@contextlib.contextmanager
def open_loggers(config: Config, folder: Path, progress: Progress) -> Iterator[list[Logger]]:
    """`check_loggers` has seen to the trust."""
    settings, loggers = config.logger, list[Logger]()
    with contextlib.ExitStack() as stack:
        if settings.wandb:
            loggers.append(stack.enter_context(_wandb_logger(config, folder, progress)))
        if settings.csv:
            loggers.append(CSVLogger(folder, "csv"))
        if settings.tensorboard:
            loggers.append(TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False))
        for name, spec in settings.others.items():
            if spec is not None:
                loggers.append(build_part(f"logger.others.{name}", spec, trust=True))
        yield loggers
        for logger in loggers:
            logger.finalize("success")


def shows_images(logger: Any) -> bool:
    return isinstance(logger, WandbLogger | TensorBoardLogger)


def log_images(loggers: list[Logger], images: dict[str, Image.Image], step: int) -> None:
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            import wandb

            logger.log_metrics({key: wandb.Image(image) for key, image in images.items()}, step)  # type: ignore[misc]
        elif isinstance(logger, TensorBoardLogger):
            import numpy as np

            for key, image in images.items():
                logger.experiment.add_image(key, np.asarray(image), step, dataformats="HWC")
