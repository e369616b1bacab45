"""Training losses, one value a sample."""

import torch
from torch import Tensor

from paladmm._batches import mean_square, squared_norm
from paladmm.data._base import Batch
from paladmm.physics._base import Physics, misfit


def sample_losses(
    name: str, physics: Physics, iterates: list[Tensor], batch: Batch, alpha: float = 0.0
) -> Tensor:
    """The last iterate's loss, plus α times those of the earlier ones."""
    counted = iterates if alpha else iterates[-1:]
    losses = _losses(name, physics, torch.stack(counted), batch)
    return losses[-1] + alpha * losses[:-1].sum(0)


def _losses(name: str, physics: Physics, estimates: Tensor, batch: Batch) -> Tensor:
    """For estimates of shape (iterates, samples, ...)."""
    shape = estimates.shape[:2]
    if name == "measurement":
        return misfit(physics, estimates.flatten(0, 1), torch.cat([batch.y] * shape[0])).view(shape)
    assert batch.x is not None
    errors = (estimates - batch.x).flatten(0, 1)
    if name == "log_mse":
        return (mean_square(errors) + 1e-12).log().view(shape)
    if name == "mse_over_noise":
        assert batch.sigma is not None
        return squared_norm(errors).view(shape) / batch.sigma.square()
    return squared_norm(errors).view(shape)
