"""Image filters that know nothing of the PDE."""

import itertools
import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from paladmm.base._errors import InputError
from paladmm.priors._colour import dct_matrix


def _neighbours(image: Tensor, sigma: float) -> Iterator[tuple[float, Tensor]]:
    """Yields each shifted copy within 3σ, with its Gaussian weight."""
    radius, (height, width) = math.ceil(3 * sigma), image.shape[-2:]
    padded = pad(image, [radius] * 4, mode="replicate")
    for row, column in itertools.product(range(2 * radius + 1), repeat=2):
        weight = math.exp(-((row - radius) ** 2 + (column - radius) ** 2) / (2 * sigma**2))
        yield weight, padded[..., row : row + height, column : column + width]


def bilateral(image: Tensor, sigma_space: float, sigma_range: float) -> Tensor:
    """Filters with Euclidean distances over the channels. Infinite `sigma_range` is a Gaussian."""
    total, weights = torch.zeros_like(image), torch.zeros_like(image[:, :1])
    for nearness, neighbour in _neighbours(image, sigma_space):
        distance = (neighbour - image).square().sum(1, keepdim=True)
        weight = nearness * torch.exp(-distance / (2 * sigma_range**2))
        total, weights = total + weight * neighbour, weights + weight
    return total / weights


class Wiener:
    """The least-squares affine map from y's channels to x's, at each DCT frequency."""

    def __init__(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
        gram, cross = torch.tensor(0.0), torch.tensor(0.0)
        for x, y in pairs:
            self._rows, self._columns = (dct_matrix(size).double() for size in y.shape[-2:])
            inputs = self._regressors(y)
            gram = gram + torch.einsum("bihw,bjhw->hwij", inputs, inputs)
            cross = cross + torch.einsum("bihw,bjhw->hwij", inputs, self._spectrum(x))
        self._gains = torch.linalg.pinv(gram, hermitian=True) @ cross

    def __call__(self, y: Tensor) -> Tensor:
        if y.shape[1] != self._gains.shape[-1]:
            raise InputError(
                "the Wiener filter cannot mix grey and colour training and test images"
            )
        spectrum = torch.einsum("bihw,hwij->bjhw", self._regressors(y.cpu()), self._gains)
        return (self._rows.T @ spectrum @ self._columns).to(y).contiguous()

    def _spectrum(self, images: Tensor) -> Tensor:
        return self._rows @ images.double() @ self._columns.T

    def _regressors(self, y: Tensor) -> Tensor:
        return pad(self._spectrum(y), (0, 0, 0, 0, 0, 1), value=1.0)
