"""The figure of a calibration."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from paladmm.evaluation._figures import new_figure
from paladmm.evaluation._plots import add_legend

from ._fitting import Calibration


def calibration_figure(calibration: Calibration) -> Figure:
    """Draws the misfit along each setting, with the fitted value and its interval."""
    numbers, marks = calibration.numbers(), []
    figure, (axes,) = new_figure(1, len(numbers), (3.8, 3.2))
    for axis, (label, (value, interval)) in zip(axes, numbers.items(), strict=True):
        axis.plot(*calibration.profiles[label], marker=".", color="black")
        before = calibration.misfit_before
        marks.append(axis.axhline(before, linestyle=":", color="tab:red", label="before"))
        if interval is not None:
            marks.append(axis.axvspan(*interval, alpha=0.3, label="95% interval"))
        axis.set(title=f"{label}: not determined" if value is None else f"{label} = {value:.4g}")
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("RMS misfit")
    add_legend(figure, marks)
    return figure
