"""Two kinds of sensor on one bar. Each sees what the other misses.

python examples/two_sensors.py [SIGNALS]      writes sensors.png
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

import paladmm

CELLS = 32


def heat(density: Tensor) -> Tensor:
    """A flash warms the left end, and its temperature in K is recorded. It sees the near part."""

    def step(warmth: Tensor) -> Tensor:
        return warmth + 800 / density * pad(warmth.diff(), (1, 1)).diff()

    flash = pad(torch.ones_like(density[:, :1]), (0, CELLS - 1)) * 20
    return paladmm.evolve(step, flash, 96, read=lambda warmth: warmth[:, [0, 5, 10]], every=4)[1]


def sound(density: Tensor) -> Tensor:
    """A tap on the right end, and its motion in m until the echoes of the middle are back."""

    def step(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        shift, speed = state
        speed = 0.98 * speed + 1500 / density * pad(shift.diff(), (1, 1)).diff()
        return shift + speed, speed

    tap = pad(torch.ones_like(density[:, :1]), (CELLS - 1, 0)) * 1e-6
    return paladmm.evolve(step, (0 * tap, tap), 60, read=lambda state: state[0][:, -1])[1]


def bar(random: np.random.Generator) -> np.ndarray:
    """Its density in kg/m³, in up to five pieces."""
    joints = np.sort(random.integers(CELLS, size=4))
    return random.uniform(2500, 6000, 5)[joints.searchsorted(range(CELLS))]


random = np.random.default_rng(0)
bars = np.stack([bar(random) for _ in range(int(sys.argv[1]) if sys.argv[1:] else 640)])
rigs = {"heat": {"heat": heat}, "sound": {"sound": sound}, "both": {"heat": heat, "sound": sound}}
short = ["training.replays=100", *sys.argv[2:]]
runs = {
    name: paladmm.fit(paladmm.Sensors(rig), bars, snr_db=40, overrides=short)
    for name, rig in rigs.items()
}

torch.manual_seed(0)
truth = torch.tensor(np.stack([bar(random) for _ in range(64)])).float()
y = {
    k: v + 0.01 * v.square().mean().sqrt() * torch.randn_like(v)
    for k, v in runs["both"].model.physics(truth).items()
}
figure = Figure((10, 2.9), layout="constrained")
for axis, (name, run) in zip(figure.subplots(1, 3, sharey=True), runs.items(), strict=True):
    given = {sensor: y[sensor] for sensor in rigs[name]}
    found, shared = (model.solve(given).x for model in (run.model, runs["both"].model))
    own, joint = (((x - truth).square().mean() / truth.var()).item() for x in (found, shared))
    print(f"{name}: MSE over variance {own:.3g}; {joint:.3g} with the model for both")
    axis.plot(truth[0], color="grey", linewidth=3, label="truth")
    axis.plot(found[0], label="restored")
    axis.set(title=f"{name}: MSE over variance {own:.2g}", xlabel="cell")
figure.axes[0].set_ylabel("density (kg/m³)")
figure.axes[0].legend()
figure.savefig("sensors.png", dpi=100)
