"""A new run or a resumed one, from the command line's words or Python's overrides."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from paladmm.base._errors import InputError
from paladmm.models._config import Config
from paladmm.training._run import Run, run_training

from ._compose import compose_config
from ._groups import config_groups
from ._overrides import as_words
from ._quiet import as_a_command
from ._resuming import resume_training


def train(
    experiment: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    trust: bool = False,
) -> Run:
    """Trains, evaluates the best model and writes the run's folder, as `paladmm train` does.

    Args:
        experiment: a built-in one's name, or a YAML file. By default it is that of the checkpoint
            which the override `init` names, or else "fiber".
        overrides: such as {"solver.iterations": 10, "logger": "csv"}, or the command's words.
        out: an empty or new folder; by default runs/NAME/TIME.
        resume: a run's folder, to continue it. Its own config then stands in for `experiment`.
        trust: let the checkpoint of `resume` or `init` import the code that it names.
    """
    words = as_words(overrides, config_groups())
    if resume is not None and out is not None:
        raise InputError("resume continues one run in its own folder: drop -m, --cfg and out=")
    with as_a_command():
        if resume is not None:
            return resume_training(Path(resume).expanduser(), words, trust)
        named = [] if experiment is None else [f"experiment={os.fspath(experiment)}"]
        return start(compose_config([*named, *words], trust), out)


def start(config: Config, out: str | os.PathLike[str] | None) -> Run:
    with as_a_command():
        return run_training(config, None if out is None else Path(out).expanduser())
