"""`paladmm train`: a new run, a resumed one, or a sweep."""

import argparse
import logging
import signal
import subprocess
import sys
from pathlib import Path

from paladmm._config import parse_config
from paladmm._errors import InputError
from paladmm.files._folders import claim_folder, read_status, write_status

from ._compose import compose_config, expand_sweep
from ._console import quieten_lightning
from ._overrides import apply_overrides, parse_override, take_options

_log = logging.getLogger(__name__)

_OPTIONS = ("out", "resume")
_FREE_ON_RESUME = ("trainer.", "logger.", "data.workers", "training.patience")


def run(arguments: argparse.Namespace) -> int:
    options, words = take_options(arguments.settings, _OPTIONS)
    out = Path(options["out"]).expanduser() if "out" in options else None
    if "resume" in options:
        if arguments.multirun or arguments.cfg or out:
            raise InputError("resume continues one run in its own folder: drop -m, --cfg and out=")
        return _resume(Path(options["resume"]).expanduser(), words, arguments.trust)
    if arguments.multirun:
        return _sweep(words, out)
    config = compose_config(words)
    if arguments.cfg:
        print(config.as_yaml(), end="")
        return 0
    quieten_lightning()
    from paladmm.training._run import train

    train(config, out)
    return 0


def _resume(path: Path, words: list[str], trust: bool) -> int:
    from paladmm.files._checkpoint import read_checkpoint, unpack

    for override in map(parse_override, words):
        if not override.key_or_group.startswith(_FREE_ON_RESUME):
            raise InputError(f"{override.key_or_group} cannot change when a run is resumed")
    path = path / "last.ckpt" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"there is no {path} to resume from")
    last = read_checkpoint(path)
    if "progress" not in last:
        raise InputError(f"{path} holds no training state; resume from a run's last.ckpt")
    unpack(last, trust=trust)  # refuses code that the user has not trusted
    config = parse_config(apply_overrides(last["config"], words, _OPTIONS))
    quieten_lightning()
    from paladmm.training._run import train

    train(config, path.parent, last)
    return 0


def _sweep(words: list[str], out: Path | None) -> int:
    """Each job gets a process, so that a crash ends that job alone and DDP can relaunch it."""
    jobs = expand_sweep(words)
    configs = [compose_config(job) for job in jobs]
    if any(config.trainer.num_nodes > 1 for config in configs):
        raise InputError("a sweep cannot span nodes, as each node would start it; submit each job")
    quieten_lightning()
    from paladmm.training._setup import prepare

    for job, config in zip(jobs, configs, strict=True):
        try:
            prepare(config)
        except InputError as error:
            raise InputError(f"the job with {' '.join(job)} cannot run: {error}") from error
    folder, failed = claim_folder(out, Path("runs") / "sweeps"), []
    for number, job in enumerate(jobs):
        _log.info(f"Job {number} of 0-{len(jobs) - 1}: {' '.join(job)}")
        if code := _run_job(job, folder / str(number)):
            failed.append(number)
            _mark_failed(folder / str(number), code)
    _log.info(f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished in {folder}")
    if failed:
        _log.error(f"Failed jobs: {', '.join(map(str, failed))}")
    return 1 if failed else 0


def _run_job(words: list[str], folder: Path) -> int:
    command = [sys.executable, "-m", "paladmm", "train", *words, f"out={folder}"]
    with subprocess.Popen(command) as process:
        try:
            return process.wait()
        except BaseException:
            process.send_signal(signal.SIGTERM)
            process.wait()
            raise


def _mark_failed(folder: Path, code: int) -> None:
    """For a job that was killed, or refused before it had a folder."""
    folder.mkdir(exist_ok=True)
    if read_status(folder) != "failed":
        write_status(folder, "failed", error=f"the job exited with code {code}")
