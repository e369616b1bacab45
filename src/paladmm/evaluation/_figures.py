"""Figures of signals: waveforms, pictures, or anything else as curves."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from paladmm.files._atomic import write_atomically
from paladmm.physics._base import Physics

Captions = Mapping[str, list[str]]

_EXAMPLE_PICTURES = 4
_LONGEST_SIDE = 1500


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **share: Any
) -> tuple[Figure, Any]:
    """A figure with a 2-D array of axes, each of `size` inches. No pyplot, so no window."""
    figure = Figure((size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **share)


def _encode(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def render(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(_encode(figure)))


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, _encode(figure))


def examples_figure(
    physics: Physics,
    x: Tensor | None,
    y: Tensor,
    estimates: Mapping[str, Tensor],
    captions: Captions | None = None,
) -> Figure:
    """The truth, the measurement and each estimate, for the first samples of a batch."""
    truth = {} if x is None else {"Original": x}
    measured = {} if "Degraded" in estimates else {"Measured": y}
    panels = truth | measured | dict(estimates)
    if y.ndim == 4 and y.shape[1] in (1, 3) and not y.is_complex():
        return _pictures(panels, captions or {})
    return _curves(physics, panels, captions or {})


def _pictures(panels: Mapping[str, Tensor], captions: Captions) -> Figure:
    rows = min(_EXAMPLE_PICTURES, *map(len, panels.values()))
    side = 1.6 if len(panels) > 2 else 5.5
    figure, axes = new_figure(rows, len(panels), (side, side + 0.7))
    for column, (label, images) in enumerate(panels.items()):
        axes[0, column].set_title(label, fontsize=10)
        stride = 1 + max(images.shape[-2:]) // _LONGEST_SIDE
        for row, axis in enumerate(axes[:, column]):
            image = images[row, :, ::stride, ::stride].nan_to_num().clamp(0, 1).cpu()
            axis.imshow(image.expand(3, -1, -1).permute(1, 2, 0).numpy())
            axis.set(xticks=[], yticks=[])
            if label in captions:
                axis.set_xlabel(captions[label][row], fontsize=8)
    return figure


def _curves(physics: Any, panels: Mapping[str, Tensor], captions: Captions) -> Figure:
    is_fiber, columns = physics._medium == "waveform", 1 if len(panels) < 4 else 2
    figure, axes = new_figure(-(-len(panels) // columns), columns, (6, 1.9), sharey=is_fiber)
    for axis in axes.flat[len(panels) :]:
        axis.set_axis_off()
    for axis, (label, signals) in zip(axes.flat, panels.items(), strict=False):
        signal = physics.waveform(signals[:1]) if is_fiber and label != "Measured" else signals[0]
        values = signal.flatten().numpy(force=True)
        positions = physics._times if is_fiber else np.arange(len(values))
        axis.plot(positions, values.real, color="tab:blue", linewidth=1, label="real")
        if np.iscomplexobj(values):
            axis.plot(positions, values.imag, color="tab:red", linewidth=1, label="imaginary")
            if axis is axes[0, 0]:
                axis.legend(fontsize=8, ncols=2)
        caption = f"  ({captions[label][0]})" if label in captions else ""
        axis.set_title(label + caption, fontsize=10)
        axis.set_xlabel("t" if is_fiber else "index", labelpad=0)
    return figure
