"""`paladmm restore`."""

import argparse
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from paladmm.base._concerns import Code, Concern
from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import InputError, naming
from paladmm.base._flags import Use, given_flags
from paladmm.base._ranks import find_ranks
from paladmm.files._settings import may_be_sigma, read_numbers
from paladmm.models._bounding import (
    bounds_for,
    error_bars_of,
    intervals_of,
    probabilities_for,
    probabilities_of,
)
from paladmm.models._model import Model
from paladmm.models._outliers import review_readings
from paladmm.models._solving import readings_for, rules_for, solve_readings
from paladmm.models._unrolled import Unrolled
from paladmm.models._verdict import assess
from paladmm.models.error_bars._intervals import Intervals
from paladmm.physics._conditioned import Conditioned
from paladmm.solvers._loop import Result
from paladmm.solvers.judging._verdict import with_notes
from paladmm.solvers.posing._readings import Readings

from ._batch import PROBABILITIES, Processed, open_model, process_files
from ._conditions import read_conditions
from ._media import Loaded, measurement_files, readable_signal_files, signal_files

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

    @functools.cache  # by identity: `receive` mostly returns a model and a y that it has solved
    def screened(model: Unrolled, y: Tensor) -> tuple[Readings, list[Concern]]:
        readings = readings_for(model, y, sigma=sigma, conditions=conditions)
        return rules.screened(model, readings)

    known = {"sample_rate": loaded.sample_rate} | known
    rules, sigma = rules_for(model.physics), _sigma(arguments, loaded.batch)
    conditions = _conditions(arguments, model, len(loaded.batch))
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
    return Processed(
        estimate, summary, [str(concern) for concern in (*rescues, *concerns)], beside, band
    )


def _level(model: Unrolled, arguments: argparse.Namespace) -> float:
    """Returns the level of the interval that is to be written or drawn, or 0."""
    if arguments.interval is not None:
        return intervals_of(model).require(arguments.interval)
    learned = error_bars_of(model) if arguments.plot else None
    return _DRAWN if isinstance(learned, Intervals) and learned.supports(_DRAWN) else 0.0


def _numbers(given: str, flag: str, read: Callable[[Path], np.ndarray]) -> np.ndarray:
    """Returns a flag's numbers, which are written with commas or are in a file."""
    try:
        return np.array([float(word) for word in given.split(",")])
    except ValueError:
        with naming(f"{flag} {given}", OSError):
            return read(Path(given))


def _sigma(arguments: argparse.Namespace, y: Tensor) -> np.ndarray | None:
    if arguments.sigma is None:
        return None
    sigma = _numbers(
        arguments.sigma, "--sigma", lambda p: read_numbers(p, arguments.decimal, may_be_sigma)
    )
    if sigma.size in (y[0].numel(), y.numel()) and sigma.squeeze().ndim <= 1:
        return sigma.reshape(-1, *y.shape[1:])
    return sigma


def _conditions(arguments: argparse.Namespace, model: Unrolled, captures: int) -> np.ndarray | None:
    def read(path: Path) -> np.ndarray:
        return read_conditions(path, model.domain, captures, arguments.decimal)

    given = arguments.conditions
    return None if given is None else _numbers(given, "--conditions", read)


def _known(model: Model, arguments: argparse.Namespace) -> dict[str, Any]:
    """Returns the flags that go to `Rules.receive`, as keywords. A file is read as signals."""
    known, taken = {}, inspect.signature(rules_for(model.physics).receive).parameters
    for flag, value in given_flags(arguments, Use.RECEIVING):
        if flag.name not in taken:
            raise InputError(f"{flag.spelling} means nothing to this model's physics")
        known[flag.name] = _signals(model, Path(value), arguments) if flag.names_a_file else value
    return known


def _signals(model: Model, path: Path, arguments: argparse.Namespace) -> Tensor:
    plain = argparse.Namespace(**vars(arguments) | dict.fromkeys(("variable", "raw", "columns")))
    with naming(path):
        return readable_signal_files(model, plain).load(path).batch


def _decision(model: Model, arguments: argparse.Namespace) -> Callable[[Tensor], Tensor]:
    """Returns the function from an estimate to what is written."""
    given = given_flags(arguments, Use.DECIDING)
    options = [value for flag, value in given if not flag.part]
    methods = []
    for flag in (flag for flag, _ in given if flag.part):
        if not hasattr(part := getattr(model, flag.part), flag.name):
            raise InputError(
                f"{flag.spelling} needs a model whose {flag.part} has {flag.name}(x) to decide by"
            )
        if arguments.interval:
            raise InputError(f"--interval bounds x itself, so leave out {flag.spelling}")
        methods.append(getattr(part, flag.name))
    return lambda estimate: methods[0](estimate, *options) if methods else estimate


def run(arguments: argparse.Namespace) -> int:
    model = open_model(arguments)
    for flag, _ in given_flags(arguments, *Use):
        if flag.needs and getattr(arguments, flag.needs) is None:
            raise InputError(f"{flag.spelling} needs --{flag.needs}")
    decide = _decision(model, arguments)
    beside = ["lower", "upper"] if _level(model, arguments) and arguments.interval else []
    if arguments.probabilities:
        probabilities_of(model)
        beside.append(PROBABILITIES)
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

    reader, writer = measurement_files(model, arguments), signal_files(model, arguments)
    known = _known(model, arguments)
    return process_files(
        arguments,
        model,
        reader,
        writer,
        functools.partial(_restore, arguments, known),
        plot if arguments.plot else None,
        decide,
        beside,
    )
