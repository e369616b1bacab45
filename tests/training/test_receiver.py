"""A calibrated receiver is undone in measured data, and never in simulated data."""

import json
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import paladmm
from paladmm.data._factory import build_data
from paladmm.models._receiver import Receiver
from paladmm.physics._base import simulate

from ..support import NO_BASELINES, QUICK_FIT, TINY_FIBER, sparse_signals

pytestmark = pytest.mark.usefixtures("blank_figures")
RECEIVER = Receiver(gain=1.7, phase=0.4, delay=3)
SIZES = [word for word in TINY_FIBER if word.startswith("data.")]
TUNING = [*NO_BASELINES, "logger=csv", "trainer.max_epochs=1", "training.loss=mse"]


@pytest.fixture(autouse=True)
def files():
    """Writes fiber_fast with and without a receiver, and what each would measure."""
    model, x = paladmm.load("fiber_fast"), sparse_signals(100)
    y = simulate(model.physics, x, 15.0, seed=0)
    np.save("x.npy", x)
    for name, receiver in {"plain": Receiver(), "calibrated": RECEIVER}.items():
        model.receiver = receiver
        paladmm.save(model, f"{name}.ckpt")
        np.save(f"{name}.npy", receiver.record(y))


def _data(name, is_measured):
    pairs = ["data=arrays", "data.clean=x.npy", f"data.measured={name}.npy"]
    return pairs if is_measured else SIZES


def _running_sum(x):
    return x.cumsum(1)


def _waves(x):
    return x @ torch.cos(torch.arange(1, 5)[:, None] * torch.arange(32) * torch.pi / 16)


def _scores(results):
    keys = ("mse", "residual_rms", "interval_score")
    return {(label, k): row[k] for label, row in results.items() for k in keys if k in row}


@pytest.mark.parametrize("is_measured", [False, True])
def test_eval_scores_a_calibrated_model_and_its_baselines_as_the_plain_ones(is_measured):
    words = ["evaluation=basic", "logger=csv", "+evaluation.baselines.ridge={}"]
    words += ["evaluation.snr_sweep=[20]"]
    options = {"sweep": "none" if is_measured else "snr"}
    plain, found = (
        paladmm.evaluate(f"{name}.ckpt", [*words, *_data(name, is_measured)], out=name, **options)
        for name in ("plain", "calibrated")
    )
    assert "Ridge regression" in found
    assert _scores(found) == pytest.approx(_scores(plain), rel=1e-2)
    assert found.sweeps == plain.sweeps


@pytest.mark.parametrize("names", [["plain", "calibrated"], ["calibrated", "plain"]])
def test_each_of_several_checkpoints_undoes_its_own_receiver_in_measured_data_alone(names):
    checkpoints, words = [f"{name}.ckpt" for name in names], [*NO_BASELINES, "logger=csv"]
    simulated = paladmm.evaluate(checkpoints, [*words, *SIZES], out="a")
    assert simulated["calibrated"]["mse"] == simulated["plain"]["mse"]
    measured = paladmm.evaluate(checkpoints, [*words, *_data("calibrated", True)], out="b")
    assert measured["calibrated"]["mse"] < 0.05 * measured["plain"]["mse"]


@pytest.mark.parametrize("is_measured", [False, True])
def test_added_error_bars_are_as_wide_with_a_receiver_as_without(is_measured):
    widths = []
    for name in ("plain", "calibrated"):
        words = [] if is_measured else SIZES
        if is_measured:
            model = paladmm.load(f"{name}.ckpt")
            model.config["data"] = {"kind": "arrays", "clean": "x.npy", "measured": f"{name}.npy"}
            paladmm.save(model, f"{name}.ckpt")
        paladmm.add_error_bars(f"{name}.ckpt", words, out=f"{name}2.ckpt", samples=32, steps=10)
        lower, upper = paladmm.load(f"{name}2.ckpt").interval(np.load(f"{name}.npy")[:4])
        widths.append((upper - lower).real.mean().item())
    assert widths[1] == pytest.approx(widths[0], rel=0.02)
    assert paladmm.load("calibrated2.ckpt").receiver == RECEIVER


@pytest.mark.parametrize("is_measured", [False, True])
def test_init_and_resume_train_as_without_a_receiver_and_keep_it(cli, is_measured):
    runs = []
    for name in ("plain", "calibrated"):
        paladmm.train(overrides=[f"init={name}.ckpt", *TUNING, *_data(name, is_measured)], out=name)
        assert cli("train", f"resume={name}", "trainer.max_epochs=2")[0] == 0
        runs.append(json.loads(Path(name, "metrics.json").read_text()))
    for key in ("val/loss", "test/mse"):
        assert runs[1][key] == pytest.approx(runs[0][key], rel=0.02)
    plain, saved = paladmm.load("plain"), paladmm.load("calibrated")
    assert saved.receiver == RECEIVER
    assert saved.domain.measurement_rms == pytest.approx(plain.domain.measurement_rms, rel=1e-3)


def test_a_fit_from_a_calibrated_model_surveys_the_pairs_without_the_receiver():
    x, errors = torch.randn(100, 16).cumsum(1), []
    y = _running_sum(x) + 0.05 * torch.randn(100, 16)
    model = paladmm.fit(_running_sum, x, sigma=0.05, overrides=QUICK_FIT).model
    for receiver in (Receiver(), Receiver(gain=1.7, delay=3)):
        model.receiver = receiver
        paladmm.save(model, "start.ckpt")
        recorded, words = receiver.record(y), [*QUICK_FIT, "init=start.ckpt"]
        run = paladmm.fit(_running_sum, x, recorded, overrides=words)
        assert run.model.receiver == receiver
        errors.append([run.metrics["test/mse"], (run.model.solve(recorded).x - x).norm().item()])
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_a_delayed_model_leaves_out_an_outlier_and_refuses_gaps():
    x = torch.rand(200, 4)
    model = paladmm.fit(_waves, x, sigma=0.01, overrides=QUICK_FIT).model
    model.receiver = Receiver(delay=2.6)
    y = model.receiver.record(_waves(x[:1]) + 0.01 * torch.randn(1, 32))
    y[0, 9] += 5
    with pytest.warns(paladmm.FitWarning, match="left out"):
        assert (model.restore(y) - x[:1]).abs().max() < 0.1
    with pytest.raises(paladmm.InputError, match="has gaps"):
        model.restore(y, mask=torch.arange(32) != 9)


def test_ones_own_trainer_undoes_no_receiver_in_simulated_batches():
    trainer, found = pl.Trainer(barebones=True, accelerator="cpu"), []
    for name in ("plain", "calibrated"):
        model = paladmm.load(f"{name}.ckpt")
        data = build_data(model.config["data"] | {"test_size": 4}, model.physics, 0, False)
        found += trainer.predict(paladmm.UnrolledModule(model), data.test_dataloader())
    assert torch.equal(*found)


def test_each_readings_sigma_moves_with_the_delay():
    sigma = torch.arange(1.0, 7.0)[None]
    assert torch.equal(Receiver(2, 0, 2).undo_sigma(2 * sigma.roll(2, 1)), sigma)


def test_measured_gaps_with_a_delay_are_refused(refused):
    y = np.load("calibrated.npy")
    y[:, 7] = np.nan
    np.save("calibrated.npy", y)
    assert "has gaps" in refused("eval", "ckpt=calibrated.ckpt", *_data("calibrated", True))
