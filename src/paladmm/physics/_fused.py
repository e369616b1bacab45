"""The choice between a built-in physics' PyTorch form and its fused kernel."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._errors import InputError, require_choice

from ._base import Physics, autograd_derivative
from ._race import KERNEL, TORCH, faster_of


def count_steps(total: float, longest: float) -> int:
    """Returns the fewest equal steps, none longer than `longest`, that add up to `total`."""
    if total / longest > _limits.STEPS:
        raise InputError(
            f"step {longest:g} makes {total / longest:.3g} steps, "
            f"past the limit of {_limits.STEPS:,}"
        )
    return max(1, math.ceil(total / longest - 1e-9))


class FusedPhysics(Physics):
    kernel_dtype: torch.dtype

    def __init__(self, backend: str) -> None:
        super().__init__()
        self.backend = require_choice("backend", backend, ("auto", "kernel", "torch"))

    def dispatch(
        self,
        definition: Callable[[Tensor], Tensor],
        kernel: Callable[[Tensor, Tensor | None, Tensor | None], Tensor],
        x: Tensor,
        y: Tensor | None = None,
        direction: Tensor | None = None,
    ) -> Tensor:
        """Returns definition(x); given y, the gradient; given a direction, its derivative."""
        given = [tensor for tensor in (x, y, direction) if tensor is not None]
        if any(tensor.shape != x.shape for tensor in given):  # kernels do not check bounds
            shapes = " and ".join(str(tuple(tensor.shape)) for tensor in given)
            raise InputError(f"F(x) and y must have the same shape, got {shapes}")
        if self.kernel_takes(*given) and not (y is None and is_differentiated(x)):
            return kernel(x, y, direction)
        if self.backend == "kernel" and not self.kernel_takes(*given):
            raise InputError(
                f"backend=kernel needs {self.kernel_dtype} on the CPU, "
                f"got {x.dtype} on {x.device}; use backend=auto"
            )

        def in_pytorch() -> Tensor:
            return definition(x) if y is None else autograd_derivative(definition, x, y, direction)

        def by_kernel() -> Tensor:
            others = (None if part is None else part.cpu() for part in (y, direction))
            return kernel(x.cpu(), *others).to(x.device)

        if self.may_race(*given):
            return faster_of(type(self).__name__, x, in_pytorch, by_kernel)
        return in_pytorch()

    def may_race(self, *tensors: Tensor) -> bool:
        """Whether the kernel could stand in on another device. Autograd cannot see through it."""
        return (
            self.backend == "auto"
            and not torch.are_deterministic_algorithms_enabled()  # the two forms round differently
            and all(tensor.dtype == self.kernel_dtype for tensor in tensors)
            and tensors[0].device.type not in ("cpu", "meta")
            and not (len(tensors) == 1 and is_differentiated(tensors[0]))
        )

    def kernel_takes(self, *tensors: Tensor) -> bool:
        covered = all(tensor.is_cpu and tensor.dtype == self.kernel_dtype for tensor in tensors)
        return covered and self.backend != "torch"

    def describe_solver(self, device: torch.device) -> str:
        if self.backend != "torch" and device.type == "cpu":
            return KERNEL
        if self.backend == "torch" or torch.are_deterministic_algorithms_enabled():
            return TORCH
        return f"the faster of {TORCH} and the {KERNEL}, for each size"


def is_differentiated(x: Tensor) -> bool:
    """Whether reverse mode, forward mode or a torch.func transform is following x."""
    return (
        (x.requires_grad and torch.is_grad_enabled())
        or torch._C._functorch.is_functorch_wrapped_tensor(x)
        or torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    )
