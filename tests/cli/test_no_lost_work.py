"""A fitted model's commands keep their inputs, each other's outputs, and the model usable."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch

import paladmm
from paladmm import FitWarning, InputError

pytestmark = pytest.mark.usefixtures("blank_figures")
GAIN = "def gain(x):\n    return 12 * x.repeat(1, 3)\n"
SIGNALS = (1 + np.random.default_rng(0).random((200, 4))).repeat(4, 1).astype(np.float32)
QUICK = ["training.replays=10", "evaluation.baselines.lbfgs=null", "logger=csv"]
QUICK += ["trainer.max_epochs=1", "solver.iterations=12"]
Y = 12 * np.tile(SIGNALS[0], 3) + 0.1 * np.random.default_rng(0).normal(size=48)


def gain(x):
    return 12 * x.repeat(1, 3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return paladmm.fit(
        gain, SIGNALS, sigma=0.1, overrides=QUICK, out=tmp_path_factory.mktemp("run")
    ).folder


@pytest.fixture
def model(folder):
    Path("gain.py").write_text(GAIN)
    return folder, "--physics", "gain.py:gain"


@pytest.mark.slow
def test_add_error_bars_never_overwrites_what_it_reads(refused, folder, model):
    for target in (Path("gain.py"), folder / "clean.npy", folder / "best.ckpt"):
        before = target.read_bytes()
        assert "is an input" in refused("add-error-bars", *model, "--force", "-o", target)
        assert target.read_bytes() == before


@pytest.mark.slow
def test_few_samples_leave_a_model_that_restores_and_another_physics_is_warned_of(folder):
    with pytest.warns(FitWarning, match="physics"):
        paladmm.add_error_bars(folder, physics=lambda x: 3 * gain(x), samples=8, steps=1)
    paladmm.add_error_bars(folder, physics=gain, samples=80, steps=5, out="new/model.ckpt")
    new, old = (paladmm.load(path, physics=gain) for path in ("new/model.ckpt", folder))
    old.domain = dataclasses.replace(old.domain, limits=new.domain.limits)  # as it once was left
    paladmm.save(old, "old.ckpt")
    for model in (new, paladmm.load("old.ckpt", physics=gain)):
        assert (model.restore(Y[None])[0] - torch.from_numpy(SIGNALS[0])).abs().max() < 0.05


@pytest.mark.slow
def test_bounds_replace_no_other_result_and_a_blank_cell_is_a_gap(cli, model):
    Path("in").mkdir()
    np.save("in/a.lower.npy", Y)
    Path("in/a.csv").write_text("\n".join(["y", *map(str, Y[:9]), '""', *map(str, Y[10:])]))
    assert cli("restore", "in", "-m", *model, "-o", "out", "--interval", 0.9, "--force")[0] == 0
    assert len(found := [np.load(path) for path in Path("out").iterdir()]) == 6
    np.testing.assert_allclose(found, SIGNALS[[0] * 6], atol=0.1)


@pytest.mark.slow
def test_fit_resumes_with_the_same_overrides_and_no_others(folder):
    options = {"sigma": 0.1, "out": folder, "resume": True}
    with pytest.raises(InputError, match="solver.iterations cannot change"):
        paladmm.fit(gain, SIGNALS, overrides=[*QUICK[:-1], "solver.iterations=13"], **options)
    run = paladmm.fit(gain, SIGNALS, overrides=[*QUICK, "trainer.max_epochs=2"], **options)
    assert run.model.config["trainer"]["max_epochs"] == 2
