"""The LightningModule around DU-PA-LADMM."""

import collections
import inspect
import logging
import math
import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._errors import InputError, NothingLearned, require_choice
from paladmm.base._schema import validated
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, as_batch, select
from paladmm.data._factory import data_spec
from paladmm.evaluation._metrics import SampleMeans, Scorer, Summary, or_start
from paladmm.models._checkpoint import domain_in, load, pack, read_checkpoint
from paladmm.models._config import Evaluation, Training
from paladmm.models._domain import domain_of, units_of
from paladmm.models._model import Model, as_model_input, pose
from paladmm.physics._settings import to_double
from paladmm.solvers._divergence import diverged
from paladmm.solvers._solve import Status, run
from paladmm.solvers._unroll import DIFFERENTIATIONS

from ._losses import loss_unit, sample_losses
from ._optimizer import StepDecay, build_optimizer, decay_factor

_log = logging.getLogger(__name__)

_MODEL = "model."
_FUTILE_STEPS = 5  # skipped from the start, after which the epoch under way is the last
_SKIP_CAUSES = {
    "diverged": "every sample diverged; start from a larger l_x, or check the data's scale",
    "zero": "the gradient was zero; check that the physics' initial_estimate has a gradient, "
    "and that lam is not so large that the prior returns zero",
    "not finite": "the gradient was NaN or infinite; check the data and the prior",
}


