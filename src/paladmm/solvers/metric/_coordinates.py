"""From a signal in the user's units to fields of unit size, and on to white coordinates."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from paladmm.base._measured import Measured

from ._products import combination, coordinates

PLAIN, LOGARITHM, RATIO = 0, 1, 2  # the warps: x, log x and (x − 1)/(x + 1)
COSINE, PERIODIC = 0, 1  # the bases
_LONGEST_BY_MATRIX = 512


class Fields(Measured):
    """The map from x to warped, centred and scaled real fields, of shape (B, fields, *grid).

    `form` is [is complex, the fields' axis comes last, *x's shape]. The other buffers have the
    fields' shape. `low` and `high` bound what the physics is given, and `floor` the estimate.
    `spread` is each field's deviation in the user's units. Signals with named parts are rows, whose
    entries go into one long field in the given `order`.
    """

    names = ("form", "warp", "offset", "scale", "low", "high", "floor", "spread", "order")
    form: Tensor
    warp: Tensor
    offset: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    floor: Tensor
    spread: Tensor
    order: Tensor

    @functools.cached_property
    def _plan(self) -> tuple[bool, bool, list[int], set[int]]:
        is_complex, comes_last, *shape = (round(value) for value in self.form.tolist())
        warps = {round(value) for value in self.warp.cpu().unique().tolist()}
        return bool(is_complex), bool(comes_last), shape, warps

    def _load_from_state_dict(self, *arguments: Any) -> None:
        vars(self).pop("_plan", None)
        super()._load_from_state_dict(*arguments)

    def arranged(self, x: Tensor) -> Tensor:
        """Returns x in the fields' shape, but still in the user's units."""
        is_complex, comes_last, *_ = self._plan
        x = x.movedim(-1, 1) if comes_last else x
        x = x[:, self.order.long()] if self.order.numel() else x
        if is_complex:
            x = torch.stack([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], 1)
        return x.reshape(len(x), *self.offset.shape)

    def as_given(self, values: Tensor) -> Tensor:
        is_complex, comes_last, shape, _ = self._plan
        shape = [shape[-1], *shape[:-1]] if comes_last else shape
        if is_complex:
            x = torch.complex(*values.reshape(len(values), 2, *shape).unbind(1))
        else:
            x = values.reshape(len(values), *shape)
        x = x[:, self.order.argsort()] if self.order.numel() else x
        return x.movedim(1, -1).contiguous() if comes_last else x

    def _by_warp(self, values: Tensor, logarithm: Any, ratio: Any) -> Tensor:
        warps = self._plan[3]
        for warp, function in ((LOGARITHM, logarithm), (RATIO, ratio)):
            if warps == {warp}:
                return function(values)
            if warp in warps:
                chosen = self.warp.round() == warp
                values = function(values.where(chosen, 0.5)).where(chosen, values)
        return values

    def of(self, x: Tensor) -> Tensor:
        tiny = torch.finfo(self.scale.dtype).tiny
        warped = self._by_warp(
            self.arranged(x), lambda v: v.clamp(min=tiny).log(), lambda v: (v - 1) / (v + 1)
        )
        return (warped - self.offset) / self.scale

    @property
    def lowest(self) -> Tensor:
        """The lower bound on an estimate."""
        return self.floor.maximum(self.low)

    def bounded(self, fields: Tensor) -> Tensor:
        return fields.clamp(self.low, self.high)

    def signal(self, fields: Tensor) -> Tensor:
        """Returns x for fields within the bounds. It is the inverse of `of`."""
        warped = torch.addcmul(self.offset, fields, self.scale)
        return self.as_given(self._by_warp(warped, torch.exp, lambda v: (1 + v) / (1 - v)))

    def estimate(self, fields: Tensor) -> Tensor:
        """Returns x within its bounds. Training can still pull a value back from beyond one."""
        bounded = self.bounded(fields.detach()).maximum(self.lowest)
        return self.signal(bounded + (fields - fields.detach()))

    def pull_back(self, fields: Tensor, gradient: Tensor) -> Tensor:
        """Turns a gradient with respect to `signal(fields)` into one for the fields."""
        slope = self.scale
        if self._plan[3] != {PLAIN}:
            warped = torch.addcmul(self.offset, fields, self.scale)
            steepness = self._by_warp(warped, torch.exp, lambda v: 2 / (1 - v).square())
            slope = slope * steepness.where(self.warp.round() != PLAIN, 1)
        return self.arranged(gradient) * slope

    def relative_error(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """Returns each sample's squared error in the user's units, over each field's variance."""
        return (self.arranged(estimate - truth) / self.spread).square().flatten(1).mean(1)


def _along_last(values: Tensor, basis: int, inverse: bool) -> Tensor:
    """Returns an orthonormal transform: the DCT-II, or Hartley's, which is its own inverse."""
    size = values.shape[-1]
    if basis == PERIODIC:
        spectrum = torch.fft.fft(values, norm="ortho")
        return spectrum.real - spectrum.imag
    index = torch.arange(size, device=values.device, dtype=values.dtype)
    turns = torch.exp(-0.5j * math.pi / size * index) * ((1 + index.clamp(max=1)) / size).sqrt()
    if inverse:
        return torch.fft.fft(values * turns, 2 * size)[..., :size].real
    return (torch.fft.rfft(values, 2 * size)[..., :size] * turns).real


