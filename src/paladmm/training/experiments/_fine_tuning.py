"""The config of `init=CHECKPOINT`: the checkpoint's own, and then the other overrides."""

from pathlib import Path
from typing import Any

from paladmm.base._errors import InputError
from paladmm.models._checkpoint import read_checkpoint
from paladmm.models._config import Config, Logger, parse_config
from paladmm.models._parts import TARGET, UNSAVED
from paladmm.training._optimizer import Factory
from paladmm.training._trainer import own_callbacks

from ._groups import config_groups, with_default_keys, with_groups
from ._overrides import anchor_paths, apply_overrides, parse_override, require_trust, typed_code
from ._settling import settle

_OF_THE_WEIGHTS = ("prior", "iteration", "preset")  # groups
_SOURCES = ("data.source", "data.clean", "data.measured")


def config_from(checkpoint: str, words: list[str], trust: bool) -> Config:
    content = read_checkpoint(checkpoint)
    trained = parse_config(content["config"])
    values, keys = trained.model_dump(), {word: parse_override(word).key_or_group for word in words}
    groups = {key: word for word, key in keys.items() if key in config_groups()}
    if refused := [key for key in groups if key in _OF_THE_WEIGHTS]:
        raise InputError(f"{refused[0]}= cannot change with init=, whose weights belong to its own")
    values["name"], values["logger"] = Path(trained.name).name, _kinds_of_logger(trained.logger)
    values = with_groups(values, groups)
    for section in ("optimizer", "scheduler"):  # another class has other arguments
        if f"{section}.{TARGET}" in keys.values():
            values[section] = {}
    if "screen" in values["data"] and set(_SOURCES) & set(keys.values()):
        values["data"]["screen"] = True  # an old checkpoint's split concerns only its own data
    rest = [word for word, key in keys.items() if key not in groups]
    values = apply_overrides(values, with_default_keys(rest), ["out"])
    for section in ("physics", "prior", "iteration"):
        if f"{section}.{TARGET}" in keys.values():
            values[section].pop(UNSAVED, None)
        elif UNSAVED in values[section]:
            raise InputError(
                f"the checkpoint cannot rebuild its {section}; name a class as {section}.{TARGET}, "
                f'or in Python give `fit` the override "init", or use your own Trainer'
            )
    if not trust:  # before anything is imported
        _require_harmless(values, typed_code(rest))
    values = settle(values, words, trained.data)
    data, domain = values["data"], content["domain"]
    is_alone = data.get("measured") and not data.get("clean")
    if is_alone and domain and "data.signal_shape" not in keys.values():
        data["signal_shape"] = _signal_shape(domain)
    return parse_config(anchor_paths(values, Path()))


def _kinds_of_logger(logger: Logger) -> dict[str, Any]:
    """A stranger's checkpoint must not send this run to its author's wandb account."""
    kept = logger.model_dump(include={"wandb", "csv", "tensorboard"})
    return Logger(**kept, mode="auto" if logger.mode == "online" else logger.mode).model_dump()


def _signal_shape(domain: dict[str, Any]) -> list[int] | None:
    """Returns None where it follows from y, as a picture's does."""
    return None if domain["signal_shape"] == domain["measurement_shape"] else domain["signal_shape"]


def _require_harmless(values: dict[str, Any], typed: set[str]) -> None:
    """Refuses code that only the checkpoint names, but for Lightning's and PyTorch's own."""
    checked_apart = ("callbacks", "optimizer", "scheduler")
    require_trust({key: values[key] for key in values if key not in checked_apart}, typed)
    specs = values["callbacks"].items()
    own_callbacks({k: v for k, v in specs if v and v.get(TARGET) not in typed}, Path(), trust=False)
    for section in checked_apart[1:]:
        if values[section] and values[section].get(TARGET) not in typed:
            Factory(section, values[section], trust=False)
