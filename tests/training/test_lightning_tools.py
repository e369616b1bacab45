"""Lightning's Tuner, callbacks and hooks, on the module."""

import json
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks
from pytorch_lightning.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

import paladmm
from paladmm.data._batch import Batch
from paladmm.physics._base import simulate
from paladmm.physics._per_sample import EachSample

from ..support import TINY_FIBER, read_history, same_weights, sparse_signals

pytestmark = pytest.mark.usefixtures("blank_figures")


def _module(kind=paladmm.UnrolledModule, physics=None, **options):
    schedule = paladmm.Schedule(30, 10, 8, iterations=3, train_lam=True)
    return kind(paladmm.Model(physics or paladmm.Fiber(), paladmm.L1(), schedule), **options)


def _loader(snr_db=20.0):
    torch.manual_seed(1)
    x = sparse_signals(16)
    return DataLoader(TensorDataset(x, simulate(paladmm.Fiber(), x, snr_db, seed=0)), 8)


def _trainer(*own, **options):
    defaults = {"max_epochs": 2, "logger": False, "enable_checkpointing": False}
    return pl.Trainer(accelerator="cpu", callbacks=list(own), **defaults | options)


def _weights(module):
    return module.model.schedule._logs().detach()


def _fitted(module, *own, **options):
    _trainer(*own, **options).fit(module, _loader(), _loader())
    return module


def test_replay_solves_each_iteration_once_even_if_a_sample_diverges():
    class Counted(paladmm.Fiber):
        calls = 0

        def gradient(self, x, y):
            Counted.calls += 1
            return super().gradient(x, y)

    x, y = (part[:4] for part in _loader().dataset.tensors)
    y[0] *= 1e20
    module, trainer = _module(physics=Counted(), differentiation="replay"), _trainer(max_epochs=1)
    trainer.fit(module, DataLoader(TensorDataset(x, y), 4))
    assert (Counted.calls, trainer.callback_metrics["train/diverged"]) == (3, 1)


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_each_loader_is_scored_on_its_own(stage):
    run, key = getattr(_trainer(), stage), "val/mse" if stage == "validate" else "test/mse"
    both = run(_module(), [_loader(20.0), _loader(0.0)])[0]
    alone = [run(_module(), _loader(snr_db))[0][key] for snr_db in (20.0, 0.0)]
    assert [both[f"{key}/dataloader_idx_{k}"] for k in (0, 1)] == alone and key not in both
    assert alone[1] > 2 * alone[0]


def test_a_monitor_follows_the_first_of_several_loaders():
    trainer = _trainer(callbacks.EarlyStopping("val/loss"))
    trainer.fit(_module(), _loader(), [_loader(20.0), _loader(0.0)])
    logged = trainer.callback_metrics
    assert logged["val/loss"] == logged["val/loss/dataloader_idx_0"]


@pytest.mark.parametrize("as_callback", [False, True])
@pytest.mark.slow
def test_the_rate_that_the_tuner_finds_is_used_and_saved(as_callback):
    module, search = _module(), {"min_lr": 1e-4, "max_lr": 0.05, "early_stop_threshold": None}
    trainer = _trainer(
        *[callbacks.LearningRateFinder(num_training_steps=20, **search)][:as_callback]
    )
    trainer.fit_loop.max_epochs = 12
    if not as_callback:
        Tuner(trainer).lr_find(module, _loader(), num_training=20, **search)
    trainer.fit(module, _loader())
    trainer.save_checkpoint("tuned.ckpt")
    found = module.hparams.lr
    assert found != 0.01 and paladmm.load("tuned.ckpt").config["training"]["lr"] == found
    assert trainer.optimizers[0].param_groups[0]["peak_lr"] == found
    if not as_callback:
        assert torch.equal(_weights(module), _weights(_fitted(_module(lr=found), max_epochs=12)))


def test_the_tuner_scales_a_datamodules_batches():
    module, trainer = _module(), _trainer()
    data = paladmm.SparseDataModule(module.model.physics, train_size=64, val_size=4, batch_size=2)
    size = Tuner(trainer).scale_batch_size(module, datamodule=data, max_trials=2, margin=0.0)
    trainer.fit(module, data)
    assert 2 < size == data.settings.batch_size < 64 and trainer.global_step == 2 * 64 // size


