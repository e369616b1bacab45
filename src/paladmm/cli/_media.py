"""Files as a model's tensors: images, waveforms and other arrays, or a physics' own files."""

import argparse
import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import InputError, require_choice
from paladmm.base._flags import Use, given_flags
from paladmm.files._images import (
    PICTURE_SUFFIXES,
    READ_ONLY_SUFFIXES,
    holds_anything,
    read_image,
    require_room,
    stored_bits,
    write_image,
)
from paladmm.files._layout import ROLES, Wanted
from paladmm.files._variables import BUNDLE_SUFFIXES, write_variables
from paladmm.files._waveforms import (
    READABLE_SUFFIXES,
    WAVEFORM_SUFFIXES,
    read_sampled,
    write_waveforms,
)
from paladmm.models._domain import Domain
from paladmm.models._model import Model
from paladmm.models._solving import takes_gaps
from paladmm.physics._base import Physics
from paladmm.physics._named import Packing

IMAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".npy")


class Loaded(NamedTuple):
    """A file's content, and how to write a result with what it carried. That returns warnings."""

    batch: Tensor
    write: Callable[[Path, Tensor], list[str]]
    physics: Physics | None = None  # where the file describes its own setting
    sample_rate: float | None = None


class Media(Protocol):
    readable: tuple[str, ...]
    writable: tuple[str, ...]

    def output_suffix(self, path: Path) -> str:
        """Returns a format that loses nothing, for a folder of outputs."""

    def load(self, path: Path, target: Path) -> Loaded: ...

    def sources(self, inputs: list[str]) -> list[str]:
        """Returns those of the command's inputs that each stand for a measurement."""
        return inputs

    def companions(self) -> list[Path]:
        """Returns the files that are read along with those."""
        return []


def listed(suffixes: tuple[str, ...]) -> str:
    """Returns the suffixes as text. A numbered family, such as .s2p to .s99p, is named once."""
    return " ".join(dict.fromkeys(re.sub(r"(?<=^\.s)\d+", "N", suffix) for suffix in suffixes))


def reader_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Returns the flags that go to a physics' `read_measurement`, as keywords."""
    options = {flag.name: value for flag, value in given_flags(arguments, Use.READING)}
    reference = getattr(arguments, "reference", None)
    return options if reference is None else options | {"reference": reference}


class ImageFiles(Media):
    readable: tuple[str, ...] = (*IMAGE_SUFFIXES, *READ_ONLY_SUFFIXES)
    writable: tuple[str, ...] = IMAGE_SUFFIXES

    def __init__(self, model: Model, reads_signals: bool) -> None:
        self._writes_measurements = reads_signals
        self._bands = model.domain.measurement_shape[0] if model.domain else None

    def output_suffix(self, path: Path) -> str:
        suffix = path.suffix.lower()
        return suffix if holds_anything(suffix) else ".png"

    def load(self, path: Path, target: Path) -> Loaded:
        if path.suffix.lower() in set(READABLE_SUFFIXES) - set(self.readable):
            raise InputError(f"this model takes images ({' '.join(self.readable)}), not waveforms")
        picture = read_image(path, self._bands)
        pixels = picture.pixels
        # An array does not say what its channels are, but a PNG can hold a fourth only as alpha.
        only_as_alpha = path.suffix.lower() == ".npy" and not holds_anything(target.suffix)
        if only_as_alpha and pixels.shape[-1] in {2, 4} - {self._bands}:
            picture = picture._replace(
                pixels=(pixels := pixels[..., :-1]), alpha=picture.pixels[..., -1:]
            )
        require_room(target.suffix, picture)

        def write(target: Path, result: Tensor) -> list[str]:
            planes = np.moveaxis(result.float().numpy(), 1, -1)
            output = picture._replace(pixels=planes if picture.stack else planes[0])
            if not self._writes_measurements:
                write_image(target, output)
                return []
            write_image(target, output._replace(bits=32))  # rounding would add noise of its own
            clipped = ((result < 0) | (result > 1)).float().mean().item()
            if stored_bits(target.suffix, 32) < 32 and clipped > 1e-3:
                return [f"{clipped:.1%} of the values were clipped; .tif and .npy keep them all"]
            return []

        planes = np.ascontiguousarray(np.moveaxis(pixels.reshape(-1, *pixels.shape[-3:]), -1, 1))
        picture = picture._replace(pixels=pixels[:0].copy())  # one copy in memory is enough
        return Loaded(torch.from_numpy(planes), write)


