"""The LightningModule around an unrolled solver."""

import inspect
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._devices import keep_buffers
from paladmm.base._errors import InputError, require_choice
from paladmm.base._schema import validated
from paladmm.data._base import DataModule, domain_for
from paladmm.data._batch import LABELS, Batch, as_batch, on_model, pose_batch, select
from paladmm.data._recorrupting import recorrupted
from paladmm.evaluation._means import Summary
from paladmm.evaluation._metrics import Scorer, or_start
from paladmm.evaluation._score import find_scores
from paladmm.models._checkpoint import domain_in, load, pack, read_checkpoint, saved_weights
from paladmm.models._config import Training
from paladmm.models._model import Model
from paladmm.models._scale import units_of
from paladmm.models._solving import flat_physics, sensor_layout, solver_of, takes_gaps, with_physics
from paladmm.physics._named import Layout
from paladmm.physics._per_sample import EachSample
from paladmm.physics._settings import to_double
from paladmm.physics.sensors._joined import join
from paladmm.physics.sensors._sensors import Sensors
from paladmm.solvers._loop import Status, run
from paladmm.solvers.posing._problem import Problem

from ._losses import Case, Loss
from ._noting import domain_of_batch, noise_of_loader, note_training
from ._optimizer import (
    Factory,
    StepDecay,
    build_optimizer,
    build_scheduler,
    rates_in,
    weight_groups,
)
from ._tally import Tally

