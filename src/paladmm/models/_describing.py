"""The config that rebuilds a model. A user's part is recorded exactly, or as needing its object."""

import copy
import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from paladmm.base._built_in import is_user_defined, name_of
from paladmm.base._process import kept_search_path
from paladmm.base._recorded import ATTRIBUTES, arguments_of, as_plain
from paladmm.physics._base import operator_of
from paladmm.solvers._iteration import Iteration
from paladmm.solvers._schedule import Schedule

from ._model import Model
from ._parts import TARGET, UNSAVED, build_part, is_built_in, spec_of, uncompiled

_SCALARS = (bool, int, float, str)
_OF_ANY_MODULE = {*vars(nn.Module()), "_given", "_compiled_call_impl"}

# For a model that no config described.
PLAIN_RUN: dict[str, Any] = {
    "name": "custom",
    "seed": 0,
    "data": {"kind": "arrays", "clean": None, "measured": None, "snr_db": None, "screen": True},
    "training": {"loss": "mse", "alpha": 0.0, "lr": 0.01, "prior_lr": 0.01}
    | {"muon_lr": None, "decay": True, "clip": 1.0},
}


def config_of(model: Model) -> dict[str, Any]:
    """Returns the config that rebuilds the model as it is now."""
    config: Any = copy.deepcopy(model.config or PLAIN_RUN)
    operator = operator_of(model.physics)
    is_ours = name_of(type(operator)) and not is_user_defined(operator)
    if "physics" in model.given_parts or is_ours:
        config["physics"] = exact_spec(operator)
    if "prior" in model.given_parts:
        config["prior"] = exact_spec(model.prior)
    if "iteration" in model.given_parts:
        solver, config["iteration"] = _iteration_sections(model.schedule)
        config["solver"] = config.get("solver", {"differentiation": "exact"}) | solver
    return config


def _iteration_sections(iteration: Iteration) -> tuple[dict[str, Any], dict[str, Any]]:
    if type(iteration) is Schedule and not _has_replaced_methods(iteration):
        return as_plain(arguments_of(iteration)), {}
    unused = dict.fromkeys(Schedule.positive, "auto") | {"train_lam": True, "noise_range": None}
    return unused | {"iterations": iteration.iterations}, exact_spec(iteration)


def exact_spec(part: Any) -> dict[str, Any]:
    """Returns a part's spec, which is marked as unsaved unless it builds the same part again."""
    spec = spec_of(part)
    if _has_replaced_methods(part):
        return spec | {UNSAVED: ["methods"]}
    if is_built_in(spec) or _is_unsaved(spec):
        return spec
    try:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False), kept_search_path():
            rebuilt = build_part("part", spec, trust=True)
    except Exception:  # whatever the user's constructor raises
        return spec | {UNSAVED: ["arguments"]}
    changed = {
        name: value
        for name, value in _attributes(part).items()
        if type(value) in _SCALARS and not _is_same(value, getattr(rebuilt, name, value))
    }
    if changed and name_of(type(part)) is None:  # they were set after it was built
        vars(rebuilt).update(changed)
        spec[ATTRIBUTES] = changed
    is_exact = _is_same(part, rebuilt) and _is_same(_attributes(part), _attributes(rebuilt))
    return spec if is_exact else spec | {UNSAVED: ["attributes"]}


def differences(section: str, config: Mapping[str, Any], part: Any) -> list[str]:
    """Returns words on how an object that stands in for a checkpoint's part is another one."""
    saved, own = config.get(section) or {TARGET: "paladmm.Schedule"}, spec_of(part)
    was, now = (re.split("[.:]", spec[TARGET])[-1] for spec in (saved, own))
    if was != now:
        return [f"the weights were trained for the {section} {was}, and this is {now}"]
    if isinstance(part, Iteration):  # its starting values give way to the weights
        own = {k: v for k, v in own.items() if k not in (*part.positive, *part.free)}
        saved = saved | {"iterations": config["solver"]["iterations"]}
        own["iterations"] = part.iterations
    return [
        f"the {section} was trained with {key}={saved[key]}, and this one has {key}={value}"
        for key, value in own.items()
        if key != TARGET and type(value) in _SCALARS and saved.get(key, value) != value
    ]


def _has_replaced_methods(part: Any) -> bool:
    own = getattr(part, "__dict__", ())
    return any(inspect.isfunction(getattr(type(part), name, None)) for name in own)


def _is_unsaved(spec: Any) -> bool:
    return isinstance(spec, Mapping) and (UNSAVED in spec or any(map(_is_unsaved, spec.values())))


def _attributes(part: Any) -> dict[str, Any]:
    return {k: v for k, v in getattr(part, "__dict__", {}).items() if k not in _OF_ANY_MODULE}


def _is_same(ours: Any, fresh: Any) -> bool:
    """Whether a rebuilt value is the user's, but for saved weights and caches yet to be filled."""
    ours = uncompiled(ours)
    if isinstance(ours, Tensor | np.ndarray) and isinstance(fresh, Tensor | np.ndarray):
        ours, fresh = (v.numpy(force=True) if torch.is_tensor(v) else v for v in (ours, fresh))
        return np.array_equal(ours, fresh, equal_nan=ours.dtype.kind in "fc")
    if isinstance(ours, _SCALARS):
        return bool(ours == fresh or (ours != ours and fresh != fresh))
    if fresh is None or (isinstance(fresh, list | dict | set) and not fresh):
        return not isinstance(ours, nn.Module)
    if isinstance(ours, list | tuple) and isinstance(fresh, list | tuple):
        return len(ours) == len(fresh) and all(map(_is_same, ours, fresh))
    if type(ours) is not type(fresh := uncompiled(fresh)):
        return False
    if isinstance(ours, Mapping):
        return all(key in ours and _is_same(ours[key], value) for key, value in fresh.items())
    return not isinstance(ours, nn.Module) or _is_same_module(ours, fresh)


def _is_same_module(ours: nn.Module, fresh: nn.Module) -> bool:
    def contents(module: nn.Module) -> dict[str, Any]:
        saved, own = module.state_dict(), dict(module.named_buffers(recurse=False))
        shapes = {name: list(weight.shape) for name, weight in saved.items() if "." not in name}
        return own | shapes | dict(module.named_children())

    first, second = contents(ours), contents(fresh)
    is_laid_out_alike = first.keys() == second.keys() and _is_same(first, second)
    return is_laid_out_alike and _is_same(_attributes(ours), _attributes(fresh))
