"""Building a model from the plain values of a config or a checkpoint."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

import paladmm

from ._errors import InputError, first_line, suggest
from .physics._base import Physics, as_physics
from .solvers._model import Domain, Model
from .solvers._schedule import Schedule

TARGET = "_target_"

# The only names that an untrusted checkpoint can have called.
_BUILT_IN = {
    f"paladmm.{name}": name
    for name in (
        *("Fiber", "PeronaMalik"),
        *("L1", "Wavelet", "RadialShrinkage", "ColourFrame", "ResidualCNN", "Denoiser"),
    )
}


def build_part(section: str, spec: Mapping[str, Any], trust: bool) -> Any:
    """Call what `spec` names with its other entries, which may be specs themselves."""
    target = spec.get(TARGET)
    if not isinstance(target, str):
        raise InputError(f"{section}.{TARGET} must name a class, such as my_file.py:MyClass")
    if target in _BUILT_IN:
        factory = getattr(paladmm, _BUILT_IN[target])
    elif trust:
        factory = import_target(target)
    else:
        raise InputError(
            f"the checkpoint's {section} is {target!r}, and loading it would run that code. If you "
            f"trust it, pass --trust (eval: trust=true; Python: load(..., trust=True)); or give "
            f"your own object with load(..., {section.split('.')[0]}=...)"
        )
    return call_with(section, factory, spec, trust)


def call_with(section: str, factory: Any, spec: Mapping[str, Any], trust: bool) -> Any:
    arguments = {
        key: build_part(f"{section}.{key}", value, trust)
        if isinstance(value, Mapping) and TARGET in value
        else value
        for key, value in spec.items()
        if key != TARGET
    }
    signature = inspect.signature(factory)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        unknown = [key for key in arguments if key not in signature.parameters]
        hint = f"; {suggest(unknown[0], signature.parameters)}" if unknown else ""
        raise InputError(f"{section}: {error}{hint}") from error
    try:
        return factory(**arguments)
    except InputError as error:
        raise InputError(f"{section}: {error}") from error


def import_target(target: str) -> Any:
    """What `package.module.Name` or `path/to/file.py:Name` refers to."""
    place, _, name = target.rpartition(":" if ":" in target else ".")
    try:
        module = _run_file(Path(place)) if place.endswith(".py") else importlib.import_module(place)
        return getattr(module, name)
    except (ImportError, AttributeError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot import {target}: {first_line(error)}") from error


def _run_file(path: Path) -> Any:
    path = path.resolve()
    name = f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        sys.path.append(str(path.parent))  # so that it can import the files beside it
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def build_physics(spec: Mapping[str, Any], trust: bool) -> Physics:
    with torch.inference_mode(False):
        return as_physics(build_part("physics", spec, trust)).requires_grad_(False).eval()


def build_model(
    config: Mapping[str, Any], domain: Domain, physics: Any, prior: Any, trust: bool
) -> Model:
    """An untrained model. A physics or prior that is None is built from the config."""
    solver = {key: value for key, value in config["solver"].items() if key != "differentiation"}
    with torch.inference_mode(False):
        schedule = call_with("solver", Schedule, solver, trust=False)
        if physics is None:
            physics = build_physics(config["physics"], trust)
        if prior is None:
            prior = build_part("prior", config["prior"], trust)
    model = Model(physics, prior, schedule)
    model._domain = domain
    return model
