"""The metric, its safeguard and its coordinates, against linear algebra and SciPy."""

import itertools

import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import paladmm
from paladmm.evaluation._simple import minimise
from paladmm.solvers._step import Parameters, State, step_in_metric
from paladmm.solvers.metric._coordinates import COSINE, Orientation, transform
from paladmm.solvers.metric._describing import describe
from paladmm.solvers.metric._finding_fields import Guesses, find_fields
from paladmm.solvers.metric._geometry import Geometry
from paladmm.solvers.metric._metric import Metric, exact_metric, measure_metric
from paladmm.solvers.metric._safeguard import Move, guarded_states
from paladmm.solvers.metric._statistics import find_whitening
from paladmm.training._symmetries import find_symmetries, random_orientation

from ..support import layered, relative_error

ONE = torch.ones((), dtype=torch.float64)


def test_the_step_in_a_metric_minimises_its_subproblem_and_the_identity_gives_the_papers():
    jacobian, (x, z, u, g) = torch.randn(4, 7).double(), torch.randn(4, 2, 7).double()
    state, parameters = State(x, z, u), Parameters(*torch.tensor([3.0, 5.0, 2.0, 1.0]).double())
    new = step_in_metric(state, g, parameters, paladmm.L1().prox, exact_metric(jacobian, 0))
    slope = g + u + 2 * (new.x - new.z) + 3 * (new.x - x) @ jacobian.T @ jacobian
    assert slope.abs().max() < 1e-12
    identity = Metric(vectors=torch.zeros(7, 0), values=torch.zeros(0), rest=torch.ones(1)).double()
    found = step_in_metric(state, g, parameters, paladmm.L1().prox, identity)._asdict()
    papers = paladmm.Schedule(1, 1, 1).step(
        state._asdict(), parameters, lambda _: g, paladmm.L1().prox
    )
    assert all(relative_error(found[name], papers[name]) < 1e-14 for name in found)


@pytest.mark.parametrize("kind", ["small", "low rank", "diagonal"])
def test_a_measured_metric_conditions_the_true_one(kind):
    size, rank = (20, 20) if kind == "small" else (600, 12)
    jacobian = torch.logspace(2, 0, rank)[:, None] * torch.randn(rank, size)
    jacobian = torch.logspace(2.5, -1, size).diag() if kind == "diagonal" else jacobian
    metric = measure_metric(torch.randn(200, len(jacobian)) @ jacobian).double()
    true = (jacobian.double().T @ jacobian.double()) + torch.eye(size)
    ratios = torch.linalg.eigvals(metric.solve(true, ONE, ONE)).real
    assert ratios.max() / ratios.min() < 12 < 1e-3 * torch.linalg.cond(true)


def _rosenbrock(w):
    with torch.enable_grad():
        w = w.detach().requires_grad_()
        misfit = (100 * (w[:, 1:] - w[:, :-1] ** 2) ** 2 + 9 * (1 - w[:, :-1]) ** 2).sum(1)
        return misfit.detach(), torch.autograd.grad(misfit.sum(), w)[0]


def _cost(w):
    misfit, gradient = _rosenbrock(torch.as_tensor(w).reshape(-1, 4))
    return misfit + (torch.as_tensor(w).reshape(-1, 4) ** 2).sum(1) / 2, gradient + w


def _scipys_minimum():
    found = scipy.optimize.minimize(
        lambda w: [part[0].numpy() for part in _cost(torch.tensor(w))], np.zeros(4), jac=True
    )
    return torch.tensor(found.x)


def test_with_a_metric_that_is_far_too_small_the_safeguard_never_lets_the_cost_rise():
    start, move = torch.zeros(1, 4).double(), Move(Parameters(ONE, ONE, ONE, ONE))
    gaussian, metric = (
        itertools.repeat(lambda v, tau: v / 2),
        exact_metric(0.2 * torch.eye(4).double()),
    )
    steps = guarded_states(
        _rosenbrock, State.at(start), metric, lambda *_: move, gaussian, lambda s: 1
    )
    checked, trials = zip(*itertools.islice(steps, 80), strict=True)
    costs = torch.cat([_cost(state.x)[0] for state in checked])
    assert (costs.diff() <= 1e-4 * costs[:-1]).all() and _cost(trials[0].x)[0] > 100 * costs[0]
    assert torch.allclose(checked[-1].x[0], _scipys_minimum(), atol=1e-4)


