"""`paladmm calibrate`."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from paladmm.base._errors import InputError, naming
from paladmm.files._guard import note_read, require_writable
from paladmm.inference.calibration._calibrate import calibrate, companions
from paladmm.models._model import Model
from paladmm.models._solving import with_physics
from paladmm.physics.sensors._sensors import Sensors

from ._batch import files_beside_inputs, open_model, require_readable
from ._choosing import choose_media
from ._destinations import files_in


def _read(
    model: Model, arguments: argparse.Namespace, names: list[str], signals: bool
) -> tuple[Model, Tensor, list[Path]]:
    media = choose_media(model, arguments, reads_signals=signals)
    names = names if signals else media.sources(names)
    paths, loaded = [file for name in names for file in files_in(Path(name), media)], []
    for path in paths:
        with naming(path):
            require_readable(path, media)
            loaded.append(media.load(path, Path("unused.npy")))
        if loaded[-1].batch.shape[1:] != loaded[0].batch.shape[1:]:
            raise InputError(f"{path} has another size than {paths[0]}; calibrate on one size")
    if loaded[0].physics is not None and not isinstance(model.physics, Sensors):
        model = with_physics(model, loaded[0].physics)
    return model, torch.cat([file.batch for file in loaded]), paths + media.companions()


def run(arguments: argparse.Namespace) -> int:
    model, y, paths = _read(open_model(arguments), arguments, arguments.inputs, signals=False)
    x, out = None, Path(arguments.out)
    if arguments.clean:
        _, x, more = _read(model, arguments, arguments.clean, signals=True)
        paths += more
    if out.is_dir():
        raise InputError(
            f"-o {out} is a folder; name the new checkpoint, such as {out}/fitted.ckpt"
        )
    note_read(*paths, *files_beside_inputs(arguments))
    for target in (out, *companions(out)):
        require_writable(target, arguments.force)
    print(calibrate(model, y, x, fit=arguments.fit, out=out))
    print(f"Model: {out}\nPlot: {companions(out)[1]}")
    return 0
