import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch
import torch.distributions as law
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

import paladmm
from paladmm import FitWarning, InputError
from paladmm.inference.noise._noise_kinds import stated_noise
from paladmm.inference.problem._single import pose_single
from paladmm.inference.sampling._likelihood import Likelihood
from paladmm.inference.sampling._mixing import mixing
from paladmm.inference.sampling._target import Coordinates
from paladmm.physics.black_box._solves import Troubles

QUIET = {"verbose": False}


def _linear(unknowns=4, readings=6):
    matrix = torch.randn(readings, unknowns, dtype=torch.float64) * torch.logspace(1, -1, unknowns)
    return matrix, matrix @ torch.randn(unknowns, dtype=torch.float64)


@pytest.mark.filterwarnings("ignore:\\s*ArviZ is undergoing:FutureWarning")
@pytest.mark.slow
def test_a_linear_gaussian_problem_has_its_closed_form_and_goes_to_arviz():
    (matrix, y), covariance = _linear(), torch.eye(4).double() + 0.5
    y[2] = torch.nan
    kept = matrix[~y.isnan()]
    exact = torch.linalg.inv(kept.T @ kept / 0.1**2 + torch.linalg.inv(covariance))
    mean = exact @ kept.T @ y[~y.isnan()] / 0.1**2
    prior, state = MultivariateNormal(torch.zeros(4), covariance.float()), torch.get_rng_state()
    draws = paladmm.sample(lambda x: x @ matrix.T, y, prior, sigma=0.1, gradients=5000, **QUIET)
    assert draws.gradients <= 5000 and torch.get_rng_state().equal(state)
    white = (draws.x.flatten(0, 1) - mean) @ torch.linalg.inv(torch.linalg.cholesky(exact)).T
    assert white.mean(0).abs().max() < 0.15 and (white.T.cov() - torch.eye(4)).abs().max() < 0.2
    lower, upper = draws.interval(0.9)
    assert (upper - lower) / exact.diag().sqrt() == pytest.approx(2 * 1.645, rel=0.12)

    import arviz

    found = draws.to_arviz()
    assert found.posterior["x"].shape == draws.x.shape
    assert draws.ess.numpy() == pytest.approx(arviz.ess(found)["x"].values, rel=0.3)
    assert draws.r_hat.max() < 1.02


@pytest.mark.slow
def test_named_parts_and_sensors_in_numpy_with_a_bounded_prior():
    times = np.linspace(0, 1, 8)
    decay = paladmm.BlackBox(lambda p: p["size"] * np.exp(-p["rate"] * times))
    sensors = paladmm.Sensors(curve=decay, scale=paladmm.BlackBox(lambda p: np.array([p["size"]])))
    prior = {"size": LogNormal(0.0, 1.0), "rate": Uniform(0.0, 5.0)}
    y = {"curve": 2 * np.exp(-3 * times), "scale": np.array([2.0])}
    draws = paladmm.sample(sensors, y, prior, sigma=0.05, gradients=1500, chains=2, **QUIET)
    size, rate = np.meshgrid(np.linspace(1.8, 2.2, 200), np.linspace(2.3, 3.7, 200))
    squares = ((size[..., None] * np.exp(-rate[..., None] * times) - y["curve"]) ** 2).sum(-1)
    density = np.exp(-(squares + (size - 2) ** 2) / 0.005 - np.log(size) ** 2 / 2) / size
    mean = np.average(rate, weights=density)
    deviation = np.average((rate - mean) ** 2, weights=density) ** 0.5
    assert draws.x["rate"].mean() == pytest.approx(mean, abs=0.3 * deviation)
    assert draws.x["rate"].std() == pytest.approx(deviation, rel=0.2)


@pytest.mark.slow
def test_a_failed_solve_counts_as_impossible_and_is_reported():
    def fussy(x):
        if (x < 0).any():
            raise ValueError("negative")
        return x

    with pytest.warns(FitWarning) as heard:
        draws = paladmm.sample(
            fussy, [0.0], Normal(torch.ones(1), 30), sigma=1, gradients=2000, **QUIET
        )
    assert any("solves failed" in str(warning.message) for warning in heard)
    assert draws.x.min() > 0 and draws.x.mean() == pytest.approx((2 / np.pi) ** 0.5, abs=0.2)


