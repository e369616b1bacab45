"""A second device, "fake", that computes on the CPU and keeps CUDA's rules.

Its tensors do not mix with the CPU's, have no `.numpy()` and take no CPU generator. Like Apple's
MPS, it has no float64. Importing this registers it for the whole process.
"""

import collections
import contextlib
import functools

import torch
from pytorch_lightning.accelerators import Accelerator, AcceleratorRegistry
from pytorch_lightning.strategies import SingleDeviceStrategy, StrategyRegistry
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten
counts = collections.Counter()  # of "operations", "uploads" and "waits"
_WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.is_nonzero}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class _Backend(_DummyBackendModule):
    generator = torch.Generator()

    def manual_seed(self, seed):
        self.generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device(self, device):
        return contextlib.nullcontext()


_setup_privateuseone_for_python_backend("fake", _Backend())
DEVICE = torch.device("fake", 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError("the device fake has no float64")
        held = held.resolve_conj().resolve_neg()
        layout = held.shape, held.stride(), held.storage_offset()
        wrapper = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=DEVICE)
        wrapper.held = held
        return wrapper

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a fake:0 tensor to numpy; use Tensor.cpu() first")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, positional=(), named=None):
        named, kind = dict(named or {}), operation.overloadpacket
        if _is_composite(operation):  # inference mode leaves these to us
            return operation.decompose(*positional, **named)
        _check(operation, positional, named)
        stays = not named.get("device") or torch.device(named["device"]).type == "fake"
        counts["operations"] += not operation.is_view
        counts["waits"] += kind in _WAITING or not stays
        if "device" in named:
            named["device"] = torch.device("cpu")
        if kind is aten.copy_:
            counts["uploads"] += not isinstance(positional[1], cls)
            counts["waits"] += not isinstance(positional[0], cls)
        result = operation(*_unwrapped(positional), **{k: _unwrapped(v) for k, v in named.items()})
        if kind.__name__.endswith("_") and torch.Tag.inplace_view not in operation.tags:
            return None if result is None else positional[0]
        if torch.Tag.inplace_view in operation.tags:
            with torch.utils._mode_utils.no_dispatch():
                positional[0].as_strided_(result.shape, result.stride(), result.storage_offset())
            return positional[0]
        with torch.inference_mode(positional[0].is_inference()) if operation.is_view else _AS_IS:
            return _wrapped(result) if stays else result


_AS_IS = contextlib.nullcontext()


@functools.cache
def _is_composite(operation):
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    return operation.has_kernel_for_dispatch_key(key)


# These three run for every operation, where torch's own pytrees would take most of the time.
def _unwrapped(value):
    if type(value) in (list, tuple):
        return [_unwrapped(part) for part in value]
    return value.held if isinstance(value, OnDevice) else value


def _wrapped(value):
    if isinstance(value, (list, tuple)):
        return type(value)([_wrapped(part) for part in value])
    return OnDevice(value) if isinstance(value, torch.Tensor) else value


def _leaves(values):
    for value in values:
        yield from value if type(value) in (list, tuple) else [value]


def _check(operation, positional, named):
    kind = operation.overloadpacket
    if kind in _INDEXING:  # indices may be on the CPU
        positional = (positional[0], *positional[2:])
        if not isinstance(positional[0], OnDevice):
            raise RuntimeError("indices should be on the CPU, like the indexed tensor")
    if operation is aten.median.dim and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("median with indices has no deterministic implementation")
    if kind in (aten.nan_to_num, aten.nan_to_num_) and positional[0].is_complex():
        raise RuntimeError("nan_to_num takes no complex numbers here, as on MPS under torch 2.10")
    for value in _leaves([*positional, *named.values()]):
        if isinstance(value, torch.Generator):
            raise RuntimeError("expected a 'fake' device type for generator but found 'cpu'")
        is_foreign = torch.is_tensor(value) and not isinstance(value, OnDevice) and value.ndim
        if is_foreign and kind is not aten.copy_:
            raise RuntimeError(f"{operation} found tensors on two devices, fake:0 and cpu")


def _factory(operation):
    def make(*positional, **named):
        return OnDevice(operation(*positional, **named | {"device": "cpu"}))

    return make


def _upload(source, target, non_blocking=False):
    counts["uploads"] += 1
    target.held.copy_(source)
    return target


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _upload, "PrivateUse1")
for _operation in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
    *(aten.linspace.default, aten.logspace.default, aten.fft_fftfreq.default),
):
    _library.impl(_operation, _factory(_operation), "PrivateUse1")


class _Accelerator(Accelerator):
    setup_device = teardown = lambda *arguments: None
    parse_devices = staticmethod(lambda devices: 1)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "fake")


AcceleratorRegistry.register("fake", _Accelerator)
StrategyRegistry.register("on_fake", SingleDeviceStrategy, device=DEVICE)
