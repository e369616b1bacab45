"""Perona-Malik diffusion of images."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from paladmm.base._batches import takes_arrays
from paladmm.base._errors import InputError, require_choice, require_number
from paladmm.physics._fused import FusedPhysics, count_steps

from . import _noise

# 2 over the largest eigenvalue of each scheme's Laplacian.
_STABILITY_LIMITS = {"central": 1.0, "four_neighbour": 0.25}
_NEARLY_LINEAR = 2.5  # a larger κ changes little in pictures within [0, 1]


def _central_dx(u: Tensor) -> Tensor:
    padded = pad(u, (1, 1, 0, 0), mode="replicate")
    return (padded[..., 2:] - padded[..., :-2]) / 2


def _central_dy(u: Tensor) -> Tensor:
    padded = pad(u, (0, 0, 1, 1), mode="replicate")
    return (padded[..., 2:, :] - padded[..., :-2, :]) / 2


def central_rate(image: Tensor, kappa: Tensor | float) -> Tensor:
    dx, dy = _central_dx(image), _central_dy(image)
    conductance = torch.exp(-(dx**2 + dy**2) / kappa**2)
    return _central_dx(conductance * dx) + _central_dy(conductance * dy)


def four_neighbour_rate(image: Tensor, kappa: Tensor | float) -> Tensor:
    def flux(difference: Tensor) -> Tensor:
        return difference * torch.exp(-((difference / kappa) ** 2))

    across = pad(flux(image.diff(dim=-1)), (1, 1, 0, 0))
    down = pad(flux(image.diff(dim=-2)), (0, 0, 1, 1))
    return across.diff(dim=-1) + down.diff(dim=-2)


def setting_features(physics: "PeronaMalik") -> list[float]:
    time, edge = math.log(physics.duration), math.log(min(physics.kappa, _NEARLY_LINEAR) / 0.45)
    return [time, edge, time * edge, float(physics.scheme != "central")]


class PeronaMalik(FusedPhysics):
    """∂I/∂t = ∇·(exp(−‖∇I‖²/κ²) ∇I) on each channel of (B, C, H, W), by explicit Euler steps.

    Args:
        kappa: κ. Edges steeper than this diffuse little.
        duration: T. It is cut into equal steps.
        step: Δt, the longest step allowed.
        scheme: "central" differences with replicated borders, or the classical "four_neighbour".
        backend: "auto", or "kernel" or "torch" to force a path.
    """

    file_kind = "image"
    separate_channels = True
    kernel_dtype = torch.float32

    def __init__(
        self,
        kappa: float = 1.0,
        duration: float = 1.0,
        step: float = 0.05,
        scheme: str = "central",
        backend: str = "auto",
    ) -> None:
        super().__init__(backend)
        self.kappa = require_number("kappa", kappa, above=0)
        self.duration = require_number("duration", duration, above=0)
        self.step = require_number("step", step, above=0)
        self.scheme = require_choice("scheme", scheme, _STABILITY_LIMITS)
        if step > (limit := _STABILITY_LIMITS[scheme]):
            raise InputError(
                f"step {step:g} is past the {scheme} scheme's stability limit of {limit:g}"
            )
        count_steps(duration, step)
        self.tile_halo = math.ceil(12 * math.sqrt(duration))  # leaves seams of about 1e-5

    def forward(self, x: Tensor) -> Tensor:
        return self._run(x)

    @takes_arrays
    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return self._run(x, y)

    @takes_arrays
    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        return self._run(x, y, direction)

    @takes_arrays
    def estimate_noise(self, y: Tensor) -> Tensor | None:
        return _noise.estimate(y)

    def shows_noise(self, y: Tensor) -> Tensor:
        return _noise.is_white_and_plain(y)

    def noise_concerns(self, y: Tensor) -> dict[str, Tensor]:
        return _noise.concerns(y)

    def solver_features(self, y: Tensor) -> Tensor:
        """Returns the noise's strength in four bands, then T, κ and the scheme."""
        setting = setting_features(self)
        return torch.cat([_noise.features(y), y.new_tensor(setting).expand(len(y), -1)], 1)

    def check_measurement(self, y: Tensor) -> None:
        if y.ndim != 4 or not y.is_floating_point() or 0 in y.shape[1:]:
            raise InputError(
                f"images must be real floats of shape (B, C, H, W), "
                f"got {y.dtype} of shape {tuple(y.shape)}"
            )

    def _run(self, x: Tensor, y: Tensor | None = None, direction: Tensor | None = None) -> Tensor:
        self.check_measurement(x)
        return self.dispatch(self._definition, self._kernel, x, y, direction)

    def _definition(self, image: Tensor) -> Tensor:
        steps = count_steps(self.duration, self.step)
        rate_of_change = central_rate if self.scheme == "central" else four_neighbour_rate
        for _ in range(steps):
            image = image + self.duration / steps * rate_of_change(image, self.kappa)
        return image

    def _kernel(self, x: Tensor, y: Tensor | None, direction: Tensor | None) -> Tensor:
        from ._kernel import diffuse  # Numba is slow to import

        steps = count_steps(self.duration, self.step)
        step, central = self.duration / steps, self.scheme == "central"
        return diffuse(x, y, direction, kappa=self.kappa, step=step, steps=steps, central=central)
