"""What `restore` and `simulate` share: a model, and a loop that one bad file does not stop."""

import argparse
import contextlib
import json
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from tqdm import tqdm

from paladmm.base._devices import find_device
from paladmm.base._errors import DivergenceError, FitWarning, InputError, NoMeasurement
from paladmm.base._flags import Use, given_flags
from paladmm.base._ranks import find_ranks, ranks_apart
from paladmm.files._guard import is_input, note_read, require_writable
from paladmm.files._waveforms import write_waveforms
from paladmm.models._changing import with_changes
from paladmm.models._checkpoint import read_checkpoint, unpack
from paladmm.models._model import Model
from paladmm.models._recorded_solves import CHANGED_PHYSICS, changed_answer
from paladmm.models._solving import flat_physics, with_physics

from ._console import describe
from ._destinations import plan
from ._main import REFUSED
from ._media import Loaded, Media
from ._own_parts import own_parts

PROBABILITIES = "probabilities"  # they have one more axis than a signal's own formats can hold
_EXPECTED = (InputError, DivergenceError, OSError, MemoryError)


class Processed(NamedTuple):
    result: Tensor
    summary: str
    warnings: list[str]
    beside: Mapping[str, Tensor] = {}  # what goes into further files, by the word in their names
    band: Any = None  # for the figure


# Called with the model for a file, its content, its place in the call, and a function for the
# fraction done.
Process = Callable[[Model, Loaded, int, Callable[[float], None]], Processed]
Plot = Callable[[Path, Model, Tensor, Processed], None]


def open_model(arguments: argparse.Namespace) -> Model:
    content = read_checkpoint(arguments.model)
    model = unpack(content, trust=arguments.trust, **own_parts(arguments, content))
    model.to(find_device(arguments.device))
    if change := changed_answer(flat_physics(model), model.echoes):
        print(f"paladmm: warning: {CHANGED_PHYSICS}: {change}", file=sys.stderr)
    if not (changes := dict(map(_setting, arguments.set))):
        return model
    return with_changes(model, changes)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    try:
        parsed = json.loads(value) if equals else None
    except ValueError:
        parsed = value
    if not equals or not value:
        raise InputError(f"--set takes NAME=VALUE, got {text!r}")
    with contextlib.suppress(ValueError, TypeError):
        parsed = float(parsed) if isinstance(parsed, str) else parsed  # JSON lacks .5 and 2.
    return name.removeprefix("physics."), parsed


def process_files(
    arguments: argparse.Namespace,
    model: Model,
    reader: Media,
    writer: Media,
    process: Process,
    plot: Plot | None = None,
    encode: Callable[[Tensor], Tensor] = lambda result: result,
    beside: Sequence[str] = (),
) -> int:
    sources, named = reader.sources(arguments.inputs), list(map(Path, arguments.inputs))
    is_single = bool(reader.companions()) or (len(named) == 1 and not named[0].is_dir())
    outputs = plan(sources, arguments.out, writer, is_single, beside)
    note_read(*outputs, *reader.companions(), *files_beside_inputs(arguments))
    # Under torchrun the ranks share out the files; or else one file's tiles or sensors.
    ranks, skips = find_ranks(), getattr(arguments, "skip_existing", False)
    shares_files = ranks is not None and len(outputs) > 1
    is_writer = ranks is None or shares_files or ranks.rank == 0
    bar = tqdm(
        total=len(outputs),
        bar_format="{l_bar}{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]",
        leave=False,
        disable=True if ranks else None if len(outputs) == 1 else False,  # None: only in a terminal
    )

    def handle(index: int, source: Path, target: Path) -> None:
        figure = target.with_suffix(".plot.png")
        others = {word: _path_beside(target, word) for word in beside}
        paths = [target, *others.values(), *[figure] * bool(plot)]
        is_done = skips and all(path.exists() and not is_input(path) for path in paths)
        for path in paths if is_writer else ():
            require_writable(path, arguments.force or skips)
        if ranks is not None and not shares_files:
            is_done = ranks.gathered(is_done)[0]
        if is_done:
            bar.write(f"{source} -> {target}: there already")
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("always", FitWarning)
            loaded = reader.load(source, target)
            for path in paths if is_writer else ():  # a reader may find further files by itself
                require_writable(path)
            own = model if loaded.physics is None else with_physics(model, loaded.physics)
            processed = process(own, loaded, index, lambda done: advance(index + done))
            if not is_writer:
                return
            target.parent.mkdir(parents=True, exist_ok=True)
            writer.write(target, encode(processed.result.cpu()), loaded)
        for word, path in others.items():
            if word == PROBABILITIES:
                write_waveforms(path, processed.beside[word].numpy(force=True), word)
            else:
                writer.write(path, processed.beside[word].cpu(), loaded)
        if plot:
            plot(figure, own, loaded.batch, processed)
        bar.write(f"{source} -> {target}: {processed.summary}")
        notes = [str(warning.message) for warning in caught] + processed.warnings
        for warning in dict.fromkeys(notes):
            bar.write(f"paladmm: warning: {source}: {warning}", sys.stderr)

    def advance(position: float) -> None:
        bar.update(position - bar.n)
        if ranks is not None:
            ranks.show_life()

    failures = passed_over = 0
    with bar, ranks_apart(ranks) if shares_files else contextlib.nullcontext():
        for index, (source, target) in enumerate(outputs.items()):
            if ranks is not None and shares_files and not ranks.owns(index):
                continue
            try:
                handle(index, source, target)
            except Exception as error:  # whatever one file does, the others go on
                if len(outputs) == 1 and not isinstance(error, _EXPECTED):
                    raise
                if isinstance(error, NoMeasurement) and source not in named:
                    passed_over += 1
                    bar.write(f"{source} is passed over: it holds no measurement")
                    continue
                failures += 1
                bar.write(f"paladmm: error: {source}: {describe(error)}", sys.stderr)
            advance(index + 1)
    if ranks is not None and shares_files:  # a rank that left early would have the others killed
        failures, passed_over = map(sum, zip(*ranks.gathered([failures, passed_over]), strict=True))
    if passed_over == len(outputs):
        raise InputError("none of the files holds a measurement")
    if failures and len(outputs) > 1:
        print(f"paladmm: {failures} of {len(outputs)} files failed", file=sys.stderr)
    return REFUSED if failures else 0


def _path_beside(target: Path, word: str) -> Path:
    return target.with_suffix(f".{word}{'.npy' if word == PROBABILITIES else target.suffix}")


def files_beside_inputs(arguments: argparse.Namespace) -> list[Path]:
    """Returns the other files that a command reads, and so must not overwrite."""
    named = [getattr(arguments, name, None) for name in ("reference", "sigma", "conditions")]
    named += [value for flag, value in given_flags(arguments, *Use) if flag.names_a_file]
    return list(map(Path, filter(None, named)))
