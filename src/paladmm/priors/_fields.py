"""A small U-Net for any number of fields on a grid of one, two or three axes."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from paladmm.base import _limits
from paladmm.base._batches import neighbourhood_mean, takes_arrays
from paladmm.base._errors import InputError, require_count

from ._base import Prior, Prox, SideInformation
from ._learned import require_weights

_DETAIL, _CHANGE, _CORRECTION = 4.0, 4.0, 0.1  # bring inputs and outputs near unit size
_REMEMBERED = 0.25
_KINDS = 5  # of input, for each field: itself, its detail, its change, and the two maps


@dataclass
class _Memory:
    output: Tensor | None
    features: Tensor | None = None
    places: Tensor | None = None  # what the maps and the grid add, which is the same in every call


class FieldUNet(Prior):
    """The denoiser v + net(v), for fields of about unit size and of shape (B, fields, *grid).

    One network serves all iterations, and hands its activations from each to the next. Its other
    inputs are the iteration, the place on the grid, and how well the data decides each entry.

    Args:
        iterations: how many times it is called in a solve.
        fields, dims: the number of fields, and of the grid's axes.
        width: channels at the finest level. Each coarser level has `growth` more.
        levels: how often the grid is halved.
        patch: the finest level takes blocks of so many entries a side.
        features: how many numbers on each sample it follows, such as its conditions.
    """

    def __init__(
        self,
        iterations: int,
        fields: int = 1,
        dims: int = 2,
        width: int = 32,
        levels: int = 2,
        patch: int = 1,
        growth: int = 0,
        features: int = 0,
    ) -> None:
        super().__init__()
        self._iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)
        self._channels = require_count("fields", fields, at_most=_limits.CHANNELS)
        self._dims = require_count("dims", dims, at_most=3)
        self._patch = require_count("patch", patch, at_most=64)
        require_count("width", width, at_most=_limits.CHANNELS)
        require_count("growth", growth, 0, _limits.CHANNELS)
        widths = [width + growth * k for k in range(require_count("levels", levels, 0, 12) + 1)]
        block = fields * patch**dims
        require_weights(
            3**dims * (2 * len(widths) * widths[-1] ** 2 + (_KINDS + 1) * block * width)
        )
        kind = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[dims - 1]

        def layer(inputs: int, outputs: int, size: int = 3) -> nn.Module:
            return kind(inputs, outputs, size, padding=size // 2, bias=False)

        def resize(inputs: int, outputs: int) -> nn.Module:
            return layer(inputs, outputs, 1) if growth else nn.Identity()

        self.entry, self.place = layer(3 * block, width), layer(2 * block + dims, width, 1)
        self.down = nn.ModuleList(layer(count, count) for count in widths)
        self.up = nn.ModuleList(layer(count, count) for count in widths[: max(1, levels)])
        self.widen = nn.ModuleList(resize(*pair) for pair in itertools.pairwise(widths))
        self.narrow = nn.ModuleList(resize(*pair[::-1]) for pair in itertools.pairwise(widths))
        self.output = kind(width, block, 3, padding=1, bias=False)
        nn.init.zeros_(self.output.weight)
        self._widths = [width, *widths, *widths[: len(self.up)][::-1]]
        self.biases = nn.Parameter(torch.zeros(iterations, sum(self._widths)))
        # For augmented samples. Checkpoints hold it under this name.
        self.imagined_biases = nn.Parameter(torch.zeros(sum(self._widths)))
        self._follows = require_count("features", features, 0, _limits.CHANNELS)
        if features:
            self.feature_biases = nn.Parameter(torch.zeros(features, sum(self._widths)))

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        return self._denoise(0, SideInformation(), _Memory(None), v, tau)

    def prox_sequence(self, clues: SideInformation) -> Iterator[Prox]:
        memory = _Memory(clues.last)
        for call in itertools.count(clues.first):
            yield functools.partial(self._denoise, min(call, self._iterations - 1), clues, memory)

    def _denoise(
        self, call: int, side: SideInformation, memory: _Memory, v: Tensor, tau: Tensor
    ) -> Tensor:
        if v.ndim != self._dims + 2 or v.shape[1] != self._channels or v.is_complex():
            raise InputError(
                f"the prior takes {self._channels} real fields on {self._dims} axes, "
                f"got {v.dtype} of shape {tuple(v.shape)}"
            )
        bias = self.biases[call][None]
        if side.is_augmented is not None:
            bias = bias + side.is_augmented[:, None] * self.imagined_biases
        if self._follows and side.features is not None:
            bias = bias + side.features @ self.feature_biases
        biases = iter(bias.view(*bias.shape, *[1] * self._dims).split(self._widths, 1))
        change = v if memory.output is None else v - memory.output
        seen = self._in_blocks(
            torch.cat([v, _DETAIL * (v - neighbourhood_mean(v)), _CHANGE * change], 1)
        )
        if memory.places is None:
            memory.places = self._placed(side.maps, v)
        # In place, as a pass over fresh memory takes a fifth as long as a convolution does.
        features = self.entry(seen).add_(memory.places).add_(next(biases))
        if memory.features is not None:
            features.add_(memory.features, alpha=_REMEMBERED)
        features = features.relu_()
        skipped = []
        for level, layer in enumerate(self.down):
            if level:
                skipped.append(features)
                features = self.widen[level - 1](self._halved(features))
            features = features + layer(features).add_(next(biases)).relu_()
        for level, layer in reversed(list(enumerate(self.up))):
            if skipped:
                finer = skipped.pop()
                features = interpolate(self.narrow[level](features), finer.shape[2:]).add_(finer)
            features = features + layer(features).add_(next(biases)).relu_()
        memory.features = features
        memory.output = v + _CORRECTION * self._from_blocks(self.output(features), v.shape)
        return memory.output

    def _placed(self, maps: Tensor | None, v: Tensor) -> Tensor:
        maps = v.new_zeros(1, 2 * self._channels, *v.shape[2:]) if maps is None else maps
        blocks = self._in_blocks(maps)
        axes = (
            torch.linspace(-1, 1, size, device=v.device, dtype=v.dtype) for size in blocks.shape[2:]
        )
        places = torch.stack(torch.meshgrid(*axes, indexing="ij"))
        both = torch.cat([blocks, places.expand(len(blocks), *places.shape)], 1)
        return self.place(self._for_convolution(both))

    def _halved(self, features: Tensor) -> Tensor:
        if self._dims == 2:
            return nn.functional.avg_pool2d(features, 2, ceil_mode=True)
        features = self._padded(features, 2)
        for axis in range(2, features.ndim):  # avg_pool3d has no deterministic gradient on CUDA
            features = features.unflatten(axis, (-1, 2)).mean(axis + 1)
        return features

    def _padded(self, values: Tensor, multiple: int) -> Tensor:
        sides = [side for size in values.shape[:1:-1] for side in (0, -size % multiple)]
        return pad(values, sides, mode="replicate") if any(sides) else values

    def _in_blocks(self, values: Tensor) -> Tensor:
        if self._patch > 1:
            values = self._padded(values, self._patch)
            for axis in range(2, values.ndim):
                values = (
                    values.unflatten(axis, (-1, self._patch)).movedim(axis + 1, 2).flatten(1, 2)
                )
        return self._for_convolution(values)

    def _for_convolution(self, values: Tensor) -> Tensor:
        return values.contiguous(memory_format=torch.channels_last) if self._dims == 2 else values

    def _from_blocks(self, values: Tensor, shape: torch.Size) -> Tensor:
        for axis in reversed(range(2, len(shape))) if self._patch > 1 else ():
            values = (
                values.unflatten(1, (-1, self._patch)).movedim(2, axis + 1).flatten(axis, axis + 1)
            )
            values = values.narrow(axis, 0, shape[axis])
        return values


def sized_for(shape: list[int]) -> dict[str, int]:
    """Returns the arguments that suit fields of this shape, (fields, *grid)."""
    fields, *grid = shape
    patch = 1
    while math.prod(-(-side // patch) for side in grid) > (4096 if patch > 1 else 1024):
        patch *= 2
    levels = min(5, max(0, math.ceil(math.log2(max(grid) / patch / 6))))
    width = max(16 if len(grid) == 3 else 32, min(64, 2 * fields * patch ** len(grid)))
    return {"fields": fields, "dims": len(grid), "width": width, "levels": levels, "patch": patch}
