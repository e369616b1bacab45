"""What the validation signals say of a model in a metric, once it is trained."""

import dataclasses
import itertools
import logging

import torch
from torch import Tensor

from paladmm.base._batches import widened
from paladmm.data._base import DataModule
from paladmm.data._batch import Split, model_for, readings_of
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input, geometry_of
from paladmm.models._verdict import misfits_over_noise
from paladmm.physics._named import Packing

from ._losses import loss_in_fields
from ._stores import Stores

_log = logging.getLogger(__name__)
_UNDETERMINED = 0.7  # of a part's variance, left as error
_MOST_NAMED = 64


@torch.no_grad()
def choose_prior(model: Model, data: DataModule, stores: Stores) -> None:
    """Keeps the trained prior only if it helps, and notes the usual misfit."""
    geometry, config = geometry_of(model), model.config
    assert config is not None and model.domain is not None
    batches = list(itertools.islice(data.batches(Split.VAL), 4))
    truth = as_model_input(model, torch.cat([batch.x for batch in batches]))  # type: ignore[misc]
    loss = "fields" if config["training"]["loss"] == "fields" else "relative"
    wanted, estimates, errors = config["solver"]["learned"], {}, {}
    for choice in [True, False] if wanted == "auto" else [wanted]:
        geometry.is_learned = choice
        estimates[choice] = [as_model_input(model, stores.estimates(b)[0]) for b in batches]
        losses = loss_in_fields(loss, geometry.fields, torch.cat(estimates[choice]), truth)
        errors[choice] = losses.mean().item()
    geometry.is_learned = config["solver"]["learned"] = chosen = min(errors, key=errors.__getitem__)
    pairs = zip(batches, estimates[chosen], strict=True)
    taker = model_for(model, batches[0])
    misfits = torch.cat([misfits_over_noise(taker, x, readings_of(taker, b)) for b, x in pairs])
    usual = misfits.nan_to_num(0, 0).max().item()  # a failed solve says nothing of what is usual
    model.domain = dataclasses.replace(model.domain, usual_misfit=usual)
    if wanted == "auto":
        _log.info(
            f"Chosen on validation data: solver.learned={str(chosen).lower()} (error "
            f"{errors[True]:.3g} with the learned prior, {errors[False]:.3g} with the "
            f"Gaussian alone)"
        )
    _report_parts(model, torch.cat(estimates[chosen]), truth)


def _named_parts(model: Model, x: Tensor) -> dict[str, Tensor]:
    """Returns a dict signal's parts, or else each field or separate parameter."""
    assert model.domain is not None
    if model.domain.parts:
        return Packing(model.domain.parts).unpack(x)
    fields = geometry_of(model).fields.arranged(x)
    kind = "entry" if fields.shape[2:].numel() == 1 else "field"
    is_named = 1 < fields.shape[1] <= _MOST_NAMED and not x.is_complex()
    return {f"{kind} {k}": part for k, part in enumerate(fields.unbind(1)) if is_named}


def _report_parts(model: Model, estimates: Tensor, truth: Tensor) -> None:
    found, known = (_named_parts(model, widened(x.cpu())) for x in (estimates, truth))
    variances = {name: part.var(0).mean() for name, part in known.items() if len(part) > 1}
    shares = {
        name: ((found[name] - known[name]).abs().square().mean() / variance).item()
        for name, variance in variances.items()
        if variance > 0
    }
    if shares:
        table = ", ".join(f"{name} {share:.2g}" for name, share in shares.items())
        _log.info(f"Validation error over each part's variance: {table}")
    if names := [name for name, share in shares.items() if share > _UNDETERMINED]:
        _log.warning(
            f"paladmm: warning: the data leave {', '.join(names)} undetermined; the estimate there "
            f"is little more than the training mean"
        )
