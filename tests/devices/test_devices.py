"""The cases on a fake device, and on each real one that is present, each in its own process."""

import os
from pathlib import Path

import pytest
import torch

from paladmm.training import _trainer
from paladmm.training.experiments._compose import compose_config

from ..support import ROOT, run_python

_PRESENT = {"fake": True, "cuda": torch.cuda.is_available(), "mps": torch.mps.is_available()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", _PRESENT)
def test_every_entry_point_runs_on(kind):
    if not _PRESENT[kind]:
        pytest.skip(f"there is no {kind} device")
    cases, variables = Path(__file__).with_name("cases.py"), {"PALADMM_TEST_DEVICE": kind}
    words = ["-m", "pytest", "-q", "-p", "no:cacheprovider", cases]
    done = run_python(*words, cwd=ROOT, env=os.environ | variables)
    assert " passed" in done.stdout and (kind != "fake" or " 1 skipped" in done.stdout)


@pytest.mark.parametrize(("gpus", "chosen"), [(0, "cpu"), (1, "cpu"), (2, "cuda"), (8, "cuda")])
def test_ddp_takes_the_gpus_or_says_why_not(gpus, chosen, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(_trainer, "Trainer", lambda **arguments: arguments)
    arguments = _trainer.build_trainer(compose_config(["trainer=ddp"]), Path(), [], [], trust=True)
    assert arguments["accelerator"] == chosen
    assert ("trains on the CPU" in caplog.text) == (gpus == 1)
