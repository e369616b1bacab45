"""`paladmm restore`."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from paladmm.base._built_in import is_user_defined
from paladmm.base._concerns import Code, Concern
from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import InputError, naming
from paladmm.base._ranks import find_ranks
from paladmm.files._settings import read_numbers
from paladmm.judging._verdict import with_notes
from paladmm.models._bounding import (
    bounds_for,
    error_bars_of,
    intervals_of,
    probabilities_for,
    probabilities_of,
)
from paladmm.models._model import Model
from paladmm.models._solving import readings_for, rules_for, solve_readings
from paladmm.models._unrolled import Unrolled
from paladmm.models._verdict import assess
from paladmm.models._wild import review_readings
from paladmm.physics._conditioned import Conditioned
from paladmm.posing._readings import Readings
from paladmm.solvers._loop import Result
from paladmm.uncertainty._intervals import Intervals

from ._batch import PROBABILITIES, Processed, open_model, process_files, require_readable
from ._choosing import choose_media
from ._media import Loaded

_DRAWN = 0.9


def _restore(
    arguments: argparse.Namespace,
    known: dict[str, Any],
    model: Unrolled,
    loaded: Loaded,
    index: int,
    on_progress: Callable[[float], None],
) -> Processed:
    def solve(model: Unrolled, readings: Readings) -> Result:
        return solve_readings(model, readings, on_progress=on_progress, ranks=find_ranks())

    def screened(model: Unrolled, y: Tensor) -> tuple[Readings, list[Concern]]:
        readings = readings_for(model, y, sigma=sigma, conditions=conditions)
        return rules.screened(model, readings)

    known = known | {"sample_rate": known["sample_rate"] or loaded.sample_rate}
    rules, sigma = rules_for(model.physics), _sigma(arguments, loaded.batch)
    conditions = _numbers("--conditions", arguments.conditions, arguments)
    model, y, result, finish, report = rules.receive(
        model, loaded.batch, lambda own, y: solve(own, screened(own, y)[0]), **known
    )
    readings, faults = screened(model, y)
    result, readings, notes = review_readings(model, result, readings, solve, arguments.robust)
    summary, concerns, rescues = with_notes(assess(model, result, readings), faults, notes)
    concerns = concerns if model.domain else [Concern("the model was never trained", Code.UNUSUAL)]
    estimate, beside, band, promise = finish(result.x), {}, None, ""
    if level := _level(model, arguments):
        lower, upper = map(finish, bounds_for(model, result.x, readings, [level])[0])
        beside = {"lower": lower, "upper": upper}
        band = level, estimate.cpu(), lower.cpu(), upper.cpu()
    if arguments.interval:
        promise = f"the bounds hold {100 * level:g}% on average over signals like the training ones"
    if arguments.probabilities:
        beside = {PROBABILITIES: finish(probabilities_for(model, result.x, readings))}
    summary = "; ".join(filter(None, [report, summary, promise]))
    return Processed(estimate, summary, [*rescues, *concerns], beside, band)


def _level(model: Unrolled, arguments: argparse.Namespace) -> float:
    """Returns the level of the interval that is to be written or drawn, or 0."""
    if arguments.interval is not None:
        return intervals_of(model).require(arguments.interval)
    learned = error_bars_of(model) if arguments.plot else None
    return _DRAWN if isinstance(learned, Intervals) and learned.supports(_DRAWN) else 0.0


def _numbers(flag: str, given: str | None, arguments: argparse.Namespace) -> np.ndarray | None:
    """Returns a flag's numbers, which are written with commas or are in a file."""
    if given is None:
        return None
    try:
        return np.array([float(word) for word in given.split(",")])
    except ValueError:
        with naming(f"{flag} {given}", OSError):
            return read_numbers(Path(given), arguments.decimal)


def _sigma(arguments: argparse.Namespace, y: Tensor) -> np.ndarray | None:
    sigma = _numbers("--sigma", arguments.sigma, arguments)
    if sigma is not None and sigma.size in (y[0].numel(), y.numel()) and sigma.squeeze().ndim <= 1:
        return sigma.reshape(-1, *y.shape[1:])
    return sigma


def _pilots(model: Model, arguments: argparse.Namespace) -> Tensor | None:
    if arguments.pilots is None:
        return None
    plain = argparse.Namespace(**vars(arguments) | dict.fromkeys(("variable", "raw", "columns")))
    media, path = choose_media(model, plain, reads_signals=True), Path(arguments.pilots)
    with naming(path):
        require_readable(path, media)
        return media.load(path, path).batch


def run(arguments: argparse.Namespace) -> int:
    model = open_model(arguments)
    if arguments.bits and not hasattr(model.prior, "bits"):
        raise InputError("--bits needs a model whose prior has bits(x) to decide by")

    if arguments.keep_all and not arguments.pilots:
        raise InputError("--keep-all needs --pilots")
    if arguments.bit_map and not arguments.bits:
        raise InputError("--bit-map needs --bits")
    if arguments.sample_rate is not None and (
        is_user_defined(model.physics) or model.physics.tile_axes != 1
    ):
        raise InputError("--sample-rate means nothing to this model's physics")
    if arguments.classes and not hasattr(model.physics, "classes"):
        raise InputError("--classes needs a model whose physics has classes(x) to decide by")

    beside = ["lower", "upper"] if _level(model, arguments) and arguments.interval else []
    if arguments.probabilities:
        probabilities_of(model)
        beside.append(PROBABILITIES)
    if arguments.interval and (arguments.classes or arguments.bits):
        raise InputError("--interval bounds x itself, so leave out --classes and --bits")

    if isinstance(model.physics, Conditioned) and arguments.conditions is None:
        raise InputError("this model needs each measurement's --conditions")

    def plot(path: Path, model: Model, y: Tensor, processed: Processed) -> None:
        from paladmm.evaluation._figures import Band, Examples, choose_figures, save

        specs = model.config.get("evaluation", {}).get("figures", {}) if model.config else {}
        own = {"examples": specs.get("examples")} if arguments.trust else {}
        draw = choose_figures(own, model.physics, arguments.trust)["examples"]
        estimates = {"Restored": processed.result.cpu()}
        band = processed.band and Band(*processed.band)
        save(draw(Examples(on_device(model.physics, CPU), None, y, estimates, band=band)), path)

    def encode(estimate: Tensor) -> Tensor:
        parts: Any = model
        if arguments.classes:
            return parts.physics.classes(estimate)
        if arguments.bits:
            return parts.prior.bits(estimate, *filter(None, [arguments.bit_map]))
        return estimate

    media = choose_media(model, arguments, reads_signals=False)
    known = {"pilots": _pilots(model, arguments), "sample_rate": arguments.sample_rate}
    known["keep_all"] = arguments.keep_all
    return process_files(
        arguments,
        model,
        media,
        functools.partial(_restore, arguments, known),
        plot if arguments.plot else None,
        encode,
        beside,
    )
