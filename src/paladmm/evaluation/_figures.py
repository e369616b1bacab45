"""Figures of signals that suit any problem: pictures, or anything else as curves."""

import functools
import io
import logging
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from PIL import Image
from torch import Tensor

from paladmm.base._built_in import FIGURES, name_of, resolve
from paladmm.files._atomic import write_atomically
from paladmm.models._parts import TARGET, find_target
from paladmm.physics._base import Physics

Captions = Mapping[str, list[str]]

_EXAMPLE_PICTURES = 4
_LONGEST_SIDE = 1500
_PARTS: dict[str, dict[str, Any]] = {
    "real": {"linewidth": 1.1},
    "imaginary": {"linewidth": 1.1, "linestyle": (0, (3, 1)), "alpha": 0.6},
}


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **share: Any
) -> tuple[Figure, Any]:
    """Returns a figure and its 2-D array of axes, each of `size` inches. It opens no window."""
    figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **share)


def as_text(name: str) -> str:
    """Returns a name so that Matplotlib shows its dollar signs, and reads no formula in it."""
    return name.replace("$", r"\$")


def _is_a_formula(text: str) -> bool:
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def _encode(figure: Figure, kind: str = "png") -> bytes:
    for text in figure.findobj(Text):  # a user's own figure may hold dollar signs, and no formula
        if text.get_text().count("$") > 1 and not _is_a_formula(text.get_text()):
            text.set_parse_math(False)
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3 fonts
        figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def render(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(_encode(figure)))


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, _encode(figure))


def save_for_paper(figure: Figure, path: Path) -> None:
    """Writes the PNG file `path`, and a PDF beside it."""
    save(figure, path)
    with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # the layout is done, and takes half of the time
    fonts = logging.getLogger("fontTools")  # it reports each step of embedding a font
    level = fonts.level
    fonts.setLevel(logging.ERROR)
    try:
        write_atomically(path.with_suffix(".pdf"), _encode(figure, "pdf"))
    finally:
        fonts.setLevel(level)


class Band(NamedTuple):
    """A model's estimates with their interval."""

    level: float
    estimate: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def title(self) -> str:
        return f"{100 * self.level:g}% interval"


@dataclass(frozen=True)
class Examples:
    """What a figure is drawn from: a batch, and each method's estimates and captions for it.

    Where the model has intervals, `band` has their `level`, `estimate`, `lower` and `upper`.
    `colours` are those that the methods have in the other figures.
    """

    physics: Physics
    x: Tensor | None
    y: Tensor
    estimates: Mapping[str, Tensor]
    captions: Captions = field(default_factory=dict)
    band: Band | None = None
    colours: Mapping[str, str] = field(default_factory=dict)

    def panels(self) -> dict[str, Tensor]:
        truth = {} if self.x is None else {"Original": self.x}
        shown = any(torch.equal(estimate, self.y) for estimate in self.estimates.values())
        return truth | ({} if shown else {"Measured": self.y}) | dict(self.estimates)


Draw = Callable[[Examples], Figure]


def choose_figures(specs: Mapping[str, Any], physics: Physics, trust: bool) -> dict[str, Draw]:
    """Returns the figures in `evaluation.figures`, and "examples" unless that is among them."""
    names = (name_of(kind) for kind in type(physics).__mro__)
    own = next((resolve(FIGURES[name]) for name in names if name in FIGURES), examples_figure)
    figures = {"examples": own}
    for name, spec in specs.items():
        if spec is not None:
            draw = find_target(f"evaluation.figures.{name}", spec, trust)
            options = {key: value for key, value in spec.items() if key != TARGET}
            figures[Path(name).name] = functools.partial(draw, **options)
    return figures


def examples_figure(examples: Examples) -> Figure:
    """Draws the truth, the measurement and each estimate, for the first samples of a batch."""
    panels = examples.panels()
    are_planes = all(batch.ndim == 4 and not batch.is_complex() for batch in panels.values())
    signals = {label: batch for label, batch in panels.items() if label != "Measured"}
    if are_planes and examples.physics.file_kind == "image":
        return _pictures(panels, examples.captions, examples.band)
    if all(batch.ndim > 2 and sorted(batch.shape[1:])[-2] > 4 for batch in signals.values()):
        return _maps(signals, examples.captions, examples.band)
    return curves(panels, examples)


def grid_of_maps(
    rows: int,
    columns: int,
    size: tuple[float, float],
    band: Band | None,
    as_planes: Callable[[Tensor], Any],
    **placing: Any,
) -> tuple[Figure, Any]:
    """Returns `new_figure`, with a further column that has the band's widths drawn in it.

    `as_planes` turns a batch into a plane for each row, which `imshow` draws with `placing`.
    """
    share = {"sharex": True, "sharey": True} if "extent" in placing else {}
    figure, axes = new_figure(rows, columns + (band is not None), size, **share)
    if band is not None:
        for axis, plane in zip(axes[:, -1], as_planes(band.upper - band.lower), strict=False):
            shown = axis.imshow(plane.numpy(force=True), cmap="magma", vmin=0, **placing)
            figure.colorbar(shown, ax=axis, shrink=0.7)
            axis.set(**{} if share else {"xticks": [], "yticks": []})
        axes[0, -1].set_title(f"Width of the\n{band.title}", fontsize=10)
    return figure, axes[:, :columns]


