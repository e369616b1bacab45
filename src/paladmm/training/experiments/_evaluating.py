"""Checkpoints against their baselines, and against each other."""

import contextlib
import filecmp
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from paladmm.base import _limits
from paladmm.base._built_in import is_user_defined
from paladmm.base._devices import copy_or_share, find_device, kept_generators
from paladmm.base._errors import InputError, naming, require_count
from paladmm.data._base import DataModule
from paladmm.data._batch import Split
from paladmm.data._factory import build_data
from paladmm.evaluation._method import OURS
from paladmm.evaluation._report import Comparison
from paladmm.evaluation._tables import Results
from paladmm.files._folders import claim_folder
from paladmm.models._checkpoint import read_checkpoint, unpack
from paladmm.models._config import Config, parse_config
from paladmm.models._model import Model
from paladmm.models._parts import TARGET, is_built_in, spec_of
from paladmm.priors._base import Prior
from paladmm.solvers._iteration import Iteration
from paladmm.training._dashboard import log_report
from paladmm.training._loggers import check_loggers, open_loggers

from ._overrides import as_words, key_of, parse_override
from ._quiet import as_a_command
from ._saved_config import EVALUATION_GROUPS, config_for_evaluation, overridden

_log = logging.getLogger(__name__)

Checkpoint = str | os.PathLike[str]
_USES = {Split.TRAIN: "training", Split.VAL: "validation", Split.TEST: "test"}


class Evaluation(Results):
    """What results.json holds: for each method's label, its scores.

    Attributes:
        metrics: the first model's own row, under metrics.json's keys, such as "test/mse".
        sweeps: what each sweep_NAME.json holds.
        folder: where the tables and figures are.
    """

    metrics: dict[str, Any]
    sweeps: dict[str, Any]
    folder: Path


class _Opened(NamedTuple):
    model: Model
    trained: Config
    config: Config  # with the overrides


def evaluate(
    checkpoint: Checkpoint | Sequence[Checkpoint] | Mapping[str, Checkpoint],
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    sweep: str = "none",
    trust: bool = False,
    device: str | torch.device = "cpu",
    physics: Any = None,
    prior: Prior | None = None,
    iteration: Iteration | None = None,
) -> Evaluation:
    """Compares models with their baselines and writes tables and figures, as `paladmm eval` does.

    Args:
        checkpoint: a shipped model's name, a checkpoint, or a run's folder. A list of them, or a
            dict from their labels, is scored on the first one's test set.
        overrides: of `data`, `physics`, `evaluation` and `logger` keys, such as
            {"data.snr_db": 20}; and `solver.iterations`.
        out: by default runs/eval/NAME/TIME.
        sweep: "snr", "mismatch", a name in `evaluation.sweeps`, or "all".
        trust: let the checkpoints import the code that they name.
        device: where the models and their baselines run.
        physics, prior, iteration: your own object, for a checkpoint that cannot rebuild it. Of
            several checkpoints, those whose own is built in keep their prior and iteration.
    """
    given, device = _by_label(checkpoint), find_device(device)
    iterations, words = _take_iterations(as_words(overrides, EVALUATION_GROUPS))
    with as_a_command(), kept_generators(device):
        opened: dict[str, _Opened] = {}
        for label, path in given.items():
            content = read_checkpoint(path)
            with naming(label) if len(given) > 1 else contextlib.nullcontext():
                trained = parse_config(content["config"])
                if opened:  # of a further checkpoint, only the physics follows the overrides
                    config = overridden(
                        trained, [w for w in words if key_of(w).startswith("physics.")]
                    )
                else:
                    config = config_for_evaluation(trained, words, trust)
                parts: Any = {
                    name: copy_or_share(part)
                    for name, part in {"prior": prior, "iteration": iteration}.items()
                    if part is not None
                    and (len(given) == 1 or not is_built_in(getattr(config, name)))
                }
                content["config"] = config.model_dump()
                model = unpack(content, physics and copy_or_share(physics), trust=trust, **parts)
                config = config.model_copy(update={k: spec_of(part) for k, part in parts.items()})
                opened[label] = _Opened(model.to(device), trained, config)
                _check_same_problem(label, opened[label], next(iter(opened.values())))
        model, _, config = next(iter(opened.values()))
        models = {label: own.model for label, own in opened.items()}
        # What the config names is by now either trusted or the user's own.
        check_loggers(config, trust=True)
        data = build_data(config.data, model.physics, config.seed, True, model.receiver)
        comparison = Comparison(model, data, config, True, sweep, models, iterations)
        comparison.try_out()  # before a folder is made
        for label, own in opened.items():
            named = label if len(models) > 1 else ""
            check_overlap(data, config, own.trained, trust, Split.TEST, named)
        if out is None:
            folder = claim_folder(None, Path("runs") / "eval" / Path(config.name).name)
        else:  # may be a run's own folder: evaluating touches no checkpoint
            folder = Path(out).expanduser()
            folder.mkdir(parents=True, exist_ok=True)
        names, solver = ", ".join(map(str, given.values())), model.physics.describe_solver(device)
        _log.info(f"Evaluating {names} (PDE solver: {solver})")
        with open_loggers(config, folder, comparison.scorer.scores) as loggers:
            report = comparison.report(folder)
            log_report(loggers, report, step=0)
    evaluation = Evaluation(report.results)
    evaluation.metrics, evaluation.sweeps, evaluation.folder = report.metrics, report.sweeps, folder
    return evaluation


