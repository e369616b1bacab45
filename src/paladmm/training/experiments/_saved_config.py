"""A checkpoint's own config with the user's overrides: to evaluate it, or to train on from it.

It never goes through OmegaConf, which would run the ${...} resolvers in it.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override

from paladmm.base._errors import InputError
from paladmm.data._factory import PUBLIC_DATA
from paladmm.models._checkpoint import read_checkpoint
from paladmm.models._config import Config, Logger, named_code, parse_config
from paladmm.models._parts import TARGET, UNSAVED, find_target
from paladmm.training._optimizer import Factory
from paladmm.training._trainer import own_callbacks

from ._groups import (
    BASIC,
    as_plain_config,
    check_choices,
    config_groups,
    no_experiment,
    with_default_keys,
)
from ._overrides import as_config, key_of, parse_override, unknown_key
from ._settling import keep_meanings, settle

EVALUATION_GROUPS = ("data", "evaluation", "logger")
_FREE_IN_EVALUATION = (*EVALUATION_GROUPS, "physics", "seed", "name")
_OF_THE_WEIGHTS = ("prior", "iteration", "preset")  # groups
_SOURCES = {"data.source", "data.clean", "data.measured"}


def overridden(saved: Config, words: list[str], groups: Collection[str] = ()) -> Config:
    """Returns the config with these overrides, which may choose the `groups` anew."""
    return as_config(_applied(saved.model_dump(), words, groups))


def config_for_evaluation(trained: Config, words: list[str], trust: bool) -> Config:
    for key in map(key_of, words):
        if (top := key.split(".")[0]) in Config.model_fields and top not in _FREE_IN_EVALUATION:
            raise InputError(f"{key} belongs to training; eval cannot change it")
    values = trained.model_dump() | {"logger": Logger().model_dump()}
    own_words = ("ckpt", "out", "sweep", "--trust", "--device")
    values = _applied(values, words, EVALUATION_GROUPS, own_words)
    if not trust:
        require_harmless({key: values[key] for key in ("data", "evaluation")}, words)
    return as_config(values)


def config_for_init(checkpoint: str, words: list[str], trust: bool) -> Config:
    content, keys = read_checkpoint(checkpoint), set(map(key_of, words))
    trained = parse_config(content["config"])
    if refused := [group for group in _OF_THE_WEIGHTS if group in keys]:
        raise InputError(f"{refused[0]}= cannot change with init=, whose weights belong to its own")
    values = trained.model_dump()
    values["name"], values["logger"] = Path(trained.name).name, _kinds_of_logger(trained.logger)
    for section in ("optimizer", "scheduler"):  # another class has other arguments
        if f"{section}.{TARGET}" in keys:
            values[section] = {}
    if "screen" in values["data"] and _SOURCES & keys:
        values["data"]["screen"] = True  # that it was off concerns only the checkpoint's own data
    values = _applied(values, words, config_groups(), ["out"])
    for section in ("physics", "prior", "iteration"):
        if f"{section}.{TARGET}" in keys:
            values[section].pop(UNSAVED, None)
        elif UNSAVED in values[section]:
            raise InputError(
                f"the checkpoint cannot rebuild its {section}; name a class as {section}.{TARGET}, "
                f'or in Python give `fit` the override "init", or use your own Trainer'
            )
    if not trust:  # before anything is imported
        require_harmless(values, words)
    settle(values, words, trained.data)
    data, domain = values["data"], content["domain"]
    is_alone = data.get("measured") and not data.get("clean")
    if is_alone and domain and "data.signal_shape" not in keys:
        follows_y = domain["signal_shape"] == domain["measurement_shape"]  # as a picture's does
        data["signal_shape"] = None if follows_y else domain["signal_shape"]
    return as_config(values)


def _kinds_of_logger(logger: Logger) -> dict[str, Any]:
    """A stranger's checkpoint must not send this run to its author's wandb account."""
    kept = logger.model_dump(include={"wandb", "csv", "tensorboard"})
    return Logger(**kept, mode="auto" if logger.mode == "online" else logger.mode).model_dump()


def _applied(
    values: dict[str, Any],
    words: list[str],
    groups: Collection[str],
    suggested: Collection[str] = (),
) -> dict[str, Any]:
    """Does as Hydra does: first the groups, and then the single keys. It may change `values`."""
    for override in map(parse_override, words):
        if override.is_sweep_override():
            raise InputError(f"{override.input_line} is a sweep, which only a new training can run")
    if choices := [word for word in words if key_of(word) in groups]:
        values = _with_groups(values, [word.lstrip("+") for word in choices])
    for word in with_default_keys([word for word in words if word not in choices]):
        _set_key(values, parse_override(word), suggested)
    return values


def _with_groups(values: dict[str, Any], choices: list[str]) -> dict[str, Any]:
    check_choices(choices)
    chosen = as_plain_config([f"experiment={no_experiment()}", *choices])
    groups = list(map(key_of, choices))
    if BASIC in choices:
        keep_meanings(chosen["evaluation"], values["evaluation"], typed=())
    chosen["trainer"]["max_epochs"] = values["trainer"]["max_epochs"]
    if chosen["solver"].get("metric", False) != values["solver"]["metric"] and "solver" in groups:
        raise InputError("a checkpoint's weights cannot move into solver=metric, or out of it")
    chosen["solver"] = values["solver"] | {"differentiation": chosen["solver"]["differentiation"]}
    # Parsing fills in the keys that have defaults.
    return parse_config(values | {group: chosen[group] for group in groups}).model_dump()


def _set_key(values: dict[str, Any], override: Override, suggested: Collection[str]) -> None:
    *parents, name = override.key_or_group.split(".")
    section: Any = values
    adds = override.is_add() or override.is_force_add()
    for parent in parents:
        if adds and isinstance(section, dict) and section is not values:
            section[parent] = section.get(parent) or {}
        section = section.get(parent) if isinstance(section, dict) else None
    if not isinstance(section, dict) or not (name in section or adds):
        raise unknown_key(values, override.key_or_group, suggested)
    if override.is_delete():
        del section[name]
    else:
        section[name] = override.value()


def require_harmless(sections: Mapping[str, Any], words: list[str]) -> None:
    """Refuses the code that only the checkpoint names. What the user typed is their own."""
    given = ((o.value(), tuple(o.key_or_group.split("."))) for o in map(parse_override, words))
    typed = {target for value, path in given for _, target in named_code(value, path)}
    typed |= {str(Path(target).expanduser().resolve()) for target in typed if ".py:" in target}
    for name, section in sections.items():
        if name == "callbacks":  # some of Lightning's and PyTorch's own classes need no trust
            theirs = {
                k: spec for k, spec in section.items() if spec and spec.get(TARGET) not in typed
            }
            own_callbacks(theirs, Path(), trust=False)
        elif name in ("optimizer", "scheduler"):
            if section and section.get(TARGET) not in typed:
                Factory(name, section, trust=False)
        else:
            for place, target in named_code(section, (name,)):
                if target not in typed and not (place == "data" and target in PUBLIC_DATA):
                    find_target(place, {TARGET: target}, trust=False)
