"""Permittivities as maps, with axes in millimetres."""

from matplotlib.figure import Figure

from paladmm.evaluation._figures import Examples, new_figure

from ._physics import Scattering

_ROWS = 4


def permittivities(examples: Examples) -> Figure:
    assert isinstance(examples.physics, Scattering)
    edge = 500 * examples.physics.size
    panels = {label: maps.real for label, maps in examples.panels().items() if maps.ndim == 3}
    rows = min(_ROWS, *map(len, panels.values()))
    size = (5.2, 4.3) if len(panels) == 1 else (2.3, 2.5)
    figure, axes = new_figure(rows, len(panels), size, sharex=True, sharey=True)
    for row, line in enumerate(axes):
        highest = max(1.1, next(iter(panels.values()))[row].max().item())
        for axis, (label, maps) in zip(line, panels.items(), strict=True):
            shown = axis.imshow(
                maps[row].numpy(force=True),
                origin="lower",
                extent=(-edge, edge) * 2,
                vmin=1,
                vmax=highest,
            )
            caption = examples.captions[label][row] if label in examples.captions else ""
            axis.set_title("\n".join(filter(None, [label * (row == 0), caption])), fontsize=9)
        line[0].set_ylabel("y (mm)")
        figure.colorbar(shown, ax=line, label="Relative permittivity")
    for axis in axes[-1]:
        axis.set_xlabel("x (mm)")
    return figure