@functools.lru_cache(maxsize=32)
def _matrix(size: int, basis: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        matrix = _along_last(torch.eye(size, dtype=torch.float64), basis, inverse=False)
        return matrix.to(device, dtype).contiguous()


def transform(fields: Tensor, basis: int, inverse: bool = False) -> Tensor:
    """Returns the fields' coefficients in a basis, along each axis of the grid; or the inverse."""
    for _ in range(fields.ndim - 2):
        if (size := fields.shape[-1]) > _LONGEST_BY_MATRIX:
            fields = _along_last(fields, basis, inverse)
        else:
            matrix = _matrix(size, basis, fields.device, fields.dtype)
            fields = fields @ (matrix.T if inverse else matrix)
        fields = fields.movedim(-1, 2)
    return fields


class Blocks(Measured):
    """The parts of fields that are not one grid. Empty for those that are.

    `shapes` has a row for each: whether it is on the mesh, then (fields, *grid), padded with 0.
    The columns of `modes` are the mesh's own cosines.
    """

    names = ("shapes", "modes")
    shapes: Tensor
    modes: Tensor

    def transform(self, fields: Tensor, basis: int, inverse: bool = False) -> Tensor:
        """Returns `transform` of each part, in the fields' shape."""
        if not self.shapes.numel():
            return transform(fields, basis, inverse)
        rows, parts, start = fields.flatten(1), [], 0
        for is_mesh, *sizes in self.shapes.long().tolist():
            shape = [size for size in sizes if size]
            part = rows[:, start : (start := start + math.prod(shape))].reshape(-1, *shape)
            if is_mesh and self.modes.numel():
                parts.append(part @ (self.modes.T if inverse else self.modes).to(part))
            else:
                parts.append(transform(part, basis, inverse))
        return torch.cat([part.flatten(1) for part in parts], 1).view(fields.shape)


class Whitening(Measured):
    """A Gaussian of the fields, as fields = mean + S w with w white.

    S stretches w by `stretches` along the orthonormal `axes` and by `elsewhere` across them, scales
    it by `spectrum`, takes the result as a basis' coefficients, and scales that by `envelope`.
    """

    names = ("mean", "envelope", "basis", "spectrum", "axes", "stretches", "elsewhere")
    mean: Tensor
    envelope: Tensor
    basis: Tensor
    spectrum: Tensor
    axes: Tensor
    stretches: Tensor
    elsewhere: Tensor

    def __init__(self, blocks: Blocks | None = None, **tensors: Tensor) -> None:
        super().__init__(**tensors)
        self.blocks = blocks or Blocks()

    @functools.cached_property
    def _basis(self) -> int:
        return round(self.basis.item())

    def _load_from_state_dict(self, *arguments: Any) -> None:
        vars(self).pop("_basis", None)
        super()._load_from_state_dict(*arguments)

    def stretched(self, w: Tensor, power: int = 1) -> Tensor:
        """Returns T^power w, for S's first factor T, which is symmetric."""
        along, across = self.stretches**power, self.elsewhere**power
        if not self.axes.numel():
            return across * w
        return across * w + combination(coordinates(w, self.axes) * (along - across), self.axes)

    def change(self, w: Tensor) -> Tensor:
        """Returns S w."""
        return self.from_coefficients(self.stretched(w))

    def from_coefficients(self, coefficients: Tensor) -> Tensor:
        """Returns the change that has these `coefficients`."""
        scaled = coefficients.view(len(coefficients), *self.mean.shape) * self.spectrum
        return self.blocks.transform(scaled, self._basis, inverse=True) * self.envelope

    def coefficients(self, change: Tensor) -> Tensor:
        """Returns a change's coefficients in the basis, over their usual size."""
        coefficients = self.blocks.transform(change / self.envelope, self._basis)
        return (coefficients / self.spectrum).flatten(1)

    def pull_back(self, gradient: Tensor) -> Tensor:
        """Returns Sᵀ gradient."""
        coefficients = self.blocks.transform(gradient * self.envelope, self._basis)
        return self.stretched((coefficients * self.spectrum).flatten(1))

    def fields(self, w: Tensor) -> Tensor:
        return self.mean + self.change(w)

    def of(self, fields: Tensor) -> Tensor:
        return self.stretched(self.coefficients(fields - self.mean), -1)


class Orientation(NamedTuple):
    """A way to see fields: flipped along some axes, then perhaps with the last two exchanged."""

    flipped: tuple[int, ...] = ()
    is_transposed: bool = False

    def of(self, fields: Tensor) -> Tensor:
        fields = fields.flip(self.flipped) if self.flipped else fields
        return fields.mT if self.is_transposed else fields

    def undo(self, fields: Tensor) -> Tensor:
        return Orientation(self.flipped).of(fields.mT if self.is_transposed else fields)
