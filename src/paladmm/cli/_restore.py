"""`paladmm restore`."""

import argparse
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from paladmm.evaluation._fit import assess_fit
from paladmm.solvers._model import vouch_for

from ._batch import Processed, choose_media, open_model, process_files


def run(arguments: argparse.Namespace) -> int:
    model, config = open_model(arguments)

    def restore(y: Tensor, index: int, on_progress: Callable[[float], None]) -> Processed:
        result = model._solve(y, on_progress=on_progress)
        rescues = vouch_for(result)
        fit = assess_fit(model, result.x, y)
        concerns = [f"the data does not fit the model: {concern}" for concern in fit.concerns]
        return Processed(result.x, fit.summary, rescues + concerns)

    def plot(path: Path, y: Tensor, estimate: Tensor) -> None:
        from paladmm.evaluation._figures import examples_figure, save

        save(examples_figure(model.physics, None, y, {"Restored": estimate}), path)

    media = choose_media(model, config, arguments, writes_measurements=False)
    return process_files(arguments, media, restore, plot if arguments.plot else None)
