import json
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import paladmm
from paladmm.cli._compose import compose_config
from paladmm.data._base import Batch, Split, select
from paladmm.physics._base import simulate
from paladmm.training._losses import sample_losses
from paladmm.training._module import UnrolledModule
from paladmm.training._optimizer import _orthogonalise
from paladmm.training._reporting import wandb_mode
from paladmm.training._setup import FIXED_TRAINER_ARGUMENTS, prepare

from .support import (
    NO_BASELINES,
    TINY_FIBER,
    image_stack,
    read_history,
    relative_error,
    same_weights,
    sparse_signals,
    wandb_records,
    widen,
)


def _module(*words):
    config, model, data = prepare(compose_config([*TINY_FIBER, *words]))
    return UnrolledModule(model, config), data


def _trainer():
    return Trainer(max_epochs=1, accelerator="cpu", **FIXED_TRAINER_ARGUMENTS)


def test_a_run_writes_its_files_and_learns(finished_run):
    names = {"best.ckpt", "last.ckpt", "metrics.json", "metrics.csv", "config.yaml", "figures"}
    assert names <= {path.name for path in finished_run.iterdir()}
    losses = [float(row["val/loss"]) for row in read_history(finished_run)]
    assert len(losses) == 3 and losses[-1] < losses[0]
    metrics = json.loads((finished_run / "metrics.json").read_text())
    assert metrics["val/loss"] == min(losses)


def test_eval_of_the_checkpoint_repeats_the_runs_results(finished_run, cli):
    code, output, _ = cli("eval", f"ckpt={finished_run}/best.ckpt", "out=a b=é")
    assert code == 0 and "fused CPU kernel" in output
    assert Path("a b=é/results.json").read_text() == (finished_run / "results.json").read_text()
    assert "solver: PyTorch" in cli("eval", f"ckpt={finished_run}", "physics.backend=torch")[1]


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("solver.iteratons=3", "did you mean iterations"),
        ("+solver.iteratons=3", "did you mean iterations"),
        ("+physics.gama=3", "did you mean gamma"),
        ("+data.sparsty=3", "did you mean sparsity"),
        ("+trainer.max_step=3", "did you mean max_steps"),
        ("sead=3", "did you mean seed"),
        ("experiment=fibre", "did you mean fiber"),
        ("experiment=missing.yaml", "missing.yaml"),
        ("prior=wavelets", "did you mean wavelet"),
        ("solver.iterations=0", "solver.iterations should be greater"),
        ("solver.iterations=true", "solver.iterations"),
        ("solver.rho=-1", "solver.rho"),
        ("solver.rho=[1,2]", "2 values for 30"),
        ("physics.step=-0.1", "step must be greater than 0"),
        ("physics.pulses=60", "must lie on the time grid"),
        ("data.sparsity=31", "only 30 pulses"),
        ("data.snr_db=nan", "data.snr_db"),
        ("data.train_snr_db=[9,1]", "lowest, highest"),
        ("prior=frame", "needs real images"),
        ("prior=wavelet", "dims=2"),
        ("evaluation=image", "is for images"),
        ("evaluation.baselines.admm.inner=0", "inner must be"),
        ("+trainer.precision=16", "cannot be set"),
        ("trainer.strategy=ddp_spawn", "use ddp"),
        ("trainer.accelerator=abacus", "abacus"),
        ("seed=1,2", "add -m"),
        ("seed", "KEY=VALUE"),
        ("hydra.run.dir=x", "out=DIR"),
        ("resume=nowhere", "nowhere"),
    ],
)
def test_a_bad_setting_gets_one_line_before_any_work(refused, setting, cause):
    assert cause in refused("train", setting)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ([], "ckpt="),
        (["ckpt=fibre"], "did you mean fiber"),
        (["ckpt=fiber", "data.test_sise=3"], "did you mean test_size"),
        (["ckpt=fiber", "solver.iterations=3"], "belongs to training"),
        (["ckpt=fiber", "sweep=noise"], "snr, mismatch"),
    ],
)
def test_a_bad_eval_setting_gets_one_line(refused, settings, cause):
    assert cause in refused("eval", *settings)


def test_the_measurement_loss_and_its_gradient_follow_the_formula():
    fiber = paladmm.Fiber()
    y = simulate(fiber, sparse_signals(2), 15.0, seed=0)
    path = [sparse_signals(2).requires_grad_() for _ in range(3)]
    misfits = [(fiber(widen(x)) - y).abs().square().sum(1) / 2 for x in path]
    expected = misfits[2] + 0.01 * (misfits[0] + misfits[1])
    found = sample_losses("measurement", fiber, path, Batch(None, y, None, 2), alpha=0.01)
    assert relative_error(found, expected) < 1e-5
    gradients = [torch.cat(torch.autograd.grad(loss.mean(), path)) for loss in (found, expected)]
    assert relative_error(*gradients) < 1e-4


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_validate_test_and_predict_work_in_inference_mode(backend):
    module, data = _module(f"physics.backend={backend}")
    trainer = _trainer()
    trainer.validate(module, data, verbose=False)
    assert 0 < module.latest["val/mse"] < 1
    trainer.test(module, data, verbose=False)
    predicted = torch.cat(trainer.predict(module, data))
    error = (predicted - data.batch(Split.TEST, range(8)).x).abs().square().mean()
    assert module.latest["test/mse"] == pytest.approx(error.item(), rel=1e-4)


