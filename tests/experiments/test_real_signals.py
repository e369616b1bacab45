"""`fit` on meshes, named parts, conditions, waves and separate parameters."""

import logging
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import paladmm
from paladmm import FitWarning, InputError
from paladmm.data._base import domain_in_a_metric
from paladmm.data._batch import Split
from paladmm.physics._base import as_physics
from paladmm.physics._named import Packing
from paladmm.physics._weighted import misfit_and_gradient, weighted
from paladmm.physics._workers import Workers
from paladmm.solvers.metric._describing import describe
from paladmm.solvers.metric._finding_fields import Guesses
from paladmm.solvers.metric._smoothing import smoothed
from paladmm.solvers.metric._start import learn_start
from paladmm.training._module import epoch_row
from paladmm.training._replays import Replays
from paladmm.training._symmetries import are_independent
from paladmm.training._trials import Trial, choose_damping, choose_gradients

from ..support import QUICK_FIT, blocks, blur

pytestmark = pytest.mark.usefixtures("blank_figures")
ALARMS = pytest.mark.filterwarnings("ignore::paladmm.FitWarning")


def _fit(physics, signals, *words, **options):
    options = {"snr_db": 40, "out": "run"} | options
    return paladmm.fit(physics, signals, overrides=[*QUICK_FIT, *words], **options)


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(log := logging.getLogger("paladmm"), "handlers", [caplog.handler])
    monkeypatch.setattr(log, "propagate", False)
    caplog.set_level(logging.INFO, "paladmm")
    return caplog


def _described(x, **options):
    return describe(x[:-64], x[-64:], Guesses(), **options)


def test_objects_on_a_clear_background_share_one_unit():
    places = torch.arange(24.0)
    centres = 12 + 2.5 * torch.randn(400, 2, 1, 1)
    x = (9 - (places - centres[:, 0]) ** 2 - (places[:, None] - centres[:, 1]) ** 2).relu().sqrt()
    found = _described(x)
    assert found.guesses["x"].units == "shared"
    assert found.fields.relative_error(0 * x, x).mean() < 2


def test_entries_of_unlike_units_get_their_own_and_the_user_can_overrule_it():
    x = blocks(400) * torch.logspace(-6, 6, 32)
    assert _described(x).guesses["x"].units == "each"
    assert describe(x[:300], x[300:], Guesses(units="shared")).fields.scale.unique().numel() == 1


def test_an_entry_that_never_varies_stays_but_one_that_a_sparse_signal_missed_does_not():
    x = torch.rand(400, 5) * torch.logspace(-8, 3, 5)
    x[:, 1] = 7e-6
    fields = _described(x).fields
    assert fields.estimate(torch.randn(9, 5, 1))[:, 1] == pytest.approx(7e-6, rel=1e-6)
    assert fields.relative_error(x, x.index_fill(1, torch.tensor(1), 1.0)).max() == 0
    leaks = torch.eye(400)[torch.randint(400, (464,))]
    assert not _described(leaks).guesses["x"].fixed


@pytest.mark.slow
def test_separate_parameters_have_no_symmetry_and_are_shuffled_only_if_independent(said):
    x, matrix = torch.rand(320, 5), torch.randn(5, 9)
    _fit(lambda v: (v * torch.tensor([1, 1, 1, 1, 0])) @ matrix, x, "solver.positive=free")
    assert "symmetries=[]" in said.text and "shuffled=true" in said.text
    assert "leave entry 4 undetermined" in said.text
    for tied in (x[:, 0] + 0.5 * x[:, 1], (x[:, 0] - 0.5).abs() * torch.randn(320).sign()):
        assert not are_independent(torch.cat([x, tied[:, None]], 1)[..., None])


@given(st.integers(0, 99), st.integers(1, 3), st.booleans())
@pytest.mark.slow
def test_any_parts_come_back_from_their_fields_and_from_their_canvas(seed, dims, has_mesh):
    torch.manual_seed(seed)
    parts = {"gain": torch.rand(80) * 1e-9, "wave": torch.randn(80, 13, dtype=torch.complex64)}
    parts |= {"map": torch.randn(80, 5, 6), "cells": torch.randn(80, 17, 2)}
    x, points = (packing := Packing.of(parts)).pack(parts), torch.rand(17, dims).double().numpy()
    fields, whitening, canvas, _ = _described(
        x, packing=packing, points=points if has_mesh else None
    )
    values = fields.of(x)
    assert torch.allclose(fields.signal(whitening.fields(whitening.of(values))), x, atol=1e-3)
    drawn = canvas.draw(values)
    assert torch.allclose(canvas.redraw(values, drawn, drawn + 1), values + 1, atol=1e-4)