def _channels(physics: Physics, domain: Domain) -> int | None:
    """Returns 1 where a changed setting has left signals of any length with one channel."""
    if physics.tile_axes != 1 or len(domain.measurement_shape) != 2:
        return None
    dtype = torch.complex64 if domain.measurement_complex else torch.float32
    for count in (domain.measurement_shape[0], 1):
        with contextlib.suppress(InputError):
            physics.check_measurement(
                torch.zeros(1, count, domain.measurement_shape[1], dtype=dtype)
            )
            return None if count == domain.measurement_shape[0] else count
    return None


class WaveformFiles(Media):
    readable: tuple[str, ...] = READABLE_SUFFIXES
    writable: tuple[str, ...] = WAVEFORM_SUFFIXES

    def __init__(self, model: Model, reads_signals: bool, arguments: argparse.Namespace) -> None:
        domain, physics = model.domain, model.physics
        assert domain is not None
        columns = arguments.columns and [
            require_choice("each entry of --columns", role.strip().lower(), ROLES)
            for role in arguments.columns.split(",")
        ]
        encoded = (flag.name for flag, _ in given_flags(arguments, Use.DECIDING) if flag.part)
        self._name = next(encoded, "y" if reads_signals else "x")
        self._packing = Packing(domain.parts) if domain.parts else None
        if reads_signals and (domain.parts or domain.conditions is not None):
            raise InputError("signals with named parts or conditions are simulated in Python alone")
        if domain.parts:
            self.writable = BUNDLE_SUFFIXES
        shape = domain.signal_shape if reads_signals else domain.measurement_shape
        self._wanted = Wanted(
            (_channels(physics, domain) or shape[0], *shape[1:]),
            domain.signal_complex if reads_signals else domain.measurement_complex,
            real_will_do=reads_signals,
            variable=arguments.variable,
            columns=columns,
            captures=arguments.captures,
            decimal=arguments.decimal,
            raw=arguments.raw,
            gaps=takes_gaps(model) and not reads_signals,
            any_length=physics.tile_halo is not None and physics.tile_axes == 1,
            is_double=domain.double,
        )

    def output_suffix(self, path: Path) -> str:
        return ".npy" if self._packing is None else ".npz"

    def load(self, path: Path, target: Path) -> Loaded:
        if path.suffix.lower() in PICTURE_SUFFIXES and not self._wanted.raw:
            raise InputError(
                "it is an image, but this model takes waveforms (see `paladmm models`)"
            )
        captures, rate = read_sampled(path, self._wanted)
        return Loaded(torch.from_numpy(captures), self._write, None, rate)

    def _write(self, target: Path, result: Tensor) -> list[str]:
        if self._packing is not None:
            parts = self._packing.unpack(result).items()
            write_variables(target, {k: (v[0] if len(v) == 1 else v).numpy() for k, v in parts})
            return []
        in_turns = self._wanted.any_length and result.ndim == 3
        write_waveforms(target, result.numpy(force=True), self._name, in_turns)
        return []


class OwnFiles(WaveformFiles):
    """Files of a physics that has its own formats for measurements. Signals are arrays."""

    def __init__(self, model: Model, reads_signals: bool, arguments: argparse.Namespace) -> None:
        super().__init__(model, reads_signals, arguments)
        self._physics, self._reads_signals = model.physics, reads_signals
        self._options = reader_options(arguments)
        arrays, own = (".npy", ".npz", ".mat"), self._physics.measurement_suffixes
        known = (*own, *self._physics.read_only_suffixes)
        self.readable, self.writable = (arrays, own) if reads_signals else (known, arrays)

    def output_suffix(self, path: Path) -> str:
        return self.writable[0]

    def load(self, path: Path, target: Path) -> Loaded:
        if self._reads_signals:
            return super().load(path, target)
        if path.suffix.lower() not in self.readable:
            raise InputError(f"this model takes measurements as {listed(self.readable)}")
        physics, y = self._physics.read_measurement(path, **self._options)
        return Loaded(y, self._write, physics)

    def _write(self, target: Path, result: Tensor) -> list[str]:
        if not self._reads_signals:
            return super()._write(target, result)
        self._physics.write_measurement(target, result)
        return []
