"""A fitted model in other hands: outliers, a changed physics, resuming, units."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import paladmm
from paladmm import FitWarning, InputError
from paladmm.models import _outliers
from paladmm.models._solving import readings_for, solve_readings
from paladmm.physics._base import simulate

from ..support import QUICK_FIT, blocks, blur, sparse_signals

pytestmark = pytest.mark.usefixtures("blank_figures")
ALARMS = pytest.mark.filterwarnings("ignore::paladmm.FitWarning")


@ALARMS
@pytest.mark.slow
def test_outliers_are_named_and_left_out(fitted_blur):
    model, x = fitted_blur.model, blocks(32, seed=3)
    spoilt = (y := simulate(model.physics, x, 40, seed=0)).clone()
    spoilt[torch.arange(32), torch.arange(32)] += 1.5 * torch.randn(32).sign()  # 100 σ
    clean = (model.restore(y) - x).square().mean()
    kept, by_default, robust = (
        (model.restore(spoilt, robust=r) - x).square().mean() for r in (False, None, True)
    )
    assert max(by_default, robust) < 1.3 * clean and kept > 3 * clean
    assert torch.equal(model.restore(y), model.solve(y).x)
    with pytest.warns(FitWarning, match=r"outliers: reading \[7\]"):
        model.restore(spoilt[7:8], robust=False)
    lower, upper = model.interval(y[:3])
    y[1, 20] = -9999
    with pytest.warns(FitWarning, match=r"left out: reading \[20\] of sample 1$"):
        assert torch.equal(model.restore(y[:3])[0], model.solve(y[:3]).x[0])
    found = model.interval(y[:3])
    assert torch.allclose(found[0][0], lower[0], atol=1e-3) and (found[1] - upper).abs().max() < 0.5


@ALARMS
@pytest.mark.slow
def test_an_outlier_is_left_out_of_a_capture_that_is_noisier_than_the_training(fitted_blur):
    y = simulate(fitted_blur.model.physics, x := blocks(1, seed=3), 30, seed=0)
    y[0, 9] += 50
    with pytest.warns(FitWarning, match=r"left out: reading \[9\]"):
        assert (fitted_blur.model.restore(y) - x).abs().max() < 1


@pytest.mark.slow
def test_a_search_that_blamed_the_wrong_readings_is_put_right(fitted_blur):
    model, clean = fitted_blur.model, blur(x := blocks(3, seed=4))
    y = simulate(model.physics, x, 40, seed=0)
    is_outlier = torch.zeros(3, 32, dtype=torch.bool)
    is_outlier[1:, 10] = True
    blamed, predicted = is_outlier.clone(), clean.clone()
    blamed[2], predicted[2, 8:13] = blamed[2].roll(1), clean[2, 8:13] + 1.5
    readings = readings_for(model, y + 1.5 * is_outlier)
    found = _outliers._reviewed(
        model, _outliers._Finding(blamed, predicted), readings, solve_readings
    )
    assert found.outliers.equal(is_outlier) and found.predicted[:2].equal(clean[:2])


@ALARMS
@pytest.mark.slow
def test_the_search_fits_readings_that_an_estimate_cut_off_at_zero_does_not():
    x, words = (torch.rand(120, 32) < 0.05).float(), [*QUICK_FIT, "solver.positive=free"]
    model = paladmm.fit(_thinned, x, sigma=0.002, overrides=[*words, "solver.learned=false"]).model
    y = _thinned(x[:8])
    gaps = [
        (_thinned(one.solve(y).x) - y).abs().max()
        for one in (_outliers._closest_fitting(model), model)
    ]
    assert gaps[0] < 0.002 < 0.01 < gaps[1]


def _thinned(u):
    return blur(u)[:, ::4]


def test_robust_works_without_a_metric_too():
    model, x = paladmm.load("fiber_fast"), sparse_signals(16)
    y = simulate(model.physics, x, 25, seed=0)
    spoilt = y.index_add(1, torch.tensor([100]), torch.full((16, 1), 1.5 + 0j))
    with pytest.warns(FitWarning, match=r"left out: readings \[100\] of sample 0"):
        found = model.restore(spoilt, robust=True)
    assert (found - x).abs().square().sum() < 1.3 * (model.solve(y).x - x).abs().square().sum()


@pytest.mark.slow
def test_a_changed_physics_is_warned_of_in_python_and_by_the_command(fitted_blur, cli):
    paladmm.load(fitted_blur.folder, physics=lambda u: blur(u.double()).float())
    for changed in (
        lambda u: blur(u).roll(2, -1),
        lambda u: 1.01 * blur(u),
        lambda u: blur(u)[:, 1:],
    ):
        with pytest.warns(FitWarning, match="not the one that the model was trained with"):
            paladmm.load(fitted_blur.folder, physics=changed)
    Path("own.py").write_text("def plain(u):\n    return u\n")
    np.save("y.npy", blur(blocks(1)))
    _, _, errors = cli(
        "restore", "y.npy", "-m", fitted_blur.folder, "--physics", "own.py:plain", "-o", "x.npy"
    )
    assert "its readings differ by" in errors


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"signals": 100 * blocks(480)}, "other signals"),
        ({"snr_db": 10}, "other snr_db"),
        ({"physics": lambda u: blur(u).flip(1)}, "other physics"),
    ],
)
@pytest.mark.slow
def test_resuming_refuses_another_problem(fitted_blur, changes, cause):
    given = {"physics": blur, "signals": blocks(480), "snr_db": 40} | changes
    with pytest.raises(InputError, match=cause):
        paladmm.fit(**given, out=fitted_blur.folder, resume=True)


@pytest.mark.slow
def test_resuming_restarts_a_run_without_a_checkpoint_but_removes_no_other_file(fitted_blur):
    Path("run").mkdir()
    for name in ("config.yaml", "status.json", "clean.npy"):
        shutil.copy(fitted_blur.folder / name, "run")
    Path("run/.0a1b.partial").touch()
    options = {"snr_db": 40, "overrides": QUICK_FIT, "out": "run", "resume": True}
    for mine in (Path("run/notes.txt"), Path("run/.gitignore")):
        mine.write_text("mine")
        with pytest.raises(InputError, match="not an empty folder"):
            paladmm.fit(blur, blocks(100), **options)
        mine.unlink()
    assert paladmm.fit(blur, blocks(100), **options).metrics["test/relative_mse"] < 0.5


@pytest.mark.parametrize("gain", [1e3, 1e-2, -1])
def test_pairs_in_another_unit_are_refused_with_their_scale(gain):
    x = blocks(100)
    with pytest.raises(InputError, match=f"another scale.* {gain:.3g} times".replace("+", r"\+")):
        paladmm.fit(blur, x, gain * (blur(x) + 1e-4 * torch.randn(100, 32)), overrides=QUICK_FIT)


def _echoed(u):
    return u + u.roll(1, 1) / 2


@ALARMS
@pytest.mark.slow
def test_float64_signals_keep_their_detail_beside_a_large_offset(cli):
    x = 1e9 + blocks(100).double()
    run = paladmm.fit(_echoed, x, sigma=0.01, overrides=QUICK_FIT, out="run")
    assert (run.model.restore(_echoed(x[:4])) - x[:4]).abs().mean() < 0.05
    np.savetxt("y.csv", _echoed(x[:1])[0])
    words = ["restore", "y.csv", "-m", "run", "--physics", f"{__name__}:_echoed", "-o", "x.csv"]
    assert cli(*words)[0] == 0
    assert abs(np.genfromtxt("x.csv", delimiter=",")[-32:] - x[0].numpy()).mean() < 0.1


def test_sigma_beside_a_dict_of_snr_is_refused():
    with pytest.raises(InputError, match="both set the noise"):
        paladmm.fit(
            paladmm.Sensors(a=blur, b=blur), blocks(50), snr_db={"a": 30, "b": 20}, sigma=0.1
        )


@pytest.mark.slow
def test_no_rivals_estimate_reaches_a_solver_outside_its_bounds():
    def strict(k):
        if (k <= 0).any():
            raise ValueError("not positive")
        return (1 / k).cumsum(1)[:, ::2]

    run = paladmm.fit(
        strict,
        10 ** (3 * blocks(200) - 5),
        snr_db=40,
        overrides=[*QUICK_FIT, "solver.iterations=32"],
    )
    assert run.results["Ridge regression"]["relative_mse"] > 0


@pytest.mark.slow
def test_a_fit_resumes_with_the_code_that_its_overrides_name_and_with_no_other():
    Path("mine.py").write_text("def loss(estimate, x):\n    return (estimate - x).abs().mean(1)\n")
    own, options = "training.loss=mine.py:loss", {"snr_db": 40, "out": "run", "resume": True}
    paladmm.fit(blur, blocks(60), overrides=[*QUICK_FIT, own], **options)
    with pytest.raises(InputError, match="would run that code"):
        paladmm.fit(blur, blocks(60), overrides=QUICK_FIT, **options)
    longer = [*QUICK_FIT, own, "trainer.max_epochs=2"]
    assert paladmm.fit(blur, blocks(60), overrides=longer, **options).metrics["epochs"] == 2
