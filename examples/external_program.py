"""A solver that is a program of its own, which reads one file and writes another.

python examples/external_program.py [WORKERS]

Each run gets a folder, so that several can run at once. Stop the script and start it again: it goes
on from the solves in external-cache/.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import paladmm

# Stands in for your program: a rod that cools, with readings printed to six digits.
PROGRAM = """
import math
hot, rate, room = map(float, open("input.txt").read().split())
with open("output.txt", "w") as output:
    for k in range(40):
        print("%g" % (room + hot * math.exp(-rate * k / 8)), file=output)
"""
COMMAND = [sys.executable, "-S", "-c", PROGRAM]


def solve(x: dict[str, float]) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        # repr keeps every digit, which a short difference step needs.
        Path(folder, "input.txt").write_text(f"{x['hot']!r} {x['rate']!r} {x['room']!r}")
        run = subprocess.run(COMMAND, cwd=folder, capture_output=True, text=True, timeout=600)
        if run.returncode:  # the step is then shortened, and the message is kept
            raise RuntimeError(run.stderr.strip().rpartition("\n")[2])
        return np.loadtxt(Path(folder, "output.txt"))


if __name__ == "__main__":
    noise = 0.3 * np.random.default_rng(0).normal(size=40)
    y = solve({"hot": 60.0, "rate": 0.8, "room": 20.0}) + noise
    workers = int(sys.argv[1]) if sys.argv[1:] else 2
    box = paladmm.BlackBox(solve, workers=workers, cache="external-cache")
    found = paladmm.invert(box, y, {"hot": 40.0, "rate": 1.0, "room": 15.0}, sigma=0.3)
