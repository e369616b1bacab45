"""The DataModule that a config asks for."""

import os
from collections.abc import Mapping
from typing import Any

from paladmm.base._built_in import DATA, name_of, resolve
from paladmm.base._errors import InputError, require_choice, require_count
from paladmm.base._recorded import as_plain
from paladmm.models._parts import TARGET, find_target, spec_of
from paladmm.models._receiver import NO_RECEIVER, Receiver
from paladmm.physics._base import Physics

from ._arrays import ArrayDataModule
from ._base import DataModule

PUBLIC_DATA = {f"paladmm.{entry.partition(':')[2]}": entry for entry in DATA.values()}
_ARRAYS = ("clean", "measured", "sigma", "groups")


def build_data(
    spec: Mapping[str, Any],
    physics: Physics,
    seed: int,
    trust: bool,
    receiver: Receiver = NO_RECEIVER,
) -> DataModule:
    """Returns the DataModule of a spec. `kind` is short for the `_target_` of a built-in one.

    The run's `seed` orders the training batches. It draws the data too, unless the spec has one.
    A calibrated `receiver` is taken out of `data.measured`.
    """
    if (target := spec.get(TARGET)) is None:
        kind = resolve(DATA[require_choice("data.kind", spec.get("kind"), DATA)])
    elif target in PUBLIC_DATA:
        kind = resolve(PUBLIC_DATA[target])
    else:
        kind = find_target("data", spec, trust)
    if not (isinstance(kind, type) and issubclass(kind, DataModule)):
        raise InputError(f"data.{TARGET} must name a subclass of paladmm.DataModule")
    settings = {key: value for key, value in spec.items() if key not in (TARGET, "kind")}
    own_seed = settings.pop("seed", None)
    own_seed = seed if own_seed is None else require_count("data.seed", own_seed, at_least=0)
    is_measured = issubclass(kind, ArrayDataModule) and spec.get("measured") is not None
    if is_measured and receiver != NO_RECEIVER:
        settings["_receiver"] = receiver
    data = kind(physics, seed=own_seed, **settings)
    data.training_seed = seed
    return data


def data_spec(data: DataModule) -> dict[str, Any]:
    """Returns the spec that `build_data` takes. Arrays that were given in memory are left out."""
    kind = name_of(type(data), DATA)
    spec: dict[str, Any] = {"kind": kind} if kind else {TARGET: spec_of(data)[TARGET]}
    for key, value in data.settings:
        is_in_memory = hasattr(value, "shape") or (
            key in _ARRAYS and not isinstance(value, str | os.PathLike | int | float | list)
        )
        spec[key] = None if is_in_memory else as_plain(value)
    return spec | {"seed": None}
