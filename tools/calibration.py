"""How well `calibrate` finds settings, and how often its intervals cover them.

python tools/calibration.py [TRIALS]
"""

import sys
import time

import numpy as np
import skimage.data
import torch

import paladmm
from paladmm.physics._base import simulate

TRIALS = int(sys.argv[1]) if sys.argv[1:] else 20
PICTURE = torch.from_numpy(skimage.data.astronaut()[::2, ::2].copy()).permute(2, 0, 1)[None] / 255


def report(label: str, trials: list[tuple[paladmm.Calibration, dict[str, float], float]]) -> None:
    print(f"{label}: {np.median([seconds for *_, seconds in trials]):.1f} s each")
    for name in trials[0][1]:
        errors = [abs(found.values[name] / truth[name] - 1) for found, truth, _ in trials]
        covered = sum(f.intervals[name][0] < t[name] < f.intervals[name][1] for f, t, _ in trials)
        print(
            f"  {name}: median {np.median(errors):.2%}, worst {max(errors):.2%}, covered {covered}"
        )


def timed(model: str, y: torch.Tensor, x: torch.Tensor | None, truth: dict[str, float]) -> tuple:
    started = time.perf_counter()
    return paladmm.calibrate(model, y, x, fit=list(truth)), truth, time.perf_counter() - started


fibers, pictures, ratios = [], [], []
for seed in range(TRIALS):
    off = [1.3 if seed >> bit & 1 else 0.7 for bit in (0, 1)]
    fiber = paladmm.Fiber(beta2=-10 / off[0], gamma=2 / off[1])
    x, y, *_ = paladmm.SparseDataModule(fiber, seed=seed).batch(paladmm.Split.TEST, range(564))
    fibers.append(
        timed("fiber_learned", y[:64], None, {"beta2": fiber.beta2, "gamma": fiber.gamma})
    )
    models = fibers[-1][0].model, paladmm.load("fiber_learned", physics=fiber)
    fitted, told = ((model.solve(y[64:]).x - x[64:]).norm().item() ** 2 for model in models)
    ratios.append(fitted / told)
    truth = {"kappa": 0.3 / off[0], "duration": 1 / off[1]}
    y = simulate(paladmm.PeronaMalik(**truth), PICTURE, 25.0, seed)
    pictures.append(timed("photo", y, PICTURE, truth))
report("Fiber, no x", fibers)
print(
    f"  MSE, over a model told the truth: median {np.median(ratios):.3f}, worst {max(ratios):.3f}"
)
report("Diffusion, one pair", pictures)
