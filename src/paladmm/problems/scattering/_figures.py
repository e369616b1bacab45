"""Permittivities as maps, with axes in millimetres."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from paladmm.evaluation._figures import Examples, grid_of_maps

from ._physics import Scattering

_ROWS = 4


def _in_turns(maps: Tensor) -> Tensor:
    return torch.stack([maps.real, maps.imag], 1).flatten(0, 1) if maps.is_complex() else maps


def complex_permittivities(examples: Examples) -> Figure:
    """Draws each object's real part, with its imaginary part in the row below."""
    panels = {label: maps for label, maps in examples.panels().items() if maps.ndim == 3}
    parts = {k: _in_turns(v) for k, v in panels.items()}
    captions = {k: [c for text in v for c in (text, "")] for k, v in examples.captions.items()}
    return _maps(examples, parts, captions, [("Re ε", 1.0), ("Im ε", 0.0)])


def permittivities(examples: Examples) -> Figure:
    panels = {label: maps.real for label, maps in examples.panels().items() if maps.ndim == 3}
    return _maps(examples, panels, examples.captions, [("Relative permittivity", 1.0)])


def _maps(
    examples: Examples, panels: dict[str, Tensor], captions: Any, scales: list[tuple[str, float]]
) -> Figure:
    """Draws maps whose rows take turns with `scales`: a name, and the lowest value."""
    assert isinstance(examples.physics, Scattering)
    edge = 500 * examples.physics.size
    rows = min(_ROWS, *map(len, panels.values()))
    size = (5.2, 4.3) if len(panels) == 1 else (2.3, 2.5)
    placing: Any = {"origin": "lower", "extent": (-edge, edge) * 2}
    figure, axes = grid_of_maps(rows, len(panels), size, examples.band, _in_turns, **placing)
    for row, line in enumerate(axes):
        name, lowest = scales[row % len(scales)]
        highest = max(lowest + 0.1, next(iter(panels.values()))[row].max().item())
        for axis, (label, maps) in zip(line, panels.items(), strict=True):
            shown = axis.imshow(maps[row].numpy(force=True), vmin=lowest, vmax=highest, **placing)
            caption = captions[label][row] if label in captions else ""
            axis.set_title("\n".join(filter(None, [label * (row == 0), caption])), fontsize=9)
        line[0].set_ylabel("y (mm)")
        figure.colorbar(shown, ax=line, label=name)
    for axis in axes[-1]:
        axis.set_xlabel("x (mm)")
    return figure
