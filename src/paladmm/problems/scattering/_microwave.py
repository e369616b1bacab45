"""Scattering by complex permittivities, in any background, over many frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_number

from . import _files
from ._marching import Found, gradients_of, march
from ._operators import Operators
from ._physics import Scattering
from ._scans import usable_frequencies

_LEAST_REAL = 0.7
_MOST_LOSS = 200.0  # dB, from a source to a receiver; float32 holds little more


class Microwave(Scattering):
    """`Scattering` for objects with losses, such as tissue, soil and metal, in any background.

    x is the complex permittivity itself, the same at all frequencies. A metal is one with a large
    imaginary part. Of a file's frequencies, all that the grid can carry are used.

    Args:
        frequencies: by default those whose wavelengths are those of 2, 4 and 8 GHz in air.
        background, background_loss: the real and the imaginary part of ε round the object.
        band: the lowest and the highest of a file's frequencies to use, in hertz.
    """

    _first_stage: Found | None = None  # only in a copy that solves one measurement once

    def __init__(
        self,
        sources: Any = None,
        receivers: Any = None,
        frequencies: Sequence[float] | None = None,
        measured: Any = None,
        size: float = 0.15,
        pixels: int = 64,
        tolerance: float = 1e-4,
        max_iterations: int = 500,
        backend: str = "auto",
        plane_waves: bool = False,
        background: float = 1.0,
        background_loss: float = 0.0,
        band: Sequence[float] | None = None,
    ) -> None:
        real = require_number("background", background, at_least=1)
        loss = require_number("background_loss", background_loss, at_least=0)
        self._background = complex(real, loss) if loss else real
        if frequencies is None:
            frequencies = [hertz / (self._background**0.5).real for hertz in (2e9, 4e9, 8e9)]
        rig = sources, receivers, frequencies, measured, size, pixels
        super().__init__(*rig, tolerance, max_iterations, backend, plane_waves)
        self.background, self.background_loss = real, loss
        edges = np.ravel([0, 1e30] if band is None else band).tolist()
        self._band = [require_number("band", edge, at_least=0) for edge in edges]
        if len(self._band) != 2:
            raise InputError(f"band must be [lowest, highest] in hertz, got {band}")
        way = sum(np.hypot(*points.T).max() for points in (self.sources, self.receivers))
        self._loss_db = 8.686 * way * self._rig.wavenumbers.imag.max()
        self.start_solves = 2 * gradients_of(self)

    @takes_arrays
    def initial_estimate(self, y: Tensor) -> Tensor:
        """Returns an untrained solve with total variation, from the lowest frequency up."""
        self.check_measurement(y)
        return march(self, y, self._first_stage)

    def solver_features(self, y: Tensor) -> Tensor:
        """Returns the background's size and losses, and how fine a detail the frequencies show."""
        medium = np.log(complex(self._background))
        share = self.frequencies.max() / self.highest_frequency
        features = np.clip([medium.real / 3, 5 * medium.imag, np.log2(2 * share)], -1, 1.5)
        return y.real.new_tensor(features).expand(len(y), -1)

    def _operators(self, like: Tensor) -> Operators:
        """Returns the operators, and checks the loss on the way, as a file may replace the rig."""
        if self._loss_db > _MOST_LOSS:
            raise InputError(
                f"the background takes {self._loss_db:.0f} dB off a wave between the antennas, so "
                f"nothing would be heard; give nearer sources and receivers, or lower frequencies"
            )
        return super()._operators(like)

    def _contrast(self, x: Tensor) -> Tensor:
        """Returns a passive χ: a solver's x may overshoot into gain, where fields have no limit."""
        if self._warm is not None and x.is_complex():
            x = torch.complex(x.real.clamp(min=_LEAST_REAL), x.imag.clamp(min=0))
        return super()._contrast(x)

    def _emphasis(self) -> np.ndarray:
        """Returns weights that also make up for a lossy background on the way to each receiver."""
        waves = self._rig.wavenumbers[:, None, None]
        return super()._emphasis() * np.exp(waves.imag * np.hypot(*self.receivers.T))

    def _to_solve(self, scan: _files.Scan) -> tuple[np.ndarray, dict[str, Any]]:
        usable, medium = usable_frequencies(self, scan), scan.background
        hertz = scan.frequencies[usable]
        is_used = np.isfinite(scan.fields[:, usable]).all(0).any((1, 2))
        is_used &= (hertz >= self._band[0]) & (hertz <= self._band[1])
        if not len(usable := usable[is_used]):
            raise InputError(
                f"none of its frequencies, {hertz.min():g} to {hertz.max():g} Hz, has readings "
                f"and lies within the band"
            )
        settings = {"background": medium.real, "background_loss": medium.imag}
        return usable, settings | {"frequencies": scan.frequencies[usable]}
