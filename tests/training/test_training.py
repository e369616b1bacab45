import json
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer

import paladmm
from paladmm.data._batch import Batch, Split, select
from paladmm.physics._base import simulate
from paladmm.solvers.posing._problem import Problem
from paladmm.training._losses import Case, Loss
from paladmm.training._module import UnrolledModule, epoch_row
from paladmm.training._muon import _orthogonalise
from paladmm.training._options import options_in
from paladmm.training._recipes import prepare
from paladmm.training.experiments._compose import compose_config

from ..support import (
    NO_BASELINES,
    TINY_FIBER,
    image_stack,
    read_history,
    read_status,
    relative_error,
    run_python,
    same_weights,
    sparse_signals,
    widen,
)

pytestmark = pytest.mark.usefixtures("blank_figures")


def _module(*words):
    config, model, data = prepare(compose_config([*TINY_FIBER, *words]))
    return UnrolledModule(model, **options_in(config.model_dump())), data


def _trainer():
    return Trainer(
        max_epochs=1,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        num_sanity_val_steps=0,
    )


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
    summed = cli("eval", f"ckpt={finished_run}", "evaluation.mse_per_entry=false")[1]
    assert "MSE per entry" in output and "MSE per sample" in summed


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
        ("+trainer.precision=16", "vanish in 16 bits"),
        ("+trainer.limit_val_batches=0", "best.ckpt is chosen"),
        ("+trainer.logger=false", "logger group"),
        ("physics.step=1e-9", "past the limit"),
        ("physics.grid_points=1000000000", "past the limit"),
        ("solver.iterations=100000000", "past the limit"),
        ("data.test_size=100000000000", "past the limit"),
        ("evaluation.baselines.admm.inner=100000000", "past the limit"),
        ("evaluation.metrics=[mes]", "evaluation.metrics"),
        ("logger=[csv,tensorbored]", "did you mean tensorboard"),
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
        (["ckpt=fiber", "solver.rho=3"], "belongs to training"),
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
    case = Case(None, Problem(fiber, y, None, None), Batch(None, y, None, 2), None)
    found = Loss("measurement")(case, path, alpha=0.01)
    assert relative_error(found, expected) < 1e-5
    gradients = [torch.cat(torch.autograd.grad(loss.mean(), path)) for loss in (found, expected)]
    assert relative_error(*gradients) < 1e-4


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_validate_test_and_predict_work_in_inference_mode(backend):
    module, data = _module(f"physics.backend={backend}")
    trainer = _trainer()
    trainer.validate(module, data, verbose=False)
    assert 0 < trainer.callback_metrics["val/mse"] < 1
    (tested,) = trainer.test(module, data, verbose=False)
    predicted = torch.cat(trainer.predict(module, data))
    error = (predicted - data.batch(Split.TEST, range(8)).x).abs().square().mean()
    assert tested["test/mse"] == pytest.approx(error.item(), rel=1e-4)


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
    assert (epoch_row(spoilt)["train/diverged"], epoch_row(spoilt)["train/skipped_steps"]) == (1, 0)
    assert torch.allclose(spoilt.model.schedule._logs(), clean.model.schedule._logs())


@pytest.mark.parametrize(("field", "cause"), [("x", "NaN or infinite"), ("y", "sample diverged")])
@pytest.mark.slow
def test_a_run_with_nothing_to_learn_from_changes_nothing_and_says_why(field, cause):
    (module, data), untrained = _module(), _module()[0]
    batch, trainer = data.batch(Split.TRAIN, range(3)), _trainer()
    getattr(batch, field).fill_(torch.nan)
    with pytest.raises(paladmm.InputError, match=f"nothing was learned.*{cause}"):
        trainer.fit(module, torch.utils.data.DataLoader([batch] * 200, None))
    assert torch.equal(module.model.schedule._logs(), untrained.model.schedule._logs())
    assert not trainer.optimizers[0].state and trainer.global_step < 100


def test_a_nan_validation_loss_ends_the_run():
    module, data = _module()
    batch = data.batch(Split.VAL, range(3))
    batch.x[1] = torch.nan
    with pytest.raises(paladmm.InputError, match="validation loss is nan"):
        _trainer().fit(module, data.train_dataloader(), torch.utils.data.DataLoader([batch], None))


def test_a_command_that_learned_nothing_ends_as_failed(cli):
    code, _, errors = cli("train", *TINY_FIBER, "solver.l_x=0.01", "solver.rho=0.01", "out=out")
    assert (code, read_status("out")) == (2, "failed") and "every sample diverged" in errors


