"""Between the plain values of a config or a checkpoint, and the objects that they name."""

import builtins
import functools
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from paladmm.base._built_in import PARTS, name_of, resolve
from paladmm.base._errors import InputError, first_line, naming, require_count, suggest
from paladmm.base._process import kept_search_path, search_folder
from paladmm.base._recorded import ATTRIBUTES, arguments_of, as_plain
from paladmm.files._guard import note_read
from paladmm.physics._base import Physics, as_physics, operator_of
from paladmm.physics._conditioned import adapted
from paladmm.physics._settings import set_attributes, to_double
from paladmm.physics.sensors._sensors import Sensors
from paladmm.solvers._iteration import Iteration
from paladmm.solvers._schedule import Schedule
from paladmm.solvers.metric._metric import Metric
from paladmm.solvers.metric._plan import plan_rounds

from ._config import ADMM_KEYS, named_code
from ._domain import Domain
from ._model import Model
from ._solving import rules_for

TARGET = "_target_"
UNSAVED = "_unsaved_"  # the arguments that had no plain form

_PARTS = ("physics", "prior", "iteration")
_COMMON_KEYS = ("iterations", "noise_range", "features", "snr_knots")

_BUILT_IN = {f"paladmm.{name}": entry for name, entry in PARTS.items()}
_FILE_MODULES: dict[str, Path] = {}


def is_built_in(spec: Mapping[str, Any]) -> bool:
    """Whether a part and all that it holds are our own."""
    return all(target in _BUILT_IN for _, target in named_code(spec))


def uncompiled(part: Any) -> Any:
    return getattr(part, "_orig_mod", part) if isinstance(part, nn.Module) else part


def find_target(section: str, spec: Mapping[str, Any], trust: bool) -> Any:
    """Returns what `spec` names. Only a built-in part needs no trust."""
    target, top = spec.get(TARGET), section.split(".")[0]
    if not isinstance(target, str):
        raise InputError(f"{section}.{TARGET} must name a class, such as my_file.py:MyClass")
    own = f"give your own object as {top}=... in Python, or as --{top} FILE.py:NAME"
    if spec.get(UNSAVED):
        cure = own if top in _PARTS else f"give your own as {top}=..."
        raise InputError(f"the checkpoint cannot rebuild its {section}, {target}; {cure}")
    if target in _BUILT_IN:
        return resolve(_BUILT_IN[target])
    if not trust:
        raise InputError(
            f"the checkpoint's {section} is {target!r}, and loading it would run that code. If you "
            f"trust it, pass --trust (Python: load(..., trust=True))"
            + (f"; or {own}" if top in _PARTS else "")
        )
    return import_target(target)


def build_part(section: str, spec: Mapping[str, Any], trust: bool) -> Any:
    """Calls what `spec` names with its other entries, which may be specs themselves."""
    return call_with(section, find_target(section, spec, trust), spec, trust)


def call_with(section: str, factory: Any, spec: Mapping[str, Any], trust: bool) -> Any:
    arguments = {
        key: build_part(f"{section}.{key}", value, trust)
        if isinstance(value, Mapping) and TARGET in value
        else value
        for key, value in spec.items()
        if key not in (TARGET, UNSAVED, ATTRIBUTES)
    }
    signature = inspect.signature(factory)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        unknown = [key for key in arguments if key not in signature.parameters]
        hint = f"; {suggest(unknown[0], signature.parameters)}" if unknown else ""
        raise InputError(f"{section}: {error}{hint}") from error
    with naming(section):
        part = factory(**arguments)
    if spec.get(ATTRIBUTES) and name_of(type(part)) is None:
        set_attributes(part, spec[ATTRIBUTES])
    return part


def spec_of(part: Any) -> dict[str, Any]:
    """Returns the spec from which `build_part` makes the part, as far as there is one."""
    part = uncompiled(part)
    if isinstance(part, Sensors):
        members = {name: spec_of(operator_of(part[name])) for name in part.names}
        return {TARGET: "paladmm.Sensors"} | members
    kind: Any = part if inspect.isroutine(part) or inspect.isclass(part) else type(part)
    if (name := name_of(kind)) is not None:
        target = f"paladmm.{name}"
    elif kind.__module__ in _FILE_MODULES:
        target = f"{_FILE_MODULES[kind.__module__]}:{kind.__name__}"
    else:
        target = f"{kind.__module__}.{kind.__qualname__}"
    is_loose = kind is part or kind in (SimpleNamespace, functools.partial)
    unsaved = [TARGET] if is_loose or kind.__module__ == "__main__" or "<locals>" in target else []
    spec: dict[str, Any] = {TARGET: target}
    for key, value in {} if is_loose else arguments_of(part).items():
        try:
            spec[key] = (
                _spec_of_argument(value) if isinstance(value, nn.Module) else as_plain(value)
            )
            # A list cannot stand in for a tensor, except to a built-in part.
            if name is None and (getattr(value, "ndim", 0) > 0 or isinstance(value, complex)):
                del spec[key]
                unsaved.append(key)
        except TypeError:
            unsaved.append(key)
    return spec | ({UNSAVED: unsaved} if unsaved else {})


