"""Going on with a stopped run, if it is given the same settings and the same data."""

import functools
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from paladmm.base._errors import InputError
from paladmm.files._arrays import read_npy
from paladmm.files._folders import hold_folder, read_status
from paladmm.models._checkpoint import read_checkpoint, unpack
from paladmm.models._config import Config, parse_config
from paladmm.models._recorded_solves import changed_answer
from paladmm.models._solving import flat_physics
from paladmm.training._run import Run, run_training
from paladmm.training._setup import InMemory

from ._compose import compose_for_arrays
from ._overrides import key_of
from ._saved_config import overridden, require_harmless

_log = logging.getLogger(__name__)
_FREE_GROUPS = ("trainer", "logger", "callbacks")
_FREE_KEYS = ("data.workers", "training.patience")
_ARRAYS = ("clean", "measured", "sigma", "mask", "points", "conditions", "groups")
_ARGUMENTS = {"clean": "signals", "measured": "measurements"}
_BEFORE_A_CHECKPOINT = ("config.yaml", "status.json", *(f"{name}.npy" for name in _ARRAYS))
_HIDDEN = (".lock", ".slurm_job", ".*.partial")
_LOGS = ("wandb", "csv", "tensorboard")


def resume_training(path: Path, words: list[str], trust: bool) -> Run:
    last = _read_last(path := path / "last.ckpt" if path.is_dir() else path)
    unpack(last, trust=trust)  # refuses code that the user has not trusted
    saved = parse_config(last["config"])
    config = _resumed_config(saved, words, functools.partial(overridden, saved))
    return run_training(config, path.parent, last, trust)


def resume_fit(folder: Path, words: list[str], own: InMemory, snr_db: Any) -> Run:
    """Refuses arguments that differ from the run's. The arrays and the noise may be left out."""
    last = _read_last(folder / "last.ckpt")
    saved, differences = parse_config(last["config"]), []
    require_harmless(saved.model_dump(exclude={"physics"}), words)
    for name, given in own.arrays.items():
        kept = saved.data.get(name)
        kept = read_npy(Path(kept), None) if isinstance(kept, str) else kept
        if kept is None or not np.array_equal(kept, given, equal_nan=True):
            differences.append(_ARGUMENTS.get(name, name))
    if snr_db is not None and snr_db != saved.data.get("snr_db"):
        differences.append("snr_db")
    if not differences:
        model = unpack(last, own.physics, trust=True)
        if change := changed_answer(flat_physics(model), model.echoes):
            differences.append(f"physics ({change})")
    if differences:
        raise InputError(
            f"the run in {folder} had other {' and '.join(differences)}; resume it with the "
            f"same, or choose another out"
        )
    config = _resumed_config(saved, words, lambda fixed: compose_for_arrays(fixed, saved.physics))
    return run_training(config, folder, last, own=own._replace(arrays={}))


def _read_last(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"there is no {path} to resume from")
    if "progress" not in (last := read_checkpoint(path)):
        raise InputError(f"{path} holds no training state; resume from a run's last.ckpt")
    return last


def _resumed_config(
    saved: Config, words: list[str], compose: Callable[[list[str]], Config]
) -> Config:
    """Applies the overrides that are free. The others must `compose` to what the run has."""
    free = [w for w in words if key_of(w).split(".")[0] in _FREE_GROUPS or key_of(w) in _FREE_KEYS]
    fixed = [word for word in words if word not in free]
    try:
        asked = compose(fixed)
        changed = [key for key in map(key_of, fixed) if _at(asked, key) != _at(saved, key)]
    except InputError:
        changed = list(map(key_of, fixed))
    if changed:
        raise InputError(f"{', '.join(changed)} cannot change when a run is resumed")
    return overridden(saved, free, _FREE_GROUPS)


def _at(config: Config, key: str) -> Any:
    value: Any = config.model_dump()
    for name in key.split("."):
        value = value.get(name) if isinstance(value, dict) else None
    return value


def clear_unstarted_run(folder: Path) -> None:
    """Removes what a run wrote before its first checkpoint. Any other file makes it leave all."""
    if not folder.is_dir() or read_status(folder) is None:
        return
    with hold_folder(folder):
        entries = list(folder.iterdir())
        known = (*_BEFORE_A_CHECKPOINT, *_HIDDEN, *_LOGS)
        if not all(any(map(entry.match, known)) for entry in entries):
            return
        _log.info(f"The run in {folder} stopped before its first checkpoint, so it starts again")
    for entry in entries:
        if entry.name in _LOGS:
            shutil.rmtree(entry)
        else:
            entry.unlink()
