"""Named parts, such as a dict of fields and single numbers, as rows of real numbers."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import real_rows

from ._base import Wrapper

WHOLE = "x"  # the name of a signal that is no dict

Form = list[int]  # whether a part is complex, then the shape of one sample
Layout = dict[str, Form]


def form_of(batch: Tensor) -> Form:
    return [int(batch.is_complex()), *batch.shape[1:]]


def spans_of(layout: Layout) -> Iterator[tuple[str, slice]]:
    """Yields each part's place in a row. A complex entry takes two places."""
    start = 0
    for name, (is_complex, *shape) in layout.items():
        end = start + math.prod(shape) * (1 + is_complex)
        yield name, slice(start, end)
        start = end


def in_form(rows: Tensor, form: Form) -> Tensor:
    """Returns the batch that one part's rows stand for."""
    is_complex, *shape = form
    if is_complex:
        return torch.complex(*rows.reshape(len(rows), *shape, 2).unbind(-1))
    return rows.reshape(len(rows), *shape)


class Packing:
    """The map between a dict of batches and one row for each sample."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @classmethod
    def of(cls, parts: Mapping[str, Tensor]) -> "Packing":
        return cls({name: form_of(part) for name, part in parts.items()})

    def spans(self) -> Iterator[tuple[str, slice]]:
        return spans_of(self.layout)

    def pack(self, parts: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([real_rows(parts[name].unsqueeze(-1)) for name in self.layout], 1)

    def unpack(self, rows: Tensor) -> dict[str, Tensor]:
        return {name: in_form(rows[:, span], self.layout[name]) for name, span in self.spans()}


class OnRows(Wrapper):
    """A physics of dicts, as one of rows."""

    def __init__(self, inner: Any, packing: Packing) -> None:
        super().__init__(inner)
        self.packing = packing

    def forward(self, x: Tensor, *conditions: Tensor) -> Tensor:
        return self.inner(self.packing.unpack(x), *conditions)
