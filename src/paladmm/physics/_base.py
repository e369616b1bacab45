"""What a solver needs from a measurement process."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from paladmm.base._batches import (
    mean_square,
    norm,
    per_sample,
    root_mean_square,
    seeded_noise,
    squared_norm,
    takes_arrays,
)
from paladmm.base._errors import InputError
from paladmm.base._recorded import Recorded

from ._numpy import call_either_way, either_way

_DERIVATIVES = ("gradient", "vjp", "jvp", "hessian_product")
_NUMERICAL = ("forward", *_DERIVATIVES, "initial_estimate", "noise_std", "estimate_noise")
_Array = TypeVar("_Array", Tensor, np.ndarray)


def require_graph(clean: Tensor) -> Tensor:
    if not clean.requires_grad:
        raise InputError(
            "autograd cannot follow forward, as it works in NumPy or detaches x; give the physics "
            "vjp(x, v), which is Jᵀv, or gradient(x, y), which is Jᵀ(F(x) − y)"
        )
    return clean


def autograd_derivative(
    operator: Callable[[Tensor], Tensor], x: Tensor, y: Tensor, direction: Tensor | None = None
) -> Tensor:
    """Returns ∇½‖operator(x) − y‖², or its Hessian times `direction`, in any grad mode."""
    with torch.inference_mode(False), torch.enable_grad():
        # Cloning turns inference tensors into ones that autograd may record.
        x = x.detach().clone().requires_grad_()
        misfit = squared_norm(require_graph(operator(x)) - y.detach().clone()).sum() / 2
        (gradient,) = torch.autograd.grad(misfit, x, create_graph=direction is not None)
        if direction is None:
            return gradient
        return torch.autograd.grad(gradient, x, direction.detach().clone())[0]


def central_difference(
    function: Callable[[_Array], _Array], x: _Array, direction: _Array, step: _Array | float
) -> _Array:
    """Returns the derivative of a function at x along a direction."""
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def differenced_hessian(physics: "Physics", x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
    """Returns `hessian_product` from two gradients, for a solver with no second derivative."""
    length, size = norm(direction), norm(x)
    heading = direction / per_sample(length.where(length > 0, 1), x)
    step = torch.finfo(size.dtype).eps ** (1 / 3) * size.where(size > 0, norm(y))
    step = per_sample(step.where(step > 0, 1), x)
    slope = central_difference(lambda point: physics.gradient(point, y), x, heading, step)
    return slope * per_sample(length, x)


class Physics(Recorded):
    """A measurement process y = F(x) + noise. A new PDE defines `forward` and nothing else.

    `forward` takes a batch and treats each sample on its own. If autograd cannot follow it, as
    where it works in NumPy, define `vjp(x, v)`, which is Jᵀv, or `gradient`. The other
    members are optional, as is `jvp(x, v)`, which is Jv and serves `invert`.

    Attributes:
        file_kind: "array"; or "image", whose samples are C×H×W and whose files are pictures.
        separate_channels: whether F treats each channel of a picture alike, on its own.
        tile_halo: entries of x that a tile needs around it. None forbids tiling.
        tile_axes: how many trailing axes are cut into tiles. With 1, a signal may have any length.
        tile_size: of a tile's side. Larger ones fall out of the cache.
        tile_periodic: whether F wraps round at the ends.
        start_solves: the PDE solves that `initial_estimate` costs.
        signal_shape: of one x, if the physics has a usual one. It tells how long a capture is.
        own_snr_db: the SNR, where the physics itself sets the noise.
        angle_settings: those that `calibrate` searches round the whole circle.
        measurement_suffixes: of the files that `read_measurement` and `write_measurement` take.
        read_only_suffixes: more, that are only read.

    >>> class Square(Physics):
    ...     def forward(self, x):
    ...         return x**2
    >>> Square().gradient(torch.tensor([[3.0]]), torch.tensor([[8.0]]))
    tensor([[6.]])
    """

    file_kind = "array"
    tile_halo: int | None = None
    tile_axes = 2
    tile_size = 208
    tile_periodic = False
    separate_channels = False
    start_solves = 0
    signal_shape: tuple[int, ...] | None = None
    own_snr_db: float | None = None
    angle_settings: tuple[str, ...] = ()
    measurement_suffixes: tuple[str, ...] = ()
    read_only_suffixes: tuple[str, ...] = ()

    __call__ = takes_arrays(nn.Module.__call__)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in () if cls.__module__.startswith("paladmm.") else _NUMERICAL:
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, either_way(method))

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    @takes_arrays
    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """Returns the gradient of ½‖F(x) − y‖² for each sample. The result carries no graph."""
        if (vjp := getattr(self, "vjp", None)) is not None:
            return vjp(x.detach(), self(x.detach()) - y)
        return autograd_derivative(self, x, y)

    @takes_arrays
    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        """Returns the derivative of `gradient` at x along `direction`."""
        try:
            return autograd_derivative(self, x, y, direction)
        except (RuntimeError, TypeError, InputError):
            # An external solver, or an adjoint of first order.
            return differenced_hessian(self, x, y, direction)

    @takes_arrays
    def initial_estimate(self, y: Tensor) -> Tensor:
        """Returns x₀, where the iteration starts.

        By default that is y at x's size; zeros if the shapes differ; or a fixed random signal if
        the misfit is flat at zero, as for intensities.
        """
        return y

    @takes_arrays
    def noise_std(self, clean: Tensor, snr_db: Tensor | float) -> Tensor:
        """Returns each sample's noise level at an SNR, here relative to its own mean square."""
        variance = mean_square(clean) * 10 ** (-snr_db / 10)
        fits = (variance > 1e-30) & (variance < 1e30)
        return variance.sqrt().where(fits, root_mean_square(clean) * 10 ** (-snr_db / 20))

    def estimate_noise(self, y: Tensor) -> Tensor | None:
        """Returns each sample's noise level judged from y alone, for `solver.noise_range`."""
        return None

    def shows_noise(self, y: Tensor) -> Tensor:
        """Returns the samples whose `estimate_noise` is close enough to train on without x."""
        return torch.ones(len(y), dtype=torch.bool, device=y.device)

    def noise_concerns(self, y: Tensor) -> dict[str, Tensor]:
        """Returns the ways in which the noise is not white, each with a mask of its samples."""
        return {}

    def solver_features(self, y: Tensor) -> Tensor | None:
        """Returns (B, n) numbers of about unit size, on the setting and on y, for a solver."""
        return None

    def check_measurement(self, y: Tensor) -> None:
        """Raises InputError if y cannot be an output of this physics."""

    def for_solver(self, y: Tensor) -> "tuple[Physics, Tensor]":
        """Returns the physics and y for a `Model`: reweighted, or with room for warm starts."""
        return self, y

    def read_measurement(self, path: Any) -> "tuple[Physics, Tensor]":
        """Returns the setting and the batch y of a file with one of `measurement_suffixes`."""
        raise NotImplementedError(f"{type(self).__name__} has no files of its own")

    def write_measurement(self, path: Any, y: Tensor) -> None:
        """Writes a file that `read_measurement` takes."""
        raise NotImplementedError(f"{type(self).__name__} has no files of its own")

    def solve_costs(self) -> dict[str, float]:
        """Returns further columns for the results table: what one PDE solve costs, by heading."""
        return {}

    def describe_solver(self, device: torch.device) -> str:
        """Returns the words that a run prints for the PDE solver."""
        return "PyTorch"


