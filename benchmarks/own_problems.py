"""Inverse problems as a user would write them. None of them is known to the library."""

import math
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn.functional import pad

Random = np.random.Generator


def _smooth(random: Random, shape: tuple[int, ...], width: float, mode: str = "wrap") -> np.ndarray:
    values = gaussian_filter(random.normal(size=shape), width, mode=mode)
    return values * (4 * math.pi * width**2) ** (len(shape) / 4)


class Vortices:
    """Two-dimensional Navier-Stokes. x is the vorticity in 1/s, and y the later speed at probes."""

    snr_db = 30

    def forward(self, vorticity: Tensor) -> Tensor:
        size = vorticity.shape[-1]
        down = 1j * size * torch.fft.fftfreq(size)[:, None]
        across = 1j * torch.arange(size // 2 + 1)
        squared = -(down**2 + across**2).real
        inverse = 1 / squared.where(squared > 0, torch.inf)
        views = torch.stack(
            [down * inverse, -across * inverse, across + 0 * down, down + 0 * across]
        )
        decay, spectrum, readings = torch.exp(-1e-3 * squared), torch.fft.rfft2(vorticity), []
        for step in range(16):
            u, v, by_x, by_y = torch.fft.irfft2(spectrum[:, None] * views).unbind(1)
            spectrum = decay * (spectrum - 0.04 * torch.fft.rfft2(u * by_x + v * by_y))
            readings += [u[:, ::4, ::4], v[:, ::4, ::4]] if step % 8 == 7 else []
        return torch.stack(readings, 1)

    def draw(self, random: Random) -> np.ndarray:
        spots = np.zeros((24, 24))
        spots[tuple(random.integers(24, size=(2, 7)))] = random.choice([-1, 1], 7)
        return 40 * gaussian_filter(spots, 1.1, mode="wrap")


class Tissue:
    """Light diffusing along a fibre. x holds absorption in 1/m and the diffusion constant in m."""

    snr_db = 45

    def forward(self, x: Tensor) -> Tensor:
        absorption, diffusion = x.unbind(1)
        links = (diffusion[:, 1:] + diffusion[:, :-1]) / 2 / 1e-3**2
        own = absorption + pad(links, (0, 1)) + pad(links, (1, 0))
        matrix = own.diag_embed() - links.diag_embed(1) - links.diag_embed(-1)
        sources = torch.eye(x.shape[-1])[:, 2::6].to(x)
        return 1e-9 * torch.linalg.solve(matrix, sources.expand(len(x), -1, -1))[:, ::4]

    def draw(self, random: Random) -> np.ndarray:
        levels = random.uniform(size=(2, 4))[
            :, np.sort(random.integers(48, size=3)).searchsorted(range(48))
        ]
        return np.stack([5 * 8 ** levels[0], 3e-4 * 3 ** levels[1]])


class Condensate:
    """The Gross-Pitaevskii equation. x is a complex wave function, seen later at a few points."""

    snr_db = 25

    def forward(self, wave: Tensor) -> Tensor:
        spread, readings = torch.exp(-2j * (2 * math.pi * torch.fft.fftfreq(64)) ** 2), []
        for step in range(12):
            wave = torch.fft.ifft(spread * torch.fft.fft(wave * torch.exp(0.1j * wave.abs() ** 2)))
            readings += [wave[:, ::8]] if step % 4 == 3 else []
        return torch.cat(readings, 1)

    def draw(self, random: Random) -> np.ndarray:
        apart = (np.arange(64) - random.uniform(0, 64, (3, 1)) + 32) % 64 - 32
        return (np.exp(2j * np.pi * random.random((3, 1))) / np.cosh(apart / 1.2)).sum(0)


class Casting:
    """Heat in a block. x is the first temperature in K, and y its faces' as it cools."""

    snr_db = 60

    def forward(self, heat: Tensor) -> Tensor:
        readings = []
        for step in range(12):
            for axis in (1, 2, 3):
                flux = (1e-4 * heat.pow(2) / 600).diff(dim=axis) * 8e2
                heat = heat + pad(flux, [0, 0] * (3 - axis) + [1, 1]).diff(dim=axis)
            faces = [heat.select(axis, side) for axis in (1, 2, 3) for side in (0, -1)]
            readings += faces if step % 6 == 5 else []
        return torch.stack(readings, 1)[..., ::2, ::2]

    def draw(self, random: Random) -> np.ndarray:
        return 600 + 150 * np.tanh(4 * _smooth(random, (10, 10, 10), 1.8))


class Dye:
    """A dye that diffuses and fades, on a grid of any size. y sees every second cell."""

    snr_db = 30

    def __init__(self, side: int = 80) -> None:
        self.side = side

    def forward(self, dye: Tensor) -> Tensor:
        for _ in range(6):
            around = dye.roll(1, 1) + dye.roll(-1, 1) + dye.roll(1, 2) + dye.roll(-1, 2)
            dye = 0.2 * (dye + around) - 20 * dye**2
        return dye[:, ::2, ::2]

    def draw(self, random: Random) -> np.ndarray:
        return 1e-3 * (1 + 2 * (_smooth(random, (self.side,) * 2, 3) > 0))


class Rays:
    """Tomography on 64×64 cells. x is the attenuation, and y the light left in 1,300 rays."""

    snr_db = 40

    def __init__(self) -> None:
        angles = torch.linspace(0, math.pi, 21)[:-1, None, None]
        rows, columns = (torch.cartesian_prod(*[torch.arange(64.0) - 31.5] * 2)).T
        offsets = rows * angles.cos() + columns * angles.sin() - torch.arange(-32.0, 33)[:, None]
        self.lengths = (1 - offsets.abs()).relu().flatten(0, 1).T / 64

    def forward(self, attenuation: Tensor) -> Tensor:
        return torch.exp(-attenuation.flatten(1) @ self.lengths)

    def draw(self, random: Random) -> np.ndarray:
        return 0.5 + 1.0 * (_smooth(random, (64, 64), 4) > 0)


class Discs(Rays):
    """The same rays, through a disc with holes. Its Gaussian has axes, and a texture's has none."""

    def draw(self, random: Random) -> np.ndarray:
        places = np.moveaxis(np.indices((64, 64)), 0, -1) - 31.5
        solid = np.linalg.norm(places - random.normal(size=2), axis=-1) < 28
        for _ in range(random.integers(1, 7)):
            stretched = (places - random.uniform(-16, 16, 2)) / random.uniform(3, 9, 2)
            solid &= np.linalg.norm(stretched, axis=-1) > 1
        return solid.astype(float)


class Heater:
    """A wall of layers. x is its diffusivity, c the heater's place and power, and y the warming."""

    snr_db = 40

    def source(self, c: Tensor) -> Tensor:
        return c[:, 1:] * torch.exp(-(((torch.arange(32) - c[:, :1]) / 3) ** 2))

    def forward(self, diffusivity: Tensor, c: Tensor) -> Tensor:
        source = self.source(c)
        between = 2 / (1 / diffusivity[:, 1:] + 1 / diffusivity[:, :-1])
        u, readings = torch.zeros_like(diffusivity), []
        for step in range(60):
            u = u + pad(between.clamp(max=0.5) * u.diff(), (1, 1)).diff() + source * (step < 10)
            readings += [u[:, ::2]] if step % 15 == 14 else []
        return torch.stack(readings, 1)

    def draw(self, random: Random) -> np.ndarray:
        edges = np.sort(random.integers(2, 31, random.integers(1, 4)))
        return random.uniform(0.08, 0.4, 5)[np.searchsorted(edges, np.arange(32))]

    @staticmethod
    def conditions(count: int) -> np.ndarray:
        return np.random.default_rng(1).uniform([8, 0.5], [24, 2], (count, 2))


class Ripples(Heater):
    """The same wall, warmed all along in ripples. c is their phase and their wavenumber."""

    def source(self, c: Tensor) -> Tensor:
        return torch.cos(c[:, :1] + c[:, 1:] * torch.arange(32))

    @staticmethod
    def conditions(count: int) -> np.ndarray:
        return np.random.default_rng(1).uniform([0, 0.2], [math.pi, 0.5], (count, 2))


PROBLEMS = [Vortices, Tissue, Condensate, Casting]


def signals(problem: Any, count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    return np.stack([problem.draw(random) for _ in range(count)])
