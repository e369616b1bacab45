"""A run's config, composed by Hydra from the config groups and the command line."""

import itertools
import re
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from paladmm._bundled_files import CONFIGS
from paladmm._config import Config, parse_config
from paladmm._errors import InputError, first_line, suggest

from ._overrides import anchor_paths, is_one_path, parse_override, take_options, unknown_key

_OWN_EXPERIMENT = "_own_file"


def _groups() -> dict[str, list[str]]:
    folders = (folder for folder in CONFIGS.iterdir() if folder.is_dir())
    return {folder.name: [path.stem for path in folder.glob("*.yaml")] for folder in folders}


def expand_sweep(words: list[str]) -> list[list[str]]:
    """The words of each job that comma lists and range() in `words` stand for."""
    choices = []
    for word in words:
        key, _, value = word.partition("=")
        own_file = key.lstrip("+") == "experiment" and is_one_path(value)
        may_sweep = ("," in word or "(" in word) and not own_file
        if not (may_sweep and (override := parse_override(word)).is_sweep_override()):
            choices.append([word])
        elif not override.is_discrete_sweep():
            raise InputError(f"{word} has no list of values; use a,b,c or range(...)")
        else:
            key = override.get_key_element()
            choices.append([f"{key}={choice}" for choice in override.sweep_string_iterator()])
    return [list(job) for job in itertools.product(*choices)]


def compose_config(words: list[str]) -> Config:
    if len(expand_sweep(words)) > 1:
        raise InputError("a list of values makes a sweep; add -m to run one")
    options, words = take_options(words, ["experiment"])
    experiment, groups = options.get("experiment", "fiber"), _groups()
    if experiment.lower().endswith((".yaml", ".yml")):
        experiment = _register(Path(experiment).expanduser())
        groups["experiment"].append(experiment)
    words = [f"experiment={experiment}", *words]
    for override in map(parse_override, words):
        key = override.key_or_group
        if key.startswith("hydra"):
            raise InputError(f"{key} is not used; name the output folder with out=DIR")
        if key in groups and (value := str(override.value())) not in groups[key]:
            raise InputError(f"unknown {key} {value!r}; {suggest(value, groups[key])}")
    try:
        return parse_config(anchor_paths(_compose(words), Path()))
    except (HydraException, OmegaConfBaseException) as error:
        if missing := re.match(r"Could not override '([^']+)'", str(error)):
            chosen = [word for word in words if word.partition("=")[0] in groups]
            raise unknown_key(_compose(chosen), missing[1], [*groups, "out", "resume"]) from None
        raise InputError(first_line(error.__cause__ or error)) from None


def _compose(words: list[str]) -> Any:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("train", words), resolve=True)


def _register(path: Path) -> str:
    """Offer the user's file to Hydra as an experiment. Its paths are relative to itself."""
    try:
        with path.open("rb") as file:  # as bytes, so that YAML detects the encoding
            content: Any = OmegaConf.to_container(OmegaConf.load(file))  # type: ignore[arg-type]
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{path} is not UTF-8 at byte {error.position}; save it as UTF-8"
        ) from None
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if type(content) is not dict:
        raise InputError(f"{path} must hold config keys, such as physics: and data:")
    node = anchor_paths({"name": path.stem} | content, path.parent)
    ConfigStore.instance().store(_OWN_EXPERIMENT, node, group="experiment", package="_global_")
    return _OWN_EXPERIMENT
