"""Lightning's loggers, as the config's `logger` group asks for them."""

import contextlib
import importlib.util
import logging
import os
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

from pydantic import ValidationError
from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger

from paladmm.base._errors import InputError, first_line
from paladmm.evaluation._score import Score
from paladmm.models._config import Config
from paladmm.models._parts import build_part, find_target

from ._checkpointing import Progress
from ._dashboard import Dashboard

_log = logging.getLogger(__name__)
_used_ids: set[str] = set()


def check_loggers(config: Config, trust: bool) -> None:
    if config.logger.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError("logger=tensorboard needs TensorBoard: pip install '.[tensorboard]'")
    if config.logger.wandb:
        with _as_input_errors():
            import wandb

            settings = wandb.Settings()
            settings.update_from_env_vars(dict(os.environ))
            settings.project, settings.run_tags = config.logger.project, tuple(config.logger.tags)
    elif config.logger.log_model:
        raise InputError("logger.log_model needs logger=wandb")
    for name, spec in config.logger.others.items():
        if spec is not None:
            find_target(f"logger.others.{name}", spec, trust)


@contextlib.contextmanager
def _as_input_errors(advice: str = "") -> Iterator[None]:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    try:
        yield
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"wandb: {reason}") from error
    except wandb.Error as error:
        raise InputError(f"wandb: {first_line(error)}{advice}") from error


def wandb_mode(requested: str) -> tuple[str, str]:
    """Returns the mode and its reason: never online without a login, as wandb would prompt."""
    import wandb

    if requested in ("offline", "disabled"):
        return requested, "logger.mode says so"
    if requested == "auto" and (own := _wandbs_own_mode()) not in ("online", "run"):
        return own, "wandb's own settings say so"
    if wandb.run is not None and wandb.run.settings.mode in ("online", "run", "shared"):
        return "online", "your own run is"
    try:
        logged_in = _is_logged_in()
    except wandb.Error as error:
        return "offline", f"wandb cannot use your login: {first_line(error)}"
    return ("online", "you are logged in") if logged_in else ("offline", "you are not logged in")


def _wandbs_own_mode() -> str:
    """Returns wandb's own mode, without a teardown, which would end the caller's run."""
    import wandb

    if wandb.run is not None:
        return wandb.run.settings.mode
    settings = wandb.Settings(settings_system=wandb.setup().settings.settings_system)
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    return settings.mode


def _is_logged_in() -> bool:
    """Whether there is a login. `wandb.login` will not look while offline or in an open run."""
    import wandb
    from wandb.sdk.lib import wbauth

    host = os.environ.get("WANDB_BASE_URL") or wandb.setup().settings.base_url
    in_variables = any(
        os.environ.get(f"WANDB_{name}") for name in ("API_KEY", "IDENTITY_TOKEN_FILE")
    )
    return bool(
        in_variables or wbauth.session_credentials(host=host) or wbauth.read_netrc_auth(host=host)
    )


def _new_run_id() -> str:
    """Returns an agent's run id, unless it is taken: that would merge two runs."""
    import wandb

    offered, taken = os.environ.get("WANDB_RUN_ID"), {*_used_ids, wandb.run and wandb.run.id}
    _used_ids.add(chosen := offered if offered and offered not in taken else secrets.token_hex(4))
    return chosen


@contextlib.contextmanager
def _wandb_logger(
    config: Config, folder: Path, scores: Mapping[str, Score], progress: Progress | None
) -> Iterator[Dashboard]:
    """Yields a logger whose run ends as failed if the block raises."""
    import wandb

    settings, (mode, reason) = config.logger, wandb_mode(config.logger.mode)
    # Tables and artifacts wait here for a sync. By default that would be outside the run's folder.
    os.environ.setdefault("WANDB_DATA_DIR", str(folder.absolute() / "wandb"))
    earlier = progress and progress.wandb_id
    with _as_input_errors("; logger.mode=offline avoids it"):
        run = wandb.init(
            project=settings.project,
            entity=settings.entity,
            group=settings.group,
            tags=settings.tags or None,
            name=settings.name or os.environ.get("WANDB_NAME") or f"{config.name}/{folder.name}",
            job_type=os.environ.get("WANDB_JOB_TYPE") or ("train" if progress else "eval"),
            id=earlier or _new_run_id(),
            # Unmarked, the second part of an offline run would replace the first when it is synced.
            resume="allow" if earlier or mode == "online" else None,
            dir=folder.absolute(),  # wandb's service keeps the working folder it started in
            config=config.model_dump(),
            allow_val_change=True,
            reinit="create_new",  # the caller may have a run of their own
            mode=mode,  # type: ignore[arg-type]
            settings=wandb.Settings(silent=True, console="off", disable_git=True),
        )
    if progress is not None:
        progress.wandb_id = run.id
    _log.info(f"wandb is {mode}: {reason}" + (f" ({run.url})" if mode == "online" else ""))
    try:
        yield Dashboard(run, folder, scores)
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish()


@contextlib.contextmanager
def open_loggers(
    config: Config, folder: Path, scores: Mapping[str, Score], progress: Progress | None = None
) -> Iterator[list[Logger]]:
    """Yields a training's loggers, or without its `progress` an evaluation's.

    `check_loggers` has seen to it that they are trusted.
    """
    settings, loggers = config.logger, list[Logger]()
    with contextlib.ExitStack() as stack:
        if settings.wandb:
            loggers.append(stack.enter_context(_wandb_logger(config, folder, scores, progress)))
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
