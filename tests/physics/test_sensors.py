"""Several sensors in one process. tests/base/test_ranks.py shares them out."""

import json
import runpy
import weakref
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

import paladmm
from paladmm import InputError, Sensors

from ..support import QUICK_FIT, layered, relative_error

pytestmark = pytest.mark.usefixtures("blank_figures")
RIG = """
import torch

class Left(torch.nn.Module):
    def __init__(self, depth=1.0):
        super().__init__()
        self.depth = depth
    def forward(self, x):
        return 1e6 * (self.depth * x[:, :12] / 1e-10).log().view(-1, 3, 4)

class Right(torch.nn.Module):
    def forward(self, x):
        return 1e-3 * torch.fft.rfft((x[:, 12:] / 1e-9).sqrt())
"""
EXPERIMENT = """
physics:
  _target_: paladmm.Sensors
  left: {_target_: "rig.py:Left", depth: 1.0}
  right: {_target_: "rig.py:Right"}
data: {clean: x.npy, snr_db: 40}
"""
SIGNALS = layered(120)
SCHEDULE = paladmm.Schedule(4, 2, 1, 0.01, iterations=20)


@pytest.fixture
def rig():
    Path("rig.py").write_text(RIG)
    kinds = runpy.run_path("rig.py")
    return Sensors({"left": kinds["Left"](), "right": kinds["Right"]()})


def _noisy(y, level=0.01):
    return {
        k: v + level * v.abs().square().mean().sqrt() * torch.randn_like(v) for k, v in y.items()
    }


@pytest.mark.parametrize("as_tuple", [False, True])
def test_the_iteration_is_that_of_one_physics_with_all_readings_over_their_noise(as_tuple):
    members, x = {"near": torch.sin, "far": lambda x: 100 * x[:, :3] ** 2}, torch.rand(2, 5)
    both, sigma = Sensors(members), {"near": 1.0, "far": 200.0}
    if as_tuple:
        both, sigma = Sensors(list(members.values())), tuple(sigma.values())
    assert type(both(x)) is (tuple if as_tuple else dict)
    found = paladmm.solve(both, paladmm.L1(), SCHEDULE, both(x), x0=x / 2, sigma=sigma)

    def whole(x):
        return torch.cat([x.sin(), x[:, :3] ** 2 / 2], 1)

    expected = paladmm.solve(whole, paladmm.L1(), SCHEDULE, whole(x), x0=x / 2).x
    assert relative_error(found.x, expected) < 1e-5
    gap = (whole(found.x) - whole(x))[:, 5:].square().mean(1).sqrt()
    assert torch.allclose(list(found.misfits.values())[1], gap, rtol=1e-3)


