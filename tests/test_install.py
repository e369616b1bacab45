"""The wheel, installed in an environment of its own and run outside the checkout."""

import os
import subprocess
import sysconfig
import zipfile
from pathlib import Path

import numpy as np
import pytest

from .support import ROOT, TINY_FIBER, run_python, sparse_signals


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run_python("-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.slow
def test_the_wheel_holds_configs_and_models_and_every_command_runs_from_it(wheel, tmp_path):
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {"paladmm/py.typed", "paladmm/_bundled/checkpoints/image_cnn.ckpt"} <= names

    run_python("-m", "venv", "--without-pip", "env")
    python = tmp_path / "env/bin/python"
    run_python("-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel)
    # Borrowing the dependencies spares gigabytes. Their .pth files are not read, so no checkout.
    (packages,) = Path("env/lib").glob("python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def run(*words):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        done = subprocess.run(words, capture_output=True, text=True, env=environment, timeout=300)
        assert done.returncode == 0, done.stderr
        chatter = [line for line in done.stderr.splitlines() if line and "step/s" not in line]
        assert [line for line in chatter if "s/step" not in line] == []
        return done.stdout

    assert str(tmp_path) in run(python, "-c", "import paladmm; print(paladmm.__file__)")
    paladmm, x = tmp_path / "env/bin/paladmm", sparse_signals(1)[0].numpy()
    assert "DU-PA-LADMM" in run(paladmm, "train", *TINY_FIBER, "logger=wandb", "out=run")
    assert "DU-PA-LADMM" in run(paladmm, "eval", "ckpt=run/best.ckpt")
    np.save("x.npy", x)
    run(paladmm, "simulate", "x.npy", "-m", "fiber_learned", "-o", "y.npy")
    run(paladmm, "restore", "y.npy", "-m", "fiber_learned", "-o", "estimate.npy")
    assert np.linalg.norm(np.load("estimate.npy") - x) ** 2 < 0.05
