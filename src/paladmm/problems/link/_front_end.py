"""From a raw capture to the field that the link's model describes.

Back-propagation commutes with a rotation between the polarisations, and turns a frequency offset
into a delay. So it runs first, and all else is found from its symbols.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from paladmm.base._batches import mean_square
from paladmm.base._errors import InputError
from paladmm.models._receiver import Receiver

from ._constellation import Constellation, nearest_points
from ._physics import SAMPLES, FiberLink, on_points
from ._steps import root_raised_cosine

_SURVEYED = 2**14  # symbols, from which the blind estimates are made
_WIDEST_OFFSET = 0.08  # between the lasers, in symbol rates
_COHERENT, MOST_PILOTS = 32, 1024  # pilots that are summed in phase, and that are used
_TIMINGS = 4
_EXCESSES = (-6, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8)  # dB of launch power
_CLEARLY_LESS, _CHANCE = 0.08, 1.5  # of the squared distance; the second over √symbols


class Pilots(NamedTuple):
    """Where the pilots start, and the offset (cycles a symbol) and the rotation that they show."""

    start: int
    offset: float
    rotation: Tensor


def resampled(capture: Tensor, sample_rate: float, link: FiberLink) -> Tensor:
    """Returns the field at two samples a symbol, padded to a length at which the ratio is exact."""
    wanted = SAMPLES * link.symbol_rate * 1e9
    if not 0.55 * wanted <= sample_rate <= 100 * wanted:
        raise InputError(
            f"a sample rate of {sample_rate:g} Hz cannot carry {link.symbol_rate:g} GBd; "
            f"give it in hertz with --sample-rate, or set symbol_rate"
        )
    if (ratio := Fraction(wanted / sample_rate).limit_denominator(2**17)) == 1:
        return capture
    length = capture.shape[-1] + -capture.shape[-1] % ratio.denominator
    field = on_points(pad(capture, (0, length - capture.shape[-1])), int(length * ratio))
    return field[:, : int(capture.shape[-1] * ratio)]


def gain_of(field: Tensor, link: FiberLink) -> float:
    """Returns the gain over the launch power, in the signal's band and less the link's noise."""
    frequency = torch.fft.fftfreq(field.shape[-1], 1 / SAMPLES)
    power = torch.fft.fft(field.to(torch.complex128), norm="forward").abs().square()
    band = (1 + link.roll_off) / 2
    expected = link._amplitude**2 * (1 + 2 * band * 10 ** (-(link.own_snr_db or 0) / 10))
    return math.sqrt(power[:, frequency.abs() <= band].sum(1).mean().item() / expected)


def spectral_offset(field: Tensor, link: FiberLink) -> float:
    """Returns roughly the shift, in cycles a symbol, at which the spectrum is most likely."""
    power = torch.fft.fft(field[:, : SAMPLES * _SURVEYED], norm="ortho").abs().square().sum(0)
    frequency = np.fft.fftfreq(len(power), 1 / SAMPLES)
    shape = torch.from_numpy(root_raised_cosine(frequency, link.roll_off) ** 2 + 0.05).float()
    deviance = torch.fft.irfft(torch.fft.rfft(power) * torch.fft.rfft(1 / shape).conj(), len(power))
    allowed = torch.from_numpy(abs(frequency) <= _WIDEST_OFFSET)
    return float(frequency[deviance.where(allowed, torch.inf).argmin()])


def shifted(field: Tensor, offset: float, delay: float) -> Tensor:
    """Returns the field without an offset in cycles a symbol, and a delay in samples."""
    if offset:
        turns = torch.arange(field.shape[-1], dtype=torch.float64) * (offset / SAMPLES)
        field = field * torch.exp(-2j * torch.pi * turns).to(field.dtype)
    return Receiver(delay=delay).undo(field)


def symbols_of(field: Tensor, link: FiberLink) -> Tensor:
    """Back-propagates a field, or a stack of them: the kernel takes eight in the time of one."""
    symbols = link.initial_estimate(field.reshape(-1, *field.shape[-2:]))
    return symbols.view(*field.shape[:-1], -1)


def power_excess(field: Tensor, link: FiberLink, constellation: Constellation) -> float | None:
    """Returns how many dB more launch power would bring the symbols clearly nearer their points."""
    head = field[:, : SAMPLES * _SURVEYED // 4]
    gains = 10 ** (torch.tensor(_EXCESSES) / 20)[:, None, None]
    symbols, stated = symbols_of(head * gains, link) / gains, _EXCESSES.index(0)
    decided = nearest_points(constellation, symbols[stated])
    symbols = symbols * (decided * symbols.conj()).sum(2, True).sgn()  # the Kerr effect's turn
    distances = mean_square(symbols - nearest_points(constellation, symbols))
    chance = _CHANCE / decided.numel() ** 0.5
    is_nearer = distances.min() < (1 - _CLEARLY_LESS - chance) * distances[stated]
    return _EXCESSES[distances.argmin()] if is_nearer else None


def find_timings(fields: list[Tensor], link: FiberLink) -> list[tuple[float, float]]:
    """Returns each field's least spread of the symbols' power, and the delay that gives it.

    The delay is within ±1 sample. The spread is 1 for Gaussian noise, which a wrong sign of Q or a
    wrong sample rate leaves.
    """
    heads = torch.stack([field[:, : SAMPLES * _SURVEYED] for field in fields])
    trials = torch.stack([shifted(heads, 0, SAMPLES * k / _TIMINGS) for k in range(_TIMINGS)])
    power = symbols_of(trials, link).abs().square().sum(2)
    spreads = link.polarisations * power.var(2) / power.mean(2) ** 2
    level, wave, *_ = np.fft.rfft(spreads.double().numpy(), axis=0) / _TIMINGS
    delays = -np.angle(-wave) / (2 * np.pi) * SAMPLES
    return list(zip((level.real - 2 * abs(wave)).tolist(), delays.tolist(), strict=True))


def _strongest_tone(series: Tensor, widest: float) -> float:
    """Returns the strongest frequency, in cycles a symbol, of rows whose powers add."""
    points = 2 ** math.ceil(math.log2(16 * series.shape[-1]))
    power = torch.fft.fft(series, points).abs().square().sum(0)
    frequency = torch.fft.fftfreq(points)
    return frequency[power.where(frequency.abs() <= widest, 0).argmax()].item()


def nearest_unitary(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix)
    return left @ right


def find_pilots(symbols: Tensor, pilots: Tensor) -> Pilots | None:
    pilots, count = pilots[:, : min(MOST_PILOTS, symbols.shape[1])], symbols.shape[1]
    spectrum, evidence = torch.fft.fft(symbols), torch.zeros(count)
    chunks = pilots[:, : 8 * _COHERENT].split(_COHERENT, 1)
    for k, chunk in enumerate(chunks):
        matches = torch.fft.ifft(spectrum[:, None] * torch.fft.fft(chunk, count).conj())
        evidence += matches.abs().square().sum((0, 1)).roll(-k * _COHERENT)
    start = int((evidence >= 0.8 * evidence.max()).nonzero()[0])  # the first, if they repeat
    start += int(evidence[start : start + 2].argmax())
    received = symbols[:, start : start + pilots.shape[1]]
    products = received[:, None] * pilots[:, : received.shape[1]].conj()
    offset = _strongest_tone(products.flatten(0, 1), 0.02)
    turns = offset * (start + torch.arange(received.shape[1]).double())
    overlap = (products * torch.exp(-2j * torch.pi * turns).to(torch.complex64)).sum(2)
    sent = pilots[:, : received.shape[1]]
    agreement = torch.linalg.svdvals(overlap).sum() / received.norm() / sent.norm()
    is_cut_off = received.shape[1] < min(_COHERENT, pilots.shape[1])
    if is_cut_off or agreement < max(0.6, 3.5 / received.numel() ** 0.5):
        return None
    return Pilots(start, offset, nearest_unitary(overlap))


def guess_rotation(symbols: Tensor, fourth_moment: complex) -> tuple[float, Tensor]:
    """Returns the least offset and rotation that a constellation allows, found blind."""
    symbols, rotation = symbols[:, :_SURVEYED], torch.eye(len(symbols), dtype=symbols.dtype)
    if len(symbols) == 2:  # the difference of the two powers varies least in the right basis
        cross = 2 * symbols[0].conj() * symbols[1]
        stokes = torch.stack([-symbols.abs().square().diff(dim=0)[0], cross.real, cross.imag])
        axis = torch.linalg.eigh(stokes.cov()).eigenvectors[:, 0]
        first, second, third = (axis * (1 if axis[0] >= 0 else -1)).tolist()
        off = complex(second, third)
        rotation = nearest_unitary(torch.tensor([[1 + first, -off.conjugate()], [off, 1 + first]]))
    powers = (rotation.mH @ symbols) ** 4 / fourth_moment
    offset = _strongest_tone(powers, 4 * 0.02) / 4
    powers = powers * torch.exp(-8j * torch.pi * offset * torch.arange(powers.shape[1]))
    # The lasers' phase wanders, but alike for both polarisations.
    blocks = powers[:, : powers.shape[1] // 128 * 128].unflatten(1, (-1, 128)).sum(2)
    apart = (blocks * blocks[:1].conj()).sum(1).angle()
    phases = (blocks[0, 0].angle() + apart + torch.pi) % (2 * torch.pi) - torch.pi
    return offset, rotation * torch.exp(0.25j * phases)