@ALARMS
@pytest.mark.slow
def test_with_points_the_prior_sees_neighbours_whatever_the_cells_order(said):
    points = torch.rand(90, 2)
    x = 1 + (torch.cdist(torch.rand(200, 2), points) < 0.35).float()
    matrix = torch.exp(-(torch.cdist(points, points[:30]) ** 2) / 0.02)
    _fit(lambda v: v @ matrix, x, "solver.positive=free", out="line")
    assert "points=" in said.text
    run = _fit(lambda v: v @ matrix, x, "solver.positive=free", points=points)
    model = paladmm.load("run", physics=lambda v: v @ matrix)
    assert model.restore(x[:2] @ matrix).equal(run.model.restore(x[:2] @ matrix))
    drawn = model.geometry.canvas.draw(points.T[:, None])[:, 0]
    assert (drawn[0].diff(dim=0).abs().mean() < 0.12) and drawn[0, -1].mean() > 0.8 > drawn[
        0, 0
    ].mean()
    with pytest.raises(InputError, match="points has 89 rows"):
        _fit(lambda v: v @ matrix, x, points=points[1:], out="other")


SCRIPT = """
def wall(x, c):
    u = x["face"]
    for _ in range(4):
        u = u + 0.2 * c * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u)
    return torch.cat([u, x["gain"][:, None] * u[:, :8]], 1) * (1 + c)
"""


