"""Overrides in Hydra's KEY=VALUE grammar, and the paths in them."""

import functools
import json
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra._internal.grammar.utils import escape_special_characters
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from paladmm.base._built_in import DOWNLOADED_SOURCES
from paladmm.base._errors import InputError, first_line, suggest
from paladmm.models._config import Config, named_code, parse_config

_PATH_KEYS = (
    *("data.source", "data.test_source", "data.clean", "data.measured", "data.mask"),
    "evaluation.lpips_backbone",
)
_TARGET = "_target_"
_PLAIN_KEY = re.compile(r"[+~]*[\w./@-]+")


def take_options(words: list[str], names: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Splits off the command's own NAME=VALUE words. They skip the grammar, so any path works."""
    options, rest = {}, []
    for word in words:
        name, equals, value = word.partition("=")
        if equals and name.lstrip("+") in names:
            options[name.lstrip("+")] = _unquoted(value)
        elif _names_a_file(name.lstrip("+"), value) and is_one_path(value):
            rest.append(word if _unquoted(value) != value else f"{name}={_quoted(value)}")
        else:
            rest.append(word)
    return options, rest


def _names_a_file(key: str, value: str) -> bool:
    is_a_function = key == "training.loss" and ".py:" in value and not value.startswith("{")
    return key in (*_PATH_KEYS, "init") or key.endswith(_TARGET) or is_a_function


def is_one_path(value: str) -> bool:
    """Whether a value is one path. A comma makes a list, unless a file has it in its name."""
    file = value.rpartition(":")[0] if ".py:" in value else value
    return value != "null" and ("," not in value or os.path.exists(os.path.expanduser(file)))


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "'\"" else value


def _quoted(value: str) -> str:
    return QuotedString(value, Quote.single).with_quotes()


def literal(value: str | Path) -> str:
    """Returns an override's value that Hydra reads as this very text."""
    return _quoted(str(value).replace("${", "\\${"))


def as_words(
    overrides: Mapping[str, Any] | Sequence[str] | None, groups: Collection[str]
) -> list[str]:
    """Returns Python's overrides in the command line's grammar. A key needs no + to be new."""
    if not isinstance(overrides, Mapping):
        return [overrides] if isinstance(overrides, str) else list(overrides or ())
    words = []
    for key, value in overrides.items():
        if not isinstance(key, str) or not _PLAIN_KEY.fullmatch(key):
            raise InputError(f"{key!r} is no config key")
        if isinstance(value, Mapping) and key in (*groups, "training", "optimizer", "scheduler"):
            words += as_words({f"{key}.{k}": item for k, item in value.items()}, groups)
        elif key in groups:
            words.append(f"{key}={_in_grammar(key, value).replace(chr(39), '')}")
        else:
            words.append(f"{'' if key[0] in '+~' else '++'}{key}={_in_grammar(key, value)}")
    return words


def _in_grammar(key: str, value: Any) -> str:
    if getattr(value, "ndim", 0) > 1:
        raise InputError(f"{key} takes a .npy file; for arrays in memory use ArrayDataModule")
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | os.PathLike):
        return _quoted(os.fspath(value))
    if isinstance(value, Mapping):
        pairs = ((escape_special_characters(str(k)), _in_grammar(key, v)) for k, v in value.items())
        return "{" + ",".join(map(":".join, pairs)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_in_grammar(key, item) for item in value) + "]"
    if value is None or isinstance(value, bool | int | float):
        return json.dumps(value).replace("Infinity", "inf")
    raise InputError(f"{key} must be a plain value, got a {type(value).__name__}")


def parse_override(word: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException as error:
        raise InputError(f"cannot read {word!r} as KEY=VALUE: {first_line(error)}") from None


@functools.lru_cache(1024)
def key_of(word: str) -> str:
    return parse_override(word).key_or_group


def unknown_key(config: Mapping[str, Any], key: str, also: Collection[str] = ()) -> InputError:
    section: Any = config
    parts = key.split(".")
    while len(parts) > 1 and isinstance(section.get(parts[0]), Mapping):
        section = section[parts.pop(0)]
    known = [*section, *(also if section is config else ())]
    return InputError(f"unknown key {key}; {suggest(parts[0], known)}")


def as_config(values: dict[str, Any]) -> Config:
    return parse_config(anchor_paths(values, Path()))


def anchor_paths(config: dict[str, Any], base: Path) -> dict[str, Any]:
    """Makes file names absolute, so that a checkpoint finds them from any folder."""

    def anchored(value: str) -> str:
        return value if value.startswith("${") else str(base.absolute() / Path(value).expanduser())

    files = {target for _, target in named_code(config) if ".py:" in target}

    def with_files(node: Any) -> Any:
        if isinstance(node, dict):  # the keys of a sum of losses name files too
            return {with_files(key): with_files(child) for key, child in node.items()}
        if isinstance(node, list):
            return list(map(with_files, node))
        return anchored(node) if isinstance(node, str) and node in files else node

    config = with_files(config)
    for key in (*_PATH_KEYS, "data.sigma", "data.points", "data.conditions", "data.groups"):
        group, name = key.split(".")
        section = config.get(group)
        value = section.get(name) if isinstance(section, dict) else None
        if isinstance(value, str) and value not in DOWNLOADED_SOURCES:
            config[group][name] = anchored(value)
    return config
