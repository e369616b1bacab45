import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import paladmm
from paladmm.physics import _evolve

from ..support import relative_error


def _wave(speed):
    def step(state):
        u, v = state
        v = v + speed * (u.roll(1, 1) - 2 * u + u.roll(-1, 1)).tanh()
        return u + 0.1 * v, v

    return step


@given(st.integers(1, 60), st.integers(1, 7))
@pytest.mark.slow
def test_states_readings_and_two_derivatives_are_the_plain_loops(steps, every):
    every, u = min(every, steps), torch.randn(2, 5, dtype=torch.float64, requires_grad=True)
    speed = torch.rand(5, dtype=torch.float64, requires_grad=True)
    state, series = (u, 0 * u), []
    for done in range(1, steps + 1):
        state = _wave(speed)(state)
        series += [state[0][:, :2]] * (done % every == 0)
    outcomes = []
    ours = paladmm.evolve(_wave(speed), (u, 0 * u), steps, read=lambda s: s[0][:, :2], every=every)
    for last, readings in (ours, (state, torch.stack(series, 1))):
        first = torch.autograd.grad(
            last[1].sum() + readings.square().sum(), (u, speed), create_graph=True
        )
        second = torch.autograd.grad(first[0].square().sum(), u, retain_graph=True)
        outcomes.append((*last, readings, *first, *second))
    assert all(relative_error(*pair) < 1e-9 for pair in zip(*outcomes, strict=True))


def test_what_is_kept_for_the_gradient_grows_as_the_root_of_the_steps():
    def kept(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()), lambda t: t
        ):
            paladmm.evolve(torch.sin, torch.ones(100, requires_grad=True), steps)
        return sum(sizes) / 100

    assert kept(1600) <= 2.1 * kept(400) <= 100


class Flow(paladmm.Physics):
    def __init__(self, compile=False):
        super().__init__()
        self.compile_step = compile

    def forward(self, u):
        def step(u):
            return u + 0.05 * (u.roll(1, 1) - u * u)

        return paladmm.evolve(step, u, 20, compile=self.compile_step)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_exact_training_has_its_second_derivative(compile):
    assert paladmm.check_physics(Flow(compile), torch.rand(2, 8), hessian=True) < 1e-3


def test_without_a_compiler_it_warns_once_and_runs(monkeypatch):
    def no_compiler(graph, inputs):
        raise RuntimeError("no working C++ compiler")

    real, x = torch.compile, torch.rand(2, 8)
    monkeypatch.setattr(_evolve, "_uncompiled", set())
    monkeypatch.setattr(torch, "compile", lambda step: real(step, backend=no_compiler))
    with pytest.warns(RuntimeWarning, match="uncompiled: no working C") as caught:
        results = [Flow(True)(x) for _ in range(2)]
    assert len(caught) == 1 and all(torch.equal(result, Flow()(x)) for result in results)


@pytest.mark.parametrize(
    ("state", "options", "cause"),
    [(1.0, {}, "must be a tensor"), (torch.ones(1), {"read": abs, "every": 9}, "no reading")],
)
def test_bad_arguments_are_refused(state, options, cause):
    with pytest.raises(paladmm.InputError, match=cause):
        paladmm.evolve(abs, state, 3, **options)


@pytest.mark.parametrize(
    ("values", "steps", "repeats"), [(8, 400, False), (8, 900, True), (2**16, 200, True)]
)
def test_a_compiled_run_is_computed_twice_only_if_it_is_long_or_large(
    monkeypatch, values, steps, repeats
):
    monkeypatch.setattr(torch, "compile", lambda step: step)
    calls, x = [], torch.ones(values, requires_grad=True)
    paladmm.evolve(lambda u: calls.append(0) or u.sin(), x, steps, compile=True).sum().backward()
    assert (len(calls) > steps) == repeats


@pytest.mark.parametrize("steps", [5, 40])
def test_a_step_may_change_its_state_in_place_and_be_told_its_number(steps):
    def step(state, k):
        u, v = state
        v += 0.1 * (u.roll(1, -1) - u) * (k % 3)
        return u + 0.1 * v.tanh(), v

    start = torch.rand(2, 8, requires_grad=True)
    state = start, 0 * start
    for k in range(steps):
        state = step(state, k)
    found = paladmm.evolve(step, (start, 0 * start), steps, numbered=True)
    gradients = (torch.autograd.grad(end[0].square().sum(), start)[0] for end in (found, state))
    assert torch.allclose(*gradients, rtol=1e-4)


def test_a_step_with_a_clock_of_its_own_is_refused():
    clock = iter(range(1000))
    start = torch.rand(2, 8, requires_grad=True)
    end = paladmm.evolve(lambda u: u.sin() * (1 + (next(clock) > 20)), start, 40)
    with pytest.raises(paladmm.InputError, match="numbered=True"):
        end.sum().backward()
