"""Plots of numbers: convergence, schedules, coverage and sweeps."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ._error_bars import ErrorBarReport
from ._figures import as_text, new_figure
from ._means import Summary
from ._method import OURS, Method, Scored, TrainedMethod, title_of
from ._score import Score
from ._sweeps import Sweep

Schedules = Mapping[str, Mapping[str, Sequence[float]]]  # by method, then by parameter

_SYMBOLS = {"l_x": "$L_x$", "l_z": "$L_z$", "rho": r"$\rho$", "lam": r"$\lambda$"}
_USUAL = ["red", "blue", "green", "orange", "purple", "cyan", "brown", "pink", "olive", "gray"]
_COLOURS = ["black", *(f"tab:{name}" for name in _USUAL)]
_COLOURS += [to_hex(colormaps["tab20b"](k % 5 * 4 + k // 5 * 3)) for k in range(10)]
_PANELS_IN_A_ROW = 5
_DIVERGED = "Some samples have diverged,\nand count with their start"
_ALONG = {"iteration": "Iteration", "pde_solves": "PDE solves"}


class Style(NamedTuple):
    """How a method looks in every table and figure."""

    title: str
    colour: str
    width: float = 1.4

    def line(self, **more: Any) -> dict[str, Any]:
        return {"label": as_text(self.title), "color": self.colour, "linewidth": self.width} | more


Styles = Mapping[str, Style]  # by the methods' labels


def styles_of(methods: list[Method]) -> dict[str, Style]:
    """Gives each method its own title and colour. Trained models get the strongest colours."""
    titles, styles = [title_of(method) for method in methods], {}
    ordered = sorted(methods, key=lambda method: not isinstance(method, TrainedMethod))
    for method, colour in zip(ordered, itertools.cycle(_COLOURS)):
        title, is_trained = title_of(method), isinstance(method, TrainedMethod)
        if titles.count(title) > 1:
            title = f"{title} (this model)" if is_trained else method.label
        styles[method.label] = Style(title, colour, 2.2 if is_trained else 1.4)
    return styles


def _curve_with_band(
    axis: Any, along: Iterable[float], points: Iterable[Summary], name: str, **style: Any
) -> Line2D:
    pairs = [(point.get(name), point.get(f"{name}_ci95")) for point in points]
    positions, (means, widths) = list(along), np.array(pairs, float).T
    (line,) = axis.plot(positions, means, **style)
    lower = means - widths
    if axis.get_yscale() == "log":  # where a band may have no lower end
        lower = np.maximum(lower, means / 10)
    axis.fill_between(positions, lower, means + widths, color=style["color"], alpha=0.15, lw=0)
    return line


def _scale_of(score: Score, values: Iterable[float | None]) -> str:
    is_positive = any(value is not None and 0 < value < math.inf for value in values)
    return "log" if score.logarithmic and is_positive else "linear"


def add_legend(figure: Figure, lines: Iterable[Any]) -> None:
    """Puts the legend beside the panels, and widens the figure to make room for it."""
    named = {line.get_label(): line for line in lines}
    legend = figure.legend(
        named.values(), named, loc="outside right upper", fontsize=9, frameon=False
    )
    width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
    figure.set_size_inches(figure.get_figwidth() + width, max(figure.get_figheight(), height))


def convergence_figure(
    outcomes: list[Scored], styles: Styles, name: str, score: Score, along: str
) -> Figure:
    """Draws each method's score. Oracles and methods that do not iterate are level lines."""
    figure, ((axis,),) = new_figure(1, 1, (6.2, 4.4))
    axis.set_yscale(_scale_of(score, (outcome.means[name] for outcome in outcomes)))
    lines, keys = [], []
    for outcome in outcomes:
        method, curve = outcome.method, outcome.curve
        style = styles[method.label].line()
        if len(curve) > 1:
            positions = [point.get(along) or 0 for point in curve]
            lines.append(_curve_with_band(axis, positions, curve, name, **style))
            if lost := [k for k, point in enumerate(curve) if point.get("diverged")]:
                marks = [positions[k] for k in lost], [curve[k][name] for k in lost]
                axis.plot(*marks, "x", color=style["color"])
                keys = [Line2D([], [], color="black", marker="x", ls="", label=_DIVERGED)]
        elif (level := outcome.means[name]) is not None:
            lines.append(axis.axhline(level, linestyle=":" if method.is_oracle else "--", **style))
    axis.set(xlabel=_ALONG[along], ylabel=as_text(score.heading))
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.grid(alpha=0.3)
    add_legend(figure, lines + keys)
    return figure


def parameter_names(schedules: Schedules) -> list[str]:
    return list(dict.fromkeys(name for schedule in schedules.values() for name in schedule))


def schedule_figure(schedules: Schedules, styles: Styles) -> Figure:
    """Draws a panel for each parameter, with a line for each model that has it."""
    names, lines = parameter_names(schedules), []
    columns = min(len(names), _PANELS_IN_A_ROW)
    figure, axes = new_figure(-(-len(names) // columns), columns, (3, 2.8))
    for axis in axes.flat[len(names) :]:
        axis.set_axis_off()
    for axis, name in zip(axes.flat, names, strict=False):
        own = {label: values[name] for label, values in schedules.items() if name in values}
        for label, values in own.items():
            style = styles[label].line(marker=".", linewidth=1.4)
            lines += axis.plot(range(1, len(values) + 1), values, **style)
        axis.set(title=_SYMBOLS.get(name, as_text(name)), xlabel="Iteration")
        if max(map(max, own.values())) > 100 * min(map(min, own.values())) > 0:
            axis.set_yscale("log")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        axis.grid(alpha=0.3)
    if len(schedules) > 1:
        add_legend(figure, lines)
    return figure


def coverage_figure(reports: Mapping[str, ErrorBarReport], styles: Styles) -> Figure:
    figure, ((axis,),) = new_figure(1, 1, (4.4, 4.2))
    lowest, lines = min(0.5, *(min(report.stated) for report in reports.values())), []
    axis.plot([lowest, 1], [lowest, 1], ":", color="grey")
    for label, report in reports.items():
        style = styles[label].line(marker="o", linewidth=1.4)
        lines += axis.plot(report.stated, report.observed, **style)
    quantity = " or ".join(dict.fromkeys(report.quantity for report in reports.values()))
    axis.set(xlabel=f"Stated {quantity}", ylabel=f"Observed {quantity}")
    axis.grid(alpha=0.3)
    if list(reports) != [OURS]:
        add_legend(figure, lines)
    return figure


def sweep_figure(sweeps: Mapping[str, Sweep], styles: Styles, name: str, score: Score) -> Figure:
    """Draws one panel for each sweep; its key labels the horizontal axis."""
    figure, (axes,) = new_figure(1, len(sweeps), (5.5, 4.4), sharey=True)
    rows = (row for points in sweeps.values() for at in points.values() for row in at.values())
    axes[0].set_yscale(_scale_of(score, (row[name] for row in rows)))
    lines = []
    for axis, (swept, points) in zip(axes, sweeps.items(), strict=True):
        along = sorted(points)
        for label in dict.fromkeys(label for results in points.values() for label in results):
            style = styles.get(label, Style(label, "silver")).line(marker=".")
            summaries = [points[value].get(label, {}) for value in along]
            lines.append(_curve_with_band(axis, along, summaries, name, **style))
        axis.set(xlabel=as_text(swept))
        axis.grid(alpha=0.3)
    axes[0].set_ylabel(as_text(score.heading))
    add_legend(figure, lines)
    return figure