_SCORING = ("metrics", "mse_per_entry", "clamp", "data_range", "lpips_backbone")
_MODEL = "model."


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
        self.is_described = False  # whether the model's config and domain tell of this training
        training = {"loss": self._loss.saved, "alpha": alpha, "clip": clip, "muon_lr": muon_lr}
        training |= {"lr": lr, "prior_lr": prior_lr, "decay": False if scheduler else decay}
        self.save_hyperparameters(
            validated(Training, training).model_dump(include=set(training))
            | self._scorer.settings.model_dump(include=set(_SCORING))
            | {"differentiation": differentiation}
            | {"optimizer": self._optimizer.spec if self._optimizer else {}}
            | {"scheduler": self._scheduler.spec if self._scheduler else {}}
        )

    def forward(self, y: Tensor) -> Tensor:
        return self.model.restore(y)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._prepared(batch)
        if not len(batch.y):  # this rank's share of a small batch
            return self._step_loss(batch, batch.y.real.new_zeros(0))
        with no_autocast(batch.y):
            given = recorrupted(batch, 1 + self.global_step) if self._loss.recorrupts else batch
            solver, problem = solver_of(self.model), pose_batch(self.model, given)
            if self.hparams["differentiation"] == "replay":  # Algorithm 1
                stored = solver.store(problem)
                problem, stored, kept = _without(stored.diverged, problem, stored, batch)
                path = solver.replay(problem, stored) if len(kept.y) else []
            else:
                put_back = keep_buffers(self.model.prior, self.model.schedule)
                path = solver.exact(problem)
                problem, kept = _without(solver.diverged(problem, path[-1]), problem, batch)
                if len(kept.y) < len(batch.y):
                    put_back()
                    path = solver.exact(problem) if len(kept.y) else []
            return self._step_loss(batch, self._losses(problem, path, kept, self.hparams["alpha"]))

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._prepared(batch)
        scores, lost = {}, batch.y.new_zeros(0, dtype=torch.bool)
        if len(batch.y):
            given = recorrupted(batch) if self._loss.recorrupts else batch
            problem, estimate, lost = self._validated(given)
            scores = {"loss": self._losses(problem, [or_start(estimate, problem.x0, lost)], batch)}
            if given is not batch and batch.x is not None:
                problem, estimate, lost = self._validated(batch)
            scores |= self._scorer(or_start(estimate, problem.x0, lost), batch.x)
        self._tally.count_scores(dataloader_idx, scores, lost)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        UnrolledModule.validation_step(self, batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        (_, y, sigma, _, physics), _ = self._as_batch(batch)
        if not len(y):
            return None
        if isinstance(physics, EachSample):
            pairs = zip(physics.members, y.split(1), strict=True)
            return torch.cat([with_physics(self.model, own).restore(one) for own, one in pairs])
        model = self.model if physics is None else with_physics(self.model, physics)
        return model.restore(y, sigma=sigma if sigma is not None and sigma.ndim > 1 else None)

    def configure_optimizers(self) -> Any:
        optimizer = build_optimizer(weight_groups(self, self.model, self.hparams), self._optimizer)
        if self._scheduler is not None:
            return [optimizer], [build_scheduler(optimizer, self._scheduler)]
        decay = StepDecay(optimizer, self.hparams, lambda: self.global_step)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def configure_callbacks(self) -> Any:
        self._ready_model()
        return [] if self._tally in self.trainer.callbacks else [self._tally]  # type: ignore[attr-defined]

    def _ready_model(self) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise InputError(
                f"precision={self.trainer.precision} cannot be used: a PDE solver's many small "
                f"steps vanish in 16 bits; use 32-true or 64-true"
            )
        data, self._noise = getattr(self.trainer, "datamodule", None), None
        if isinstance(data, DataModule) and (self._is_loss_open or self._loss.recorrupts):
            self._choose_loss(data.sample(1))
            if self._loss.recorrupts:
                data.measure_noise()
        if self.model.domain is None and isinstance(data, DataModule):
            self.model.domain = domain_for(self.model, data)
        if self.trainer.precision == "64-true" or (self.model.domain and self.model.domain.double):
            to_double(self.model)

    def _choose_loss(self, batch: Batch) -> None:
        if self._is_loss_open and batch.x is None:
            self._loss, self.hparams["loss"] = Loss("r2r"), "r2r"
        self._is_loss_open = False

    def note_training(self, first: Any) -> None:
        """Has the model describe the data of a fit that starts with this batch."""
        if not self.is_described:
            try:
                batch, layout = self._as_batch(first)
            except InputError:  # a subclass's own kind of batch
                batch, layout = None, None
            note_training(self.model, self.trainer, batch, layout)

    def _as_batch(self, given: Any) -> tuple[Batch, Layout | None]:
        """Returns a `Batch`, and the layout of `Sensors`. Each DDP rank solves its own samples."""
        sensors = self.model.physics
        if not isinstance(sensors, Sensors) or isinstance(given, Batch):
            return as_batch(given), None
        x, y = (None, given) if isinstance(given, Mapping) else given[:2]
        joined, y = join(sensors, y, layout=sensor_layout(self.model))
        return Batch(x, y, None, 0), joined.layout

    def _prepared(self, given: Any) -> Batch:
        trainer: Any = self._trainer
        if trainer is not None and self._tally not in trainer.callbacks:
            # Lightning's Tuner sets the callbacks aside, and a subclass may configure its own.
            trainer.callbacks = [*trainer.callbacks, self._tally]
            if trainer.training:
                self._tally.on_train_start(trainer, self)
        batch, layout = self._as_batch(given)
        x, y, *_ = prepared = on_model(self.model, batch)
        are_whole = not (batch.y.is_floating_point() or batch.y.is_complex())
        if are_whole and x is not None and flat_physics(self.model)(x[:1]).shape[1:] != y.shape[1:]:
            raise InputError(LABELS)
        if self.model.domain is None:
            domain = domain_of_batch(self.model, prepared, layout)
            self.model.domain = self.trainer.strategy.broadcast(domain)
        if not takes_gaps(self.model) and batch is not given and y.isnan().any():
            raise InputError("this model takes no missing readings, but one from paladmm.fit does")
        self._choose_loss(batch)
        if self._loss.recorrupts and prepared.sigma is None and len(y):
            self._noise = self._noise or noise_of_loader(self.model, self.trainer, self._as_batch)
            return prepared._replace(sigma=self._noise(prepared).to(y.real))
        return prepared

    def _validated(self, batch: Batch) -> tuple[Problem, Tensor, Tensor]:
        """Returns a batch's problem, its estimates, and which of them have diverged."""
        result = run(solver_of(self.model), problem := pose_batch(self.model, batch))
        return problem, result.x, result.status == Status.DIVERGED

    def _losses(
        self, problem: Problem, path: list[Tensor], batch: Batch, alpha: float = 0
    ) -> Tensor:
        if not path:
            return batch.y.real.new_zeros(0)
        return self._loss(Case(self.model, problem, batch, self._scorer), path, alpha)

    def _step_loss(self, batch: Batch, losses: Tensor, lost_earlier: int = 0) -> Tensor:
        """Returns the step's loss, from those of the samples that did not diverge."""
        ranks = self.trainer.world_size
        self._tally.count_losses(losses, torch.tensor(len(batch.y) - len(losses) + lost_earlier))
        if len(losses):
            self.log("train/loss_step", losses.detach().mean(), prog_bar=True)
        # DDP averages over ranks; this makes it the mean over the whole batch, however uneven.
        share = ranks / batch.total if batch.total else 1 / len(batch.y)
        loss = losses.sum() * (share / self._loss.unit(units_of(self.model.domain)))
        if ranks > 1 or not loss.requires_grad:  # DDP waits for every gradient
            weights = (weight for weight in self.parameters() if weight.requires_grad)
            loss = loss + 0 * sum(weight.sum() for weight in weights)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Makes whatever a Trainer saves a paladmm checkpoint too."""
        weights, content = checkpoint["state_dict"], pack(self.model)
        config, known = content["config"], Training.model_fields
        config["training"] |= {key: value for key, value in self.hparams.items() if key in known}
        config["solver"]["differentiation"] = self.hparams["differentiation"]
        config |= {section: self.hparams[section] for section in ("optimizer", "scheduler")}
        config.setdefault("evaluation", self._scorer.settings.model_dump())
        if content["domain"]:
            content["domain"]["double"] = self.model.schedule.like.dtype == torch.float64
        # These are Lightning's, not the model's own: a callback may have put in their average.
        content["state_dict"] = saved_weights(
            {k.removeprefix(_MODEL): v for k, v in weights.items() if k.startswith(_MODEL)}
        )
        checkpoint |= content
        checkpoint["module_state"] = {k: v for k, v in weights.items() if not k.startswith(_MODEL)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "format" not in checkpoint:  # a subclass saved it as Lightning does
            return
        weights = {_MODEL + key: value for key, value in checkpoint["state_dict"].items()}
        checkpoint["state_dict"] = weights | checkpoint.get("module_state", {})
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
        parts = {"physics": physics, "prior": prior, "iteration": iteration}
        model = load(checkpoint_path, trust=trust, **parts)
        saved = content.get("hyper_parameters") or options_in(content["config"])
        known = inspect.signature(UnrolledModule).parameters.keys() - options.keys()
        saved = {key: value for key, value in saved.items() if key in known}
        check_options(saved, trust)
        module = cls(model, **saved | options)
        module.load_state_dict(content.get("module_state", {}), strict=False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module


def _without(lost: Tensor, *parts: Any) -> tuple[Any, ...]:
    """Drops the lost samples. Masking the loss would not do, as 0 · NaN is NaN in its gradient."""
    if not lost.any():
        return parts
    if lost.all():
        return *parts[:-1], select(parts[-1], ~lost)
    return *(part.subset(~lost) for part in parts[:-1]), select(parts[-1], ~lost)


def options_in(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the module's keyword arguments, from a run's config."""
    known = inspect.signature(UnrolledModule).parameters
    return (
        {key: value for key, value in config["training"].items() if key in known}
        | {key: value for key, value in config.get("evaluation", {}).items() if key in _SCORING}
        | {"differentiation": config["solver"]["differentiation"]}
        | {section: config.get(section) for section in ("optimizer", "scheduler")}
    )


def check_options(options: Mapping[str, Any], trust: bool) -> None:
    """Refuses saved options that name code without trust, and an optimizer that cannot be made."""
    Loss(options.get("loss", "mse"), trust)
    find_scores(options.get("metrics", ["mse"]), trust)
    factories = {
        k: Factory(k, options[k], trust) for k in ("optimizer", "scheduler") if options.get(k)
    }
    group = {"params": [torch.zeros(1, 1, requires_grad=True)], "name": "schedule", "lr": 1.0}
    optimizer = build_optimizer([group], factories.get("optimizer"))
    if "scheduler" in factories:
        build_scheduler(optimizer, factories["scheduler"])


def epoch_row(module: UnrolledModule) -> Summary:
    """Returns what the module and the callbacks have logged in this epoch."""
    return module._tally.row(module.trainer)
