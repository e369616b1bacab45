"""wandb, CSV and TensorBoard. wandb is asked through its own settings, and never goes online."""

import csv
import json
import os
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import paladmm
from paladmm.evaluation._method import OURS

from ..support import (
    NO_BASELINES,
    TINY_FIBER,
    _wandb_log,
    read_history,
    run_python,
    wandb_records,
    wandb_runs,
)


def _records(folder, kind):
    paths = sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))
    return [getattr(r, kind) for path in paths for r in _wandb_log(path) if r.HasField(kind)]


def _table(folder, key):
    (path,) = Path(folder).glob(f"wandb/offline-run-*/files/media/table/{key}_*.json")
    table = json.loads(path.read_text())
    return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]


def _require_a_small_dashboard(folder, results):
    logged, _ = wandb_records(folder)
    scalars = {key for row in logged for key in row if key.count("/") < 2 and key[0] != "_"}
    assert len(scalars) <= 20
    best = {m.name: (m.summary.min, m.summary.max) for m in _records(folder, "metric")}
    assert all(best[key] == (True, False) for key in scalars if key.startswith("val/"))
    shown = {row["method"]: row["mse"] for row in _table(folder, "test/results")}
    assert shown == {label: row["mse"] for label, row in results.items()}
    rho = paladmm.load(folder).schedule.values()["rho"]
    assert [row["lineVal"] for row in _table(folder, "schedule/rho")] == pytest.approx(rho)
    (model,) = [artifact for artifact in _records(folder, "artifact") if artifact.type == "model"]
    assert [entry.path for entry in model.manifest.contents] == ["best.ckpt"]
    staged = [e.local_path for one in _records(folder, "artifact") for e in one.manifest.contents]
    assert all(Path(path).is_relative_to(Path(folder).absolute()) for path in staged)


def test_every_logger_holds_what_metrics_csv_holds(cli, monkeypatch):
    words = ["logger=[wandb,csv,tensorboard]", "logger.entity=lab", "logger.group=g"]
    words += ["logger.log_model=true"]
    monkeypatch.setenv("WANDB_PROJECT", "mine")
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
        in_wandb = [row[key] for row in logged if key in row]
        assert in_wandb == ([] if "_ci95" in key or "schedule/" in key else expected)
        assert [float(row[key]) for row in in_csv if row[key]] == expected
        assert [event.value for event in board.Scalars(key)] == expected
    assert sum("train/loss_step" in row for row in logged) == 9
    assert logged[-1]["test/mse"] == json.loads(Path("out/metrics.json").read_text())["test/mse"]
    results = json.loads(Path("out/results.json").read_text())
    assert float(in_csv[-1]["baselines/PA-LADMM/mse"]) == results["PA-LADMM"]["mse"]
    assert board.Scalars("test/coverage")[0].value == pytest.approx(results[OURS]["coverage"])
    assert "test/coverage_figure" in board.Tags()["images"]
    (folder,) = Path("out/wandb").glob("offline-run-*")
    panel = next(row["val/examples/path"] for row in logged if "val/examples/path" in row)
    assert (folder / "files" / panel).is_file() and "val/examples" in board.Tags()["images"]
    _require_a_small_dashboard("out", results)
    (run,) = wandb_runs("out")
    assert run.project == "mine" and not run.resume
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
    assert sorted(run.resume for run in wandb_runs("out")) == [False, True]
    assert "model" not in {artifact.type for artifact in _records("out", "artifact")}
    assert "clip: null" in Path("out/config.yaml").read_text()


@pytest.mark.parametrize(
    ("word", "variables", "cause"),
    [
        (f"logger.tags=[{'x' * 65}]", {}, "64 characters"),
        ("seed=0", {"WANDB_TAGS": "x" * 65}, "64 characters"),
        ("logger.project=a/b", {}, "Invalid project name"),
    ],
)
def test_what_wandb_would_refuse_is_refused_at_once(refused, monkeypatch, word, variables, cause):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert cause in refused("train", word) and not Path("runs").exists()


@pytest.mark.slow
def test_eval_logs_only_when_it_is_asked_to(cli, blank_figures):
    words = ["ckpt=[fiber,fiber_fast]", *NO_BASELINES, "data.test_size=4", "out=out"]
    assert cli("eval", *words)[0] == 0 and not Path("out/wandb").exists()
    assert cli("eval", *words, "logger=wandb", "logger.name=n")[0] == 0
    assert [row["method"] for row in _table("out", "test/results")][-2:] == ["fiber", "fiber_fast"]
    assert {row["lineKey"] for row in _table("out", "schedule/inertia")} == {"fiber_fast"}
    assert [(run.display_name, run.job_type) for run in wandb_runs("out")] == [("n", "eval")]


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
