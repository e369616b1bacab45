"""Choosing a device, and leaving the caller's random generators on it alone."""

import contextlib
import copy
import logging
import pickle
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ._errors import InputError, first_line

_log = logging.getLogger(__name__)

CPU = torch.device("cpu")
_M = TypeVar("_M", bound=nn.Module)
_NAMES_A_DEVICE = re.compile(r"device|cpu|cuda|mps|weight type", re.I)
_CURE = "write t.to(x.device) for each tensor t that it uses, or make them a torch module's buffers"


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


@contextlib.contextmanager
def in_eval_mode(*parts: Any) -> Iterator[None]:
    """Keeps dropout off and running statistics fixed for the block."""
    modules = (part.modules() for part in parts if isinstance(part, nn.Module))
    training = [module for own in modules for module in own if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def keep_buffers(*parts: nn.Module) -> Callable[[], None]:
    """Returns a function that puts back the running statistics of the layers in training."""
    layers = (layer for part in parts for layer in part.modules() if layer.training)
    kept = [(own, own.clone()) for layer in layers for own in layer.buffers(recurse=False)]

    def put_back() -> None:
        for own, earlier in kept:
            own.data.copy_(earlier)  # unseen by autograd, as BatchNorm's own updates are

    return put_back


def on_device(module: _M, device: torch.device) -> _M:
    """Returns the module itself if it is there already, or else a copy."""
    if all(tensor.device == device for tensor in tensors_of(module)):
        return module
    with torch.inference_mode(False):
        return move(copy.deepcopy(module), device)


class _DeviceSpy(TorchFunctionMode):
    """Notes the devices of the tensors that a function works with."""

    def __init__(self) -> None:
        super().__init__()
        self.devices: set[torch.device] = set()

    def __torch_function__(self, function: Any, _: Any, given: Any = (), named: Any = None) -> Any:
        leaves = tree_leaves((given, named))
        self.devices |= {leaf.device for leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim}
        return function(*given, **named or {})


def call_where_it_works(
    function: Callable[..., Any], places: dict[Any, torch.device], name: str, *given: Any
) -> Any:
    """Calls a user's function; on the device of the tensors that it holds, if those cannot move.

    A function's stored tensors stay where they were made, but `fit` simulates on the CPU and may
    train on a GPU. The result comes back to the arguments' device. `places` notes what was found.
    """
    if (device := _device_of(given)) is None:
        return function(*given)
    if (name, device) not in places:
        try:
            return function(*given)
        except RuntimeError as error:
            if not _NAMES_A_DEVICE.search(str(error)):
                raise
            with contextlib.suppress(RuntimeError), _DeviceSpy() as spy:
                function(*given)
            if not (others := spy.devices - {device}):
                raise
        places[name, device] = min(others, key=str)
        if places[name, device] == CPU:
            _log.warning(
                f"paladmm: warning: the physics runs on the CPU and not on {device}, as it makes "
                f"or holds a tensor there; {_CURE}"
            )
    place = places[name, device]
    try:
        result = function(*tree_map_only(Tensor, lambda part: part.to(place), given))
    except RuntimeError as error:
        if not _NAMES_A_DEVICE.search(str(error)):
            raise
        raise InputError(f"the physics mixes devices ({first_line(error)}); {_CURE}") from error
    return tree_map_only(Tensor, lambda part: part.to(device), result)


def _device_of(given: tuple[Any, ...]) -> torch.device | None:
    """Returns the device of the first argument, which may be a dict of tensors."""
    first = given[0] if given else None
    first = next(iter(first.values()), None) if isinstance(first, dict) else first
    return first.device if isinstance(first, Tensor) else None


def _generators_of(device: torch.device) -> Any:
    backend = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
    return backend if hasattr(backend, "get_rng_state") else None


@contextlib.contextmanager
def kept_generators(device: torch.device = CPU) -> Iterator[None]:
    """Restores the CPU's and the device's random generators after the block."""
    own = [] if _generators_of(device) is None else [device]
    with torch.random.fork_rng(own, device_type=device.type if own else "cpu"):
        yield


@contextlib.contextmanager
def kept_determinism() -> Iterator[None]:
    """Restores what Lightning's `deterministic` and `benchmark` set for the whole process."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        if torch.get_deterministic_debug_mode() != mode:  # setting it imports the compiler
            torch.use_deterministic_algorithms(mode > 0, warn_only=mode == 1)
        torch.backends.cudnn.benchmark = benchmark


def seed_generators(seed: int, device: torch.device = CPU) -> None:
    """Seeds the CPU and one device. `torch.manual_seed` would reseed every GPU."""
    torch.default_generator.manual_seed(seed)
    if hasattr(backend := _generators_of(device), "manual_seed"):
        backend.manual_seed(seed)
