"""The priors and the noise that `invert` takes or finds, against closed forms and known truths."""

import runpy
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import Matern as TheirMatern

import paladmm
from paladmm import BlackBox, FitWarning, InputError, Status
from paladmm.inference.linear._whitening import Whitening
from paladmm.inference.posterior import _gibbs
from paladmm.inference.priors._matern import Matern, MaternFamily
from paladmm.inference.problem._mesh import mesh_of
from paladmm.inference.problem._unknowns import find_unknowns
from paladmm.inference.search import _search

PLACES, TIMES, SIGMA = np.linspace(0, 1, 32), np.linspace(0, 1, 80), 0.01
KERNEL = np.exp(-((TIMES[:, None] - PLACES) ** 2) / 0.004) / 4
WAVE, STEPS = np.sin(6 * PLACES), np.repeat([0.0, 2, 0.5, 1.5], 8)
LINE = np.c_[np.ones(80), TIMES]


def invert(matrix, y, x0=None, **options):
    physics = matrix if callable(matrix) else lambda x: x.flatten(1) @ torch.from_numpy(matrix.T)
    x0 = np.zeros(matrix.shape[1]) if x0 is None else x0
    return paladmm.invert(physics, y, x0, verbose=False, **options)


def correlations(value, count=80):
    return scipy.linalg.toeplitz(value ** np.arange(count))


def noise(correlation=0.0, seed=0, count=80):
    white = np.random.default_rng(seed).normal(size=count)
    return SIGMA * np.linalg.cholesky(correlations(correlation, count)) @ white


def error(found, truth):
    return np.mean((found.x.numpy() - truth) ** 2)


def share_covered(found, truth):
    lower, upper = (end.numpy() for end in found.interval(0.9))
    return np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize("correlation", [0, 0.85])
def test_auto_takes_the_prior_that_suits_and_its_choice_can_be_handed_back(correlation):
    found = invert(KERNEL, y := KERNEL @ WAVE + noise(correlation))
    assert found.prior.startswith("matern(") and found.prior in str(found)
    assert found.noise.startswith("correlated(" if correlation else "white")
    assert error(found, WAVE) < error(invert(KERNEL, y, weight="discrepancy"), WAVE) / 2
    again = invert(KERNEL, y, prior=found.prior, noise=found.noise)
    assert ((again.x - found.x).abs() < 0.1 * found.std).all() and share_covered(found, WAVE) > 0.8
    np.testing.assert_allclose(again.std, found.std, rtol=0.05)


def test_blocky_is_only_suggested_and_does_better_on_steps_once_it_is_named():
    found = invert(KERNEL, y := KERNEL @ STEPS + noise())
    assert found.prior != "blocky" and 'try prior="blocky"' in str(found)
    assert error(invert(KERNEL, y, prior="blocky"), STEPS) < error(found, STEPS) / 10


def test_a_named_prior_is_kept_and_warned_of_if_it_suits_far_worse():
    with pytest.warns(FitWarning, match='"smooth" suits the data far worse'):
        found = invert(KERNEL, KERNEL @ WAVE + noise() / 10, prior="smooth")
    assert (found.prior, found.status) == ("smooth", Status.CONVERGED)
    assert share_covered(found, WAVE) > 0.8


def test_a_field_does_not_take_up_correlated_noise():
    found = invert(KERNEL, y := KERNEL @ WAVE + noise(0.85))
    assert found.noise.startswith("correlated(")
    assert error(found, WAVE) < error(invert(KERNEL, y, noise="white"), WAVE) / 2


def test_blocky_bars_are_wide_where_an_edge_may_lie_and_say_so_where_they_cannot(monkeypatch):
    wide = np.exp(-((TIMES[:, None] - PLACES) ** 2) / 0.05) / 10
    found = invert(wide, y := wide @ np.repeat([0.0, 1], 16) + 2 * noise(), prior="blocky")
    assert found.std[15:17].min() > 2 * found.std[:8].max() and "too narrow" not in str(found)
    monkeypatch.setattr(_gibbs, "_MOST_UNKNOWNS", 10)
    cheap = invert(wide, y, prior="blocky")
    assert "too narrow" in str(cheap) and cheap.std[16] < found.std[16] / 3


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5, np.inf])
@pytest.mark.parametrize("axes", [1, 2])
def test_the_sparse_matern_has_scikit_learns_covariance(smoothness, axes):
    points, length = np.random.default_rng(0).random((60, axes)), (0.4, 0.2)[:axes]
    mesh, theirs = (
        mesh_of("x", torch.zeros(1, 60), None, points),
        TheirMatern(length, nu=smoothness),
    )
    for has_free_level in (False, True):
        root = MaternFamily(mesh, has_free_level).root(Matern(smoothness, length))
        whitening, centring = Whitening(root, np.zeros(60, bool)), np.eye(60) - has_free_level / 60
        rows, expected = (
            whitening.times(np.eye(root.shape[0])),
            centring @ theirs(points) @ centring,
        )
        ours = rows @ rows.T
        np.testing.assert_allclose(ours * expected.trace() / ours.trace(), expected, atol=0.1)
        np.testing.assert_allclose(whitening.variance(), ours.diagonal(), rtol=1e-5)


