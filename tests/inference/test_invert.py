"""`invert`, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import BlackBox, FitWarning, InputError, Status
from paladmm.inference.search import _search

CELLS, SIGMA = 24, 0.02
KERNEL = np.exp(-((np.linspace(0, CELLS - 1, 60)[:, None] - np.arange(CELLS)) ** 2) / 8) / 5
BLOCKS = np.repeat([1.0, 2.5, 1.5], 8)
SMOOTH = 1.5 + np.sin(np.arange(CELLS) / 4)
DIFFERENCES = np.diff(np.eye(CELLS), axis=0)
pytestmark = pytest.mark.usefixtures("without_rivals")


def blur(x):
    return x @ torch.from_numpy(KERNEL.T).to(x)


def noise(shape=60, seed=0):
    return SIGMA * np.random.default_rng(seed).normal(size=shape)


def invert(physics=blur, y=KERNEL @ BLOCKS + noise(), x0=np.ones(CELLS), **options):  # noqa: B008
    """With differences and white noise, unless a test names others."""
    named = {"prior": "smooth", "noise": "white"} | options
    if isinstance(named["prior"], dict) and isinstance(x0, dict):
        named["prior"] = {k: "smooth" for k, part in x0.items() if np.ndim(part)} | named["prior"]
    return paladmm.invert(physics, y, x0, verbose=False, **named)


def error(found, truth=BLOCKS):
    return np.mean((np.asarray(found) - truth) ** 2)


def test_a_linear_problem_gets_the_gaussian_posterior():
    y = KERNEL @ SMOOTH + noise()
    found, data = invert(y=y, sigma=SIGMA, weight=7.0), KERNEL.T @ KERNEL / SIGMA**2
    covariance = np.linalg.inv(data + 7 * DIFFERENCES.T @ DIFFERENCES)
    mean, std = covariance @ KERNEL.T @ y / SIGMA**2, covariance.diagonal() ** 0.5
    np.testing.assert_allclose(found.x, mean, rtol=1e-6)
    np.testing.assert_allclose(found.std, std, rtol=1e-6)
    np.testing.assert_allclose(found.resolution, (covariance @ data).diagonal(), rtol=1e-6)
    np.testing.assert_allclose(found.interval(0.8), scipy.stats.norm(mean, std).interval(0.8), 1e-5)
    np.testing.assert_allclose(found.residuals, y - KERNEL @ mean, atol=1e-6)
    assert found.chi2 == pytest.approx(np.mean((y - KERNEL @ mean) ** 2) / SIGMA**2)
    assert (found.weight, found.status) == (pytest.approx(7), Status.CONVERGED)


def test_the_weight_and_the_noise_are_those_of_the_largest_evidence():
    y = KERNEL @ SMOOTH + noise()

    def deviance(logs):
        noise_std, step_std = np.exp(logs)
        prior = step_std**2 * np.linalg.pinv(DIFFERENCES.T @ DIFFERENCES) + 1e3
        model = scipy.stats.multivariate_normal(
            cov=KERNEL @ prior @ KERNEL.T + noise_std**2 * np.eye(60)
        )
        return -model.logpdf(y) - logs.sum()  # with flat priors on both deviations

    noise_std, step_std = np.exp(scipy.optimize.fmin(deviance, np.log([0.02, 0.2]), disp=False))
    found = invert(y=y)
    assert found.sigma == pytest.approx(noise_std, rel=0.03)
    assert found.weight == pytest.approx((noise_std / step_std) ** 2, rel=0.1)
    wide = invert(y=y, sigma=5 * SIGMA)
    assert wide.noise_scale == pytest.approx(noise_std / (5 * SIGMA), rel=0.03)
    np.testing.assert_allclose(wide.x, found.x, atol=0.01)
    assert invert(y=y, sigma=SIGMA).noise_scale == 1
    assert invert(y=y, sigma=1.5 * SIGMA, weight="discrepancy").chi2 == pytest.approx(1, abs=0.1)


def test_bounds_for_each_entry_give_scipys_bounded_least_squares():
    y, upper = KERNEL @ BLOCKS + noise(), np.where(np.arange(CELLS) < 16, 2.5, np.inf)
    found = invert(y=y, sigma=SIGMA, weight=2.0, bounds=(1.0, upper))
    matrix = np.vstack([KERNEL / SIGMA, 2**0.5 * DIFFERENCES])
    expected = scipy.optimize.lsq_linear(
        matrix, np.r_[y / SIGMA, np.zeros(23)], (1, upper), "bvls"
    ).x
    assert (expected == 1).any() and (expected == 2.5).any()
    np.testing.assert_allclose(found.x, expected, atol=2e-3)
    assert found.interval()[0].min() == 1


@pytest.mark.parametrize("prior", ["blocky", paladmm.TotalVariation(dims=1)], ids=["blocky", "tv"])
@pytest.mark.slow
def test_a_prior_for_blocks_finds_them_and_its_weight_can_be_handed_back(prior):
    found = invert(prior=prior, sigma=SIGMA)
    assert error(found.x) < 0.2 * error(invert().x) and found.status == Status.CONVERGED
    again = invert(prior=prior, sigma=SIGMA, weight=found.weight)
    assert error(again.x) < 0.2 * error(invert().x) and again.weight == pytest.approx(found.weight)


def test_a_sparse_prior_finds_spikes_and_takes_none_for_an_outlier():
    x = np.zeros(CELLS)
    x[[5, 16]] = 4, 9
    found = invert(y=KERNEL @ x + noise(), x0=0 * x, prior="sparse", bounds=(0, None))
    assert error(found.x, x) < 0.01 * x.var() and not found.outliers.any()


def test_a_mesh_in_any_order_gives_what_the_grid_gives():
    order = np.random.default_rng(0).permutation(CELLS)
    edges = np.stack([order[:-1], order[1:]], 1)
    found = invert(lambda x: blur(x[:, order]), edges=np.r_[edges, edges[:, ::-1]], prior="blocky")
    np.testing.assert_allclose(found.x[order], invert(prior="blocky").x, atol=1e-6)


@pytest.mark.parametrize("shape", [(6, 7), (3, 4, 5)])
def test_a_grid_is_smoothed_along_every_axis(shape):
    x = sum(np.indices(shape)) / 10
    present = np.random.default_rng(0).random(shape) < 0.7
    found = invert(torch.clone, x + noise(shape) / 9, 0 * x, mask=present, sigma=SIGMA / 9)
    assert error(found.x, x) < 0.03 * x.var() and found.residuals[~present].isnan().all()
    assert found.std[~present].min() > 5 * found.std[present].max()
    assert found.resolution[~present].max() == 0 and found.resolution[present].min() > 0.9


def test_where_the_data_says_nothing_x_keeps_to_its_reference():
    found = invert(
        lambda x: blur(x)[:, :20], (KERNEL @ SMOOTH + noise())[:20], reference=SMOOTH + 0.1
    )
    assert error(found.x[16:], SMOOTH[16:] + 0.1) < 0.005


@settings(max_examples=6)
@given(st.floats(-12, 12), st.floats(-12, 12), st.booleans(), st.floats(0.1, 10))
def test_neither_the_units_nor_the_start_matter(of_x, of_y, positive, start):
    def physics(x):
        return 10**of_y * blur(x / 10**of_x)

    y, options = 10**of_y * (KERNEL @ BLOCKS + noise()), {"positive": positive}
    found = invert(physics, y, np.full(CELLS, start * 10**of_x), **options)
    expected = invert(**options)
    assert ((found.x / 10**of_x - expected.x).abs() < 0.3 * expected.std).all()
    assert found.sigma / 10**of_y == pytest.approx(expected.sigma, rel=0.02)


@pytest.mark.parametrize("size", [0.6, -9999])
@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_outliers_are_named_and_do_no_harm(size, sigma):
    y = KERNEL @ BLOCKS + noise()
    y[[7, 40]] += size
    with pytest.warns(FitWarning, match=r"left out: y\[7\], y\[40\];"):
        found = invert(y=y, sigma=sigma)
    assert found.outliers.nonzero().flatten().tolist() == [7, 40] and found.chi2 < 1.3
    assert error(found.x) < 1.1 * error(invert(sigma=sigma).x)
    with pytest.warns(FitWarning, match="does not fit"):
        assert not invert(y=y, sigma=SIGMA, robust=False).outliers.any()


def test_an_edge_in_a_direct_measurement_is_no_outlier():
    x = np.repeat(BLOCKS, 4)
    assert not invert(torch.clone, x + noise(96), 0 * x, sigma=SIGMA, prior="blocky").outliers.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sigma": SIGMA / 5}, "times the noise"),
        ({"bounds": (None, 2.0)}, "correlated"),
        ({"physics": lambda x: x[:, :1].expand(-1, 60)}, "explains only 0%"),
        ({"iterations": 1, "physics": lambda x: blur(x) ** 3}, "not converged"),
    ],
)
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_a_result_that_does_not_fit_says_so_and_is_not_converged(options, cause):
    with pytest.warns(FitWarning, match=cause):
        assert invert(**options).status == Status.COMPLETED


def _with_gain(parts):
    seen = parts["gain"][:, None] * blur(parts["field"]) + parts["offset"][:, None]
    return torch.cat([seen, parts["field"][:, ::4]], 1)


def test_a_gain_and_an_offset_are_found_along_with_a_field():
    y = np.r_[3 * KERNEL @ BLOCKS + 0.5, BLOCKS[::4]] + noise(66)
    start = {"field": np.ones(CELLS), "gain": 1.0, "offset": 0.0}
    found = invert(_with_gain, y, start, prior="blocky", positive=["field", "gain"])
    for name, truth in (("gain", 3), ("offset", 0.5)):
        assert found.x[name].shape == () and found.std[name] < 0.1
        assert abs(found.x[name] - truth) < 3 * found.std[name]
    assert error(found.x["field"]) < 1e-3 and "gain = " in str(found)
    assert found.interval()[0].keys() == start.keys()


def test_what_the_data_leaves_open_is_named_and_a_prior_closes_it():
    def physics(parts):
        return _with_gain(parts)[:, :60] - parts["offset"][:, None]

    start, y = {"field": np.ones(CELLS), "gain": 1.0, "offset": 0.0}, 3 * KERNEL @ SMOOTH + noise()
    with pytest.warns(FitWarning, match="leaves gain, offset, field undetermined"):
        assert invert(physics, y, start, positive=["field", "gain"]).std["gain"].isinf()
    with pytest.warns(FitWarning, match="undetermined"):
        found = invert(physics, y, start, sigma=SIGMA, prior={"gain": (3, 0.03), "offset": (0, 1)})
    assert (
        found.std["gain"] == pytest.approx(0.03, rel=0.05)
        and error(found.x["field"], SMOOTH) < 0.01
    )
    with pytest.warns(FitWarning, match="leaves the level of x undetermined"):
        found = invert(
            lambda x: blur(x - x.mean(1, True)), KERNEL @ (SMOOTH - SMOOTH.mean()) + noise()
        )
    assert error(found.x, SMOOTH - SMOOTH.mean() + 1) < 0.01


def test_two_fields_in_other_units_get_a_weight_each():
    def physics(parts):
        first, second = blur(parts["a"]), blur(1e9 * parts["b"])
        return torch.cat([first + second, first - second], 1)

    y = np.r_[KERNEL @ (BLOCKS + SMOOTH), KERNEL @ (BLOCKS - SMOOTH)] + noise(120)
    found = invert(physics, y, {"a": np.ones(CELLS), "b": np.zeros(CELLS)}, prior={"a": "blocky"})
    assert error(found.x["a"]) < 1e-3 and error(1e9 * found.x["b"], SMOOTH) < 5e-3
    assert found.weight.keys() == {"a", "b"}


def test_each_sensor_gets_its_own_noise_and_its_gaps():
    sensors = paladmm.Sensors({"near": blur, "far": lambda x: 1e6 * blur(x) * (1 + 1j)})
    far = 1e6 * ((1 + 1j) * (KERNEL @ SMOOTH) + 10 * (noise(seed=1) + 1j * noise(seed=2)))
    far[3] = np.nan
    found = invert(sensors, {"near": KERNEL @ SMOOTH + noise(), "far": far})
    assert found.sigma["near"] == pytest.approx(SIGMA, rel=0.25)
    assert found.sigma["far"] == pytest.approx(2**0.5 * 1e7 * SIGMA, rel=0.25)
    assert (
        found.residuals["far"].isnan().nonzero().tolist() == [[3]] and error(found.x, SMOOTH) < 5e-3
    )
    stated = {"near": SIGMA, "far": 2**0.5 * 1e7 * SIGMA}
    assert invert(sensors, {"far": far}, sigma=stated).chi2 == pytest.approx(1, abs=0.3)


def test_complex_signals_in_single_precision():
    x, fiber = torch.zeros(30, dtype=torch.complex64), paladmm.Fiber()
    x[[4, 15, 22]] = torch.tensor([1, 1j, -1])
    y = fiber(x[None]) + 0.05 * torch.randn(256, dtype=torch.complex64)
    found = invert(fiber, y[0], fiber.initial_estimate(y)[0], prior="sparse", sigma=0.05)
    assert found.x.dtype == x.dtype and (found.x - x).norm() < 0.1 and 0.8 < found.chi2 < 1.2


class _WithVjp:
    def forward(self, x):
        return np.asarray(x) @ KERNEL.T

    def vjp(self, x, v):
        return v @ KERNEL


@pytest.mark.parametrize(
    "physics", [blur, _WithVjp(), BlackBox(KERNEL.dot)], ids=["torch", "vjp", "box"]
)
def test_without_the_whole_jacobian_it_finds_nearly_the_same(physics, monkeypatch):
    y = KERNEL @ SMOOTH + noise()
    dense = invert(y=y)
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 0)
    free = invert(physics, y)
    assert ((free.x - dense.x).abs() < 0.5 * dense.std).all()
    assert free.sigma == pytest.approx(dense.sigma, rel=0.1)
    assert (free.std / dense.std).median() == pytest.approx(1, abs=0.25)
    assert free.resolution.sum() == pytest.approx(dense.resolution.sum(), rel=0.25)


def test_a_numpy_function_of_a_batch_is_differenced():
    np.testing.assert_allclose(invert(_WithVjp().forward).x, invert().x, atol=1e-3)


def test_it_prints_its_progress_and_draws_every_kind_of_part(capsys):
    found = paladmm.invert(blur, KERNEL @ SMOOTH + noise(), np.ones(CELLS), sigma=SIGMA)
    assert f"iteration {found.iterations}: χ² = {found.chi2:.3g}" in capsys.readouterr().out
    assert len(found.figure().axes) == 4 and found.figure(np.random.rand(CELLS, 2)).axes[0].images
    with pytest.raises(InputError, match="level"):
        found.interval(90)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"prior": "smoothe"}, "one of smooth, blocky"),
        ({"prior": {"y": "smooth"}}, "which x0 lacks"),
        ({"weight": 0}, "greater than 0"),
        ({"weight": "lcurve"}, "evidence, discrepancy"),
        ({"positive": True, "x0": np.zeros(CELLS)}, "above 0"),
        ({"bounds": (2, 1)}, "above its upper bound"),
        ({"bounds": (np.ones(3), None)}, "has shape"),
        ({"edges": [[1, CELLS]]}, "counted from 0 to 23"),
        ({"x0": np.full(CELLS, np.nan)}, "NaN"),
        ({"y": np.full(60, np.nan)}, "no readings"),
        ({"y": np.ones(59)}, r"F\(x0\) has shape"),
        ({"physics": KERNEL.dot}, "BlackBox"),
        ({"physics": lambda x: blur(x - 1).log()}, "NaN or infinite values at x0"),
        ({"physics": lambda x: 0 * blur(x)}, "do not change with x"),
        ({"sigma": -1}, "above 0"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        invert(**options)


@pytest.mark.slow
def test_auto_fits_a_stiff_problem_and_names_an_outlier():
    kernel = torch.exp(-torch.logspace(-2, 0.3, 30)[:, None] * (torch.arange(24) + 0.5))
    clean, prior = torch.tensor(BLOCKS - 1).float()[None] @ kernel.T, paladmm.TotalVariation(dims=1)
    y, options = clean + (sigma := 0.03 * clean + 0.002) * torch.randn(30), {"tolerance": 1e-3}
    options |= {"x0": torch.zeros(1, 24), "sigma": sigma}
    found = paladmm.solve(lambda u: u @ kernel.T, prior, "auto", y, **options)
    assert (
        found.status == Status.CONVERGED and ((found.x @ kernel.T - y) / sigma).square().mean() < 2
    )
    y[0, 9] *= 3
    with pytest.warns(FitWarning, match=r"sample 0: outliers were left out: y\[9\]"):
        paladmm.solve(lambda u: u @ kernel.T, prior, "auto", y, **options)


@pytest.mark.parametrize("cells", [8, 2000])
def test_auto_warns_of_a_result_that_does_not_fit_at_any_size(cells):
    y, prior = torch.full((1, cells), 3.0), paladmm.Bounds(upper=1)
    with pytest.warns(FitWarning, match=r"20(\.\d)? times the noise"):
        found = paladmm.solve(
            torch.clone, prior, "auto", y, x0=0 * y, sigma=0.1, tolerance=0.1, iterations=30
        )
    assert found.status == Status.COMPLETED


def test_what_a_smooth_field_cannot_fit_does_not_pass_for_one_sensors_noise():
    sensors = paladmm.Sensors({"a": lambda x: x[:, :12], "b": lambda x: torch.fft.rfft(x[:, 12:])})
    x = torch.tensor([2.2] * 16 + [2.7] * 5 + [9.2] * 3)
    y = {k: v[0] + 0.02 * torch.randn_like(v[0]) for k, v in sensors(x[None]).items()}
    found = invert(sensors, y, torch.full_like(x, 3), prior="blocky")
    assert (found.x - x).abs().max() < 0.2


def test_a_feature_that_rests_on_one_reading_is_named():
    lags = np.subtract.outer(np.arange(48), np.arange(48))
    delay = np.where(lags >= 0, (lags + 1) ** 2 * np.exp(-(lags + 1) / 1.5), 0)
    y = np.r_[delay, delay @ delay / 20] @ np.repeat(BLOCKS, 2) + noise(96)
    y[47] += 50 * SIGMA
    matrix = torch.from_numpy(np.r_[delay, delay @ delay / 20].T)
    with pytest.warns(FitWarning, match=r"sharp feature of x at y\[47\],"):
        invert(lambda x: x @ matrix, y, np.ones(48), sigma=SIGMA, prior="blocky")
