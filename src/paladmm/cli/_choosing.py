"""Which kind of files a model reads and writes."""

import argparse
import inspect

from paladmm.base._errors import InputError
from paladmm.models._model import Model
from paladmm.physics.sensors._sensors import Sensors

from ._media import ImageFiles, Media, OwnFiles, WaveformFiles, reader_options
from ._sensor_files import SensorFiles


def choose_media(model: Model, arguments: argparse.Namespace, reads_signals: bool) -> Media:
    """Returns the model's kind of files. A command that `reads_signals` writes measurements."""
    known = inspect.signature(model.physics.read_measurement).parameters
    if unknown := [name for name in reader_options(arguments) if name not in known]:
        raise InputError(f"--{unknown[0].replace('_', '-')} means nothing to this model's physics")
    kind = model.config and model.config["data"].get("kind")
    if model.physics.file_kind == "image" or kind == "images":
        return ImageFiles(model, reads_signals)
    if model.domain is None:
        raise InputError("the model was never trained, so the shape of its samples is not known")
    if isinstance(model.physics, Sensors):
        return SensorFiles(model, reads_signals, arguments)
    files = OwnFiles if model.physics.measurement_suffixes else WaveformFiles
    return files(model, reads_signals, arguments)
