"""Where a training starts: from the values that "auto" stands for, or from a checkpoint."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import torch

from paladmm.base._batches import squared_norm
from paladmm.base._errors import InputError, naming
from paladmm.data._batch import Batch
from paladmm.models._checkpoint import domain_in, load_weights
from paladmm.models._config import Config
from paladmm.models._describing import differences
from paladmm.models._domain import Domain, continued
from paladmm.models._model import Model
from paladmm.models._parts import build_model
from paladmm.models._solving import as_model_input
from paladmm.physics._base import Physics
from paladmm.solvers._schedule import Schedule

from ._checks import try_solver

_log = logging.getLogger(__name__)
_TRIED_DECADES = (-2, -1, 0, 1)  # of an iteration's λ, about the usual one


def open_keys(config: Config) -> tuple[list[str], list[str]]:
    """Returns the keys of `solver`, and those of `iteration`, that are "auto"."""
    solver = [key for key in Schedule.positive if getattr(config.solver, key) == "auto"]
    own = [key for key, value in config.iteration.items() if value == "auto"]
    return solver, [key for key in own if key in ("rate", "lam")]


def with_start_values(
    config: Config, usual: dict[str, Any], physics: Physics, domain: Domain, probe: Batch
) -> Config:
    solver_keys, own_keys = open_keys(config)
    solver = config.solver.model_copy(update={key: usual[key] for key in solver_keys})

    def started(decades: int) -> Config:
        values = usual | {"lam": usual["lam"] * 10.0**decades}
        iteration = config.iteration | {key: values[key] for key in own_keys}
        return config.model_copy(update={"solver": solver, "iteration": iteration})

    def error(trial: Config) -> float:
        with torch.random.fork_rng(devices=[]):
            model = build_model(trial.saved(), domain, physics, None, trust=True)
            estimate = try_solver(model, probe.y)
        assert probe.x is not None
        errors = squared_norm(estimate - as_model_input(model, probe.x))
        return errors.mean().nan_to_num(math.inf).item()

    if "lam" in own_keys and config.solver.train_lam and "lam" not in solver_keys:
        usual = usual | {"lam": config.solver.lam}  # an experiment's own start suits its prior
    elif "lam" in own_keys and probe.x is not None:  # priors differ widely in the λ that they need
        return min(map(started, _TRIED_DECADES), key=error)
    return started(0)


def start_from(content: Mapping[str, Any], config: Config, model: Model) -> None:
    """Gives a new model the weights of `init`, and the units that they count on."""
    trained: Mapping[str, Any] = content["config"]
    parts: tuple[str, ...] = ("schedule.", "prior.")
    if trained["physics"] == config.physics:
        parts += ("physics.",)  # calibration may have changed its tensors
    saved = {name: value for name, value in content["state_dict"].items() if name.startswith(parts)}
    rest = {k: v for k, v in model.state_dict().items() if not k.startswith(parts)}
    with naming(f"init={config.init}"):
        try:
            load_weights(model, saved | rest)
        except InputError as error:
            if needs := _what_must_stay(trained, config):
                raise InputError(f"its weights do not fit; {needs}") from error
            raise
    for change in differences("iteration", trained, model.schedule):
        _log.warning(f"paladmm: warning: init={config.init}: {change}")
    if model.domain is not None and not trained["solver"].get("metric"):  # that is surveyed anew
        model.domain = continued(domain_in(content), model.domain)


def _what_must_stay(trained: Mapping[str, Any], config: Config) -> str:
    """Returns words on the settings that shape the weights, and are not as they were."""
    then, now = trained["solver"], config.solver.model_dump()
    changed = [key for key in ("iterations", "rounds") if then.get(key, now[key]) != now[key]]
    needs = [f"solver.{key} must stay {then[key]}, not {now[key]}" for key in changed]
    if not needs and trained["prior"] != config.prior:  # its size may follow from those
        return f"the prior must stay {trained['prior']}"
    return ", and ".join(needs)
