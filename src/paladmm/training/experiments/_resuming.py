"""What `fit(resume=True)` checks, and how it starts again where nothing was saved."""

import logging
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from paladmm.base._errors import InputError
from paladmm.files._arrays import read_npy
from paladmm.files._folders import hold_folder, read_status
from paladmm.models._checkpoint import read_checkpoint, unpack
from paladmm.models._config import parse_config
from paladmm.models._recorded_solves import changed_answer
from paladmm.models._solving import flat_physics
from paladmm.physics._base import Physics

from ._compose import compose_for_arrays
from ._overrides import parse_override

_log = logging.getLogger(__name__)
_ARRAYS = ("clean", "measured", "sigma", "mask", "points", "conditions", "groups")
_ARGUMENTS = {"clean": "signals", "measured": "measurements"}
_BEFORE_A_CHECKPOINT = ("config.yaml", "status.json", *(f"{name}.npy" for name in _ARRAYS))
_HIDDEN = (".lock", ".slurm_job", ".*.partial")
_LOGS = ("wandb", "csv", "tensorboard")


def require_same_run(
    last: Path, physics: Physics, arrays: dict[str, np.ndarray], snr_db: Any
) -> None:
    """Refuses arguments that differ from the run's. The noise may be left out."""
    content = read_checkpoint(last)
    data, differences = content["config"]["data"], []
    for name, given in arrays.items():
        saved = data.get(name)
        saved = read_npy(Path(saved), None) if isinstance(saved, str) else saved
        if saved is None or not np.array_equal(saved, given, equal_nan=True):
            differences.append(_ARGUMENTS.get(name, name))
    if snr_db is not None and snr_db != data.get("snr_db"):
        differences.append("snr_db")
    if not differences:
        model = unpack(content, physics)
        if change := changed_answer(flat_physics(model), model.echoes):
            differences.append(f"physics ({change})")
    if differences:
        raise InputError(
            f"the run in {last.parent} had other {' and '.join(differences)}; resume it with the "
            f"same, or choose another out"
        )


def changed_words(last: Path, words: list[str], physics: dict[str, Any]) -> list[str]:
    """Returns the overrides, but for those that would give a new run what this one has."""
    keys = [parse_override(word).key_or_group for word in words]
    try:
        new = compose_for_arrays(words, physics).model_dump()
    except InputError:  # such as a key of the run's own logger
        return words
    saved = parse_config(read_checkpoint(last)["config"]).model_dump()

    def at(config: Any, key: str) -> Any:
        for name in key.replace("/", ".").split("."):
            config = config.get(name) if isinstance(config, dict) else None
        return config

    def is_same(key: str) -> bool:
        return at(new, key) == at(saved, key)

    return [word for word, key in zip(words, keys, strict=True) if not is_same(key)]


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
