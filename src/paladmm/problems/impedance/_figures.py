"""Tanks, with their electrodes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from torch import Tensor

from paladmm.evaluation._figures import Examples, grid_of_maps

from ._classes import contrast_of
from ._physics import Impedance

_ROWS = 4
_COLOURS = {"used": "black", "missing": "tab:orange"}


def missing_electrodes(tank: Impedance, y: Tensor) -> np.ndarray:
    """Returns the electrodes that drive no current and enter none of the readings that exist."""
    present = tank.measured & y.isfinite().numpy(force=True)
    driven, read = tank.currents[:, present.any(1)], tank.patterns[:, present.any(0)]
    return ~np.hstack([driven, read]).any(axis=1)  # type: ignore[return-value]


def _extent(tank: Impedance) -> tuple[float, float, float, float]:
    centre, side = tank.mesh.square
    low, high = 1e3 * (centre - side / 2), 1e3 * (centre + side / 2)
    return low[0], high[0], low[1], high[1]


def draw_tank(axis: Axes, tank: Impedance, values: np.ndarray, missing: np.ndarray) -> AxesImage:
    """Draws `values` from −1 to 1 in a tank. Lengths are in millimetres."""
    nodes, extent = 1e3 * tank.mesh.nodes, _extent(tank)
    shown = axis.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1, extent=extent)
    outline = Path.make_compound_path_from_polys(nodes[tank.mesh.triangles])
    shown.set_clip_path(PathPatch(outline, transform=axis.transData))
    colours = np.where(missing[tank.mesh.segments[:, 0]], _COLOURS["missing"], _COLOURS["used"])
    lines = LineCollection(
        list(nodes[tank.mesh.segments[:, 1:]]), colors=list(colours), linewidths=3
    )
    axis.add_collection(lines)
    left, right, bottom, top = extent
    margin = 0.04 * (right - left)
    axis.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    return shown


def tanks(examples: Examples) -> Figure:
    tank = examples.physics
    assert isinstance(tank, Impedance)
    panels = {label: x for label, x in examples.panels().items() if x is not examples.y}
    rows = min(_ROWS, *map(len, panels.values()))
    if (band := examples.band) is not None:  # on the scale of the other panels
        band = band._replace(lower=contrast_of(band.lower), upper=contrast_of(band.upper))
    size = (5.6, 4.9) if len(panels) == 1 else (2.3, 2.5)
    figure, axes = grid_of_maps(rows, len(panels), size, band, iter, extent=_extent(tank))
    for row, line in enumerate(axes):
        missing = missing_electrodes(tank, examples.y[row])
        for axis, (label, x) in zip(line, panels.items(), strict=True):
            shown = draw_tank(axis, tank, contrast_of(x[row]).numpy(force=True), missing)
            caption = examples.captions[label][row] if label in examples.captions else ""
            axis.set_title("\n".join(filter(None, [label * (row == 0), caption])), fontsize=9)
        line[0].set_ylabel("y (mm)")
    for axis in axes[-1]:
        axis.set_xlabel("x (mm)")
    figure.colorbar(shown, ax=axes, label="(σ − σ₀)/(σ + σ₀): resistive to conductive", shrink=0.8)
    marks = [
        Line2D([], [], color=c, linewidth=3, label=f"{k} electrode") for k, c in _COLOURS.items()
    ]
    figure.legend(handles=marks, loc="outside lower center", ncols=2, fontsize=9)
    return figure