def test_a_checkpoint_holds_the_average_that_was_scored_and_resumes_with_both():
    def average():
        return callbacks.EMAWeightAveraging(decay=0.8)

    best, options = callbacks.ModelCheckpoint(monitor="val/loss"), {"enable_checkpointing": True}
    _fitted(_module(decay=False), average(), best, **options)
    opened = paladmm.UnrolledModule.load_from_checkpoint(best.best_model_path)
    (scored,) = _trainer().validate(opened, _loader())
    assert scored["val/loss"] == pytest.approx(best.best_model_score.item(), rel=1e-6)
    assert not torch.equal(_weights(opened), _weights(_fitted(_module(decay=False))))
    resumed = _module(decay=False)
    _trainer(average(), max_epochs=4).fit(resumed, _loader(), ckpt_path=best.best_model_path)
    whole = _fitted(_module(decay=False), average(), max_epochs=4)
    assert torch.equal(_weights(resumed), _weights(whole))


@pytest.mark.parametrize(
    "callback",
    [
        "EMAWeightAveraging,decay:0.8",
        "StochasticWeightAveraging,swa_lrs:0.02,swa_epoch_start:2,annealing_epochs:1",
    ],
)
@pytest.mark.slow
def test_a_run_saves_and_returns_the_average_that_it_scored(callback, finished_run):
    word = f"+callbacks.average={{_target_:pytorch_lightning.callbacks.{callback}}}"
    run = paladmm.train("fiber", [*TINY_FIBER, word], out="out")
    data = paladmm.SparseDataModule(run.model.physics, val_size=9)
    for model in (run.model, paladmm.load("out"), paladmm.train(resume="out").model):
        (scored,) = _trainer().validate(paladmm.UnrolledModule(model), data)
        assert scored["val/loss"] == pytest.approx(run.metrics["val/loss"], rel=1e-5)
    assert json.loads(Path("out/metrics.json").read_text()) == run.metrics
    assert not same_weights("out/best.ckpt", finished_run / "best.ckpt", 1e-4)
    assert "Sto" not in callback or not same_weights("out/best.ckpt", "out/last.ckpt", 1e-4)
    assert len(read_history("out")) == 3


@pytest.mark.parametrize("each", [False, True])
def test_predict_uses_a_batchs_own_physics(each):
    module, other, x = _module(), paladmm.Fiber(beta2=-5.0), sparse_signals(2)
    batch = Batch(x, y := other(x), None, 2, EachSample([other] * 2) if each else other)
    (found,) = _trainer().predict(module, DataLoader([batch], None))
    assert torch.allclose(found, _module(physics=other).model.restore(y), atol=1e-5)
    assert not torch.allclose(found, module.model.restore(y), atol=0.1)


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW])
def test_a_subclass_brings_its_own_optimizer_and_scheduler(kind):
    class Own(paladmm.UnrolledModule):
        def configure_optimizers(self):
            optimizer = kind(self.parameters(), self.hparams.lr)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]

    module = _fitted(_module(Own))
    assert module.trainer.optimizers[0].param_groups[0]["lr"] == 0.0025
    assert not torch.equal(_weights(module), _weights(_module()))


@pytest.mark.parametrize(
    "hook",
    [
        *("setup", "configure_callbacks", "on_fit_start", "on_train_start", "on_train_end"),
        *("on_train_epoch_start", "on_train_epoch_end", "on_train_batch_end", "on_after_backward"),
        *("on_before_optimizer_step", "on_validation_epoch_start", "on_validation_epoch_end"),
    ],
)
@pytest.mark.slow
def test_a_hook_can_be_overridden_without_calling_ours(hook):
    own = _fitted(_module(type("Own", (paladmm.UnrolledModule,), {hook: lambda *_, **__: None})))
    plain = _fitted(_module())
    assert torch.equal(_weights(own), _weights(plain))
    assert own.trainer.callback_metrics == plain.trainer.callback_metrics


@pytest.mark.parametrize(
    "make",
    [
        lambda: callbacks.DeviceStatsMonitor(cpu_stats=False),
        lambda: callbacks.GradientAccumulationScheduler({0: 1}),
        lambda: callbacks.LambdaCallback(on_train_end=lambda *_: None),
        lambda: callbacks.ModelSummary(max_depth=3),
        lambda: callbacks.OnExceptionCheckpoint("."),
        lambda: callbacks.Timer("00:01:00:00"),
        lambda: callbacks.TQDMProgressBar(),
        lambda: callbacks.LearningRateMonitor(log_momentum=True, log_weight_decay=True),
        lambda: callbacks.SpikeDetection(),
    ],
)
@pytest.mark.slow
def test_a_callback_that_only_watches_changes_nothing(make):
    watched = _fitted(
        _module(), make(), logger=pl.loggers.CSVLogger("."), enable_checkpointing=True
    )
    assert torch.equal(_weights(watched), _weights(_fitted(_module())))
