"""The linear operators of one rig on one grid."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.kernels._lengths import fast_length

from . import _green

_NEGLIGIBLE_POWER = 1e-12  # at the edge of what float32 resolves
_SMALL = 2**20  # values


class Rig(NamedTuple):
    """A rig as tuples, so that it can key a cache. Lengths are in metres, frequencies in hertz."""

    sources: tuple[tuple[float, float], ...]
    receivers: tuple[tuple[float, float], ...]
    frequencies: tuple[float, ...]
    size: float
    pixels: int
    plane_waves: bool = False
    background: complex = 1.0

    @property
    def wavenumbers(self) -> np.ndarray:
        return _green.wavenumbers(np.array(self.frequencies), self.background)


def _factored(coupling: np.ndarray, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """Returns the receivers' matrix as two thin factors: an object radiates only few modes."""
    with torch.inference_mode(False):
        matrix = torch.from_numpy(coupling).flatten(1)
        basis = torch.eye(len(matrix), dtype=matrix.dtype)
        if dtype == torch.complex64:
            powers, vectors = torch.linalg.eigh(matrix @ matrix.mH)
            basis = vectors[:, powers > _NEGLIGIBLE_POWER * powers[-1]]
            matrix = basis.mH @ matrix
        return [factor.to(device, dtype).contiguous() for factor in (basis, matrix)]


class Operators:
    """A rig's linear maps, for B samples, F frequencies, S sources, R receivers, N×N cells."""

    def __init__(self, rig: Rig, device: torch.device, dtype: torch.dtype) -> None:
        spacing, waves = rig.size / rig.pixels, rig.wavenumbers
        apart = _green.distances(np.array(rig.receivers), rig.size, rig.pixels)
        cells = np.stack(np.meshgrid(*[_green.cell_centres(rig.size, rig.pixels)] * 2), -1)
        sources = np.array(rig.sources)[:, None, None]

        def stacked(each: Any) -> Tensor:
            with torch.inference_mode(False):
                return torch.stack([torch.from_numpy(each(k)).to(device, dtype) for k in waves])

        period = fast_length(2 * rig.pixels - 1)
        self.spectrum = stacked(lambda k: _green.kernel_spectrum(k, spacing, rig.pixels, period))
        # (F, S, N, N)
        self.incident = stacked(lambda k: _green.incident_field(k, sources, cells, rig.plane_waves))
        couplings = (_green.cell_strength(k, spacing) * _green.line_source(k, apart) for k in waves)
        self._receiving = [_factored(coupling, device, dtype) for coupling in couplings]

    def radiate(self, currents: Tensor) -> Tensor:
        """Returns the (B, F, S, R) fields at the receivers of (B, F, S, N, N) currents χu."""
        pairs = zip(currents.flatten(3).unbind(1), self._receiving, strict=True)
        return torch.stack([rows @ modes.T @ basis.T for rows, (basis, modes) in pairs], 1)

    def send_back(self, fields: Tensor) -> Tensor:
        """Applies the transpose of `radiate`, without conjugation: the receivers as sources."""
        pairs = zip(fields.unbind(1), self._receiving, strict=True)
        sent = torch.stack([rows @ basis @ modes for rows, (basis, modes) in pairs], 1)
        return sent.unflatten(3, self.incident.shape[-2:])

    @functools.cached_property
    def responses(self) -> np.ndarray:
        from ._kernel import plan_responses  # Numba is slow to import

        return plan_responses(self.spectrum.numpy())


_small, _large = (functools.lru_cache(maxsize=count)(Operators) for count in (96, 16))


def operators_of(rig: Rig, device: torch.device, dtype: torch.dtype) -> Operators:
    """Returns cached operators: training in stages on many rigs returns to many small ones."""
    size = len(rig.frequencies) * (len(rig.sources) + len(rig.receivers)) * rig.pixels**2
    return (_small if size <= _SMALL else _large)(rig, device, dtype)
