"""Changes that turn a likely signal into another, found from the signals themselves."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import per_sample
from paladmm.base._errors import require_choice
from paladmm.solvers.metric._canvas import Canvas
from paladmm.solvers.metric._coordinates import Orientation
from paladmm.solvers.metric._geometry import Geometry

Change = Callable[[Tensor, np.random.Generator], Tensor]
_TOLERATED = 0.3  # of a statistic's spread among the signals
_ERRORS = 3.0  # standard errors, on top of that
_CHANCE = 3.7  # standard errors of a correlation
_FEWEST_SIGNALS = 200  # to tell a correlation


def _shifted(fields: Tensor, random: np.random.Generator, axis: int, wraps: bool) -> Tensor:
    size = fields.shape[axis]
    if wraps:
        return fields.roll(int(random.integers(size)), axis)
    mirrored = torch.cat([fields.flip(axis), fields, fields.flip(axis)], axis)
    return mirrored.narrow(axis, size + int(random.integers(-(size // 4), size // 4 + 1)), size)


def changes_for(shape: torch.Size) -> dict[str, Change]:
    """Returns the changes of (fields, *grid). A name ends with the axes that it acts on."""
    found: dict[str, Change] = {"negate": lambda v, _: -v}
    axes = range(2, 1 + len(shape))
    for a in axes:
        found[f"flip{a - 2}"] = lambda v, _, a=a: v.flip(a)  # type: ignore[misc]
        found[f"mirror{a - 2}"] = lambda v, _, a=a: -v.flip(a)  # type: ignore[misc]
        found[f"roll{a - 2}"] = lambda v, r, a=a: _shifted(v, r, a, True)  # type: ignore[misc]
        found[f"shift{a - 2}"] = lambda v, r, a=a: _shifted(v, r, a, False)  # type: ignore[misc]
    for a, b in itertools.combinations(axes, 2):
        if shape[a - 1] == shape[b - 1]:
            found[f"swap{a - 2}{b - 2}"] = lambda v, _, a=a, b=b: v.transpose(a, b)  # type: ignore[misc]
    return found


def _statistics(fields: Tensor, geometry: Geometry) -> Tensor:
    """Returns how unusual each signal's spectrum is, and moments of its values and slopes."""
    drawn, whitening = geometry.canvas.draw(fields), geometry.whitening
    views = [drawn, *(drawn.diff(dim=a) for a in range(2, drawn.ndim) if drawn.shape[a] > 1)]
    moments = [(view**power).flatten(2).mean(2) for view in views for power in (1, 2, 3)]
    white_power = whitening.coefficients(fields - whitening.mean).square().mean(1, True)
    return torch.cat([white_power.log(), *(moment.asinh() for moment in moments)], 1)


def find_symmetries(fields: Tensor, geometry: Geometry) -> list[str]:
    """Returns the changes that keep the statistics of signals that `geometry` has not seen."""
    if (drawn := (canvas := geometry.canvas).draw(fields)).shape[2:].numel() == 1:
        return []  # separate parameters
    fields = geometry.fields.bounded(canvas.sample(drawn, fields.shape))
    before, random, found = _statistics(fields, geometry), np.random.default_rng(0), []
    for name, change in changes_for(drawn.shape[1:]).items():
        changed = torch.cat([change(part, random) for part in drawn.split(4)])
        bounded = geometry.fields.bounded(canvas.sample(changed, fields.shape))
        gaps = _statistics(bounded, geometry) - before
        errors = gaps.std(0, correction=0).minimum(2 * before.std(0, correction=0))
        allowed = _TOLERATED * before.std(0, correction=0) + _ERRORS * errors / len(gaps) ** 0.5
        if (gaps.mean(0).abs() <= allowed + 1e-6).all():
            found.append(name)
    covered = {name.replace("roll", "shift") for name in found if name.startswith("roll")}
    return [name for name in found if name not in covered]


def varied(fields: Tensor, canvas: Canvas, names: list[str], random: np.random.Generator) -> Tensor:
    """Returns the fields with each change made to about half of them."""
    changed = drawn = canvas.draw(fields)
    changes = changes_for(drawn.shape[1:])
    for name in names:
        change = changes[require_choice("each of training.symmetries", name, changes)]
        chosen = torch.from_numpy(random.random(len(fields)) < 0.5).to(fields.device)
        changed = change(changed, random).where(per_sample(chosen, drawn), changed)
    return canvas.sample(changed, fields.shape)


def random_orientation(shape: torch.Size, random: np.random.Generator) -> Orientation:
    """Draws an orientation of fields of shape (fields, *grid)."""
    flipped = tuple(axis for axis in range(2, 1 + len(shape)) if random.random() < 0.5)
    return Orientation(flipped, len(shape) > 2 and shape[-1] == shape[-2] and random.random() < 0.5)


def are_independent(fields: Tensor) -> bool:
    """Whether the fields are separate parameters, and no pair's values or sizes go together."""
    if fields.shape[2:].numel() > 1 or fields.shape[1] < 2 or len(fields) < _FEWEST_SIGNALS:
        return False
    ranks = fields.flatten(1).argsort(dim=0, stable=True).argsort(0) / (len(fields) - 1) - 0.5
    ranks = ranks[:, (fields != fields[:1]).flatten(1).any(0)]
    count, correlations = ranks.shape[1], torch.cat([ranks, ranks.abs()], 1).T.corrcoef().abs()
    others = ~torch.eye(count, dtype=torch.bool).repeat(2, 2)
    return bool((correlations[others] < _CHANCE / len(fields) ** 0.5).all())
