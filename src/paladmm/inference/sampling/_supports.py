"""A torch distribution's true support and density, in float64 on the CPU.

torch gives a transformed distribution its last transform's whole range for a support, and has no
map onto that of a mixture.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
)

from paladmm.base._errors import InputError

_COARSEST = 0.01  # of a prior's spread, by which float32 may have rounded its centre


def checked(prior: Any, name: str) -> Distribution:
    """Returns a copy in float64 that does not validate its arguments, as the support does that."""
    if not isinstance(prior, Distribution) or getattr(prior.support, "is_discrete", True):
        raise InputError(
            f"the prior of {name} must be a continuous torch distribution, such as "
            f"Normal(mean, 1) with a mean of its shape; got {type(prior).__name__}"
        )
    own, quartiles = _widened(prior), torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
    low, centre, high = own.sample([64]).double().quantile(quartiles, 0)
    if (torch.finfo(prior.sample().dtype).eps / 2 * centre.abs() > _COARSEST * (high - low)).any():
        raise InputError(
            f"the prior of {name} is too narrow for its precision at {centre.abs().max():.7g}; "
            f"build it from float64 tensors, as torch rounds Python's floats to float32"
        )
    return own


def _widened(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if type(value) is list:
        return [_widened(part) for part in value]
    if not isinstance(value, Distribution | Transform | constraints.Constraint):
        return value
    other = object.__new__(type(value))
    vars(other).update({name: _widened(part) for name, part in vars(value).items()})
    if isinstance(other, Distribution):
        vars(other)["_validate_args"] = False
    elif not isinstance(vars(other).get("_inv"), Transform | None):  # a link to the old inverse
        vars(other)["_inv"] = None
    return other


def onto_support(prior: Distribution, name: str) -> Transform:
    support = getattr(prior.support, "base_constraint", prior.support)
    if (ends := _ends(prior)) is not None:
        has_lower, has_upper = (bool(end.isfinite().all()) for end in ends)
        if has_lower:
            support = (
                constraints.interval(*ends) if has_upper else constraints.greater_than(ends[0])
            )
        else:
            support = constraints.less_than(ends[1]) if has_upper else constraints.real
    try:
        return biject_to(support)
    except NotImplementedError:
        raise InputError(
            f"the prior of {name} has the support {support}, which has no map"
        ) from None


def _ends(prior: Distribution) -> tuple[Tensor, Tensor] | None:
    """Returns each entry's least and greatest value, if the support is such a box."""
    if isinstance(prior, Independent):
        return _ends(prior.base_dist)
    if isinstance(prior, MixtureSameFamily):
        if (ends := _ends(prior.component_distribution)) is None:
            return None
        return ends[0].amin(-1 - len(prior.event_shape)), ends[1].amax(-1 - len(prior.event_shape))
    if isinstance(prior, TransformedDistribution) and _is_monotone(prior):
        if (ends := _ends(prior.base_dist)) is None:
            return None
        first, last = (functools.reduce(lambda x, f: f(x), prior.transforms, end) for end in ends)
        # Some transforms keep infinity at the largest number.
        first, last = (end.where(end.abs() < 1e300, end * torch.inf) for end in (first, last))
        return torch.minimum(first, last), torch.maximum(first, last)
    support, shape = prior.support, prior.batch_shape + prior.event_shape
    support = getattr(support, "base_constraint", support)
    if support is None or support.event_dim:
        return None
    lower, upper = (
        getattr(support, "lower_bound", -torch.inf),
        getattr(support, "upper_bound", torch.inf),
    )
    first, last = (
        torch.as_tensor(end, dtype=torch.float64).expand(shape) for end in (lower, upper)
    )
    return first, last


def _is_monotone(prior: TransformedDistribution) -> bool:
    """Whether its support is left to its transforms, each of which keeps or reverses the order."""
    is_inherited = type(prior).support is TransformedDistribution.support
    return is_inherited and all(transform.bijective for transform in prior.transforms)


def log_density(prior: Distribution, x: Tensor) -> Tensor:
    """Returns it for an x in the support. That of a mixture may be outside a component's."""
    if isinstance(prior, Independent):
        return log_density(prior.base_dist, x)
    if not isinstance(prior, MixtureSameFamily):
        return prior.log_prob(x).sum()
    axes, components = len(prior.event_shape), prior.component_distribution
    x, is_inside = x.unsqueeze(-1 - axes), torch.tensor(True)
    if (ends := _ends(components)) is not None:
        is_inside = (ends[0] < x) & (x < ends[1])
        # Any point inside keeps NaN from the gradient.
        margin = ((ends[1] - ends[0]) / 2).clamp(max=1)
        x = x.where(is_inside, x.detach().clamp(ends[0] + margin, ends[1] - margin))
        is_inside = is_inside.flatten(-axes).all(-1) if axes else is_inside
    logs = components.log_prob(x).where(is_inside, -torch.inf)
    return (logs + prior.mixture_distribution.logits).logsumexp(-1).sum()
