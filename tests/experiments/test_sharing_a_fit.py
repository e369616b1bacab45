"""A checkpoint from `fit` tells nothing private, and its run still resumes and is evaluated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import paladmm
from paladmm import Split
from paladmm.data._factory import build_data
from paladmm.models._checkpoint import read_checkpoint
from paladmm.models._recorded_solves import changed_answer, record_solves
from paladmm.physics._base import as_physics

from ..support import QUICK_FIT, blocks, blur

pytestmark = pytest.mark.usefixtures("blank_figures")


def _assert_tells_nothing(path, signals):
    for leaf in tree_leaves(torch.load(path, weights_only=True)):
        if isinstance(leaf, str):
            assert not Path(leaf).is_absolute() and Path.cwd().name not in leaf
        elif torch.is_tensor(leaf) and leaf.shape[-1:] == signals.shape[1:]:
            rows = torch.cat([signals, leaf.reshape(-1, signals.shape[1]).float()])
            likeness = rows.corrcoef().nan_to_num()[: len(signals), len(signals) :]
            assert not likeness.numel() or likeness.abs().max() < 0.9


@pytest.mark.slow
def test_a_run_holds_no_signal_and_no_path_and_can_be_moved():
    x, labels = torch.randn(120, 32), np.arange(120) // 4
    options = {"snr_db": 40, "groups": labels, "overrides": [*QUICK_FIT, "solver.start=learned"]}
    run = paladmm.fit(blur, x, out="run", **options)
    paladmm.save(run.model, "copy.ckpt")
    for path in ("run/best.ckpt", "run/last.ckpt", "copy.ckpt"):
        _assert_tells_nothing(path, x)
    assert read_checkpoint("copy.ckpt")["config"]["data"]["clean"] == str(
        Path("run/clean.npy").resolve()
    )

    shutil.move("run", "moved")
    scores = paladmm.evaluate("moved", physics=blur).metrics
    assert scores["test/mse"] == pytest.approx(run.metrics["test/mse"], rel=1e-3)
    with pytest.raises(paladmm.InputError, match="other groups"):
        paladmm.fit(blur, x, out="moved", resume=True, **options | {"groups": labels[::-1] % 7})
    longer = options | {"overrides": ["trainer.max_epochs=2"]}
    assert paladmm.fit(blur, x, out="moved", resume=True, **longer).metrics["epochs"] == 2
    _assert_tells_nothing("moved/last.ckpt", x)


def test_the_trial_signals_suit_a_solver_that_refuses_rough_ones():
    def strict(u):
        if (u.diff() < 0).any():
            raise ValueError("not increasing")
        return u.square()

    recorded = record_solves(
        as_physics(strict), torch.rand(32, 16).cumsum(1) + 5 * torch.rand(32, 1)
    )
    assert changed_answer(as_physics(strict), recorded) is None
    assert "differ by" in changed_answer(as_physics(lambda u: 1.01 * strict(u)), recorded)


def test_an_older_checkpoint_keeps_its_split():
    content = torch.load(Path(__file__).parents[1] / "fixtures/format_5/fitted.ckpt")
    np.save("x.npy", blocks(20).repeat(5, 1))
    content["config"]["data"]["clean"] = str(Path("x.npy").absolute())
    torch.save(content, "old.ckpt")
    config = read_checkpoint("old.ckpt")["config"]
    data = build_data(config["data"], blur, config["seed"], trust=False)
    order = np.random.default_rng(config["seed"]).permutation(100)
    assert data.origin(Split.TEST)[1] == set(order[:10])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_the_score_on_frames_of_trajectories_holds_for_new_ones():
    def frames(count, seed):
        drift = blocks(10 * count, seed=seed + 1).view(count, 10, -1).cumsum(1)
        return (blocks(count, seed=seed)[:, None] + 0.02 * drift).flatten(0, 1)

    def coarse(u):
        return blur(u)[:, ::2]

    run, fresh = paladmm.fit(coarse, frames(40, 0), sigma=0.01, overrides=QUICK_FIT), frames(40, 5)
    found = run.model.restore(coarse(fresh) + 0.01 * torch.randn(400, 16))
    assert 0.5 < (found - fresh).square().mean() / run.metrics["test/mse"] < 2
