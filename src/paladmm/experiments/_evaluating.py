"""A checkpoint against its baselines."""

import contextlib
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from paladmm.base._devices import copy_or_share, find_device, kept_generators
from paladmm.base._errors import InputError
from paladmm.data._base import DataModule
from paladmm.data._batch import Split
from paladmm.data._factory import build_data
from paladmm.evaluation._method import OURS
from paladmm.evaluation._report import Comparison
from paladmm.evaluation._tables import Results
from paladmm.files._folders import claim_folder
from paladmm.models._checkpoint import read_checkpoint, unpack
from paladmm.models._config import Config, parse_config

from ._overrides import anchor_paths, apply_overrides, as_words, parse_override
from ._quiet import as_a_command

_log = logging.getLogger(__name__)

OPTIONS = ("ckpt", "out", "sweep", "trust", "device")
_TRAINED = ("solver", "prior", "training", "trainer", "logger", "callbacks")


class Evaluation(Results):
    """What results.json holds: for each method's label, its scores.

    Attributes:
        metrics: the model's own row, under metrics.json's keys, such as "test/mse".
        sweeps: what each sweep_NAME.json holds.
        folder: where the tables and figures are.
    """

    metrics: dict[str, Any]
    sweeps: dict[str, Any]
    folder: Path


def evaluate(
    checkpoint: str | os.PathLike[str],
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    sweep: str = "none",
    trust: bool = False,
    device: str | torch.device = "cpu",
    physics: Any = None,
) -> Evaluation:
    """Compares a model with its baselines and writes tables and figures, as `paladmm eval` does.

    Args:
        checkpoint: a shipped model's name, a checkpoint, or a run's folder.
        overrides: of `data`, `physics` and `evaluation` keys, such as {"data.snr_db": 20}.
        out: by default runs/eval/NAME/TIME.
        sweep: "snr", "mismatch", a name in `evaluation.sweeps`, or "all".
        trust: let the checkpoint import the code that it names.
        device: where the model and its baselines run.
        physics: your own object, for a checkpoint that cannot rebuild it.
    """
    if isinstance(overrides, Mapping):  # the command takes its own options among the overrides
        out, sweep = overrides.get("out", out), overrides.get("sweep", sweep)
        trust, device = overrides.get("trust", trust) is True, overrides.get("device", device)
        overrides = {key: value for key, value in overrides.items() if key not in OPTIONS[1:]}
    words, content = as_words(overrides, ()), read_checkpoint(checkpoint)
    trained = parse_config(content["config"])
    for override in map(parse_override, words):
        if override.key_or_group.split(".")[0] in _TRAINED:
            raise InputError(f"{override.key_or_group} belongs to training; eval cannot change it")
    content["config"] = anchor_paths(apply_overrides(trained.model_dump(), words, OPTIONS), Path())
    config = parse_config(content["config"])
    device = find_device(device)
    with as_a_command(), kept_generators(device):
        model = unpack(content, physics and copy_or_share(physics), trust=trust).to(device)
        data = build_data(config.data, model.physics, config.seed, trust)
        comparison = Comparison(model, data, config, trust, sweep)
        data.batch(Split.TEST, [0])  # missing data is reported before a folder is made
        warn_if_trained_on(data, config, trained, trust, Split.TEST)
        if out is None:
            folder = claim_folder(None, Path("runs") / "eval" / Path(config.name).name)
        else:  # may be a run's own folder: evaluating touches no checkpoint
            folder = Path(out).expanduser()
            folder.mkdir(parents=True, exist_ok=True)
        path = model.physics.describe_solver(device)
        _log.info(f"Evaluating {checkpoint} (PDE solver: {path})")
        report = comparison.report(folder)
    evaluation = Evaluation(report.results)
    evaluation.metrics = {f"test/{key}": value for key, value in report.results[OURS].items()}
    evaluation.sweeps, evaluation.folder = report.sweeps, folder
    return evaluation


def warn_if_trained_on(
    data: DataModule, config: Config, trained: Config, trust: bool, held_out: Split
) -> None:
    """Warns if another seed, size or fraction has put training items into a held-out split."""
    source, tested = data.origin(held_out)
    trained_on = [trained.data.get(key) for key in ("source", "clean", "measured")]
    if source is None or source not in trained_on:
        return
    with contextlib.suppress(InputError):  # the run's other files may be gone
        unchanged = (trained.data, trained.seed) == (config.data, config.seed)
        earlier = data if unchanged else build_data(trained.data, data.physics, trained.seed, trust)
        uses = {Split.TRAIN: "training", Split.VAL: "validation", Split.TEST: "test"}
        for split in list(Split)[:held_out]:
            if seen := len(tested & earlier.origin(split)[1]):
                _log.warning(
                    f"paladmm: warning: {seen} of the {len(tested)} {uses[held_out]} items "
                    f"were used in {uses[split]}, so the results flatter the model"
                )
