"""Sweeps, by Hydra's multirun: its sweeper picks the jobs, and its launcher runs them."""

import itertools
import json
import logging
import math
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override

from paladmm.base import _limits
from paladmm.base._built_in import DEFAULT_EXPERIMENT
from paladmm.base._errors import InputError, naming, suggest
from paladmm.base._process import kept_environment
from paladmm.base._stopping import if_aborted
from paladmm.files._bundled import CONFIGS
from paladmm.files._folders import claim_folder, read_status
from paladmm.models._config import Config

from ._compose import compose_config, experiment_name
from ._groups import composed, hydras_errors, no_experiment, own_hydra, with_default_keys
from ._job import run_job
from ._overrides import is_one_path, key_of, literal, parse_override, take_options

_log = logging.getLogger(__name__)


def multirun(words: list[str], out: str | None, trust: bool = False) -> int:
    """Runs a sweep, and returns the exit status: 1 if any job failed."""
    options, words = take_options(words, ["experiment", "hydra.sweep.dir"])
    listed = options.get("experiment", DEFAULT_EXPERIMENT)
    given = [listed] if is_one_path(listed) else listed.split(",")
    experiments = {experiment_name(name): name for name in given}
    if "experiment" not in options and "init" in map(key_of, words):
        # Each job takes its config from its checkpoint, whose keys Hydra does not know.
        experiments = {no_experiment(): ""}
        words = [f"++{w}" if re.match(r"(?!hydra)\w+\.[\w.]+=", w) else w for w in words]
    words = [f"experiment={','.join(experiments)}", *words]
    with hydras_errors():
        planned = _check_jobs(words, experiments, trust)
        out = out or options.get("hydra.sweep.dir")
        folder = claim_folder(Path(out).expanduser() if out else None, Path("runs") / "sweeps")
        group = f"{folder.name[-60:]} {time.strftime('%Y-%m-%d %H:%M:%S')}" if out else folder.name
        # It takes seconds to import, which a sweep that is being stopped does not have.
        from ._summary import read_jobs, write_rows, write_summary

        words.append(f"hydra.sweep.dir={literal(folder.absolute())}")
        with if_aborted(lambda: write_rows(read_jobs(folder, planned), folder)):
            try:
                _launch(words, experiments, group, trust)
            finally:
                write_summary(jobs := read_jobs(folder, planned), folder)
    failed = [job.name for job in jobs if job.has_failed]
    _log.info(f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished in {folder}")
    if failed:
        _log.error(f"Failed jobs: {', '.join(failed)}")
    return 1 if failed else 0


def _own_words(job: list[str], experiments: dict[str, str]) -> list[str]:
    """Returns a job's words as the command takes them, with an experiment's file as its path."""
    named = {f"experiment={name}": f"experiment={given}" for name, given in experiments.items()}
    own = (named.get(word, word) for word in job if not key_of(word).startswith("hydra"))
    return [word for word in own if word != "experiment="]


def _check_jobs(words: list[str], experiments: dict[str, str], trust: bool) -> list[dict[str, str]]:
    """Checks every job of a grid, and returns their swept values. Other sweepers have no grid."""
    fixed = [word for word in words if key_of(word).startswith("hydra")]
    sweeper = composed([f"experiment={next(iter(experiments))}", *fixed], True).hydra.sweeper
    if not sweeper["_target_"].endswith(BasicSweeper.__name__):
        return []
    swept = [f"{key}={values}" for key, values in (sweeper.params or {}).items()]
    overrides = [parse_override(word) for word in (*swept, *words) if word not in fixed]
    for override in overrides:
        if override.is_sweep_override() and not override.is_discrete_sweep():
            raise InputError(
                f"{override.input_line} has no list of values; use a,b,c, range(...), "
                f"or hydra/sweeper=optuna"
            )
    if math.prod(_count_values(o) for o in overrides if o.is_sweep_override()) > _limits.JOBS:
        raise InputError(f"the sweep has too many jobs: the limit is {_limits.JOBS:,}")
    (grid,) = BasicSweeper.split_arguments(overrides, None)
    jobs = [_own_words(job, experiments) for job in grid]
    configs = [compose_config(job, trust) for job in jobs]
    uses_slurm = any("slurm" in word for word in fixed)
    if any(config.trainer.num_nodes > 1 for config in configs) and not uses_slurm:
        raise InputError(
            "a sweep cannot span nodes, as each node would start it; "
            "submit each job, or use hydra/launcher=submitit_slurm"
        )
    from paladmm.training._recipes import prepare
    from paladmm.training._trainer import build_trainer

    from ._quiet import as_a_command

    for job, config in zip(jobs, configs, strict=True):
        with naming(f"the job with {' '.join(job)} cannot run"), as_a_command():
            _, model, _ = prepare(config)
            _check_objective(config, list(model.physics.solve_costs()))
            if not fixed:  # another launcher's machines may have other devices
                build_trainer(config, Path(), [], [], trust=True)
    keys = {o.key_or_group for o in overrides if o.is_sweep_override() or o.input_line in swept}
    return [_values_in(job, keys) for job in jobs]


def _count_values(override: Override) -> int:
    """Counts to just past the limit."""
    return sum(1 for _ in itertools.islice(override.sweep_string_iterator(), _limits.JOBS + 1))


def _check_objective(config: Config, costs: list[str]) -> None:
    """Refuses a key that metrics.json cannot have. A callback may log any validation key."""
    from paladmm.evaluation._report import possible_keys

    validated = ["loss", *config.evaluation.metric_names]
    known = ["epochs", "best_epoch", "val/diverged"]
    known += [f"val/{name}{end}" for name in validated for end in ("", "_ci95")]
    known += [f"test/{key}" for key in (*possible_keys(config), *costs)]
    may_be_logged = config.objective.startswith("val/") and any(config.callbacks.values())
    if config.objective not in known and not may_be_logged:
        raise InputError(
            f"unknown objective {config.objective}; {suggest(config.objective, known)}"
        )


def _launch(words: list[str], experiments: dict[str, str], group: str, trust: bool) -> None:
    listed = {o.key_or_group for o in map(parse_override, words) if o.is_sweep_override()}

    def job(config: Any) -> float:
        running = HydraConfig.get()
        own = _own_words(list(running.overrides.task), experiments)
        swept = _values_in(
            own, listed | {k.lstrip("+") for k in running.sweeper.get("params") or ()}
        )
        folder = Path(running.runtime.output_dir)
        own += _wandb_words(config.logger, group, swept) + (["--trust"] if trust else [])
        run_job(own, folder, running.job.num, swept)
        return _objective_of(folder, config.objective)

    # Hydra's one public way into a multirun reads sys.argv, and otherwise exits on an error.
    earlier, sys.argv = sys.argv, ["paladmm", "--multirun", *with_default_keys(words)]
    try:
        with own_hydra(), kept_environment():
            os.environ["HYDRA_FULL_ERROR"] = "1"
            hydra.main(str(CONFIGS), "train", version_base="1.3")(job)()
    finally:
        sys.argv = earlier


def _values_in(words: list[str], keys: set[str]) -> dict[str, str]:
    values = {key.lstrip("+"): value for key, _, value in (w.partition("=") for w in words)}
    return {key: value.strip("'\"") for key, value in values.items() if key in keys}


def _wandb_words(logger: Any, group: str, swept: dict[str, str]) -> list[str]:
    """Returns overrides that group and name a job's run, unless the user has done so."""
    name = " ".join(f"{key}={value}" for key, value in swept.items())
    wanted = {"group": (group, "WANDB_RUN_GROUP"), "name": (name, "WANDB_NAME")}
    return [
        f"++logger.{key}={literal(value)}"
        for key, (value, variable) in wanted.items()
        if value and not logger.get(key) and not os.environ.get(variable)
    ]


def _objective_of(folder: Path, objective: str) -> float:
    """A failed job gives the sweeper the worst of values."""
    if read_status(folder) == "finished":
        metrics = json.loads((folder / "metrics.json").read_bytes())
        if metrics.get(objective) is None:
            raise InputError(f"objective={objective} is none of {', '.join(metrics)}")
        return metrics[objective]
    direction = str(HydraConfig.get().sweeper.get("direction", "minimize"))
    return -math.inf if direction.endswith("maximize") else math.inf
