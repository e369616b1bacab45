import gc
import io
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import settings
from PIL import Image

from paladmm.base._memory import keep_freed_memory

from .support import QUICK_FIT, TINY_FIBER, blocks, blur, run_main

# A script for other processes, which --doctest-modules would run by importing it.
collect_ignore = ["base/shared_solve.py"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# The tests run side by side; those that are about threads ask for more.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
keep_freed_memory()
os.environ["WANDB_MODE"] = "offline"
os.environ.pop("PALADMM_LPIPS_BACKBONE", None)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all the libraries


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def blank_figures():
    """For files with many tiny runs, whose figures would take longer than all else.

    The figures are still built, but not rendered.
    """
    from paladmm.evaluation import _figures

    Image.new("RGB", (1, 1)).save(blank := io.BytesIO(), "png")
    with mock.patch.object(_figures, "_encode", lambda *_: blank.getvalue()):
        yield


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("PALADMM_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("needs the real test data (see docs/architecture.md)")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process; gives its exit code, stdout and stderr."""

    def run(*words):
        code = run_main(*words)
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must be refused with one line, and gives that line."""

    def run(*words):
        code, _, errors = cli(*words)
        assert code == 2
        (line,) = errors.strip().splitlines()
        return line

    return run


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert run_main("train", *TINY_FIBER, f"out={folder}") == 0
    return folder


@pytest.fixture(scope="session")
def fitted_blur(tmp_path_factory):
    import paladmm

    words = [*QUICK_FIT, "training.replays=200", "solver.iterations=20", "solver.positive=log"]
    words += ["data.screen=false"]  # so that the tests' figures do not follow the search for copies
    out = tmp_path_factory.mktemp("blur")
    return paladmm.fit(blur, blocks(480), snr_db=40, overrides=words, out=out)