def _middle_plane(signal: Tensor) -> Tensor:
    plane = signal.real
    while plane.ndim > 2:
        shortest = int(np.argmin(plane.shape))
        plane = plane.select(shortest, plane.shape[shortest] // 2)
    return plane


def _pictures(panels: Mapping[str, Tensor], captions: Captions, band: Band | None) -> Figure:
    rows = min(_EXAMPLE_PICTURES, *map(len, panels.values()))
    side = 1.6 if len(panels) > 2 else 5.5
    stride = 1 + max(next(iter(panels.values())).shape[-2:]) // _LONGEST_SIDE
    figure, axes = grid_of_maps(
        rows, len(panels), (side, side + 0.7), band, lambda x: x[..., ::stride, ::stride].mean(1)
    )
    truth = panels.get("Original", torch.tensor(0.0))
    black, white = min(0.0, truth.min().item()), max(1.0, truth.max().item())
    for column, (label, images) in enumerate(panels.items()):
        axes[0, column].set_title(textwrap.fill(label, int(11 * side)), fontsize=10)
        for row, axis in enumerate(axes[:, column]):
            image = (images[row, :, ::stride, ::stride] - black) / (white - black)
            image = image.nan_to_num().clamp(0, 1).cpu()
            image = image if len(image) == 3 else image[:1]
            axis.imshow(image.expand(3, -1, -1).permute(1, 2, 0).numpy())
            axis.set(xticks=[], yticks=[])
            if label in captions:
                axis.set_xlabel(captions[label][row], fontsize=8)
    return figure


def _maps(panels: Mapping[str, Tensor], captions: Captions, band: Band | None) -> Figure:
    """Draws each row on its first panel's colour scale. Of more axes, it shows the middle plane."""
    rows = min(_EXAMPLE_PICTURES - 1, *map(len, panels.values()))
    size = (2.1, 2.3) if len(panels) > 1 else (5, 4)
    figure, axes = grid_of_maps(rows, len(panels), size, band, lambda x: map(_middle_plane, x))
    for row, line in enumerate(axes):
        limits: dict[str, float] = {}
        for axis, (label, batch) in zip(line, panels.items(), strict=True):
            plane = _middle_plane(batch[row])
            limits = limits or {"vmin": plane.min().item(), "vmax": plane.max().item()}
            shown = axis.imshow(plane.numpy(force=True), **limits)
            axis.set(xticks=[], yticks=[])
            axis.set_title(textwrap.fill(label, 22) if row == 0 else "", fontsize=10)
            axis.set_xlabel(captions[label][row] if label in captions else "", fontsize=8)
        figure.colorbar(shown, ax=line, shrink=0.8)
    return figure


def curves(
    panels: Mapping[str, Tensor], examples: Examples, along: tuple[str, np.ndarray] | None = None
) -> Figure:
    """Draws each panel's first sample. With a name and positions to go `along`, on one scale."""
    name, times = along or ("index", None)
    captions, count = examples.captions, len(panels) + (examples.band is not None)
    columns = 1 if count < 4 else 2
    figure, axes = new_figure(-(-count // columns), columns, (6, 1.9), sharey=bool(along))
    for axis in axes.flat[count:]:
        axis.set_axis_off()
    if examples.band is not None:
        _draw_band(axes.flat[count - 1], examples.band, examples.x, examples.colours)
    for axis, (label, signals) in zip(axes.flat, panels.items(), strict=False):
        values = signals[0].flatten().numpy(force=True)
        positions = np.arange(len(values)) if times is None else times
        colour = examples.colours.get(label, "dimgray" if examples.colours else "tab:blue")
        axis.plot(positions, values.real, color=colour, **_PARTS["real"])
        if np.iscomplexobj(values):
            axis.plot(positions, values.imag, color=colour, **_PARTS["imaginary"])
        caption = f"  ({captions[label][0]})" if label in captions else ""
        axis.set_title(label + caption, fontsize=10)
        axis.set_xlabel(name, labelpad=0)
    if any(signals.is_complex() for signals in panels.values()):
        keys = [Line2D([], [], color="black", label=k, **style) for k, style in _PARTS.items()]
        figure.legend(handles=keys, loc="outside lower center", ncols=2, fontsize=9, frameon=False)
    return figure


def _draw_band(axis: Any, band: Band, truth: Tensor | None, colours: Mapping[str, str]) -> None:
    estimate, lower, upper = (part[0].flatten().numpy(force=True) for part in band[1:])
    parts = (
        {"real": np.real, "imaginary": np.imag} if np.iscomplexobj(estimate) else {"real": np.real}
    )
    colour = "black" if colours else "tab:blue"  # the model's own
    index = np.arange(len(estimate))
    for name, part in parts.items():
        axis.fill_between(
            index, part(lower), part(upper), color=colour, alpha=0.2, lw=0, step="mid"
        )
        axis.step(index, part(estimate), color=colour, where="mid", **_PARTS[name])
        if truth is not None:
            dots = part(truth[0].flatten().numpy(force=True))
            axis.plot(index, dots, ".", color="tab:red", markersize=3)
    title = band.title if truth is None else f"{band.title}, and the truth as dots"
    axis.set_title(title, fontsize=10)
    axis.set_xlabel("index", labelpad=0)
