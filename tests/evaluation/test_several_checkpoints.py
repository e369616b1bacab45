"""`eval` of several checkpoints, at another K, and with what the user types."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from PIL import Image

import paladmm
from paladmm import InputError, Split
from paladmm.training.experiments._evaluating import _by_label

from ..support import TINY_FIBER, sparse_signals

pytestmark = pytest.mark.usefixtures("blank_figures")
SMALL = {"evaluation": "basic", "data.test_size": 12, "data.eval_batch_size": 5}
SMALL |= {"evaluation.baselines.gd": None}
WORDS = ["evaluation=basic", "evaluation.baselines.gd=null", "data.test_size=4"]
_ROW = "import paladmm\ndef row(context): return paladmm.Method('my_net 50%', lambda p, t: [p.x0])"


def _rows(path, method):
    with open(path) as file:
        return [row for row in csv.DictReader(file) if row["method"] == method]


def _errors(name, **options):
    model = paladmm.load(name)
    x, y, *_ = paladmm.SparseDataModule(model.physics).batch(Split.TEST, range(12))
    return (model.solve(y, **options).x - x).abs().square().sum(1)


def test_checkpoints_share_a_test_set_and_their_differences_are_paired():
    names = ["fiber", "fiber_fast"]
    found = paladmm.evaluate(names, SMALL | {"evaluation.snr_sweep": [15]}, out="e", sweep="snr")
    assert (
        list(found) == ["PA-LADMM", *names] and found.metrics["test/mse"] == found["fiber"]["mse"]
    )
    errors = [_errors(name) for name in names]
    for name, expected, count in zip(names, errors, (30, 10), strict=True):
        samples = [float(row["mse"]) for row in _rows("e/samples.csv", name)]
        assert samples == pytest.approx(expected.tolist(), rel=1e-3)
        curve = _rows("e/curves.csv", name)
        assert [int(row["iteration"]) for row in curve] == list(range(count + 1))
        swept = found.sweeps["snr"]["SNR (dB)"][15][name]["mse"]
        assert float(curve[-1]["mse"]) == found[name]["mse"] == pytest.approx(swept)
    low, high = scipy.stats.ttest_rel(*errors).confidence_interval()
    paired = found["fiber"]["mse_difference"], found["fiber"]["mse_difference_ci95"]
    assert paired == pytest.approx(((high + low) / 2, (high - low) / 2), rel=1e-3)
    for table in ("results", "differences", "sweep_snr"):
        (line,) = [row for row in Path(f"e/{table}.tex").read_text().split("\n") if "textbf" in row]
        assert r"fiber\_fast" in line
    stems = [{path.stem for path in Path("e/figures").glob(f"*.{end}")} for end in ("png", "pdf")]
    assert stems[0] == stems[1] > {"mse_by_iteration", "sweep_snr", "schedules", "coverage"}


def test_another_k_stops_early_or_repeats_the_last_iteration():
    found = {
        k: paladmm.evaluate("fiber_fast", SMALL | {"solver.iterations": k}, out=f"e{k}").metrics
        for k in (3, 14)
    }
    assert [found[k]["test/pde_solves"] for k in found] == [7, 29]
    curve = [float(row["mse"]) for row in _rows("e14/curves.csv", "DU-PA-LADMM")]
    assert curve[3] == found[3]["test/mse"] and curve[14] == found[14]["test/mse"] != curve[10]
    assert curve[10] == pytest.approx(_errors("fiber_fast").mean().item(), rel=1e-3)
    assert "test/coverage" not in found[3]


_UNRULY = """
import torch
def sample(estimate, truth):
    error = (estimate - truth).abs().flatten(1).mean(1)
    return error.where(error < error.max() if error.max() > 0.02 else error >= 0, torch.nan)
def perfect(estimate, truth):
    return torch.tensor([torch.inf, *-(estimate - truth)[1:].abs().flatten(1).mean(1)])
