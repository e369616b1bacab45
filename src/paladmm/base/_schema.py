"""Checking settings with pydantic, and turning its reports into one line."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from . import _limits
from ._errors import InputError, suggest


def _ascending(bounds: list[float]) -> list[float]:
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise ValueError("should be [lowest, highest]")
    return bounds


Count = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Size = Annotated[int, Field(ge=1, le=_limits.SAMPLES)]
Range = Annotated[list[float], AfterValidator(_ascending)]
PositiveRange = Annotated[list[Positive], AfterValidator(_ascending)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


_S = TypeVar("_S", bound=BaseModel)


def _as_in_yaml(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return list(value) if isinstance(value, tuple) else value


def validated(schema: type[_S], values: Mapping[str, Any], section: str | None = None) -> _S:
    try:
        return schema.model_validate({key: _as_in_yaml(value) for key, value in values.items()})
    except ValidationError as error:
        raise InputError(_describe(error.errors()[0], schema, section)) from None


def _describe(problem: Mapping[str, Any], schema: Any, section: str | None) -> str:
    place = [str(part) for part in problem["loc"]]
    # pydantic puts the failing member of a union into the path.
    key = ".".join(([section, *place] if section else place)[:2])
    if problem["type"] == "extra_forbidden":
        if len(place) > 1:
            schema = schema.model_fields[place[0]].annotation
        return f"unknown key {key}; {suggest(place[-1], getattr(schema, 'model_fields', []))}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "less_than_equal" and problem["ctx"]["le"] > 1:
        return f"{key} is {problem['input']:,}, past the limit of {problem['ctx']['le']:,}"
    reason = problem["msg"].removeprefix("Input ").removeprefix("Value error, ")
    return f"{key} {reason}, got {problem['input']!r}"
