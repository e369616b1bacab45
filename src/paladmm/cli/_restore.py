"""`paladmm restore`."""

import argparse
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import InputError
from paladmm.base._ranks import find_ranks
from paladmm.models._model import Model, judge, solve_batch, vouch_for

from ._batch import Processed, open_model, process_files
from ._choosing import choose_media


def _restore(
    model: Model, y: Tensor, index: int, on_progress: Callable[[float], None]
) -> Processed:
    result = solve_batch(model, y, on_progress=on_progress, ranks=find_ranks())
    rescues = vouch_for(result)
    if model.domain is None:
        return Processed(result.x, "restored", [*rescues, "the model was never trained"])
    fit = judge(model, result.x, y)
    return Processed(result.x, fit.summary, rescues + fit.concerns)


def run(arguments: argparse.Namespace) -> int:
    model = open_model(arguments)
    if arguments.bits and not hasattr(model.prior, "bits"):
        raise InputError("--bits needs a model whose prior has bits(x) to decide by")

    if arguments.classes and not hasattr(model.physics, "classes"):
        raise InputError("--classes needs a model whose physics has classes(x) to decide by")

    def plot(path: Path, model: Model, y: Tensor, estimate: Tensor) -> None:
        from paladmm.evaluation._figures import Examples, choose_figures, save

        specs = (model.config or {}).get("evaluation", {}).get("figures", {})
        own = {"examples": specs.get("examples")} if arguments.trust else {}
        draw = choose_figures(own, model.physics, arguments.trust)["examples"]
        save(draw(Examples(on_device(model.physics, CPU), None, y, {"Restored": estimate})), path)

    def encode(estimate: Tensor) -> Tensor:
        if arguments.classes:
            return model.physics.classes(estimate)  # type: ignore[operator]
        return model.prior.bits(estimate) if arguments.bits else estimate  # type: ignore[operator]

    media = choose_media(model, arguments, reads_signals=False)
    return process_files(
        arguments, model, media, _restore, plot if arguments.plot else None, encode
    )
