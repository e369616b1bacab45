"""wandb, CSV and TensorBoard. wandb is asked through its own settings, and never goes online."""

import csv
import json
import os
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ..support import TINY_FIBER, read_history, run_python, wandb_records, wandb_runs


def test_every_logger_holds_what_metrics_csv_holds(cli):
    words = ["logger=[wandb,csv,tensorboard]", "logger.entity=lab", "logger.group=g"]
    code, output, _ = cli(
        "train", *TINY_FIBER, *words, "logger.tags=[a,b]", "logger.name=n", "out=out"
    )
    assert code == 0 and "wandb is offline" in output
    logged, exit_code = wandb_records("out")
    with open("out/csv/version_0/metrics.csv") as file:
        in_csv = list(csv.DictReader(file))
    board = EventAccumulator("out/tensorboard").Reload()
    history = read_history("out")
    assert exit_code == 0 and {"train/loss", "val/mse", "schedule/rho/3"} <= set(history[0])
    for key in set(history[0]) - {"epoch"}:
        expected = pytest.approx([float(row[key]) for row in history], rel=1e-6)
        assert [row[key] for row in logged if key in row] == expected
        assert [float(row[key]) for row in in_csv if row[key]] == expected
        assert [event.value for event in board.Scalars(key)] == expected
    assert sum("train/loss_step" in row for row in logged) == 9
    assert logged[-1]["test/mse"] == json.loads(Path("out/metrics.json").read_text())["test/mse"]
    results = json.loads(Path("out/results.json").read_text())
    assert logged[-1]["baselines/PA-LADMM/mse"] == results["PA-LADMM"]["mse"]
    assert board.Scalars("test/coverage")[0].value == pytest.approx(logged[-1]["test/coverage"])
    assert "test/coverage_figure" in board.Tags()["images"]
    (folder,) = Path("out/wandb").glob("offline-run-*")
    panel = next(row["val/examples/path"] for row in logged if "val/examples/path" in row)
    assert (folder / "files" / panel).is_file() and "val/examples" in board.Tags()["images"]
    (run,) = wandb_runs("out")
    assert (run.entity, run.run_group, list(run.tags), run.display_name) == (
        "lab",
        "g",
        ["a", "b"],
        "n",
    )


@pytest.mark.slow
def test_an_agents_arguments_and_id_are_taken_and_a_resume_keeps_the_run(cli, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "agent123")
    words = ["--training.clip=None", "--training.decay=False", "--data.train_snr_db=[5, 25]"]
    assert (
        cli("train", *TINY_FIBER, "logger=wandb", "--trainer.max_epochs=1", *words, "out=out")[0]
        == 0
    )
    monkeypatch.delenv("WANDB_RUN_ID")
    assert cli("train", "resume=out", "trainer.max_epochs=2")[0] == 0
    assert {run.run_id for run in wandb_runs("out")} == {"agent123"}
    assert "clip: null" in Path("out/config.yaml").read_text()


_MODES = """
import subprocess, sys, wandb
from paladmm.training._loggers import wandb_mode

def show(requested="auto"):
    print(wandb_mode(requested)[0])

show(), show("online")
wandb.login(key="0" * 40, verify=False)
show(), show("offline")
for command in ("offline", "disabled"):
    subprocess.run([sys.executable, "-m", "wandb", command], check=True, capture_output=True)
    show()
"""


@pytest.mark.slow
def test_wandb_decides_on_the_login_and_its_own_mode_is_kept(tmp_path):
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("WANDB", "NETRC", "XDG"))
    }
    # Whatever happens, the only server that wandb knows of is a closed port on this machine.
    environment |= {"HOME": str(tmp_path), "WANDB_BASE_URL": "http://127.0.0.1:9"}
    environment |= {"WANDB_ERROR_REPORTING": "false"}
    modes = run_python("-c", _MODES, env=environment).stdout.split()
    assert modes == ["offline", "offline", "online", "offline", "offline", "disabled"]


@pytest.mark.slow
def test_wandb_writes_into_the_run_after_the_working_folder_changed(cli, monkeypatch, tmp_path):
    for place in (tmp_path / "first", tmp_path / "second"):
        place.mkdir()
        monkeypatch.chdir(place)
        assert cli("train", *TINY_FIBER, "trainer.max_epochs=1", "logger=wandb", "out=out")[0] == 0
        assert wandb_records("out")[1] == 0


_OWN_RUN = """
import os, sys, wandb, paladmm

def train(out):
    words = [*sys.argv[1:], "trainer.max_epochs=1", "logger=wandb"]
    paladmm.train("fiber", words, out=out)

os.environ["WANDB_RUN_ID"] = "given"
for name, reinit in (("first", "create_new"), ("second", "default")):
    own = wandb.init(mode="offline", id=f"own_{name}", reinit=reinit)
    train(name)
    own.log({"still": 1})
    print("alive", own.summary["still"])
    own.finish()
"""


@pytest.mark.slow
def test_the_callers_own_runs_survive_and_no_two_runs_share_an_id(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("WANDB", "NETRC"))}
    environment |= {"HOME": str(tmp_path), "WANDB_BASE_URL": "http://127.0.0.1:9"}
    environment |= {"WANDB_ERROR_REPORTING": "false"}
    output = run_python("-c", _OWN_RUN, *TINY_FIBER, env=environment).stdout
    assert output.count("alive 1") == output.count("wandb is offline") == 2
    (first,), (second,) = wandb_runs("first"), wandb_runs("second")
    assert first.run_id == "given" and second.run_id not in ("given", "own_first", "own_second")
