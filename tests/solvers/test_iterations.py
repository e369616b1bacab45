"""A user's algorithm, through each way of running and differentiating it."""

import pytest
import torch
from torch import nn

import paladmm
from paladmm import L1, InputError, Iteration, Model, Schedule, Status
from paladmm.models._solving import pose_for, solver_of
from paladmm.solvers import _fused_step, _schedule

from ..support import relative_error, smooth_images


def bend(x):
    return (x + 0.3 * x.roll(1, -1) ** 2).sin()


class Extragradient(Iteration):
    """Two gradients a step, a layer, and a state that is not all tensors."""

    positive = {"rate": 0.2, "lam": 0.05}
    free = {"mix": 0.1}

    def __init__(self, width=9, **settings):
        super().__init__(**settings)
        self.layer = nn.Linear(width, width)

    def start(self, x0):
        return {"x": x0, "k": 0}

    def step(self, state, p, gradient, prox):
        x = state["x"]
        ahead = x - p.rate * gradient(x)
        v = x - p.rate * gradient(ahead) + p.mix * self.layer(x) / (1 + state["k"])
        return {"x": prox(v, p.rate * p.lam), "k": state["k"] + 1}


def _by_hand(iteration, y, is_exact):
    def gradient(x):
        point = x if is_exact and x.requires_grad else x.detach().requires_grad_()
        misfit = (bend(point) - y).square().sum() / 2
        return torch.autograd.grad(misfit, point, create_graph=is_exact)[0]

    x = y
    for k in range(iteration.iterations):
        rate, lam = 10 ** iteration.log_rate[k], 10 ** iteration.log_lam[k]
        v = x - rate * gradient(x - rate * gradient(x))
        v = v + iteration.mix[k] * iteration.layer(x) / (1 + k)
        x = v.sign() * (v.abs() - rate * lam).relu()
    return x


@pytest.mark.parametrize("differentiation", ["replay", "exact"])
def test_unroll_has_the_values_and_the_gradients_of_plain_autograd(differentiation):
    model, y = Model(bend, L1(), Extragradient(iterations=4)).double(), torch.rand(3, 9).double()
    path = model.unroll(y, differentiation)
    ends = path[-1], _by_hand(model.schedule, y, differentiation == "exact")
    assert len(path) == 4 and relative_error(*ends) < 1e-12
    slopes = (torch.autograd.grad(x.square().sum(), list(model.parameters())) for x in ends)
    assert all(relative_error(*pair) < 1e-9 for pair in zip(*slopes, strict=True))
    assert torch.equal(model.solve(y).x, path[-1])


def test_its_pde_solves_are_counted_and_it_is_not_tiled_unless_it_says_so():
    model = Model(bend, L1(), Extragradient(iterations=3))
    solver = solver_of(model)
    assert solver.pde_solves(pose_for(model, torch.rand(2, 9))) == [4, 4, 4]
    assert (solver.title, solver.tile_halo) == ("Extragradient", None)
    assert solver_of(Model(bend, L1(), paladmm.Fista())).tile_halo == 0


def test_a_sample_that_diverges_under_it_is_rescued():
    model, y = Model(lambda x: 3 * x, L1(), paladmm.Ista(20, rate=5, lam=1e-3)), torch.rand(2, 9)
    result = model.solve(y)
    assert (result.status == Status.RESCUED).all() and relative_error(result.x, y / 3) < 0.01


def test_its_positive_parameters_follow_the_noise():
    fista = paladmm.Fista(2, noise_range=[0.01, 1.0])
    model, y = Model(paladmm.Fiber(), L1(), fista), 0.5 * torch.randn(2, 256, dtype=torch.cfloat)
    model.unroll(y)[-1].abs().sum().backward()
    assert fista.noise_slopes.grad.shape == (2, 2) and fista.noise_slopes.grad.all()


