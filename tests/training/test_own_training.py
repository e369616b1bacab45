"""One's own iteration, loss, optimizer and scheduler, and starting from a checkpoint."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from skimage.metrics import structural_similarity

import paladmm
from paladmm import InputError
from paladmm.data._batch import Batch
from paladmm.training._losses import Case
from paladmm.training.experiments._compose import compose_config

from ..support import ROOT, TINY_FIBER, image_stack, read_history, same_weights, smooth_images
from .test_lightning_tools import _fitted, _loader, _module, _trainer, _weights

pytestmark = pytest.mark.usefixtures("blank_figures")
TINY = [*TINY_FIBER, "training.error_bars=false"]


def cubed(estimate, x):
    return (estimate - x).abs().pow(3).sum(1)


def _losses(loss, estimate, x):
    model = paladmm.Model(paladmm.PeronaMalik(), paladmm.L1(), paladmm.Ista())
    module = paladmm.UnrolledModule(model, loss=loss)
    return module._loss(Case(model, None, Batch(x, x, None, 0), module._scorer), [estimate])


def test_the_named_losses_and_their_sum_are_the_fields():
    x, estimate = smooth_images(2, 12, 12), smooth_images(2, 12, 12)
    pairs = zip(x.numpy(), estimate.numpy(), strict=True)
    ssim = torch.tensor([structural_similarity(*p, channel_axis=0, data_range=1) for p in pairs])
    l1 = (estimate - x).abs().mean((1, 2, 3))
    found = _losses({"l1": 2, "ssim": 0.1}, estimate, x)
    assert torch.allclose(found, 2 * l1 + 0.1 * (1 - ssim.float()), atol=1e-5)
    assert torch.allclose(_losses(torch.nn.L1Loss(), estimate, x), l1)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        ("msse", "did you mean mse"),
        ({"l1": -1}, "weight"),
        (lambda estimate, x: estimate - x, "one real value a sample"),
        (lambda estimate, x: (estimate - x).detach().sum((1, 2, 3)), "detaches"),
        ("lpips", "31 pixels"),
    ],
)
def test_a_loss_that_cannot_work_is_refused(loss, cause):
    with pytest.raises(InputError, match=cause):
        _losses(loss, smooth_images(2, 8, 8).requires_grad_(), smooth_images(2, 8, 8))


def test_a_checkpoint_records_the_objects_that_were_used():
    optimizer = functools.partial(torch.optim.AdamW, weight_decay=0.5)
    scheduler = functools.partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5)
    module = _fitted(_module(loss=cubed, optimizer=optimizer, scheduler=scheduler))
    (group,) = module.trainer.optimizers[0].param_groups
    assert (group["lr"], group["weight_decay"]) == (0.0025, 0.5)
    module.trainer.save_checkpoint("c.ckpt")
    config = paladmm.load("c.ckpt").config
    assert config["training"]["loss"].endswith(".cubed") and not config["training"]["decay"]
    assert config["optimizer"]["weight_decay"] == 0.5 and config["scheduler"]["gamma"] == 0.5
    with pytest.raises(InputError, match="trust"):
        paladmm.UnrolledModule.load_from_checkpoint("c.ckpt")
    again = paladmm.UnrolledModule.load_from_checkpoint("c.ckpt", loss=cubed)
    assert type(again.configure_optimizers()[0][0]) is torch.optim.AdamW


@pytest.mark.parametrize("decay", [True, False])
@pytest.mark.parametrize("hook", ["on_fit_start", "on_train_start", "on_train_epoch_start"])
def test_a_rate_that_a_callback_sets_is_the_one_used(decay, hook):
    def slow(trainer, module):
        trainer.optimizers[0].param_groups[0]["lr"] = 1e-5

    def note(trainer, module, optimizer):
        used.add(optimizer.param_groups[0]["lr"])

    used = set()
    _fitted(
        _module(decay=decay),
        pl.callbacks.LambdaCallback(on_before_optimizer_step=note, **{hook: slow}),
    )
    assert used == {1e-5}


def test_a_subclass_trains_a_network_after_the_solver():
    class Refined(paladmm.UnrolledModule):
        def __init__(self, model):
            super().__init__(model)
            self.gain = torch.nn.Parameter(torch.ones(30))

        def training_step(self, batch, batch_idx):
            x, y = batch
            return cubed(self.gain * self.model.unroll(y)[-1], x).mean()

    module = _fitted(_module(Refined))
    assert (module.gain != 1).all() and (_weights(module) != _weights(_module())).any()


@pytest.mark.parametrize("own_data", [True, False])
def test_a_model_that_is_trained_on_describes_its_new_data(own_data):
    model = paladmm.load("fiber_fast")
    data = paladmm.SparseDataModule(model.physics, snr_db=3, sparsity=5, train_size=4, val_size=4)
    trainer = _trainer(max_epochs=1)
    trainer.fit(paladmm.UnrolledModule(model), data if own_data else _loader(3.0))
    trainer.save_checkpoint("c.ckpt")
    tuned = paladmm.load("c.ckpt")
    assert tuned.config["data"].get("sparsity") == (5 if own_data else None)
    assert tuned.domain.snr_db == ([3, 3] if own_data else None)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["iteration=ista", "solver.rho=3"], "means nothing to PA-ISTA"),
        (["iteration=ista", "iteration.iterations=3"], "K is solver.iterations"),
        (["iteration=ista", "iteration.rat=3"], "did you mean rate"),
        (["iteration=ista", "solver=metric"], "no other iteration"),
        (["iteration._target_=paladmm.L1"], "subclass of paladmm.Iteration"),
        (["optimizer._target_=torch.optim.SGD", "optimizer.lr=1"], "training.lr"),
        (["optimizer._target_=torch.optim.SGD", "optimizer.betas=1"], "betas"),
        (["scheduler._target_=torch.optim.lr_scheduler.StepLR"], "step_size"),
        (["training.loss={l2:1}"], "unknown training.loss"),
        (["init=fiber_learned", "experiment=fiber"], "do not fit"),
        (["init=fiber"], "solver.iterations must stay 30, not 4"),
        (["init=fiber", "solver.rho=2"], "starting value"),
        ([f"init={ROOT}/tests/fixtures/format_6/last.ckpt", "iteration.rate=1"], "starting value"),
        (["init=fiber", "prior=tv"], "cannot change with init"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_before_any_folder(refused, words, cause):
    assert cause in refused("train", *TINY, *words, "out=run") and not Path("run").exists()


@pytest.mark.slow
def test_ones_own_parts_train_resume_and_are_evaluated(cli, refused):
    shutil.copy(ROOT / "examples" / "own_algorithm.py", "mine.py")
    Path("more.py").write_text(
        "import pytorch_lightning as pl\n"
        "def cubed(estimate, x): return (estimate - x).abs().pow(3).sum(1)\n"
        "class Log(pl.Callback):\n"
        "    def on_validation_epoch_end(self, _, module): module.log('val/mine', 1.5)\n"
    )
    words = [*TINY_FIBER, "iteration._target_=mine.py:Fista", "iteration.rate=0.01"]
    words += [r"training.loss={more.py\:cubed:1,l1:0.5}", "+callbacks.log._target_=more.py:Log"]
    words += [
        "optimizer._target_=torch.optim.AdamW",
        "scheduler.patience=0",
        "scheduler.threshold=0.9",
    ]
    words += ["scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau"]
    assert cli("train", *words, "trainer.max_epochs=4", "out=whole")[0] == 0
    assert cli("train", *words, "trainer.max_epochs=2", "out=run")[0] == 0
    assert "trust" in refused("train", "resume=run")
    assert cli("train", "resume=run", "trainer.max_epochs=4", "--trust")[0] == 0
    assert same_weights("run/last.ckpt", "whole/last.ckpt")
    last = read_history("run")[-1]
    assert last["val/mine"] == "1.5" and "schedule/beta/3" in last
    assert "trust" in refused("eval", "ckpt=run") and "trust" in refused("train", "init=run")
    code, table, _ = cli("eval", "ckpt=run", "--iteration", "mine.py:Fista", "out=e")
    assert code == 0 and "My FISTA" in Path("e/results.md").read_text()
    lower, upper = paladmm.load("run", trust=True).interval(_loader(15.0).dataset.tensors[1])
    assert (lower.real < upper.real).all()


@pytest.mark.slow
def test_init_starts_from_the_weights_and_the_config_and_describes_the_new_training():
    words = [word for word in TINY if not word.startswith("solver")]
    words += ["init=fiber_fast", "training.lr=1e-9", "training.prior_lr=1e-9", "physics.gamma=1.5"]
    paladmm.train(overrides=[*words, "data.train_snr_db=null", "data.snr_db=9"], out="run")
    assert same_weights("run/best.ckpt", ROOT / "checkpoints" / "fiber_fast.ckpt", 1e-6)
    tuned = paladmm.load("run")
    assert (tuned.physics.gamma, tuned.domain.snr_db) == (1.5, [9, 9])


@pytest.mark.parametrize("first", ["experiment=image_frame", "init=image_frame"])
def test_measurements_replace_an_experiments_data_and_loss(first):
    np.save("y.npy", image_stack(2))
    config = compose_config([first, "data=arrays", "data.measured=y.npy"])
    assert config.training.loss == "r2r" and config.training.samples == 6 * 1840
    assert config.data["batch_size"] == 16 and config.data["snr_db"] is None


class Normalised(paladmm.Ista):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.norm = torch.nn.BatchNorm1d(30)

    def step(self, state, p, gradient, prox):
        x = super().step(state, p, gradient, prox)["x"]
        return {"x": x + 1e-3 * self.norm(x.real)}


@pytest.mark.parametrize("differentiation", ["replay", "exact"])
def test_only_the_pass_that_is_trained_on_moves_running_statistics(differentiation):
    x, y = _loader().dataset.tensors
    y[0] *= 1e20
    model = paladmm.Model(paladmm.Fiber(), paladmm.L1(), Normalised(iterations=3))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 8)
    _trainer(max_epochs=1).fit(
        paladmm.UnrolledModule(model, differentiation=differentiation), loader
    )
    norm = model.schedule.norm
    assert norm.num_batches_tracked == 3 and norm.running_var.isfinite().all()


def test_a_loss_object_must_be_given_again():
    _fitted(_module(loss=functools.partial(cubed))).trainer.save_checkpoint("c.ckpt")
    with pytest.raises(InputError, match="give it as loss="):
        paladmm.UnrolledModule.load_from_checkpoint("c.ckpt", trust=True)


def test_init_takes_no_account_and_no_folder_from_a_strangers_checkpoint():
    content = torch.load(ROOT / "checkpoints" / "fiber.ckpt", weights_only=True)
    content["config"]["name"] = "../../elsewhere"
    content["config"]["logger"] = {
        "wandb": True,
        "mode": "online",
        "entity": "x",
        "log_model": True,
    }
    torch.save(content, "c.ckpt")
    config = compose_config(["init=c.ckpt"])
    assert (config.name, config.logger.mode, config.logger.entity) == ("elsewhere", "auto", None)
    assert config.logger.wandb and not config.logger.log_model


def test_init_imports_nothing_without_trust():
    Path("theirs.py").write_text("open('ran', 'w').close()")
    content = torch.load(ROOT / "checkpoints" / "fiber.ckpt", weights_only=True)
    content["config"]["iteration"] = {"_target_": "theirs.py:Mine"}
    torch.save(content, "c.ckpt")
    with pytest.raises(InputError, match="trust"):
        compose_config(["init=c.ckpt", "solver.train_lam=true"])
    assert not Path("ran").exists()


def test_a_batch_of_one_sample_that_batch_norm_refuses_is_named():
    model = paladmm.Model(paladmm.Fiber(), paladmm.L1(), Normalised(iterations=3))
    loader = torch.utils.data.DataLoader(_loader().dataset, 15)
    with pytest.raises(InputError, match="batch of one sample.*batch size"):
        _trainer().fit(paladmm.UnrolledModule(model), loader)


def test_a_scheduler_that_runs_out_of_steps_is_named():
    kind = torch.optim.lr_scheduler.OneCycleLR
    scheduler = functools.partial(kind, max_lr=0.01, total_steps=2, interval="step")
    with pytest.raises(InputError, match="OneCycleLR fails after step 3"):
        _fitted(_module(scheduler=scheduler))


class InColour(paladmm.Ista):
    def step(self, state, p, gradient, prox):
        return {"x": torch.nn.functional.conv2d(state["x"], torch.ones(3, 3, 1, 1))}


@pytest.mark.parametrize("lam", ["auto", 0.1])
def test_layers_that_do_not_fit_the_signals_are_refused(refused, lam):
    np.save("grey.npy", image_stack(12)[..., :1])
    words = ["experiment=image_paper", "data.source=grey.npy", "data.train_size=4"]
    words += ["data.val_size=2", "data.test_size=2"]
    words += [f"iteration._target_={__name__}.InColour", f"iteration.lam={lam}"]
    assert "fails on signals of shape (1, 32, 32)" in refused("train", *words)


def test_a_grey_picture_is_refused_by_layers_for_colour():
    model = paladmm.load("image_paper")
    model.prior.prox = lambda v, tau: torch.nn.functional.conv2d(v, torch.ones(3, 3, 1, 1))
    with pytest.raises(InputError, match="trained on 3 channels, and fails on 1"):
        model.restore(torch.rand(1, 1, 16, 16))


def test_a_prior_that_exits_ends_a_training_with_an_error(refused):
    Path("leaves.py").write_text("import sys\nsys.exit(0)")
    assert "called sys.exit(0)" in refused(
        "train", "experiment=fiber", "prior._target_=leaves.py:P"
    )
