"""Fitting smoothed readings first. Their misfit has fewer minima than that of short waves."""

import math

import torch
from torch import Tensor

from paladmm.physics._base import Physics
from paladmm.physics._weighted import Composed, PullBack, linearise
from paladmm.solvers.posing._problem import Problem


def smoothed(readings: Tensor, width: float, axis: int) -> Tensor:
    """Returns the readings under a Gaussian of so many entries. The map is its own adjoint."""
    size = readings.shape[axis]
    padded = size + 2 * math.ceil(2 * width)
    cycles = torch.fft.fftfreq(padded, dtype=readings.real.dtype, device=readings.device)
    spectrum = torch.fft.fft(readings.movedim(axis, -1), padded)
    found = torch.fft.ifft(spectrum * torch.exp(-2 * (math.pi * width * cycles) ** 2))[..., :size]
    return (found if readings.is_complex() else found.real).movedim(-1, axis)


class Smoothed(Composed):
    def __init__(self, inner: Physics, width: float, axis: int) -> None:
        super().__init__()
        self.inner, self.width, self.axis = inner, width, axis

    def forward(self, x: Tensor) -> Tensor:
        return smoothed(self.inner(x), self.width, self.axis)

    def linearised(self, x: Tensor) -> tuple[Tensor, PullBack]:
        clean, pull_back = linearise(self.inner, x)
        setting = self.width, self.axis
        return smoothed(clean, *setting), lambda v: pull_back(smoothed(v, *setting))


def smoothed_problem(problem: Problem, width: float, axis: int) -> Problem:
    physics = Smoothed(problem.physics, width, axis)
    return problem._replace(physics=physics, y=smoothed(problem.y, width, axis))
