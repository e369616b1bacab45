"""The DataModule that a config asks for."""

from collections.abc import Mapping
from typing import Any

from paladmm.base._built_in import DATA, name_of, resolve
from paladmm.base._errors import InputError, require_choice
from paladmm.base._recorded import as_plain
from paladmm.models._parts import TARGET, find_target, spec_of
from paladmm.physics._base import Physics

from ._base import DataModule


def build_data(spec: Mapping[str, Any], physics: Physics, seed: int, trust: bool) -> DataModule:
    """Returns the DataModule of a spec. `kind` is short for the `_target_` of a built-in one."""
    public = {f"paladmm.{entry.partition(':')[2]}": entry for entry in DATA.values()}
    if (target := spec.get(TARGET)) is None:
        kind = resolve(DATA[require_choice("data.kind", spec.get("kind"), DATA)])
    else:
        kind = resolve(public[target]) if target in public else find_target("data", spec, trust)
    if not (isinstance(kind, type) and issubclass(kind, DataModule)):
        raise InputError(f"data.{TARGET} must name a subclass of paladmm.DataModule")
    return kind(physics, seed=seed, **{k: v for k, v in spec.items() if k not in (TARGET, "kind")})


def data_spec(data: DataModule) -> dict[str, Any]:
    """Returns the spec that `build_data` takes. Arrays that were given in memory are left out."""
    kind = name_of(type(data), DATA)
    spec: dict[str, Any] = {"kind": kind} if kind else {TARGET: spec_of(data)[TARGET]}
    for key, value in data.settings:
        is_bundle = key in ("clean", "measured", "sigma") and isinstance(value, dict | tuple)
        spec[key] = None if hasattr(value, "shape") or is_bundle else as_plain(value)
    return spec
