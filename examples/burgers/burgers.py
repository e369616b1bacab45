"""Viscous Burgers flow on a circle, ∂u/∂t + u ∂u/∂x = ν ∂²u/∂x², as a paladmm physics."""

import torch

import paladmm


class Burgers(paladmm.Physics):
    def __init__(self, viscosity: float = 0.05, duration: float = 0.8, steps: int = 32) -> None:
        super().__init__()
        self.viscosity, self.duration, self.steps = viscosity, duration, steps

    def forward(self, u: torch.Tensor) -> torch.Tensor:
        dx, dt = 2 * torch.pi / u.shape[-1], self.duration / self.steps

        def step(u: torch.Tensor) -> torch.Tensor:
            left, right = u.roll(1, -1), u.roll(-1, -1)
            advection = (right**2 - left**2) / (4 * dx)
            return u + dt * (self.viscosity * (left - 2 * u + right) / dx**2 - advection)

        return paladmm.evolve(step, u, self.steps)