class UnrolledModule(LightningModule):
    """Trains a `Model`'s schedule and prior on batches of (x, y), under any Lightning Trainer.

    It logs `train/loss_step`, and for each epoch `train/*`, `val/*` and `schedule/*`. The options
    are the config's `training` keys, `solver.differentiation`, and how `evaluation` scores.

    >>> import paladmm
    >>> schedule = paladmm.Schedule(15, 10, 8, iterations=10, train_lam=True)
    >>> module = UnrolledModule(paladmm.Model(paladmm.Fiber(), paladmm.L1(), schedule), lr=0.02)
    """

    def __init__(
        self,
        model: Model,
        *,
        loss: str = "mse",
        alpha: float = 0.0,
        lr: float = 1e-2,
        prior_lr: float = 1e-2,
        muon_lr: float | None = None,
        decay: bool = True,
        clip: float | None = 1.0,
        differentiation: str = "exact",
        metrics: Sequence[str] = ("mse",),
        mse_per_entry: bool = True,
        clamp: Sequence[float] | None = None,
        lpips_backbone: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"model must be a paladmm.Model, got a {type(model).__name__}")
        rates = {"lr": lr, "prior_lr": prior_lr, "muon_lr": muon_lr, "decay": decay, "clip": clip}
        scoring = {"metrics": metrics, "mse_per_entry": mse_per_entry, "clamp": clamp}
        scoring["lpips_backbone"] = lpips_backbone
        self.model = model
        self._training = validated(Training, {"loss": loss, "alpha": alpha} | rates)
        self._scorer = Scorer(validated(Evaluation, scoring), model)
        self._differentiation = require_choice("differentiation", differentiation, DIFFERENTIATIONS)
        self.save_hyperparameters(
            self._training.model_dump(exclude={"patience"})
            | self._scorer.settings.model_dump(include=set(scoring))
            | {"differentiation": differentiation}
        )
        self._train_means = SampleMeans(["loss"])
        self._eval_means = SampleMeans(["loss", *self._scorer.names])
        self._latest: Summary = {}  # of the epoch under way, in full precision
        self._skips: collections.Counter[str] = collections.Counter()  # in this epoch, by cause
        self._lost_all = self._has_learned = False
        self._skips_in_a_row = 0
        self._planned_steps = math.inf

    def forward(self, y: Tensor) -> Tensor:
        return self.model.restore(y)

    def setup(self, stage: str) -> None:
        if self.trainer.precision not in ("32-true", "64-true"):
            raise InputError(
                f"precision={self.trainer.precision} cannot be used: a PDE solver's many small "
                f"steps vanish in 16 bits; use 32-true or 64-true"
            )
        data = getattr(self.trainer, "datamodule", None)
        if self.model.domain is None and isinstance(data, DataModule):
            self.model.domain = data.domain()
        if self.trainer.precision == "64-true" or (self.model.domain and self.model.domain.double):
            to_double(self.model)

    def _prepared(self, given: Any) -> Batch:
        batch = as_batch(given)
        x, y, sigma = (t if t is None else as_model_input(self.model, t) for t in batch[:3])
        assert y is not None
        if self.model.domain is None:
            self.model.physics.check_measurement(y)
            physics, posed = self.model.physics.for_solver(y)
            self.model.domain = self.trainer.strategy.broadcast(domain_of(physics, x, posed, None))
        return batch._replace(x=x, y=y, sigma=sigma)

    def configure_optimizers(self) -> Any:
        def factor() -> float:
            if not self._training.decay or math.isinf(self._planned_steps):
                return 1.0
            return max(0.0, decay_factor(self.global_step, int(self._planned_steps)))

        optimizer = build_optimizer(self.model, self._training)
        self._decay = StepDecay(optimizer, factor)
        return [optimizer], [{"scheduler": self._decay, "interval": "step"}]

    def on_train_start(self) -> None:
        planned = self.trainer.estimated_stepping_batches
        self._planned_steps = planned if planned > 0 else math.inf
        self._has_learned = bool(self.trainer.optimizers[0].state)
        self._decay.refresh()

    def on_train_epoch_start(self) -> None:
        self.model.train().physics.eval()
        self._train_means.reset()
        self._skips.clear()
        self._latest = {}

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch, ranks = self._prepared(batch), self.trainer.world_size
        with no_autocast(batch.y):
            losses, lost = self._healthy_losses(batch)
        self._train_means.update({"loss": losses}, lost)
        self._lost_all = not len(losses)
        if len(losses):
            self.log("train/loss_step", losses.detach().mean(), prog_bar=True)
        # DDP averages over ranks; this makes it the mean over the whole batch, however uneven.
        share = ranks / batch.total if batch.total else 1 / len(batch.y)
        loss = losses.sum() * (share / loss_unit(self._training.loss, units_of(self.model.domain)))
        if ranks > 1 or not loss.requires_grad:  # DDP waits for every gradient
            loss = loss + 0 * sum(weight.sum() for weight in self._weights())
        return loss

    def _healthy_losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The losses of the samples that did not diverge, and a mask of those that did."""
        lost = torch.zeros(len(batch.y), dtype=torch.bool, device=self.device)
        if not len(lost):
            return lost.float(), lost
        unroll = DIFFERENTIATIONS[self._differentiation]
        path = unroll(problem := pose(self.model, batch.y, batch.physics))
        lost = diverged(problem, path[-1])
        if lost.all():
            return lost[:0].float(), lost
        if lost.any():  # masking the loss is not enough, as 0 · NaN is NaN in the backward pass
            batch = select(batch, ~lost)
            path = unroll(problem := pose(self.model, batch.y, batch.physics))
        settings = self._training
        return sample_losses(settings.loss, problem, path, batch, settings.alpha), lost

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already averaged over the ranks here, so all of them decide alike.
        norm = torch.nn.utils.clip_grad_norm_(self._weights(), self._training.clip or torch.inf)
        if norm.isfinite() and norm > 0:
            self._has_learned, self._skips_in_a_row = True, 0
        else:
            optimizer.zero_grad(set_to_none=True)
            cause = "diverged" if self._lost_all else "zero" if norm == 0 else "not finite"
            self._skips[cause] += 1
            self._skips_in_a_row += 1

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        enough = _FUTILE_STEPS * (1 if self.trainer.is_last_batch else 10)
        if not self._has_learned and self._skips_in_a_row >= enough:
            self._refuse_futility()
        if self._skips_in_a_row == 4 * _FUTILE_STEPS and self._has_learned:
            self.trainer.should_stop = True
            cause = _SKIP_CAUSES[self._skips.most_common(1)[0][0]]
            _log.warning(
                f"paladmm: warning: training stops early, as its last {self._skips_in_a_row} steps "
                f"were skipped; lower lr. In them, {cause}"
            )

    def on_train_end(self) -> None:
        if not self._has_learned and self._skips:
            self._refuse_futility()

    def _refuse_futility(self) -> None:
        cause = _SKIP_CAUSES[self._skips.most_common(1)[0][0]]
        raise NothingLearned(f"nothing was learned: in all {self.global_step} steps, {cause}")

    def _weights(self) -> list[Tensor]:
        return [weight for weight in self.model.parameters() if weight.requires_grad]

    def on_train_epoch_end(self) -> None:
        means = self._train_means.compute() | {"skipped_steps": self._skips.total()}
        row = {f"train/{key}": means[key] for key in means if key != "loss_ci95"}
        for name, values in self.model.schedule.values().items():
            row |= {f"schedule/{name}/{k}": value for k, value in enumerate(values)}
        self._publish(row)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._prepared(batch)
        if not len(batch.y):
            self._eval_means.update({}, batch.y.new_zeros(0, dtype=torch.bool))
            return
        result = run(problem := pose(self.model, batch.y, batch.physics))
        lost = result.status == Status.DIVERGED
        estimate = or_start(result.x, problem.x0, lost)
        losses = sample_losses(self._training.loss, problem, [estimate], batch)
        self._eval_means.update({"loss": losses} | self._scorer(estimate, batch.x), lost)

    def on_validation_epoch_end(self) -> None:
        self._publish(self._drain("val"))
        loss = self._latest["val/loss"]
        if self.trainer.state.fn == "fit" and loss is not None and not math.isfinite(loss):
            raise NothingLearned(
                f"the validation loss is {loss}: the validation data has NaN or infinite values, "
                f"or values too large for float32"
            )

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._publish(self._drain("test"))

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        y = as_batch(batch).y
        return self.model.restore(y) if len(y) else None

    def _drain(self, stage: str) -> Summary:
        summary = self._scorer.finish(self._eval_means.compute())
        self._eval_means.reset()
        return {f"{stage}/{key}": value for key, value in summary.items()}

    def _publish(self, row: Summary) -> None:
        self._latest |= row
        for key, value in row.items():
            if value is not None:  # it is the same on every rank already
                self.log(key, float(value), prog_bar=key == "val/loss", rank_zero_only=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Makes whatever a Trainer saves a paladmm checkpoint too."""
        weights, content = checkpoint["state_dict"], pack(self.model)
        if self.model.config is None:
            content["config"]["training"] = self._training.model_dump()
            content["config"]["solver"]["differentiation"] = self._differentiation
            content["config"]["evaluation"] = self._scorer.settings.model_dump()
            if isinstance(data := getattr(self.trainer, "datamodule", None), DataModule):
                content["config"] |= {"data": data_spec(data), "seed": data.seed}
        if content["domain"]:
            content["domain"]["double"] = self.model.schedule.log_l_x.dtype == torch.float64
        checkpoint |= content
        checkpoint["module_state"] = {k: v for k, v in weights.items() if not k.startswith(_MODEL)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        weights = {_MODEL + key: value for key, value in checkpoint["state_dict"].items()}
        checkpoint["state_dict"] = weights | checkpoint.get("module_state", {})
        self.model.domain = domain_in(checkpoint) or self.model.domain

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        *,
        physics: Any = None,
        prior: Any = None,
        trust: bool = False,
        **options: Any,
    ) -> Self:
        """Open any paladmm checkpoint as `paladmm.load` does. `options` replace the saved ones.

        Lightning's own method would import whatever the file's hyperparameters name.
        """
        for lightnings in ("weights_only", "strict"):  # it is always loaded whole, and as weights
            options.pop(lightnings, None)
        content = read_checkpoint(checkpoint_path)
        model = load(checkpoint_path, physics=physics, prior=prior, trust=trust)
        saved = content.get("hyper_parameters") or options_in(content["config"])
        known = inspect.signature(UnrolledModule).parameters
        module = cls(
            model, **{key: value for key, value in saved.items() if key in known} | options
        )
        module.load_state_dict(content.get("module_state", {}), strict=False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module


def options_in(config: dict[str, Any]) -> dict[str, Any]:
    """The module's keyword arguments, from a run's config."""
    scoring = ("metrics", "mse_per_entry", "clamp", "lpips_backbone")
    return (
        {key: value for key, value in config["training"].items() if key != "patience"}
        | {key: value for key, value in config.get("evaluation", {}).items() if key in scoring}
        | {"differentiation": config["solver"]["differentiation"]}
    )


def epoch_row(module: UnrolledModule) -> Summary:
    """What the module has logged in this epoch."""
    return dict(module._latest)