def test_the_variance_survives_entries_of_the_factor_that_cancel():
    family = MaternFamily(mesh_of("x", torch.zeros(1, 6, 7), None, None), True)
    whitening = Whitening(family.root(Matern(np.inf, (24, 24))), np.zeros(42, bool))
    np.testing.assert_allclose(
        whitening.variance(), (whitening.times(np.eye(41)) ** 2).sum(1), 1e-6
    )


@pytest.mark.parametrize("prior", ["smooth", "matern(smoothness=1.5, length=0.25)"])
def test_with_points_the_answer_does_not_depend_on_the_mesh(prior):
    def on(faces, order=slice(None)):
        centres = ((faces[1:] + faces[:-1]) / 2)[order]
        kernel = np.exp(-((TIMES[::8, None] - centres) ** 2) / 0.02) * np.diff(faces)[order] * 4
        y = np.sin(6 * TIMES[::8]) + noise(count=10)
        found = invert(
            kernel,
            y,
            points=centres,
            prior=prior,
            sigma=SIGMA,
            weight=1.0 if "(" in prior else "evidence",
            robust=False,  # no x gives this y at the first reading
        )
        along = centres.argsort()
        return [np.interp(TIMES[8:-8], centres[along], v[along]) for v in (found.x, found.std)]

    uneven = np.r_[np.linspace(0, 0.5, 121), np.linspace(0.5, 1, 21)[1:]]
    (x, std), (other, its) = (
        on(np.linspace(0, 1, 61)),
        on(uneven, np.random.default_rng(0).permutation(140)),
    )
    assert (abs(other - x) < 0.4 * std).all() and (abs(np.log(its / std)) < 0.2).all()


def test_the_weights_of_a_stretched_grid_integrate_the_gradient():
    rows, columns = np.linspace(0, 1, 30) ** 1.5, np.linspace(0, 1, 12)
    points = np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).reshape(-1, 2)
    mesh = mesh_of("x", torch.zeros(1, 360), None, points)
    weights, steps = np.divide(*mesh.faces_and_lengths), np.subtract(*points[mesh.edges.T])
    assert len(steps) == 29 * 12 + 30 * 11
    assert weights @ steps[:, 0] ** 2 == pytest.approx(weights @ steps[:, 1] ** 2, rel=0.2)


def posterior(matrix, y, noise_covariance, precision=0.0, mean=0.0):
    weighted = np.linalg.solve(noise_covariance, matrix).T
    covariance = np.linalg.inv(weighted @ matrix + precision)
    return mean + covariance @ weighted @ (
        y - matrix @ (mean * np.ones(len(covariance)))
    ), covariance


def assert_is(found, x, covariance, within=1e-4):
    std = covariance.diagonal() ** 0.5
    assert (abs(found.x.numpy() - x) < within * std).all()
    assert (abs(found.covariance().numpy() - covariance) < within * np.outer(std, std)).all()


