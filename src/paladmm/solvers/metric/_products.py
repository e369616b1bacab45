"""Products of a few rows with a large, fixed matrix, at about the speed of reading it once.

`@` defines them. A BLAS rearranges the matrix anew for each product, which with so few rows is most
of the work, so on a CPU oneDNN is given it once, in its own layout. PyTorch has those operators for
its compiler, and does not promise them: wherever they fail, `@` is used.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_FEWEST_ENTRIES = 2**19  # a smaller matrix stays in the cache, where `@` is as fast
_MOST_ENTRIES = 2**25  # of all the matrices that are packed, each twice over
_MOST_ROWS, _USUAL_ROWS = 64, 8


class _Packed(NamedTuple):
    """A matrix as oneDNN reads it, for v @ matrix and for v @ matrix.T."""

    plain: Tensor
    transposed: Tensor
    version: int


_packed: Any = WeakIdKeyDictionary()


def coordinates(v: Tensor, axes: Tensor) -> Tensor:
    """Returns v @ axes."""
    if (packed := _packed_form(axes, v)) is None:
        return v @ axes
    return _Product.apply(v, packed.plain, packed.transposed)


def combination(weights: Tensor, axes: Tensor) -> Tensor:
    """Returns weights @ axes.T."""
    if (packed := _packed_form(axes, weights)) is None:
        return weights @ axes.T
    return _Product.apply(weights, packed.transposed, packed.plain)


def _is_worth_packing(rows: Tensor, axes: Tensor) -> bool:
    return (
        axes.numel() >= _FEWEST_ENTRIES
        and 0 < len(rows) <= _MOST_ROWS
        and rows.dtype == axes.dtype == torch.float32
        and rows.device.type == axes.device.type == "cpu"
        and bool(torch.backends.mkldnn.enabled)
        and _can_pack()
    )


def _packed_form(axes: Tensor, rows: Tensor) -> _Packed | None:
    if not _is_worth_packing(rows, axes):
        return None
    if axes not in _packed and sum(known.numel() for known in [axes, *_packed]) > _MOST_ENTRIES:
        return None
    version = 0 if axes.is_inference() else axes._version  # it counts changes in place
    if axes not in _packed or _packed[axes].version != version:
        with torch.inference_mode(False):
            _packed[axes] = _Packed(_pack(axes), _pack(axes.T), version)
    return _packed[axes]


def _pack(matrix: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(matrix.T.contiguous(), _USUAL_ROWS)


def _multiply(rows: Tensor, packed: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(rows.contiguous(), packed, None, "none", [], "")


@functools.cache
def _can_pack() -> bool:
    matrix = torch.arange(12, dtype=torch.float32, device="cpu").view(3, 4)
    try:
        return torch.equal(_multiply(matrix.T, _pack(matrix)), matrix.T @ matrix)
    except (AttributeError, RuntimeError, TypeError):
        return False


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, packed: Tensor, transposed: Tensor) -> Tensor:
        ctx.for_backward = transposed, packed
        return _multiply(rows, packed)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *ctx.for_backward), None, None
