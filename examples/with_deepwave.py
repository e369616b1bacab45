"""Waveform inversion with Deepwave. Each shot is a sensor, so a survey of any size fits in memory.

python examples/with_deepwave.py [SHOTS] [ITERATIONS]      (pip install ".[examples]")
torchrun --standalone --nproc-per-node 2 examples/with_deepwave.py
"""

import sys

import deepwave
import torch

import paladmm

CELLS, SPACING, STEP, STEPS = 40, 10.0, 0.0015, 300


class Shot(torch.nn.Module):
    """A source in one well, heard in the other. x is the speed in m/s."""

    def __init__(self, depth: float, cells: int = CELLS) -> None:
        super().__init__()
        self.source = torch.tensor([[[round(depth * (cells - 1)), 1]]])
        self.phones = torch.tensor([[[row, cells - 2] for row in range(0, cells, 2)]])
        self.pulse = deepwave.wavelets.ricker(15, STEPS * cells // CELLS, STEP, 0.08)[None, None]

    def forward(self, speed: torch.Tensor) -> torch.Tensor:
        source, phones, pulse = (
            part.repeat(len(speed), 1, 1) for part in (self.source, self.phones, self.pulse)
        )
        where = {"source_locations": source, "receiver_locations": phones}
        edges = {"pml_width": 10, "pml_freq": 15, "max_vel": 3000}
        *_, traces = deepwave.scalar(
            speed, SPACING, STEP, source_amplitudes=pulse.to(speed), **where, **edges
        )
        return traces[..., ::4]


def survey(shots: int, cells: int = CELLS) -> paladmm.Sensors:
    return paladmm.Sensors({f"shot{k}": Shot((k + 0.5) / shots, cells) for k in range(shots)})


def ground(cells: int = CELLS) -> torch.Tensor:
    """A dipping fast layer and a slow lens."""
    down, across = torch.meshgrid(*[torch.linspace(0, 1, cells)] * 2, indexing="ij")
    layer, lens = (down - 0.2 * across - 0.6).abs() < 0.1, (down - 0.3).hypot(across - 0.5) < 0.13
    return (2000 + 200 * layer - 150 * lens).float()[None]


if __name__ == "__main__":
    shots = int(sys.argv[1]) if sys.argv[1:] else 16
    iterations = int(sys.argv[2]) if sys.argv[2:] else 40
    torch.manual_seed(0)
    sensors, truth = survey(shots), ground()
    y = {k: v + 0.02 * v.std() * torch.randn_like(v) for k, v in sensors(truth).items()}
    start = torch.full_like(truth, 2000)
    prior = paladmm.Bounds(1500, 3000, paladmm.TotalVariation())
    found = paladmm.solve(sensors, prior, "auto", y, x0=start, iterations=iterations).x
    print(f"Error over that of the start: {(found - truth).norm() / (start - truth).norm():.3f}")