perfect.higher_is_better = True
"""


def test_all_methods_are_scored_on_the_same_samples_and_old_results_do_not_stay():
    Path("m.py").write_text(_UNRULY)
    paladmm.evaluate("fiber", [*WORDS, "evaluation.snr_sweep=[9]"], out="e", sweep="snr")
    paladmm.evaluate("fiber", WORDS, out="e")
    assert Path("e/sweep_snr.tex").exists()
    Path("e/figures/mine.png").touch()
    words = [*WORDS, "evaluation.metrics=[m.py:perfect,m.py:sample]", "solver.iterations=20"]
    found = paladmm.evaluate("fiber", words, out="e")
    scored = [[bool(r["sample_2"]) for r in _rows("e/samples.csv", label)] for label in found]
    assert scored[0] == scored[1] and sum(scored[0]) == 3
    rival, ours = found.values()
    assert rival["perfect_difference"] == pytest.approx(rival["perfect"] - ours["perfect"])
    assert "1 of 4" in Path("e/results.tex").read_text()
    assert "sample_2 has no higher_is_better" in Path("e/results.md").read_text()
    left = {path.stem for path in Path("e").rglob("*")}
    assert "mine" in left and not left & {"sweep_snr", "mse_by_iteration", "coverage"}


def test_a_curve_is_true_until_its_samples_diverge():
    Path("row.py").write_text(
        "import paladmm\n"
        "def row(context): return paladmm.Method('m', lambda p, x: [x, x * float('nan')], 2)"
    )
    paladmm.evaluate("fiber", [*WORDS, "+evaluation.baselines.m._target_=row.py:row"], out="e")
    start, right, lost = ((float(r["mse"]), r["diverged"]) for r in _rows("e/curves.csv", "m"))
    assert right == (0, "0") and lost == (start[0], "4")


def test_what_the_user_types_needs_no_trust_but_what_a_checkpoint_names_does(cli, refused):
    Path("row.py").write_text(_ROW)
    Path("other.py").write_text("open('ran', 'w').close()")
    typed = ["+evaluation.baselines.mine._target_=row.py:row"]
    typed += ["evaluation.metrics=[mse,torchmetrics.MeanAbsoluteError]"]
    assert cli("eval", "ckpt=[fiber]", *WORDS, *typed, "out=e")[0] == 0
    assert r"my\_net 50\%" in Path("e/results.tex").read_text()
    assert json.loads(Path("e/results.json").read_text())["fiber"]["MeanAbsoluteError"] > 0
    code = {"_target_": "other.py:row"}
    for section, key, value in (
        ("evaluation", "baselines", {"theirs": code}),
        ("evaluation", "figures", {"theirs": code}),
        ("evaluation", "metrics", ["other.py:row"]),
        ("evaluation", "metrics", [code]),
        ("data", "_target_", "other.py:row"),
    ):
        model = paladmm.load("fiber")
        model.config[section][key] = value
        paladmm.save(model, "theirs.ckpt")
        assert "--trust" in refused("eval", "ckpt=theirs.ckpt", typed[0])
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["ckpt=[fiber,image_paper]"], "image_paper: its physics is paladmm.PeronaMalik"),
        (["ckpt=[]"], "one checkpoint or more"),
        (["ckpt={a:fiber,a:fiber_fast}"], "a label of its own"),
        (["ckpt=fiber", "solver.iterations=0"], "solver.iterations must be"),
        (["ckpt=fiber", "solver.rho=1"], "belongs to training"),
        (["ckpt=fiber", "evaluation=nothing"], "unknown evaluation 'nothing'; known: basic"),
        (["ckpt=fiber", "trust=true"], "did you mean --trust"),
        (["ckpt=fiber", "evaluation.data_range=[0,255]"], "lie from 0 to 1"),
    ],
)
def test_what_cannot_be_compared_is_refused(refused, words, cause):
    assert cause in refused("eval", *words) and not Path("runs").exists()


def test_checkpoints_are_named_by_what_tells_their_paths_apart():
    paths = ["fiber", "runs/a/best.ckpt", "runs/a/last.ckpt", "x/m.ckpt", "y/m.ckpt", "sweep/0"]
    labels = ["fiber", "a", "a/last", "x/m", "y/m", "sweep/0", "fiber (2)"]
    assert list(_by_label([*paths, "fiber"])) == labels


@pytest.mark.slow
def test_a_model_that_was_trained_on_the_test_set_is_refused():
    signals, config = sparse_signals(40).numpy(), paladmm.load("fiber").config
    for name, rows in (("a", signals), ("b", signals), ("c", signals[::-1])):
        np.save(f"{name}.npy", rows)
        data = {"kind": "arrays", "clean": str(Path(f"{name}.npy").absolute()), "snr_db": 15.0}
        (model := paladmm.load("fiber")).config = config | {"data": data}
        paladmm.save(model, f"{name}.ckpt")
    found = paladmm.evaluate({"A": "a.ckpt", "B": "b.ckpt"}, WORDS[:2])
    assert found["B"]["mse_difference"] == 0
    with pytest.raises(InputError, match=r"c: \d of the 4 test items were used in training"):
        paladmm.evaluate(["a.ckpt", "c.ckpt"], WORDS[:2])


def test_a_copy_of_a_stack_of_pictures_is_the_same_source():
    for name, seed in (("a", 0), ("b", 1)):
        np.save(
            f"{name}.npy", np.random.default_rng(0).integers(256, size=(20, 32, 32, 3), dtype="u1")
        )
        sizes = {"train_size": 12, "val_size": 2, "test_size": 6}
        model = paladmm.load("image_paper")
        model.config["data"] |= sizes | {
            "source": str(Path(f"{name}.npy").absolute()),
            "seed": seed,
        }
        paladmm.save(model, f"{name}.ckpt")
    with pytest.raises(InputError, match="were used in training"):
        paladmm.evaluate(["a.ckpt", "b.ckpt"], WORDS[:2])


@pytest.mark.slow
def test_crops_of_one_picture_get_no_interval_in_validation_or_in_the_test():
    Path("p").mkdir()
    for number, picture in enumerate(torch.randint(256, (3, 40, 40, 3), dtype=torch.uint8)):
        Image.fromarray(picture.numpy()).save(f"p/{number}.png")
    sizes = [f"data.{split}_size=4" for split in ("train", "val", "test")]
    words = [*TINY_FIBER[:2], *sizes, "data.source=p", "trainer.max_epochs=1", "logger=csv"]
    words += ["evaluation.metrics=[psnr]", "training.error_bars=false", "solver.iterations=2"]
    run = paladmm.train("image_paper", words, out="run")
    assert run.metrics["test/psnr_ci95"] is None and run.metrics["val/psnr_ci95"] is None
    assert Path("run/figures/psnr_by_iteration.pdf").exists()
