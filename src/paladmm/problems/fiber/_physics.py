"""Gaussian pulses sent through an optical fiber."""

import numpy as np
import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import mean_square, takes_arrays
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._fused import count_steps, is_differentiated
from paladmm.problems.split_step._method import SplitStepPhysics, Steps, equal_steps
from paladmm.problems.split_step._pulses import Pulses

_NEGLIGIBLE_TAIL = 1e-15  # squares of smaller values approach float32's slow denormals


class Fiber(SplitStepPhysics):
    """∂U/∂s = i(β₂/2) ∂²U/∂t² + iγ|U|²U − (α/2)U, by the symmetric split-step Fourier method.

    x, of shape (B, pulses), holds the complex amplitudes of Gaussian pulses. F(x), of shape
    (B, grid_points), is the field at the far end on a periodic time grid. The SNR is 1/σ².

    Args:
        beta2, gamma, attenuation: β₂, γ and the loss of power α, per unit length.
        length, step: the fiber is cut into equal steps no longer than `step`.
        grid_points, grid_start, grid_step: t_j = grid_start + j · grid_step.
        pulses, first_pulse, pulse_spacing, pulse_width: the number, centres and σ_t of the pulses.
        backend: "auto", or "kernel" or "torch" to force a path.
    """

    start_solves = 1

    def __init__(
        self,
        beta2: float = -10.0,
        gamma: float = 2.0,
        attenuation: float = 0.0,
        length: float = 0.3,
        step: float = 0.01,
        grid_points: int = 256,
        grid_start: float = -38.4,
        grid_step: float = 0.3,
        pulses: int = 30,
        first_pulse: float = -29.0,
        pulse_spacing: float = 2.0,
        pulse_width: float = 1.0,
        backend: str = "auto",
    ) -> None:
        super().__init__(backend)
        self.beta2 = require_number("beta2", beta2)
        self.gamma = require_number("gamma", gamma)
        self.attenuation = require_number("attenuation", attenuation, at_least=0)
        self.length = require_number("length", length, above=0)
        self.step = require_number("step", step, above=0)
        count_steps(length, step)
        require_count("grid_points", grid_points, at_most=_limits.GRID_POINTS)
        require_count("pulses", pulses, at_most=_limits.VALUES // grid_points)
        self._grid_step = require_number("grid_step", grid_step, above=0)
        self._times = require_number("grid_start", grid_start) + grid_step * np.arange(grid_points)
        spacing = require_number("pulse_spacing", pulse_spacing, above=0)
        self._centres = require_number("first_pulse", first_pulse) + spacing * np.arange(pulses)
        # The guard keeps a centre that lies on a grid point from rounding down to the one before.
        self._centre_indices = np.floor((self._centres - grid_start) / grid_step + 1e-6).astype(int)
        if self._centre_indices[0] < 0 or self._centre_indices[-1] >= grid_points:
            raise InputError(
                f"the pulses ({self._centres[0]:g} to {self._centres[-1]:g}) must lie on "
                f"the time grid ({self._times[0]:g} to {self._times[-1]:g})"
            )
        width = require_number("pulse_width", pulse_width, above=0)
        shapes = np.exp(-(((self._times - self._centres[:, None]) / width) ** 2) / 2)
        self._shapes = np.where(shapes < _NEGLIGIBLE_TAIL, 0, shapes)
        self.signal_shape = (pulses,)
        self._pulses = Pulses.of(self._shapes)
        self._cast_shapes: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    @takes_arrays
    def waveform(self, x: Tensor) -> Tensor:
        """Returns the field that enters the fiber."""
        if x.ndim != 2 or x.shape[1] != len(self._centres):
            raise InputError(
                f"amplitudes must have shape (B, {len(self._centres)}), got {tuple(x.shape)}"
            )
        x = x.to(torch.promote_types(x.dtype, torch.complex64))
        return x @ self._pulse_shapes(x)

    @takes_arrays
    def propagate(self, field: Tensor, backwards: bool = False) -> Tensor:
        """Carries any field of shape (B, grid_points) to the other end of the fiber."""
        self.check_measurement(field)
        return self._run(field, backwards=backwards)

    def forward(self, x: Tensor) -> Tensor:
        if not is_differentiated(x) and self._kernel_shapes_pulses(x):
            return self._from_amplitudes(x)
        return self._run(self.waveform(x))

    @takes_arrays
    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        if self._kernel_shapes_pulses(x, y):
            return self._from_amplitudes(x, y)
        return self._onto_pulses(self._field_gradient(x, y), x)

    @takes_arrays
    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        if self._kernel_shapes_pulses(x, y, direction):
            return self._from_amplitudes(x, y, direction)
        return self._onto_pulses(self._run(self.waveform(x), y, self.waveform(direction)), x)

    @takes_arrays
    def initial_estimate(self, y: Tensor) -> Tensor:
        """Returns digital back-propagation (DBP), sampled at the pulses' centres."""
        return self._at_centres(self.propagate(y, backwards=True))

    @takes_arrays
    def noise_std(self, clean: Tensor, snr_db: Tensor | float) -> Tensor:
        return torch.ones_like(clean.real[:, 0]) * 10 ** (-snr_db / 20)

    @takes_arrays
    def estimate_noise(self, y: Tensor) -> Tensor | None:
        """Returns σ from the highest 40% of frequencies, which resolved pulses leave empty."""
        points = y.shape[1]
        if points < 16:
            return None
        spectrum = torch.fft.fft(y, norm="ortho")
        return mean_square(spectrum[:, round(0.3 * points) : round(0.7 * points)]).sqrt()

    def check_measurement(self, y: Tensor) -> None:
        if y.ndim != 2 or y.shape[1] != len(self._times) or not y.is_complex():
            raise InputError(
                f"waveforms must be complex with shape (B, {len(self._times)}), "
                f"got {y.dtype} of shape {tuple(y.shape)}"
            )

    def _pulse_shapes(self, like: Tensor) -> Tensor:
        key = (like.device, like.dtype)
        if key not in self._cast_shapes:
            with torch.inference_mode(False):
                self._cast_shapes[key] = torch.from_numpy(self._shapes).to(*key)
        return self._cast_shapes[key]

    def _at_centres(self, field: Tensor) -> Tensor:
        return field[:, self._centre_indices]

    def _onto_pulses(self, field: Tensor, x: Tensor) -> Tensor:
        """Returns the adjoint of `waveform`."""
        amplitudes = field @ self._pulse_shapes(field).T
        return amplitudes if x.is_complex() else amplitudes.real

    def _field_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the misfit's gradient with respect to the input field."""
        return self._run(self.waveform(x), y)

    def _run(
        self,
        field: Tensor,
        y: Tensor | None = None,
        direction: Tensor | None = None,
        backwards: bool = False,
    ) -> Tensor:
        fields = (None if part is None else part[:, None] for part in (y, direction))
        return self.split_step(self._steps(backwards), field[:, None], *fields)[:, 0]

    def _steps(self, backwards: bool = False) -> Steps:
        count = count_steps(self.length, self.step)
        step = (-self.length if backwards else self.length) / count
        grid = len(self._times), self._grid_step
        return equal_steps(*grid, self.beta2, self.gamma, self.attenuation, step, count)

    def _kernel_shapes_pulses(self, *tensors: Tensor) -> bool:
        """Whether the kernel takes these as they are. The longer way converts or refuses them."""
        pulses, points = self._shapes.shape
        expected = ((*tensors[0].shape[:1], width) for width in (pulses, points, pulses))
        return (
            getattr(self.waveform, "__func__", None) is Fiber.waveform
            and self.kernel_takes(*tensors)
            and all(part.shape == shape for part, shape in zip(tensors, expected, strict=False))
        )

    def _from_amplitudes(
        self, x: Tensor, y: Tensor | None = None, direction: Tensor | None = None
    ) -> Tensor:
        """Solves from amplitudes in the kernel: waking torch's threads can cost more than that."""
        from paladmm.problems.split_step._kernel import split_step  # Numba is slow to import

        y, direction = (None if part is None else part[:, None] for part in (y, direction))
        return split_step(self._steps().compiled, x[:, None], y, direction, self._pulses)[:, 0]
