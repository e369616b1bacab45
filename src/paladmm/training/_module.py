"""The LightningModule around DU-PA-LADMM."""

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from paladmm._config import Config
from paladmm.data._base import Batch, select
from paladmm.evaluation._metrics import SampleMeans, Scorer, Summary, or_start
from paladmm.solvers._divergence import diverged
from paladmm.solvers._model import Model
from paladmm.solvers._solve import Status, run
from paladmm.solvers._unroll import DIFFERENTIATIONS

from ._losses import sample_losses
from ._optimizer import build_optimizer, decay_factor


class UnrolledModule(LightningModule):
    """A resumed run sets `first_epoch` and `optimizer_state` before it is fitted."""

    def __init__(self, model: Model, config: Config) -> None:
        super().__init__()
        self.model, self.config = model, config
        self.scorer = Scorer(config.evaluation)
        self.train_means = SampleMeans(["loss"])
        self.eval_means = SampleMeans(["loss", *self.scorer.names])
        self.first_epoch = 0
        self.optimizer_state: dict | None = None
        self.latest: Summary = {}
        self._skipped_steps = 0

    @property
    def epoch(self) -> int:
        return self.first_epoch + self.current_epoch

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = build_optimizer(self.model, self.config.training)
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def on_train_epoch_start(self) -> None:
        # A prior may draw random numbers, and must draw the same ones after a resume.
        torch.manual_seed(hash((self.config.seed, self.epoch, self.global_rank)) % 2**63)
        self.model.train().physics.eval()
        self.train_means.reset()
        self._skipped_steps = 0

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self.config.training.decay:
            per_epoch = int(self.trainer.num_training_batches)
            steps = self.config.trainer.max_epochs * per_epoch
            factor = decay_factor(self.epoch * per_epoch + batch_idx, steps)
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = group["peak_lr"] * factor

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        losses, lost = self._healthy_losses(batch)
        self.train_means.update({"loss": losses}, lost)
        # DDP averages over ranks; this makes it the mean over the whole batch, however uneven.
        loss = losses.sum() * (self.trainer.world_size / batch.total)
        if self.trainer.world_size > 1 or not len(losses):  # DDP waits for every gradient
            loss = loss + 0 * sum(weight.sum() for weight in self._weights())
        return loss

    def _healthy_losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The losses of the samples that did not diverge, and a mask of those that did."""
        lost = torch.zeros(len(batch.y), dtype=torch.bool, device=self.device)
        if not len(lost):
            return lost.float(), lost
        unroll = DIFFERENTIATIONS[self.config.solver.differentiation]
        problem = self.model._problem(batch.y)
        path = unroll(problem)
        lost = diverged(problem.physics, path[-1], problem.x0, problem.y)
        if lost.all():
            return lost[:0].float(), lost
        if lost.any():  # masking the loss is not enough, as 0 · NaN is NaN in the backward pass
            batch, path = select(batch, ~lost), unroll(problem.subset(~lost))
        settings = self.config.training
        return sample_losses(settings.loss, problem.physics, path, batch, settings.alpha), lost

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already averaged over the ranks here, so all of them decide alike.
        clip = self.config.training.clip or torch.inf
        norm = torch.nn.utils.clip_grad_norm_(self._weights(), clip)
        if not (norm.isfinite() and norm > 0):
            optimizer.zero_grad(set_to_none=True)
            self._skipped_steps += 1

    def _weights(self) -> list[Tensor]:
        return [weight for weight in self.model.parameters() if weight.requires_grad]

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if not len(batch.y):
            self.eval_means.update({}, batch.y.new_zeros(0, dtype=torch.bool))
            return
        problem = self.model._problem(batch.y)
        result = run(problem)
        lost = result.status == Status.DIVERGED
        estimate = or_start(result.x, problem.x0, lost)
        losses = sample_losses(self.config.training.loss, problem.physics, [estimate], batch)
        self.eval_means.update({"loss": losses} | self.scorer(estimate, batch.x), lost)

    def on_validation_epoch_end(self) -> None:
        self.latest = self._drain("val")
        if self.train_means.update_called:
            train = self.train_means.compute() | {"skipped_steps": self._skipped_steps}
            self.latest |= {f"train/{key}": train[key] for key in train if key != "loss_ci95"}

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self.latest = self._drain("test")

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor | None:
        return self.model.restore(batch.y) if len(batch.y) else None

    def _drain(self, stage: str) -> Summary:
        summary = self.eval_means.compute()
        self.eval_means.reset()
        return {f"{stage}/{key}": value for key, value in summary.items()}
