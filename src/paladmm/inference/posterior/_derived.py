"""Intervals of a quantity that follows from x."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, widened
from paladmm.base._errors import InputError

from ._posterior import Posterior

_SHORT = 0.01  # of a draw's departure, over which the quantity is taken to be linear
_VAST = 20.0  # a departure in a field's logarithm, whose exponential means nothing


def derived_interval(
    posterior: Posterior, of: Callable[[Any], Any], level: float, count: int
) -> tuple[Tensor, Tensor]:
    """Returns the quantiles of `of` over draws.

    A bound or a logarithm moves many draws the same way, and a sum of many entries then misses its
    own estimate. Such a quantity gets the interval of its linearisation, round that estimate.
    """
    unknowns, u, steps = posterior.unknowns, posterior.u, posterior.steps(count, seed=0)
    estimate, lower, upper = _values(of, posterior, 0 * u[None]), *unknowns.bounds()

    def at(rows: np.ndarray) -> np.ndarray:
        values = _values(of, posterior, rows)
        return (torch.view_as_real(values) if values.is_complex() else values).numpy()

    values, (centre,) = at(steps), at(0 * u[None])
    with np.errstate(invalid="ignore"):
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0)
    is_limited = unknowns.is_log.any() or ((u + steps < lower) | (u + steps > upper)).any()
    is_vast = np.abs(steps * (unknowns.is_log & ~unknowns.is_parameter)).max() > _VAST
    holds = (ends[0] <= centre) & (centre <= ends[1]) & ~is_vast
    if is_limited and not holds.all():
        share = _SHORT / max(1, np.abs(steps * unknowns.is_log).max())
        is_inside = (lower <= u + share * steps) & (u + share * steps <= upper)
        # An entry that would leave its bounds moves the other way, and counts with the other sign.
        values = at(share * steps * is_inside) - at(-share * steps * ~is_inside)
        width = np.quantile(np.abs(values), level, 0) / share
        ends = np.where(holds, ends, [centre - width, centre + width])
    if failed := (~np.isfinite(values)).reshape(count, -1).any(1).sum():
        raise InputError(f"`of` gives NaN or infinite values for {failed} of {count} draws")
    found = torch.from_numpy(ends)
    return tuple(torch.view_as_complex(found) if estimate.is_complex() else found)


@torch.no_grad()
def _values(of: Callable[[Any], Any], posterior: Posterior, rows: np.ndarray) -> Tensor:
    """Returns a function's values after steps in u. One that wants NumPy's arrays is given them."""

    def values(parts: Any) -> Tensor:
        each = parts
        if isinstance(parts, dict):
            each = (dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True))
        return torch.stack([widened(as_tensor(of(x), "what `of` gives").cpu()) for x in each])

    draws = posterior.shaped(posterior.moved(rows))
    try:
        return values(draws)
    except (TypeError, AttributeError, RuntimeError):
        return values(torch.utils._pytree.tree_map(lambda v: v.numpy(force=True), draws))
