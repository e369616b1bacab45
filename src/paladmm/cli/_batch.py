"""What `restore` and `simulate` share: a model, and a loop that one bad file does not stop."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from tqdm import tqdm

from paladmm._errors import DivergenceError, InputError
from paladmm._parts import call_with, import_target
from paladmm.files._checkpoint import find_checkpoint, read_checkpoint, unpack
from paladmm.solvers._model import Model

from ._console import describe
from ._destinations import identity, plan, require_writable
from ._main import REFUSED
from ._media import ImageFiles, Media, WaveformFiles


class Processed(NamedTuple):
    result: Tensor
    summary: str
    warnings: list[str]


# Called with a file's batch, its place in the call, and a function that takes the fraction done.
Process = Callable[[Tensor, int, Callable[[float], None]], Processed]
Plot = Callable[[Path, Tensor, Tensor], None]


def open_model(arguments: argparse.Namespace) -> tuple[Model, dict[str, Any]]:
    content, physics = read_checkpoint(arguments.model), None
    if arguments.physics:
        spec = content["config"].get("physics", {})
        physics = call_with("physics", import_target(arguments.physics), spec, arguments.trust)
    return unpack(content, physics, trust=arguments.trust), content["config"]


def choose_media(
    model: Model, config: dict[str, Any], arguments: argparse.Namespace, writes_measurements: bool
) -> Media:
    if model.physics._medium == "image" or config["data"]["kind"] == "images":
        return ImageFiles(writes_measurements)
    assert model._domain is not None
    return WaveformFiles(writes_measurements, model._domain, arguments)


def process_files(
    arguments: argparse.Namespace, media: Media, process: Process, plot: Plot | None = None
) -> int:
    outputs = plan(arguments.inputs, arguments.out, media)
    protected = [*outputs, find_checkpoint(arguments.model)]
    inputs = {identity(path) for path in protected if path.exists()}
    bar = tqdm(
        total=len(outputs),
        bar_format="{l_bar}{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]",
        leave=False,
        disable=None if len(outputs) == 1 else False,  # None: only in a terminal
    )

    def handle(index: int, source: Path, target: Path) -> None:
        _require_readable(source, media)
        figure = target.with_suffix(".plot.png")
        for path in [target, figure] if plot else [target]:
            require_writable(path, inputs, arguments.force)
        batch, write = media.load(source)
        result, summary, warnings = process(batch, index, lambda done: advance(index + done))
        target.parent.mkdir(parents=True, exist_ok=True)
        warnings = warnings + write(target, result)
        if plot:
            plot(figure, batch, result)
        bar.write(f"{source} -> {target}: {summary}")
        for warning in warnings:
            bar.write(f"paladmm: warning: {source}: {warning}", sys.stderr)

    def advance(position: float) -> None:
        bar.update(position - bar.n)

    failures = 0
    with bar:
        for index, (source, target) in enumerate(outputs.items()):
            try:
                handle(index, source, target)
            except (InputError, DivergenceError, OSError, MemoryError) as error:
                failures += 1
                bar.write(f"paladmm: error: {source}: {describe(error)}", sys.stderr)
            advance(index + 1)
    if failures and len(outputs) > 1:
        print(f"paladmm: {failures} of {len(outputs)} files failed", file=sys.stderr)
    return REFUSED if failures else 0


def _require_readable(source: Path, media: Media) -> None:
    if source.is_dir():
        raise InputError(f"the folder has no {' '.join(media.suffixes)} files")
    if not source.exists():
        raise InputError("there is no such file")
    if source.stat().st_size == 0:
        raise InputError("the file is empty")
