"""What a model's estimates are usually like, by which an unusual one is told."""

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.solvers.metric._coordinates import PLAIN, RATIO
from paladmm.solvers.metric._geometry import Geometry

_TOUCHING = 1e-3  # in the fields' units
_NEIGHBOURS = 4
_FLOOR = 0.01  # of the fields' deviation, under a logarithm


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
