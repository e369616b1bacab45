"""A cache or a worker gives what the solver would give here and now, or the call is refused."""

import importlib
import os
import signal
import sys
import threading
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
import scipy.sparse
import torch

import paladmm
from paladmm import BlackBox, FitWarning, InputError
from paladmm.base._stopping import unwind

T = np.linspace(0, 1, 20)
LINE, NOISE = np.c_[np.ones(20), T], np.random.default_rng(0).normal(size=20)
X = torch.arange(4.0, dtype=torch.float64)[:, None]


def invert(function, y, start, jacobian=None, **settings):
    box = BlackBox(function, jacobian, cache="cache")
    return paladmm.invert(box, y, np.array(start, float), verbose=False, **settings).x.numpy()


@pytest.mark.filterwarnings("ignore:the solver does not give")
def test_two_solvers_that_start_together_keep_their_own_solves():
    y, others = LINE @ [1, 2] + 0.01 * NOISE, []

    def doubled(p):
        if not others:
            others.append(invert(lambda q: LINE @ q, y, [0, 0]))
        return 2 * LINE @ p

    for _ in range(2):
        np.testing.assert_allclose(invert(doubled, y, [0, 0]), others[0] / 2, rtol=1e-5)
    np.testing.assert_array_equal(invert(lambda q: LINE @ q, y, [0, 0]), others[0])


def test_a_change_in_small_readings_beside_large_ones_is_seen():
    def solver(gain):
        return lambda p: np.r_[2e7 + 1e5 * p[0] * T[:10], gain * 1e-5 * p[1] * T[:10]]

    sigma = np.repeat([1e3, 1e-7], 10)
    y = solver(2)([1, 3]) + sigma * NOISE
    invert(solver(1), y, [0.5, 2], sigma=sigma)
    with pytest.warns(FitWarning, match="so they are not used"):
        assert invert(solver(2), y, [0.5, 2], sigma=sigma)[1] == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_change_in_a_small_entry_of_a_jacobian_is_seen(form):
    def gradient(small):
        x = torch.ones(1, 2, dtype=torch.float64, requires_grad=True)
        jacobian = form(np.diag([1e7, small]))
        BlackBox(lambda p: p, lambda p: jacobian, cache="cache")(x).sum().backward()
        return x.grad[0, 1].item()

    assert gradient(1e-6) == 1e-6
    with pytest.warns(FitWarning, match="so they are not used"):
        assert gradient(2e-6) == 2e-6


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_solve_with_a_reading_that_is_not_finite_is_not_kept(bad):
    BlackBox(lambda p: np.r_[p, bad], cache="cache")(X)
    assert not list(Path("cache").rglob("*.npz"))