def test_a_step_that_works_in_place_spoils_neither_y_nor_the_replay():
    class InPlace(Iteration):
        positive = {"rate": 0.2}

        def step(self, state, p, gradient, prox):
            state["x"] = state["x"] - p.rate * gradient(state["x"]).mul_(2)
            return state

    class Overwriting(InPlace):
        def step(self, state, p, gradient, prox):
            state["x"] -= 2 * p.rate * gradient(state["x"])
            return state

    y = torch.rand(2, 9)
    kept, expected = y.clone(), Model(bend, L1(), paladmm.Ista(3, rate=0.4, lam=1e-20)).solve(y).x
    assert torch.allclose(Model(bend, L1(), InPlace(3)).unroll(y)[-1], expected)
    assert torch.allclose(Model(bend, L1(), Overwriting(3)).solve(y).x, expected)
    for way in ("replay", "exact"):
        ours, theirs = (
            Model(bend, L1(), kind(3)).unroll(y, way) for kind in (Overwriting, InPlace)
        )
        assert torch.allclose(torch.stack(ours), torch.stack(theirs))
    torch.stack(ours).sum().backward()
    assert torch.equal(y, kept)


def _haar_estimate(schedule):
    model = Model(paladmm.PeronaMalik(step=0.5), paladmm.Wavelet(), schedule)
    torch.manual_seed(0)
    return model.unroll(smooth_images(16))[-1]


def test_a_subclass_that_changes_the_step_is_never_fused():
    class Halved(Schedule):
        def step(self, state, p, gradient, prox):
            return super().step(state, p, lambda x: gradient(x) / 2, prox)

    plain, halved = (
        _haar_estimate(kind(2, 1, 1, 0.1, iterations=2)) for kind in (Schedule, Halved)
    )
    assert "Fused" in plain.grad_fn.name() and "Fused" not in halved.grad_fn.name()
    assert relative_error(halved, _haar_estimate(Schedule(4, 2, 2, 0.2, iterations=2))) < 1e-6


def test_an_edit_to_an_update_is_not_bypassed(monkeypatch):
    monkeypatch.setattr(_fused_step, "_agreeing", {})
    monkeypatch.setattr(_schedule, "update_x", lambda x, z, u, p, g: 0 * z)
    assert not _haar_estimate(Schedule(2, 1, 1, iterations=2)).any()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: paladmm.Fista(rat=1), "did you mean rate"),
        (lambda: paladmm.Fista(rate=-1), "rate"),
        (lambda: paladmm.Fista(3, beta=[1, 2]), "2 values for 3"),
        (lambda: type("A", (Iteration,), {"free": {"step": 1}})(), "already has a member step"),
        (lambda: type("A", (Iteration,), {"positive": {"lambda": 1}})(), "lambda"),
        (lambda: Model(bend, L1(), paladmm.Fista), "instance"),
        (lambda: Model(bend, L1(), Iteration()).solve(torch.rand(1, 9)), "must define step"),
    ],
)
def test_a_mistake_in_an_iteration_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_step_must_return_its_estimate_as_x():
    class Bare(Iteration):
        def step(self, state, p, gradient, prox):
            return state["x"]

    with pytest.raises(InputError, match='Bare.step must return a dict whose "x"'):
        Model(bend, L1(), Bare()).solve(torch.rand(1, 9))


@pytest.mark.parametrize(
    "prior",
    [
        *(L1(), paladmm.Wavelet(), paladmm.Wavelet("db2"), paladmm.TotalVariation()),
        *(paladmm.ColourFrame(2), paladmm.ResidualCNN(2), paladmm.RadialShrinkage(2)),
        *(paladmm.Bounds(0, 1), paladmm.Denoiser(lambda v, sigma: v / (1 + sigma**2))),
        paladmm.RecurrentUNet(2),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_every_prior_may_be_called_twice_a_step_and_with_a_plain_number(prior):
    class Twice(Iteration):
        def step(self, state, p, gradient, prox):
            return {"x": prox(prox(state["x"], 0.01) - gradient(state["x"]) / 2, 0.01)}

    model, y = Model(paladmm.PeronaMalik(step=0.5), prior, Twice(2)), smooth_images(2, 16, 16)
    assert relative_error(model.unroll(y)[-1], y) < 0.2
