"""Finding the folder of a SLURM job that has been requeued."""

import hashlib
import os
from pathlib import Path

from paladmm.files._atomic import write_atomically
from paladmm.files._folders import read_status
from paladmm.models._config import Config

_MARK = ".slurm_job"


def _job(config: Config) -> str | None:
    """Returns what tells this job and config from others: one job may train several in turn."""
    if (job := os.environ.get("SLURM_JOB_ID")) is None:
        return None
    return f"{job} {hashlib.sha256(config.as_yaml().encode()).hexdigest()}"


def mark_job(folder: Path, config: Config) -> None:
    if job := _job(config):
        write_atomically(folder / _MARK, job)


def folder_of_job(config: Config, out: Path | None, parent: Path) -> Path | None:
    """Returns where this very job was training this config before it was started again."""
    if (job := _job(config)) is None:
        return None
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    marks = [out / _MARK] if out else sorted(parent.glob(f"*/{_MARK}"), reverse=True)
    for mark in marks:
        is_ours = mark.is_file() and mark.read_text() == job
        if is_ours and (restarted or read_status(mark.parent) in ("running", "interrupted")):
            return mark.parent
    return None
