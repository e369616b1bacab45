"""`paladmm restore`."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor

from paladmm.base._built_in import is_user_defined
from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import InputError
from paladmm.base._ranks import find_ranks
from paladmm.models._model import Model, flat_physics, judge, rules_for, solve_batch
from paladmm.posing._readings import Readings
from paladmm.solvers._loop import Result

from ._batch import Processed, open_model, process_files, require_readable
from ._choosing import choose_media
from ._media import Loaded


def _restore(
    known: dict[str, Any],
    model: Model,
    loaded: Loaded,
    index: int,
    on_progress: Callable[[float], None],
) -> Processed:
    def solve(model: Model, y: Tensor) -> Result:
        return solve_batch(model, y, on_progress=on_progress, ranks=find_ranks())

    known = known | {"sample_rate": known["sample_rate"] or loaded.sample_rate}
    model, y, result, estimate, report = rules_for(model.physics).receive(
        model, loaded.batch, solve, **known
    )
    summary, concerns, rescues = judge(model, result, Readings(flat_physics(model), y))
    concerns = concerns if model.domain else ["the model was never trained"]
    return Processed(estimate, "; ".join(filter(None, [report, summary])), rescues + concerns)


def _pilots(model: Model, arguments: argparse.Namespace) -> Tensor | None:
    if arguments.pilots is None:
        return None
    plain = argparse.Namespace(**vars(arguments) | dict.fromkeys(("variable", "raw", "columns")))
    media, path = choose_media(model, plain, reads_signals=True), Path(arguments.pilots)
    try:
        require_readable(path, media)
        return media.load(path, path).batch
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def run(arguments: argparse.Namespace) -> int:
    model = open_model(arguments)
    if arguments.bits and not hasattr(model.prior, "bits"):
        raise InputError("--bits needs a model whose prior has bits(x) to decide by")

    if arguments.bit_map and not arguments.bits:
        raise InputError("--bit-map needs --bits")
    if arguments.sample_rate is not None and (
        is_user_defined(model.physics) or model.physics.tile_axes != 1
    ):
        raise InputError("--sample-rate means nothing to this model's physics")
    if arguments.classes and not hasattr(model.physics, "classes"):
        raise InputError("--classes needs a model whose physics has classes(x) to decide by")

    def plot(path: Path, model: Model, y: Tensor, estimate: Tensor) -> None:
        from paladmm.evaluation._figures import Examples, choose_figures, save

        specs = model.config.get("evaluation", {}).get("figures", {}) if model.config else {}
        own = {"examples": specs.get("examples")} if arguments.trust else {}
        draw = choose_figures(own, model.physics, arguments.trust)["examples"]
        save(draw(Examples(on_device(model.physics, CPU), None, y, {"Restored": estimate})), path)

    def encode(estimate: Tensor) -> Tensor:
        parts: Any = model
        if arguments.classes:
            return parts.physics.classes(estimate)
        if arguments.bits:
            return parts.prior.bits(estimate, *filter(None, [arguments.bit_map]))
        return estimate

    media = choose_media(model, arguments, reads_signals=False)
    known = {"pilots": _pilots(model, arguments), "sample_rate": arguments.sample_rate}
    return process_files(
        arguments,
        model,
        media,
        functools.partial(_restore, known),
        plot if arguments.plot else None,
        encode,
    )
