"""Real runs that are killed, starved of disk, resumed, distributed and swept."""

import contextlib
import csv
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import paladmm
from paladmm.files._atomic import atomic_file
from paladmm.training import _checkpointing

from ..support import (
    NO_BASELINES,
    ROOT,
    TINY_FIBER,
    image_stack,
    read_history,
    read_status,
    read_weights,
    run_main,
    run_python,
    same_weights,
    wandb_records,
    wandb_runs,
)

pytestmark = pytest.mark.usefixtures("blank_figures")

PARTS = ROOT / "tests" / "faulty_parts.py"
LONG_RUN = [*TINY_FIBER, "trainer.max_epochs=30", f"prior._target_='{PARTS}:Noisy'"]
LOOPBACK = os.environ | {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    assert run_main("train", *LONG_RUN, f"out={folder}") == 0
    return folder


@contextlib.contextmanager
def _running(*words, **options):
    """A run that has finished its first epoch."""
    command = [sys.executable, ROOT / "train.py", *words]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as run:
        try:
            while not any(p.with_name("metrics.csv").exists() for p in Path().rglob("last.ckpt")):
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.01)
            yield run
        finally:
            run.kill()


def _assert_same_run(folder, expected):
    for name in ("last.ckpt", "best.ckpt"):
        assert same_weights(Path(folder, name), Path(expected, name))
    assert read_history(folder) == read_history(expected)
    assert read_status(folder) == "finished"


@pytest.mark.parametrize(
    ("number", "code", "status"),
    [
        (signal.SIGKILL, -9, "running"),
        (signal.SIGINT, 130, "interrupted"),
        (signal.SIGTERM, 143, "interrupted"),
    ],
)
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_weights(uninterrupted, cli, number, code, status):
    def hear_ctrl_c():  # a shell's background jobs inherit it as ignored
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with _running(*LONG_RUN, "out=out", preexec_fn=hear_ctrl_c) as run:
        run.send_signal(number)
        _, errors = run.communicate(timeout=120)
    assert (run.returncode, read_status("out")) == (code, status) and "Traceback" not in errors
    assert len(read_history("out")) < 30
    for name in ("last.ckpt", "best.ckpt"):
        assert paladmm.load(Path("out", name), trust=True).schedule.iterations == 4
    assert cli("train", "resume=out")[0] == 2  # its prior is the user's code
    assert cli("train", "resume=out", "--trust")[0] == 0
    _assert_same_run("out", uninterrupted)


def test_a_kill_in_the_middle_of_a_write_leaves_the_old_file():
    Path("kept").write_text("old")
    script = (
        "import os, pathlib; from paladmm.files._atomic import atomic_file\n"
        "with atomic_file(pathlib.Path('kept')) as file:\n"
        "    file.write(b'new'); file.flush(); os.kill(os.getpid(), 9)"
    )
    assert run_python("-c", script, check=False).returncode == -9
    assert Path("kept").read_text() == "old"
    with pytest.raises(KeyboardInterrupt), atomic_file(Path("other")):
        raise KeyboardInterrupt
    assert not Path("other").exists()


@pytest.mark.slow
def test_running_out_of_space_keeps_the_checkpoints(finished_run):
    shutil.copytree(finished_run, "out")
    limit = Path("out/last.ckpt").stat().st_size + 3000  # it grows with every epoch

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    words = [ROOT / "train.py", "resume=out", "trainer.max_epochs=90"]
    done = run_python(*words, check=False, preexec_fn=limit_file_size)
    assert done.returncode == 2 and "last.ckpt: File too large" in done.stderr
    assert "Traceback" not in done.stderr and not list(Path("out").glob("*.partial"))
    assert len(torch.load("out/last.ckpt", weights_only=True)["progress"]["history"]) > 3
    assert paladmm.load("out/best.ckpt").schedule.iterations == 4


