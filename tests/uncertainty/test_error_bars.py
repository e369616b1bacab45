import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import paladmm
from paladmm import FitWarning, InputError
from paladmm.files._bundled import shipped_models
from paladmm.models._solving import pose_for
from paladmm.models.error_bars import _intervals
from paladmm.models.error_bars._conformal import conformal_thresholds, rarely_exceeded
from paladmm.physics._base import simulate
from paladmm.solvers.metric._spread import posterior_variance

from ..support import (
    ROOT,
    blocks,
    blur,
    qam_symbols,
    smooth_images,
    sparse_signals,
    wandb_summary_keys,
)

pytestmark = pytest.mark.usefixtures("blank_figures")
OLD = ROOT / "tests" / "fixtures" / "format_1" / "l1.ckpt"
EXPECTED_ALARMS = pytest.mark.filterwarnings("ignore::paladmm.FitWarning")


def _covered(lower, upper, x):
    scores = paladmm.IntervalScores()
    scores.update(lower, upper, x)
    return scores.compute()["coverage"]


def test_conformal_thresholds_keep_their_level_on_signals_whose_entries_go_together():
    def covered():
        scores = torch.rand(20, 1) + 0.05 * torch.rand(20, 30)
        return (scores[0] <= conformal_thresholds(scores[1:], torch.tensor([0.8]))).float().mean()

    assert 0.79 < torch.stack([covered() for _ in range(3000)]).mean() < 0.86


@pytest.mark.parametrize("count", [32, 64, 1000])
def test_a_warnings_limit_is_exceeded_about_as_rarely_as_asked(count):
    limits = torch.tensor([rarely_exceeded(torch.rand(count) ** -0.3, 0.01) for _ in range(1500)])
    assert (limits ** (-1 / 0.3)).mean() == pytest.approx(0.01, rel=0.25)


@given(st.floats(0.05, 6), st.integers(0, 99))
def test_the_stretch_that_covers_an_error_is_the_inverse_of_stretching(stretch, seed):
    anchors = torch.rand(2, 2, 3, 1, 5, generator=torch.manual_seed(seed)).add(0.1).cumsum(2)
    below, above = _intervals._stretched(anchors, torch.full((2, 1, 5), stretch)).unbind(1)
    for errors in (-below, above):
        assert _intervals._stretch_to_cover(anchors, errors) == pytest.approx(stretch, rel=1e-4)


@pytest.mark.slow
def test_the_linearised_spread_is_the_dense_posteriors(fitted_blur):
    model = fitted_blur.model
    geometry, y = model.geometry, blur(blocks(2)) * torch.tensor([[1.0], [3.0]])
    curvature = geometry.curvature(pose_for(model, y))
    root, metric = (
        geometry.whitening.change(torch.eye(32))[:, 0],
        geometry.metric.times(torch.eye(32)),
    )
    for factor, found in zip(
        curvature.factor, posterior_variance(geometry.whitening, curvature), strict=True
    ):
        exact = (root.T @ torch.linalg.inv(torch.eye(32) + factor * metric) @ root).diag()
        assert found[0] == pytest.approx(exact, rel=0.3)


@EXPECTED_ALARMS
@pytest.mark.slow
def test_a_fitted_models_intervals_cover_nest_and_follow_the_noise_and_the_gaps(fitted_blur):
    model = paladmm.load(fitted_blur.folder, physics=blur)
    y = simulate(model.physics, x := blocks(256, seed=5), 40, seed=1)
    (lower, upper), (inner, outer) = model.interval(y), model.interval(y, 0.5)
    assert 0.86 < _covered(lower, upper, x) < 0.96 and 0.42 < _covered(inner, outer, x) < 0.62
    estimate = model.restore(y)
    assert ((lower <= inner) & (inner <= estimate) & (estimate <= outer) & (outer <= upper)).all()
    assert torch.allclose(model.interval(y[:1])[0], lower[:1], atol=0.01)

    def width(y, **options):
        lower, upper = model.interval(y[:16], **options)
        return (upper - lower).mean(0)

    gappy = y.index_fill(1, torch.arange(8, 20), torch.nan)
    assert width(y, sigma=0.15).mean() > 1.3 * width(y).mean()
    assert width(gappy)[12:16].mean() > 2 * width(y)[12:16].mean()
    assert width(gappy)[26:30].mean() < 1.5 * width(y)[26:30].mean()


@pytest.mark.slow
def test_a_run_reports_its_intervals_and_says_which_level_it_has_too_few_signals_for(fitted_blur):
    row, folder = fitted_blur.metrics, fitted_blur.folder
    assert (
        0.8 < row["test/coverage"] < 1 and row["test/interval_score"] > row["test/interval_width"]
    )
    assert 0.7 < row["test/edge_coverage"] < 1 and 0.7 < row["test/object_coverage"] < 1
    assert "Interval score" in (folder / "results.md").read_text()
    assert (folder / "figures" / "coverage.png").exists()
    with pytest.raises(InputError, match="needs 99 validation signals.*had 48"):
        fitted_blur.model.interval(blur(blocks(1)), 0.99)
    with pytest.raises(InputError, match="from 0.5 to 0.99"):
        fitted_blur.model.interval(blur(blocks(1)), 90)


