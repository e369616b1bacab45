"""The LightningModule around an unrolled solver.

A training step is the paper's Algorithm 1: a store pass that solves the PDE and builds no graph,
and then a replay pass that builds the graph and solves no PDE.
"""

import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._devices import keep_buffers
from paladmm.base._errors import InputError, first_line, require_choice
from paladmm.base._schema import validated
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, model_for, pose_batch, select
from paladmm.data._recorrupting import recorrupted
from paladmm.evaluation._means import Summary
from paladmm.evaluation._metrics import Scorer, or_start
from paladmm.models._checkpoint import domain_in, model_in, read_checkpoint
from paladmm.models._config import Training
from paladmm.models._model import Model
from paladmm.models._scale import units_of
from paladmm.models._solving import solver_of, with_physics
from paladmm.physics._per_sample import EachSample
from paladmm.solvers._loop import Status, run
from paladmm.solvers.posing._problem import Problem

from ._checks import explained_failures
from ._intake import noise_of_loader, read_batch, ready_model, take_batch
from ._losses import Case, Loss
from ._optimizer import (
    Factory,
    StepDecay,
    build_optimizer,
    build_scheduler,
    rates_in,
    weight_groups,
)
from ._options import OPTIONS, SCORING, as_our_checkpoint, check_options, module_weights, options_in
from ._tally import Tally


