import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import paladmm
from paladmm import L1, Fiber, InputError, PeronaMalik, Schedule, Status, Wavelet, solve
from paladmm.evaluation._baselines import InnerSteps
from paladmm.physics._base import as_physics, simulate
from paladmm.solvers._unrolling import IterationSolver
from paladmm.solvers.posing._problem import Problem
from paladmm.solvers.posing._readings import Readings

from ..support import relative_error, smooth_images, sparse_signals, widen

LAM = 0.05


def _linear_problem(dtype=torch.float64, samples=3):
    matrix = torch.randn(12, 20, dtype=dtype)
    matrix /= torch.linalg.matrix_norm(matrix, 2)
    y = torch.randn(samples, 20, dtype=dtype)
    return matrix, as_physics(lambda x: x @ matrix), torch.zeros(samples, 12, dtype=dtype), y


def _by_ladmm(physics, x0, y):
    schedule = Schedule(1.0, 0.5, 0.3, LAM, iterations=1)
    return solve(physics, L1(), schedule, y, x0=x0, iterations=5000, tolerance=1e-10).x


def _by_admm(physics, x0, y):
    return solve(physics, L1(), InnerSteps(1.0, 0.3, 0.3, LAM, iterations=200), y, x0=x0).x


def _by_ista(physics, x0, y):
    return solve(physics, L1(), paladmm.Ista(600, rate=1.0, lam=LAM), y, x0=x0).x


def _by_fista(physics, x0, y):
    fista = paladmm.Fista(1, rate=1.0, lam=LAM, beta=0.6)
    return solve(physics, L1(), fista, y, x0=x0, iterations=2000, tolerance=1e-12).x


EVERY_SOLVER = pytest.mark.parametrize("solver", [_by_ladmm, _by_admm, _by_ista, _by_fista])