def test_a_users_gaussian_is_taken_as_it_is():
    covariance, y = TheirMatern(0.3, nu=1.5)(PLACES[:, None]), KERNEL @ WAVE + noise()
    prior = torch.distributions.MultivariateNormal(torch.tensor(PLACES), torch.tensor(covariance))
    found = invert(KERNEL, y, sigma=SIGMA, prior=prior)
    assert_is(
        found, *posterior(KERNEL, y, SIGMA**2 * np.eye(80), np.linalg.inv(covariance), PLACES)
    )
    assert found.prior is prior and invert(KERNEL, y, prior=prior).sigma == pytest.approx(
        SIGMA, 0.15
    )


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_users_operator_may_have_any_null_space(order):
    root = np.diff(np.eye(32), order, axis=0) * (np.arange(32 - order) != 15)[:, None]
    y, options = KERNEL @ WAVE + noise(), {"sigma": SIGMA, "weight": 30.0, "reference": PLACES}
    found = invert(KERNEL, y, prior=scipy.sparse.coo_matrix(root), **options)
    assert_is(found, *posterior(KERNEL, y, SIGMA**2 * np.eye(80), 30 * root.T @ root, PLACES))


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_few_entries_are_parameters_if_the_data_determines_them(start):
    parabola, y = np.vander(TIMES, 3), 1 + 2.5 * TIMES - TIMES**2 + 50 * noise()
    found = invert(parabola, y, np.full(3, start), sigma=50 * SIGMA)
    assert_is(found, *posterior(parabola, y, 0.25 * np.eye(80)))
    wide = np.exp(-((TIMES[:, None] - PLACES[::3]) ** 2) / 0.2)
    assert (
        found.prior == "none" != invert(wide, wide @ WAVE[::3] + noise(), np.full(11, start)).prior
    )


@pytest.mark.parametrize("form", ["text", "matrix"])
def test_stated_correlations_give_generalised_least_squares_across_gaps(form):
    y, covariance = LINE @ [1, 2] + noise(0.9), SIGMA**2 * correlations(0.9)
    y[[3, 4, 50]], y[20] = np.nan, 5
    stated = (
        {"noise": covariance} if form == "matrix" else {"noise": "correlated(0.9)", "sigma": SIGMA}
    )
    with pytest.warns(FitWarning, match=r"left out: y\[20\];"):
        found = invert(LINE, y, [0, 1.0], **stated)
    kept = np.setdiff1d(np.arange(80), [3, 4, 20, 50])
    assert_is(found, *posterior(LINE[kept], y[kept], covariance[np.ix_(kept, kept)]))
    assert found.figure().axes[1].lines[1].get_xdata().tolist() == [20]


@pytest.mark.slow
def test_each_axis_and_each_sensor_has_its_own_correlation():
    def lines(p):
        return (p @ torch.from_numpy(LINE.T))[:, None].expand(-1, 4, -1)

    y = {
        name: LINE @ [1, 2] + [noise(value, seed) for seed in range(4)]
        for name, value in {"a": 0.8, "b": 0}.items()
    }
    found = invert(paladmm.Sensors({"a": lines, "b": lines}), y, [0, 1.0], noise="correlated")
    assert found.noise["a"] in ("correlated(0, 0.7)", "correlated(0, 0.8)") and found.noise[
        "b"
    ] in ("white", "correlated(0.15, 0)")
    assert found.sigma == pytest.approx({"a": SIGMA, "b": SIGMA}, rel=0.2)


@pytest.mark.slow
def test_without_a_whole_jacobian_the_correlation_comes_from_the_residuals(monkeypatch):
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 0)
    matrix = np.tile(KERNEL, (5, 1))
    found = invert(matrix, matrix @ WAVE + noise(0.8, count=400))
    assert found.noise[:14] in ("correlated(0.7", "correlated(0.8")


@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_white_noise_that_is_stated_is_checked(sigma):
    with pytest.warns(FitWarning, match="neighbouring residuals are correlated"):
        invert(LINE, LINE @ [1, 2] + noise(0.9), [0, 1.0], noise="white", sigma=sigma)


def test_a_wrong_model_does_not_pass_for_correlated_noise():
    y = LINE @ [1, 2] + 0.1 * np.sin(9 * TIMES) + noise()
    with pytest.warns(FitWarning, match="does not fit"):
        found = invert(LINE, y, [0, 1.0])
    assert found.status == Status.COMPLETED and str(found).startswith("DOES NOT FIT")
    np.testing.assert_allclose(found.x, np.linalg.lstsq(LINE, y, rcond=None)[0])


def peak(p):
    return p[0] * np.exp(-(((TIMES - p[1]) / 0.06) ** 2) / 2) + p[2]


@settings(max_examples=4)
@given(st.integers(0, 1000))
@pytest.mark.slow
def test_counts_get_their_maximum_likelihood_and_none_is_an_outlier(seed):
    y, start = np.random.default_rng(seed).poisson(peak([40, 0.5, 1])), np.array([30, 0.48, 2])
    best = scipy.optimize.minimize(
        lambda p: -scipy.stats.poisson(peak(p)).logpmf(y).sum(),
        start,
        method="Nelder-Mead",
        tol=1e-9,
    )
    found, unaided = (invert(BlackBox(peak), y, start, noise=kind) for kind in ("poisson", "auto"))
    assert (abs(found.x.numpy() - best.x) < 0.05 * found.std.numpy()).all()
    assert "relative(" in str(unaided) and not unaided.outliers.any()


