"""`paladmm calibrate`."""

import argparse
from pathlib import Path

import torch

from paladmm.base._errors import InputError, naming
from paladmm.files._guard import note_read, require_writable
from paladmm.inference.calibration._calibrate import calibrate, companions
from paladmm.models._solving import with_physics
from paladmm.physics.sensors._sensors import Sensors

from ._batch import files_beside_inputs, open_model
from ._media import Loaded, Media, measurement_files, readable_signal_files


def _read(media: Media, names: list[str]) -> Loaded:
    """Returns the files as one batch, with the first one's setting."""
    paths, loaded = media.sources(names), []
    for path in paths:
        with naming(path):
            loaded.append(media.load(path))
        if loaded[-1].batch.shape[1:] != loaded[0].batch.shape[1:]:
            raise InputError(f"{path} has another size than {paths[0]}; calibrate on one size")
    note_read(*paths, *media.companions())
    return loaded[0]._replace(batch=torch.cat([file.batch for file in loaded]))


def run(arguments: argparse.Namespace) -> int:
    model, x, out = open_model(arguments), None, Path(arguments.out)
    y, physics, *_ = _read(measurement_files(model, arguments), arguments.inputs)
    if physics is not None and not isinstance(model.physics, Sensors):
        model = with_physics(model, physics)
    if arguments.clean:
        x = _read(readable_signal_files(model, arguments), arguments.clean).batch
    note_read(*files_beside_inputs(arguments))
    for target in (out, *companions(out)):
        require_writable(target, arguments.force)
    print(calibrate(model, y, x, fit=arguments.fit, out=out))
    print(f"Model: {out}\nPlot: {companions(out)[1]}")
    return 0
