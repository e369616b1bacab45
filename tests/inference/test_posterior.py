"""An `Inversion`'s covariance, draws and derived intervals; its file; and their calibration."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

import paladmm
from paladmm import BlackBox, FitWarning, InputError
from paladmm.inference.posterior import _departures
from paladmm.inference.search import _search

from .test_choices import KERNEL, LINE, PLACES, SIGMA, STEPS, TIMES, WAVE, invert, noise


@pytest.mark.parametrize("route", ["root", "direct", "randomised", "matern", "blocky"])
@pytest.mark.parametrize("readings", [slice(None), slice(None, None, 4)], ids=["tall", "wide"])
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
@pytest.mark.slow
def test_draws_scatter_as_the_covariance_and_std_say(route, readings, monkeypatch):
    options = (
        {"prior": route} if route in ("matern", "blocky") else {"weight": 20.0, "noise": "white"}
    )
    y = (KERNEL @ (STEPS if route == "blocky" else WAVE) + noise())[readings]
    found = invert(KERNEL[readings], y, sigma=SIGMA, **options)
    covariance, count = found.covariance().numpy(), 400 if route == "randomised" else 4000
    np.testing.assert_allclose(covariance.diagonal(), found.std**2, rtol=1e-4)
    if route in ("direct", "randomised"):
        monkeypatch.setattr(_departures, "_MOST_FOR_A_ROOT", 0)
        monkeypatch.setattr(_search, "_SMALLER_SIDE", 10**6 * (route == "direct"))
        found = invert(KERNEL[readings], y, sigma=SIGMA, **options)
    steps, std = (found.draws(count) - found.x).numpy(), covariance.diagonal() ** 0.5
    assert (abs(steps.T @ steps / count - covariance) < 7 / count**0.5 * np.outer(std, std)).all()
    assert found.draws(3, seed=1).equal(found.draws(3, seed=1))
    assert not found.draws(3, seed=1).equal(found.draws(3, seed=2))


def test_a_dicts_covariance_is_in_its_units_and_order_and_gives_a_derived_interval():
    box = BlackBox(lambda p: p["slope"] * TIMES + p["level"])
    found = invert(box, LINE @ [1, 2] + noise(), {"slope": 1.0, "level": 2.0}, positive=["slope"])
    expected = found.sigma**2 * np.linalg.inv(LINE.T @ LINE)[::-1, ::-1]
    np.testing.assert_allclose(found.covariance(), expected, rtol=1e-4)
    lower, upper = found.interval(0.9, of=lambda p: np.mean(p["slope"] * TIMES + p["level"]))
    assert upper - lower == pytest.approx(2 * 1.665 * found.sigma / 80**0.5, rel=0.06)
    assert found.draws(5)["slope"].shape == (5,)
    with pytest.raises(InputError, match="NaN"):
        found.interval(of=lambda p: (p["slope"] - found.x["slope"]).log())


def test_draws_that_the_real_physics_rejects_are_warned_of_even_from_a_file():
    def physics(x):
        return torch.exp(x) @ torch.from_numpy(KERNEL[::8].T)

    y = KERNEL[::8] @ np.exp(2 * WAVE) + noise(count=10)
    paladmm.save(found := invert(physics, y, np.zeros(32), sigma=SIGMA, weight=1.0), "found.pt")
    for result in (found, paladmm.load("found.pt")):
        with pytest.warns(FitWarning, match="too nonlinear"):
            result.draws(2)


@pytest.mark.parametrize("copy", ["file", "pickle"])
@pytest.mark.parametrize("prior", ["matern", "blocky"])
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
@pytest.mark.slow
def test_a_result_outlives_its_physics(copy, prior):
    y, start = KERNEL @ STEPS + noise(), {"$a_": np.zeros(32), "b": 0.0}
    y[9] += 1
    box = BlackBox(lambda x: KERNEL @ x["$a_"] + x["b"])
    found = invert(
        box, y, start, prior={"$a_": prior, "b": (0, 1e-3)}, points=np.c_[PLACES, PLACES]
    )
    paladmm.save(found, "found.pt")
    again = paladmm.load("found.pt") if copy == "file" else pickle.loads(pickle.dumps(found))
    assert (str(again), again.concerns[0].readings, again.status) == (
        str(found),
        ("y[9]",),
        found.status,
    )
    for ask in (lambda r: (r.x, r.interval(), r.outliers, r.covariance()), lambda r: r.draws(4)):
        torch.testing.assert_close(ask(again), ask(found))
    again.figure().savefig("found.png")
    with pytest.raises(InputError, match="a model is needed"):
        paladmm.evaluate("found.pt")


def test_a_file_of_the_first_result_format_opens():
    found = paladmm.load(Path(__file__).parents[1] / "fixtures" / "result_1.pt")
    np.testing.assert_allclose(found.x, np.polyfit(TIMES, LINE @ [1, 2] + noise(), 1)[::-1])
    np.testing.assert_allclose(found.draws(4000).std(0), found.std, rtol=0.05)


def test_what_is_too_large_or_undetermined_is_refused(monkeypatch):
    monkeypatch.setattr(_departures, "_MOST_FOR_A_ROOT", 10)
    monkeypatch.setattr(_departures, "_MOST_FOR_A_COVARIANCE", 10)
    paladmm.save(found := invert(KERNEL, KERNEL @ WAVE + noise(), weight=0.01), "found.pt")
    loaded = paladmm.load("found.pt")
    assert loaded.draws().shape == (200, 32)
    with pytest.warns(FitWarning, match="undetermined"):
        twins = invert(LINE[:, [0, 1, 1]], LINE @ [1, 2] + noise(), [0, 1, 2.0])
    assert twins.covariance().diagonal().isinf().tolist() == [False, True, True]
    refused = (found.covariance, loaded.covariance, lambda: loaded.draws(201), twins.draws)
    for call, cause in zip(
        refused, ("too large", "no covariance", "only 200", r"x\[1\]"), strict=True
    ):
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(("stated", "count", "most"), [(True, 80, 0.97), (False, 24, 1.0)])
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_intervals_hold_draws_of_the_prior_as_often_as_they_say(stated, count, most):
    covariance, hits = Matern(0.25, nu=1.5)(PLACES[:, None]), []
    prior = torch.distributions.MultivariateNormal(
        torch.zeros(32).double(), torch.tensor(covariance)
    )
    unseen = torch.tensor(np.exp(-((np.linspace(0.1, 0.9, 5)[:, None] - PLACES) ** 2) / 0.002))
    quantities = (None, lambda x: x.view(4, 8).mean(1), lambda x: unseen @ x)
    for seed in range(count):
        x, options = prior.sample(), {"prior": prior, "sigma": 5 * SIGMA} if stated else {}
        found = invert(
            KERNEL[::2], KERNEL[::2] @ x.numpy() + 5 * noise(seed=seed, count=40), **options
        )
        for of in quantities:
            (lower, upper), truth = found.interval(0.9, of, count=400), of(x) if of else x
            hits.append(((lower <= truth) & (truth <= upper)).double().mean())
    shares = np.reshape(hits, (count, 3)).mean(0)
    assert (shares > 0.83).all() and (shares < most).all() and shares.mean() < 0.96, shares


@pytest.mark.parametrize(("truth", "doubt"), [(WAVE, 0.05), (WAVE, 0.3), (STEPS, 0.2)])
@pytest.mark.filterwarnings("ignore:the data leaves gain undetermined")
@pytest.mark.slow
def test_a_doubted_gain_stays_where_it_is_and_widens_the_bars(truth, doubt):
    def physics(x):
        return x["gain"][:, None] * (x["field"] @ torch.from_numpy(KERNEL.T))

    y, start = KERNEL @ truth + noise() / 10, {"field": np.zeros(32), "gain": 1.0}
    found, exact = invert(physics, y, start, prior={"gain": (1, doubt)}), invert(KERNEL, y)
    assert found.x["gain"] == pytest.approx(1, abs=0.2 * doubt)
    assert found.std["gain"] == pytest.approx(doubt, rel=0.1)
    expected = torch.hypot(exact.std, doubt * exact.x)
    assert (found.std["field"] / expected).log().abs().median() < 0.1
    np.testing.assert_allclose(found.covariance().diagonal()[:32], found.std["field"] ** 2)