@pytest.mark.slow
def test_early_stopping_best_so_far_and_muon_survive_a_crash_at_every_epoch(cli, monkeypatch):
    np.save("stack.npy", image_stack(12, side=8))
    words = ["experiment=image_cnn", *NO_BASELINES, "logger=csv", "data.source=stack.npy"]
    words += ["data.crop=8", "data.train_size=4", "data.val_size=4", "data.test_size=4"]
    words += ["prior.width=4", "training.patience=2", "training.lr=0.3", "trainer.max_epochs=40"]
    assert cli("train", *words, "out=whole")[0] == 0
    epochs = len(read_history("whole"))
    assert json.loads(Path("whole/metrics.json").read_text())["best_epoch"] == epochs - 3 < 37
    assert not same_weights("whole/best.ckpt", "whole/last.ckpt")

    write = _checkpointing.write_checkpoint

    def crash_after_last(path, content):
        write(path, content)
        if path.name == "last.ckpt":
            raise OSError("crashing before best.ckpt is written")

    monkeypatch.setattr(_checkpointing, "write_checkpoint", crash_after_last)
    codes = [cli("train", *words, "out=pieces")[0]]
    codes += [cli("train", "resume=pieces")[0] for _ in range(epochs)]
    assert codes == [2] * epochs + [0]
    _assert_same_run("pieces", "whole")


def test_a_new_run_never_takes_an_old_runs_folder(finished_run, refused):
    from paladmm.files._folders import claim_folder

    assert f"resume={finished_run}" in refused("train", *TINY_FIBER, f"out={finished_run}")
    assert len({claim_folder(None, Path("runs")) for _ in range(3)}) == 3
    assert "cannot change" in refused("train", f"resume={finished_run}", "seed=1")
    assert "no training state" in refused("train", f"resume={finished_run}/best.ckpt")


@pytest.mark.slow
def test_two_processes_train_as_one_does(finished_run):
    # 21 training samples in tens, and 9 validation samples in fours: one rank gets empty shares.
    words = [*TINY_FIBER, "trainer=ddp", "logger=wandb"]
    done = run_python(ROOT / "train.py", *words, env=LOOPBACK)
    (folder,) = Path("runs").glob("*/*")
    assert same_weights(folder / "last.ckpt", finished_run / "last.ckpt", 1e-5)
    for ours, alone in zip(read_history(folder), read_history(finished_run), strict=True):
        for key in ("train/loss", "val/mse", "val/mse_ci95"):
            assert float(ours[key]) == pytest.approx(float(alone[key]), rel=1e-4)
    assert sum("val/loss" in row for row in wandb_records(folder)[0]) == 3
    assert done.stdout.count("Training fiber") == 1
    assert all(line.startswith("fiber:") for line in done.stderr.splitlines() if line)


@pytest.mark.slow
def test_a_non_finite_gradient_on_one_rank_is_skipped_on_all():
    words = [*TINY_FIBER, "trainer=ddp", f"prior._target_='{PARTS}:NanOnSecondRank'"]
    words += ["data.train_size=20", "out=out"]
    done = run_python("-m", "paladmm", "train", *words, env=LOOPBACK, check=False)
    assert done.returncode == 2 and "nothing was learned" in done.stderr
    assert [row["train/skipped_steps"] for row in read_history("out")] == ["2"] * 2
    assert torch.allclose(
        10 ** read_weights("out/last.ckpt")["schedule.log_l_x"], torch.tensor(15.0)
    )


@pytest.mark.skipif(sys.platform != "linux", reason="finds the second rank through /proc")
@pytest.mark.slow
def test_sigterm_to_the_second_rank_ends_the_run():
    words = [*TINY_FIBER, "trainer=ddp", "trainer.max_epochs=9999", "out=out"]
    with _running(*words, env=LOOPBACK) as run:
        children = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
        (second,) = (
            int(pid) for pid in children if b"train.py" in Path(f"/proc/{pid}/cmdline").read_bytes()
        )
        os.kill(second, signal.SIGTERM)
        run.communicate(timeout=30)
    assert run.returncode != 0 and read_status("out") == "interrupted"


