"""Signals that are a dict of fields and lone numbers, as rows of real numbers."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import real_rows

from ._base import Wrapper

WHOLE = "x"  # the name of a signal that is no dict


class Packing:
    """Where each named part of a batch lies in a row. A complex entry takes two places."""

    def __init__(self, parts: Mapping[str, Tensor]) -> None:
        self._forms = {name: (part.shape[1:], part.is_complex()) for name, part in parts.items()}

    @classmethod
    def of(cls, layout: Mapping[str, list[int]]) -> "Packing":
        """Returns the packing that has this `layout`."""
        kinds = (torch.float32, torch.complex64)
        return cls({k: torch.empty(0, *v[1:], dtype=kinds[v[0]]) for k, v in layout.items()})

    @property
    def layout(self) -> dict[str, list[int]]:
        """For each part: whether it is complex, then a sample's shape."""
        return {name: [int(form[1]), *form[0]] for name, form in self._forms.items()}

    def spans(self) -> Iterator[tuple[str, slice]]:
        start = 0
        for name, (shape, is_complex) in self._forms.items():
            yield name, slice(start, start := start + math.prod(shape) * (1 + is_complex))

    def pack(self, parts: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([real_rows(parts[name].unsqueeze(-1)) for name in self._forms], 1)

    def unpack(self, rows: Tensor) -> dict[str, Tensor]:
        parts = {}
        for name, span in self.spans():
            shape, is_complex = self._forms[name]
            pairs = rows[:, span].reshape(len(rows), *shape, 1 + is_complex).unbind(-1)
            parts[name] = torch.complex(*pairs) if is_complex else pairs[0]
        return parts


class OnRows(Wrapper):
    """A physics of dicts, as one of rows."""

    def __init__(self, inner: Any, packing: Packing) -> None:
        super().__init__(inner)
        self.packing = packing

    def forward(self, x: Tensor, *conditions: Tensor) -> Tensor:
        return self.inner(self.packing.unpack(x), *conditions)
