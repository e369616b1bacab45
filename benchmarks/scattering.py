"""One gradient of the scattering problem."""

import math
from typing import Any

import torch

import paladmm
from paladmm.problems.scattering._rigs import layout

from .measuring import (
    HEADER,
    compared,
    first_accurate,
    in_new_process,
    ms,
    peak_megabytes,
    seconds,
    table,
)

_TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
_ACCURACY = 2e-3  # of the gradient, against each library's own at a tight tolerance


def _problem(pixels: int = 64, sources: int = 8, frequencies: int = 1, **options: Any) -> Any:
    """A plastic rod beside a foam one, as the start of a solve would see it."""
    centres = (torch.arange(pixels) + 0.5) * 150 / pixels - 75
    foam, rod = (centres.add(x).hypot(centres[:, None]) < r for x, r in ((0, 40), (55.5, 15.5)))
    rig = layout(sources, 360, (1.67, 1.67))[:2]
    hertz = [4e9 + 1e7 * k for k in range(frequencies)]  # alike, so that each costs the same
    physics = paladmm.Scattering(*rig, hertz, pixels=pixels, **options)
    return physics, 1 + (0.45 * foam + 2.0 * rod)[None]


def _ours(tolerance: float) -> Any:
    physics, x = _problem(tolerance=tolerance)
    y = _problem(tolerance=1e-6)[0](1 + 0.8 * (x - 1))
    return lambda: physics.gradient(x, y)


def _deepinv(tolerance: float) -> Any:
    """With its default solver, LSQR. In 0.5.0 its BiCGStab raises a TypeError."""
    from deepinv.physics import Scattering

    ours, x = _problem()
    antennas = [torch.tensor(points.T) for points in (ours.receivers, ours.sources)]
    wavenumber = 2 * math.pi * 4e9 / 299_792_458

    def build(**settings: Any) -> Any:
        config = Scattering.SolverConfig(**settings)
        return Scattering(64, *antennas, wavenumber, config, 0.15, dtype=torch.complex64)

    physics, contrast = build(tol=tolerance), (x - 1)[None].cfloat()
    y = build(tol=1e-6).A(0.8 * contrast)

    def gradient() -> torch.Tensor:
        point = contrast.clone().requires_grad_()
        return torch.autograd.grad((physics.A(point) - y).abs().square().sum() / 2, point)[0].real

    return gradient


def _loosest(make: Any) -> Any:
    return first_accurate(map(make, _TOLERANCES), make(1e-6)(), _ACCURACY)


def _cost(**size: int) -> tuple[float, float]:
    """Seconds, and the megabytes above those of a warm process."""
    torch.set_num_threads(1)  # the smallest case has work for one thread only
    small, x = _problem(32, 1)
    small.gradient(x, small(x))
    before = peak_megabytes()
    physics, x = _problem(**size)
    y = 0.8 * physics(x)
    return seconds(lambda: physics.gradient(x, y), rounds=3)[0], peak_megabytes() - before


def scattering() -> None:
    ours, theirs = seconds(_loosest(_ours), _loosest(_deepinv), rounds=3)
    rows = [["against deepinv", *compared(ours, theirs)]]
    table("A scattering gradient at equal accuracy: 8 sources, 4 GHz, 64×64", HEADER, rows)

    (time, memory), rows = in_new_process(_cost), []
    for name, size in (("pixels", 128), ("sources", 32), ("frequencies", 4)):
        longer, more = in_new_process(_cost, **{name: size})
        rows.append([f"4× the {name}", f"{longer / time:.3g}×", f"{more / memory:.3g}×"])
    table(
        f"Growth from {ms(time)} and {memory:.0f} MB",
        ["Case", "Time", "Memory"],
        rows,
    )
