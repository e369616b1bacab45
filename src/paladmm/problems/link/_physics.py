"""QAM symbols sent through a fiber link, in the field's units."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.constants
import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.problems.split_step._method import SplitStepPhysics

from ._steps import Layout, link_steps, nonlinear_phase

SAMPLES = 2  # of y, for each symbol
_LONGEST_WHOLE = 2**15  # symbols; a longer signal is propagated in blocks, in flat memory
_WIDEST_IN_BLOCKS = 8  # samples a symbol; a wider band can spread past the blocks' overlap
_BLOCKS_AT_ONCE = 16
_FINEST_OVERSAMPLING = 64


def on_points(field: Tensor, points: int) -> Tensor:
    """Returns the same band-limited periodic signal, on another number of points."""
    if points == field.shape[-1]:
        return field
    half = min(points, field.shape[-1]) // 2
    spectrum = torch.fft.fft(field, norm="forward")
    gap = spectrum.new_zeros(*field.shape[:-1], points - 2 * half)
    kept = torch.cat([spectrum[..., :half], gap, spectrum[..., -half:]], -1)
    return torch.fft.ifft(kept, norm="forward")


class FiberLink(SplitStepPhysics):
    """∂A/∂z = −(α/2)A − i(β₂/2) ∂²A/∂t² + i(8/9)γ‖A‖²A: Manakov's equation, in OptiCommPy's signs.

    x, of shape (B, polarisations, N), holds symbols of unit mean energy. They are sent as
    root-raised-cosine pulses. F(x), of shape (B, polarisations, 2N), is the field in √W after the
    last amplifier and the receiver's filter, with sample 0 at symbol 0's centre. Time is periodic.

    Args:
        length, spans: km in a span, and their number. An amplifier makes up each one's loss.
        attenuation, beta2, gamma: in dB/km, ps²/km and 1/W/km.
        noise_figure, wavelength: of the amplifiers, in dB and nm. They set the noise.
        power_dbm: the launch power, over all polarisations.
        symbol_rate, roll_off: in GBd, and of the pulses.
        bandwidth: the receiver keeps ± this many GHz; at most, and by default, the symbol rate.
        polarisations: 1 or 2.
        rotation: (a, b, c), for the rotation exp(i(aσ₁ + bσ₂ + cσ₃)) between the polarisations.
        steps, oversampling: the solver's steps in a span, and its samples for a symbol.
        backend: "auto", or "kernel" or "torch" to force a path.
    """

    start_solves = 1
    tile_axes = 1
    tile_periodic = True
    angle_settings = ("rotation",)

    def __init__(
        self,
        length: float = 230.0,
        spans: int = 1,
        attenuation: float = 0.2,
        beta2: float = -21.7,
        gamma: float = 1.3,
        noise_figure: float = 5.0,
        wavelength: float = 1550.0,
        power_dbm: float = 16.0,
        symbol_rate: float = 32.0,
        roll_off: float = 0.1,
        bandwidth: float | None = None,
        polarisations: int = 2,
        rotation: Sequence[float] = (0.0, 0.0, 0.0),
        steps: int = 16,
        oversampling: int = 3,
        backend: str = "auto",
    ) -> None:
        super().__init__(backend)
        self.length = require_number("length", length, above=0)
        self.spans = require_count("spans", spans, at_most=_limits.STEPS)
        self.attenuation = require_number("attenuation", attenuation, at_least=0)
        self.beta2, self.gamma = require_number("beta2", beta2), require_number("gamma", gamma)
        self.noise_figure = require_number("noise_figure", noise_figure, at_least=0)
        self.wavelength = require_number("wavelength", wavelength, above=0)
        self.power_dbm = require_number("power_dbm", power_dbm)
        self.symbol_rate = require_number("symbol_rate", symbol_rate, above=0)
        self.roll_off = require_number("roll_off", roll_off, at_least=0)
        self.polarisations = require_count("polarisations", polarisations, at_most=2)
        self.steps = require_count("steps", steps, at_most=_limits.STEPS // spans)
        self.oversampling = require_count("oversampling", oversampling, 2, _FINEST_OVERSAMPLING)
        band = symbol_rate if bandwidth is None else require_number("bandwidth", bandwidth, above=0)
        if symbol_rate > 1e4 or band > symbol_rate or roll_off > 1:
            raise InputError(
                "symbol_rate is in GBd, bandwidth in GHz and at most the symbol rate, and roll_off "
                f"at most 1; got {symbol_rate:g}, {band:g} and {roll_off:g}"
            )
        if abs(power_dbm) > 100 or attenuation * length > 300 or noise_figure > 100:
            raise InputError(
                "power_dbm is past ±100, or a span's loss past 300 dB; lengths are in km"
            )
        self.rotation = [require_number("rotation", angle) for angle in np.ravel(rotation).tolist()]
        if len(self.rotation) != 3 or (any(self.rotation) and polarisations == 1):
            raise InputError("rotation is three angles, and needs two polarisations")
        watts = 1e-3 * 10 ** (power_dbm / 10) / polarisations
        self._amplitude = math.sqrt(watts)
        self._layout = Layout(
            span=self.length,
            spans=spans,
            loss=attenuation * math.log(10) / 10,
            dispersion=beta2 * (symbol_rate * 1e-3) ** 2,
            kerr=gamma * watts,
            roll_off=self.roll_off,
            bandwidth=band / symbol_rate,
            steps=steps,
            oversampling=oversampling,
        )
        photon = scipy.constants.h * scipy.constants.c / (wavelength * 1e-9)
        gain = 10 ** ((attenuation * length + noise_figure) / 10)
        noise = spans * max(gain - 1, 1e-9) * photon / 2 * symbol_rate * 1e9
        self.signal_shape = self.polarisations, 1024
        self.own_snr_db = 10 * math.log10(watts / noise)
        spread = 2 * math.pi * abs(self._layout.dispersion) * length * spans * (1 + roll_off)
        self.tile_halo = 16 * math.ceil((2 * spread + 24) / 16)
        self.tile_size = (
            2 ** math.ceil(math.log2(max(1024, 10 * self.tile_halo))) - 2 * self.tile_halo
        )

    def forward(self, x: Tensor) -> Tensor:
        self._check_symbols(x)
        return self._amplitude * self._in_blocks(self._send, x, x.shape[-1])

    @takes_arrays
    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self._derivative(x, y, None)

    @takes_arrays
    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return self._derivative(x, y, direction)

    @takes_arrays
    def initial_estimate(self, y: Tensor) -> Tensor:
        """Returns digital back-propagation with the solver's own steps, then the matched filter."""
        self.check_measurement(y)
        return self._in_blocks(self._back_propagate, y / self._amplitude, y.shape[-1] // SAMPLES)

    @takes_arrays
    def propagate(self, field: Tensor) -> Tensor:
        """Carries a field in √W, at `oversampling` samples a symbol, through the fiber and its
        amplifiers. There is no pulse shaping, filter or noise."""
        self._check_symbols(field)
        field = self._rotated(field) / self._amplitude
        symbols, rest = divmod(field.shape[-1], self.oversampling)
        if rest or self.oversampling > _WIDEST_IN_BLOCKS:
            return self._amplitude * self._carry(field)
        return self._amplitude * self._in_blocks(self._carry, field, symbols)

    @takes_arrays
    def noise_std(self, clean: Tensor, snr_db: Tensor | float) -> Tensor:
        """Returns σ for the SNR of a symbol, after a matched filter, at the launch power."""
        ones = torch.ones_like(clean.real[:, 0, 0])
        return ones * self._amplitude * SAMPLES**0.5 * 10 ** (-snr_db / 20)

    def solver_features(self, y: Tensor) -> Tensor:
        """Returns the nonlinear phase and the SNR, in steps of 3 dB, as far as training goes."""
        phase = max(1e-6, abs(self.polarisations * nonlinear_phase(self._layout)))
        features = [math.log2(phase), ((self.own_snr_db or 0) - 19) / 3]
        return y.real.new_tensor(features).clamp(-1.7, 1.7).expand(len(y), -1)

    def check_measurement(self, y: Tensor) -> None:
        self._check_symbols(y)
        if y.shape[2] % SAMPLES:
            raise InputError(f"it has {y.shape[2]} samples, but there must be two for each symbol")

    def for_solver(self, y: Tensor) -> tuple["FiberLink", Tensor]:
        """Returns the link and y, scaled so that the linear link has a norm of 1 at any power."""
        posed = copy.copy(self)
        posed._amplitude = SAMPLES**-0.5
        return posed, y * (posed._amplitude / self._amplitude)

    def solve_costs(self) -> dict[str, float]:
        """Returns the transforms that a symbol passes, each counted at two samples a symbol."""
        return {"FFTs a symbol": (self.spans * self.steps + 1) * self.oversampling}

    def _check_symbols(self, x: Tensor) -> None:
        if x.ndim != 3 or x.shape[1] != self.polarisations or not x.is_complex() or not x.shape[2]:
            raise InputError(
                f"signals must be complex with shape (B, {self.polarisations}, length), "
                f"got {x.dtype} of shape {tuple(x.shape)}"
            )

    def _rotated(self, x: Tensor, back: bool = False) -> Tensor:
        """Rotates the polarisations. The equation is the same in any basis, so symbols will do."""
        if not any(self.rotation):
            return x
        a, b, c = self.rotation
        generator = torch.tensor([[c, a - 1j * b], [a + 1j * b, -c]], dtype=torch.complex128)
        return torch.linalg.matrix_exp((-1j if back else 1j) * generator).to(x) @ x

    def _spread(self, x: Tensor) -> Tensor:
        """Returns the symbols with zeros between them."""
        zeros = [0, self.oversampling - 1]
        return torch.nn.functional.pad(self._rotated(x)[..., None], zeros).flatten(-2)

    def _at_symbols(self, field: Tensor) -> Tensor:
        """Returns the adjoint of `_spread`."""
        return self._rotated(field[..., :: self.oversampling], back=True).contiguous()

    def _send(self, x: Tensor) -> Tensor:
        steps = link_steps(self._layout, self.oversampling * x.shape[-1], "send")
        return on_points(self.split_step(steps, self._spread(x)), SAMPLES * x.shape[-1])

    def _carry(self, field: Tensor) -> Tensor:
        return self.split_step(link_steps(self._layout, field.shape[-1], "carry"), field)

    def _back_propagate(self, y: Tensor) -> Tensor:
        points = self.oversampling * y.shape[-1] // SAMPLES
        steps = link_steps(self._layout, points, "back")
        return self._at_symbols(self.split_step(steps, on_points(y, points)))

    def _derivative(self, x: Tensor, y: Tensor, direction: Tensor | None) -> Tensor:
        """Returns a derivative of the misfit, on the solver's grid: the output is band-limited."""
        self._check_symbols(x)
        if y.shape != (*x.shape[:2], SAMPLES * x.shape[2]):
            raise InputError(
                f"x has shape {tuple(x.shape)}, which does not fit y's {tuple(y.shape)}"
            )
        points = self.oversampling * x.shape[-1]
        along = None if direction is None else self._spread(direction)
        steps, target = link_steps(self._layout, points, "send"), y / self._amplitude
        slope = self.split_step(steps, self._spread(x), on_points(target, points), along)
        return self._at_symbols(slope) * (self._amplitude**2 * SAMPLES / self.oversampling)

    def _in_blocks(self, run: Callable[[Tensor], Tensor], signal: Tensor, symbols: int) -> Tensor:
        assert self.tile_halo is not None
        halo, block = 2 * self.tile_halo, 4 * (self.tile_size + 2 * self.tile_halo)
        if symbols <= max(_LONGEST_WHOLE, block):
            return run(signal)
        rate, parts = signal.shape[-1] // symbols, []
        offsets = torch.arange(rate * block, device=signal.device)
        starts = torch.arange(-halo, symbols - halo, block - 2 * halo, device=signal.device)
        for group in starts.split(_BLOCKS_AT_ONCE):
            blocks = signal[..., (rate * group[:, None] + offsets) % signal.shape[-1]]
            done = run(blocks.transpose(1, 2).flatten(0, 1)).unflatten(0, (len(signal), -1))
            out_rate = done.shape[-1] // block
            parts.append(done[..., out_rate * halo : -out_rate * halo].transpose(1, 2).flatten(2))
        return torch.cat(parts, -1)[..., : out_rate * symbols]


def send_with_amplifier_noise(
    link: FiberLink, x: Tensor, noise: Callable[[Tensor], Tensor]
) -> Tensor:
    """Returns F(x) with all amplifiers' noise but the last's. `noise` draws at unit variance."""
    assert link.own_snr_db is not None
    points, span = link.oversampling * x.shape[-1], link._layout._replace(spans=1)
    sigma = math.sqrt(link.oversampling / link.spans * 10 ** (-link.own_snr_db / 10))
    field = link._spread(x)
    for number in range(link.spans):
        route = "launch" if number == 0 else "receive" if number == link.spans - 1 else "carry"
        field = field + sigma * noise(field) if number else field
        field = link.split_step(link_steps(span, points, route), field)
    return link._amplitude * on_points(field, SAMPLES * x.shape[-1])