@EVERY_SOLVER
def test_a_linear_problem_converges_to_scikit_learns_lasso(solver):
    matrix, physics, x0, y = _linear_problem()
    lasso = Lasso(LAM / 20, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(matrix.T, y.T)
    assert (lasso.coef_ == 0).any()
    np.testing.assert_allclose(solver(physics, x0, y), lasso.coef_, atol=1e-5)


@EVERY_SOLVER
def test_a_complex_solution_meets_the_optimality_conditions(solver):
    matrix, physics, x0, y = _linear_problem(torch.complex128)
    x = solver(physics, x0, y)
    gradient, support = (x @ matrix - y) @ matrix.mH, x.abs() > 1e-6
    assert (gradient + LAM * x.sgn())[support].abs().max() < 1e-5
    assert gradient.abs().max() < LAM + 1e-5


def test_the_iteration_is_the_papers():
    matrix, physics, x, y = _linear_problem()
    found = solve(physics, L1(), Schedule(3.0, 5.0, 2.0, iterations=4), 9 * y, x0=x + 1).x
    x, z, u = x + 1, x + 1, 0
    for _ in range(4):
        z = torch.nn.functional.softshrink((1 - 2 / 5) * z + 2 / 5 * x + u / 5, 1 / 5)
        x = (-(x @ matrix - 9 * y) @ matrix.T + 3 * x + 2 * z - u) / (3 + 2)
        u = u + 2 * (x - z)
    assert relative_error(found, x) < 1e-6


def test_each_sample_stops_for_itself_and_has_its_own_status():
    _, physics, x0, y = _linear_problem(samples=4)
    y[2] = torch.nan
    schedule = Schedule(1.0, 0.5, 0.3, LAM, iterations=900)
    result = solve(physics, L1(), schedule, y, x0=x0, tolerance=1e-6)
    alone = solve(physics, L1(), schedule, y[:1], x0=x0[:1], tolerance=1e-6)
    assert result.status.tolist() == [Status.CONVERGED] * 2 + [Status.DIVERGED, Status.CONVERGED]
    assert result.iterations[0] == alone.iterations[0] < 900
    assert torch.allclose(result.x[0], alone.x[0], atol=1e-12)
    short = solve(physics, L1(), schedule, y[:1], x0=x0[:1], tolerance=1e-6, iterations=3)
    assert (short.status.item(), short.iterations.item()) == (Status.COMPLETED, 3)


def test_a_finite_blow_up_counts_as_diverged():
    _, physics, x0, y = _linear_problem()
    result = solve(physics, L1(), Schedule(0.1, 1, 0.01, iterations=6), y, x0=x0)
    assert result.x.isfinite().all() and (result.status == Status.DIVERGED).all()


def test_a_strong_prior_that_spoils_a_perfect_fit_is_no_divergence():
    y = torch.randn(5, 8)
    result = solve(lambda x: x, L1(), Schedule(1, 2, 1, iterations=200), y)
    assert torch.allclose(result.x, torch.nn.functional.softshrink(y, 1.0), atol=1e-5)
    assert (result.status == Status.COMPLETED).all()


def test_the_lipschitz_estimate_is_twice_the_squared_operator_norm():
    _, physics, x0, y = _linear_problem(torch.complex128)
    assert paladmm.estimate_lipschitz(physics, x0, y, iterations=200) == pytest.approx(2, rel=1e-3)


def test_under_theorem_1_the_lagrangian_settles_and_the_changes_vanish():
    def physics(x):
        return 0.5 * (x + 0.2 * x.sin())

    y = 2 + torch.rand(2, 4, dtype=torch.float64)
    lipschitz = max(paladmm.estimate_lipschitz(physics, k * y, y) for k in (1, 1.5, 2, 2.5))
    schedule = paladmm.convergent_schedule(lipschitz, LAM, iterations=6000)
    assert paladmm.broken_conditions(schedule, lipschitz) == []
    result = solve(physics, L1(), schedule, y, history=True)
    history = result.history
    assert (history.lagrangian[5:].diff(dim=0) < 1e-12).all()
    objective = (physics(result.x) - y).square().sum(1) / 2 + LAM * result.x.abs().sum(1)
    assert torch.allclose(history.lagrangian[-1], objective, atol=1e-6)
    assert torch.allclose(history.lagrangian[-100], objective, atol=1e-5)
    for change in (history.x_change, history.z_change, history.u_change):
        assert (change[-1] < 1e-2 * change.amax(0)).all()


@pytest.mark.parametrize(
    ("values", "broken"),
    [
        ((5.1, 90, 80), []),  # for L_s = 1 the bounds are 5, ρ + 8 and 3 L_x²
        ((4.9, 90, 80), ["L_x ≥"]),
        ((5.1, 87, 80), ["L_z ≥"]),
        ((5.1, 90, 77), ["ρ ≥"]),
        ((5.1, [90, 91], 80), ["the parameters change"]),
    ],
)
def test_broken_conditions_are_named(values, broken):
    lines = paladmm.broken_conditions(Schedule(*values, iterations=2), 1.0)
    assert len(lines) == len(broken) and all(map(str.startswith, lines, broken))


@pytest.mark.parametrize(
    "change", [{"iterations": 0}, {"l_x": -1}, {"rho": [1, 2]}, {"noise_range": [2, 1]}]
)
def test_an_impossible_schedule_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Schedule(**{"l_x": 1, "l_z": 1, "rho": 1} | change)


def _fiber():
    return Fiber(), L1(), Schedule(25, 10, 8, iterations=8, train_lam=True), sparse_signals(3)


def _images():
    schedule = Schedule(1, 1, 0.5, 0.02, iterations=5, train_lam=True)
    return PeronaMalik(0.5), Wavelet(), schedule, smooth_images(2, 8, 12)


def _users_own():
    physics = as_physics(lambda x: (x + 0.3 * x.roll(1, 1) ** 2).sin())
    return physics, L1(), Schedule(3, 2, 1, 0.1, iterations=5, train_lam=True), torch.rand(2, 9)


EVERY_PROBLEM = pytest.mark.parametrize("make", [_fiber, _images, _users_own])


def _store_and_replay(solver, problem):
    return solver.replay(problem, solver.store(problem))


def _pose(make):
    physics, prior, schedule, x = make()
    y = simulate(physics, x, 20.0, seed=0)
    problem = Problem(physics, y, physics.initial_estimate(y), Readings(physics, y))
    return IterationSolver(prior, schedule), problem, x


@EVERY_PROBLEM
def test_replay_gives_the_iterates_of_a_store_pass_and_of_the_plain_solver(make):
    solver, problem, _ = _pose(make)
    replayed = _store_and_replay(solver, problem)
    assert replayed[-1].requires_grad
    assert all(map(torch.equal, replayed, solver.unrolled(problem, problem.gradient)))
    assert torch.equal(
        replayed[-1], solve(problem.physics, solver.prior, solver.schedule, problem.y).x
    )


@EVERY_PROBLEM
def test_exact_gradients_agree_with_double_backward_and_replays_do_not(make):
    solver, problem, x = _pose(make)
    precise = problem._replace(y=widen(problem.y), x0=widen(problem.x0))

    def through_autograd(point):
        point = point if point.requires_grad else point.clone().requires_grad_()
        misfit = (precise.physics(point) - precise.y).abs().square().sum() / 2
        return torch.autograd.grad(misfit, point, create_graph=True)[0]

    def schedule_gradient(path):
        loss = (list(path)[-1] - x).abs().square().sum()
        return torch.cat(torch.autograd.grad(loss, list(solver.schedule.parameters())))

    expected = schedule_gradient(solver.unrolled(precise, through_autograd))
    assert relative_error(schedule_gradient(solver.exact(problem)), expected) < 1e-3
    assert relative_error(schedule_gradient(_store_and_replay(solver, problem)), expected) > 1e-2


@pytest.mark.parametrize("unroll", [_store_and_replay, IterationSolver.exact])
def test_the_training_graph_does_not_grow_with_the_solvers_steps(unroll):
    def values_kept(step):
        solver, problem, _ = _pose(_images)
        physics, sizes = PeronaMalik(step=step, backend="torch"), []
        path = unroll(solver, problem._replace(physics=physics))
        pending, seen = [path[-1].grad_fn], set()
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                sizes += [tensor.numel() for tensor in getattr(node, "saved_tensors", ())]
                pending += [parent for parent, _ in node.next_functions]
        return len(seen), sum(sizes)

    assert values_kept(0.5) == values_kept(0.05)


def test_inertia_is_the_heavy_ball_term_and_zero_changes_nothing():
    y = torch.randn(2, 5)

    def path(inertia):
        schedule = Schedule(3, 2, 1, 0.1, iterations=2, inertia=inertia)
        return [solve(torch.sin, L1(), schedule, y, iterations=k).x for k in (1, 2)]

    (first, second), (_, pushed) = path(None), path(0.5)
    assert torch.equal(path(0.0)[1], second)
    assert torch.allclose(pushed, second + 0.5 * (first - y), atol=1e-6)


@pytest.mark.parametrize("schedule", ["auto", Schedule(1.0, 0.5, 0.3, 1e-4, iterations=100)])
@pytest.mark.parametrize("kind", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("start", [None, torch.zeros(1, 6), np.zeros((2, 6)), [[0] * 6]])
def test_readings_and_a_start_of_any_types_take_the_one_that_the_physics_needs(
    schedule, kind, start
):
    matrix, x = torch.linalg.qr(torch.randn(6, 6, dtype=kind))[0], torch.randn(2, 6, dtype=kind)
    y = widen(x @ matrix).numpy()
    found = solve(
        lambda v: v @ matrix,
        L1(),
        schedule,
        y,
        x0=start,
        sigma=None if schedule != "auto" else 1e-3,
    )
    assert found.x.dtype == kind and relative_error(found.x, x) < 0.02


@pytest.mark.parametrize(
    ("y", "start", "cause"),
    [
        (torch.ones(4), torch.ones(4), r"y\[None\]"),
        (torch.ones(4, 4), torch.ones(4, 4), r"fails at x0.*y\[None\]"),
        (torch.ones(4, 4), torch.ones(1, 4, 4), r"F\(x0\) has shape.*y\[None\]"),
        (torch.ones(1, 4, 4) * 1j, torch.ones(1, 4, 4), "physics gives real readings"),
    ],
)
def test_readings_that_do_not_go_with_the_start_are_refused(y, start, cause):
    with pytest.raises(InputError, match=cause):
        solve(lambda x: x[:, :, :].abs(), L1(), "auto", y, x0=start)


def test_one_local_step_in_one_process_is_the_plain_iteration_with_its_inertia():
    sensors, y = paladmm.Sensors([torch.sin, torch.tanh]), [torch.rand(2, 5), torch.rand(2, 5)]
    schedule = Schedule(4, 2, 1, 0.1, iterations=4, inertia=0.5)
    plain, local = (solve(sensors, L1(), schedule, y, x0=y[0], local_steps=k).x for k in (None, 1))
    assert relative_error(local, plain) < 1e-6
