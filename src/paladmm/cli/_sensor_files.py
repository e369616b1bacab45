"""Measurements of several sensors: one .npz or .mat file, or a file for each."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from paladmm.base._errors import InputError, naming, suggest
from paladmm.base._ranks import find_ranks
from paladmm.files._layout import Wanted
from paladmm.files._variables import BUNDLE_SUFFIXES, open_variables, write_variables
from paladmm.files._waveforms import READABLE_SUFFIXES, read_waveforms
from paladmm.models._model import Model
from paladmm.physics.sensors._joined import Joined, join
from paladmm.physics.sensors._sensors import Sensors

from ._media import Loaded, WaveformFiles


class SensorFiles(WaveformFiles):
    """Files of `Sensors`. Where each has its own, the first file stands for them all."""

    def __init__(self, model: Model, reads_signals: bool, arguments: argparse.Namespace) -> None:
        super().__init__(model, reads_signals, arguments)
        assert isinstance(model.physics, Sensors) and model.domain is not None
        self._sensors, self._layout = model.physics, model.domain.sensors or {}
        self._reads_signals, self._singles = reads_signals, {}
        if reads_signals:
            self.writable = BUNDLE_SUFFIXES
        else:
            self._singles = self._one_for_each(arguments.inputs)
            self.readable = READABLE_SUFFIXES if self._singles else BUNDLE_SUFFIXES

    def sources(self, inputs: list[str]) -> list[str]:
        return [str(path) for path in self._singles.values()][:1] or inputs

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

    def output_suffix(self, path: Path) -> str:
        return ".npz" if self._reads_signals else super().output_suffix(path)

    def load(self, path: Path, target: Path) -> Loaded:
        if self._reads_signals:
            return super().load(path, target)
        if self._singles:
            y = {
                name: functools.partial(self._read, name, file, None)
                for name, file in self._singles.items()
            }
        else:
            with open_variables(path) as variables:
                y = {name: functools.partial(self._read, name, path, name) for name in variables}
        physics, rows = join(self._sensors, y, layout=self._layout, ranks=find_ranks())
        return Loaded(rows, self._write, physics)

    def _read(self, name: str, path: Path, variable: str | None) -> Any:
        is_complex, *shape = self._layout[name]
        wanted: Wanted = self._wanted._replace(shape=tuple(shape), is_complex=bool(is_complex))
        with naming(f"the sensor {name}, in {path.name}"):
            return read_waveforms(path, wanted._replace(variable=variable or wanted.variable))

    def _write(self, target: Path, result: torch.Tensor) -> list[str]:
        if not self._reads_signals:
            return super()._write(target, result)
        parts = Joined(self._sensors, self._layout).split(result)
        arrays: dict[str, np.ndarray] = {name: part.numpy() for name, part in parts.items()}
        write_variables(target, {k: v[0] if len(result) == 1 else v for k, v in arrays.items()})
        return []
