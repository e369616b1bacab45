"""The files of a model's signals and of its measurements: how each is read and written."""

import argparse
import contextlib
import functools
import inspect
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import InputError, naming, require_choice, suggest
from paladmm.base._flags import Use, given_flags
from paladmm.base._ranks import find_ranks
from paladmm.files._folders import files_in_folder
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
from paladmm.files._picture import Picture
from paladmm.files._variables import BUNDLE_SUFFIXES, open_variables, write_variables
from paladmm.files._waveforms import (
    READABLE_SUFFIXES,
    WAVEFORM_SUFFIXES,
    read_sampled,
    read_waveforms,
    write_waveforms,
)
from paladmm.models._domain import Domain
from paladmm.models._model import Model
from paladmm.models._solving import takes_gaps
from paladmm.physics._base import Physics
from paladmm.physics._named import Layout, Packing
from paladmm.physics.sensors._joined import join
from paladmm.physics.sensors._sensors import Sensors

IMAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".npy")


class Loaded(NamedTuple):
    batch: Tensor
    physics: Physics | None = None  # where the file describes its own setting
    sample_rate: float | None = None
    picture: Picture | None = None  # without its pixels: what the result is written with


class Media:
    readable: tuple[str, ...] = READABLE_SUFFIXES
    writable: tuple[str, ...] = WAVEFORM_SUFFIXES

    def load(self, path: Path, target: Path = Path("result.npy")) -> Loaded:
        """Returns a file's content. The result that comes of it must fit into `target`."""
        if path.is_dir():
            raise InputError(f"the folder has no {_listed(self.readable)} files")
        if not path.exists():
            raise InputError("there is no such file")
        if path.stat().st_size == 0:
            raise InputError("the file is empty")
        return self._read(path, target)

    def _read(self, path: Path, target: Path) -> Loaded:
        raise NotImplementedError

    def write(self, target: Path, result: Tensor, source: Loaded) -> None:
        raise NotImplementedError

    def output_suffix(self, source: Path) -> str:
        """Returns a format that loses nothing, for a folder of outputs."""
        return self.writable[0]

    def sources(self, inputs: list[str]) -> list[Path]:
        """Returns a file for each sample or batch. A folder with none stands for itself."""
        paths = map(Path, inputs)
        found = (files_in_folder(p, self.readable) or [p] if p.is_dir() else [p] for p in paths)
        return [file for files in found for file in files]

    def companions(self) -> list[Path]:
        """Returns the files that are read along with those."""
        return []


def signal_files(model: Model, arguments: argparse.Namespace) -> Media:
    if _takes_pictures(model):
        return _Images(model, are_measurements=False)
    domain, physics = _domain_of(model), model.physics
    if domain.parts:
        return _Parts(domain.parts)
    wanted = _wanted(model, domain.signal_shape, domain.signal_complex, arguments)
    encoded = (flag.name for flag, _ in given_flags(arguments, Use.DECIDING) if flag.part)
    files = _Arrays(wanted._replace(real_will_do=True), next(encoded, "x"))
    if physics.measurement_suffixes:
        files.readable = files.writable = (".npy", *BUNDLE_SUFFIXES)
    return files


def measurement_files(model: Model, arguments: argparse.Namespace) -> Media:
    physics = model.physics
    options = {flag.name: value for flag, value in given_flags(arguments, Use.READING)}
    if getattr(arguments, "reference", None) is not None:
        options["reference"] = arguments.reference
    if unknown := sorted(options.keys() - inspect.signature(physics.read_measurement).parameters):
        raise InputError(f"--{unknown[0].replace('_', '-')} means nothing to this model's physics")
    if _takes_pictures(model):
        return _Images(model, are_measurements=True)
    domain = _domain_of(model)
    wanted = _wanted(model, domain.measurement_shape, domain.measurement_complex, arguments)
    wanted = wanted._replace(gaps=takes_gaps(model))
    if isinstance(physics, Sensors):
        return _SensorFiles(physics, domain.sensors or {}, wanted)
    return _OwnFiles(physics, options) if physics.measurement_suffixes else _Arrays(wanted, "y")


def readable_signal_files(model: Model, arguments: argparse.Namespace) -> Media:
    if model.domain and (model.domain.parts or model.domain.conditions is not None):
        raise InputError("signals with named parts or conditions are simulated in Python alone")
    return signal_files(model, arguments)


