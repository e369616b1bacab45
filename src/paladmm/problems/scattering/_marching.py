"""A start that works up through the frequencies, so that no wave's phase is a whole turn off.

It is FISTA with total variation on w = log(ε / background), which spans foam and metal. Unlike
PA-LADMM's x, its iterates stay within the bounds, outside which a medium would amplify waves.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from paladmm.base._batches import inner_product, norm, per_sample
from paladmm.physics._settings import with_settings
from paladmm.priors._base import SideInformation
from paladmm.priors._total_variation import TotalVariation

from ._physics import Scattering

_RISE, _AT_ONCE = 1.6, 3  # from a stage's highest frequency to the next one's; and how many it has
_FIRST, _LATER, _LAST, _POLISHING = 20, 14, 18, 10  # gradients
_SOURCES = 16  # of a stage but the last: one vector's lanes
_WEIGHT = 0.15  # of the total variation, over the residual's RMS in a cell
_METAL = 8.0  # Im ε over the background's size, from which no wave gets through
_LONGEST_STEP, _LEAST_CURVATURE = 0.6, 0.3
_DENSEST, _LOSSIEST = 2.6, 50.0  # an index at the grid's highest frequency, and Im ε: both relative


class Found(NamedTuple):
    """log(ε / background), and each sample's misfit relative to its fields."""

    w: Tensor
    misfit: Tensor


def _bands(frequencies: np.ndarray) -> list[np.ndarray]:
    """Returns each stage's frequencies, by their places. There are at least two stages."""
    order = np.argsort(frequencies)
    hertz, tops = frequencies[order], [0]
    while tops[-1] < len(hertz) - 1:
        reach = np.searchsorted(hertz, _RISE * hertz[tops[-1]], "right") - 1
        tops.append(max(tops[-1] + 1, int(reach)))
    bands = [order[tops[max(0, k + 1 - _AT_ONCE) : k + 1]] for k in range(len(tops))]
    return bands if len(bands) > 1 else bands * 2


def gradients_of(physics: Scattering) -> int:
    """Returns how many gradients `march` takes. Most are on few frequencies and a coarse grid."""
    counts = [_FIRST, *[_LATER] * (len(_bands(physics.frequencies)) - 2), _LAST]
    return sum(counts) + sum(counts[:2])


def march(physics: Scattering, y: Tensor, first: Found | None = None) -> Tensor:
    """Returns an untrained estimate. From a metal's field, descent finds a resonant dielectric,
    so it also starts as an absorber, and the second stage's misfit decides. The `first` stage may
    be known already."""
    fields = y / torch.tensor(np.where(physics.measured, physics._weights, 1)).to(y.device)
    bands, both = _bands(physics.frequencies), torch.cat([fields, fields])
    w = (first or first_stage(physics, fields)).w
    for number, band in enumerate(bands[1:], 1):
        is_last = number == len(bands) - 1
        posed, weighted = _stage(physics, both if number == 1 else fields, band, is_last)
        w, misfit = _descend(posed, weighted, w, _LAST if is_last else _LATER)
        if number == 1:
            (free, absorber), (free_misfit, absorber_misfit) = w.chunk(2), misfit.chunk(2)
            w = absorber.where(per_sample(absorber_misfit < free_misfit, free), free)
    return _filled(physics._background * w.exp(), abs(physics._background))


def _filled(x: Tensor, unit: float) -> Tensor:
    """Returns x with metal in the hollows that descent leaves in it, which no wave reaches."""
    shells = (x.imag > _METAL * unit).numpy(force=True)
    inside = np.stack([scipy.ndimage.binary_fill_holes(shell) & ~shell for shell in shells])
    loss = x.imag.where(~torch.from_numpy(inside).to(x.device), 2 * _METAL * unit)
    return torch.complex(x.real, loss)


def first_stage(physics: Scattering, fields: Tensor) -> Found:
    """Solves at the lowest frequency: all the samples as anything, then all as absorbers."""
    posed, weighted = _stage(
        physics, torch.cat([fields, fields]), _bands(physics.frequencies)[0], False
    )
    absorbs = torch.arange(len(weighted), device=weighted.device) >= len(fields)
    return _descend(posed, weighted, weighted.new_zeros(len(weighted), 1, 1), _FIRST, absorbs)


