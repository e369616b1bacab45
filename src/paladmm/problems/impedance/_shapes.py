"""Random objects in a round tank of radius 1, as contrasts (σ − 1)/(σ + 1)."""

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw

_FINER = 2  # shapes are drawn at so many times the resolution
_WALL = 0.95
_AROUND = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_SHARES = {
    "disc": 0.17,
    "ellipse": 0.08,
    "box": 0.12,
    "regular": 0.1,
    "polygon": 0.15,
    "lobed": 0.1,
    "star": 0.06,
    "cross": 0.07,
    "bent": 0.08,
    "bitten": 0.07,
}


def _bar(thickness: float, is_round: bool) -> np.ndarray:
    if is_round:
        return np.cos(_AROUND) + 1j * thickness * np.sin(_AROUND)
    return np.array(
        [1 + 1j * thickness, -1 + 1j * thickness, -1 - 1j * thickness, 1 - 1j * thickness]
    )


def _outlines(random: np.random.Generator) -> list[np.ndarray]:
    """Draws polygons of about unit radius, as complex corners. The shape is their union."""
    kind, circle = random.choice(list(_SHARES), p=list(_SHARES.values())), np.exp(1j * _AROUND)
    if kind == "disc":
        return [0.9 * circle]
    if kind in ("ellipse", "box"):
        thickness = min(1.0, random.uniform(0.25, 1.25))
        return [_bar(thickness, kind == "ellipse") * (1.2 - 0.4 * thickness)]
    if kind in ("regular", "polygon", "star"):
        count = random.choice([3, 3, 3, 4, 5, 6] if kind == "regular" else [3, 4, 5, 6, 7])
        count *= 2 if kind == "star" else 1
        turns, radii = np.arange(count) / count, np.full(count, 1.15)
        if kind == "polygon":
            turns = turns + random.uniform(-0.3, 0.3, count) / count
            radii = random.uniform(0.65, 1.35, count)
        if kind == "star":
            radii = np.where(np.arange(count) % 2, random.uniform(0.4, 0.75), 1.25)
        return [radii * np.exp(2j * np.pi * turns)]
    if kind == "lobed":
        lobes = (
            random.normal(0, 0.3 / n) * np.cos(n * _AROUND + random.uniform(0, 7))
            for n in (2, 3, 4, 5)
        )
        return [np.maximum(0.9 + sum(lobes), 0.2) * circle]
    if kind == "bitten":
        depth, width = random.uniform(0.3, 1.0), random.uniform(0.35, 0.9)
        return [circle * (1 - depth * np.exp(-(((_AROUND - np.pi) / width) ** 4)))]
    thickness, is_round = random.uniform(0.2, 0.45), random.random() < 0.35
    first, second = (random.uniform(0.8, 1.25) * _bar(thickness, is_round) for _ in range(2))
    if kind == "cross":
        return [first, 1j * second]
    reach = 1 - thickness  # an L, a T or a V
    turn = 1j if random.random() < 0.6 else np.exp(1j * random.uniform(1, 2.2))
    return [first - 0.4j, (second + reach) * turn + reach * random.choice([0, -1, -1]) - 0.4j]


def _contrast(random: np.random.Generator) -> float:
    """Draws a contrast, mostly that of plastic or metal."""
    sign, chance = random.choice([-1, 1]), random.random()
    size = 1 - random.exponential(0.04) if chance < 0.8 else random.uniform(0.6, 0.95)
    return float(sign * np.clip(size, 0.6, 0.99))


def random_tank(random: np.random.Generator, pixels: int) -> np.ndarray:
    """Returns one to four objects that touch neither each other nor the wall."""
    side, contrast = _FINER * pixels, np.zeros((pixels, pixels), np.float32)
    taken = np.zeros((pixels, pixels), bool)
    wanted = random.choice([1, 2, 3, 4], p=[0.2, 0.35, 0.3, 0.15])
    for _ in range(wanted):
        outlines = _outlines(random)
        size = random.uniform(0.15, 0.58 - 0.04 * wanted)
        for _ in range(12):
            centre = 0.8 * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
            turn = size * np.exp(2j * np.pi * random.random())
            placed, size = [centre + turn * outline for outline in outlines], 0.98 * size
            if max(abs(corners).max() for corners in placed) > _WALL:
                continue
            canvas = Image.new("L", (side, side))
            for corners in placed:
                spots = (np.column_stack([corners.real, -corners.imag]) + 1) * side / 2
                ImageDraw.Draw(canvas).polygon(spots.ravel().tolist(), 255)
            cover = np.asarray(canvas.reduce(_FINER), np.float32) / 255
            if not (taken & (cover > 0)).any():
                contrast += _contrast(random) * cover
                taken |= scipy.ndimage.maximum_filter(cover > 0, 2 * max(1, pixels // 40) + 1)
                break
    return contrast if contrast.any() else random_tank(random, pixels)
