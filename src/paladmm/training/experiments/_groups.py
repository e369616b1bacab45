"""The config groups, as Hydra composes them."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from paladmm.base._errors import InputError
from paladmm.files._bundled import CONFIGS
from paladmm.models._config import Config, Evaluation, parse_config

BASIC = "evaluation=basic"


def config_groups() -> dict[str, list[str]]:
    folders = (folder for folder in CONFIGS.iterdir() if folder.is_dir())
    return {folder.name: [path.stem for path in folder.glob("*.yaml")] for folder in folders}


def no_experiment() -> str:
    """Returns the name of an experiment that sets nothing."""
    ConfigStore.instance().store("in_memory", {}, group="experiment", package="_global_")
    return "in_memory"


def with_groups(values: dict[str, Any], groups: Mapping[str, str]) -> dict[str, Any]:
    """Returns a checkpoint's config with whole sections chosen anew, each by its GROUP=OPTION."""
    if not groups:
        return values
    chosen = as_plain_config([f"experiment={no_experiment()}", *groups.values()])
    if groups.get("evaluation") == BASIC:  # its numbers must still compare
        own, basic = values["evaluation"], chosen["evaluation"]
        basic["baselines"] = {name: own["baselines"].get(name) or {} for name in basic["baselines"]}
        basic |= {key: own[key] for key in Evaluation.MEANINGS}
    chosen["trainer"]["max_epochs"] = values["trainer"]["max_epochs"]
    if chosen["solver"].get("metric", False) != values["solver"]["metric"] and "solver" in groups:
        raise InputError("a checkpoint's weights cannot move into solver=metric, or out of it")
    chosen["solver"] = values["solver"] | {"differentiation": chosen["solver"]["differentiation"]}
    # Parsing fills in the keys that have defaults.
    return parse_config(values | {group: chosen[group] for group in groups}).model_dump()


@contextlib.contextmanager
def own_hydra() -> Iterator[None]:
    """Sets aside Hydra's one global object, which a program that calls us may be using."""
    theirs, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = theirs


def composed(words: list[str], with_hydra: bool = False) -> Any:
    with own_hydra(), initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose("train", with_default_keys(words), return_hydra_config=with_hydra)


def with_default_keys(words: list[str]) -> list[str]:
    """Returns overrides in which a key that has a default may be set, even if no file lists it."""
    sections: dict[str, Any] = {
        name: field.annotation for name, field in Config.model_fields.items()
    }
    keys = {f"{n}.{k}" for n in sections for k in getattr(sections[n], "model_fields", ())}
    is_open = re.compile(r"(iteration|optimizer|scheduler)\.").match  # a class's own arguments
    return [f"++{w}" if w.partition("=")[0] in keys or is_open(w) else w for w in words]


def as_plain_config(words: list[str]) -> Any:
    return OmegaConf.to_container(composed(words), resolve=True)
