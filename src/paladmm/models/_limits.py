"""Learning how large a model's usual misfits are, which its warnings go by."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from paladmm.solvers.posing._readings import Readings

from ._outliers import worst_residuals
from ._solving import as_model_input, geometry_of, scale_of
from ._unrolled import Unrolled
from ._usual import distance_from_known, share_on_bounds, traits_of
from ._verdict import misfits_over_noise
from .error_bars._conformal import rarely_exceeded

Solved = list[tuple[Readings, Tensor]]  # with their estimates

_FALSE_ALARMS = 0.01
_FAILED = 10.0  # times both the noise and the median figure, which only a failed solve gives
_FEWEST_FOR_LIMITS, _FEWEST_TRAITS, _MOST_TRAITS = 16, 64, 384  # signals


def usual_limit(figures: Tensor) -> float:
    """Returns what a figure over the noise seldom exceeds. A failed solve is not usual.

    >>> figures = torch.linspace(0.8, 1.2, 40)
    >>> usual_limit(torch.cat([figures, torch.tensor([90.0])])) == usual_limit(figures) < 1.5
    True
    """
    figures = figures.nan_to_num(0, 0)
    has_failed = figures > _FAILED * figures.median().clamp(min=1)
    return rarely_exceeded(figures[~has_failed], _FALSE_ALARMS)


@torch.no_grad()
def learn_limits(model: Unrolled, seen: Solved, held: Solved, is_new: Tensor) -> None:
    """Sets the warnings' limits from training and validation samples, if the noise is known.

    `is_new` marks those of all the samples whose signal has not come before, with other noise.
    """
    is_enough = sum(len(x) for _, x in held) >= _FEWEST_FOR_LIMITS
    if model.domain is None or not scale_of(model).knows_noise or not is_enough:
        return

    def limit_of(figure: Callable[[Unrolled, Tensor, Readings], Tensor]) -> float:
        """The wider limit counts, as a few validation signals may miss a long tail."""
        groups = [torch.cat([figure(model, x, y).cpu() for y, x in part]) for part in (seen, held)]
        enough = (group for group in groups if len(group) >= _FEWEST_FOR_LIMITS)
        return max(map(usual_limit, enough))

    geometry, count = geometry_of(model), int(is_new[: sum(len(x) for _, x in seen)].sum())
    estimates = as_model_input(model, torch.cat([x for _, x in seen + held]))
    limits = {"misfit": limit_of(misfits_over_noise), "residual": limit_of(worst_residuals)}
    limits["pressed"] = share_on_bounds(geometry, estimates).max().item()
    # A signal that comes again lies next to itself, and would set too tight a limit for new ones.
    distinct = traits_of(geometry, estimates)[is_new]
    known, others = distinct.tensor_split([min(_MOST_TRAITS, count * 3 // 4)])
    traits = None
    if len(known) >= _FEWEST_TRAITS and geometry.has_usual_traits:
        distances, traits = distance_from_known(others, known), known.tolist()
        limits["strangeness"] = rarely_exceeded(distances, _FALSE_ALARMS / 2)
    model.domain = dataclasses.replace(model.domain, limits=limits, traits=traits)
