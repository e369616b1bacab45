"""What `invert` does when it is told nothing: least squares, honest bars, and few guesses."""

import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import BlackBox, FitWarning, InputError, Status
from paladmm.inference.priors import _matern
from paladmm.inference.search import _search

from .test_choices import KERNEL, LINE, SIGMA, TIMES, WAVE, correlations, invert, noise

IGNORES_CONCERNS = pytest.mark.filterwarnings("ignore::paladmm.FitWarning")


def cells(count):
    return (np.arange(count) + 0.5) / count


def blur(count, width, readings=None):
    matrix = np.exp(-0.5 * ((cells(readings or count)[:, None] - cells(count)) / width) ** 2)
    return matrix / matrix.sum(1, keepdims=True)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0, 0.5, 0.9]), st.sampled_from([0, 1]))
@IGNORES_CONCERNS
def test_parameters_are_scipys_under_any_noise_and_no_bar_is_narrower(seed, correlation, power):
    y = decay([3, 2]) + decay([3, 2]) ** power * noise(correlation, seed)
    expected, covariance = scipy.optimize.curve_fit(lambda _, *p: decay(p), TIMES, y, [1, 1.5])
    found, errors = invert(BlackBox(decay), y, [1, 1.5]), covariance.diagonal() ** 0.5
    assert (abs(found.x.numpy() - expected) < 0.01 * errors).all()
    assert (found.std.numpy() > 0.999 * errors).all()
    again = invert(BlackBox(decay), y, [1, 1.5], prior=found.prior, noise=found.noise)
    torch.testing.assert_close(again.std, found.std)