def test_muon_brings_singular_values_near_one_and_keeps_the_directions():
    update = torch.randn(8, 4, 3, 3) * torch.logspace(0, -1.5, 8).view(8, 1, 1, 1)
    left, _, right = torch.linalg.svd(update.flatten(1), full_matrices=False)
    assert (
        torch.linalg.matrix_norm(_orthogonalise(update[None])[0].flatten(1) - left @ right, 2)
        < 0.35
    )


@pytest.mark.parametrize("solver", ["replay", "exact"])
@pytest.mark.parametrize("prior", ["l1", "wavelet", "shrinkage", "frame", "cnn", "denoiser", "tv"])
def test_priors_and_differentiations_combine_freely(prior, solver):
    np.save("stack.npy", image_stack(12, side=8))
    words = ["experiment=image_cnn", f"prior={prior}", f"solver={solver}", *NO_BASELINES]
    words += ["data.source=stack.npy", "data.crop=8", "solver.lam=0.003", "data.batch_size=2"]
    sizes = ["data.train_size=4", "data.val_size=4", "data.test_size=4"]
    config, model, data = prepare(compose_config([*words, *sizes]))
    before = {name: weight.clone() for name, weight in model.named_parameters()}
    _trainer().fit(UnrolledModule(model, **options_in(config.model_dump())), data)
    still = {name for name, weight in model.named_parameters() if torch.equal(weight, before[name])}
    assert still <= ({"schedule.log_lam"} if prior == "denoiser" else set())


@pytest.mark.slow
def test_the_same_seed_gives_the_same_weights_with_any_number_of_workers(finished_run, cli):
    cli("train", *TINY_FIBER, "seed=0", "data.workers=2", "out=workers")
    cli("train", *TINY_FIBER, "seed=1", "out=other")
    assert same_weights(finished_run / "last.ckpt", "workers/last.ckpt")
    assert not same_weights(finished_run / "last.ckpt", "other/last.ckpt", 1e-4)


@pytest.mark.slow
def test_max_steps_ends_with_a_validation_of_the_last_weights(cli, finished_run):
    for steps, epochs in ((2, 1), (4, 2)):
        assert cli("train", *TINY_FIBER, f"+trainer.max_steps={steps}", f"out={steps}")[0] == 0
        rows = read_history(str(steps))
        assert len({row["val/loss"] for row in rows}) == len(rows) == epochs
        assert torch.load(f"{steps}/last.ckpt", weights_only=True)["global_step"] == steps
        scores = paladmm.UnrolledModule.load_from_checkpoint(f"{steps}/last.ckpt")
        (found,) = _trainer().validate(scores, _module()[1], verbose=False)
        assert found["val/loss"] == pytest.approx(float(rows[-1]["val/loss"]), rel=1e-5)


def test_validation_can_be_rare_but_the_last_epoch_has_one(cli, finished_run):
    assert cli("train", *TINY_FIBER, "+trainer.check_val_every_n_epoch=2", "out=out")[0] == 0
    expected = [row["val/loss"] for row in read_history(finished_run)]
    assert [row["val/loss"] for row in read_history("out")] == ["", *expected[1:]]


def test_fast_dev_run_saves_nothing(cli):
    code, output, _ = cli("train", *TINY_FIBER, "+trainer.fast_dev_run=true")
    assert code == 0 and "nothing was saved" in output and not list(Path().iterdir())


@pytest.mark.slow
def test_double_precision_trains_as_single_does_and_stays_double(cli, finished_run):
    assert cli("train", *TINY_FIBER, "+trainer.precision=64-true", "out=out")[0] == 0
    assert paladmm.load("out").schedule.log_rho.dtype == torch.float64
    assert same_weights("out/last.ckpt", finished_run / "last.ckpt", 1e-4)


@pytest.mark.slow
def test_the_profiler_reports():
    done = run_python("-m", "paladmm", "train", *TINY_FIBER, "+trainer.profiler=simple")
    assert "run_training_batch" in done.stdout + done.stderr


@pytest.mark.slow
def test_lightnings_callbacks_run_and_survive_a_resume(cli):
    words = ["callbacks=[early_stopping,model_checkpoint,lr_monitor]", "out=out"]
    words += ["callbacks.early_stopping.min_delta=9", "callbacks.early_stopping.patience=3"]
    assert cli("train", *TINY_FIBER, *words, "trainer.max_epochs=2")[0] == 0
    for _ in range(2):
        assert cli("train", "resume=out", "trainer.max_epochs=9")[0] == 0
        assert len(read_history("out")) == 4
    saved = list(Path("out/checkpoints").iterdir())
    assert len(saved) == 3 and paladmm.load(saved[0]).schedule.iterations == 4
    assert "lr-AdamMuon/schedule" in Path("out/csv/version_0/metrics.csv").read_text()