def test_the_lbfgs_baseline_reaches_scipys_minimum():
    *_, found = minimise(_rosenbrock, torch.zeros(2, 4).double(), 60)
    assert torch.allclose(found, _scipys_minimum(), atol=1e-4)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3) | st.just([600]))
def test_the_cosine_basis_is_scipys(grid):
    fields = torch.randn(2, 2, *grid).double()
    expected = scipy.fft.dctn(fields.numpy(), axes=range(2, fields.ndim), norm="ortho")
    np.testing.assert_allclose(transform(fields, COSINE), expected, atol=1e-10)
    assert torch.allclose(transform(transform(fields, COSINE), COSINE, inverse=True), fields)


@given(
    st.lists(st.integers(1, 13), min_size=1, max_size=3),
    st.sampled_from(["log", "bound", "free", "ratio", "complex"]),
    st.floats(-15, 15),
)
def test_coordinates_are_undone_and_their_gradient_is_autograds(shape, positive, decades):
    unit = 1.0 if positive == "ratio" else 10.0**decades
    x = unit * (torch.randn(30, *shape).double() / 2).exp()
    x = x * torch.exp(1j * x / unit) if positive == "complex" else x
    fields, _ = find_fields(x, x, Guesses(positive=positive))
    whitening = find_whitening(fields.of(x[:20]), fields.of(x[20:]))
    w = whitening.of(fields.of(x)).requires_grad_()
    again, pull = fields.signal(whitening.fields(w)), torch.randn_like(x)
    assert relative_error(again / unit, x / unit) < 1e-8
    found = whitening.pull_back(fields.pull_back(fields.of(x), pull))
    assert relative_error(found / unit, torch.autograd.grad(again, w, pull)[0] / unit) < 1e-8


def test_symmetries_are_found_where_they_hold_and_not_where_they_do_not():
    def found(signals):
        fields, whitening, *_ = describe(signals[:300], signals[300:], Guesses())
        return set(find_symmetries(fields.of(signals[300:]), Geometry([], fields, whitening)))

    assert {"negate", "flip0"} <= found(torch.tensor(layered(400)).log())
    sawtooth = ((torch.arange(32) + torch.randint(32, (400, 1))) % 11 / 11) ** 3
    assert not {"negate", "flip0"} & found(sawtooth + 0.01 * torch.randn(400, 32))


def _stiff(x):
    kernel = torch.exp(-((torch.arange(24)[:, None] - torch.arange(24)) ** 2) / 6).to(x)
    return 1e7 * (x / 1e-9).sqrt() @ kernel


@pytest.mark.parametrize("given_noise", [False, True])
@pytest.mark.slow
def test_auto_needs_only_a_start_in_any_units(given_noise):
    x = torch.tensor(layered(2))
    sigma = 0.003 * _stiff(x).mean().item()
    y = _stiff(x) + sigma * torch.randn(2, 24)
    y[:, 5] = torch.nan
    start, options = torch.full((1, 24), 3e-9), {"sigma": sigma} if given_noise else {}
    prior = paladmm.Bounds(1e-10, prior=paladmm.TotalVariation(dims=1, iterations=5))
    result = paladmm.solve(_stiff, prior, "auto", y, x0=start, history=True, **options)
    assert relative_error(result.x - start, x - start) < 0.3 and not result.status.any()
    assert result.history.misfit.shape == (100, 2)


@pytest.mark.slow
def test_auto_recovers_sparse_complex_pulses():
    x = torch.zeros(2, 30, dtype=torch.complex64)
    x[:, [4, 15, 22]] = torch.tensor([1, 1j, -1])
    y = paladmm.Fiber()(x) + 0.05 * torch.randn(2, 256, dtype=torch.complex64)
    assert relative_error(paladmm.solve(paladmm.Fiber(), paladmm.L1(), "auto", y).x, x) < 0.1


@pytest.mark.slow
def test_auto_does_not_take_its_priors_bias_for_noise():
    x = torch.randn(2, 6) / 4
    for sigma, error in ((None, 0.3), (1e-3, 0.02)):
        found = paladmm.solve(torch.tanh, paladmm.L1(), "auto", x.tanh(), x0=0 * x, sigma=sigma)
        assert (found.x - x).norm() < error * x.norm()


@pytest.mark.parametrize("seed", range(8))
def test_a_view_of_the_fields_is_undone(seed):
    fields = torch.randn(2, 3, 4, 5, 5)
    view = random_orientation(fields.shape[1:], np.random.default_rng(seed))
    assert torch.equal(view.undo(view.of(fields)), fields)
    assert torch.equal(view.of(fields), fields) == (view == Orientation())
