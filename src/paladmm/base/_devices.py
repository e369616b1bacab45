"""Choosing a device, and leaving the caller's random generators on it alone."""

import contextlib
import copy
import pickle
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ._errors import InputError, first_line

CPU = torch.device("cpu")
_M = TypeVar("_M", bound=nn.Module)


def find_device(name: str | torch.device) -> torch.device:
    try:
        return torch.empty(1, device=name).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"the device {name} cannot be used: {first_line(error)}") from error


def tensors_of(part: Any) -> Iterator[Tensor]:
    """Yields a module's parameters and buffers, and the tensors in its plain attributes."""
    for module in part.modules() if isinstance(part, nn.Module) else []:
        held = (*module.parameters(False), *module.buffers(False), *vars(module).values())
        yield from (value for value in held if isinstance(value, Tensor))


def move(module: _M, device: torch.device) -> _M:
    """Moves a module to a device, with the plain tensor attributes that `to` leaves behind."""
    for member in module.to(device).modules():
        plain = vars(member)
        plain |= {key: value.to(device) for key, value in plain.items() if torch.is_tensor(value)}
    return module


def copy_or_share(module: _M) -> _M:
    """Returns a deep copy, or the module itself if a handle or a lock in it cannot be copied."""
    try:
        return copy.deepcopy(module)
    except (TypeError, RuntimeError, ValueError, pickle.PicklingError):
        return module


@contextlib.contextmanager
def frozen_copy(module: _M) -> Iterator[_M]:
    """Yields a copy without gradients, in eval mode; or else the module, frozen for the block."""
    trainable = [weight for weight in module.parameters() if weight.requires_grad]
    modes = {member: member.training for member in module.modules()}
    try:
        yield copy_or_share(module).requires_grad_(False).eval()
    finally:
        for weight in trainable:
            weight.requires_grad_()
        for member, mode in modes.items():
            member.training = mode


def on_device(module: _M, device: torch.device) -> _M:
    """Returns the module itself if it is there already, or else a copy."""
    if all(tensor.device == device for tensor in tensors_of(module)):
        return module
    with torch.inference_mode(False):
        return move(copy.deepcopy(module), device)


def _generators_of(device: torch.device) -> Any:
    backend = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
    return backend if hasattr(backend, "get_rng_state") else None


@contextlib.contextmanager
def kept_generators(device: torch.device = CPU) -> Iterator[None]:
    """Restores the CPU's and the device's random generators after the block."""
    own = [] if _generators_of(device) is None else [device]
    with torch.random.fork_rng(own, device_type=device.type if own else "cpu"):
        yield


def seed_generators(seed: int, device: torch.device = CPU) -> None:
    """Seeds the CPU and one device. `torch.manual_seed` would reseed every GPU."""
    torch.default_generator.manual_seed(seed)
    if hasattr(backend := _generators_of(device), "manual_seed"):
        backend.manual_seed(seed)
