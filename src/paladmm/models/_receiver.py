"""What a receiver adds to any physics: a gain, a phase and a delay."""

import cmath
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._errors import InputError


class Receiver(NamedTuple):
    """A receiver records gain · exp(i · phase) · F(x), `delay` samples late on the last axis.

    The delay is circular, and may be a fraction.
    """

    gain: float = 1.0
    phase: float = 0.0
    delay: float = 0.0

    def record(self, signal: Tensor) -> Tensor:
        if self == Receiver():
            return signal
        if self.delay:
            cycles = torch.fft.fftfreq(signal.shape[-1], dtype=signal.real.dtype)
            ramp = torch.exp(-2j * torch.pi * self.delay * cycles).to(signal.device)
            shifted = torch.fft.ifft(torch.fft.fft(signal) * ramp)
            signal = shifted if signal.is_complex() else shifted.real
        return signal * (cmath.rect(self.gain, self.phase) if signal.is_complex() else self.gain)

    def inverse(self) -> "Receiver":
        return Receiver(1 / self.gain, -self.phase, -self.delay)

    def undo(self, recorded: Tensor) -> Tensor:
        return self.inverse().record(recorded)

    def check_gaps(self, recorded: Tensor) -> None:
        """A shift by a fraction of a sample would spread one NaN over its whole row."""
        if self.delay and recorded.isnan().any():
            raise InputError("the measurement has gaps, so the receiver's delay cannot be undone")

    def undo_sigma(self, sigma: Tensor) -> Tensor:
        """Returns the noise's deviation in the readings that `undo` gives."""
        moved = sigma.roll(-round(self.delay), -1) if sigma.ndim > 1 else sigma
        return moved / abs(self.gain)

    def after(self, undone: "Receiver") -> "Receiver":
        """Returns what is left to undo of this one, in readings that `undone` was taken out of."""
        gain, phase, delay = undone
        return Receiver(self.gain / gain, self.phase - phase, self.delay - delay)


NO_RECEIVER = Receiver()
