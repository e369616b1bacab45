"""Whole commands, from the shell."""

import os
import re
import subprocess
import sys
import tempfile
import time

import numpy as np

from .measuring import ms, table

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
    train = [*_PALADMM, "train"]
    restore = [*_PALADMM, "restore", "y.npy", "-m", "fiber", "-o", "x.npy"]
    _timed(train, restore)  # a new install first compiles its kernels and modules
    alone, output = _timed(train)
    training = float(re.findall(r"epochs \((\d+) s\)", output)[0])
    together, _ = _timed(train, train)
    spinning, _ = _timed(train, GOMP_SPINCOUNT="300000")  # OpenMP's own default
    one, torch = (
        min(_timed(c)[0] for _ in range(3))
        for c in (restore, [sys.executable, "-c", "import torch"])
    )
    pairs = {
        "two trainings at once, against one": (together, alone),
        "one, against spinning threads": (alone, spinning),
        "all but training, against training": (alone - training, training),
        "restoring a waveform, against importing torch": (one, torch),
    }
    rows = ([what, ms(a), ms(b), f"{a / b:.3g}×"] for what, (a, b) in pairs.items())
    table("Commands", ["What", "Ours", "Against", "Ratio"], rows)
