import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

import paladmm
from paladmm import FitWarning, InputError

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
