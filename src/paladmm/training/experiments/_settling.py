"""What follows from the user's overrides, in the keys that they have left alone."""

import json
from collections.abc import Collection
from typing import Any

import yaml

from paladmm.base._errors import InputError
from paladmm.files._bundled import CONFIGS
from paladmm.models._config import ADMM_KEYS, Evaluation, names_code

from ._overrides import parse_override

_OF_ANY_DATA = ("batch_size", "eval_batch_size", "workers", "seed")


def settle(config: dict[str, Any], words: list[str], earlier: dict[str, Any]) -> None:
    """Changes the config in place. `earlier` is the data that `data=` has replaced, if any."""
    typed = {override.key_or_group: override for override in map(parse_override, words)}
    data, training = config["data"], config["training"]
    if "data" in typed and not typed["data"].is_delete():
        _forget_earlier_data(config, str(typed["data"].value()), earlier, set(typed))
    has_no_signals = data.get("measured") is not None and data.get("clean") is None
    if has_no_signals and "training.loss" not in typed and _needs_signals(training["loss"]):
        training["loss"] = "r2r"
    if config.get("optimizer") and "training.muon_lr" not in typed:
        training["muon_lr"] = None
    if config.get("scheduler"):
        if "training.decay" in typed and training["decay"]:
            raise InputError("a scheduler takes the place of training.decay; give one of them")
        training["decay"] = False
    if "trainer.max_epochs" in typed and "training.samples" not in typed:
        training["samples"] = None
    if config.get("iteration") or config.get("init"):
        _refuse_idle_keys(config, set(typed))


def keep_meanings(basic: dict[str, Any], own: dict[str, Any], typed: Collection[str]) -> list[str]:
    """Gives evaluation=basic an experiment's `own` way to score, and its baselines' options.

    Returns what that changed. The keys that the user has `typed` stay as they are.
    """
    kept = []
    for key in Evaluation.MEANINGS:
        if key in own and basic.get(key) != own[key] and f"evaluation.{key}" not in typed:
            basic[key] = own[key]
            kept.append(f"evaluation.{key}={json.dumps(own[key])}")
    for name, options in basic.get("baselines", {}).items():
        usual = own["baselines"].get(name) or {}
        if isinstance(options, dict) and usual.keys() - options:
            basic["baselines"][name] = usual | options
            kept.append(f"settings of {name}")
    return kept


def _needs_signals(loss: Any) -> bool:
    return isinstance(loss, str) and loss != "measurement" and not names_code(loss)


def _forget_earlier_data(
    config: dict[str, Any], option: str, earlier: dict[str, Any], typed: set[str]
) -> None:
    """Drops an experiment's data keys that the new kind of data does not have.

    Measurements keep only its batch sizes, and are trained on for as many steps as it would take.
    """
    data, own = config["data"], yaml.safe_load((CONFIGS / "data" / f"{option}.yaml").read_bytes())
    is_measured = "data.measured" in typed
    for key in [key for key in data if f"data.{key}" not in typed]:
        if key not in own:
            del data[key]
        elif is_measured:
            data[key] = earlier.get(key, own[key]) if key in _OF_ANY_DATA else own[key]
    if is_measured and "train_size" in earlier and "training.samples" not in typed:
        epochs = config["trainer"].get("max_epochs", 1)
        config["training"]["samples"] = epochs * earlier["train_size"]


def _refuse_idle_keys(config: dict[str, Any], typed: set[str]) -> None:
    from paladmm.models._parts import iteration_class
    from paladmm.solvers._schedule import Schedule

    if "iteration.iterations" in typed:
        raise InputError("K is solver.iterations, for any iteration")
    if not any(key.startswith(("solver.", "iteration.")) for key in typed):
        return
    kind = iteration_class(config, trust=True)
    own = [f"iteration.{name}" for name in (*kind.positive, *kind.free)]
    admms = [f"solver.{key}" for key in ADMM_KEYS if f"solver.{key}" in typed]
    if admms and not issubclass(kind, Schedule):
        raise InputError(
            f"{admms[0]} is PA-LADMM's, and means nothing to {kind.title}, which has "
            f"{', '.join(own) or 'no parameters'}"
        )
    starts = [key for key in (*admms, *own) if key in typed and key != "solver.train_lam"]
    if starts and config.get("init"):
        raise InputError(f"{starts[0]} is a starting value, but init= starts from trained ones")
