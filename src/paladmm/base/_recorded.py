"""Parts that remember their arguments, so that a checkpoint can build them again."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, Self

from torch import nn

ATTRIBUTES = "_attributes_"  # in a spec: values that are set once the part is built


class Recorded(nn.Module):
    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        part = super().__new__(cls)
        part.__dict__["_given"] = positional, named
        return part

    def __init_subclass__(cls) -> None:
        # `inspect` and `help` would otherwise show the catch-all arguments of `__new__`.
        own = list(inspect.signature(cls.__init__).parameters.values())[1:]
        cls.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]


_signature = functools.lru_cache(maxsize=64)(inspect.signature)  # calibration asks at each trial


def arguments_of(part: Any) -> dict[str, Any]:
    """Returns the arguments that build `part` as it is now. A number that was set later wins.

    Of an object that recorded nothing, these are the attributes that are named like its arguments.
    """
    signature = _signature(type(part).__init__)
    parameters = list(signature.parameters.values())[1:]
    if not isinstance(part, Recorded):
        return {p.name: getattr(part, p.name) for p in parameters if hasattr(part, p.name)}
    bound = signature.bind_partial(part, *part._given[0], **part._given[1])
    bound.apply_defaults()
    found: dict[str, Any] = {}
    for parameter in parameters:
        value = bound.arguments.get(parameter.name)
        if parameter.kind is parameter.VAR_KEYWORD:
            found |= value or {}
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            found[parameter.name] = value
    # A user's class may store an argument in other units under the same name.
    if type(part).__module__.startswith("paladmm."):
        found |= {k: v for k, v in vars(part).items() if k in found and type(v) in (int, float)}
    return found


def as_plain(value: Any) -> Any:
    """Returns `value` in the types that load without running code, or raises TypeError."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is complex:
        return [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): as_plain(item) for key, item in value.items()}
    raise TypeError(f"a {type(value).__name__} is no plain value")
