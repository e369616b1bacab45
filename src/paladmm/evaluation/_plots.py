"""Plots of numbers: convergence, schedules and sweeps."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from paladmm.calibration._fitting import Calibration
from paladmm.solvers._schedule import Schedule

from ._figures import new_figure
from ._method import OURS, Scored
from ._score import find_score
from ._sweeps import Sweep

Titles = Mapping[str, str]  # how the methods are shown, by their labels
_SYMBOLS = {"l_x": "$L_x$", "l_z": "$L_z$", "rho": r"$\rho$", "lam": r"$\lambda$"}


def _style(label: str, titles: Titles, index: int) -> dict[str, Any]:
    if label == OURS:
        return {"label": titles.get(label, label), "color": "black", "linewidth": 2.2}
    return {"label": titles.get(label, label), "color": f"C{index}", "linewidth": 1.4}


def convergence_figure(outcomes: list[Scored], titles: Titles, against_solves: bool) -> Figure:
    """Draws each method's error. Oracles and methods that do not iterate are level lines."""
    figure, ((axis,),) = new_figure(1, 1, (8.5, 4.4))
    for index, outcome in enumerate(outcomes):
        method, curve = outcome.method, outcome.mse_curve
        style = _style(method.label, titles, index)
        if method.is_oracle or not method.solves_per_iteration:
            axis.axhline(curve[-1], linestyle=":" if method.is_oracle else "--", **style)
        else:
            axis.plot(outcome.solves_curve if against_solves else range(len(curve)), curve, **style)
    axis.set(xlabel="PDE solves" if against_solves else "Iteration", ylabel="MSE", yscale="log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=9)
    return figure


def schedule_figure(schedule: Schedule) -> Figure:
    figure, axes = new_figure(1, len(schedule.values()), (3, 2.8))
    for axis, (name, values) in zip(axes[0], schedule.values().items(), strict=True):
        axis.plot(values, marker=".")
        axis.set(title=_SYMBOLS.get(name, name), xlabel="Iteration")
        if max(values) > 100 * min(values) > 0:
            axis.set_yscale("log")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        axis.grid(alpha=0.3)
    return figure


def sweep_figure(sweeps: Mapping[str, Sweep], titles: Titles, metric: str) -> Figure:
    """Draws one panel for each sweep; its key labels the horizontal axis."""
    scale = "log" if find_score(metric).logarithmic else "linear"
    figure, axes = new_figure(1, len(sweeps), (5.5, 4.4), sharey=True)
    for axis, (name, points) in zip(axes[0], sweeps.items(), strict=True):
        for index, label in enumerate(next(iter(points.values()))):
            means, intervals = (
                [results[label][key] or 0.0 for results in points.values()]
                for key in (metric, f"{metric}_ci95")
            )
            axis.errorbar(
                list(points), means, intervals, marker=".", **_style(label, titles, index)
            )
        axis.set(xlabel=name, yscale=scale)
        axis.grid(alpha=0.3)
    axes[0, 0].set_ylabel(find_score(metric).heading)
    axes[0, 0].legend(fontsize=9)
    return figure


def calibration_figure(calibration: Calibration) -> Figure:
    """Draws the misfit along each setting, with the fitted value and its interval."""
    numbers = calibration.numbers()
    figure, (axes,) = new_figure(1, len(numbers), (3.8, 3.2))
    for axis, (label, (value, interval)) in zip(axes, numbers.items(), strict=True):
        axis.plot(*calibration.profiles[label], marker=".", color="black")
        axis.axhline(calibration.misfit_before, linestyle=":", color="tab:red", label="before")
        if interval is not None:
            axis.axvspan(*interval, alpha=0.3, label="95% interval")
        axis.set(title=f"{label}: not determined" if value is None else f"{label} = {value:.4g}")
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("RMS misfit")
    axes[0].legend(fontsize=8)
    return figure
