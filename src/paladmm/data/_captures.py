"""Measurements in the files that `restore` reads: one file of many, or a folder of them."""

import contextlib
import logging
import statistics
from pathlib import Path

import numpy as np
import torch

from paladmm.base._built_in import is_user_defined
from paladmm.base._errors import InputError, naming
from paladmm.files._arrays import read_npy
from paladmm.files._folders import files_in_folder
from paladmm.files._images import PICTURE_SUFFIXES, READ_ONLY_SUFFIXES, read_image
from paladmm.files._layout import Wanted
from paladmm.files._waveforms import READABLE_SUFFIXES, read_waveforms
from paladmm.physics._base import Physics
from paladmm.physics._settings import works_in_double

_log = logging.getLogger(__name__)

LOSSY_SUFFIXES = (".jpg", ".jpeg", ".heic", ".heif", ".avif")
_LARGEST_SIDE = 64  # of the squares that pictures are cut into


def capture_files(path: Path, physics: Physics) -> list[Path]:
    if physics.measurement_suffixes:
        raise InputError(
            f"each of this physics' files has its own setting; give data.measured as one .npy "
            f"stack of measurements at the config's setting, not {path}"
        )
    pictures = (*PICTURE_SUFFIXES, *READ_ONLY_SUFFIXES, ".npy")
    suffixes = pictures if physics.file_kind == "image" else READABLE_SUFFIXES
    if not (files := files_in_folder(path, suffixes) if path.is_dir() else [path]):
        raise InputError(f"{path} has no files that this physics takes ({' '.join(suffixes)})")
    return files


def read_captures(
    files: list[Path], physics: Physics, signal_shape: list[int] | None
) -> np.ndarray:
    wanted, captures = _wanted(files[0], physics, signal_shape), []
    for file in files:
        with naming(file, FileNotFoundError):
            captures.append(read_waveforms(file, wanted))
    return np.concatenate(captures)


def _wanted(first: Path, physics: Physics, signal_shape: list[int] | None) -> Wanted:
    """Returns what one capture is like: as the physics makes it, or else as the first file is."""
    rules = {"gaps": is_user_defined(physics), "is_double": works_in_double(physics)}
    if shape := signal_shape or physics.signal_shape:
        real = torch.float64 if rules["is_double"] else torch.float32
        for dtype in (real, real.to_complex()):
            with contextlib.suppress(RuntimeError, InputError), torch.no_grad():
                y = physics(torch.ones(1, *shape, dtype=dtype))
                return Wanted(tuple(y.shape[1:]), y.is_complex(), **rules)  # type: ignore[arg-type]
        raise InputError(f"the physics fails on signals of shape {tuple(shape)}")
    if first.suffix.lower() != ".npy":
        raise InputError(f"set data.signal_shape, which tells how long a capture in {first} is")
    capture = read_npy(first)
    shape = capture.shape[1:] if capture.ndim > 1 and len(capture) == 1 else capture.shape
    return Wanted(shape, np.iscomplexobj(capture), **rules)  # type: ignore[arg-type]


def read_squares(files: list[Path]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the pictures cut into squares, N×C×H×W, and the number of each square's file."""
    stacks = []
    for file in files:
        with naming(file, FileNotFoundError):
            pixels = read_image(file).pixels
        stacks.append(np.moveaxis(pixels.reshape(-1, *pixels.shape[-3:]), -1, 1))
        if (count := stacks[-1].shape[1]) != stacks[0].shape[1]:
            raise InputError(f"{file} has {count} channels, but {files[0]} {stacks[0].shape[1]}")
    sides = [min(stack.shape[2:]) for stack in stacks]
    side = min(_LARGEST_SIDE, statistics.median_low(sides))
    if small := [file for file, own in zip(files, sides, strict=True) if own < side]:
        _log.warning(
            f"paladmm: warning: {len(small)} pictures are under {side} pixels a side, and are "
            f"left out; the first is {small[0]}"
        )
    squares = [
        (stack[..., top : top + side, left : left + side], number)
        for number, stack in enumerate(stacks)
        for top in range(0, stack.shape[2] - side + 1, side)
        for left in range(0, stack.shape[3] - side + 1, side)
    ]
    numbers = [number for square, number in squares for _ in square]
    return np.concatenate([square for square, _ in squares]), np.array(numbers)
