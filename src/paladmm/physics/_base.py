"""What a solver needs from a measurement process."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from paladmm._batches import mean_square, per_sample, seeded_noise, squared_norm
from paladmm._errors import InputError


def autograd_derivative(
    operator: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, direction: Tensor | None = None
) -> Tensor:
    """The gradient of ½‖operator(x) − y‖², or its Hessian times `direction`, in any grad mode."""
    with torch.inference_mode(False), torch.enable_grad():
        # Cloning turns inference tensors into ones that autograd may record.
        x = x.detach().clone().requires_grad_()
        misfit = squared_norm(operator(x) - y.detach().clone()).sum() / 2
        (gradient,) = torch.autograd.grad(misfit, x, create_graph=direction is not None)
        if direction is None:
            return gradient
        return torch.autograd.grad(gradient, x, direction.detach().clone())[0]


class Physics(nn.Module):
    """A measurement process y = F(x) + noise. A new PDE defines `forward` and nothing else.

    `forward` takes a batch, treats each sample on its own and is differentiable by autograd.

    >>> class Square(Physics):
    ...     def forward(self, x):
    ...         return x**2
    >>> Square().gradient(torch.tensor([[3.0]]), torch.tensor([[8.0]]))
    tensor([[6.]])
    """

    _medium = "array"  # which family of files and figures fits the measurements
    _halo: int | None = None  # pixels of context that a tile needs; None forbids tiling
    _start_solves = 0  # PDE solves that `initial_estimate` costs

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """The gradient of ½‖F(x) − y‖² for each sample. The result carries no graph."""
        return autograd_derivative(self, x, y)

    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        """The derivative of `gradient` at x along `direction`."""
        return autograd_derivative(self, x, y, direction)

    def initial_estimate(self, y: Tensor) -> Tensor:
        """x₀, where the iteration starts."""
        return y

    def noise_std(self, clean: Tensor, snr_db: Tensor | float) -> Tensor:
        """Each sample's noise level at an SNR, here relative to its own mean square."""
        return (mean_square(clean) * 10 ** (-snr_db / 10)).sqrt()

    def estimate_noise(self, y: Tensor) -> Tensor | None:
        """Each sample's noise level judged from y alone, or None if there is no way to."""
        return None

    def _check_measurement(self, y: Tensor) -> None:
        """Raise InputError if y cannot be an output of this physics."""

    def _describe_path(self, device: torch.device) -> str:
        return "PyTorch"


class _Adapter(Physics):
    _OPTIONAL = ("gradient", "hessian_product", "initial_estimate", "noise_std", "estimate_noise")

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = operator
        for name in self._OPTIONAL:
            if hasattr(operator, name):
                setattr(self, name, getattr(operator, name))

    def forward(self, x: Tensor) -> Tensor:
        return getattr(self.operator, "forward", self.operator)(x)


def as_physics(operator: Any) -> Physics:
    """Accept a `Physics`, any other object with `forward`, or a function."""
    if isinstance(operator, Physics):
        return operator
    if isinstance(operator, type):
        raise InputError(f"pass an instance of {operator.__name__}, not the class")
    if not (hasattr(operator, "forward") or callable(operator)):
        raise InputError(f"a physics needs a forward(x) method; {type(operator).__name__} has none")
    return _Adapter(operator)


class _Misfit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, physics: Physics, x: Tensor, y: Tensor) -> Tensor:
        ctx.physics = physics
        ctx.save_for_backward(x, y)
        return squared_norm(physics(x) - y) / 2

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, Tensor, None]:
        x, y = ctx.saved_tensors
        return None, per_sample(weights, x) * ctx.physics.gradient(x, y), None


def misfit(physics: Physics, x: Tensor, y: Tensor) -> Tensor:
    """½‖F(x) − y‖² for each sample. Differentiable in x without keeping the solver's graph."""
    return _Misfit.apply(physics, x, y)


@torch.no_grad()
def simulate(physics: Physics, x: Tensor, snr_db: float, seed: int) -> Tensor:
    """A noisy measurement of x."""
    clean = physics(x)
    return clean + per_sample(physics.noise_std(clean, snr_db), clean) * seeded_noise(clean, seed)