@pytest.mark.slow
def test_a_requeued_slurm_job_goes_on_in_its_own_folder_and_touches_no_other(
    uninterrupted, finished_run, cli, monkeypatch
):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked.part && mv asked.part asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    slurm = {
        "JOB_ID": "71",
        "JOB_NAME": "job",
        "NTASKS": "1",
        "NTASKS_PER_NODE": "1",
        "NNODES": "1",
    }
    for name, value in (slurm | {"PROCID": "0", "LOCALID": "0", "NODEID": "0"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with _running(*LONG_RUN) as run:
        run.send_signal(signal.SIGUSR1)
        while not Path("asked").exists():
            assert run.poll() is None, run.stderr.read()
            time.sleep(0.01)
        run.terminate()
        run.communicate(timeout=30)
    (folder,) = Path("runs").glob("*/*")
    assert Path("asked").read_text() == "requeue 71\n" and len(read_history(folder)) < 30
    assert not list(Path().rglob("hpc_ckpt*"))

    shutil.copy(folder / "last.ckpt", "hpc_ckpt_1.ckpt")  # as another program may leave one
    monkeypatch.setenv("SLURM_JOB_ID", "72")
    assert cli("train", *TINY_FIBER, "out=other")[0] == 0
    _assert_same_run("other", finished_run)
    monkeypatch.setenv("SLURM_JOB_ID", "71")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    code, output, _ = cli("train", *LONG_RUN)
    assert code == 0 and "Going on after" in output and list(Path("runs").glob("*/*")) == [folder]
    _assert_same_run(folder, uninterrupted)


def test_a_signal_ends_a_command_that_is_deep_in_native_code():
    script = (
        "import hashlib, os, pathlib, threading, paladmm.base._stopping as stopping\n"
        "from paladmm.files._atomic import atomic_file\n"
        "stopping._GRACE_SECONDS = 0.2\n"
        "with stopping.prompt_stops(), atomic_file(pathlib.Path('half')):\n"
        "    threading.Timer(0.2, os.kill, [os.getpid(), 15]).start()\n"
        "    hashlib.pbkdf2_hmac('sha512', b'a', b'b', 2**31 - 1)"  # many minutes in one call
    )
    assert run_python("-c", script, check=False).returncode == 143 and not list(Path().iterdir())


@pytest.mark.parametrize(
    "plugin",
    [
        ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "seed=0,1"],
        ["hydra/launcher=submitit_local", "seed=0,1"],
        ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "training.lr=interval(0.01,0.1)"],
    ],
    ids=["joblib", "submitit", "optuna"],
)
@pytest.mark.slow
def test_hydras_plugins_run_a_sweep(finished_run, plugin):
    done = run_python(ROOT / "train.py", "-m", *TINY_FIBER, *plugin, "out=a sweep")
    assert "2 of 2 jobs finished" in done.stdout
    losses = [json.loads(Path(f"a sweep/{k}/metrics.json").read_text())["val/loss"] for k in (0, 1)]
    with open("a sweep/summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["val/loss"]) for row in rows] == losses
    assert len({row[plugin[-1].partition("=")[0]] for row in rows}) == 2
    if "optuna" in plugin[0]:
        best = yaml.safe_load(Path("a sweep/optimization_results.yaml").read_text())["best_value"]
        assert best == min(losses) < max(losses)
    else:
        assert (
            same_weights("a sweep/0/last.ckpt", finished_run / "last.ckpt")
            and len(set(losses)) == 2
        )


@pytest.mark.slow
def test_a_sweep_gives_each_job_a_folder_and_a_wandb_run_and_marks_failures(cli, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "given")
    words = [*TINY_FIBER, "logger=wandb", f"prior._target_='{PARTS}:FailsInTraining'"]
    code, output, errors = cli("train", "-m", *words, "+prior.fail=true,false", "out=sweep")
    assert code == 1 and "1 of 2 jobs finished" in output and "Failed jobs: 0" in errors
    assert [read_status(f"sweep/{job}") for job in (0, 1)] == ["failed", "finished"]
    assert [wandb_records(f"sweep/{job}")[1] for job in (0, 1)] == [1, 0]
    runs = [wandb_runs(f"sweep/{job}")[0] for job in (0, 1)]
    assert [run.run_id for run in runs] == ["given-0", "given-1"]
    assert [run.display_name for run in runs] == ["prior.fail=True", "prior.fail=False"]
    assert runs[0].run_group == runs[1].run_group and runs[0].run_group.startswith("sweep ")
    assert "prior.fail=True  | 0 of 1" in output and Path("sweep/summary.png").exists()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["solver.iterations=3,0"], "solver.iterations"),
        (["physics.step=0.01,-1"], "step must be"),
        (["prior=l1,frame"], "needs real images"),
        (["data.sparsity=3,31"], "only 30 pulses"),
        (["seed=0,1", "trainer=slurm"], "cannot span nodes"),
        (["seed=0,1", "resume=x"], "drop -m"),
        (["training.lr=interval(0.1,1)"], "no list of values"),
    ],
)
@pytest.mark.slow
def test_a_sweep_that_cannot_work_is_refused_before_its_first_job(refused, settings, cause):
    assert cause in refused("train", "-m", *settings)
    assert not Path("runs").exists()