def polished(physics: Scattering, x: Tensor, y: Tensor) -> Tensor:
    """Returns x after a few steps of the last stage, on all the frequencies."""
    w = (x / physics._background).log()
    return physics._background * _descend(*physics.for_solver(y), w, _POLISHING).w.exp()


def _stage(
    physics: Scattering, fields: Tensor, band: np.ndarray, is_last: bool
) -> tuple[Scattering, Tensor]:
    hertz, pixels = physics.frequencies[band], physics.pixels
    sources = np.arange(len(physics.sources))
    if not is_last:
        needed = 2 * pixels * hertz.max() / physics.highest_frequency
        pixels = min([n for n in (pixels // 2, 3 * pixels // 4) if n >= max(2, needed)] + [pixels])
        usable = np.flatnonzero(physics.measured[band].any((0, 2)))
        sources = usable[np.unique(np.arange(_SOURCES) * len(usable) // _SOURCES)]
    rig = {"sources": physics.sources[sources], "measured": physics.measured[band][:, sources]}
    stage = with_settings(
        physics, rig | {"receivers": physics.receivers, "frequencies": hertz, "pixels": pixels}
    )
    assert isinstance(stage, Scattering)
    return stage.for_solver(fields[:, band][:, :, sources])


def _slope(physics: Scattering, y: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the residual's norm, the gradient and the cells' curvatures, in a background of 1."""
    x, unit = physics._background * w.exp(), abs(physics._background)
    field = physics._total_field(x)
    residual = physics._record(x, field) - y
    lit, alone = (
        torch.view_as_real(part).square().sum((-4, -1))
        for part in (field, physics._operators(w).incident)
    )
    curvature = (w.real.exp() * (lit / alone).mean(1)).square().clamp(min=_LEAST_CURVATURE)
    gradient = x.conj() * physics._pull_back(x, field, residual)
    return norm(residual) / unit, gradient / unit**2, curvature


def _descend(
    physics: Scattering, y: Tensor, w: Tensor, gradients: int, absorbs: Tensor | None = None
) -> Found:
    medium = complex(physics._background)
    densest = medium.real * (_DENSEST * physics.highest_frequency / physics.frequencies.max()) ** 2

    def feasible(w: Tensor) -> Tensor:
        x = medium * w.exp()
        real = x.real.clamp(1, densest)
        real = real if absorbs is None else real.where(~per_sample(absorbs, w), medium.real)
        return (torch.complex(real, x.imag.clamp(0, _LOSSIEST * abs(medium))) / medium).log()

    planes = interpolate(torch.stack([w.real, w.imag], 1), physics.pixels, mode="bilinear")
    w = ahead = feasible(torch.complex(*planes.unbind(1)))
    prox = next(TotalVariation(iterations=6).prox_sequence(SideInformation()))
    lipschitz, age, earlier = w.real.new_full((len(w),), 0.7), w.real.new_zeros(len(w)), None
    for _ in range(gradients):
        misfit, gradient, curvature = _slope(physics, y, ahead)
        if earlier is not None:
            root = curvature.sqrt()
            seen = norm((gradient - earlier[1]) / root) / norm((ahead - earlier[0]) * root)
            lipschitz = (0.8 * lipschitz).maximum(1.3 * seen.nan_to_num(0, 0, 0))
        earlier, rate = (ahead, gradient), per_sample(1 / lipschitz, w)
        step = rate * gradient / curvature
        step = step * (_LONGEST_STEP / step.abs().amax((1, 2), True)).clamp(max=1)
        weight = per_sample(_WEIGHT * misfit / physics.pixels, w)
        previous, w = w, feasible(prox(ahead - step, rate * weight))
        age = (age + 1) * (inner_product(ahead - w, w - previous) <= 0)
        ahead = feasible(w + per_sample(age / (age + 2), w) * (w - previous))
    return Found(w, (abs(medium) * misfit / norm(y)).nan_to_num(0, math.inf))
