"""Following the lasers' phase, in blocks of a few symbols."""

import numpy as np
import scipy.signal
import torch
from torch import Tensor
from torch.nn.functional import pad

from ._constellation import Constellation, nearest_points
from ._physics import SAMPLES

BLOCK = 8  # symbols
_TESTED = 32  # phases, within a quarter turn
_SEARCH_MEMORY = 6.0  # blocks, to each side
_MEMORIES = (3.0, 5.0, 8.0, 13.0, 21.0, 40.0, 100.0, 400.0)
_CLEARLY_BETTER = 0.9995


def _in_blocks(values: Tensor, size: int) -> np.ndarray:
    """Returns sums over blocks of symbols, and over the polarisations."""
    return pad(values.sum(0), (0, -values.shape[1] % size)).view(-1, size).sum(1).numpy()


def _smoothed(values: np.ndarray, memory: float) -> np.ndarray:
    """Smooths with the two-sided exponential window of a random walk. The middle weighs 1."""
    ahead, behind = (
        scipy.signal.lfilter([1], [1, -np.exp(-1 / memory)], series)
        for series in (values, values[..., ::-1])
    )
    return ahead + behind[..., ::-1] - values


def search_phase(symbols: Tensor, constellation: Constellation, anchor: int) -> np.ndarray:
    """Returns each block's phase, found blind. At `anchor` it is within an eighth of a turn."""
    angles = np.linspace(-np.pi / 4, np.pi / 4, _TESTED, endpoint=False)
    distances = []
    for angle in angles:
        turned = symbols * complex(np.exp(-1j * angle))
        distances.append(
            _in_blocks((turned - nearest_points(constellation, turned)).abs().square(), BLOCK)
        )
    phase = np.unwrap(
        angles[_smoothed(np.stack(distances), _SEARCH_MEMORY).argmin(0)], period=np.pi / 2
    )
    return phase - np.pi / 2 * np.round(phase[min(anchor // BLOCK, len(phase) - 1)] / (np.pi / 2))


def follow_phase(field: Tensor, explained: Tensor, rough: np.ndarray) -> tuple[np.ndarray, bool]:
    """Returns the phase of the field against its model, and whether it moves at all.

    The window is the one that best predicts each block from the others.
    """
    products = _in_blocks(field * explained.conj(), SAMPLES * BLOCK).astype(np.complex128)
    slope = np.polyfit(np.arange(len(rough)), rough, 1)[0] if len(rough) > 1 else 0.0
    ramp = slope * np.arange(len(rough))
    level = products * np.exp(-1j * ramp)

    def loss(values: np.ndarray, others: np.ndarray) -> float:
        return float((abs(values) * (1 - np.cos(np.angle(values * others.conj())))).sum())

    losses = {memory: loss(level, _smoothed(level, memory) - level) for memory in _MEMORIES}
    memory = min(losses, key=losses.__getitem__)
    if not losses[memory] < _CLEARLY_BETTER * loss(products, products.sum() - products):
        return np.full(len(rough), np.angle(products.sum())), False
    return ramp + np.unwrap(np.angle(_smoothed(level, memory))), True


def turned_back(field: Tensor, phase: np.ndarray) -> Tensor:
    centres = SAMPLES * (BLOCK * np.arange(len(phase)) + (BLOCK - 1) / 2)
    along = np.interp(np.arange(field.shape[1]), centres, phase)
    return field * torch.from_numpy(np.exp(-1j * along)).to(field.dtype)