class UnrolledModule(LightningModule):
    """Trains a `Model`'s schedule and prior on batches of (x, y), under any Lightning Trainer.

    It logs `train/loss_step`, and for each epoch `train/*`, `val/*` and `schedule/*`. The options
    are the config's `training` keys, `solver.differentiation`, and how `evaluation` scores.

    Args:
        loss: a name, a `function(estimate, x)` that gives one value a sample, or a dict from such
            to their weights. By default "mse"; or "r2r", where there are measurements alone.
        optimizer, scheduler: a class, a `functools.partial` of one, or the config's section.
        metrics: names, or torchmetrics' objects.

    >>> import paladmm
    >>> schedule = paladmm.Schedule(15, 10, 8, iterations=10, train_lam=True)
    >>> module = UnrolledModule(paladmm.Model(paladmm.Fiber(), paladmm.L1(), schedule), lr=0.02)
    """

    def __init__(
        self,
        model: Model,
        *,
        loss: Any = None,
        alpha: float = 0.0,
        lr: float = 1e-2,
        prior_lr: float = 1e-2,
        muon_lr: float | None = None,
        decay: bool = True,
        clip: float | None = 1.0,
        optimizer: Any = None,
        scheduler: Any = None,
        differentiation: str = "exact",
        metrics: Sequence[Any] = ("mse",),
        mse_per_entry: bool = True,
        clamp: Sequence[float] | None = None,
        data_range: Sequence[float] | None = None,
        lpips_backbone: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"model must be a paladmm.Model, got a {type(model).__name__}")
        if optimizer and muon_lr:
            raise InputError("muon_lr is for the default optimizer; set training.muon_lr=null")
        require_choice("differentiation", differentiation, ("replay", "exact"))
        self.model = model
        self._loss, self._is_loss_open = Loss("mse" if loss is None else loss), loss is None
        self._optimizer = Factory("optimizer", optimizer) if optimizer else None
        self._scheduler = Factory("scheduler", scheduler) if scheduler else None
        scoring = {"mse_per_entry": mse_per_entry, "clamp": clamp, "data_range": data_range}
        self._scorer = Scorer.from_options(model, metrics, lpips_backbone=lpips_backbone, **scoring)
        self._tally = Tally()
        self._noise: Any = None  # of a loader of measurements alone
        training = {"loss": self._loss.saved, "alpha": alpha, "clip": clip, "muon_lr": muon_lr}
        training |= {"lr": lr, "prior_lr": prior_lr, "decay": False if scheduler else decay}
        self.save_hyperparameters(
            validated(Training, training).model_dump(include=set(training))
            | self._scorer.settings.model_dump(include=set(SCORING))
            | {"differentiation": differentiation}
            | {"optimizer": self._optimizer.spec if self._optimizer else {}}
            | {"scheduler": self._scheduler.spec if self._scheduler else {}}
        )

    def forward(self, y: Tensor) -> Tensor:
        return self.model.restore(y)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._prepared(batch)
        if not len(batch.y):  # this rank's share of a small batch
            return self._step_loss(batch, _no_losses(batch))
        with no_autocast(batch.y), explained_failures(len(batch.y)):
            given = recorrupted(batch, 1 + self.global_step) if self._loss.recorrupts else batch
            problem = pose_batch(self.model, given)
            if self.hparams["differentiation"] == "replay":
                losses = self._store_and_replay(problem, batch)
            else:
                losses = self._differentiate_exactly(problem, batch)
        return self._step_loss(batch, losses)

    def _store_and_replay(self, problem: Problem, batch: Batch) -> Tensor:
        """Returns the losses of the samples that do not diverge.

        The others are dropped. Masking their loss would not do, as 0 · NaN is NaN in its gradient.
        """
        solver = solver_of(self.model)
        stored = solver.store(problem)
        if not (kept := ~stored.diverged).any():
            return _no_losses(batch)
        if not kept.all():
            problem, stored, batch = problem.subset(kept), stored.subset(kept), select(batch, kept)
        return self._losses(problem, solver.replay(problem, stored), batch)

    def _differentiate_exactly(self, problem: Problem, batch: Batch) -> Tensor:
        """Keeps the PDE in the graph. If some samples diverge, the others are solved again."""
        solver = solver_of(self.model)
        put_back = keep_buffers(self.model.prior, self.model.schedule)
        path = solver.exact(problem)
        if not (kept := ~solver.diverged(problem, path[-1])).all():
            put_back()
            if not kept.any():
                return _no_losses(batch)
            problem, batch = problem.subset(kept), select(batch, kept)
            path = solver.exact(problem)
        return self._losses(problem, path, batch)

    def _losses(self, problem: Problem, path: list[Tensor], batch: Batch) -> Tensor:
        case = Case(self.model, problem, batch, self._scorer)
        return self._loss(case, path, self.hparams["alpha"])

    def _step_loss(self, batch: Batch, losses: Tensor, lost_earlier: int = 0) -> Tensor:
        """Returns the step's loss, from those of the samples that did not diverge."""
        ranks = self.trainer.world_size
        self._tally.count_losses(losses, len(batch.y) - len(losses) + lost_earlier)
        if len(losses):
            self.log("train/loss_step", losses.detach().mean(), prog_bar=True)
        # DDP averages over ranks; this makes it the mean over the whole batch, however uneven.
        share = ranks / batch.total if batch.total else 1 / len(batch.y)
        loss = losses.sum() * (share / self._loss.unit(units_of(self.model.domain)))
        if ranks > 1 or not loss.requires_grad:  # DDP waits for every gradient
            weights = (weight for weight in self.parameters() if weight.requires_grad)
            loss = loss + 0 * sum(weight.sum() for weight in weights)
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._prepared(batch)
        scores, diverged = {}, 0
        if len(batch.y):
            given = recorrupted(batch) if self._loss.recorrupts else batch
            problem, estimate, lost = self._validated(given)
            scores = {"loss": self._losses(problem, [or_start(estimate, problem.x0, lost)], batch)}
            if given is not batch and batch.x is not None:
                problem, estimate, lost = self._validated(batch)
            scores |= self._scorer(or_start(estimate, problem.x0, lost), batch.x)
            diverged = int(lost.sum())
        self._tally.count_scores(dataloader_idx, scores, diverged)

    def _validated(self, batch: Batch) -> tuple[Problem, Tensor, Tensor]:
        """Returns a batch's problem, its estimates, and which of them have diverged."""
        result = run(solver_of(self.model), problem := pose_batch(self.model, batch))
        return problem, result.x, result.status == Status.DIVERGED

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        UnrolledModule.validation_step(self, batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        batch, _ = read_batch(self.model, batch)
        model, y, sigma, physics = model_for(self.model, batch), batch.y, batch.sigma, batch.physics
        if not len(y):
            return None
        if isinstance(physics, EachSample):
            pairs = zip(physics.members, y.split(1), strict=True)
            return torch.cat([with_physics(model, own).restore(one) for own, one in pairs])
        model = model if physics is None else with_physics(model, physics)
        return model.restore(y, sigma=sigma if sigma is not None and sigma.ndim > 1 else None)

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(weight_groups(self, self.model, self.hparams), self._optimizer)
        if self._scheduler is not None:
            return [optimizer], [build_scheduler(optimizer, self._scheduler)]
        decay = StepDecay(optimizer, self.hparams, lambda: self.global_step)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        try:
            super().lr_scheduler_step(scheduler, metric)
        except ValueError as error:  # such as one that was planned for a shorter training
            name, step = type(scheduler).__name__, self.global_step
            raise InputError(
                f"the scheduler {name} fails after step {step}: {first_line(error)}"
            ) from error

    def configure_callbacks(self) -> Any:
        trainer: Any = self.trainer
        data, self._noise = trainer.datamodule, None
        if isinstance(data, DataModule):
            if self._is_loss_open:
                self._choose_loss(data.sample(1))
            if self._loss.recorrupts:
                data.measure_noise()
        ready_model(self.model, trainer)
        return [] if self._tally in trainer.callbacks else [self._tally]

    def _choose_loss(self, batch: Batch) -> None:
        if self._is_loss_open and batch.x is None:
            self._loss, self.hparams["loss"] = Loss("r2r"), "r2r"
        self._is_loss_open = False

    def _prepared(self, given: Any) -> Batch:
        self._tally.join(self._trainer, self)
        batch = take_batch(self.model, self._trainer, given)
        self._choose_loss(batch)
        if self._loss.recorrupts and batch.sigma is None and len(batch.y):
            self._noise = self._noise or noise_of_loader(self.model, self.trainer)
            return batch._replace(sigma=self._noise(batch).to(batch.y.real))
        return batch

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        weights, scoring = checkpoint["state_dict"], self._scorer.settings
        checkpoint |= as_our_checkpoint(self.model, weights, self.hparams, scoring)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "format" not in checkpoint:  # a subclass saved it as Lightning does
            return
        checkpoint["state_dict"] = module_weights(checkpoint)
        self.model.domain = domain_in(checkpoint) or self.model.domain
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self.hparams.update(rates_in(checkpoint))  # a resumed optimizer keeps its rates

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        *,
        physics: Any = None,
        prior: Any = None,
        iteration: Any = None,
        trust: bool = False,
        **options: Any,
    ) -> Self:
        """Opens any paladmm checkpoint as `paladmm.load` does. `options` replace the saved ones.

        Lightning's own method would import whatever the file's hyperparameters name.
        """
        for lightnings in ("weights_only", "strict"):  # it is always loaded whole, and as weights
            options.pop(lightnings, None)
        content = read_checkpoint(checkpoint_path)
        model = model_in(content, physics=physics, prior=prior, iteration=iteration, trust=trust)
        saved = content.get("hyper_parameters") or options_in(content["config"])
        saved = {key: saved[key] for key in OPTIONS if key in saved and key not in options}
        check_options(saved, trust)
        module = cls(model, **saved | options)
        module.load_state_dict(content.get("module_state", {}), strict=False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module


def _no_losses(batch: Batch) -> Tensor:
    return batch.y.real.new_zeros(0)


def epoch_row(module: UnrolledModule) -> Summary:
    """Returns what the module and the callbacks have logged in this epoch."""
    return module._tally.row(module.trainer)
