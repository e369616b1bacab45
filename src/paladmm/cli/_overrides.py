"""Hydra's KEY=VALUE grammar, applied to plain dictionaries.

A checkpoint's config never goes through OmegaConf, which would run the ${...} resolvers in it.
"""

import copy
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from paladmm._errors import InputError, first_line, suggest

_PATH_KEYS = (
    *("data.source", "data.test_source", "data.clean", "data.measured"),
    "evaluation.lpips_backbone",
)
_TARGET_KEYS = ("physics._target_", "prior._target_")


def take_options(words: list[str], names: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Split off the command's own NAME=VALUE words. They skip the grammar, so any path works."""
    options, rest = {}, []
    for word in words:
        name, equals, value = word.partition("=")
        if equals and name.lstrip("+") in names:
            options[name.lstrip("+")] = _unquoted(value)
        elif name.lstrip("+") in (*_PATH_KEYS, *_TARGET_KEYS) and is_one_path(value):
            rest.append(word if _unquoted(value) != value else f"{name}={_quoted(value)}")
        else:
            rest.append(word)
    return options, rest


def is_one_path(value: str) -> bool:
    """A comma makes a list of paths, unless a file really has it in its name."""
    file = value.rpartition(":")[0] if ".py:" in value else value
    return value != "null" and ("," not in value or os.path.exists(os.path.expanduser(file)))


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value


def _quoted(value: str) -> str:
    return "'" + value.replace("'", r"\'") + "'"


def parse_override(word: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException as error:
        raise InputError(f"cannot read {word!r} as KEY=VALUE: {first_line(error)}") from None


def unknown_key(config: Mapping[str, Any], key: str, also: Collection[str] = ()) -> InputError:
    section: Any = config
    parts = key.split(".")
    while len(parts) > 1 and isinstance(section.get(parts[0]), Mapping):
        section = section[parts.pop(0)]
    known = [*section, *(also if section is config else ())]
    return InputError(f"unknown key {key}; {suggest(parts[0], known)}")


def apply_overrides(
    config: Mapping[str, Any], words: list[str], options: Collection[str]
) -> dict[str, Any]:
    changed = copy.deepcopy(dict(config))
    for override in map(parse_override, words):
        key = override.key_or_group
        if override.is_sweep_override():
            raise InputError(f"{override.input_line} is a sweep, which only a new training can run")
        *parents, name = key.split(".")
        section: Any = changed
        for parent in parents:
            section = section.get(parent) if isinstance(section, dict) else None
        adds = override.is_add() or override.is_force_add()
        if not isinstance(section, dict) or not (name in section or adds):
            raise unknown_key(changed, key, options)
        if override.is_delete():
            del section[name]
        else:
            section[name] = override.value()
    return changed


def anchor_paths(config: dict[str, Any], base: Path) -> dict[str, Any]:
    """Make file names absolute, so that a checkpoint finds them from any folder."""
    for key in (*_PATH_KEYS, *_TARGET_KEYS):
        group, name = key.split(".")
        section = config.get(group)
        if not isinstance(section, dict) or not isinstance(value := section.get(name), str):
            continue
        is_path = ".py:" in value if key in _TARGET_KEYS else value != "cifar10"
        if is_path and not value.startswith("${"):
            section[name] = str(base.absolute() / Path(value).expanduser())
    return config
