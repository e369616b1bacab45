"""A physics F(x, c), where each measurement has its own known conditions c."""

import copy
from typing import Any

from torch import Tensor

from paladmm.base._batches import as_tensor, on_device_of
from paladmm.base._errors import InputError

from ._base import Physics, Wrapper, as_physics, uses_autograd
from ._named import OnRows, Packing
from ._per_sample import PerSample
from .sensors._sensors import Sensors


class Conditioned(PerSample, Wrapper):
    """F with a row of conditions for each sample, or one for all; or with none, until `given`."""

    def __init__(self, inner: Physics) -> None:
        super().__init__(inner)
        self.conditions: Tensor | None = None

    def given(self, conditions: Tensor) -> "Conditioned":
        bound = copy.copy(self)
        bound.conditions = conditions
        return bound

    def select(self, samples: list[int]) -> Physics:
        if self.conditions is None or len(self.conditions) == 1:
            return self
        return self.given(self.conditions[samples])

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x, self._rows(x))

    def _rows(self, x: Tensor) -> Tensor:
        if (rows := self.conditions) is None:
            raise InputError("this model needs each measurement's conditions= (--conditions)")
        is_whole = not (rows.is_floating_point() or rows.is_complex())  # it may be an index
        rows = rows.to(x.device) if is_whole else on_device_of(x, rows)
        return rows.expand(len(x), *rows.shape[1:])


class _ConditionedWithVjp(Conditioned):
    def vjp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.inner.vjp(x, v, self._rows(x))


class _ConditionedWithGradient(Conditioned):
    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self.inner.gradient(x, y, self._rows(x))


def as_conditions(
    given: Any, count: int, shape: list[int] | None = None, like: Tensor | None = None
) -> Tensor:
    """Returns a row for each of `count` samples. If its `shape` is known, one may stand for all.

    The rows get the type of `like` if that loses nothing, as an index may be read as a float.
    """
    rows = as_tensor(given, "conditions").detach()
    if like is not None and (rows.to(like.dtype) == rows).all():
        rows = rows.to(like.dtype)
    if shape is not None:
        forms = [[size for size in (n, *shape) if size > 1] for n in (1, count)]
        if rows.ndim > len(shape) and len(rows) == count:  # a column is no row for all
            forms = forms[1:]
        if list(rows.squeeze().shape) in forms:
            rows = rows.reshape(-1, *shape).expand(count, *shape)
    if rows.shape[:1] != (count,) or shape not in (None, list(rows.shape[1:])):
        wanted = f"{count} rows" if shape is None else f"shape {(count, *shape)}"
        raise InputError(
            f"conditions must have {wanted}, one for each sample; got {tuple(rows.shape)}"
        )
    if not rows.isfinite().all():
        raise InputError("conditions has NaN or infinite values")
    return rows


def conditions_in(physics: Physics) -> Tensor | None:
    return physics.conditions if isinstance(physics, Conditioned) else None


def adapted(physics: Any, parts: dict[str, list[int]] | None, has_conditions: bool) -> Physics:
    """Returns a user's physics as one of rows, which hold the named `parts`, and of conditions."""
    physics = as_physics(physics)
    if isinstance(physics, Sensors):
        if has_conditions:
            raise InputError("conditions cannot go with Sensors; join the readings in one physics")
        members = {name: adapted(physics[name], parts, False) for name in physics.names if parts}
        return Sensors(members) if parts else physics
    if isinstance(physics, Wrapper):
        return physics
    if parts and not uses_autograd(physics):
        raise InputError("signals with named parts need a physics in PyTorch, or a BlackBox")
    physics = OnRows(physics, Packing(parts)) if parts else physics
    return _kind_for(physics)(physics) if has_conditions else physics


def _kind_for(inner: Physics) -> type[Conditioned]:
    if hasattr(inner, "vjp"):
        return _ConditionedWithVjp
    return Conditioned if uses_autograd(inner) else _ConditionedWithGradient
