"""Random objects, as permittivities on a square from −1 to 1."""

import numpy as np

_DENSEST = 3.8
_DEEPEST = 0.62  # (√ε − 1) × thickness: past it the lowest frequency's phase wraps round
_KINDS = ("disc", "ellipse", "ring", "polygon", "bar", "lobed", "smooth")
_SHARES = (0.32, 0.12, 0.12, 0.12, 0.12, 0.1, 0.1)


def _outline(
    random: np.random.Generator, x: np.ndarray, y: np.ndarray, radius: float
) -> np.ndarray:
    """Returns how much of each point a shape at the origin covers, from 0 to 1."""
    turn = random.uniform(0, 2 * np.pi)
    along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    kind = random.choice(_KINDS, p=_SHARES)
    if kind in ("ellipse", "bar", "smooth"):
        across = across / random.uniform(0.3, 1)
    distance, angle = np.hypot(along, across) / radius, np.arctan2(across, along)
    if kind == "ring":
        return (distance < 1) & (distance > random.uniform(0.35, 0.8))
    if kind == "polygon":
        corner = 2 * np.pi / random.integers(3, 7)
        return distance * np.cos(angle % corner - corner / 2) < np.cos(corner / 2)
    if kind == "bar":
        return np.maximum(abs(along), abs(across)) < 0.8 * radius
    if kind == "lobed":
        lobes = (
            random.normal(0, 0.2 / n) * np.cos(n * angle + random.uniform(0, 7)) for n in (2, 3, 4)
        )
        return distance < 0.9 + sum(lobes)
    return np.exp(-2.5 * distance ** random.uniform(2, 4)) if kind == "smooth" else distance < 1


def _grid(pixels: int) -> tuple[np.ndarray, np.ndarray]:
    centres = ((np.arange(pixels) + 0.5) * 2 / pixels - 1).astype(np.float32)
    return centres[None], centres[:, None]


def random_object(random: np.random.Generator, pixels: int) -> np.ndarray:
    """Draws one to four shapes, the smaller over the larger, so that they touch and nest."""
    (x, y), permittivity = _grid(pixels), np.ones((pixels, pixels), np.float32)
    radii = np.exp(random.uniform(np.log(0.11), np.log(0.7), random.integers(1, 5)))
    for radius in np.sort(radii)[::-1]:
        centre = random.uniform(radius - 0.99, 0.99 - radius, 2)
        cover = _outline(random, x - centre[0], y - centre[1], radius)
        value = random.uniform(1.15, min(_DENSEST, (1 + _DEEPEST / (2 * radius + 0.15)) ** 2))
        permittivity += cover * (value - permittivity)
    return permittivity


def random_covers(random: np.random.Generator, pixels: int) -> np.ndarray:
    """Returns what each of four shapes covers, the largest first. The last ones may be blank."""
    (x, y), covers = _grid(pixels), np.zeros((4, pixels, pixels), np.float32)
    radii = np.exp(random.uniform(np.log(0.12), np.log(0.8), random.choice([1, 1, 2, 2, 3, 4])))
    for cover, radius in zip(covers, np.sort(radii)[::-1], strict=False):
        centre = random.uniform(radius - 0.99, 0.99 - radius, 2)
        cover[:] = _outline(random, x - centre[0], y - centre[1], radius)
    return covers


def austria(pixels: int) -> np.ndarray:
    """Returns the standard test profile: two discs above a ring, all of ε = 2."""
    x, y = _grid(pixels)
    discs, from_ring = np.hypot(abs(x) - 0.3, y - 0.6) < 0.2, np.hypot(x, y + 0.2)
    return (1 + (discs | ((from_ring > 0.3) & (from_ring < 0.6)))).astype(np.float32)