@ALARMS
@pytest.mark.slow
def test_named_parts_and_conditions_from_python_to_the_command_line(cli, said):
    Path("wall.py").write_text("import torch\n" + SCRIPT)
    exec(SCRIPT, found := {"torch": torch})
    wall, c = found["wall"], torch.rand(240, 1)
    x = {"face": blocks(240), "gain": 0.5 + torch.rand(240), "unseen": torch.rand(240)}
    run = _fit(wall, x, conditions=c)
    assert "leave unseen undetermined" in said.text
    y = wall(x, c)[:6]
    estimate, (lower, upper) = (
        run.model.restore(y, conditions=c[:6]),
        run.model.interval(y, conditions=c[:6]),
    )
    assert estimate["gain"] == pytest.approx(x["gain"][:6], abs=0.05)
    assert (estimate["face"] - x["face"][:6]).square().mean() < 0.03
    assert (upper["unseen"] - lower["unseen"] > 5 * (upper["gain"] - lower["gain"])).all()
    with pytest.warns(FitWarning, match="condition 0 is 1.3, outside"):
        run.model.restore(y[:1], conditions=1.3)
    with pytest.raises(InputError, match="conditions="):
        run.model.restore(y)

    cells = [f"{value:.7g}" for value in y[0].tolist()]
    cells[3], cells[9] = "", "NaN"
    Path("y.csv").write_text("t,y\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells)))
    words = ["restore", "y.csv", "-m", "run", "--physics", "wall.py:wall", "-o", "x.npz"]
    assert "needs each measurement's --conditions" in cli(*words)[2]
    assert (
        cli(*words, "--conditions", c[0, 0].item(), "--sigma", 0.02, "--interval", 0.8, "--plot")[0]
        == 0
    )
    assert np.load("x.npz")["gain"] == pytest.approx(x["gain"][0].item(), abs=0.05)
    assert np.load("x.lower.npz")["face"].shape == (32,)
    again = paladmm.evaluate("run", physics=wall, out="eval")
    assert again.metrics["test/mse"] == pytest.approx(run.metrics["test/mse"], rel=1e-3)


@pytest.mark.slow
def test_conditions_reach_a_solver_in_numpy_and_its_adjoint():
    x, c = blocks(120).numpy(), np.random.default_rng(0).uniform(1, 3, (120, 1))
    run = _fit(
        lambda x, c: np.cumsum(x * c, 1),
        x,
        conditions=c,
        snr_db=70,
        vjp=lambda x, v, c: np.cumsum(v[:, ::-1], 1)[:, ::-1] * c,
    )
    assert run.metrics["test/relative_mse"] < 0.1


@given(st.floats(0.3, 9), st.sampled_from([1, 2]), st.booleans())
def test_smoothing_is_its_own_adjoint(width, axis, is_complex):
    a, b = torch.randn(2, 1, 7, 20, dtype=torch.complex128 if is_complex else torch.float64)
    assert torch.isclose(
        (smoothed(a, width, axis).conj() * b).sum(), (a.conj() * smoothed(b, width, axis)).sum()
    )


def _pulses(x):
    """Two echoes of a short wave, at the delays x."""
    phase = torch.arange(96.0) - x[..., None] - torch.tensor([[20.0], [20.0]])
    return torch.exp(-((phase / 7) ** 2)) * torch.cos(phase)


@ALARMS
@pytest.mark.slow
def test_waves_that_end_in_wrong_minima_get_a_better_way_in(said):
    x = 50 * torch.rand(200, 2)
    run = _fit(
        _pulses,
        x,
        "solver.iterations=24",
        "solver.positive=free",
        "training.shuffled=false",
        snr_db=30,
    )
    assert "wrong minima" in said.text and run.metrics["test/relative_mse"] < 0.01
    assert run.results["L-BFGS, Gaussian prior"]["relative_mse"] > 0.3
    reopened = paladmm.load("run", physics=_pulses)
    assert reopened.restore(_pulses(x[:3])).equal(run.model.restore(_pulses(x[:3])))


@ALARMS
@pytest.mark.slow
def test_smoothed_stages_alone_find_a_pulse_that_the_plain_stage_misses():
    def bump(x):
        return torch.exp(-(((torch.arange(96.0) - 20 - x) / 2) ** 2))

    x, words = (
        50 * torch.rand(200, 1),
        [
            "solver.iterations=36",
            "solver.start=mean",
            "solver.learned=false",
            "solver.positive=free",
        ],
    )
    run = _fit(bump, x, *words, "solver.smoothing=[16,6,2]", snr_db=30)
    assert (
        run.metrics["test/relative_mse"]
        < 0.01
        < 0.3
        < run.results["L-BFGS, Gaussian prior"]["relative_mse"]
    )
    assert paladmm.load("run", physics=bump).restore(bump(x[:3])) == pytest.approx(x[:3], abs=0.3)


def test_a_learned_start_predicts_new_signals_and_holds_no_training_one():
    delays, unseen = 50 * torch.rand(300, 2), torch.randn(300, 8)
    changes, y = torch.cat([(delays - 25) / 14, unseen], 1), _pulses(delays)
    start = learn_start(changes[:200], y[:200], changes[200:], y[200:], 2)
    assert (start.change(y[200:], 2) - changes[200:])[:, :2].std() < 0.5 * changes[:, :2].std()
    at_centres = torch.exp(-torch.cdist(start.known, start.known)) @ start.coefficients
    assert torch.cdist(at_centres, changes[:200]).min() > 0.3


@pytest.mark.parametrize(("most", "expected"), [(200, 112), (70, 70), (20, 20)])
def test_gradients_double_while_that_pays_and_up_to_the_limit(most, expected):
    def trial(count):
        return Trial(1 / min(count, 112), None)

    assert choose_gradients(trial, trial(min(28, most)), most) == (expected, trial(expected))


def test_a_batch_is_simulated_once_for_a_metric_and_anew_otherwise():
    calls = []
    data = paladmm.ArrayDataModule(
        lambda u: calls.append(1) or blur(u), clean=blocks(40), snr_db=30
    )

    def drawn(epoch):
        calls.clear()
        return data.batch(paladmm.Split.TRAIN, range(4), epoch).y, len(calls)

    (first, _), (second, anew) = drawn(0), drawn(1)
    domain_in_a_metric(data)
    (again, _), (remembered, solves) = drawn(0), drawn(1)
    assert (anew, solves) == (1, 0)
    assert again.equal(first) and remembered.equal(second) and not first.equal(second)


@pytest.mark.slow
def test_processes_give_the_gradients_that_one_gives():
    class Halved(torch.autograd.Function):  # a local class is sent by value, as a script's is
        forward = staticmethod(lambda ctx, v: v / 2)
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, v: v / 2))

    physics, x = as_physics(lambda u: blur(Halved.apply(u))), blocks(5)
    posed, y = weighted(physics, blur(blocks(5, 1)), torch.rand(5, 32) + 0.1)
    (workers := Workers()).start(physics, 2)
    try:
        assert all(map(torch.allclose, workers(posed, x, y), misfit_and_gradient(posed, x, y)))
    finally:
        workers.stop()
    run = _fit(blur, blocks(120), "training.processes=2")
    assert run.metrics["test/mse"] == pytest.approx(
        _fit(blur, blocks(120), out="one").metrics["test/mse"], rel=0.05
    )


@pytest.mark.slow
def test_more_epochs_solve_no_stored_signal_again():
    def count(out, *words):
        calls = []

        def counted(u):
            calls.append(len(u))
            return blur(u)

        paladmm.fit(counted, x, blur(x) + noise, overrides=[*QUICK_FIT, *words], out=out)
        return sum(calls)

    x, noise = blocks(100), 0.01 * torch.randn(100, 32)
    assert count("three", "trainer.max_epochs=3") < 1.02 * count("one")