def _takes_pictures(model: Model) -> bool:
    kind = model.config and model.config["data"].get("kind")
    return model.physics.file_kind == "image" or kind == "images"


def _domain_of(model: Model) -> Domain:
    if model.domain is None:
        raise InputError("the model was never trained, so the shape of its samples is not known")
    return model.domain


def _wanted(
    model: Model, shape: list[int], is_complex: bool, arguments: argparse.Namespace
) -> Wanted:
    domain, physics = _domain_of(model), model.physics
    columns = arguments.columns and [
        require_choice("each entry of --columns", role.strip().lower(), ROLES)
        for role in arguments.columns.split(",")
    ]
    return Wanted(
        (1, *shape[1:]) if _has_lost_channels(physics, domain) else tuple(shape),
        is_complex,
        variable=arguments.variable,
        columns=columns,
        captures=arguments.captures,
        decimal=arguments.decimal,
        raw=arguments.raw,
        any_length=physics.tile_halo is not None and physics.tile_axes == 1,
        is_double=domain.double,
    )


def _has_lost_channels(physics: Physics, domain: Domain) -> bool:
    """Whether a changed setting has left signals of any length with one channel."""
    if physics.tile_axes != 1 or len(domain.measurement_shape) != 2:
        return False
    channels, length = domain.measurement_shape
    dtype = torch.complex64 if domain.measurement_complex else torch.float32
    for count in (channels, 1):
        with contextlib.suppress(InputError):
            physics.check_measurement(torch.zeros(1, count, length, dtype=dtype))
            return count != channels
    return False


def _listed(suffixes: tuple[str, ...]) -> str:
    """Returns the suffixes as text. A numbered family, such as .s2p to .s99p, is named once."""
    return " ".join(dict.fromkeys(re.sub(r"(?<=^\.s)\d+", "N", suffix) for suffix in suffixes))


class _Images(Media):
    readable = (*IMAGE_SUFFIXES, *READ_ONLY_SUFFIXES)
    writable = IMAGE_SUFFIXES

    def __init__(self, model: Model, are_measurements: bool) -> None:
        self._are_measurements = are_measurements
        self._bands = model.domain.measurement_shape[0] if model.domain else None

    def output_suffix(self, source: Path) -> str:
        return source.suffix.lower() if holds_anything(source.suffix) else ".png"

    def _read(self, path: Path, target: Path) -> Loaded:
        if path.suffix.lower() in set(READABLE_SUFFIXES) - set(self.readable):
            raise InputError(f"this model takes images ({' '.join(self.readable)}), not waveforms")
        picture = read_image(path, self._bands)
        # An array does not say what its channels are, but a PNG can hold a fourth only as alpha.
        only_as_alpha = path.suffix.lower() == ".npy" and not holds_anything(target.suffix)
        if only_as_alpha and (both := picture.pixels).shape[-1] in {2, 4} - {self._bands}:
            picture = picture._replace(pixels=both[..., :-1], alpha=both[..., -1:])
        require_room(target.suffix, picture)
        pixels = picture.pixels
        planes = np.ascontiguousarray(np.moveaxis(pixels.reshape(-1, *pixels.shape[-3:]), -1, 1))
        picture = picture._replace(pixels=pixels[:0].copy())  # one copy in memory is enough
        return Loaded(torch.from_numpy(planes), picture=picture)

    def write(self, target: Path, result: Tensor, source: Loaded) -> None:
        picture, planes = source.picture, np.moveaxis(result.float().numpy(), 1, -1)
        assert picture is not None
        picture = picture._replace(pixels=planes if picture.stack else planes[0])
        if self._are_measurements:
            picture = picture._replace(bits=32)  # rounding would add noise of its own
            clipped = ((result < 0) | (result > 1)).float().mean().item()
            if stored_bits(target.suffix, 32) < 32 and clipped > 1e-3:
                text = f"{clipped:.1%} of the values were clipped; .tif and .npy keep them all"
                warnings.warn(text, RuntimeWarning, stacklevel=1)
        write_image(target, picture)


