"""Score the image models on scikit-image's photographs at 25 dB, and draw docs/results.png."""

import itertools
from pathlib import Path

import numpy as np
import skimage.data
import torch

import paladmm
from paladmm.evaluation._figures import new_figure, save
from paladmm.evaluation._metrics import psnr
from paladmm.physics._base import simulate
from paladmm.problems.diffusion._filters import Wiener

MODELS = {name: paladmm.load(name) for name in ("image_paper", "image_frame", "image_cnn")}
PHYSICS = MODELS["image_paper"].physics
SIDE = 96


def photograph(name: str) -> torch.Tensor:
    pixels = np.atleast_3d(getattr(skimage.data, name)())
    return torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255


def score(estimate: torch.Tensor, x: torch.Tensor) -> str:
    return f"{psnr(estimate.clamp(0, 1), x).item():.2f}"


def print_scores() -> None:
    print(f"| Photograph | Degraded | {' | '.join(MODELS)} |\n|{'---|' * (2 + len(MODELS))}")
    for name in (
        "astronaut",
        "chelsea",
        "coffee",
        "rocket",
        "hubble_deep_field",
        "camera",
        "coins",
    ):
        x = photograph(name)
        y = simulate(PHYSICS, x, 25.0, seed=0)
        scores = [score(y, x), *(score(model.restore(y), x) for model in MODELS.values())]
        print(f"| {name}{' (grey)' * (x.shape[1] == 1)} | {' | '.join(scores)} |")


def fit_wiener() -> Wiener:
    """On crops of the other colour photographs, since it works at one size only."""
    crops = [
        photograph(name)[0].unfold(1, SIDE, 24).unfold(2, SIDE, 24).flatten(1, 2).transpose(0, 1)
        for name in ("chelsea", "coffee", "rocket")
    ]
    turned = (x.rot90(turns, (2, 3)) for x, turns in itertools.product(crops, range(4)))
    return Wiener((x, simulate(PHYSICS, x, 25.0, seed)) for seed, x in enumerate(turned))


def draw() -> None:
    x = torch.nn.functional.avg_pool2d(photograph("astronaut"), 2)[
        ..., 8 : 8 + SIDE, 64 : 64 + SIDE
    ]
    y = simulate(PHYSICS, x, 25.0, seed=0)
    panels = {
        "Original": x,
        "Measured": y,
        "The paper's method": MODELS["image_paper"].restore(y),
        "Wiener": fit_wiener()(y),
        "image_cnn": MODELS["image_cnn"].restore(y),
    }
    figure, axes = new_figure(1, len(panels), (2.1, 2.65))
    for axis, (label, image) in zip(axes[0], panels.items(), strict=True):
        axis.imshow(image[0].clamp(0, 1).permute(1, 2, 0).numpy(), interpolation="nearest")
        axis.set_title(label + ("\n" if image is x else f"\n{score(image, x)} dB"), fontsize=10)
        axis.set_axis_off()
    save(figure, Path(__file__).parents[1] / "docs" / "results.png")


print_scores()
draw()