def test_only_one_sensors_graph_is_alive_at_a_time_and_an_absent_one_is_never_built():
    alive, most = weakref.WeakSet(), []

    class Token:
        pass

    class Held(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            alive.add(token := Token())
            ctx.token = token
            most.append(len(alive))
            return x.clone()

        backward = staticmethod(lambda ctx, v: v)

    def never():
        raise AssertionError

    many = Sensors({f"s{k}": lambda x: Held.apply(x) / 4 for k in range(8)} | {"gone": never})
    y = {f"s{k}": torch.ones(1, 3) for k in range(8)}
    assert list(
        paladmm.solve(many, paladmm.L1(), SCHEDULE, y, x0=torch.zeros(1, 3)).misfits
    ) == list(y)
    assert max(most) <= 2


@pytest.mark.slow
def test_auto_does_not_depend_on_one_sensors_units(rig):
    x = torch.tensor(SIGNALS[:2])
    y, prior = _noisy(rig(x)), paladmm.Bounds(1e-10, prior=paladmm.TotalVariation(dims=1))
    found = paladmm.solve(rig, prior, "auto", y, x0=torch.full_like(x, 3e-9), iterations=60).x
    assert relative_error(found, x) < 0.1


@pytest.mark.parametrize("form", ["snr", "snr for each", "pairs"])
@pytest.mark.slow
def test_fit_needs_both_names_a_broken_one_and_does_without_an_absent_one(rig, form):
    x = torch.tensor(SIGNALS)
    given = {"snr": {"snr_db": 40}, "snr for each": {"snr_db": {"left": 38, "right": 40}}}
    run = paladmm.fit(
        rig, x, overrides=QUICK_FIT, **given.get(form, {"measurements": _noisy(rig(x))})
    )
    x, y = x[:8], _noisy(run.model.physics(x[:8]))
    assert relative_error(run.model.restore(y), x) < 0.06
    assert all(0 < misfit.mean() < 2 for misfit in run.model.solve(y).misfits.values())
    alone = run.model.restore({"right": y["right"]})
    assert relative_error(alone[:, 12:], x[:, 12:]) < 0.06 < relative_error(alone, x)
    with pytest.warns(paladmm.FitWarning) as heard:
        run.model.restore(y | {"right": y["right"] * torch.tensor([1j, *[1] * 6])}, robust=False)
    assert any("the sensor right" in str(warning.message) for warning in heard)
    with pytest.raises(InputError, match="did you mean right"):
        run.model.restore({"rigt": y["right"]})
    with pytest.raises(InputError, match=r"the sensor left has real samples of shape \(12,\)"):
        run.model.restore(y | {"left": y["left"].flatten(1)})


@pytest.mark.slow
def test_the_commands_take_one_file_or_one_for_each_sensor(rig, cli, refused):
    Path("rig.yaml").write_text(EXPERIMENT)
    np.save("x.npy", SIGNALS)
    assert cli("train", "experiment=rig.yaml", *QUICK_FIT, "out=run")[0] == 0
    assert "--trust" in refused("simulate", "x.npy", "-m", "run", "-o", "y.npz")
    model = ["-m", "run", "--trust", "--force", "-o"]
    assert cli("simulate", "x.npy", *model, "y.npz")[0] == 0
    for name, values in np.load("y.npz").items():
        np.save(f"{name}.npy", values), np.save(f"{name[0]}.npy", values)
    code, output, errors = cli("restore", "y.npz", *model, "whole.npy", "--plot")
    assert (code, errors) == (0, "") and "left " in output and "right " in output
    for files in (["right.npy", "left.npy"], ["l.npy", "r.npy"], ["right=r.npy", "left=l.npy"]):
        assert cli("restore", *files, *model, "found.npy")[0] == 0
        np.testing.assert_array_equal(np.load("found.npy"), np.load("whole.npy"))
    assert "left" not in cli("restore", "right=r.npy", *model, "found.npy")[1]
    assert "name each file's sensor" in refused("restore", "r.npy", *model, "found.npy")
    assert "never overwritten" in refused("restore", "l.npy", "r.npy", *model, "r.npy")
    assert cli("simulate", "x.npy", "--set", "left.depth=1.3", *model, "deep.npz")[0] == 0
    assert (
        cli("calibrate", "deep.npz", "--clean", "x.npy", "--fit", "left.depth", *model, "new.ckpt")[
            0
        ]
        == 0
    )
    assert paladmm.load("new.ckpt", trust=True).physics["left"].operator.depth == pytest.approx(
        1.3, rel=0.01
    )
    assert cli("eval", "ckpt=run", "--trust", "out=eval")[0] == 0
    assert json.loads(Path("eval/results.json").read_text()) == json.loads(
        Path("run/results.json").read_text()
    )


def test_the_papers_solver_trains_on_batches_whose_y_is_a_dict():
    both, x = Sensors(near=torch.sin, far=lambda x: 1e4 * x[:, :3]), torch.rand(16, 5)
    model = paladmm.Model(both, paladmm.L1(), paladmm.Schedule(9, 2, 1, 0.01, iterations=4))
    samples = [(x[k], {name: y[k] for name, y in both(x).items()}) for k in range(16)]
    trainer = pl.Trainer(max_epochs=8, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(paladmm.UnrolledModule(model, lr=0.03), DataLoader(samples, 8))
    assert relative_error(model.solve(both(x)).x, x) < 0.3