class _Arrays(Media):
    """Waveforms and other arrays, which have a `name` in .npz and .mat files."""

    def __init__(self, wanted: Wanted, name: str) -> None:
        self._wanted, self._name = wanted, name

    def _read(self, path: Path, target: Path) -> Loaded:
        if path.suffix.lower() in PICTURE_SUFFIXES and not self._wanted.raw:
            raise InputError(
                "it is an image, but this model takes waveforms (see `paladmm models`)"
            )
        captures, rate = read_sampled(path, self._wanted)
        return Loaded(torch.from_numpy(captures), sample_rate=rate)

    def write(self, target: Path, result: Tensor, source: Loaded) -> None:
        in_turns = self._wanted.any_length and result.ndim == 3
        write_waveforms(target, result.numpy(force=True), self._name, in_turns)


class _OwnFiles(Media):
    """Measurements in a physics' own formats. The `options` go to its `read_measurement`."""

    def __init__(self, physics: Physics, options: dict[str, object]) -> None:
        self._physics, self._options = physics, options
        self.writable = physics.measurement_suffixes
        self.readable = (*self.writable, *physics.read_only_suffixes)

    def _read(self, path: Path, target: Path) -> Loaded:
        if path.suffix.lower() not in self.readable:
            raise InputError(f"this model takes measurements as {_listed(self.readable)}")
        physics, y = self._physics.read_measurement(path, **self._options)
        return Loaded(y, physics)

    def write(self, target: Path, result: Tensor, source: Loaded) -> None:
        self._physics.write_measurement(target, result)


class _Parts(Media):
    """Rows of named parts, with a variable for each."""

    readable = writable = BUNDLE_SUFFIXES

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def write(self, target: Path, result: Tensor, source: Loaded) -> None:
        parts = Packing(self._layout).unpack(result).items()
        write_variables(target, {name: part.squeeze(0).numpy() for name, part in parts})


class _SensorFiles(_Parts):
    """Measurements of `Sensors`. Where each has its own file, the first stands for them all."""

    def __init__(self, sensors: Sensors, layout: Layout, wanted: Wanted) -> None:
        super().__init__(layout)
        self._sensors, self._wanted = sensors, wanted
        self._singles: dict[str, Path] = {}

    def sources(self, inputs: list[str]) -> list[Path]:
        self._singles = self._one_for_each(inputs)
        return self.companions()[:1] or super().sources(inputs)

    def companions(self) -> list[Path]:
        return list(self._singles.values())

    def _one_for_each(self, inputs: list[str]) -> dict[str, Path]:
        """Returns each sensor's file: by NAME=FILE, by the files' names, or by their order."""
        names, paths = self._sensors.names, [Path(given) for given in inputs]
        if all("=" in given and not Path(given).exists() for given in inputs):
            pairs = [(name, Path(file)) for name, _, file in (i.partition("=") for i in inputs)]
        elif all(path.stem in names and not path.is_dir() for path in paths):
            pairs = [(path.stem, path) for path in paths]
        elif all(path.is_dir() or path.suffix.lower() in BUNDLE_SUFFIXES for path in paths):
            return {}
        elif len(paths) == len(names):
            pairs = list(zip(names, paths, strict=True))
        else:
            raise InputError(f"name each file's sensor, as in {names[0]}={inputs[0]}")
        if unknown := [name for name, _ in pairs if name not in names]:
            raise InputError(f"there is no sensor {unknown[0]}; {suggest(unknown[0], names)}")
        if len(dict(pairs)) < len(pairs):
            raise InputError("a sensor has two files; put each measurement's sensors into one .npz")
        return dict(pairs)

    def _read(self, path: Path, target: Path) -> Loaded:
        if not (files := self._singles):
            with open_variables(path) as variables:
                files = dict.fromkeys(variables, path)
        y = {name: functools.partial(self._read_one, name, file) for name, file in files.items()}
        physics, rows = join(self._sensors, y, layout=self._layout, ranks=find_ranks())
        return Loaded(rows, physics)

    def _read_one(self, name: str, path: Path) -> np.ndarray:
        is_complex, *shape = self._layout[name]
        wanted = self._wanted._replace(shape=tuple(shape), is_complex=bool(is_complex))
        with naming(f"the sensor {name}, in {path.name}"):
            return read_waveforms(path, wanted if self._singles else wanted._replace(variable=name))
