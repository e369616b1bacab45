"""`paladmm restore` on large pictures."""

import tempfile
from pathlib import Path

import numpy as np
import torch

import paladmm
from paladmm.physics._base import simulate

from .measuring import in_new_process, ms, peak_megabytes, restoring_seconds, table

_SIZES = {"warm-up": (400, 400), "small": (949, 1265), "large": (3000, 4000)}


def _write_measurements(folder: Path) -> None:
    for name, size in _SIZES.items():
        coarse = torch.rand(1, 3, size[0] // 8, size[1] // 8)
        x = torch.nn.functional.interpolate(coarse, size, mode="bilinear")
        y = simulate(paladmm.PeronaMalik(), x, 25.0, seed=0)
        np.save(folder / f"{name}.npy", y[0].permute(1, 2, 0).numpy())


def _restore(folder: Path, model: str) -> tuple[float, float, float]:
    """The small picture goes before and after the large one, to even out the machine's drift."""
    names = ("warm-up", "small", "large", "small")
    durations = [restoring_seconds(folder, name, model) for name in names]
    return (durations[1] + durations[3]) / 2, durations[2], peak_megabytes()


def photographs() -> None:
    rows, times = [], {}
    with tempfile.TemporaryDirectory() as folder:
        _write_measurements(Path(folder))
        for model in ("image_paper", "image_frame", "image_cnn", "photo"):
            small, times[model], peak = in_new_process(_restore, Path(folder), model)
            growth = f"{times[model] / small:.3g}×"
            rows.append([model, ms(small), ms(times[model]), growth, f"{peak:.0f} MB"])
    header = ["Model", "1.2 megapixels", "12 megapixels", "Ratio", "Peak memory"]
    table("Restoring a large picture", header, rows)
