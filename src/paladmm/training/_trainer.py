"""Lightning's Trainer, from the config's `trainer` and `callbacks` groups."""

import functools
import inspect
import logging
import os
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningDataModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from paladmm.base._devices import kept_generators
from paladmm.base._errors import InputError, first_line, suggest
from paladmm.models._config import Config
from paladmm.models._parts import TARGET, build_part

from ._callbacks import EpochSeeds, PromptTermination, RunProgressBar
from ._checkpointing import RunCheckpointIO, RunCheckpoints

_log = logging.getLogger(__name__)

_BY_EPOCH = "best.ckpt is chosen on the validation that ends an epoch"

# argument: (the values that are harmless, why no other can be used)
_RESTRICTED: dict[str, tuple[tuple[Any, ...], str]] = {
    "logger": ((), "choose loggers with the logger group"),
    "callbacks": ((), "choose callbacks with the callbacks group"),
    "default_root_dir": ((), "name the run's folder with out=DIR"),
    "plugins": ((None,), "they are objects; use UnrolledModule under your own Trainer"),
    "enable_checkpointing": ((True,), "the results are those of best.ckpt"),
    "barebones": ((False,), "it turns off the checkpoints and the logging that a run rests on"),
    "val_check_interval": ((None, 1.0), f"{_BY_EPOCH}; lower data.train_size instead"),
    "overfit_batches": ((0,), "each epoch draws new noise; lower data.train_size instead"),
    "precision": (
        (None, 32, 64, "32", "64", "32-true", "64-true"),
        "a PDE solver's many small steps vanish in 16 bits; use 32-true or 64-true",
    ),
}
# A resumed checkpoint may name these without trust: they run no other code.
_HARMLESS_CALLBACKS = (
    *("EarlyStopping", "LearningRateMonitor", "ModelCheckpoint", "TQDMProgressBar"),
    *("EMAWeightAveraging", "StochasticWeightAveraging"),
)


def _check_arguments(config: Config) -> None:
    allowed, given = set(inspect.signature(Trainer).parameters), config.trainer.model_extra or {}
    for key, value in given.items():
        if key not in allowed:
            raise InputError(f"unknown key trainer.{key}; {suggest(key, allowed)}")
        harmless, reason = _RESTRICTED.get(key, ((value,), ""))
        if value not in harmless or (key == "val_check_interval" and type(value) is int):
            raise InputError(f"trainer.{key} cannot be set to {value}: {reason}")
    if given.get("limit_val_batches", 1) == 0 or given.get("check_val_every_n_epoch", 1) is None:
        raise InputError(f"validation cannot be turned off: {_BY_EPOCH}")
    if given.get("limit_train_batches", 1) == 0 or given.get("max_steps") == 0:
        raise InputError("with no training steps there would be no trained model")
    if any(word in config.trainer.strategy for word in ("spawn", "fork", "notebook")):
        raise InputError(
            f"trainer.strategy={config.trainer.strategy} is not supported, as the run's history "
            f"would stay in its subprocesses; use ddp"
        )


def own_callbacks(specs: dict[str, Any], folder: Path, trust: bool) -> list[Callback]:
    callbacks = []
    for name, spec in specs.items():
        if spec is None:
            continue
        known = [f"pytorch_lightning.callbacks.{kind}" for kind in _HARMLESS_CALLBACKS]
        plain = not any(isinstance(value, dict) for value in spec.values())
        harmless = spec.get(TARGET) in known and plain and not {"dirpath", "filename"} & set(spec)
        try:
            callback = build_part(f"callbacks.{name}", spec, trust or harmless)
        except MisconfigurationException as error:
            raise InputError(f"callbacks.{name}: {first_line(error)}") from error
        if not isinstance(callback, Callback):
            raise InputError(f"callbacks.{name} is no pytorch_lightning.Callback")
        if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
            callback.dirpath = str(folder.absolute() / "checkpoints")
        callbacks.append(callback)
    return callbacks


def build_trainer(
    config: Config, folder: Path, loggers: list[Logger], callbacks: list[Callback], trust: bool
) -> Trainer:
    _check_arguments(config)
    callbacks = [
        EpochSeeds(config.seed),
        *own_callbacks(config.callbacks, folder, trust),
        *callbacks,
    ]
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if config.trainer.enable_progress_bar and not has_bar:
        callbacks.append(RunProgressBar(config.name, config.evaluation.metric_names[0]))
    defaults = {"enable_model_summary": False, "num_sanity_val_steps": 0, "log_every_n_steps": 1}
    arguments: dict[str, Any] = defaults | config.trainer.model_dump()
    arguments |= {
        "enable_progress_bar": has_bar,
        "default_root_dir": folder,  # where Lightning looks for a SLURM job's weights
        "logger": loggers or DummyLogger(),
        "callbacks": [*callbacks, PromptTermination()],
        "plugins": [RunCheckpointIO()],
    }
    if arguments["accelerator"] == "auto" and arguments["strategy"] == "ddp":
        arguments["accelerator"] = _accelerator_for_ddp(arguments["devices"])
    try:
        return Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {first_line(error)}") from error


def _accelerator_for_ddp(devices: Any) -> str:
    """Lightning's own `auto` would fail with too few GPUs, and with Apple's, which has no DDP."""
    present = torch.cuda.device_count()
    if present and not (isinstance(devices, int) and devices > present):
        return "cuda"
    if present:
        _warn_once(
            f"paladmm: warning: trainer.devices={devices} but there are {present} GPU(s), so this "
            f"trains on the CPU; set trainer.devices={present}, or trainer.accelerator=cpu"
        )
    return "cpu"


@functools.cache
def _warn_once(text: str) -> None:
    _log.warning(text)


def is_first_rank(trainer: Trainer) -> bool:
    """Whether this is rank 0. Before fitting, Lightning's launcher says so only in variables."""
    by_launcher = any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "NODE_RANK"))
    return trainer.world_size == 1 or (trainer.global_rank == 0 and not by_launcher)


def fit(trainer: Trainer, module: Any, data: LightningDataModule, last: Path | None) -> None:
    try:
        with kept_generators(trainer.strategy.root_device):
            trainer.fit(module, datamodule=data, ckpt_path=last)
            for callback in trainer.checkpoint_callbacks:
                if isinstance(callback, RunCheckpoints):
                    callback.keep_final_average(trainer, module, data)
    except MisconfigurationException as error:
        raise InputError(first_line(error)) from error
    except SystemExit as stop:  # Lightning turns Ctrl-C into a plain failure
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except RuntimeError as error:
        if str(error).startswith("Early stopping conditioned on metric"):
            raise InputError(first_line(error)) from error
        raise
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        trainer.strategy.barrier()
        torch.distributed.destroy_process_group()  # the first rank evaluates alone
