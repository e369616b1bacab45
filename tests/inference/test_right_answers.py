"""What any right answer of `invert` obeys, on seeded random problems."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import BlackBox, FitWarning, Status
from paladmm.inference.linear import _exact
from paladmm.inference.search import _search
from paladmm.inference.search._settling import Settling

SEEDS, SIGMA, TIMES = st.integers(0, 10**6), 0.02, np.linspace(0, 5, 40)
FEW = settings(max_examples=5)
IGNORES_CONCERNS = pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
pytestmark = pytest.mark.usefixtures("without_rivals")


def invert(*given, **options):
    return paladmm.invert(*given, verbose=False, **options)


def linear(matrix):
    return lambda x: x.flatten(1) @ torch.from_numpy(matrix.T)


def blurred(seed, readings=30, cells=20):
    """Returns a smoothing matrix and the readings of a smooth field."""
    random, places = np.random.default_rng(seed), np.linspace(0, 1, cells)
    matrix = np.exp(-((random.random((readings, 1)) - places) ** 2) / 0.01) * 5 / cells
    truth = 2 + np.sin(5 * places + random.uniform(0, 6))
    return matrix, matrix @ truth + SIGMA * random.normal(size=readings)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


def decaying(seed):
    return decay([3, 0.8, 0.5]) + SIGMA * np.random.default_rng(seed).normal(size=len(TIMES))


def assert_same(x, std, expected, within=1e-3):
    assert (np.abs(np.asarray(x) - expected.x.numpy()) <= within * expected.std.numpy()).all()
    np.testing.assert_allclose(std, expected.std, rtol=within)


@FEW
@given(SEEDS)
def test_parameters_follow_their_units_and_that_of_y(seed):
    *units, of_y = 10 ** np.random.default_rng(seed).uniform(-12, 12, 4)
    y, start = decaying(seed), np.array([1, 2, 0.1])
    found = invert(BlackBox(lambda p: of_y * decay(p / units)), of_y * y, start * units)
    assert_same(
        found.x.numpy() / units, found.std.numpy() / units, invert(BlackBox(decay), y, start)
    )


@FEW
@given(SEEDS, st.sampled_from(["smooth", "blocky"]), st.floats(-1e7, 1e7), st.floats(-1e7, 1e7))
@IGNORES_CONCERNS
@pytest.mark.slow
def test_offsets_in_a_field_and_in_y_change_nothing(seed, prior, of_x, of_y):
    matrix, y = blurred(seed)
    found = invert(
        lambda x: linear(matrix)(x - of_x) + of_y, y + of_y, np.full(20, of_x), prior=prior
    )
    expected = invert(linear(matrix), y, np.zeros(20), prior=prior)
    assert_same(found.x - of_x, found.std, expected, within=0.01)


@pytest.mark.parametrize(("epoch", "level"), [(1.7e9, 0), (0, 1e7), (1.7e9, 1e7)])
def test_a_line_far_from_the_origin_has_its_closed_form(epoch, level):
    seconds = np.linspace(0, 3600, 50)
    y = 1e-3 * seconds + 0.01 * np.random.default_rng(0).normal(size=50)
    design = np.c_[epoch + seconds, np.ones(50)]
    found, line = invert(linear(design), level + y, [0, 20.0]), scipy.stats.linregress(seconds, y)
    assert found.x[0] == pytest.approx(line.slope, abs=0.01 * line.stderr)
    assert found.std[0] == pytest.approx(line.stderr, rel=1e-3) and found.status == Status.CONVERGED


@IGNORES_CONCERNS
def test_a_polynomial_of_high_degree_is_numpys():
    places = np.linspace(1, 3, 80)
    y = np.sin(3 * places) + 1e-4 * np.random.default_rng(0).normal(size=80)
    found = invert(linear(np.vander(places, 11)), y, np.arange(11.0))
    assert (np.abs(found.x.numpy() - np.polyfit(places, y, 10)) < 1e-3 * found.std.numpy()).all()


@FEW
@given(SEEDS, st.sampled_from(["smooth", "blocky"]), st.sampled_from([12, 30]))
@IGNORES_CONCERNS
@pytest.mark.slow
def test_the_order_of_readings_and_of_cells_changes_nothing(seed, prior, readings):
    (matrix, y), random = blurred(seed, readings), np.random.default_rng(seed)
    rows, cells = random.permutation(readings), random.permutation(20)
    edges, shuffled = np.c_[cells[:-1], cells[1:]], matrix[rows][:, cells.argsort()]
    found = invert(linear(shuffled), y[rows], np.ones(20), edges=edges, prior=prior)
    expected = invert(linear(matrix), y, np.ones(20), prior=prior)
    assert_same(found.x[cells], expected.std, expected)
    # The error bars of heavy tails come from draws.
    assert np.log(found.std[cells].numpy() / expected.std.numpy()).std() < (
        0.3 if prior == "blocky" else 1e-3
    )


class Adjoint:
    """F(x) = A√x in NumPy. It counts its work."""

    def __init__(self, matrix):
        self.matrix, self.solves, self.products = matrix, 0, 0

    def one(self, x):
        self.solves += 1
        return self.matrix @ np.sqrt(x)

    def dense(self, x):
        return self.matrix / (2 * np.sqrt(x))

    def operator(self, x):
        def counted(matrix):
            def product(v):
                self.products += 1
                return matrix @ v

            return product

        matrix = self.dense(x)
        return scipy.sparse.linalg.LinearOperator(
            matrix.shape, counted(matrix), counted(matrix.T), dtype=float
        )

    def forward(self, x):
        return np.stack([self.one(row) for row in np.asarray(x)])


class WithVjp(Adjoint):
    def vjp(self, x, v):
        return np.asarray(v) @ self.matrix / (2 * np.sqrt(np.asarray(x)))


class WithJvp(Adjoint):
    def jvp(self, x, v):
        self.products += len(v)
        return np.asarray(v) / (2 * np.sqrt(np.asarray(x))) @ self.matrix.T


class WithBoth(WithVjp, WithJvp):
    pass


FORMS = {
    "differences": lambda own: BlackBox(own.one),
    "dense": lambda own: BlackBox(own.one, own.dense),
    "sparse": lambda own: BlackBox(own.one, lambda x: scipy.sparse.csr_array(own.dense(x))),
    "operator": lambda own: BlackBox(own.one, own.operator),
    "vjp": lambda own: WithVjp(own.matrix),
    "jvp": lambda own: WithJvp(own.matrix),
    "both": lambda own: WithBoth(own.matrix),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("readings", [12, 60])
def test_each_form_of_the_jacobian_gives_the_same(form, readings):
    (matrix, y), options = (
        blurred(0, readings),
        {"positive": True, "sigma": SIGMA, "prior": "smooth"},
    )
    found = invert(physics := FORMS[form](Adjoint(matrix)), y, np.ones(20), **options)
    expected = invert(lambda x: linear(matrix)(x.sqrt()), y, np.ones(20), **options)
    assert_same(found.x, found.std, expected)
    if form == "jvp" or (form == "both" and readings > 40):
        assert physics.products >= 20 * found.iterations and physics.solves < 5 * found.iterations


@pytest.mark.slow
def test_few_readings_of_many_cells_take_a_product_each():
    matrix, y = blurred(0, 15, 4000)
    own = Adjoint(matrix)
    found = invert(BlackBox(own.one, own.operator), y, np.ones(4000), positive=True, sigma=SIGMA)
    assert own.products == 15 * found.iterations and own.solves <= 4 * found.iterations
    assert found.status == Status.CONVERGED and found.std_error == 0


def test_an_operator_may_be_complex_and_one_part_of_a_dict():
    matrix = np.exp(1j * np.outer(TIMES, np.arange(1, 5)))
    y = matrix @ [1, 2, 3, 4] + 5 + SIGMA * np.random.default_rng(0).normal(size=(40, 2)) @ [1, 1j]
    start, blocks = {"a": np.arange(4.0), "b": 1.0}, {"b": np.ones((40, 1))}
    dense, free = (
        invert(
            BlackBox(lambda x: matrix @ x["a"] + x["b"], lambda x, a=a: blocks | {"a": a}), y, start
        )
        for a in (matrix, scipy.sparse.linalg.aslinearoperator(matrix))
    )
    torch.testing.assert_close((free.x, free.std), (dense.x, dense.std))


def gaussian_posterior(matrix, y, precision, mean=0.0):
    data = matrix.T @ matrix / SIGMA**2
    covariance = np.linalg.inv(data + precision)
    x = covariance @ (matrix.T @ y / SIGMA**2 + precision @ (mean * np.ones(len(data))))
    return x, covariance.diagonal() ** 0.5, (covariance @ data).diagonal()


@pytest.mark.parametrize("route", ["svd", "gram", "randomised"])
@pytest.mark.parametrize("readings", [25, 90])
def test_each_route_gives_the_posterior_of_a_plane_and_a_parameter(route, readings, monkeypatch):
    monkeypatch.setattr(_exact, "_SMALL", 0 if route == "gram" else 10**6)
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 0 if route == "randomised" else 10**6)
    random, cells = np.random.default_rng(0), np.indices((7, 8)).reshape(2, -1)
    matrix = np.exp(-np.square(random.uniform(0, 7, (readings, 2, 1)) - cells).sum(1) / 4) / 10
    matrix = np.c_[matrix, random.normal(size=readings)]
    y = matrix @ np.r_[np.sin(cells.sum(0) / 3), 0.7] + SIGMA * random.normal(size=readings)
    steps = np.hstack(
        [np.diff(np.eye(56).reshape(56, 7, 8), axis=k).reshape(56, -1) for k in (1, 2)]
    )
    precision = scipy.linalg.block_diag(30 * steps @ steps.T, 1e4)
    found = invert(
        lambda x: linear(matrix)(torch.cat([x["field"].flatten(1), x["b"][:, None]], 1)),
        y,
        {"field": np.zeros((7, 8)), "b": 0.0},
        sigma=SIGMA,
        weight=30.0,
        prior={"b": (0.7, 0.01)},
    )
    x, std, resolution = gaussian_posterior(matrix, y, precision, 0.7)
    ours = [np.r_[v["field"].flatten(), v["b"]] for v in (found.x, found.std, found.resolution)]
    assert found.noise_scale == 1 and (found.std_error > 0) == (route == "randomised")
    assert (np.abs(ours[0] - x) < (1e-4 + found.std_error / 2) * std).all()
    assert np.std(np.log(ours[1] / std)) <= 1e-6 + 1.5 * found.std_error
    assert abs(np.mean(ours[2] - resolution)) <= 1e-6 + 3 * found.resolution_error
    if route != "randomised":
        np.testing.assert_allclose(ours[1:], [std, resolution], rtol=1e-5)


@pytest.mark.parametrize("route", ["few", "many", "randomised"])
@IGNORES_CONCERNS
def test_gaussian_priors_on_any_number_of_parameters(route, monkeypatch):
    monkeypatch.setattr(_search, "_MOST_PARAMETERS", 100 * (route == "few"))
    monkeypatch.setattr(_search, "_SMALLER_SIDE", 0 if route == "randomised" else 10**6)
    (matrix, y), deviations = blurred(1, 12), np.linspace(0.5, 2, 20)
    found = invert(linear(matrix), y, np.ones(20), sigma=SIGMA, prior=(2.0, deviations))
    x, std, _ = gaussian_posterior(matrix, y, np.diag(deviations**-2.0), 2.0)
    assert (np.abs(found.x.numpy() - x) < (1e-6 + found.std_error) * std).all()
    np.testing.assert_allclose(found.std, std, rtol=1e-6 + 4 * found.std_error)


@pytest.mark.parametrize("side", [10**6, 0], ids=["exact", "randomised"])
def test_an_offset_that_mimics_a_level_is_undetermined_on_each_route(side, monkeypatch):
    monkeypatch.setattr(_search, "_SMALLER_SIDE", side)
    matrix, y = blurred(0)
    start, matrix = {"field": np.zeros(20), "b": 0.5}, matrix / matrix.sum(1, keepdims=True)
    with pytest.warns(FitWarning, match="leaves b, field undetermined"):
        found = invert(
            lambda x: linear(matrix)(x["field"]) + x["b"][:, None], y, start, robust=False
        )
    assert found.std["b"].isinf()


@FEW
@given(SEEDS, st.sampled_from([12, 30]))
@IGNORES_CONCERNS
def test_a_bounded_field_meets_the_optimality_conditions(seed, readings):
    (matrix, y), steps = blurred(seed, readings), np.diff(np.eye(20), axis=0)
    lower, upper = np.full(20, 1.2), np.full(20, 2.8)
    lower[7] = upper[7] = 2.0
    options = {"sigma": SIGMA, "weight": 3.0, "bounds": (lower, upper), "robust": False}
    found = invert(linear(matrix), y, np.full(20, 2.0), **options)
    x = found.x.numpy()
    slope = matrix.T @ (matrix @ x - y) / SIGMA**2 + 3 * steps.T @ steps @ x
    allowed = np.where(slope > 0, x > lower, x < upper)
    assert (np.abs(slope * allowed) * found.std.numpy() < 0.05 * found.noise_scale**2).all()
    assert x[7] == 2 and found.std[7] == 0 and ((x == 1.2) | (x == 2.8)).any()


@FEW
@given(SEEDS)
@IGNORES_CONCERNS
def test_bounded_parameters_are_scipys_and_exactly_on_their_bounds(seed):
    random = np.random.default_rng(seed)
    matrix, y = random.normal(size=(30, 6)), random.normal(size=30)
    found = invert(linear(matrix), y, np.zeros(6), prior=None, bounds=(-0.1, 0.05), robust=False)
    expected = scipy.optimize.lsq_linear(matrix, y, (-0.1, 0.05), "bvls")
    np.testing.assert_allclose(found.x, expected.x, atol=1e-8)
    assert (np.isin(found.x, [-0.1, 0.05]) == (expected.active_mask != 0)).all()


def test_equal_bounds_make_a_constant():
    y, bounds = decaying(0), ([-np.inf, -np.inf, 0.5], [np.inf, np.inf, 0.5])
    found = invert(BlackBox(decay), y, [2, 1, 0.1], bounds=bounds)
    assert_same(found.x[:2], found.std[:2], invert(BlackBox(lambda p: decay([*p, 0.5])), y, [2, 1]))
    assert (found.x[2], found.std[2], found.concerns) == (0.5, 0, [])


@pytest.mark.parametrize("options", [{"bounds": ([-np.inf, 0], None)}, {"positive": [0, 1]}])
def test_a_parameter_on_a_bound_is_named_and_has_a_cut_off_interval(options):
    y = 1 - 0.004 * TIMES + SIGMA * np.random.default_rng(0).normal(size=40)
    design = np.c_[np.ones(40), TIMES]
    with pytest.warns(FitWarning, match=r"a bound holds x\[1\]"):
        found = invert(linear(design), y, [0.5, 1], sigma=SIGMA, **options)
    (_, slope), (_, error), _ = gaussian_posterior(design, y, np.zeros((2, 2)))
    end = scipy.stats.truncnorm(-slope / error, np.inf, slope, error).ppf(0.9)
    assert [bound[1] for bound in found.interval(0.9)] == pytest.approx([0, end], rel=0.01)
    assert found.x[0] == pytest.approx(y.mean()) and found.std[1] == pytest.approx(error, rel=0.01)


def test_with_no_readings_to_spare_the_errors_are_unknown_unless_sigma_is_given():
    physics = linear(np.array([[1.0, 1], [1, 2]]))
    with pytest.warns(FitWarning, match="errors are unknown"):
        found = invert(physics, [3, 4.1], [1, 3.0])
    assert found.x.tolist() == pytest.approx([1.9, 1.1]) and found.std.isinf().all()
    assert invert(physics, [3, 4.1], [1, 3.0], sigma=0.1).std[1] == pytest.approx(0.1 * 2**0.5)


@pytest.mark.parametrize("start", [[-1.2, 1], [-120, 100]])
@IGNORES_CONCERNS
def test_it_follows_rosenbrocks_valley(start):
    box = BlackBox(lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    found = invert(box, np.zeros(2), np.array(start, float))
    assert found.x.tolist() == pytest.approx([1, 1]) and found.status == Status.CONVERGED


@pytest.mark.parametrize("prior", [None, "smooth"])
@IGNORES_CONCERNS
def test_a_wrong_derivative_stalls_and_a_rounded_solver_converges(prior):
    matrix, y = blurred(0, cells=6)
    found = invert(BlackBox(matrix.dot, lambda x: -matrix), y, np.ones(6), prior=prior)
    assert found.status == Status.COMPLETED and "derivative" in found.stop
    rounded = BlackBox(lambda x: (matrix @ x).round(3), lambda x: matrix)
    found = invert(
        rounded,
        y := matrix @ np.arange(6) + SIGMA * np.sin(np.arange(30) ** 2),
        np.ones(6),
        prior=prior,
    )
    exact = invert(linear(matrix), y, np.ones(6), prior=prior)
    assert found.status == Status.CONVERGED and found.iterations < 10
    assert_same(found.x, found.std, exact, within=0.3)


@given(st.lists(st.floats(0.05, 20), min_size=2, max_size=2))
def test_a_choice_that_flips_for_ever_settles(sizes):
    settling = Settling()
    moves = [settling.allowed((-1) ** k * sizes[k % 2]) for k in range(12)]
    assert moves[0] == sizes[0] and moves[-1] == 0


def test_a_concern_is_a_string_with_a_code_that_survives_pickling():
    y = decaying(0)
    y[7] += 1
    with pytest.warns(FitWarning) as caught:
        found = invert(BlackBox(decay), y, [2, 1, 0.1])
    (concern,) = pickle.loads(pickle.dumps(found.concerns))
    assert concern.text == str(caught[0].message) and caught[0].filename == __file__
    assert (concern.code, concern.readings) == ("wild-readings", ("y[7]",))
    assert caught[0].message.args[0].code == concern.code


def test_auto_does_not_call_an_unmoved_start_converged():
    random = np.random.default_rng(0)
    matrix, start = random.normal(size=(60, 20)), 1 + 0.012 * random.normal(size=(1, 20))
    y, box = (
        matrix.sum(1) + 0.1 * random.normal(size=(1, 60)),
        BlackBox(matrix.dot, lambda x: -matrix),
    )
    prior = paladmm.TotalVariation(dims=1)
    with pytest.warns(FitWarning, match="sample 0: it has not converged"):
        found = paladmm.solve(box, prior, "auto", y, x0=start, sigma=0.1, tolerance=1e-9)
    assert found.status == Status.COMPLETED
    assert [(c.code, c.samples) for c in found.concerns] == [("not-converged", (0,))]


def test_auto_keeps_its_prior_whatever_the_start():
    matrix, x, start = np.random.default_rng(0).normal(size=(8, 12)), np.zeros(12), np.ones((1, 12))
    x[[2, 7]], start[0, 0] = (1, 2), 1e-4
    found = paladmm.solve(
        linear(matrix), paladmm.L1(), "auto", (matrix @ x)[None], x0=start, sigma=1e-3
    )
    np.testing.assert_allclose(found.x[0], x, atol=0.02)


@IGNORES_CONCERNS
def test_it_does_not_stop_at_the_saddle_of_woods_function():
    def wood(x):
        valleys = 10 * (x[1] - x[0] ** 2), 90**0.5 * (x[3] - x[2] ** 2), 1 - x[0], 1 - x[2]
        return np.array([*valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5])

    found = invert(BlackBox(wood), np.zeros(6), [-3.0, -1, -3, -1], robust=False)
    assert found.x.tolist() == pytest.approx([1] * 4)


def offset_rod(conductivity):
    def rod(x):  # the offset and the first cell trade off along a curved valley
        return (1 / x["k"]).cumsum(1).repeat_interleave(2, 1) + x["offset"][:, None]

    y = 0.3 + np.cumsum(1 / conductivity).repeat(2)
    y += 0.002 * np.random.default_rng(0).normal(size=60)
    start = {"k": np.full(30, 40.0), "offset": 0.0}
    return invert(rod, y, start, prior={"offset": (0.0, 0.5)}, positive=["k"])


def test_layers_stay_a_field_whose_prior_decides_an_offset():
    found = offset_rod(np.repeat([20.0, 60.0, 30.0], 10))
    assert abs(found.x["offset"] - 0.3) < 2 * found.std["offset"] < 0.04


def test_entries_that_prove_to_be_parameters_are_fitted_to_the_end():
    with pytest.warns(FitWarning, match=r"leaves k\[0\], offset undetermined"):
        found = offset_rod(np.random.default_rng(0).uniform(20, 60, 30))
    assert found.status.name == "CONVERGED"
    assert abs(found.x["offset"] - 0.3) < 2 * found.std["offset"]
