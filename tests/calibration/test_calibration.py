"""Fitting a physics' settings, and being honest about how well that went."""

import copy
import gc
import json
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch

import paladmm
from paladmm import Fiber, InputError, PeronaMalik
from paladmm.physics._base import simulate

from ..support import sparse_signals


class Echo(paladmm.Physics):
    def __init__(self, strength=0.5, scale=1.0, unused=1.0, faint=1.0):
        super().__init__()
        self.strength, self.scale, self.faint = strength, scale, faint
        self.register_buffer("offsets", torch.tensor([0.2, 0.2]))

    def forward(self, x):
        echo = self.strength * x.roll(1, 1).tanh() + 1e-4 * self.faint * x.roll(2, 1)
        return self.scale * (x + echo + self.offsets.repeat(x.shape[1] // 2))


def _own(physics):
    return paladmm.Model(physics, paladmm.L1(), paladmm.Schedule(3, 1, 1, 0.01))


@pytest.mark.parametrize("factors", [(1.3, 0.7), (0.7, 1.3)])
@pytest.mark.slow
def test_the_fiber_is_calibrated_from_captures_alone(cli, factors):
    truth, x = Fiber(beta2=-10 / factors[0], gamma=2 / factors[1]), sparse_signals(64)
    np.save("y.npy", simulate(truth, x, 15.0, seed=0).numpy())
    code, output, _ = cli(
        "calibrate", "y.npy", "-m", "fiber_learned", "--fit", "beta2,gamma", "-o", "new.ckpt"
    )
    assert code == 0 and output.count("95% interval") == 2 and Path("new.plot.png").is_file()
    model, report = paladmm.load("new.ckpt"), json.loads(Path("new.json").read_text())
    assert model.physics.beta2 == report["values"]["beta2"] == pytest.approx(truth.beta2, rel=0.01)
    assert model.physics.gamma == pytest.approx(truth.gamma, rel=0.08)
    assert report["misfit_after"] < report["misfit_before"]
    x = sparse_signals(500)
    y = simulate(truth, x, 15.0, seed=1)
    errors = [
        (m.solve(y).x - x).norm() ** 2
        for m in (model, paladmm.load("fiber_learned", physics=truth))
    ]
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.slow
def test_diffusion_is_calibrated_from_one_pair_and_not_without_it():
    x = torch.from_numpy(skimage.data.astronaut()[:256, 128:384]).permute(2, 0, 1)[None] / 255
    y = simulate(PeronaMalik(kappa=0.25, duration=1.6, step=0.02), x, 25.0, seed=0)
    found = paladmm.calibrate("image_cnn", y, x, fit=["kappa", "duration"])
    assert found.values == pytest.approx({"kappa": 0.25, "duration": 1.6}, rel=0.03)
    blind = paladmm.calibrate("image_cnn", y, fit=["duration"])
    assert blind.values == {"duration": None} and blind.model.physics.duration == 1


@pytest.mark.slow
def test_a_receivers_gain_phase_and_delay_are_fitted_saved_and_undone():
    x = sparse_signals(16)
    y = simulate(Fiber(), x, 20.0, seed=0)
    recorded = 1.7 * np.exp(-2j) * y.roll(5, 1)
    found = paladmm.calibrate("fiber", recorded, x, fit="gain,phase,delay", out="new.ckpt")
    assert found.values == pytest.approx({"gain": 1.7, "phase": -2, "delay": 5}, abs=0.03)
    assert (
        paladmm.load("new.ckpt").solve(recorded).x - paladmm.load("fiber").solve(y).x
    ).abs().max() < 0.05


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_claim():
    covered = []
    for seed in range(1, 61):
        x = torch.randn(4, 20) * torch.tensor([[0.3], [0.5], [1], [2]])  # so the noise is uneven
        y = simulate(Echo(0.7, 1.2), x, 15.0, seed)
        found = paladmm.calibrate(_own(Echo()), y, x, fit=["strength", "scale"]).intervals
        covered += [
            found[k][0] < truth < found[k][1] for k, truth in (("strength", 0.7), ("scale", 1.2))
        ]
    assert 0.87 <= np.mean(covered) < 1


@pytest.mark.slow
def test_what_the_data_cannot_determine_gets_no_number():
    x = torch.randn(8, 20)
    y = simulate(Echo(0.7, 1.2), x, 25.0, seed=1)
    found = paladmm.calibrate(_own(Echo()), y, x, fit="strength,unused,scale,gain,faint")
    assert [name for name, value in found.values.items() if value is not None] == ["strength"]
    assert str(found).count("not determined") == 4 and found.model.physics.faint == 1
    assert found.values["strength"] == pytest.approx(0.7, abs=0.03)
    assert found.misfit_after < found.misfit_before / 2
    alone = paladmm.calibrate(_own(Echo(0.7, 1.2)), y, x, fit="unused")
    assert alone.notes == {"unused": "it has no effect"}


def test_a_tensor_of_a_users_physics_is_fitted_and_the_original_is_left_alone():
    truth, model, x = Echo(), _own(Echo()), torch.randn(8, 20)
    truth.offsets = torch.tensor([0.3, -0.4])
    found = paladmm.calibrate(model, truth(x), x, fit=["offsets"])
    assert torch.allclose(found.model.physics.offsets, truth.offsets, atol=1e-3)
    assert model.physics.offsets.tolist() == pytest.approx([0.2, 0.2])
    with pytest.raises(InputError, match="did you mean strength"):
        paladmm.calibrate(model, x, x, fit=["strenght"])


def test_a_calibrated_model_outlives_the_one_that_it_was_made_from():
    x = torch.randn(8, 20)
    model = paladmm.calibrate(_own(Echo()), Echo(0.7)(x), x, fit="strength").model
    gc.collect()
    model.load_state_dict(copy.deepcopy(model).state_dict())


def test_restore_points_to_calibrate_and_takes_a_setting(cli, refused):
    np.save("y.npy", simulate(Fiber(beta2=-6), sparse_signals(20), 20.0, seed=0).numpy())
    words = ["restore", "y.npy", "-m", "fiber_learned", "-o", "x.npy", "--force"]
    assert "paladmm calibrate" in cli(*words)[2] and cli(*words, "--set", "beta2=-6")[2] == ""
    assert "did you mean beta2" in refused(*words, "--set", "beta=-6")
