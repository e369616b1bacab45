"""What a model's estimates are usually like, by which an unusual one is told."""

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.physics._base import Physics
from paladmm.physics._conditioned import conditions_in
from paladmm.solvers.judging._trained import Faults
from paladmm.solvers.metric._coordinates import PLAIN, RATIO
from paladmm.solvers.metric._geometry import Geometry

from ._domain import Domain

_TOUCHING = 1e-3  # in the fields' units
_NEIGHBOURS = 4
_FLOOR = 0.01  # of the fields' deviation, under a logarithm
_USUALLY_ON_BOUNDS = 0.05  # of the entries, for a model that has no limits of its own
_FARTHEST_USUAL = 10.0  # times the noise


def misfit_limit(domain: Domain, has_own_sigma: bool) -> float:
    """Returns the highest usual misfit. The validation signals do not tell it for another σ."""
    rough = min(_FARTHEST_USUAL, max(2.0, 1.5 * (domain.usual_misfit or 0)))
    limit = domain.limits["misfit"] if domain.limits else rough
    return max(limit, rough) if has_own_sigma else limit


def unusual_estimates(domain: Domain, geometry: Geometry, physics: Physics, x: Tensor) -> Faults:
    faults, limits, shares = {}, domain.limits or {}, share_on_bounds(geometry, x)
    if (conditions := conditions_in(physics)) is not None:
        faults = geometry.conditions.beyond(conditions)
    on_bounds = (
        f"up to {shares.max():.1%} of the estimate lies on bounds that came from the training "
        f"signals, so the signal may lie beyond them"
    )
    faults[on_bounds] = shares > limits.get("pressed", _USUALLY_ON_BOUNDS)
    if domain.traits:
        known = torch.tensor(domain.traits, dtype=torch.float64)
        unlike = "the estimate is unlike those of the training signals, so it may be far off"
        faults[unlike] = distance_from_known(traits_of(geometry, x), known) > limits["strangeness"]
    return faults


def share_on_bounds(geometry: Geometry, x: Tensor) -> Tensor:
    """Returns each sample's share of entries that lie on a bound from the training signals.

    A bound at 0 is taken for the physics' own, as are those of a ratio.
    """
    fields = geometry.fields
    values, floor = fields.of(x), fields.lowest
    is_zero = fields.arranged(fields.signal(floor[None])).abs() <= _TOUCHING * fields.scale
    is_zero &= fields.warp.round() == PLAIN
    on_bounds = (values >= fields.high - _TOUCHING) | ((values <= floor + _TOUCHING) & ~is_zero)
    on_bounds &= fields.high > floor
    return (on_bounds & (fields.warp.round() != RATIO)).flatten(1).float().mean(1).cpu()


def traits_of(geometry: Geometry, x: Tensor) -> Tensor:
    """Returns a few numbers for each estimate: its level, contrast, roughness and white norm."""
    drawn = geometry.canvas.draw(values := geometry.fields.of(x))
    rows, axes = values.flatten(1), [a for a in range(2, drawn.ndim) if drawn.shape[a] > 1]
    steps = torch.cat([0 * rows[:, :1], *(drawn.diff(dim=a).flatten(1) for a in axes)], 1).abs()
    white_norm = mean_square(geometry.whitening.of(values)).sqrt()
    sizes = [rows.std(1, correction=0), steps.mean(1), steps.amax(1), white_norm]
    levels = [rows.mean(1), rows.amin(1), rows.amax(1)]
    return torch.stack([*levels, *((size + _FLOOR).log() for size in sizes)], 1).cpu().double()


def distance_from_known(traits: Tensor, known: Tensor) -> Tensor:
    """Returns each row's distance from its nearest `known` rows, in those rows' own deviations."""
    values, vectors = torch.linalg.eigh(known.T.cov())
    whitener = vectors / (values + 1e-3 * values[-1] + 1e-12).sqrt()
    distances = torch.cdist(traits @ whitener, known @ whitener)
    return distances.topk(min(_NEIGHBOURS, len(known)), largest=False).values.mean(1)