class Lamp:
    def __init__(self, power=1.0):
        self.power = power

    def forward(self, x, c):
        return self.power * (1 + c) * torch.cat([x["face"], x["gain"][:, None]], 1)


@ALARMS
@pytest.mark.slow
def test_a_setting_can_be_changed_beside_parts_and_conditions_but_not_calibrated(cli):
    x, c = {"face": blocks(100), "gain": 0.5 + torch.rand(100)}, torch.rand(100, 1)
    model = _fit(Lamp(), x, "solver.positive=free", conditions=c).model
    np.save("y.npy", y := Lamp(1.2).forward(x, c)[0])
    words = ["restore", "y.npy", "-m", "run", "--physics", f"{__name__}:Lamp", "-o", "x.npz"]
    assert cli(*words, "--conditions", c[0, 0].item(), "--set", "power=1.2")[0] == 0
    assert np.load("x.npz")["gain"] == pytest.approx(x["gain"][0].item(), abs=0.05)
    with pytest.raises(InputError, match="named parts or conditions"):
        paladmm.calibrate(model, y[None], fit="power")


@pytest.mark.parametrize(
    ("errors", "expected", "tried"),
    [
        ((1, 1.1, 0.1, 0.1), 0, 1),
        ((1, 0.97, 0.95, 0.93), 0, 3),
        ((1, 0.4, 0.5, 0.1), 0.01, 2),
        ((1, 1.01, 0.7, 0.2), 1, 3),
    ],
)
def test_damping_rises_until_it_does_harm_and_stays_only_if_it_paid(errors, expected, tried):
    outcomes = {d: Trial(e, None) for d, e in zip((0, 0.01, 0.1, 1), errors, strict=True)}
    trial = Mock(side_effect=outcomes.get)
    assert choose_damping(trial, outcomes[0]) == (expected, outcomes[expected])
    assert trial.call_count == tried


@ALARMS
@pytest.mark.slow
def test_damping_keeps_a_mean_metric_from_moving_what_the_readings_do_not_see(said):
    def intensity(phase):
        k = torch.fft.fftfreq(16)
        spread = torch.exp(-30j * (k**2 + k[:, None] ** 2))
        return torch.fft.ifft2(torch.fft.fft2(torch.exp(1j * phase)) * spread).abs().square()

    places, centres = torch.arange(16.0), 3 + 10 * torch.rand(200, 3, 2, 1, 1)
    squares = (places - centres[:, :, 0]) ** 2 + (places[:, None] - centres[:, :, 1]) ** 2
    x = 2.5 * (1 - squares / 16).relu().sqrt().sum(1)
    words = ["solver.iterations=32", "solver.learned=false", "solver.positive=bound"]
    words += ["solver.smoothing=[]", "solver.start=mean", "training.stored=8"]
    chosen = _fit(intensity, x, *words, snr_db=30)
    undamped = _fit(intensity, x, *words, "solver.damping=0", snr_db=30, out="undamped")
    assert "Damping helps" in said.text
    assert chosen.metrics["test/mse"] < 0.8 * undamped.metrics["test/mse"]
    y = intensity(x[:3])
    assert paladmm.load("run", physics=intensity).restore(y).equal(chosen.model.restore(y))


@pytest.mark.parametrize(
    ("losses", "interval", "best"),
    [((0.8, 0.85), 0.2, 1), ((0.8, 0.85), 0.02, 0), ((0.8, 0.95), 0.6, 0)],
)
@pytest.mark.slow
def test_an_earlier_epoch_must_beat_the_last_by_more_than_chance(
    losses, interval, best, monkeypatch
):
    def scripted(module):
        scores = {"val/loss": losses[module.current_epoch], "val/loss_ci95": interval}
        return epoch_row(module) | scores

    monkeypatch.setattr("paladmm.training._checkpointing.epoch_row", scripted)
    words = ["trainer.max_epochs=2", "training.replays=2", "training.error_bars=false"]
    assert _fit(blur, blocks(60), *words).metrics["best_epoch"] == best


@pytest.mark.parametrize(("replays", "real"), [(10, 16), (40, 12), (400, 5)])
def test_a_long_training_replays_fewer_real_samples_in_each_step(replays, real):
    module, data = Mock(trainer=Mock(max_epochs=2)), Mock(sizes={Split.TRAIN: 96})
    batches = Replays(module, data, Mock(replays=replays, replay_size=32))
    assert 32 - batches._augmented_count() == real