def test_relative_noise_is_found_over_many_decades_and_an_outlier_in_it():
    box, clean = BlackBox(lambda p: p[0] * np.exp(-p[1] * TIMES)), 5 * np.exp(-9 * TIMES)
    y = clean * (1 + 3 * noise())
    y[70] *= 2
    with pytest.warns(FitWarning, match=r"left out: y\[70\];"):
        found = invert(box, y, [4, 8.0], noise="relative")
        stated = invert(box, y, [4, 8.0], noise="relative", sigma=0.03)
    np.testing.assert_allclose(found.sigma[:60], 0.03 * clean[:60], rtol=0.2)
    assert stated.noise_scale == 1 and ((found.x - stated.x).abs() < 0.3 * found.std).all()


@pytest.mark.parametrize("outliers", [[11], [2, 9, 14, 30, 41, 47, 55, 62, 70, 78]])
def test_outliers_are_found_at_an_end_and_where_they_hide_each_other(outliers):
    count = 12 if len(outliers) == 1 else 80
    y = (LINE @ [1, 2] + noise())[:count]
    y[outliers] += 50 * SIGMA
    with pytest.warns(FitWarning, match="left out"):
        assert invert(LINE[:count], y, [0, 1.0]).outliers.nonzero().flatten().tolist() == outliers


@pytest.mark.parametrize("sigma", [None, SIGMA])
@pytest.mark.parametrize("shape", ["box", "bump"])
def test_a_stretch_that_the_physics_gets_wrong_is_a_misfit(shape, sigma):
    miss = abs(TIMES - 0.6) < 0.05 if shape == "box" else np.exp(-(((TIMES - 0.6) / 0.04) ** 2))
    with pytest.warns(FitWarning, match="does not fit"):
        found = invert(LINE, LINE @ [1, 2] + 0.15 * miss + noise(), [0, 1.0], sigma=sigma)
    assert found.status == Status.COMPLETED and not found.outliers.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": "pink"}, "one of auto, white"),
        ({"noise": "correlated(1)"}, "between -1 and 1"),
        ({"noise": "relative(size=1)"}, "takes power, floor"),
        ({"noise": "white + correlated"}, "can be added"),
        ({"noise": "poisson"}, "no counts"),
        ({"noise": np.ones(80)}, "Deviations go in sigma"),
        ({"noise": np.ones((80, 80))}, "positive definite"),
        ({"noise": np.tri(80)}, "not symmetric"),
        ({"noise": np.eye(80), "sigma": 1}, "only one"),
        ({"noise": {"a": "white"}}, "only for Sensors"),
        ({"prior": "matern(smoothness=1, length=2)"}, "smoothness of 0.5"),
        ({"prior": "matern(length="}, "must be one of"),
        ({"prior": np.eye(32)}, "SciPy sparse"),
        ({"prior": scipy.sparse.eye_array(5)}, "a column for 32"),
        ({"prior": torch.distributions.MultivariateNormal(torch.ones(3), torch.eye(3))}, "32 real"),
        ({"points": np.ones((32, 4))}, "1 to 3"),
        ({"points": np.ones(32)}, "one place"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        invert(KERNEL, KERNEL @ WAVE, **options)


def test_a_certified_fit_stands_although_its_residuals_are_not_white(shared):
    regressions = runpy.run_path(str(shared / "inputs" / "classic_problems.py"))["regressions"]
    case = next(case for case in regressions() if case.name == "Eckerle4")
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = invert(BlackBox(case.model), case.y, case.starts[1], iterations=60)
    assert (abs(found.x.numpy() - case.certified) < 0.01 * case.errors).all()


def test_points_that_name_no_part_are_for_the_field_of_their_size():
    start = {"mesh": torch.zeros(1, 20), "grid": torch.zeros(1, 4, 4)}
    mesh, grid = find_unknowns(
        start, "smooth", points=np.random.default_rng(0).random((20, 2))
    ).parts
    assert mesh.mesh.points.shape == (20, 2) and grid.mesh.points is None
    with pytest.raises(paladmm.InputError, match="points of mesh must have shape"):
        find_unknowns(start, "smooth", points=np.ones((7, 2)))