@pytest.mark.slow
def test_signals_beyond_the_training_bounds_are_warned_of_and_usual_ones_seldom(
    fitted_blur, recwarn
):
    model, warned = fitted_blur.model, 0
    for y in simulate(model.physics, blocks(64, seed=6), 40, seed=1).split(1):
        model.restore(y)
        warned += bool(recwarn)
        recwarn.clear()
    assert warned <= 4
    with pytest.warns(FitWarning) as heard:
        model.restore(simulate(model.physics, 1.4 * blocks(8, seed=6), 40, seed=1))
    assert any("bounds that came from the training" in str(w.message) for w in heard)


@pytest.mark.parametrize("name", shipped_models())
def test_every_shipped_model_has_error_bars_for_its_own_weights(name):
    from paladmm.models._bounding import error_bars_of

    learned = error_bars_of(paladmm.load(name))
    assert hasattr(learned, "alphabet") if name == "link" else learned.supports(0.99)


def test_error_bars_end_with_the_weights_that_they_were_learned_for():
    model = paladmm.load("fiber")
    model.schedule.log_rho.data += 0.1
    with pytest.raises(InputError, match="outlived.*add-error-bars"):
        model.interval(model.physics(sparse_signals(1)))


def test_the_command_adds_error_bars_to_an_old_checkpoint_and_leaves_its_estimates(cli, refused):
    old = paladmm.load(OLD)
    np.save("y.npy", y := simulate(old.physics, sparse_signals(3), 15, seed=0))
    assert "add-error-bars" in refused(
        "restore", "y.npy", "-m", OLD, "-o", "x.npy", "--interval", 0.9
    )
    words = (
        "add-error-bars",
        OLD,
        "data.val_size=30",
        "-o",
        "new.ckpt",
        "--samples",
        64,
        "--steps",
        20,
    )
    assert cli(*words)[0] == 0 and "--force" in refused(*words)
    assert paladmm.load("new.ckpt").solve(y).x.equal(old.solve(y).x)
    code, output, _ = cli(
        "restore", "y.npy", "-m", "new.ckpt", "-o", "x.npy", "--interval", 0.9, "--plot"
    )
    assert code == 0 and "on average" in output
    lower, x, upper = (np.load(f"x{part}.npy") for part in (".lower", "", ".upper"))
    assert (lower.real < x.real).all() and (x.imag < upper.imag).all()


@EXPECTED_ALARMS
def test_a_large_pictures_bounds_are_the_same_in_strips(monkeypatch):
    model = paladmm.load("image_frame")
    y = simulate(model.physics, smooth_images(1, 200, 24), 25, seed=0)
    whole = model.interval(y)
    monkeypatch.setattr(_intervals, "_ENTRIES_AT_ONCE", 1)
    for found, expected in zip(model.interval(y), whole, strict=True):
        assert torch.allclose(found, expected, atol=1e-5) and 0 <= found.min() < found.max() <= 1


def test_a_grey_picture_gets_bounds_and_a_word_on_their_level(cli):
    np.save(
        "y.npy", simulate(paladmm.PeronaMalik(), smooth_images(1, channels=1), 25, seed=0)[0, 0]
    )
    code, _, errors = cli(
        "restore", "y.npy", "-m", "image_frame", "-o", "x.tif", "--interval", 0.8, "--plot"
    )
    assert code == 0 and "calibrated on 3 channels" in errors and Path("x.upper.tif").exists()


def test_the_links_probabilities_hold_below_its_usual_power(cli, refused):
    link = paladmm.FiberLink(power_dbm=10.0)
    model, sent = paladmm.load("link", physics=link), qam_symbols(2, 2048)
    found = model.probabilities(y := simulate(link, sent, link.own_snr_db, seed=0))
    assert found.shape == (2, 2, 2048, 16) and torch.allclose(found.sum(-1), torch.ones(1))
    observed = (found.argmax(-1) != model.prior.decide(sent)).float().mean()
    assert 1 - found.amax(-1).mean().item() == pytest.approx(observed.item(), rel=0.2)
    np.save("y.npy", y[0])
    words = ("restore", "y.npy", "-m", "link", "--set", "power_dbm=10", "-o", "x.npy")
    assert "--probabilities" in refused(*words, "--interval", 0.9)
    assert cli(*words, "--probabilities")[0] == 0
    assert np.load("x.probabilities.npy").shape == (2, 2048, 16)


@pytest.mark.slow
def test_eval_and_wandb_get_the_coverage(cli):
    assert (
        cli("eval", "ckpt=fiber_fast", "data.test_size=64", "~evaluation.baselines", "out=e")[0]
        == 0
    )
    assert 0.86 < json.loads(Path("e/results.json").read_text())["DU-PA-LADMM"]["coverage"] < 0.95
    tiny = [
        "evaluation=basic",
        "~evaluation.baselines",
        "solver.iterations=4",
        "trainer.max_epochs=1",
    ]
    assert (
        cli("train", *tiny, "data.train_size=32", "data.val_size=16", "data.test_size=8", "out=w")[
            0
        ]
        == 0
    )
    assert {"test/coverage", "test/interval_width", "test/interval_score"} <= wandb_summary_keys(
        "w"
    )