@pytest.mark.filterwarnings("ignore:the solver does not give")
@pytest.mark.parametrize("cache", [None, "cache"])
def test_one_box_follows_a_solver_that_changes_between_calls(cache):
    setting = {}
    box = BlackBox(lambda p: setting["gain"] * p, cache=cache)
    for setting["gain"] in (1, 2, 1, 3):
        x = X.clone().requires_grad_()
        (found := box(x)).sum().backward()
        assert found.equal(setting["gain"] * X)
        np.testing.assert_allclose(x.grad, setting["gain"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the solver does not give")
@pytest.mark.parametrize("cache", [None, "cache"])
def test_one_box_follows_a_change_at_some_signals_or_in_its_jacobian(cache):
    setting = {"limit": 9.0, "slope": 1.0}
    box = BlackBox(
        lambda p: p.clip(max=setting["limit"]), lambda p: setting["slope"] * np.eye(1), cache=cache
    )
    for change in ({}, {"limit": 2.5}, {"slope": 2.0}, {"limit": 0.5}):
        setting |= change
        box(X[1:2])
        x = X.clone().requires_grad_()
        (found := box(x)).sum().backward()
        assert found.equal(X.clamp(max=setting["limit"])) and (x.grad == setting["slope"]).all()


@pytest.mark.filterwarnings("ignore:the solver does not give")
def test_a_change_that_shows_only_at_the_estimate_makes_the_search_start_again():
    y, tried = LINE @ [1, 2] + 0.01 * NOISE, []
    before = invert(lambda p: LINE @ p, y, [0, 0])

    def changed(p):
        tried.append(p)
        return LINE @ p + 0.5 * np.array_equal(p, before)

    with warnings.catch_warnings(action="ignore"):
        found = invert(changed, y, [0, 0])
    assert np.array_equal(tried[2], before) and not np.array_equal(found, before)


@pytest.fixture
def own_modules(monkeypatch):
    """A solver in two files. The second holds something that cannot be pickled."""
    Path("own_settings.py").write_text("LIMIT = 9.0\nclass Rig:\n    offset = 0.0\n")
    Path("own_solver.py").write_text(
        "import threading, own_settings\nGAIN, LOCK = 1.0, threading.Lock()\n"
        "def plain(x):\n    return GAIN * x + own_settings.Rig.offset * (x < own_settings.LIMIT)\n"
        "def locked(x):\n    with LOCK:\n        return GAIN * x\n"
    )
    monkeypatch.syspath_prepend(os.getcwd())
    yield importlib.import_module("own_solver"), importlib.import_module("own_settings")
    del sys.modules["own_solver"], sys.modules["own_settings"]


@pytest.mark.slow
def test_workers_have_the_settings_of_ones_own_modules(own_modules):
    solver, settings = own_modules
    box = BlackBox(solver.plain, workers=2)
    assert box(X).equal(X)
    solver.GAIN, settings.Rig.offset, settings.LIMIT = 2.0, 5.0, 1.5
    assert box(X).flatten().tolist() == [5, 7, 4, 6]


@pytest.mark.slow
def test_settings_that_cannot_be_sent_are_refused(own_modules):
    solver, _ = own_modules
    assert BlackBox(solver.locked, workers=2)(X).equal(X)
    solver.GAIN = 2.0
    with pytest.raises(InputError, match="differs in a worker"):
        BlackBox(solver.locked, workers=2)(X)
    with pytest.raises(InputError, match="differs in a worker"):
        BlackBox(lambda x: 1e9 + solver.locked(x), workers=2)(X)


@pytest.mark.slow
def test_workers_have_the_working_folder_and_the_environment(monkeypatch):
    def solver(x):
        return x * float(Path("gain.txt").read_text()) + float(os.environ.get("OWN_OFFSET", 0))

    for gain in (2, 3):
        Path(str(gain)).mkdir()
        monkeypatch.chdir(str(gain))
        monkeypatch.setenv("OWN_OFFSET", str(gain))
        Path("gain.txt").write_text(str(gain))
        assert BlackBox(solver, workers=2)(X).equal(gain * X + gain)


@pytest.mark.slow
def test_a_random_solver_may_use_workers():
    box = BlackBox(lambda x: np.random.default_rng().poisson(x.repeat(300)), workers=2)
    np.testing.assert_allclose(box(X).mean(1), X[:, 0], atol=0.6)


@pytest.mark.slow
def test_workers_are_processes_where_joblib_would_use_threads():
    buffer = np.zeros(1)

    def solver(x):
        buffer[:] = x
        time.sleep(0.02)
        return buffer

    with joblib.parallel_config("threading"):
        assert BlackBox(solver, workers=2)(X).equal(X)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_solver_that_exits_is_one_failed_solve(workers):
    box = BlackBox(lambda x: sys.exit("no convergence") if x[0] == 1 else x, workers=workers)
    with pytest.warns(RuntimeWarning, match=r"sys.exit\('no convergence'\)"):
        assert box(X).isnan().flatten().tolist() == [0, 1, 0, 0]
    with pytest.raises(InputError, match=r"fails: it called sys.exit\(3\)"):
        BlackBox(lambda x: sys.exit(3))(X)


@pytest.mark.parametrize("handler", [unwind, lambda *_: sys.exit(143)], ids=["ours", "a user's"])
def test_a_stop_during_a_solve_still_ends_the_caller(handler):
    earlier = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(SystemExit, match="143"):
            BlackBox(lambda x: signal.raise_signal(signal.SIGTERM))(X)
    finally:
        signal.signal(signal.SIGTERM, earlier)


@pytest.mark.slow
def test_an_exception_that_cannot_be_pickled_is_one_failed_solve():
    class Diverged(Exception):
        def __init__(self, step, residual):
            super().__init__(f"at step {step}")
            self.lock = threading.Lock()

    def solver(x):
        if x[0] == 1:
            raise Diverged(7, 1e9)
        return x

    with pytest.warns(RuntimeWarning, match="Diverged: at step 7"):
        assert BlackBox(solver, workers=2)(X).isnan().flatten().tolist() == [0, 1, 0, 0]
