"""Learning how large a model's usual misfits are, which its warnings go by."""

import torch
from torch import Tensor

from paladmm.solvers.posing._readings import Readings

from ._judging import with_limits
from ._outliers import worst_residuals
from ._solving import as_model_input
from ._unrolled import Unrolled
from ._verdict import misfits_over_noise

Solved = list[tuple[Readings, Tensor]]  # with their estimates


@torch.no_grad()
def learn_limits(model: Unrolled, seen: Solved, held: Solved) -> None:
    """Sets the warnings' limits from training and validation samples, if the model has any."""
    if model.geometry is None or model.domain is None:
        return
    misfits, residuals = (
        [torch.cat([figure(model, x, own).cpu() for own, x in part]) for part in (seen, held)]
        for figure in (misfits_over_noise, worst_residuals)
    )
    first, second = (
        as_model_input(model, torch.cat([x for _, x in part])) for part in (seen, held)
    )
    model.domain = with_limits(model.domain, model.geometry, first, second, misfits, residuals)