@pytest.mark.slow
def test_too_few_gradients_and_a_wrong_model_are_warned_of():
    matrix, y = _linear(60, 90)
    with pytest.warns(FitWarning) as heard:
        prior = Normal(torch.zeros(60), 1)
        paladmm.sample(
            lambda x: x @ matrix.T, y + torch.randn(90), prior, sigma=0.05, gradients=1000, **QUIET
        )
    words = " ".join(str(warning.message) for warning in heard)
    assert "give more gradients" in words and "times the noise" in words


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"prior": "smooth"}, "torch distribution"),
        ({"sigma": None}, "needs sigma"),
        ({"prior": Normal(torch.zeros(3), 1)}, "shape"),
        ({"gradients": 10}, "at least"),
    ],
)
def test_bad_arguments_are_refused(changes, cause):
    given = {"prior": Normal(torch.zeros(2), 1), "sigma": 1.0} | changes
    with pytest.raises(InputError, match=cause):
        paladmm.sample(torch.sin, torch.zeros(2), **given, **QUIET)


def _chains(kind):
    random = np.random.default_rng(0)
    draws = scipy.signal.lfilter([1], [1, -0.8], random.normal(size=(4, 501, 3)), axis=1)
    if kind == "frozen":
        draws[0] *= 1e-3
    return draws + (kind == "apart") * np.arange(4)[:, None, None]


@pytest.mark.filterwarnings("ignore:\\s*ArviZ is undergoing:FutureWarning")
@pytest.mark.parametrize("kind", ["mixed", "frozen", "apart"])
def test_both_statistics_are_those_of_arviz(kind):
    import arviz

    r_hat, ess = mixing(torch.from_numpy(draws := _chains(kind)))
    theirs = paladmm.Draws(torch.from_numpy(draws), r_hat, ess, 0, 0, []).to_arviz()
    np.testing.assert_allclose(r_hat, arviz.rhat(theirs)["x"], rtol=1e-4)
    np.testing.assert_allclose(ess, arviz.ess(theirs)["x"], rtol=0.02)
    assert (r_hat.min() > 1.1) == (kind != "mixed")


def test_chains_that_never_moved_have_not_mixed():
    r_hat, ess = mixing(torch.ones(4, 100, dtype=torch.float64))
    assert r_hat.isinf() and ess == 0


def _shifted(scale):
    return law.TransformedDistribution(
        law.Exponential(torch.ones(2)), law.AffineTransform(1.0, scale)
    )


def _mixture(components):
    return law.MixtureSameFamily(law.Categorical(torch.tensor([0.3, 0.7])), components)


@pytest.mark.parametrize(
    "prior",
    [
        _shifted(1.0),
        law.Independent(_shifted(-2.0), 1),
        law.TransformedDistribution(Uniform(0.0, 2.0), law.ExpTransform()),
        _mixture(Normal(torch.tensor([-1.0, 2]), 1)),
        _mixture(Uniform(torch.tensor([0.0, 1]), torch.tensor([2.0, 5]))),
        _mixture(
            law.TransformedDistribution(
                law.Exponential(torch.ones(2)), law.AffineTransform(torch.tensor([1.0, 3]), 1.0)
            )
        ),
    ],
)
def test_a_priors_coordinates_cover_its_support_and_no_more(prior):
    coordinates, grid = Coordinates({"x": prior}), torch.linspace(-12, 12, 601).double()
    with torch.enable_grad():
        points = grid.requires_grad_()[:, None].expand(-1, coordinates.size)
        pairs = [coordinates.parts_and_log_prior(u) for u in points]
        logs = torch.stack([log for _, log in pairs]) / coordinates.size
        assert torch.autograd.grad(logs.sum(), grid)[0].isfinite().all()
    x, masses = torch.stack([parts["x"].flatten()[0] for parts, _ in pairs]), logs.exp() * 0.04
    assert masses.sum().item() == pytest.approx(1, abs=0.02)
    assert (masses @ x).item() == pytest.approx(prior.sample([40_000]).mean().item(), abs=0.06)