def _take_iterations(words: list[str]) -> tuple[int | None, list[str]]:
    """Splits off the models' K. The config keeps the K that their weights were trained for."""
    key, count = "solver.iterations", None
    for override in (parse_override(word) for word in words if key_of(word) == key):
        count = require_count(key, override.value(), 1, _limits.ITERATIONS)
    return count, [word for word in words if key_of(word) != key]


def _by_label(given: Any) -> dict[str, Checkpoint]:
    if isinstance(given, str | os.PathLike):
        return {OURS: given}
    paths = list(given.values() if isinstance(given, Mapping) else given or ())
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("name one checkpoint or more, each by its name or its path")
    if isinstance(given, Mapping):
        return dict(zip(map(str, given), paths, strict=True))
    places = [_place_of(Path(path)) for path in paths]
    labelled = {}
    for number, (path, place) in enumerate(zip(paths, places, strict=True)):
        label, copies = _shortest_name(place, places), places[: number + 1].count(place)
        labelled[f"{label} ({copies})" if copies > 1 else label] = path
    return labelled


def _shortest_name(place: tuple[str, ...], places: list[tuple[str, ...]]) -> str:
    """Returns the shortest end of a path that is no other's, and more than a date or a number."""
    for length in range(1, len(place)):
        end = place[-length:]
        is_unique = all(other == place or other[-length:] != end for other in places)
        if is_unique and end[0] != "last" and end[0].strip("0123456789-_"):
            return "/".join(end)
    return "/".join(place)


def _place_of(path: Path) -> tuple[str, ...]:
    """Returns the parts of a checkpoint's whole path. A run's folder stands for its best.ckpt."""
    _, *parts = Path(os.path.abspath(path)).parts
    if parts[-1] == "best.ckpt" and len(parts) > 1:
        return tuple(parts[:-1])
    return (*parts[:-1], parts[-1].removesuffix(".ckpt"))


def _check_same_problem(label: str, own: _Opened, first: _Opened) -> None:
    ours, theirs = own.config.physics, first.config.physics
    if ours.get(TARGET) != theirs.get(TARGET) and not is_user_defined(own.model.physics):
        raise InputError(
            f"its physics is {ours.get(TARGET)}, but the first checkpoint's is {theirs.get(TARGET)}"
        )
    if unlike := [key for key in ours if key != TARGET and theirs.get(key, ours[key]) != ours[key]]:
        _log.warning(
            f"paladmm: warning: {label} solves with its own physics, whose {', '.join(unlike)} is "
            f"not that of the test set; set physics.{unlike[0]} to give every model the same"
        )


def _overlaps(
    data: DataModule, config: Config, trained: Config, trust: bool, held_out: Split
) -> Iterator[tuple[Split, str]]:
    """Yields each earlier split of a training that had items of a held-out split, with words."""
    source, tested = data.origin(held_out)
    files = [trained.data.get(key) for key in ("source", "clean", "measured")]
    if source is None:
        return
    is_same = any(_is_a_copy(source, file) for file in files if isinstance(file, str))
    # Arrays may be parts of one another, or in another order, so their values are compared.
    by_value = not is_same and config.data.get("clean") and trained.data.get("clean")
    if not (is_same or by_value):
        return
    with contextlib.suppress(InputError, OSError):  # the run's other files may be gone
        unchanged = (trained.data, trained.seed) == (config.data, config.seed)
        earlier = data if unchanged else build_data(trained.data, data.physics, trained.seed, trust)
        tested = _signals(data, held_out) if by_value else tested
        for split in list(Split)[:held_out]:
            used = _signals(earlier, split) if by_value else earlier.origin(split)[1]
            if seen := len(tested & used):
                items = f"{seen} of the {len(tested)} {_USES[held_out]} items"
                yield split, f"{items} were used in {_USES[split]}"


def _is_a_copy(first: str, second: str) -> bool:
    """Whether two sources are one, files of equal content, or folders of equal names and sizes."""

    def listing(folder: str) -> set[tuple[Path, int]]:
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {(path.relative_to(folder), path.stat().st_size) for path in files}

    if first == second or not (os.path.exists(first) and os.path.exists(second)):
        return first == second
    if os.path.isdir(first) and os.path.isdir(second):
        return listing(first) == listing(second)
    return filecmp.cmp(first, second, shallow=False)


def _signals(data: DataModule, split: Split) -> set[int]:
    random = np.random.default_rng(0)
    return {hash(data.clean(split, k, random).tobytes()) for k in range(data.sizes[split])}


def check_overlap(
    data: DataModule, config: Config, trained: Config, trust: bool, held_out: Split, label: str = ""
) -> None:
    """Warns if another seed, size or fraction has put a training's items into a held-out split.

    A model with a `label` is compared with others, and is refused if it was trained on them.
    """
    for split, words in _overlaps(data, config, trained, trust, held_out):
        words = f"{label}: {words}" if label else words
        if label and split == Split.TRAIN:
            raise InputError(
                f"{words}, so the comparison would be unfair; train every model on the same data "
                f"with the same data.seed, or test on other data"
            )
        _log.warning(f"paladmm: warning: {words}, so the results flatter the model")
