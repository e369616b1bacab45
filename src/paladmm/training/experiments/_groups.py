"""The config groups, as Hydra composes them."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from paladmm.base._errors import InputError, first_line, suggest
from paladmm.files._bundled import CONFIGS
from paladmm.models._config import Config

from ._overrides import key_of, parse_override, unknown_key

BASIC = "evaluation=basic"


def config_groups() -> dict[str, list[str]]:
    folders = (folder for folder in CONFIGS.iterdir() if folder.is_dir())
    return {folder.name: [path.stem for path in folder.glob("*.yaml")] for folder in folders}


def no_experiment() -> str:
    """Returns the name of an experiment that sets nothing."""
    ConfigStore.instance().store("in_memory", {}, group="experiment", package="_global_")
    return "in_memory"


def check_choices(words: list[str]) -> None:
    """Refuses an option that its group does not have."""
    groups = config_groups()
    for override in map(parse_override, words):
        if (key := override.key_or_group) in groups and not override.is_delete():
            chosen = override.value()
            for option in map(str, chosen if isinstance(chosen, list) else [chosen]):
                if option not in groups[key]:
                    raise InputError(f"unknown {key} {option!r}; {suggest(option, groups[key])}")


@contextlib.contextmanager
def hydras_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(first_line(error.__cause__ or error)) from None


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
    with hydras_errors():
        try:
            return OmegaConf.to_container(composed(words), resolve=True)
        except HydraException as error:
            if not (missing := re.match(r"Could not override '([^']+)'", str(error))):
                raise
        choices = [word for word in words if key_of(word) in config_groups()]
        known: Any = OmegaConf.to_container(composed(choices))
    raise unknown_key(known, missing[1], [*config_groups(), "out", "resume"])
