"""Files as a model's tensors: one adapter for images, one for waveforms and other arrays."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm._errors import InputError, require_choice
from paladmm.files._images import PICTURE_SUFFIXES, read_image, stored_bits, write_image
from paladmm.files._layout import ROLES, Wanted
from paladmm.files._waveforms import WAVEFORM_SUFFIXES, read_waveforms, write_waveforms
from paladmm.solvers._model import Domain

IMAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".npy")


class Loaded(NamedTuple):
    """A file's content, and how to write a result with what it carried. That returns warnings."""

    batch: Tensor
    write: Callable[[Path, Tensor], list[str]]


class ImageFiles:
    suffixes = IMAGE_SUFFIXES

    def __init__(self, writes_measurements: bool) -> None:
        self._writes_measurements = writes_measurements

    def output_suffix(self, path: Path) -> str:
        """For a folder of outputs: a format that loses nothing."""
        suffix = path.suffix.lower()
        return suffix if suffix in (".npy", ".tif", ".tiff") else ".png"

    def load(self, path: Path) -> Loaded:
        if path.suffix.lower() in WAVEFORM_SUFFIXES and path.suffix.lower() not in self.suffixes:
            raise InputError(f"this model takes images ({' '.join(self.suffixes)}), not waveforms")
        picture = read_image(path)

        def write(target: Path, result: Tensor) -> list[str]:
            output = picture._replace(pixels=np.moveaxis(result[0].numpy(), 0, 2))
            if not self._writes_measurements:
                write_image(target, output)
                return []
            write_image(target, output._replace(bits=32))  # rounding would add noise of its own
            clipped = ((result < 0) | (result > 1)).float().mean().item()
            if stored_bits(target.suffix, 32) < 32 and clipped > 1e-3:
                return [f"{clipped:.1%} of the values were clipped; .tif and .npy keep them all"]
            return []

        planes = np.ascontiguousarray(np.moveaxis(picture.pixels, 2, 0))
        picture = picture._replace(pixels=picture.pixels[:0].copy())  # one copy in memory is enough
        return Loaded(torch.from_numpy(planes)[None], write)


class WaveformFiles:
    suffixes = WAVEFORM_SUFFIXES

    def __init__(
        self, writes_measurements: bool, domain: Domain, arguments: argparse.Namespace
    ) -> None:
        columns = arguments.columns and [
            require_choice("each entry of --columns", role.strip().lower(), ROLES)
            for role in arguments.columns.split(",")
        ]
        self._name = "y" if writes_measurements else "x"
        self._wanted = Wanted(
            tuple(domain.signal_shape if writes_measurements else domain.measurement_shape),
            domain.signal_complex if writes_measurements else domain.measurement_complex,
            real_will_do=writes_measurements,
            variable=arguments.variable,
            columns=columns,
            captures=arguments.captures,
            decimal=arguments.decimal,
        )

    def output_suffix(self, path: Path) -> str:
        return ".npy"

    def load(self, path: Path) -> Loaded:
        if path.suffix.lower() in PICTURE_SUFFIXES:
            raise InputError(
                "it is an image, but this model takes waveforms (see `paladmm models`)"
            )
        return Loaded(torch.from_numpy(read_waveforms(path, self._wanted)), self._write)

    def _write(self, target: Path, result: Tensor) -> list[str]:
        write_waveforms(target, result.numpy(force=True), self._name)
        return []


Media = ImageFiles | WaveformFiles
