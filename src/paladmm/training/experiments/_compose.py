"""A run's config, composed by Hydra from the config groups and the command line."""

import contextlib
import hashlib
import json
import logging
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from paladmm.base._built_in import DEFAULT_EXPERIMENT, is_user_defined
from paladmm.base._errors import InputError, first_line, suggest
from paladmm.files._bundled import CONFIGS
from paladmm.models._config import Config, ConfigWithNotice, Evaluation, parse_config

from ._groups import BASIC, as_plain_config, config_groups, no_experiment
from ._overrides import anchor_paths, is_one_path, parse_override, take_options, unknown_key
from ._settling import settle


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
    experiment, groups = options.get("experiment", DEFAULT_EXPERIMENT), config_groups()
    overrides = [parse_override(word) for word in words]
    if not is_one_path(experiment) or any(override.is_sweep_override() for override in overrides):
        raise InputError("a list of values makes a sweep; add -m to run one")
    for override in overrides:
        if (key := override.key_or_group).startswith("hydra"):
            raise InputError(f"{key} is for sweeps (-m); name a run's folder with out=DIR")
        chosen = override.value() if key in groups and not override.is_delete() else []
        for option in map(str, chosen if isinstance(chosen, list) else [chosen]):
            if option not in groups[key]:
                raise InputError(f"unknown {key} {option!r}; {suggest(option, groups[key])}")
    init = next((o.value() for o in overrides[::-1] if o.key_or_group == "init"), None)
    if init is not None and "experiment" not in options:
        from ._fine_tuning import config_from  # torch is slow to import

        return config_from(str(init), words, trust)
    words = [f"experiment={experiment_name(experiment)}", *words]
    names_a_preset = any(override.key_or_group == "preset" for override in overrides)
    if experiment not in groups["experiment"] and not names_a_preset:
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
    if cause and not any(word.startswith("preset=") for word in words):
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
    groups = config_groups()
    try:
        others = [w for w in words if parse_override(w).key_or_group.partition(".")[0] != "data"]
        is_new_data = any(word.startswith("data=") for word in words)
        plain = settle(
            as_plain_config(words), words, as_plain_config(others)["data"] if is_new_data else {}
        )
        kept = _keep_meanings(plain["evaluation"], words) if BASIC in words else []
        config = parse_config(anchor_paths(plain, Path()))
    except (HydraException, OmegaConfBaseException) as error:
        if missing := re.match(r"Could not override '([^']+)'", str(error)):
            presets = [word for word in words if word.partition("=")[0] in groups]
            raise unknown_key(
                as_plain_config(presets), missing[1], [*groups, "out", "resume"]
            ) from None
        raise InputError(first_line(error.__cause__ or error)) from None
    if not kept:
        return config
    notice = f"{BASIC} keeps the experiment's own {', '.join(kept)}, so that its numbers compare"
    return ConfigWithNotice(**dict(config), notice=notice, notice_level=logging.INFO)


def _keep_meanings(evaluation: dict[str, Any], words: list[str]) -> list[str]:
    """Puts back how the experiment scores, and what its baselines are. Returns what that changed.

    What the user sets stays as it is.
    """
    given = {word: parse_override(word).key_or_group for word in words}
    others = [word for word, key in given.items() if key.partition(".")[0] != "evaluation"]
    own, kept = as_plain_config(others)["evaluation"], []
    basic = yaml.safe_load((CONFIGS / "evaluation" / "basic.yaml").read_bytes())
    for key in (key for key in Evaluation.MEANINGS if key in own):
        if (
            f"evaluation.{key}" not in given.values()
            and evaluation.get(key) == basic.get(key) != own[key]
        ):
            evaluation[key] = own[key]
            kept.append(f"evaluation.{key}={json.dumps(own[key])}")
    for name, options in evaluation.get("baselines", {}).items():
        if (
            isinstance(options, dict)
            and (usual := own["baselines"].get(name) or {}).keys() - options
        ):
            evaluation["baselines"][name] = usual | options
            kept.append(f"settings of {name}")
    return kept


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
