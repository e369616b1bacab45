"""Training on a user's own arrays and physics."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import paladmm
from paladmm.physics._base import simulate

from ..support import image_stack, read_history, sparse_signals

pytestmark = pytest.mark.usefixtures("blank_figures")

PHYSICS = """
import torch

class Mixer(torch.nn.Module):
    def __init__(self, strength):
        super().__init__()
        self.strength = strength
        self.register_buffer("matrix", torch.randn(6, 14) / 4)

    def forward(self, x):
        return (self.strength * x @ self.matrix).tanh()

class Broken(Mixer):
    def forward(self, x):
        return super().forward(x) * super().forward(x).detach()
"""
EXPERIMENT = """
defaults:
  - override /logger: csv
physics: {_target_: "mixer.py:Mixer", strength: 1.0}
solver: {iterations: 6}
trainer: {max_epochs: 4}
evaluation: {mismatch_keys: [strength]}
"""
OWN = "experiment=my project/own.yaml"


@pytest.fixture(autouse=True)
def _project(_isolated):
    Path("my project").mkdir()
    Path("my project/mixer.py").write_text(PHYSICS)
    Path("my project/own.yaml").write_text(EXPERIMENT)
    matrix = torch.randn(6, 14) / 4  # the run's seed gives Mixer the same one
    x = torch.randn(200, 6) * (torch.rand(200, 6) < 0.3)
    np.save("x.npy", x.numpy())
    np.save("y.npy", ((x @ matrix).tanh() + 0.01 * torch.randn(200, 14)).numpy())


@pytest.mark.parametrize(
    "settings",
    [
        ["data.clean=x.npy", "data.snr_db=30"],
        ["data.clean=x.npy", "data.measured=y.npy", "solver=exact"],
        ["data.measured=y.npy", "data.signal_shape=[6]", "training.loss=measurement"],
    ],
    ids=["clean signals", "pairs", "measurements alone"],
)
@pytest.mark.slow
def test_own_arrays_train_evaluate_and_restore(cli, settings):
    assert cli("train", OWN, *settings, "out=run")[0] == 0
    history = read_history("run")
    assert float(history[-1]["val/loss"]) < float(history[0]["val/loss"])
    assert {row["train/diverged"] for row in history} == {"0"}
    assert cli("eval", "ckpt=run", "--trust", "out=again")[0] == 0
    results = json.loads(Path("run/results.json").read_text())
    assert (results.pop("Before training", None) is None) == ("data.clean=x.npy" in settings)
    assert json.loads(Path("again/results.json").read_text()) == results
    ours = results["DU-PA-LADMM"]
    assert (ours["mse"] is None) == ("data.clean=x.npy" not in settings)
    assert cli("restore", "y.npy", "-m", "run/best.ckpt", "-o", "found.npy", "--trust")[0] == 0
    assert np.std(np.load("found.npy") - np.load("x.npy")) < 0.6 * np.std(np.load("x.npy"))


@pytest.mark.slow
def test_own_physics_needs_trust_or_the_users_own_word(cli, refused):
    cli("train", OWN, "data.clean=x.npy", "data.snr_db=30", "out=run")
    assert cli("eval", "ckpt=run", "--trust", "sweep=mismatch", "out=swept")[0] == 0
    (points,) = json.loads(Path("swept/sweep_mismatch.json").read_text()).values()
    assert "mse" in points["0.0"]["DU-PA-LADMM"]
    assert (
        points["0.0"]["DU-PA-LADMM"].items()  # a sweep scores no intervals
        <= json.loads(Path("run/results.json").read_text())["DU-PA-LADMM"].items()
    )
    restore = ["restore", "y.npy", "-m", "run", "-o"]
    assert "--trust" in refused(*restore, "a.npy")
    assert cli(*restore, "a.npy", "--trust")[0] == 0
    Path("my project/mixer.py").rename("moved.py")
    assert cli(*restore, "b.npy", "--physics", "moved.py:Mixer")[0] == 0
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    with pytest.raises(paladmm.InputError, match="physics="):
        paladmm.load("run")
    redrawn = runpy.run_path("moved.py")["Mixer"](1.0)
    matrix = redrawn.matrix.clone()
    with (
        pytest.warns(paladmm.FitWarning, match="not the one that the model was trained with"),
        pytest.warns(RuntimeWarning, match="another 'matrix'"),
    ):
        paladmm.load("run", physics=redrawn)
    assert redrawn.matrix.equal(matrix)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ([], "data.clean"),
        (["data.clean=x.npy"], "data.snr_db"),
        (["data.clean=gone.npy", "data.snr_db=9"], "gone.npy"),
        (["data.clean=y.npy", "data.snr_db=9"], "shape (14,)"),
        (["data.measured=y.npy", "training.loss=mse"], "needs clean signals"),
        (["data.measured=y.npy", "training.loss=measurement"], "data.signal_shape"),
        (["data.clean=x.npy", "data.measured=x.npy"], "maps shape (6,) to (14,)"),
        (["data.clean=x.npy", "data.snr_db=9", "solver.noise_range=[1,2]"], "estimate_noise"),
        (["physics._target_=nowhere.py:Mixer"], "cannot import"),
        (
            ["data.clean=x.npy", "data.snr_db=9", "physics._target_='my project/mixer.py:Broken'"],
            "finite differences",
        ),
    ],
)
def test_a_problem_that_cannot_train_is_refused(refused, settings, cause):
    assert cause in refused("train", OWN, *settings)


def test_a_built_in_experiment_trains_on_measurements_alone(cli):
    np.save("captures.npy", simulate(paladmm.Fiber(), sparse_signals(20), 15.0, seed=0).numpy())
    settings = ["data=arrays", "data.measured=captures.npy", "training.loss=measurement"]
    assert cli("train", *settings, "trainer.max_epochs=1", "logger=csv", "out=run")[0] == 0
    results = json.loads(Path("run/results.json").read_text())
    assert "DBP" in results and not any("Oracle" in label for label in results)
    assert results["DU-PA-LADMM"]["residual_rms"] == pytest.approx(10**-0.75, rel=0.15)


@pytest.mark.parametrize("name", ["copy (2)", "a,b", "a=b", "it's", "実験"])
def test_any_folder_name_works_in_every_setting_that_takes_a_path(cli, name):
    folder = Path("my project").rename(name)
    Path("x.npy").rename(folder / "x.npy")
    settings = [f"experiment={name}/own.yaml", f"physics._target_={name}/mixer.py:Mixer"]
    code, output, _ = cli("train", "--cfg", *settings, f"data.clean={name}/x.npy", "data.snr_db=9")
    config = yaml.safe_load(output)
    assert code == 0 and config["data"]["clean"] == str(folder.absolute() / "x.npy")
    assert config["physics"] == {"_target_": f"{folder.absolute()}/mixer.py:Mixer", "strength": 1}


def test_an_experiment_in_a_code_page_is_refused_with_the_remedy(refused):
    Path("own.yaml").write_text(f"# Zoë\n{EXPERIMENT}", encoding="cp1252")
    assert "save it as UTF-8" in refused("train", "experiment=own.yaml")


@pytest.mark.parametrize(
    ("training", "larger"),
    [
        ([OWN, "data.clean=x.npy", "data.snr_db=30"], "data.test_fraction=0.3"),
        (
            ["experiment=image_paper", "data.source=stack.npy", "evaluation=basic", "logger=csv"]
            + ["data.train_size=8", "data.val_size=2", "data.test_size=2", "solver.iterations=2"],
            "data.test_size=6",
        ),
    ],
    ids=["arrays", "images"],
)
@pytest.mark.slow
def test_eval_warns_when_a_new_split_tests_on_training_samples(cli, training, larger):
    np.save("stack.npy", image_stack(16))
    assert cli("train", *training, "trainer.max_epochs=1", "out=run")[0] == 0
    for change, overlaps in (("data.snr_db=20", False), (larger, True), ("seed=1", True)):
        code, _, errors = cli("eval", "ckpt=run", "--trust", change)
        assert code == 0 and ("were used in training" in errors) == overlaps, change
