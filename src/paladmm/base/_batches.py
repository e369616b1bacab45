"""Per-sample arithmetic on batches whose first axis is the sample."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from ._errors import InputError

_NAMED = 6  # readings in a message


def as_tensor(values: Any, name: str = "the input") -> Tensor:
    """Returns a tensor as it is, or a copy of an array with any strides and NaN where masked."""
    if isinstance(values, Tensor):
        return values
    try:
        if np.ma.is_masked(values):
            values = values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
        array = np.asarray(values)
        tensor = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from error
    return tensor


def in_precision(batch: Tensor, real: torch.dtype) -> Tensor:
    return batch.to(real.to_complex() if batch.is_complex() else real)


def off_the_cpu(values: Any) -> Tensor | None:
    """Returns an empty real tensor like the first of any nest of them that is on another device."""
    for leaf in torch.utils._pytree.tree_leaves(values):
        if isinstance(leaf, Tensor) and not leaf.is_cpu:
            is_double = leaf.dtype in (torch.float64, torch.complex128)
            return leaf.new_zeros(0, dtype=torch.float64 if is_double else torch.float32)
    return None


def on_device_of(other: Tensor, batch: Tensor) -> Tensor:
    """Returns a batch with another's precision and device. Some devices have no float64."""
    if batch.is_cpu:
        return in_precision(batch, other.real.dtype).to(other.device)
    return in_precision(batch.to(other.device), other.real.dtype)


def nan_to_zero(batch: Tensor) -> Tensor:
    """Returns `batch.nan_to_num()`, which Apple's GPUs lack for complex numbers."""
    if not batch.is_complex():
        return batch.nan_to_num()
    return torch.complex(batch.real.nan_to_num(), batch.imag.nan_to_num())


def widened(batch: Tensor) -> Tensor:
    return in_precision(batch, torch.float64)


def at_least_single(batch: Tensor) -> Tensor:
    """Returns half precision, as autocast hands it on, as float32: a PDE solver needs that much."""
    return batch.float() if batch.dtype in (torch.float16, torch.bfloat16) else batch


def no_autocast(batch: Tensor) -> torch.autocast:
    kind = batch.device.type
    return torch.autocast(kind if torch.amp.is_autocast_available(kind) else "cpu", enabled=False)


_P = ParamSpec("_P")
_R = TypeVar("_R")


def takes_arrays(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Lets a method take NumPy arrays for its tensors, and keeps autocast away from it."""

    def convert(value: Any) -> Any:
        is_array = isinstance(value, np.ndarray | Tensor)
        return at_least_single(as_tensor(value)) if is_array else value

    @functools.wraps(method)
    def converting(*given: Any, **named: Any) -> _R:
        given, named = tuple(map(convert, given)), {k: convert(v) for k, v in named.items()}
        first = next((value for value in given if isinstance(value, Tensor)), None)
        if first is None or not torch._C._is_any_autocast_enabled():
            return method(*given, **named)
        with no_autocast(first):
            return method(*given, **named)

    return converting


def real_rows(batch: Tensor) -> Tensor:
    """Returns each sample as one row of real numbers. A complex entry gives two."""
    return (torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch).flatten(1)


def from_real_rows(rows: Tensor, like: Tensor) -> Tensor:
    """Returns the inverse of `real_rows`, for samples like those of the batch `like`."""
    parts = rows.view(len(rows), *like.shape[1:], -1)
    return torch.view_as_complex(parts) if like.is_complex() else parts[..., 0]


def squared_norm(batch: Tensor) -> Tensor:
    """Returns ‖·‖² of each sample, real or complex."""
    parts = torch.view_as_real(batch.resolve_conj()) if batch.is_complex() else batch
    return parts.square().unsqueeze(-1).flatten(1).sum(1)


def mean_square(batch: Tensor) -> Tensor:
    return squared_norm(batch) / batch.shape[1:].numel()


def norm(batch: Tensor) -> Tensor:
    """Returns ‖·‖ of each sample, even where its square would overflow or vanish."""
    peak = batch.abs().flatten(1).amax(1).clamp(min=torch.finfo(batch.real.dtype).tiny)
    return peak * squared_norm(batch / per_sample(peak, batch)).sqrt()


def root_mean_square(batch: Tensor) -> Tensor:
    """Returns each sample's RMS, even in SI units whose squares do not fit in float32."""
    power = mean_square(batch)
    safe = norm(batch) / batch.shape[1:].numel() ** 0.5
    return power.sqrt().where((power > 1e-30) & (power < 1e30), safe)


def inner_product(first: Tensor, second: Tensor) -> Tensor:
    """Returns Re⟨first, second⟩ of each sample."""
    return (first.conj() * second).real.flatten(1).sum(1)


def per_sample(values: Tensor, batch: Tensor) -> Tensor:
    """Returns one value a sample, or one an entry, shaped to broadcast against `batch`."""
    if values.shape == batch.shape:
        return values
    return values.reshape(-1, *[1] * (batch.ndim - 1))


def neighbourhood_mean(planes: Tensor) -> Tensor:
    """Returns the mean over three entries along each axis of the grid in (B, channels, *grid)."""
    for axis in range(2, planes.ndim):
        padded = torch.cat([planes.narrow(axis, 0, 1), planes, planes.narrow(axis, -1, 1)], axis)
        before, here, after = (padded.narrow(axis, k, planes.shape[axis]) for k in range(3))
        planes = (before + here + after) / 3
    return planes


def seeded_noise(like: Tensor, seed: int) -> Tensor:
    """Returns unit-variance noise, and leaves the global generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)


def marked(chosen: Tensor) -> list[int]:
    """Returns the places of a mask's samples."""
    return chosen.nonzero().flatten().tolist()


def name_samples(chosen: Tensor) -> str:
    """Returns the samples of a mask in words, such as "samples 0, 3", or nothing if it has none."""
    indices = marked(chosen)
    if len(indices) <= 1:
        return f"sample {indices[0]}" if indices else ""
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return f"samples {', '.join(map(str, indices[:5]))}{more}"


def name_readings(chosen: Tensor, parts: dict[str, Tensor] | None = None) -> str:
    """Returns a batch's mask in words, such as "readings [3], [17]". It may have named `parts`."""
    places = sorted(
        (sample, index, name)
        for name, part in (parts or {"": chosen}).items()
        for sample, *index in part.nonzero()[:_NAMED].tolist()
    )[:_NAMED]
    words = [f"{name}{index}" + f" of sample {k}" * (len(chosen) > 1) for k, index, name in places]
    count = int(chosen.sum())
    more = f" and {count - len(places)} more" * (count > len(places))
    return f"reading{'s' * (count > 1)} {', '.join(words)}{more}"
