"""The module's options and weights, as a config and a checkpoint hold them."""

from collections.abc import Mapping
from typing import Any

import torch

from paladmm.evaluation._score import find_scores
from paladmm.models._checkpoint import pack, saved_weights
from paladmm.models._config import Evaluation
from paladmm.models._model import Model

from ._losses import Loss
from ._optimizer import Factory, build_optimizer, build_scheduler

SCORING = ("metrics", "mse_per_entry", "clamp", "data_range", "lpips_backbone")
_TRAINING = ("loss", "alpha", "lr", "prior_lr", "muon_lr", "decay", "clip")
_FACTORIES = ("optimizer", "scheduler")
OPTIONS = (*_TRAINING, *SCORING, *_FACTORIES, "differentiation")
_MODEL = "model."


def options_in(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the module's keyword arguments, from a run's config."""
    return (
        {key: value for key, value in config["training"].items() if key in _TRAINING}
        | {key: value for key, value in config.get("evaluation", {}).items() if key in SCORING}
        | {section: config.get(section) for section in _FACTORIES}
        | {"differentiation": config["solver"]["differentiation"]}
    )


def check_options(options: Mapping[str, Any], trust: bool) -> None:
    """Refuses saved options that name code without trust, and an optimizer that cannot be made."""
    Loss(options.get("loss", "mse"), trust)
    find_scores(options.get("metrics", ["mse"]), trust)
    factories = {key: Factory(key, options[key], trust) for key in _FACTORIES if options.get(key)}
    group = {"params": [torch.zeros(1, 1, requires_grad=True)], "name": "schedule", "lr": 1.0}
    optimizer = build_optimizer([group], factories.get("optimizer"))
    if "scheduler" in factories:
        build_scheduler(optimizer, factories["scheduler"])


def as_our_checkpoint(
    model: Model, weights: dict[str, Any], options: Mapping[str, Any], scoring: Evaluation
) -> dict[str, Any]:
    """Returns the keys that make Lightning's checkpoint a paladmm checkpoint too.

    `weights` are Lightning's, and not the model's own: a callback may have put in their average.
    """
    content = pack(model)
    config = content["config"]
    config["training"] |= {key: options[key] for key in _TRAINING}
    config["solver"]["differentiation"] = options["differentiation"]
    config |= {section: options[section] for section in _FACTORIES}
    config.setdefault("evaluation", scoring.model_dump())
    if content["domain"]:
        content["domain"]["double"] = model.schedule.like.dtype == torch.float64
    content["state_dict"] = saved_weights(
        {k.removeprefix(_MODEL): v for k, v in weights.items() if k.startswith(_MODEL)}
    )
    content["module_state"] = {k: v for k, v in weights.items() if not k.startswith(_MODEL)}
    return content


def module_weights(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a paladmm checkpoint's weights, under the names that they have in the module."""
    weights = {_MODEL + key: value for key, value in checkpoint["state_dict"].items()}
    return weights | checkpoint.get("module_state", {})
