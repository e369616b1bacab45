"""`BlackBox`, under `invert`, `solve` and `fit`."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import paladmm
from paladmm import BlackBox, InputError

from ..support import QUICK_FIT, layered

TIMES = np.linspace(0, 1e-3, 80)
TRUTH = np.array([2e-6, 4e-4, 2.2e3, 0.5, 1e-7, 3e-4])
START = TRUTH * [1.3, 0.7, 1.1, 0.8, 2, 0.5]


def ringing(p):
    return (
        p[0] * np.exp(-TIMES / p[1]) * np.cos(2 * np.pi * p[2] * TIMES + p[3]) + p[4] + p[5] * TIMES
    )


Y = ringing(TRUTH) + 1e-8 * np.random.default_rng(0).normal(size=80)


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x := np.array(list(x.values())) if isinstance(x, dict) else x)
        return self.function(x)


@pytest.mark.parametrize("start", [START, dict(zip("abcdef", START.tolist(), strict=True))])
def test_parameters_in_si_units_get_scipys_estimates_and_errors_in_as_few_calls(start):
    ours, theirs = Counted(ringing), Counted(ringing)
    expected = scipy.optimize.least_squares(lambda q: (theirs(q * START) - Y) / 1e-8, np.ones(6))
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (80 - 6)
    errors = START * covariance.diagonal() ** 0.5
    found = paladmm.invert(BlackBox(ours), Y, start)
    x, std = (
        np.asarray(list(v.values()) if isinstance(v, dict) else v) for v in (found.x, found.std)
    )
    assert np.abs((x - START * expected.x) / errors).max() < 0.02
    np.testing.assert_allclose(std, errors, rtol=0.01)
    assert len(ours.points) <= 2 * len(theirs.points)


def test_auto_finds_them_too():
    found = paladmm.solve(BlackBox(ringing), paladmm.L1(), "auto", Y[None], x0=START[None])
    np.testing.assert_allclose(found.x[0], TRUTH, rtol=0.1)


@pytest.mark.parametrize(
    "fails", [lambda: 1 / 0, lambda: np.full(80, np.nan)], ids=["raises", "nan"]
)
def test_a_failed_step_is_shortened(fails):
    box = Counted(lambda p: fails() if p[0] > 3.2 else np.exp(p[0]) * np.linspace(1, 2, 80))
    found = paladmm.invert(BlackBox(box), box.function([3.0]) + 1e6 * (Y - ringing(TRUTH)), [0.0])
    assert max(box.points) > 3.2 and found.x.item() == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("entry", ["invert", "solve"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_is_never_called_outside_the_bounds(entry, dtype):
    box, truth = Counted(np.cumsum), np.repeat([0.1, 0.7, 0.3], 6)
    y, start = truth.cumsum() + 0.01 * np.random.default_rng(0).normal(size=18), np.ones(18, dtype)
    if entry == "invert":
        paladmm.invert(BlackBox(box), y, start, sigma=0.01, bounds=(0.1, 0.7))
    else:
        prior, schedule = paladmm.Bounds(0.1, 0.7), paladmm.Schedule(200, 20, 20, iterations=9)
        paladmm.solve(BlackBox(box), prior, schedule, y[None], x0=start[None])
    assert np.min(box.points) >= 0.1 and 0.699 < np.max(box.points) <= 0.7


@pytest.mark.parametrize("form", [None, np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("factor", [1.0, 1 + 2j])
def test_its_gradient_is_autograds(form, factor):
    matrix = factor * np.random.default_rng(0).normal(size=(5, 4))
    box = BlackBox(lambda x: matrix @ np.sin(x), form and (lambda x: form(matrix * np.cos(x))))
    twin = paladmm.Sensors([lambda x: (x.sin() * (1 + 0 * factor)) @ torch.from_numpy(matrix).T])[0]
    x = torch.tensor([[0.0, 1e-9, 0.5, -2.0], [1, 2, 3, 4]], dtype=torch.float64)
    y = twin(x + 1)
    assert torch.allclose(box.gradient(x, y), twin.gradient(x, y), rtol=1e-3)
    assert paladmm.check_physics(box, x + 1) < 1e-3


@pytest.mark.parametrize(
    ("box", "cause"),
    [
        (BlackBox(lambda x: x["k"]), "the black box fails: IndexError"),
        (BlackBox(ringing, lambda x: np.ones((6, 80))), r"has shape \(6, 80\), not \(80, 6\)"),
        (BlackBox(ringing, lambda x: 1 / 0), "jacobian fails: division by zero"),
    ],
)
def test_a_fault_of_the_function_is_named(box, cause):
    with pytest.raises(InputError, match=cause):
        paladmm.invert(box, Y, START)


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.slow
def test_it_serves_fit():
    box = BlackBox(lambda x: np.log(x / 1e-9).cumsum()[::2])
    found, expected = (
        paladmm.fit(physics, layered(60, 12), snr_db=50, overrides=QUICK_FIT).results
        for physics in (box, lambda x: (x / 1e-9).log().cumsum(1)[:, ::2])
    )
    error = found["DU-PA-LADMM"]["relative_mse"]
    assert error == pytest.approx(expected["DU-PA-LADMM"]["relative_mse"], rel=0.1)
    assert error < 0.5 * found["Training mean"]["relative_mse"]


@pytest.mark.slow
def test_workers_share_the_calls_also_of_a_file_that_the_command_loads(cli):
    Path("box.py").write_text(
        "import os, numpy as np\ndef line(p):\n  open(f'{os.getpid()}.pid', 'w').close()\n"
        "  return p[0] + p[1] * np.arange(9)"
    )
    np.save("y.npy", 1 + 2 * np.arange(9) + 0.01 * np.sin(7 * np.arange(9) ** 2))
    np.save("x0.npy", [0.5, 1.0])
    words = ["y.npy", "--physics", "box.py:line", "--start", "x0.npy", "-o", "x.npz"]
    assert cli("invert", *words, "--black-box", 2)[0] == 0
    with np.load("x.npz") as found:
        np.testing.assert_allclose(found["x"], [1, 2], atol=0.02)
    assert {path.stem for path in Path().glob("*.pid")} > {str(os.getpid())}


def test_a_jacobian_is_only_asked_for_where_the_last_solve_was():
    solver, stale = Counted(np.cumsum), []

    def jacobian(x):
        stale.append(not np.array_equal(x, solver.points[-1]))
        return np.tri(3)

    x = torch.tensor([[3.0, 1, 2], [1, 2, 0]], requires_grad=True)
    BlackBox(solver, jacobian)(x).sum().backward()
    assert stale == [False, False] and x.grad.tolist() == [[3, 2, 1]] * 2


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_differences_keep_their_size_where_a_search_passes_through_zero():
    box = BlackBox(lambda x: np.r_[x, np.zeros(5)] - x.sum() / 5)
    found = paladmm.invert(box, np.ones(10), np.full(5, 10.0), prior=None, robust=False)
    np.testing.assert_allclose(found.x, -1, atol=1e-4)


class WithBuffers:
    """Writes to a work array of over a megabyte, and returns a view of it."""

    def __init__(self):
        self.work = np.zeros(200_000)

    def __call__(self, x):
        self.work[:3] = np.cumsum(x)
        return self.work[:3]


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_solver_may_reuse_its_arrays(workers):
    x = torch.arange(60.0).view(20, 3)
    assert BlackBox(WithBuffers(), workers=workers)(x).equal(x.cumsum(1))


def test_differences_take_no_memory_in_the_square_of_the_unknowns():
    x = torch.ones(1, 2000, dtype=torch.float64, requires_grad=True)
    total = BlackBox(lambda x: x.reshape(10, -1).mean(1))(x).sum()
    tracemalloc.start()
    total.backward()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 3 and torch.allclose(x.grad, x / 200)