def test_a_prior_that_float32_has_rounded_is_refused():
    with pytest.raises(InputError, match="float64"):
        paladmm.sample(torch.clone, [2459000.15], Normal(torch.tensor([2459000.14]), 0.05), sigma=1)


@pytest.mark.parametrize("noise", ["correlated(0.7)", "relative(floor=0.5)", "poisson", "matrix"])
def test_each_likelihood_is_scipys(noise):
    y, lags = np.array([3.0, np.nan, 0, 7, 4]), abs(np.subtract.outer(*[np.arange(5)] * 2))
    kept, covariance = ~np.isnan(y), 0.25 * 0.7**lags

    def theirs(x):
        if noise == "poisson":
            return scipy.stats.poisson(x[kept]).logpmf(y[kept]).sum()
        own = np.diag(0.25 * (0.25 + x**2)) if "relative" in noise else covariance
        return scipy.stats.multivariate_normal(x[kept], own[kept][:, kept]).logpdf(y[kept])

    stated = (
        (covariance, None) if noise == "matrix" else (noise, None if noise == "poisson" else 0.5)
    )
    kinds, sigma = stated_noise(*stated, torch.clone, y)
    problem = pose_single(
        torch.clone, y, None, sigma, {"x": torch.ones(1, 5).double()}, False, print, Troubles()
    )
    first, second = np.random.default_rng(0).uniform(1, 6, (2, 5))
    ours = [
        Likelihood(problem, kinds, {})((problem.physics(torch.tensor(x)[None]) - problem.y)[0], {})
        for x in (first, second)
    ]
    assert (ours[1] - ours[0]).item() == pytest.approx(theirs(first) - theirs(second))


@pytest.mark.slow
def test_a_prior_for_sigma_gives_its_closed_form_and_the_draws_can_be_saved():
    y = torch.tensor(np.random.default_rng(0).normal(size=(12, 2)) * [1, 5])
    draws = paladmm.sample(
        lambda x: x[:, None].expand(-1, 12, -1),
        y,
        Normal(torch.zeros(2), 1000),
        sigma=LogNormal(torch.zeros(2), 30),
        gradients=3000,
        chains=2,
        **QUIET,
    )
    expected = (11 * y.var(0).numpy() / scipy.stats.chi2(11).median()) ** 0.5
    np.testing.assert_allclose(draws.sigma.flatten(0, 1).median(0).values, expected, rtol=0.07)
    paladmm.save(draws, "draws.pt")
    assert paladmm.load("draws.pt").sigma.equal(draws.sigma)


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
@pytest.mark.slow
def test_it_keeps_the_best_mode_and_tells_of_one_as_good():
    times = torch.arange(20.0).double()
    y = torch.cos(2 * torch.pi * 0.4 * times) + 0.3 * torch.randn(20)
    for highest, has_alias in ((0.48, False), (0.98, True)):
        draws = paladmm.sample(
            lambda f: torch.cos(2 * torch.pi * f * times),
            y,
            Uniform(torch.tensor([0.02]), highest),
            sigma=0.3,
            gradients=2000,
            **QUIET,
        )
        assert (abs(abs(draws.x - 0.5) - 0.1) < 0.01).all()
        assert ("rival-mode" in [concern.code for concern in draws.concerns]) == has_alias


def test_a_gaussian_that_is_cut_off_by_its_support_alone_is_drawn_within_it():
    class Positive(Normal):
        support = law.constraints.positive

    coordinates = Coordinates({"x": Positive(0.0, 1.0)})
    draws = coordinates.parts(coordinates.draw(4000))["x"]
    assert draws.mean() == pytest.approx((2 / np.pi) ** 0.5, abs=0.04)
