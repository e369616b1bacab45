"""A small U-Net that works below full resolution, and remembers its last iteration."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle, silu

from paladmm.base import _limits
from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_count, require_number

from ._base import Prior, Prox, SideInformation
from ._colour import dct_matrix, require_images
from ._learned import require_weights

_EMBEDDING = 64
_BLOCK = 4  # pixels a side under one of the coarsest features


@dataclass
class _Memory:
    """What one solve carries from a network to the next."""

    output: Tensor | None = None
    fine: Tensor | None = None
    coarse: Tensor | None = None


def _convolution(inputs: int, outputs: int, size: int = 3) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)


def _local_mean(image: Tensor) -> Tensor:
    """Returns the mean over 5×5 pixels, by shifted sums, several times faster than avg_pool2d."""
    total = pad(image, [2] * 4, mode="replicate")
    for axis in (-2, -1):
        length = total.shape[axis] - 4
        pairs = total.narrow(axis, 0, length + 2) + total.narrow(axis, 1, length + 2)
        last = total.narrow(axis, 4, length)
        total = pairs.narrow(axis, 0, length) + pairs.narrow(axis, 2, length) + last
    return total / 25


class _Stage(nn.Module):
    """A U-Net at half and at quarter resolution. The embedding modulates each layer."""

    def __init__(self, inputs: int, outputs: int, fine: int, coarse: int, depth: int) -> None:
        super().__init__()
        self.entry = _convolution(4 * inputs, fine)
        self.before = _convolution(fine, fine)
        self.down = nn.Conv2d(fine, coarse, 2, stride=2, bias=False)
        self.middle = nn.ModuleList(_convolution(coarse, coarse) for _ in range(depth))
        self.up = nn.ConvTranspose2d(coarse, fine, 2, stride=2, bias=False)
        self.after = _convolution(fine, fine)
        self.output = _convolution(fine, 4 * outputs)
        self._widths = [fine, fine, *[coarse] * depth, fine]
        self.modulation = nn.Linear(_EMBEDDING, 2 * sum(self._widths))
        for weight in (self.output.weight, self.modulation.weight, self.modulation.bias):
            nn.init.zeros_(weight)

    def forward(self, inputs: Tensor, embedding: Tensor, memory: _Memory) -> Tensor:
        halves = self.modulation(embedding)[..., None, None].chunk(2, 1)
        modulations = zip(*(half.split(self._widths, 1) for half in halves), strict=True)

        def activated(layer: nn.Module, features: Tensor) -> Tensor:
            gain, bias = next(modulations)
            return torch.addcmul(bias, layer(features), 1 + gain).relu_()

        blocks = pixel_unshuffle(inputs, 2).contiguous(memory_format=torch.channels_last)
        fine = activated(self.entry, blocks)
        fine = fine if memory.fine is None else fine + memory.fine
        fine = fine + activated(self.before, fine)
        coarse = self.down(fine) if memory.coarse is None else self.down(fine) + memory.coarse
        for layer in self.middle:
            coarse = coarse + activated(layer, coarse)
        fine = fine + self.up(coarse)
        fine = fine + activated(self.after, fine)
        memory.fine, memory.coarse = fine / 2, coarse / 2
        return pixel_shuffle(self.output(fine).contiguous(), 2)


class RecurrentUNet(Prior):
    """The denoiser v + net(v). Each iteration's network hands its activations to the next.

    Args:
        iterations: K.
        channels: 3 for colour, in which case other pictures count as grey ones; or any other count.
        features: how many `solver_features` the physics gives.
        every: a network runs in every so-manieth iteration, the last among them. The others are
            plain gradient steps.
        shared: one network for all of them, in place of one each.
        fine, coarse, depth: channels at half and at quarter resolution, and layers at the latter.
        detail: about how large the corrections are, in the signal's units.
        centre: a typical value of the signal.
        log_floor: if set, it works on log v, for a quantity that spans decades. The real part of v
            is first raised to this. A complex v counts as two channels, with or without it.
    """

    tile_alignment = _BLOCK

    def __init__(
        self,
        iterations: int,
        channels: int = 3,
        features: int = 0,
        every: int = 1,
        shared: bool = False,
        fine: int = 48,
        coarse: int = 64,
        depth: int = 3,
        detail: float = 0.03,
        centre: float = 0.5,
        log_floor: float | None = None,
    ) -> None:
        super().__init__()
        self._iterations = require_count("iterations", iterations, at_most=_limits.ITERATIONS)
        self._every = require_count("every", every)
        self._channels = require_count("channels", channels, at_most=_limits.CHANNELS)
        self._features = require_count("features", features, 0, _limits.CHANNELS)
        self._detail = require_number("detail", detail, above=0)
        self._centre = require_number("centre", centre)
        self._log_floor = (
            None if log_floor is None else require_number("log_floor", log_floor, above=0)
        )
        widest = max(require_count("fine", fine), require_count("coarse", coarse), 8 * channels)
        require_count("depth", depth, at_most=_limits.LAYERS)
        calls = -(-iterations // every)
        self._shared = bool(shared)
        count = 1 if shared else calls
        require_weights(count * (depth + 6) * 9 * widest**2)
        self.tile_halo = 8 + _BLOCK * depth  # what lies further off has next to no effect
        self.stages = nn.ModuleList(
            _Stage((2 + self._shared) * channels, channels, fine, coarse, depth)
            for _ in range(count)
        )
        self.embed = nn.Linear(features + 1, _EMBEDDING)
        self.mix = nn.Linear(_EMBEDDING, _EMBEDDING)
        self.call_embeddings = nn.Parameter(torch.zeros(calls, _EMBEDDING))
        self.scales = nn.Linear(features + 1, 3 * channels, bias=False)
        nn.init.zeros_(self.scales.weight)
        mixing = dct_matrix(3) if channels == 3 else torch.eye(channels)
        self.register_buffer("_mixing", mixing, persistent=False)

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        """Returns the first network alone, at the middle of every feature."""
        return self._denoise(0, SideInformation(), _Memory(), v, tau)

    def prox_sequence(self, clues: SideInformation) -> Iterator[Prox]:
        memory, calls = _Memory(), itertools.count()
        for iteration in itertools.count():
            if (self._iterations - 1 - iteration) % self._every:
                yield lambda v, tau: v
            else:
                call = min(next(calls), len(self.call_embeddings) - 1)
                yield functools.partial(self._denoise, call, clues, memory)

    def _denoise(
        self, call: int, side: SideInformation, memory: _Memory, v: Tensor, tau: Tensor
    ) -> Tensor:
        if self._log_floor is None:
            return self._on_channels(call, side, memory, v)
        raised = v + (self._log_floor - v.real).relu()
        return self._on_channels(call, side, memory, raised.log()).exp()

    def _on_channels(self, call: int, side: SideInformation, memory: _Memory, v: Tensor) -> Tensor:
        if v.ndim == 3 and v.is_complex() and self._channels == 2:
            parts = self._on_channels(call, side, memory, torch.stack([v.real, v.imag], 1))
            return torch.complex(*parts.unbind(1))
        if v.ndim == 3 and self._channels == 1:
            return self._on_channels(call, side, memory, v[:, None])[:, 0]
        require_images("U-Net", v)
        known = v.new_zeros(len(v), self._features)
        if side.features is not None and self._features:
            known = side.features
        known = pad(known, (0, 1), value=1.0)
        if v.shape[1] == self._channels:
            return v + side.unit * self._correction(call, known, memory, v / side.unit)
        if self._channels != 3:
            raise InputError(f"the U-Net prior takes {self._channels} channels, not {v.shape[1]}")
        greys = (v / side.unit).flatten(0, 1)[:, None].expand(-1, 3, -1, -1)
        correction = self._correction(call, known.repeat_interleave(v.shape[1], 0), memory, greys)
        return v + side.unit * correction.mean(1).view(v.shape)

    def _correction(self, call: int, known: Tensor, memory: _Memory, v: Tensor) -> Tensor:
        height, width = v.shape[-2:]
        mixing = self.get_buffer("_mixing")
        image = (mixing @ (v - self._centre).flatten(2)).unflatten(2, (height, width))
        image = pad(image, (0, -width % _BLOCK, 0, -height % _BLOCK), mode="replicate")
        detail_gain, change_gain, gain = self.scales(known).exp()[..., None, None].chunk(3, 1)
        detail = image - _local_mean(image)
        # What the data did to the last output says more than the picture does a second time.
        other = image if memory.output is None else (image - memory.output) / self._detail
        views = [detail * (detail_gain / self._detail / 2), other * change_gain]
        inputs = torch.cat([*views, image] if self._shared else views, 1)
        embedding = silu(self.mix(silu(self.embed(known) + self.call_embeddings[call])))
        stage = self.stages[min(call, len(self.stages) - 1)]
        correction = stage(inputs, embedding, memory) * (gain * self._detail)
        memory.output = image + correction
        correction = correction[..., :height, :width].flatten(2)
        return (mixing.T @ correction).view(v.shape)
