"""A run's config, composed by Hydra from the config groups and the command line."""

import contextlib
import hashlib
import logging
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from paladmm.base._built_in import DEFAULT_EXPERIMENT, is_user_defined
from paladmm.base._errors import InputError, suggest
from paladmm.models._config import Config, ConfigWithNotice

from ._groups import BASIC, as_plain_config, check_choices, config_groups, no_experiment
from ._overrides import (
    anchor_paths,
    as_config,
    is_one_path,
    key_of,
    parse_override,
    take_options,
)
from ._settling import keep_meanings, settle


def experiment_name(experiment: str) -> str:
    """Returns the name that Hydra knows an experiment by, be it built in or the user's file."""
    if experiment.lower().endswith((".yaml", ".yml")):
        return _register(Path(experiment).expanduser())
    if experiment not in (known := config_groups()["experiment"]):
        raise InputError(f"unknown experiment {experiment!r}; {suggest(experiment, known)}")
    return experiment


def compose_config(words: list[str], trust: bool = False) -> Config:
    """`trust` is for the code that the checkpoint of `init` names."""
    options, words = take_options(words, ["experiment"])
    experiment = options.get("experiment", DEFAULT_EXPERIMENT)
    overrides = [parse_override(word) for word in words]
    if not is_one_path(experiment) or any(override.is_sweep_override() for override in overrides):
        raise InputError("a list of values makes a sweep; add -m to run one")
    keys = list(map(key_of, words))
    if of_hydra := [key for key in keys if key.startswith("hydra")]:
        raise InputError(f"{of_hydra[0]} is for sweeps (-m); name a run's folder with out=DIR")
    check_choices(words)
    init = next((o.value() for o in overrides[::-1] if o.key_or_group == "init"), None)
    if init is not None and "experiment" not in options:
        from ._saved_config import config_for_init  # torch is slow to import

        return config_for_init(str(init), words, trust)
    words = [f"experiment={experiment_name(experiment)}", *words]
    if experiment not in config_groups()["experiment"] and "preset" not in keys:
        with contextlib.suppress(InputError):  # the plain preset then names the fault
            config = _compose([*words, "preset=learned"])
            has_signals = config.data.get("kind") != "arrays" or config.data["clean"]
            cause = _rules_out_a_metric(config)
            # A file that names its prior has asked for the plain iteration.
            if has_signals and cause != "prior" and not _prefers_no_metric(config):
                return _without_a_metric(words, cause) if cause else config
    return _compose(words)


def compose_for_arrays(words: list[str], physics: dict[str, Any]) -> Config:
    """Returns the config that `fit` runs."""
    words = [f"experiment={no_experiment()}", *words]
    config = _compose(["preset=learned", *words])
    if cause := _rules_out_a_metric(config):
        config = _without_a_metric(words, cause)
    return config.model_copy(update={"physics": physics})


def _rules_out_a_metric(config: Config) -> str | None:
    """Returns a setting of the user's that would mean something else in a metric, if any."""
    solver = config.solver
    chosen = {
        "prior": config.prior.get("_target_") != "paladmm.FieldUNet",
        "solver": not solver.metric or solver.differentiation != "replay",
        "solver.iterations": solver.iterations == 1,
        "training.loss": config.training.loss in ("measurement", "r2r"),
        "iteration": bool(config.iteration),
        **{f"solver.{key}": getattr(solver, key) != "auto" for key in ("l_x", "l_z", "rho", "lam")},
        "a schedule with inertia, or one that follows the data,": solver.has_extras,
    }
    return next((name for name, rules_out in chosen.items() if rules_out), None)


def _without_a_metric(words: list[str], cause: str | None) -> Config:
    """Returns the plain config. A `cause` that took the user there unasked is named."""
    config = _compose(words)
    if cause and "preset" not in map(key_of, words):
        prior = str(config.prior.get("_target_")).removeprefix("paladmm.")
        method = "your iteration" if config.iteration else "the paper's plain ADMM"
        notice = (
            f"paladmm: warning: {cause} is set, so this trains {method} with the "
            f"prior {prior}, in place of the metric and the learned prior. Leave it out to have "
            f"those, or set preset=plain to confirm"
        )
        return ConfigWithNotice(**dict(config), notice=notice)
    return config


def _prefers_no_metric(config: Config) -> bool:
    """Whether the physics is built in, or takes pictures or tiles of any size."""
    import torch

    from paladmm.models._parts import build_physics

    with torch.random.fork_rng(devices=[]):
        physics = build_physics(config.physics, trust=True)
    return (
        not is_user_defined(physics)
        or physics.tile_halo is not None
        or physics.file_kind == "image"
    )


def _compose(words: list[str]) -> Config:
    def section_without_overrides(name: str) -> dict[str, Any]:
        return as_plain_config([w for w in words if key_of(w).split(".")[0] != name])[name]

    values, keys, kept = as_plain_config(words), list(map(key_of, words)), []
    settle(values, words, section_without_overrides("data") if "data" in keys else {})
    if BASIC in words:
        kept = keep_meanings(values["evaluation"], section_without_overrides("evaluation"), keys)
    config = as_config(values)
    if not kept:
        return config
    notice = f"{BASIC} keeps the experiment's own {', '.join(kept)}, so that its numbers compare"
    return ConfigWithNotice(**dict(config), notice=notice, notice_level=logging.INFO)


def _register(path: Path) -> str:
    """Offers the user's file to Hydra as an experiment. Its paths are relative to itself."""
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
    name = "file_" + hashlib.sha256(bytes(path.absolute())).hexdigest()[:8]
    ConfigStore.instance().store(name, node, group="experiment", package="_global_")
    return name