def _fit_on(batch, *words):
    module, _ = _module(*words)
    validation = select(batch, slice(1, None))
    loaders = (torch.utils.data.DataLoader([part], None) for part in (batch, validation))
    _trainer().fit(module, *loaders)
    return module


@pytest.mark.parametrize("solver", ["replay", "exact"])
def test_a_diverged_sample_is_counted_and_kept_from_the_optimizer(solver):
    batch = _module()[1].batch(Split.TRAIN, range(5))
    batch.y[0] *= 1e20
    spoilt = _fit_on(batch, f"solver={solver}")
    clean = _fit_on(select(batch, slice(1, None)), f"solver={solver}")
    assert (spoilt.latest["train/diverged"], spoilt.latest["train/skipped_steps"]) == (1, 0)
    assert torch.allclose(spoilt.model.schedule._logs(), clean.model.schedule._logs())


@pytest.mark.parametrize("field", ["x", "y"])
def test_a_step_with_nothing_to_learn_from_changes_nothing(field):
    untrained, data = _module()
    batch = data.batch(Split.TRAIN, range(3))
    getattr(batch, field).fill_(torch.nan)
    module = _fit_on(batch)
    assert module.latest["train/skipped_steps"] == 1
    assert torch.equal(module.model.schedule._logs(), untrained.model.schedule._logs())
    assert not module.trainer.optimizers[0].state


def test_muon_brings_singular_values_near_one_and_keeps_the_directions():
    update = torch.randn(8, 4, 3, 3) * torch.logspace(0, -1.5, 8).view(8, 1, 1, 1)
    left, _, right = torch.linalg.svd(update.flatten(1), full_matrices=False)
    assert torch.linalg.matrix_norm(_orthogonalise(update).flatten(1) - left @ right, 2) < 0.35


@pytest.mark.parametrize("solver", ["replay", "exact"])
@pytest.mark.parametrize("prior", ["l1", "wavelet", "shrinkage", "frame", "cnn", "denoiser"])
def test_priors_and_differentiations_combine_freely(prior, solver):
    np.save("stack.npy", image_stack(12, side=8))
    words = ["experiment=image_cnn", f"prior={prior}", f"solver={solver}", *NO_BASELINES]
    words += ["data.source=stack.npy", "data.crop=8", "solver.lam=0.003", "data.batch_size=2"]
    sizes = ["data.train_size=4", "data.val_size=4", "data.test_size=4"]
    config, model, data = prepare(compose_config([*words, *sizes]))
    before = {name: weight.clone() for name, weight in model.named_parameters()}
    _trainer().fit(UnrolledModule(model, config), data)
    still = {name for name, weight in model.named_parameters() if torch.equal(weight, before[name])}
    assert still <= ({"schedule.log_lam"} if prior == "denoiser" else set())


def test_the_same_seed_gives_the_same_weights_with_any_number_of_workers(finished_run, cli):
    cli("train", *TINY_FIBER, "seed=0", "data.workers=2", "out=workers")
    cli("train", *TINY_FIBER, "seed=1", "out=other")
    assert same_weights(finished_run / "last.ckpt", "workers/last.ckpt")
    assert not same_weights(finished_run / "last.ckpt", "other/last.ckpt", 1e-4)


def test_an_offline_wandb_run_holds_what_the_csv_holds(cli):
    assert cli("train", *TINY_FIBER, "logger=wandb", "out=out")[0] == 0
    logged, exit_code = wandb_records("out")
    assert exit_code == 0
    for row, written in zip(logged[:-1], read_history("out"), strict=True):
        assert {"train/loss", "val/mse", "schedule/rho/3"} <= set(written)
        assert {key: row[key] for key in written} == {k: float(v) for k, v in written.items()}
    assert logged[-1]["test/mse"] == json.loads(Path("out/metrics.json").read_text())["test/mse"]
    (folder,) = Path("out/wandb").glob("offline-run-*")
    assert (folder / "files" / logged[0]["val/examples/path"]).is_file()


def test_wandb_goes_online_only_with_a_key(monkeypatch, tmp_path):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_BASE_URL", "http://localhost:8080")
    assert wandb_mode("auto") == wandb_mode("online") == "offline"
    Path(".netrc").write_text("machine localhost:8080 login user password placeholder")
    assert (wandb_mode("auto"), wandb_mode("offline")) == ("online", "offline")


def test_wandb_writes_into_the_run_after_the_working_folder_changed(cli, monkeypatch, tmp_path):
    for place in (tmp_path / "first", tmp_path / "second"):
        place.mkdir()
        monkeypatch.chdir(place)
        assert cli("train", *TINY_FIBER, "trainer.max_epochs=1", "logger=wandb", "out=out")[0] == 0
        assert wandb_records("out")[1] == 0
