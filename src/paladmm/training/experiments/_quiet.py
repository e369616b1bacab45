"""Keeping the libraries' chatter out of a run's output, for as long as the run lasts."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator

import pytorch_lightning  # noqa: F401  # it sets its loggers' levels on import
import torch

from paladmm.base._devices import kept_determinism
from paladmm.base._process import kept_environment, kept_search_path
from paladmm.base._ranks import ranks_apart

_KNOWN_LIBRARY_NOISE = r"(pytorch_lightning|lightning_\w+|torchmetrics|hydra|wandb)(\.|$)"
_LEVELS = {
    "pytorch_lightning": logging.ERROR,
    "lightning_fabric": logging.ERROR,
    "lightning_utilities": logging.ERROR,
    # These speak only when they are asked for.
    "pytorch_lightning.profilers": logging.INFO,
    "pytorch_lightning.callbacks": logging.INFO,
    "pytorch_lightning.trainer.connectors.signal_connector": logging.WARNING,
    "paladmm": logging.INFO,
}


@contextlib.contextmanager
def as_a_command() -> Iterator[None]:
    """Prints our messages and not the libraries', and leaves the process as it was."""
    loggers = {logging.getLogger(name): level for name, level in _LEVELS.items()}
    earlier = {logger: logger.level for logger in loggers}
    ours, console = logging.getLogger("paladmm"), logging.StreamHandler(sys.stdout)
    if not ours.hasHandlers():
        ours.addHandler(console)
    for logger, level in loggers.items():
        logger.setLevel(level)
    try:
        with (
            warnings.catch_warnings(),
            torch.random.fork_rng(devices=[]),
            ranks_apart(),
            kept_determinism(),
            kept_environment(),
            kept_search_path(),
        ):
            warnings.filterwarnings("ignore", module=_KNOWN_LIBRARY_NOISE)
            yield
    finally:
        ours.removeHandler(console)
        for logger, level in earlier.items():
            logger.setLevel(level)
