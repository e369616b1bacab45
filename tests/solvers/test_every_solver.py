"""Every solver through the same cases, and every shipped model alone and in company."""

import functools
import tempfile

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import Schedule, Status
from paladmm.files._bundled import shipped_models
from paladmm.inference._solve import _UsersScale
from paladmm.models._solving import pose_for, solver_of
from paladmm.physics._base import as_physics, simulate
from paladmm.problems.impedance._classes import contrast_of
from paladmm.solvers._consensus import ConsensusSolver
from paladmm.solvers._loop import estimates, run
from paladmm.solvers._unrolling import IterationSolver
from paladmm.solvers.metric._quasi_newton import QuasiNewtonSolver
from paladmm.solvers.posing._problem import pose
from paladmm.solvers.posing._readings import as_readings

from ..support import QUICK_FIT, disc, quick_model, relative_error, signals_for

pytestmark = pytest.mark.usefixtures("blank_figures")
TV, SCHEDULE = paladmm.TotalVariation(1, 5), Schedule(2, 1, 0.5, 0.01, iterations=30)


def blur(u):
    for _ in range(3):
        u = u + 0.25 * (1 + 0.2 * u.tanh()) * (u.roll(1, -1) + u.roll(-1, -1) - 2 * u)
    return u


def blocks(count, seed=0):
    return 1 + (torch.rand(count, 24, generator=torch.manual_seed(seed)) < 0.12).cumsum(1) % 2.0


def _untrained(solver, physics=blur):
    def posed(y):
        readings = as_readings(physics, y if physics is blur else [y])
        return pose(readings, _UsersScale(torch.ones_like(y), getattr(solver, "schedule", None)))

    return solver, posed, blocks(4, 1), blur


def _trained(model, x):
    return solver_of(model), functools.partial(pose_for, model), x, model.physics


def _fitted():
    words = [*QUICK_FIT, "solver.learned=true", "evaluation.baselines.lbfgs=null"]
    with tempfile.TemporaryDirectory() as folder:
        return paladmm.fit(blur, blocks(120), snr_db=40, overrides=words, out=folder).model


def _tanks():
    x = torch.stack([1 + 4 * disc(64, 0.3, x=0.2 * k - 0.3)[0] for k in range(4)])
    return _trained(paladmm.load("impedance"), x)


_MAKERS = {
    "paper": lambda: _untrained(IterationSolver(TV, SCHEDULE)),
    "consensus": lambda: _untrained(ConsensusSolver(TV, SCHEDULE, 2), paladmm.Sensors([blur])),
    "quasi-Newton": lambda: _untrained(QuasiNewtonSolver(TV, 30)),
    "metric": lambda: _trained(_fitted(), blocks(4, 1)),
    "tank": _tanks,
}


@functools.cache
def _case(name):
    solver, posed, x, physics = _MAKERS[name]()
    return solver, posed, x, simulate(as_physics(physics), x, 50.0, seed=0)


@pytest.mark.parametrize("name", _MAKERS)
@pytest.mark.slow
def test_it_nears_the_truth_and_the_loop_tells_how(name):
    solver, posed, x, y = _case(name)
    problem = posed(y)
    result = run(solver, problem, history=True)
    seen = contrast_of if name == "tank" else torch.clone
    assert (seen(result.x) - seen(x)).norm() < 0.6 * (seen(problem.x0) - seen(x)).norm()
    assert result.status.tolist() == [Status.COMPLETED] * 4
    assert result.iterations.tolist() == [solver.iterations] * 4
    assert result.history.misfit.shape == (solver.iterations, 4)
    with torch.no_grad():
        path = list(estimates(solver, problem))
    assert torch.equal(path[-1], result.x) and torch.equal(path[1], run(solver, problem, 2).x)
    loose = run(solver, problem, tolerance=0.5)
    assert (loose.status == Status.CONVERGED).all() and loose.iterations.max() < solver.iterations


@pytest.mark.parametrize("name", ["paper", "metric", "tank"])
@pytest.mark.slow
def test_a_replay_gives_the_estimate_with_a_graph_and_without_the_pde(name):
    solver, posed, _, y = _case(name)
    problem, kept = posed(y), torch.tensor([True, False, True, True])
    stored = solver.store(problem)
    *_, found = solver.replay(problem.subset(kept)._replace(physics=None), stored.subset(kept))
    assert found.requires_grad and not stored.diverged.any()
    assert relative_error(found.detach(), run(solver, problem).x[kept]) < 1e-3
    assert len(solver.pde_solves(problem)) == solver.iterations


_GAPS = st.tuples(st.integers(0, 20), st.integers(0, 10))


@pytest.mark.parametrize("name", [case for case in _MAKERS if case != "tank"])
@settings(max_examples=4)
@given(st.lists(_GAPS, min_size=4, max_size=4), st.floats(-3, 1))
@example([(4, 8), (10, 10), (10, 10), (0, 0)], 0)
@example([(0, 0)] * 4, -3)
@pytest.mark.slow
def test_a_sample_gives_the_same_alone_and_in_any_company(name, gaps, decades):
    solver, posed, _, y = _case(name)
    y = torch.cat([y[:1], y[1:] * 10.0**decades])
    for row, (first, count) in zip(y, gaps, strict=True):
        row[first : first + count] = torch.nan
    alone, together = (run(solver, posed(part)).x[0] for part in (y[:1], y))
    assert relative_error(together, alone) < 2e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_auto_on_a_small_problem_reports_as_the_loop_does_and_takes_each_sample_alone():
    def solve(y, **options):
        return paladmm.solve(blur, TV, "auto", y, x0=torch.ones_like(y), iterations=30, **options)

    y = simulate(as_physics(blur), x := blocks(4, 1), 50.0, seed=0)
    result, loose = solve(y, history=True), solve(y, tolerance=0.5)
    assert (result.x - x).norm() < 0.6 * (1 - x).norm()
    assert result.status.tolist() == [Status.COMPLETED] * 4
    assert result.iterations.tolist() == [30] * 4 and result.history.misfit.shape == (30, 4)
    assert (loose.status == Status.CONVERGED).all() and loose.iterations.max() < 30
    y[1:] *= 1e-3
    y[0, 4:12] = y[1, 10:20] = torch.nan
    assert relative_error(solve(y).x[0], solve(y[:1]).x[0]) < 2e-3


@pytest.mark.parametrize("name", shipped_models())
@pytest.mark.slow
def test_a_shipped_models_sample_gives_the_same_alone_and_in_any_company(name):
    model = quick_model(name)
    y = simulate(model.physics, signals_for(name, 3), 50.0 if "impedance" in name else 25.0, seed=0)
    y[1] = simulate(model.physics, signals_for(name, 1), 5.0, seed=1)[0]
    y[2] *= 1e-3
    if "impedance" in name:
        y[1, :9] = torch.nan
    seen = contrast_of if "impedance" in name else torch.clone
    alone, together = (seen(model.solve(part).x[0]) for part in (y[:1], y))
    assert relative_error(together, alone) < 2e-3
