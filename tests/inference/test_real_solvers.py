"""Solvers as they are: rounded, adaptive, failing, slow, or with a wrong derivative."""

import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import BlackBox, FitWarning, InputError, Status
from paladmm.physics.black_box import _solves

from .test_black_box import Counted

TIMES, SIGMA, START = np.linspace(0, 5, 60), 0.03, np.array([2, 1, 0.3])
NOISE = SIGMA * np.random.default_rng(0).normal(size=60)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


def jacobian(p):
    fall = np.exp(-p[1] * TIMES)
    return np.stack([fall, -p[0] * TIMES * fall, TIMES**0], 1)


Y = decay([3, 0.8, 0.5]) + NOISE


def invert(box, y=Y, start=START, **options):
    return paladmm.invert(box, y, start, sigma=SIGMA, verbose=False, **options)


def assert_agrees(found, expected=None, shift=0.0):
    expected = expected or invert(BlackBox(decay, jacobian))
    assert (abs(found.x.numpy() - shift - expected.x.numpy()) < 0.2 * expected.std.numpy()).all()
    np.testing.assert_allclose(found.std, expected.std, rtol=0.05)
    assert found.status == Status.CONVERGED


def printed(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def integrated(p):
    found = scipy.integrate.solve_ivp(
        lambda _, u: p[1] * (p[2] - u), (0, 5), [p[0] + p[2]], t_eval=TIMES
    )
    return found.y[0]


ROUGH = {
    **{f"{n} digits": lambda p, n=n: printed(decay(p), n) for n in (4, 6, 7, 9)},
    "printed input": lambda p: decay(printed(p, 6)),
    "hidden float32": lambda p: decay(p.astype(np.float32)).astype(np.float32).astype(float),
    "float32": lambda p: decay(p).astype(np.float32),
    "random": lambda p: decay(p) + 1e-5 * np.random.default_rng(p.view(np.uint64)).normal(size=60),
    "solve_ivp": integrated,
}


@pytest.mark.parametrize("solver", ROUGH)
def test_a_noisy_solver_gives_the_clean_ones_estimate_and_errors(solver):
    assert_agrees(invert(BlackBox(ROUGH[solver])))


@settings(max_examples=8)
@given(st.sampled_from([0, 1e-12, -1e-30, 1e-5]), st.sampled_from([0, 59000, 2459000, 1.7e9]))
@pytest.mark.slow
def test_neither_a_tiny_start_nor_a_far_origin_misleads_it(offset, origin):
    shift = np.array([0, origin, 0])
    assert_agrees(
        invert(BlackBox(lambda p: decay(p - shift)), start=[2, 1, offset] + shift), shift=shift
    )


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_rounded_field_is_as_good_and_a_clean_one_costs_few_more_calls(start):
    kernel = np.exp(-((TIMES[:, None] - np.linspace(0, 5, 30)) ** 2) * 8) / 3
    y, clean = (
        kernel @ np.exp(np.sin(np.arange(30) / 5)) + NOISE,
        Counted(lambda x: kernel @ np.exp(x)),
    )
    options = {"y": y, "start": np.full(30, start), "weight": 10.0}
    expected = invert(BlackBox(clean), **options)
    assert len(clean.points) <= 33 * expected.iterations + 9
    assert_agrees(invert(BlackBox(lambda x: printed(clean(x), 6)), **options), expected)


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_where_no_step_works_that_is_named_as_the_cause():
    with pytest.warns(FitWarning, match="no difference step works for x"):
        assert invert(BlackBox(lambda p: decay(p).round())).status == Status.COMPLETED


class Detached(torch.nn.Module):
    def forward(self, p):
        fall = torch.exp(-p[:, 1:2] * torch.from_numpy(TIMES))
        return p[:, :1] * (fall + fall.detach()) / 2 + p[:, 2:]


@pytest.mark.parametrize(
    "physics",
    [
        BlackBox(decay, lambda p: 2 * jacobian(p)),
        BlackBox(decay, lambda p: jacobian(p) * [1, 1, 0.5]),
        Detached(),
    ],
)
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_a_wrong_derivative_is_found_out(physics):
    with pytest.warns(FitWarning, match="off the physics' own change"):
        assert invert(physics).status == Status.COMPLETED


@pytest.mark.parametrize("given", [None, jacobian])
@pytest.mark.parametrize("fault", ["licence", "shape"])
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_a_solver_that_starts_to_fail_is_quoted(fault, given):
    def failing(p):
        if len(solver.points) <= (2 if given else 9):
            return decay(p)
        if fault == "licence":
            raise RuntimeError("the licence has run out")
        return decay(p)[:50]

    solver = Counted(failing)
    try:
        said = " ".join(map(str, invert(BlackBox(solver, given)).concerns))
    except InputError as error:
        said = str(error)
    assert fault in said


def test_a_failure_now_and_then_is_counted_and_does_no_harm():
    solver = Counted(lambda p: decay(p) if len(solver.points) % 7 else 1 / 0)
    assert_agrees(found := invert(BlackBox(solver)))
    assert f"{len(solver.points) // 7} solves failed, the first with ZeroDivisionError" in str(
        found
    )
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        assert BlackBox(solver)(torch.rand(7, 3)).isnan().any(1).sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["no connection", "died", "cannot be sent"])
def test_what_goes_wrong_in_workers_is_named(cause):
    parent, lock = os.getpid(), threading.Lock() if cause == "cannot be sent" else None

    def solver(p):
        if os.getpid() == parent or lock:
            return p[0] * np.exp(-p[1] * np.linspace(0, 5, 60)) + p[2]
        if cause == "died":
            os._exit(1)
        raise RuntimeError("no connection")

    with pytest.raises(InputError, match=cause):
        invert(BlackBox(solver, workers=2))


@pytest.mark.parametrize("form", [None, np.array, scipy.sparse.csr_array])
def test_a_call_that_was_cut_off_goes_on_from_its_cache(form):
    def box(function, cache="cache"):
        return BlackBox(function, form and (lambda p: form(jacobian(p))), cache=cache)

    def cut_off(p):
        if len(first.points) > len(whole.points) - 2:
            raise KeyboardInterrupt
        return decay(p)

    whole, first, second = Counted(decay), Counted(cut_off), Counted(decay)
    expected = invert(box(whole, None))
    with pytest.raises(KeyboardInterrupt):
        invert(box(first))
    found = invert(box(second))
    assert found.x.equal(expected.x) and found.std.equal(expected.std) and len(second.points) <= 6
    for path in list(Path("cache").rglob("*.npz"))[::2]:
        path.write_bytes(path.read_bytes()[:100])
    assert invert(box(decay)).x.equal(expected.x)


def test_a_cache_notices_another_solver_even_if_it_agrees_at_the_start():
    def other(p):
        return decay(p) + 0.2 * (p[1] - START[1])

    invert(BlackBox(decay, cache="cache"))
    with pytest.warns(FitWarning, match="so they are not used"):
        assert invert(BlackBox(other, cache="cache")).x.equal(invert(BlackBox(other)).x)
    invert(BlackBox(again := Counted(decay), cache="cache"))
    assert len(again.points) <= 4


def test_slow_solves_show_a_time_to_go(capsys, monkeypatch):
    monkeypatch.setattr(_solves, "_PATIENCE", 0.05)
    with pytest.warns(FitWarning):
        box = BlackBox(lambda p: time.sleep(0.03) or decay(p))
        paladmm.invert(box, Y, START, iterations=1)
    assert "<00:00" in capsys.readouterr().err
