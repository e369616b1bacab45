"""A constellation as a prior."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_choice, require_count
from paladmm.models._unrolled import Unrolled
from paladmm.priors._base import Prior

_MOST_POINTS = 4096
_SCORES_AT_ONCE = 2**22


def _square_qam(order: int) -> np.ndarray:
    """Returns the points. Point k carries k's bits, the first half Gray-coded on the real axis."""
    side = math.isqrt(require_count("order", order, 4, _MOST_POINTS))
    if side**2 != order or side & (side - 1):
        raise InputError(f"order must be 4, 16, 64 or another square QAM's; got {order}")
    levels, steps = np.empty(side), np.arange(side)
    levels[steps ^ (steps >> 1)] = 2 * steps - side + 1
    return (levels[:, None] + 1j * levels).ravel()


def points_and_probabilities(
    order: int, points: Any, probabilities: Any
) -> tuple[np.ndarray, np.ndarray]:
    try:
        found = _square_qam(order) if points is None else np.array(points, np.complex128)
        weights = np.ones(len(found)) if probabilities is None else np.array(probabilities, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{error}") from None
    if found.ndim == 2 and found.shape[1] == 2 and not found.imag.any():
        found = found @ [1, 1j]
    if found.ndim != 1 or not 2 <= len(found) <= _MOST_POINTS or not np.isfinite(found).all():
        raise InputError(f"points must be 2 to {_MOST_POINTS} complex numbers, or [re, im] pairs")
    if weights.shape != found.shape or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"probabilities must be {len(found)} positive numbers")
    weights = weights / weights.sum()
    return (found / math.sqrt(weights @ abs(found) ** 2) if points is None else found), weights


class Constellation(Prior):
    """The prior of symbols: each entry's posterior mean, under noise of variance 2τ.

    Args:
        order: of a square QAM of unit mean energy, such as 4 (QPSK), 16 or 64. It is Gray-coded.
        points: your own in its place, as complex numbers or [re, im] pairs, taken as they are.
            Point k carries the bits of k.
        probabilities: of the points; by default equal.

    >>> Constellation(4).bits(torch.tensor([[-0.5 + 0.9j, 0.1 - 2j]]))
    tensor([[0, 1, 1, 0]], dtype=torch.uint8)
    """

    tile_halo = 0

    def __init__(
        self,
        order: int = 16,
        points: Sequence[complex] | Sequence[Sequence[float]] | None = None,
        probabilities: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.points, self.probabilities = points_and_probabilities(order, points, probabilities)
        self._is_separable = points is None and probabilities is None

    @takes_arrays
    def prox(self, v: Tensor, tau: Tensor) -> Tensor:
        if not v.is_complex():
            raise InputError("a constellation prior needs complex signals")
        tau, axes = torch.as_tensor(tau), [1] * v.ndim
        if self._is_separable:  # each axis on its own is several times cheaper
            levels = v.real.new_tensor(np.unique(self.points.real)).view(-1, *axes, 1)
            scores = (torch.view_as_real(v) - levels / 2) * (levels / tau[..., None])
            return torch.view_as_complex((scores.softmax(0) * levels).sum(0))
        points = v.new_tensor(self.points).view(-1, *axes)
        prior = v.real.new_tensor(self.probabilities).log().view(-1, *axes)
        scores = ((v * points.conj()).real - points.abs().square() / 2) / tau + prior
        return (scores.softmax(0) * points).sum(0)

    @takes_arrays
    def decide(self, x: Tensor) -> Tensor:
        """Returns the index of each entry's nearest point."""
        points = torch.view_as_real(x.new_tensor(self.points))
        pairs = torch.view_as_real(x.resolve_conj()).reshape(-1, 2)
        parts = pairs.split(_SCORES_AT_ONCE // len(points))
        nearest = [(part @ points.T - points.square().sum(1) / 2).argmax(1) for part in parts]
        return torch.cat(nearest).view(x.shape)

    def labels(self) -> Tensor:
        """Returns each point's bits, the most significant first."""
        count = len(self.points)
        if count & (count - 1):
            raise InputError(f"{count} points carry no whole number of bits")
        shifts = torch.arange(count.bit_length() - 2, -1, -1)
        return (torch.arange(count)[:, None] >> shifts & 1).to(torch.uint8)

    @takes_arrays
    def bits(self, x: Tensor, bit_map: str = "own") -> Tensor:
        """Returns hard decisions: the last axis holds each symbol's bits in turn.

        With `bit_map="opticommpy"`, a square QAM's first bits are its row, from the top.
        """
        if require_choice("bit_map", bit_map, ("own", "opticommpy")) == "opticommpy":
            side = math.isqrt(len(self.points))
            grid = _square_qam(side**2) if side > 1 and not side & (side - 1) else np.zeros(1)
            if grid.shape != self.points.shape or np.ptp(abs(self.points / grid)) > 1e-9:
                raise InputError("OptiCommPy's bit map is for a square QAM")
            x = 1j * x
        return self.labels().to(x.device)[self.decide(x)].flatten(-2)


def nearest_points(constellation: Constellation, x: Tensor) -> Tensor:
    return x.new_tensor(constellation.points)[constellation.decide(x)]


def find_constellation(model: Unrolled) -> Constellation | None:
    return next((part for part in model.prior.modules() if isinstance(part, Constellation)), None)


def constellation_of(model: Unrolled) -> Constellation:
    if (found := find_constellation(model)) is None:
        raise InputError("symbol and bit errors need prior=constellation, to decide by")
    return found
