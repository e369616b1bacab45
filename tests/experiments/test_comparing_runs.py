"""What an ablation needs: a sweep's summary, and numbers that keep their meaning."""

import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import scipy.stats
import yaml

from paladmm.training.experiments._compose import compose_config
from paladmm.training.experiments._job import _cause
from paladmm.training.experiments._quiet import as_a_command
from paladmm.training.experiments._summary import read_jobs, write_summary

from ..support import TINY_FIBER, read_status


def _job(number, swept, mse, loss="mse"):
    config = compose_config([f"training.loss={loss}"]).model_dump()
    (folder := Path(str(number))).mkdir()
    ending = {"status": "finished"} if mse else {"status": "failed", "error": "it broke"}
    (folder / "status.json").write_text(json.dumps(ending))
    (folder / "swept.json").write_text(json.dumps(swept))
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    (folder / "metrics.json").write_text(json.dumps({"val/loss": 1.0, "test/mse": mse or 9.0}))


def test_the_summary_has_means_over_seeds_and_leaves_failed_jobs_out_of_them(capsys, caplog):
    errors = [0.2, 0.3, 0.7, 0.5, None, None]
    for number, mse in enumerate(errors):
        loss = "mse" if number < 3 else "log_mse"
        _job(number, {"training.loss": loss, "seed": str(number % 3)}, mse, loss)
    with as_a_command():
        write_summary(read_jobs(Path()), Path())
    said = " ".join((capsys.readouterr().out + caplog.text).split())
    half = scipy.stats.sem(errors[:3]) * scipy.stats.t.ppf(0.975, 2)
    assert f"training.loss=mse | 3 of 3 | 1.00 ± 0.00 | 0.400 ± {half:.3f} | -" in said
    assert "training.loss=log_mse | 1 of 3 | 1.00 | 0.500 | job 4 failed, job 5 failed" in said
    assert "differ in training.loss" in said and Path("summary.pdf").exists()
    assert rf"\textbf{{0.400 $\pm$ {half:.3f}}}" in Path("summary.tex").read_text()
    with open("summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["test/mse"] for row in rows] == [str(mse or "") for mse in errors]
    assert (rows[4]["seed"], rows[4]["status"], rows[4]["error"]) == ("1", "failed", "it broke")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["seed=range(0,1000000000)"], "too many jobs"),
        (["seed=range(0,200)", "solver.iterations=range(1,200)"], "too many jobs"),
        (["seed=0,1", "objective=val/los"], "did you mean val/loss"),
        (["seed=0,1", "objective=test/psnr"], "unknown objective"),
    ],
)
def test_a_sweep_is_refused_at_once(refused, words, cause):
    assert cause in refused("train", "-m", *words) and not Path("runs").exists()


def test_a_jobs_cause_is_its_last_message():
    crash = "Traceback (most recent call last):\n  File x\n    f()\nOSError: no licence\nmore\n"
    assert _cause(1, f"paladmm: error: earlier\n{crash}") == "OSError: no licence"
    assert _cause(2, " 10%\rpaladmm: error: refused\n") == "refused"
    assert "Killed" in _cause(-9, "") and _cause(3, "") == "the job exited with code 3"


_FUSSY = """
import sys, time, paladmm
class Fussy(paladmm.L1):
    def __init__(self, label):
        super().__init__()
        if label == "=refused" and "--multirun" not in sys.argv and "-m" not in sys.argv:
            raise paladmm.InputError("no licence")
        if label == "slow" and "--multirun" not in sys.argv and "-m" not in sys.argv:
            open("started", "w").close()
            time.sleep(300)
"""


@pytest.mark.slow
def test_a_stopped_sweep_keeps_its_summary_with_each_jobs_own_message():
    Path("p.py").write_text(_FUSSY)
    words = [*TINY_FIBER, "prior._target_=p.py:Fussy", "+prior.label=a,'=refused',slow,never"]
    command = [sys.executable, "-m", "paladmm", "train", "-m", *words, "out=s"]
    with subprocess.Popen(command) as sweep:
        while sweep.poll() is None and not Path("started").exists():
            time.sleep(0.1)
        sweep.send_signal(signal.SIGTERM)
    assert sweep.returncode == 143 and read_status("s/2") == "interrupted"
    with open("s/summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(row["prior.label"], row["status"], row["error"]) for row in rows] == [
        ("a", "finished", ""),
        ("'=refused", "failed", "prior: no licence"),
        ("slow", "interrupted", ""),
        ("never", "not started", ""),
    ]
    assert float(rows[0]["test/mse"]) > 0


@pytest.mark.parametrize("name", ["fiber", "fiber_fast", "image_paper", "photo", "scattering"])
def test_fewer_baselines_change_no_numbers_meaning(name):
    usual, basic = (
        compose_config([f"experiment={name}", *more]).evaluation
        for more in ([], ["evaluation=basic"])
    )
    assert (basic.mse_per_entry, basic.clamp) == (usual.mse_per_entry, usual.clamp)
    for baseline in ("gd", "pa_ladmm"):
        assert basic.baselines[baseline] == usual.baselines.get(baseline, {})


def test_what_basic_keeps_is_said_and_can_be_overruled():
    assert (
        "mse_per_entry=false, settings of pa_ladmm" in compose_config(["evaluation=basic"]).notice
    )
    own = ["evaluation.mse_per_entry=true", "+evaluation.baselines.pa_ladmm.l_x=3"]
    chosen = compose_config(["evaluation=basic", *own]).evaluation
    assert chosen.mse_per_entry and chosen.baselines["pa_ladmm"]["l_x"] == 3
