"""One training step of `fit`, beside that of an earlier release.

Run as a module with a problem's name, it prints the seconds a step of whichever paladmm is
first on the path.
"""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback

from . import own_problems
from .measuring import compared, table
from .quiet_fit import timed_fit

_ROOT = Path(__file__).parents[1]
_RELEASE = "646c844"  # the last to take each product with the metric on its own
_WARM_UP, _STEPS = 10, 60


class StepTimer(Callback):
    """Prints the median time from one step's end to the next one's, and ends the process."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(time.perf_counter())
        if len(self.ends) > _WARM_UP + _STEPS:
            print(np.median(np.diff(self.ends[_WARM_UP:])), file=sys.__stdout__)
            sys.exit(0)


def _seconds_a_step(source: Path, problem: str) -> float:
    variables = os.environ | {"PYTHONPATH": str(source / "src")}
    command = [sys.executable, "-m", __spec__.name, problem]
    printed = subprocess.check_output(command, cwd=_ROOT, env=variables, stderr=subprocess.DEVNULL)
    return float(printed)


def _row(problem: str, release: Path) -> list[str]:
    ours, theirs = (_seconds_a_step(source, problem) for source in (_ROOT, release))
    return [problem, *compared(ours, theirs)]


def fitting_step() -> None:
    archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        print(f"\nThis is no clone that holds {_RELEASE}, so fitting_step is left out.")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        table(
            "A training step of fit at 64×64, with 1,300 readings and six samples",
            ["Signals", "Ours", f"Release {_RELEASE}", "Ratio"],
            (_row(problem, Path(folder)) for problem in ("Discs", "Rays")),
        )


if __name__ == "__main__":
    problem = getattr(own_problems, sys.argv[1])()
    settings = ["training.replay_size=6", "training.stored=32", "training.stores=1"]
    settings += ["solver.iterations=32", "solver.damping=0", "solver.positive=bound"]
    timer = f"+callbacks.timer._target_={__spec__.name}.StepTimer"
    with contextlib.suppress(SystemExit):
        timed_fit(problem, own_problems.signals(problem, 640), *settings, timer)
