import csv
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torchvision.models import AlexNet_Weights, alexnet

import paladmm
from paladmm import InputError, Split
from paladmm.evaluation import _choosing, _lpips
from paladmm.evaluation._method import OURS, Context, Method, measure
from paladmm.evaluation._metrics import Scorer, psnr, ssim
from paladmm.evaluation._report import stronger_rivals
from paladmm.evaluation._score import find_scores
from paladmm.problems.diffusion._filters import Wiener, bilateral
from paladmm.problems.split_step import _kernel as _split_step
from paladmm.training._recipes import prepare
from paladmm.training.experiments._compose import compose_config

from ..support import image_stack, relative_error, smooth_images


def build_methods(context):
    choices = _choosing.choose_baselines(context.config.evaluation, context.model.physics, False)
    return _choosing.Lineup(choices, {OURS: context.model}).methods(context)


def _results(folder="out", name="results"):
    return json.loads(Path(folder, f"{name}.json").read_text())


@pytest.fixture
def empty_torch_cache(tmp_path, monkeypatch):
    """No cached AlexNet, and a download that fails without touching the network."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    missing = (tmp_path / "gone" / Path(AlexNet_Weights.IMAGENET1K_V1.url).name).as_uri()
    monkeypatch.setattr(AlexNet_Weights.IMAGENET1K_V1.value, "url", missing)
    _lpips._build.cache_clear()
    yield tmp_path / "hub" / "checkpoints" / Path(missing).name
    _lpips._build.cache_clear()


@pytest.mark.parametrize("channels", [1, 3])
def test_psnr_and_ssim_agree_with_scikit_image(channels):
    truth = smooth_images(3, 20, 31, channels)
    estimate = (truth + 0.05 * torch.randn_like(truth)).clamp(0, 1)
    pairs = list(zip(truth.numpy(), estimate.numpy(), strict=True))
    expected = [structural_similarity(*pair, data_range=1, channel_axis=0) for pair in pairs]
    np.testing.assert_allclose(ssim(estimate, truth), expected, atol=2e-5)
    expected = [peak_signal_noise_ratio(*pair, data_range=1) for pair in pairs]
    np.testing.assert_allclose(psnr(estimate, truth), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_lpips_from_cache_key_or_variable_agrees_with_the_package(empty_torch_cache, monkeypatch):
    import lpips

    empty_torch_cache.parent.mkdir(parents=True)
    torch.save(alexnet().half().state_dict(), empty_torch_cache)  # stands in for the download
    digest = hashlib.sha256(empty_torch_cache.read_bytes()).hexdigest()
    empty_torch_cache = empty_torch_cache.rename(empty_torch_cache.with_stem(f"a-{digest[:8]}"))
    monkeypatch.setattr(AlexNet_Weights.IMAGENET1K_V1.value, "url", empty_torch_cache.as_uri())
    truth, estimate = smooth_images(2), smooth_images(2)
    expected = lpips.LPIPS(verbose=False)(estimate, truth, normalize=True).flatten()

    def score(*words):
        _lpips._build.cache_clear()
        settings = compose_config(["experiment=image_paper", *words]).evaluation
        return Scorer(settings, paladmm.load("image_paper"))(estimate, truth)

    assert torch.allclose(score()["lpips"], expected)
    empty_torch_cache.rename("moved.pth")
    assert torch.allclose(score("evaluation.lpips_backbone=moved.pth")["lpips"], expected)
    monkeypatch.setenv(_lpips.BACKBONE_VARIABLE, "moved.pth")
    assert torch.allclose(score()["lpips"], expected)
    Path("moved.pth").unlink()


def test_a_backbone_with_missing_layers_is_refused_rather_than_left_random():
    torch.save({"features.0.weight": torch.zeros(64, 3, 11, 11)}, "part.pth")
    with pytest.raises(InputError, match=r"lacks features\.0\.bias"):
        _lpips.find_lpips("part.pth")


@pytest.mark.slow
def test_an_image_run_goes_on_without_lpips(empty_torch_cache, cli):
    np.save("stack.npy", image_stack(20))
    sizes = ["data.train_size=8", "data.val_size=4", "data.test_size=4", "trainer.max_epochs=1"]
    settings = ["data.source=stack.npy", "evaluation.baselines.wiener.pairs=50", "logger=csv"]
    code, output, errors = cli("train", "experiment=image_paper", *sizes, *settings, "out=out")
    assert code == 0 and "unavailable" in output
    assert errors.count("LPIPS is unavailable") == 1 and _lpips.BACKBONE_VARIABLE in errors
    assert all(row["lpips"] is None and row["psnr"] > 10 for row in _results().values())


def test_complex_mse_is_a_samples_squared_modulus():
    error = Scorer(compose_config([]).evaluation, paladmm.load("fiber"))(
        torch.tensor([[3j, 4]]), torch.zeros(1, 2)
    )
    assert error["mse"].tolist() == [25]


def test_the_gaussian_filter_agrees_with_scipy_and_the_bilateral_keeps_edges():
    x = torch.rand(1, 3, 9, 9)
    expected = scipy.ndimage.gaussian_filter(x.numpy(), 0.5, mode="nearest", axes=(2, 3))
    np.testing.assert_allclose(bilateral(x, 0.5, np.inf), expected, atol=1e-6)
    edge = (torch.arange(8) > 3).float().expand(1, 3, 8, 8)
    noisy = edge + 0.01 * torch.randn(1, 3, 8, 8)
    assert relative_error(bilateral(noisy, 1.0, 0.1), edge) < 0.5 * relative_error(noisy, edge)


def test_the_wiener_filter_finds_the_textbook_gain():
    x = torch.randn(6000, 3, 2, 3)
    wiener = Wiener([(x, x.flip(1) + torch.randn_like(x))])
    assert relative_error(wiener(x), x.flip(1) / 2) < 0.06


@pytest.fixture
def context():
    words = ["solver.iterations=3", "evaluation.baselines.pa_ista.updates=1"]
    config, model, data = prepare(compose_config(words))
    return Context(model, data, config, None)


def test_a_diverged_sample_is_counted_and_stays_in_the_mean(context):
    batch = context.data.batch(Split.TEST, range(4))
    spoilt = batch.x.clone()
    spoilt[1] = torch.nan
    method, scorer = (
        Method("", lambda *_: [spoilt], 2),
        Scorer(context.config.evaluation, context.model),
    )
    summary = measure([method], context.model, [batch], scorer)[""].summary
    start = context.model.physics.initial_estimate(batch.y)
    assert summary["diverged"] == 1
    assert summary["mse"] == pytest.approx((start - batch.x)[1].norm().item() ** 2 / 4, rel=1e-5)


@pytest.mark.slow
def test_reported_pde_solves_are_the_ones_that_are_run(context, monkeypatch):
    batch, run, costs = context.data.batch(Split.TEST, [0]), _split_step.split_step, []

    def counted(steps, x, y, *others):
        costs.append(1 if y is None else 2)
        return run(steps, x, y, *others)

    methods = [method for method in build_methods(context) if not method.is_oracle]
    monkeypatch.setattr(_split_step, "split_step", counted)
    for method in methods:
        scorer = Scorer(context.config.evaluation, context.model)
        reported = measure([method], context.model, [batch], scorer)[method.label].summary[
            "pde_solves"
        ]
        problem = context.pose(batch.y)
        costs.clear()
        list(method.path(problem, None))
        # DBP + least squares repeats the start's back-propagation instead of using x₀.
        assert reported == sum(costs) + ("least squares" not in method.label), method.label


@pytest.mark.slow
def test_the_oracles_reach_scipys_least_squares_optimum(context):
    x, y, *_ = context.data.batch(Split.TEST, [3])
    support, fiber = x[0] != 0, paladmm.Fiber()
    sent = x[0, support].numpy().astype(complex)

    def optimum(amplitudes, start):
        def signal(unknowns):
            values = torch.from_numpy(amplitudes(unknowns))
            return torch.zeros(1, 30, dtype=values.dtype).masked_scatter(support, values)

        def residual(unknowns):
            return (fiber(signal(unknowns)) - y).numpy().view(float)[0]

        return signal(scipy.optimize.least_squares(residual, start).x)

    expected = [
        optimum(lambda parts: parts.view(complex), sent.view(float)),
        optimum(lambda phases: np.exp(1j * phases), np.angle(sent)),
    ]
    oracles = [method for method in build_methods(context) if method.is_oracle]
    for oracle, best in zip(oracles, expected, strict=True):
        *_, found = oracle.path(context.pose(y), x)
        assert relative_error(found, best) < 1e-3


@pytest.mark.slow
def test_the_fiber_baselines_give_the_reference_figures(cli):
    skipped = ("pa_ista", "admm", "oracle_modulus")
    code, _, _ = cli(
        "eval", "ckpt=fiber", "out=out", *(f"evaluation.baselines.{n}=null" for n in skipped)
    )
    mse = {label: row["mse"] for label, row in _results().items()}
    assert code == 0 and 1.0 < mse["DBP"] < 1.2 and 0.10 < mse["PA-LADMM"] < 0.12
    assert mse["PA-ISTA (published)"] == pytest.approx(0.3, abs=0.04)
    assert mse["DBP + least squares"] == pytest.approx(0.23, abs=0.02)
    assert mse["Oracle (true support)"] == pytest.approx(0.018, abs=0.001)
    figures = {path.stem for path in Path("out/figures").glob("*.pdf")}
    assert figures == {"coverage", "examples", "mse_by_iteration", "mse_by_pde_solves", "schedules"}
    with open("out/results.csv") as file:
        assert {row["method"]: float(row["mse"]) for row in csv.DictReader(file)} == mse
    assert Path("out/results.tex").read_text().count(r"$\pm$") == len(mse)


TABLE_I = {
    "Degraded": (24.17, 0.788, 0.0587),
    "Gauss": (24.02, 0.788, 0.0943),
    "WT": (24.15, 0.789, 0.0677),
    "GD": (25.05, 0.815, 0.0402),
    "PA-LADMM": (25.23, 0.820, 0.0388),
}


def _evaluate_on_cifar(cli, shared, name):
    code, _, _ = cli(
        *("eval", f"ckpt={name}", "out=out", "evaluation.baselines.wiener=null"),
        f"data.test_source={shared}/data/cifar10-test.npy",
        f"evaluation.lpips_backbone={shared}/data/alexnet-features.pth",
    )
    assert code == 0
    return _results()


def test_table_i_is_reproduced(cli, shared):
    results = _evaluate_on_cifar(cli, shared, "image_paper")
    for label, printed in TABLE_I.items():
        for metric, value, slack in zip(
            ("psnr", "ssim", "lpips"), printed, (0.2, 0.01, 0.005), strict=True
        ):
            assert results[label][metric] == pytest.approx(value, abs=slack), (label, metric)
    assert results["DU-PA-LADMM"]["psnr"] >= 25.77


@pytest.mark.slow
def test_the_learned_image_models_reach_their_targets(cli, shared):
    assert _evaluate_on_cifar(cli, shared, "image_frame")["DU-PA-LADMM"]["psnr"] >= 29.4
    cnn = _evaluate_on_cifar(cli, shared, "image_cnn")["DU-PA-LADMM"]
    assert cnn["psnr"] >= 30.3 and cnn["ssim"] >= 0.94 and cnn["lpips"] <= 0.009


@pytest.mark.slow
def test_sweeps_vary_the_noise_and_the_pde(cli):
    skipped = ("pa_ista", "pa_ista_published", "admm", "oracle_support")
    settings = [f"evaluation.baselines.{name}=null" for name in skipped]
    settings += ["data.test_size=100", "evaluation.snr_sweep=[10,25]"]
    assert cli("eval", "ckpt=fiber_learned", "sweep=all", "out=out", *settings)[0] == 0
    (by_snr,) = _results(name="sweep_snr").values()
    floor = [point["Oracle (true support and modulus)"]["mse"] for point in by_snr.values()]
    assert floor[0] / floor[1] == pytest.approx(10**1.5, rel=0.1)
    for points in _results(name="sweep_mismatch").values():
        mse = {float(percent): point["DU-PA-LADMM"]["mse"] for percent, point in points.items()}
        assert mse[0] == _results()["DU-PA-LADMM"]["mse"] < min(mse[-10], mse[10])
    assert len(list(Path("out/figures").glob("sweep_*.png"))) == 2


@pytest.mark.parametrize("metric", ["psnr", "ssim", "challenge", "gmi", "q2", "mse", "ser"])
def test_a_rival_is_stronger_in_the_direction_of_its_metric(metric):
    results = {"DU-PA-LADMM": {metric: 0.9}, "Training mean": {metric: 0.1}}
    assert bool(stronger_rivals(results, find_scores([metric], False))) == (
        metric in ("mse", "ser")
    )


def test_a_name_with_dollar_signs_stays_text_in_a_figure():
    from paladmm.evaluation._figures import new_figure, render

    figure, axes = new_figure(1, 1, (1.0, 1.0))
    title = axes[0, 0].set_title("cost_$ per_$")
    assert render(figure).size == (110, 110) and not title.get_parse_math()
