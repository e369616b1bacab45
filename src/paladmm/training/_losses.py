"""Training losses, one value a sample."""

import math

import torch
from torch import Tensor

from paladmm.base._batches import mean_square, squared_norm
from paladmm.base._errors import InputError
from paladmm.data._batch import Batch
from paladmm.metric._coordinates import Fields
from paladmm.models._model import Model
from paladmm.models._solving import fields_of
from paladmm.physics._base import misfit
from paladmm.posing._problem import Problem, Units


def sample_losses(
    name: str,
    model: Model,
    problem: Problem,
    iterates: list[Tensor],
    batch: Batch,
    alpha: float = 0.0,
) -> Tensor:
    """Returns the last iterate's loss, plus α times those of the earlier ones."""
    counted = iterates if alpha else iterates[-1:]
    losses = _losses(name, model, problem, torch.stack(counted), batch)
    return losses[-1] + alpha * losses[:-1].sum(0)


def _losses(name: str, model: Model, problem: Problem, estimates: Tensor, batch: Batch) -> Tensor:
    """Returns the losses of estimates of shape (iterates, samples, ...)."""
    shape = estimates.shape[:2]
    if name == "measurement":
        return torch.stack([misfit(problem.physics, x, problem.y) for x in estimates])
    if batch.x is None:
        raise InputError(f"the loss {name} needs clean signals; without them use measurement")
    if name in ("relative", "fields"):
        fields = fields_of(model, f"the loss {name}")
        return torch.stack([loss_in_fields(name, fields, x, batch.x) for x in estimates])
    if name == "log_ratio":
        ratios = model.prior.feasible(estimates.flatten(0, 1)).view(estimates.shape) / batch.x
        return (mean_square(ratios.log().flatten(0, 1)) + 1e-12).log().view(shape)
    errors = (estimates - batch.x).flatten(0, 1)
    if name == "log_mse":
        unit = (problem.units or Units()).x
        return ((mean_square(errors / unit) + 1e-12).log() + 2 * math.log(unit)).view(shape)
    if name == "mse_over_noise":
        if batch.sigma is None:
            raise InputError("the loss mse_over_noise needs batches of (x, y, sigma)")
        sigma = batch.sigma if batch.sigma.ndim == 1 else mean_square(batch.sigma).sqrt()
        sigma = sigma.where(sigma > 0, torch.inf)  # a noiseless sample has no weight
        return squared_norm(errors).view(shape) / sigma.square()
    return squared_norm(errors).view(shape)


def loss_in_fields(name: str, fields: Fields, estimate: Tensor, truth: Tensor) -> Tensor:
    warped = mean_square(fields.of(estimate) - fields.of(truth))
    # In the user's units alone, a quantity that spans decades would count only where it is large.
    return warped if name == "fields" else fields.relative_error(estimate, truth).lerp(warped, 0.3)


def loss_unit(name: str, units: Units | None) -> float:
    """Returns what the loss is divided by, so that Adam's ε and the clipping ignore the units."""
    x, y = units or Units()
    return {"mse": x**2, "measurement": y**2, "mse_over_noise": (x / y) ** 2}.get(name, 1.0)