@pytest.mark.parametrize("shape", [(2000,), (40, 50)])
def test_the_sandwich_is_the_covariance_of_least_squares_under_the_true_noise(shape):
    design, random = np.c_[np.ones(2000), np.linspace(0, 1, 2000)], np.random.default_rng(0)
    covariance = np.kron(np.eye(2000 // shape[-1]), correlations(0.8, shape[-1]))
    y = design @ [1, 2] + np.linalg.cholesky(covariance) @ random.normal(size=2000) / 100
    y[[5, 6, 700]] = np.nan
    is_read, matrix = ~np.isnan(y), torch.tensor(design.T)
    found = invert(lambda p: (p @ matrix).reshape(-1, *shape), y.reshape(shape), [0, 1.0])
    inverse = np.linalg.pinv(design[is_read])
    expected = inverse @ covariance[np.ix_(is_read, is_read)] @ inverse.T / 100**2
    np.testing.assert_allclose(found.covariance(), expected, rtol=0.2)
    assert found.noise == "auto" and "correlated(" in str(found)


@pytest.mark.parametrize("width", [1.5, 4])
def test_a_tall_line_in_counts_keeps_its_readings_and_gets_its_true_scatter(width):
    def line(p):
        return p[0] + p[1] * np.exp(-0.5 * ((np.arange(200) - p[2]) / p[3]) ** 2)

    truth = np.array([5, 5000, 100.2, width])
    inverse = np.linalg.pinv(scipy.optimize.approx_fprime(truth, line))
    scatter = (inverse[1] ** 2 @ line(truth)) ** 0.5
    for seed in (2, 6, 8, 11):
        y = 1.0 * np.random.default_rng(seed).poisson(line(truth))
        found = invert(BlackBox(line), y, [4, 4000, 100, 2.0])
        assert not found.outliers.any() and 0.7 < found.std[1] / scatter < 3


@pytest.mark.parametrize("offset", [-0.03, 0.0, 0.001])
@IGNORES_CONCERNS
def test_a_positive_parameter_near_zero_has_the_intervals_of_a_bounded_one(offset):
    y = LINE @ [0, 2] + noise()
    y += offset - np.polyfit(TIMES, y, 1)[1]
    logs, bounded = (
        invert(LINE, y, [0.1, 1], **limit) for limit in ({"positive": True}, {"bounds": (0, None)})
    )
    for of in (None, lambda x: x.sum()):
        torch.testing.assert_close(
            logs.interval(0.9, of), bounded.interval(0.9, of), rtol=0, atol=1e-3
        )


def test_a_stated_sigma_is_the_least_that_the_bars_rest_on():
    found = invert(np.ones((20, 1)), np.full(20, 20.5), [20.0], sigma=0.25)
    assert found.std.item() == pytest.approx(0.25 / 20**0.5) and found.noise_scale == 1
    y, options = KERNEL @ WAVE + noise(), {"prior": "smooth", "sigma": 5 * SIGMA}
    with pytest.warns(FitWarning, match="suits the data far worse"):
        field = invert(KERNEL, y, **options)
    steps = np.diff(np.eye(32), axis=0)
    precision = KERNEL.T @ KERNEL / (5 * SIGMA) ** 2 + field.weight * steps.T @ steps
    np.testing.assert_allclose(field.std, np.linalg.inv(precision).diagonal() ** 0.5, rtol=1e-5)
    assert field.noise_scale == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("correlation", [0, 0.85])
def test_a_sigma_that_is_too_small_is_a_misfit_and_no_correlated_noise(correlation):
    with pytest.warns(FitWarning, match="does not fit"):
        found = invert(KERNEL, KERNEL @ WAVE + noise(correlation), sigma=SIGMA / 5)
    assert found.noise == "white" and str(found).startswith("DOES NOT FIT")


@pytest.mark.parametrize("width", [0.02, 0.04])
def test_a_peak_is_neither_noise_nor_a_staircase(width):
    truth, matrix = np.exp(-0.5 * ((cells(64) - 0.45) / width) ** 2), blur(64, 0.03)
    found = invert(matrix, matrix @ truth + 2 * noise(seed=2, count=64))
    assert found.x.max() > 0.5 and found.noise == "white" and found.prior != "blocky"


@pytest.mark.parametrize("count", [12, 13, 40])
@pytest.mark.parametrize("is_start_even", [False, True])
@IGNORES_CONCERNS
def test_entries_that_the_data_determines_are_not_smoothed_away(count, is_start_even):
    random, sizes = np.random.default_rng(0), np.where(np.arange(count) % 5 == 3, 1000.0, 1.0)
    matrix = blur(count, 0.6 / count, 200) / sizes
    y = matrix @ (truth := sizes * (1 + random.random(count))) + 0.03 * random.normal(size=200)
    found = invert(matrix, y, np.ones(count) if is_start_even else 1.5 * sizes, sigma=0.03)
    assert (abs(found.x.numpy() - truth) < 4 * found.std.numpy()).all()


@pytest.mark.parametrize("count", [12, 13])
def test_numbers_in_other_units_are_parameters_from_any_start(count):
    sizes = np.where(np.isin(np.arange(count), [3, 8]), 1000.0, 1.0)
    matrix = (
        np.exp(-0.5 * ((cells(200)[:, None] - np.linspace(0.1, 0.9, count)) / 0.06) ** 2) / sizes
    )
    found = invert(matrix, y := matrix @ (1.5 * sizes) + 30 * noise(count=200))
    np.testing.assert_allclose(found.x, np.linalg.lstsq(matrix, y, rcond=None)[0], rtol=1e-5)


@pytest.mark.parametrize("count", [12, 13, 40])
def test_amplitudes_that_the_data_determines_well_get_least_squares(count):
    matrix, truth = blur(count, 0.45 / count, 300), np.where(np.arange(count) == 6, 1.25, 1)
    found = invert(matrix, y := matrix @ truth + 10 * noise(count=300), sigma=0.1)
    np.testing.assert_allclose(found.x, np.linalg.lstsq(matrix, y, rcond=None)[0], rtol=1e-5)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_determined_entries_are_a_field_only_if_neighbours_are_alike(is_shuffled):
    matrix, truth = blur(40, 0.012, 120), 2 + np.sin(5 * cells(40))
    truth = np.random.default_rng(0).permutation(truth) if is_shuffled else truth
    found = invert(matrix, y := matrix @ truth + noise(count=120))
    plain = np.linalg.lstsq(matrix, y, rcond=None)[0]
    if is_shuffled:
        np.testing.assert_allclose(found.x, plain, rtol=1e-5)
    else:
        assert (found.x.numpy() - truth).std() < (plain - truth).std() / 2


def test_the_collinear_terms_of_a_regression_are_no_field():
    random = np.random.default_rng(3)
    design = random.normal(size=(100, 1)) + 0.07 * random.normal(size=(100, 15))
    y = design @ random.normal(size=15) + 0.5 * random.normal(size=100)
    expected = np.linalg.lstsq(design, y, rcond=None)[0]
    np.testing.assert_allclose(invert(design, y).x, expected, rtol=1e-5)


def test_a_prior_that_ties_with_its_neighbour_can_be_handed_back():
    places = np.linspace(0, 1, 30)
    matrix = np.exp(-0.5 * ((TIMES[:, None] - places) / 0.05) ** 2) / 30 * 8
    y = matrix @ (1 + np.exp(-(((places - 0.4) / 0.15) ** 2))) + 2 * noise(seed=1)
    found = invert(matrix, y, sigma=0.02)
    again = invert(matrix, y, sigma=0.02, prior=found.prior, noise=found.noise)
    np.testing.assert_allclose(again.std, found.std, rtol=0.01)


def test_one_more_cell_than_there_are_knots_changes_nothing(monkeypatch):
    matrix = blur(120, 0.02, 50)
    expected = invert(matrix, y := matrix @ np.sin(5 * cells(120)) + noise(count=50))
    for knots, within in ((119, 0.01), (60, 0.1)):
        monkeypatch.setattr(_matern, "_MOST_KNOTS", knots)
        found = invert(matrix, y)
        assert ((found.x - expected.x).abs() < within * expected.std).all()
        np.testing.assert_allclose(found.std, expected.std, rtol=within)


def test_a_jacobian_that_is_too_large_to_hold_changes_little(monkeypatch):
    matrix, truth = blur(300, 0.03), np.sin(5 * cells(300))
    expected = invert(matrix, y := matrix @ truth + noise(count=300))
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 299)
    found = invert(matrix, y)
    assert found.std_error and found.prior.startswith("matern")
    assert ((found.x - expected.x).abs() < expected.std).all()
    assert 0.7 < (found.std / expected.std).median() < 1.4


@pytest.mark.slow
def test_detail_that_only_all_the_readings_show_is_not_smoothed_away(monkeypatch):
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 0)
    truth = np.sin(9 * cells(3000)) + 0.2 * np.sin(1000 * cells(3000) ** 2)
    y = truth + 0.02 * np.random.default_rng(0).normal(size=3000)
    assert (invert(torch.clone, y, 0 * y).x.numpy() - truth).std() < 0.02


