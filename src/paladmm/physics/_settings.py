"""Reading a physics' settings and precision, and making copies with others."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from paladmm.base._batches import widened
from paladmm.base._built_in import name_of
from paladmm.base._devices import move, tensors_of
from paladmm.base._errors import InputError, suggest
from paladmm.base._recorded import arguments_of

from ._base import Physics, Wrapper, as_physics, operator_of
from .sensors._sensors import Sensors


def settings_of(physics: Physics) -> dict[str, Any]:
    """Returns the arguments of a physics, then the other numbers and tensors that it holds."""
    if isinstance(physics, Sensors):
        return {f"{n}.{k}": v for n in physics.names for k, v in settings_of(physics[n]).items()}
    operator = operator_of(physics)
    held = dict(getattr(operator, "__dict__", {}))
    if isinstance(operator, nn.Module):
        held |= operator.state_dict()
    numbers = {k: v for k, v in held.items() if type(v) is float or isinstance(v, Tensor)}
    public = {k: v for k, v in numbers.items() if k.isidentifier() and k[0] != "_"}
    arguments = {} if inspect.isroutine(operator) else arguments_of(operator)
    return arguments if name_of(type(operator)) else public | arguments


def with_settings(physics: Physics, changes: Mapping[str, Any]) -> Physics:
    """Returns a copy with other values, built anew as a constructor may derive more from them."""
    if isinstance(physics, Wrapper):
        wrapper = copy.copy(physics)
        wrapper._modules = {"inner": with_settings(physics.inner, changes)}
        return wrapper
    operator, known = operator_of(physics), settings_of(physics)
    for name in changes:
        if name not in known:
            raise InputError(f"the physics has no setting {name}; {suggest(name, known)}")
    if isinstance(physics, Sensors):
        own = {name: changes_of_sensor(name, changes) for name in physics.names}
        return Sensors(
            {n: with_settings(physics[n], own[n]) if own[n] else physics[n] for n in own}
        )
    arguments = arguments_of(operator)
    attributes = {name: value for name, value in changes.items() if name not in arguments}
    if len(attributes) == len(changes) or not _can_rebuild(operator, arguments):
        changed, attributes = copy.deepcopy(operator), dict(changes)
    else:
        changed = _rebuilt(operator, arguments, changes)
    set_attributes(changed, attributes)
    return as_physics(changed).requires_grad_(False).eval()


def changes_of_sensor(name: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Returns one sensor's share of the changes, which are written SENSOR.SETTING."""
    return {k.partition(".")[2]: v for k, v in changes.items() if k.partition(".")[0] == name}


def set_attributes(operator: Any, values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if isinstance(held := getattr(operator, name), Tensor):
            held.data = torch.as_tensor(value).to(held).reshape(held.shape)
        else:
            setattr(operator, name, value)


def _can_rebuild(operator: Any, arguments: dict[str, Any]) -> bool:
    try:
        inspect.signature(type(operator).__init__).bind(operator, **arguments)
    except TypeError:
        return False
    return True


def _as_given(value: Any, earlier: Any) -> Any:
    return torch.as_tensor(value).to(earlier) if isinstance(earlier, Tensor) else value


def _rebuilt(operator: Any, arguments: dict[str, Any], changes: Mapping[str, Any]) -> Any:
    def build(values: Mapping[str, Any]) -> Any:
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(0)
            return type(operator)(**{k: values.get(k, v) for k, v in arguments.items()})

    changed = build({k: _as_given(v, arguments.get(k)) for k, v in changes.items()})
    if isinstance(operator, nn.Module) and (state := operator.state_dict()):
        # A tensor that the change does not reach was drawn at random or loaded: it stays.
        same, new = build({}).state_dict(), changed.state_dict()
        kept = {k: v for k, v in state.items() if k in new and same[k].cpu().equal(new[k].cpu())}
        changed.load_state_dict(kept, strict=False)
        if works_in_double(operator):
            to_double(changed)
    held = next(tensors_of(operator), None)
    return changed if held is None else move(changed, held.device)


def works_in_double(operator: Any) -> bool:
    """Whether a physics holds float64 tensors, with which float32 signals would not mix."""
    return any(held.dtype in (torch.float64, torch.complex128) for held in tensors_of(operator))


def to_double(module: nn.Module) -> nn.Module:
    """Converts a module to double precision, with the complex tensors that `double` skips."""
    return module._apply(lambda t: widened(t) if t.is_floating_point() or t.is_complex() else t)
