"""A user's prior or iteration in a checkpoint: exact, or marked as needing its object."""

import pytest
import torch
from torch import nn

import paladmm
from paladmm import InputError, Model, Schedule

from ..solvers.test_iterations import Extragradient, bend


class Shrink(paladmm.Prior):
    def __init__(self, strength=1.0, table=None, is_random=False):
        super().__init__()
        self.gain, self.table = 2 * strength, table
        self.pattern = torch.rand(9) if is_random else torch.ones(9)

    def prox(self, v, tau):
        return v / (1 + self.gain * tau * self.pattern * (self.table[1] if self.table else 1))


class Scaled(nn.Module):
    def __init__(self, sigma=25.0):
        super().__init__()
        self.sigma = sigma / 255

    def forward(self, v, sigma):
        return v / (1 + self.sigma)


class Forgetful(nn.Module):
    def __init__(self, size=9):
        super().__init__()
        self._k = size

    def forward(self, v, sigma):
        return v * (1 - 1 / self._k)


class Network(nn.Module):
    def __init__(self, width=4):
        super().__init__()
        self.width = width
        layers = nn.Linear(9, width), nn.BatchNorm1d(width), nn.Dropout(), nn.Linear(width, 9)
        self.layers = nn.Sequential(*layers)

    def forward(self, v, sigma):
        return v - 0.1 * self.layers(v)


def _changed_later():
    (prior := Shrink()).gain = 7.0
    return prior


@pytest.mark.parametrize(
    ("make", "is_saved"),
    [
        (lambda: Shrink(3.0), True),
        (_changed_later, True),
        (lambda: paladmm.Denoiser(Network(5)), True),
        (lambda: Shrink(table={1: 4.0}), False),
        (lambda: Shrink(is_random=True), False),
        (lambda: paladmm.Denoiser(Scaled(50.0)), False),
        (lambda: paladmm.Denoiser(Forgetful(3)), False),
    ],
)
def test_a_prior_comes_back_as_it_was_or_asks_for_its_object(make, is_saved):
    model, y = Model(bend, prior := make(), Schedule(2, 1, 1, 0.1, iterations=3)), torch.rand(2, 9)
    paladmm.save(model, "m.ckpt")
    if not is_saved:
        with pytest.raises(InputError, match="cannot rebuild its prior"):
            paladmm.load("m.ckpt", physics=bend, trust=True)
    loaded = paladmm.load("m.ckpt", physics=bend, prior=None if is_saved else prior, trust=True)
    assert torch.equal(loaded.solve(y).x, model.solve(y).x)


def test_an_iteration_needs_trust_or_its_object():
    model, y = Model(bend, paladmm.L1(), Extragradient(iterations=2, rate=0.3)), torch.rand(2, 9)
    paladmm.save(model, "m.ckpt")
    with pytest.raises(InputError, match="iteration=.*"):
        paladmm.load("m.ckpt", physics=bend)
    for way in ({"trust": True}, {"iteration": Extragradient(iterations=2)}):
        assert torch.equal(paladmm.load("m.ckpt", physics=bend, **way).solve(y).x, model.solve(y).x)


@pytest.mark.parametrize("compiled_first", [True, False])
@pytest.mark.slow
def test_compiled_and_plain_parts_load_into_each_other(compiled_first):
    first, second = Network(), Network()
    pair = [paladmm.Denoiser(net, True) for net in (first, second)]
    pair[not compiled_first].denoiser = torch.compile(
        pair[not compiled_first].denoiser, backend="eager"
    )
    paladmm.save(Model(bend, pair[0], Schedule(2, 1, 1)), "m.ckpt")
    paladmm.load("m.ckpt", physics=bend, prior=pair[1])
    assert torch.equal(first.layers[0].weight, second.layers[0].weight)


def test_restoring_is_in_evaluation_mode_and_leaves_the_mode_and_the_statistics():
    prior, y = paladmm.Denoiser(network := Network(), True), torch.rand(4, 9)
    model = Model(bend, prior, schedule := Schedule(2, 1, 1, iterations=3))
    found = [model.restore(y), model.solve(y).x, paladmm.solve(bend, prior, schedule, y).x]
    assert network.training and not network.layers[1].running_mean.any()
    assert all(torch.equal(x, model.eval().restore(y)) for x in found)


@pytest.mark.parametrize("freeze", [nn.Module.eval, lambda part: part.requires_grad_(False)])
def test_what_its_owner_froze_stays_frozen_and_the_rest_trains(freeze):
    freeze(norm := (network := Network()).layers[1])
    model = Model(bend, paladmm.Denoiser(network, True), Schedule(2, 1, 1))
    for _ in range(2):
        model.eval().train()
        assert network.layers[2].training and not norm.training


def test_an_object_that_is_not_the_saved_one_gets_a_warning():
    paladmm.save(Model(bend, Shrink(3.0), Extragradient(iterations=2)), "m.ckpt")
    with pytest.warns(RuntimeWarning, match="strength=3.0, and this one has strength=1.0"):
        paladmm.load("m.ckpt", physics=bend, prior=Shrink(), trust=True)


def test_a_step_that_was_replaced_on_the_object_needs_the_object():
    (schedule := Schedule(2, 1, 1)).step = lambda state, p, gradient, prox: state
    paladmm.save(Model(paladmm.Fiber(), paladmm.L1(), schedule), "m.ckpt")
    with pytest.raises(InputError, match="cannot rebuild its iteration"):
        paladmm.load("m.ckpt")
