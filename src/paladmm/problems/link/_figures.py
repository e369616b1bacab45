"""Symbols as constellation plots."""

import numpy as np
from matplotlib.figure import Figure

from paladmm.evaluation._figures import Examples, new_figure

_SHOWN = 20_000


def constellations(examples: Examples) -> Figure:
    figure, (axes,) = new_figure(1, len(examples.estimates), (3.4, 3.6), sharex=True, sharey=True)
    for axis, (label, symbols) in zip(axes, examples.estimates.items(), strict=True):
        shown = symbols.flatten()[:_SHOWN].numpy(force=True)
        dots = {"color": examples.colours.get(label), "markersize": 1.5, "rasterized": True}
        axis.plot(shown.real, shown.imag, ".", alpha=0.4, **dots)
        if examples.x is not None:
            sent = np.unique(examples.x.flatten()[:_SHOWN].numpy(force=True))
            axis.plot(sent.real, sent.imag, "o", color="black", fillstyle="none", markersize=7)
        axis.set(title=label, xlabel="In phase", aspect="equal")
    axes[0].set_ylabel("Quadrature")
    return figure
