"""The figure of an `Inversion`."""

from typing import Any

import numpy as np
import scipy.spatial
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from paladmm.inference.problem._mesh import as_points, in_own_span
from paladmm.inference.problem._unknowns import Part

from ._posterior import Posterior

_FAINTEST = 0.12  # opacity
_WEIGHT_DECADES = 6  # to either side of the weight that was used
_DECADES = 2.0  # of resolution below a field's usual best, over which it fades


def draw(posterior: Posterior, points: Any = None) -> Figure:
    fields, is_parameter = posterior.unknowns.fields, posterior.unknowns.is_parameter
    rows = [[f"field {k}"] * 2 for k in range(len(fields))]
    if is_parameter.any():
        rows.append(["parameters"] * 2)
    rows.append(["residuals", "weight" if fields else "residuals"])
    figure = Figure((9, 3.1 * len(rows)), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic(rows)  # type: ignore[arg-type]
    for k, part in enumerate(fields):
        _field(axes[f"field {k}"], posterior, part, points)
    if is_parameter.any():
        _parameters(axes["parameters"], posterior)
    _residuals(axes["residuals"], posterior)
    if fields:
        _weight(axes["weight"], posterior)
    return figure


def _field(axis: Axes, posterior: Posterior, part: Part, points: Any) -> None:
    """Draws a curve, a map or a mesh. Of three axes, it shows the middle of the shortest."""
    unknowns, shape = posterior.unknowns, [side for side in part.like.shape[1:] if side > 1]
    rows = unknowns.signal(posterior.u), posterior.resolution, *posterior.interval(0.9)
    x, resolution, lower, upper = (row[part.span][:: 1 + part.like.is_complex()] for row in rows)
    best = np.quantile(resolution, 0.9) or resolution.max() or 1
    opacity = (1 + np.log10(resolution.clip(1e-30) / best) / _DECADES).clip(_FAINTEST, 1)
    is_log = bool(unknowns.is_log[part.span].all()) and x.max() > 10 * x.min()
    name = f"Re {part.name}" if part.like.is_complex() else part.name
    axis.set_title(f"{name}, faded where it is not resolved", fontsize=10, parse_math=False)
    points = part.mesh.points if points is None and part.mesh else points
    places = (
        np.arange(len(x))[:, None]
        if points is None or len(shape) > 1
        else as_points(points, len(x), part.name)
    )
    if len(shape) < 2 and in_own_span(places).shape[1] == 1:
        along = places[:, np.ptp(places, axis=0).argmax()]
        band = np.stack([along, lower, upper])[:, along.argsort()]
        axis.fill_between(band[0], band[1], band[2], alpha=0.2, step="mid", label="90% interval")
        for place, value, own in zip(along, x, opacity, strict=True):
            axis.plot(place, value, "C0.", alpha=own)
        axis.set(
            xlabel="entry" if points is None else "position", yscale="log" if is_log else "linear"
        )
        axis.legend(fontsize=8)
        return
    scale = (colors.LogNorm if is_log else colors.Normalize)(x.min(), x.max())
    shades = colormaps["viridis"](scale(x), opacity)
    if len(shape) < 2:
        # A fine grid, on a volume's middle plane, takes the colours of the nearest entries.
        places, depths = np.split(places if places.shape[1] == 2 else in_own_span(places), [2], 1)
        low, high = places.min(0), places.max(0)
        grid = np.stack(np.meshgrid(*np.linspace(low, high, 400).T), -1)
        in_space = np.pad(grid, ((0, 0), (0, 0), (0, depths.shape[1])))
        plane = shades[scipy.spatial.KDTree(np.c_[places, depths]).query(in_space)[1]]
        plane[scipy.spatial.Delaunay(places).find_simplex(grid) < 0] = 0
        axis.imshow(plane, origin="lower", extent=(low[0], high[0], low[1], high[1]))
    else:
        plane = shades.reshape(*shape, 4)
        while plane.ndim > 3:
            shortest = int(np.argmin(plane.shape[:-1]))
            plane = plane.take(plane.shape[shortest] // 2, shortest)
        axis.imshow(plane, interpolation="nearest")
    axis.figure.colorbar(ScalarMappable(scale, "viridis"), ax=axis)


def _parameters(axis: Axes, posterior: Posterior) -> None:
    """Draws each one's interval over its own size, as they share no unit."""
    unknowns, places = posterior.unknowns, np.flatnonzero(posterior.unknowns.is_parameter)[:24]
    x, (lower, upper) = unknowns.signal(posterior.u)[places], posterior.interval(0.9)
    ends = ((np.stack([lower, upper])[:, places] - x) / np.where(x == 0, 1, abs(x))).clip(-2, 2)
    axis.hlines(np.arange(len(x)), *(100 * ends), linewidth=4)
    names = (f"{unknowns.label(k)} = {value:.4g}" for k, value in zip(places, x, strict=True))
    axis.set_yticks(np.arange(len(x)), list(names), parse_math=False)
    axis.set(xlabel="90% interval, in % of the estimate", ylim=(len(x) - 0.5, -0.5))
    axis.axvline(0, color="black", linewidth=0.8)


def _residuals(axis: Axes, posterior: Posterior) -> None:
    errors, is_outlier = posterior.errors, posterior.is_outlier
    reach = 1.1 * max(4, np.abs(errors[~is_outlier]).max())
    axis.plot(posterior.numbers[~is_outlier], errors[~is_outlier], ".", markersize=3)
    if is_outlier.any():
        shown = errors[is_outlier].clip(-0.97 * reach, 0.97 * reach)
        axis.plot(posterior.numbers[is_outlier], shown, "x", color="tab:red", label="outlier")
        axis.legend(fontsize=8)
    axis.set(xlabel="reading", ylabel="residual / noise", ylim=(-reach, reach))
    axis.grid(alpha=0.3)


def _weight(axis: Axes, posterior: Posterior) -> None:
    curve = posterior.curve[posterior.curve[:, 0].argsort()]
    apart = np.abs(np.log10(curve[:, 0] / posterior.weight))
    weights, chi2, evidence = curve[apart <= apart.min() + _WEIGHT_DECADES].T
    axis.loglog(weights, chi2, marker="." if len(weights) < 9 else "")
    axis.axvline(posterior.weight, color="black", linestyle=":")
    axis.set_xlabel("weight (dotted: the one used)")
    axis.set_ylabel("χ² of the linearised fit", color="tab:blue")
    if np.isfinite(evidence).all():
        twin = axis.twinx()
        twin.plot(weights, evidence - evidence.max(), color="tab:orange")
        twin.set_ylabel("log evidence", color="tab:orange")
        twin.set_ylim(-60, 5)
