"""Whole commands, from the shell."""

import os
import re
import subprocess
import sys
import tempfile
import time

import numpy as np

from .kernels import HEADER
from .measuring import against, ms, table

_PALADMM = [sys.executable, "-m", "paladmm"]


def _timed(*commands: list[str], **variables: str) -> tuple[float, str]:
    """The seconds until all have ended, side by side, and what the first printed."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/y.npy", 0.3 * np.exp(1j * np.arange(256.0) ** 2))
        options = {"cwd": folder, "env": os.environ | {"WANDB_MODE": "offline"} | variables}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        started = time.perf_counter()
        runs = [subprocess.Popen(command, **options, **pipes) for command in commands]
        outputs = [run.communicate()[0] for run in runs]
        if any(run.returncode for run in runs):
            raise RuntimeError(f"{' '.join(commands[0])} failed")
        return time.perf_counter() - started, outputs[0]


def commands() -> None:
    train, restore = (
        [*_PALADMM, "train"],
        [*_PALADMM, "restore", "y.npy", "-m", "fiber", "-o", "x.npy"],
    )
    _timed(train, restore)  # a new install first compiles its kernels and modules
    alone, output = _timed(train)
    training = float(re.findall(r"epochs \((\d+) s\)", output)[0])
    together, _ = _timed(train, train)
    spinning, _ = _timed(train, GOMP_SPINCOUNT="300000")  # OpenMP's own default
    one, torch = (
        min(_timed(c)[0] for _ in range(3))
        for c in (restore, [sys.executable, "-c", "import torch"])
    )
    rows = [
        [
            "two trainings at once, against one",
            ms(together),
            ms(alone),
            *against(together / alone, 2, True),
        ],
        [
            "one, against spinning threads",
            ms(alone),
            ms(spinning),
            *against(alone / spinning, 1.1, True),
        ],
        [
            "all but training, against training",
            ms(alone - training),
            ms(training),
            *against(alone / training - 1, 1, True),
        ],
        [
            "restoring a waveform, against importing torch",
            ms(one),
            ms(torch),
            f"{one / torch:.3g}×",
            "",
        ],
    ]
    table("Commands", HEADER, rows)