def _spec_of_argument(module: nn.Module) -> dict[str, Any]:
    """A library's network may not keep its arguments, and its defaults may even download."""
    spec, module = spec_of(module), uncompiled(module)
    wanted = list(inspect.signature(type(module).__init__).parameters.values())[1:]
    missing = [p.name for p in wanted if p.name not in spec and p.kind is not p.VAR_KEYWORD]
    has_own_constructor = type(module).__init__ is not nn.Module.__init__
    return {UNSAVED: missing} | spec if missing and has_own_constructor else spec


def import_target(target: str) -> Any:
    """Returns what `package.module.Name` or `path/to/file.py:Name` refers to."""
    place, _, name = target.rpartition(":" if ":" in target else ".")
    try:
        module = _run_file(Path(place)) if place.endswith(".py") else importlib.import_module(place)
        return getattr(module, name)
    except (ImportError, AttributeError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot import {target}: {first_line(error)}") from error


def _run_file(path: Path) -> Any:
    note_read(path := path.resolve())
    name = f"{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    search_folder(folder := str(path.parent))  # so that it can import the files beside it

    def import_beside(*arguments: Any, **keywords: Any) -> Any:
        with kept_search_path():  # for an import inside a function, which runs at any later time
            search_folder(folder)
            return builtins.__import__(*arguments, **keywords)

    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name], _FILE_MODULES[name] = importlib.util.module_from_spec(spec), path
        vars(sys.modules[name])["__builtins__"] = vars(builtins) | {"__import__": import_beside}
        vars(sys.modules[name])["__loaded_by_path__"] = True
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def build_physics(spec: Mapping[str, Any], trust: bool) -> Physics:
    with torch.inference_mode(False):
        return as_physics(build_part("physics", spec, trust)).requires_grad_(False).eval()


def iteration_class(config: Mapping[str, Any], trust: bool) -> type[Iteration]:
    if not config.get("iteration"):
        return Schedule
    kind = find_target("iteration", config["iteration"], trust)
    if not (isinstance(kind, type) and issubclass(kind, Iteration)):
        raise InputError(f"iteration.{TARGET} must name a subclass of paladmm.Iteration")
    return kind


def build_iteration(config: Mapping[str, Any], trust: bool, kind: Any = None) -> Iteration:
    """Builds the `iteration` section, or else PA-LADMM, with the `solver` keys that are for it."""
    kind, solver = kind or iteration_class(config, trust), config["solver"]
    spec = config.get("iteration")
    keys = _COMMON_KEYS + (ADMM_KEYS if Schedule in getattr(kind, "__mro__", ()) else ())
    given = {key: solver[key] for key in keys if solver.get(key) not in (None, [], "auto")}
    given = {key: value for key, value in given.items() if value or key != "features"}
    parameters = inspect.signature(kind).parameters
    if not any(p.kind is p.VAR_KEYWORD or p.name == "iterations" for p in parameters.values()):
        del given["iterations"]  # its constructor sets K
    iteration = call_with("iteration" if spec else "solver", kind, given | (spec or {}), trust)
    if getattr(iteration, "iterations", None) != solver["iterations"]:
        raise InputError(
            f"{kind.__name__} does not take K from solver.iterations; let its __init__ take "
            f"**settings, and call super().__init__(**settings)"
        )
    return iteration


def build_model(
    config: dict[str, Any],
    domain: Domain | None,
    physics: Any,
    prior: Any,
    trust: bool,
    iteration: Iteration | None = None,
) -> Model:
    """Returns an untrained model. A part that is None is built from the config."""
    with torch.inference_mode(False):
        schedule = build_iteration(config, trust) if iteration is None else iteration
        is_callers = physics is not None  # such a physics keeps its precision
        if physics is None:
            physics = build_physics(config["physics"], trust)
        if domain is not None:
            physics = adapted(physics, domain.parts, domain.conditions is not None)
        if prior is None:
            prior = build_part("prior", config["prior"], trust)
        model = Model(physics, prior, schedule)
        if (given := config["solver"]).get("metric"):
            counts = (require_count(key, given[key]) for key in ("iterations", "rounds", "linear"))
            model.geometry = geometry = rules_for(model.physics).geometry(plan_rounds(*counts))
            geometry.is_learned = given["learned"] is not False
            geometry.newton = bool(given.get("newton"))
            if isinstance(damping := given.get("damping"), int | float):
                geometry.damping = damping
            geometry.smoothing = list(given.get("smoothing") or ())
            geometry.smoothed_metrics.extend(Metric() for _ in geometry.smoothing)
            if isinstance(axis := given.get("time_axis"), int):
                geometry.time_axis = axis
        if domain is not None and domain.double:
            for name, part in model.named_children():
                if name != "physics" or not is_callers:
                    to_double(part)
    model.domain, model.config, model.given_parts = domain, config.copy(), set()
    return model