class _Adapter(Physics):
    _ATTRIBUTES = ("file_kind", "tile_halo", "tile_axes", "tile_size", "tile_periodic")

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = operator
        for name in self._ATTRIBUTES:
            if hasattr(operator, name):
                setattr(self, name, getattr(operator, name))
        for name in _NUMERICAL[1:]:
            if callable(getattr(operator, name, None)):
                setattr(self, name, functools.partial(self._call, name))

    def forward(self, x: Tensor, *conditions: Tensor) -> Tensor:
        return self._call("forward", x, *conditions)

    @takes_arrays
    def _call(self, name: str, *given: Any) -> Any:
        return call_either_way(getattr(self.operator, name, self.operator), self, name, *given)


class Wrapper(Physics):
    """A user's physics, whose arguments are brought into the form that the solvers use."""

    def __init__(self, inner: Any) -> None:
        super().__init__()
        self.inner = inner


def uses_autograd(physics: Physics) -> bool:
    inherited = getattr(physics.gradient, "__func__", None) is Physics.gradient
    return inherited and not hasattr(physics, "vjp")


def as_physics(operator: Any) -> Physics:
    """Returns a `Physics` for one, for any other object with `forward`, or for a function."""
    if isinstance(operator, Physics):
        return operator
    if isinstance(operator, type):
        raise InputError(f"pass an instance of {operator.__name__}, not the class")
    if not (hasattr(operator, "forward") or callable(operator)):
        raise InputError(f"a physics needs a forward(x) method; {type(operator).__name__} has none")
    return _Adapter(operator)


def operator_of(physics: Physics) -> Any:
    """Returns the object or function that the user gave."""
    while isinstance(physics, Wrapper):
        physics = physics.inner
    return physics.operator if isinstance(physics, _Adapter) else physics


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
    """Returns each sample's ½‖F(x) − y‖², differentiable without keeping the solver's graph."""
    return _Misfit.apply(physics, x, y)


@torch.no_grad()
def simulate(physics: Physics, x: Tensor, snr_db: float, seed: int) -> Tensor:
    """Returns a noisy measurement of x."""
    clean = physics(x)
    return clean + per_sample(physics.noise_std(clean, snr_db), clean) * seeded_noise(clean, seed)