@pytest.mark.slow
def test_a_large_smooth_field_does_not_take_up_correlated_noise(monkeypatch):
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 0)
    matrix, truth = blur(1000, 0.004), 2 + np.sin(12 * cells(1000))
    found = invert(matrix, matrix @ truth + 5 * noise(0.8, seed=1, count=1000))
    assert found.noise in ("correlated(0.7)", "correlated(0.8)") and found.prior != "smooth"
    assert (found.x.numpy() - truth).std() < 1.5 * found.std.median()


def conduction(count):
    """Two sensors under a heated face. The nearer one follows it almost reading by reading."""
    lags = (np.arange(count)[:, None] - np.arange(count) + 1.0).clip(1e-9)
    kernels = [lags**-1.5 * np.exp(-depth / lags) for depth in (1.5, 10)]
    return np.vstack([kernel / kernel[-1].sum() for kernel in kernels])


@settings(max_examples=6)
@given(st.sets(st.integers(1, 10), min_size=1, max_size=4), st.sampled_from([None, SIGMA]))
@IGNORES_CONCERNS
def test_outliers_do_not_hide_by_making_the_prior_rough(places, sigma):
    matrix, places = conduction(48), 4 * np.array(sorted(places))
    y = matrix @ (2 + np.sin(5 * cells(48))) + noise(count=96)
    spoilt = y + 50 * SIGMA * np.isin(np.arange(96), places) * (-1) ** (np.arange(96) // 4)
    y[places] = np.nan
    found, expected = (invert(matrix, v, np.full(48, 2.0), sigma=sigma) for v in (spoilt, y))
    assert found.outliers.nonzero().flatten().tolist() == places.tolist()
    assert found.x.equal(expected.x)


@pytest.mark.parametrize("size", [30, 300, 1000])
@IGNORES_CONCERNS
def test_the_last_reading_of_a_laplace_transform_can_be_an_outlier(size):
    matrix = np.exp(-np.outer(np.geomspace(0.1, 50, 25), np.linspace(0, 1, 50))) / 10
    y = matrix @ (2 + np.sin(6 * cells(50))) + 2 * noise(seed=2, count=25)
    y[-1] += 2 * SIGMA * size
    assert invert(matrix, y, np.ones(50)).outliers.nonzero().tolist() == [[24]]


@pytest.mark.parametrize("factor", [10, 1000])
@IGNORES_CONCERNS
def test_relative_noise_does_not_excuse_a_reading_that_is_many_times_too_large(factor):
    matrix = blur(50, 0.04)
    y = matrix @ (2 + np.sin(6 * cells(50))) * (1 + noise(count=50))
    y[25] *= factor
    assert invert(matrix, y, np.ones(50), noise="relative").outliers.nonzero().tolist() == [[25]]


@pytest.mark.parametrize("width", [1e-3, 0.015])
@pytest.mark.parametrize("place", [0.3, 0.83])
@IGNORES_CONCERNS
def test_the_flanks_of_a_line_on_smooth_ground_are_no_outliers(width, place):
    truth = 2 + 0.1 * np.sin(7 * cells(48)) + np.exp(-0.5 * ((cells(48) - place) / 0.02) ** 2)
    matrix = blur(48, width)
    assert not invert(matrix, matrix @ truth + noise(count=48) / 3).outliers.any()


def test_a_reading_that_may_be_an_outlier_or_a_feature_stays_in_with_a_warning():
    y = np.repeat([2.0, 2.6, 1.7, 2.4], 12) + noise(count=48)
    y[30] += 0.8
    with pytest.warns(FitWarning, match=r"an outlier from a sharp feature of x at y\[30\]"):
        assert not invert(np.eye(48), y, sigma=SIGMA).outliers.any()


@pytest.mark.parametrize("width", [0.006, 0.008])
@pytest.mark.parametrize("is_shuffled", [False, True])
@IGNORES_CONCERNS
@pytest.mark.slow
def test_narrow_lines_that_several_readings_see_stay_in_the_fit(width, is_shuffled):
    truth, matrix = 1 + 0.3 * np.sin(4 * cells(100)), blur(100, width)
    truth[[40, 70]] += 1, 0.6
    matrix = np.random.default_rng(0).permutation(matrix) if is_shuffled else matrix
    found = invert(matrix, matrix @ truth + noise(count=100), sigma=SIGMA)
    assert not found.outliers.any() and (found.x[40] > 1.8 or found.status == Status.COMPLETED)


@pytest.mark.parametrize("value", [1.5e-5, -9999, sys.float_info.max])
@pytest.mark.parametrize("is_field", [False, True])
def test_an_outlier_gives_exactly_what_a_missing_reading_gives(value, is_field):
    matrix, x0 = (KERNEL, np.zeros(32)) if is_field else (LINE, [0, 1.0])
    y = 1e-5 * (matrix @ (WAVE if is_field else [0.1, 0.2]) + noise())
    y[9] = np.nan
    expected = invert(1e-5 * matrix, y, x0)
    y[9] = value
    with pytest.warns(FitWarning, match=r"left out: y\[9\];"):
        found = invert(1e-5 * matrix, y, x0)
    assert found.x.equal(expected.x) and found.std.equal(expected.std)
    assert found.residuals[9] == pytest.approx(value - 1e-5 * matrix[9] @ found.x.numpy())


@IGNORES_CONCERNS
def test_a_step_of_rounded_readings_is_no_outlier_and_a_placeholder_among_five_is_one():
    for y in (np.r_[[20.5] * 19, 21], np.random.default_rng(0).poisson(0.1, 100)):
        assert invert(np.ones((len(y), 1)), 1.0 * y, [1.0]).x.item() == pytest.approx(y.mean())
    found = invert(LINE[::16], [1.01, 1.39, -9999, 2.22, 2.61], [0, 1.0])
    assert found.outliers.tolist() == [False, False, True, False, False]


def test_a_far_reading_that_the_physics_explains_is_taken_back():
    design = np.where(np.arange(80) == 30, 1000, 1)[:, None] * LINE
    found = invert(design, y := design @ [1, 2] + noise(), [0, 1.0])
    np.testing.assert_allclose(found.x, np.linalg.lstsq(design, y, rcond=None)[0])


def test_neighbours_that_agree_stay_in_as_a_misfit_unless_they_are_too_large():
    y = LINE @ [1, 2] + noise()
    y[[20, 21]] += 0.5
    with pytest.warns(FitWarning, match=r"misses the neighbouring readings y\[20\], y\[21\]"):
        found = invert(LINE, y, [0, 1.0])
    np.testing.assert_allclose(found.x, np.linalg.lstsq(LINE, y, rcond=None)[0])
    y[[20, 21]] = 1e300
    with pytest.raises(InputError, match=r"y\[20\], y\[21\] is too large"):
        invert(LINE, y, [0, 1.0])


def test_a_complex_outlier_of_one_sensor_is_left_out_whole():
    def line(p):
        return p @ torch.from_numpy(LINE.T)

    y = {"a": LINE @ [1, 2] + noise(), "b": 1j * LINE @ [1, 2] + noise(0, 1) + 1j * noise(0, 2)}
    y["b"][7] += 1
    with pytest.warns(FitWarning, match=r"left out: b\[7\];"):
        found = invert(paladmm.Sensors({"a": line, "b": lambda p: 1j * line(p)}), y, [0, 1.0])
    assert found.outliers["b"].nonzero().tolist() == [[7]] and not found.outliers["a"].any()


def test_the_report_has_what_a_reader_needs_and_no_spurious_digits():
    design, y = LINE + [0, 10], LINE @ [1, 2] + noise()
    y[9] = 5
    with pytest.warns(FitWarning):
        found = invert(design, y, [0, 1.0])
    rms = np.sqrt(np.mean(np.delete(found.residuals.numpy(), 9) ** 2))
    for words in (
        f"RMS {rms:.3g}, from 79 readings with 77 degrees of freedom",
        f"x[1] = {found.x[1]:.4f} ± {found.std[1]:.4f}",
        "x[0] and x[1] are correlated by -1.000",
        "warning: outliers were left out: y[9]",
    ):
        assert words in str(found)


@pytest.mark.parametrize("limit", [{"bounds": (0, None)}, {"positive": True}])
@IGNORES_CONCERNS
def test_the_interval_of_a_sum_under_limits_holds_its_estimate(limit):
    matrix, truth = blur(60, 0.1, 20), np.exp(-0.5 * ((cells(60) - 0.5) / 0.03) ** 2)
    found = invert(matrix, matrix @ truth + noise(count=20) / 10, np.ones(60), **limit)
    lower, upper = found.interval(0.9, of=lambda x: x.sum())
    width = 1.7 * found.covariance().sum().item() ** 0.5
    assert lower < found.x.sum() < upper and upper - lower == pytest.approx(2 * width, rel=0.2)


def test_a_start_of_zeros_leaves_a_bound_of_zero():
    parabola = np.vander(TIMES, 3)
    box, y = BlackBox(lambda p: np.round(parabola @ p, 6)), parabola @ [1, 2, 3] + noise()
    found = invert(box, y, np.zeros(3), bounds=(0, None))
    np.testing.assert_allclose(found.x, np.polyfit(TIMES, y, 2), atol=1e-3)
    assert found.status == Status.CONVERGED


@pytest.mark.parametrize("side", [10**6, 0], ids=["whole", "products"])
def test_a_result_is_saved_although_its_solver_is_gone(side, monkeypatch):
    class Solver:
        matrix = KERNEL

        def forward(self, x):
            return np.asarray(x) @ self.matrix.T

        def vjp(self, x, v):
            return np.asarray(v) @ self.matrix

    monkeypatch.setattr(_search, "_SMALLER_SIDE", side)
    y = KERNEL @ WAVE + noise()
    found = paladmm.invert(Solver(), y, np.zeros(32), weight=0.01, verbose=False)
    del Solver.matrix
    paladmm.save(found, "found.pt")
    assert (loaded := paladmm.load("found.pt")).std.equal(found.std)
    if side:
        assert len(loaded.draws()) == 200
    else:
        with pytest.raises(InputError, match="without its solver"):
            loaded.draws()


@pytest.mark.parametrize(
    "options",
    [
        {"x0": np.broadcast_to(0.0, (10**6, 10**6))},
        {"y": np.broadcast_to(0.0, 10**12)},
        {"y": np.zeros(10**6), "noise": scipy.sparse.eye_array(10**6)},
    ],
)
def test_an_absurd_size_is_refused(options):
    with pytest.raises(InputError, match="past the limit"):
        invert(KERNEL, **({"y": KERNEL @ WAVE} | options))
