"""PA-LADMM's step with the Haar prior as one operation, for float32 pictures on the CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from paladmm.base._batches import seeded_noise
from paladmm.priors._base import Prox
from paladmm.priors._wavelet import Wavelet, haar_levels

from ._iteration import Gradient, Variables
from ._step import Parameters

_WORTH_FUSING = 2**15  # values; below that, PyTorch's own operations cost as little
_NARROWEST = 8  # one pack

_agreeing: dict[Any, bool] = {}


def fused_step(
    definition: Callable[..., Variables], state: Variables, p: Any, gradient: Gradient, prox: Prox
) -> Variables:
    """Returns `definition`'s step, by the kernel where that fits and gives the same."""
    arrays = state["x"], state["z"], state["u"]
    if not (levels := _fused_levels(arrays, p[:4], prox)) or not _agrees_with(definition):
        return definition(state, p, gradient, prox)
    return state | _by_kernel(arrays, gradient(state["x"]).to(state["x"]), p[:4], levels)


def _by_kernel(arrays: tuple[Tensor, ...], g: Tensor, weights: Any, levels: int) -> Variables:
    rows = torch.stack(weights, -1).view(-1, 4)
    x, z, u = FusedStep.apply(*arrays, g.expand_as(arrays[0]), rows, levels)
    return {"x": x, "z": z, "u": u}


@torch.no_grad()
def _agrees_with(definition: Any) -> bool:
    """Tries both once, so that the kernel never stands in for equations that were edited."""
    if (key := definition.__func__) not in _agreeing:
        x, z, u, g = seeded_noise(torch.empty(4, 1, 1, 8, 8, dtype=torch.float32), seed=0)
        p = Parameters(*x.new_tensor([1.3, 2.1, 0.7, 0.9]))
        plain = definition({"x": x, "z": z, "u": u}, p, lambda _: g, Wavelet(levels=2).prox)
        fused = _by_kernel((x, z, u), g, p, 2)
        _agreeing[key] = all(torch.allclose(plain[k], fused[k], atol=1e-5) for k in fused)
    return _agreeing[key]


def _fused_levels(arrays: tuple[Tensor, ...], weights: tuple[Tensor, ...], prox: Prox) -> int:
    """Returns the Haar prior's depth if the kernel, which checks no bounds, fits; or else 0."""
    x = arrays[0]
    if x.numel() < _WORTH_FUSING or not (levels := haar_levels(prox, x)):
        return 0
    covered = (
        x.shape[-1] >= _NARROWEST
        and all(map(_is_plain, arrays + weights))
        and all(array.shape == x.shape for array in arrays)
        and {weight.shape for weight in weights} in ({()}, {(len(x), *[1] * (x.ndim - 1))})
    )
    return levels if covered else 0


def _is_plain(tensor: Tensor) -> bool:
    is_transformed = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    is_wrapped = type(tensor) is not Tensor or is_transformed
    return tensor.is_cpu and tensor.dtype == torch.float32 and not is_wrapped


def _flat(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(tensor.numpy(force=True).ravel() for tensor in tensors)


class FusedStep(torch.autograd.Function):
    """The step from x, z, u, the gradient and rows of (L_x, L_z, ρ, λ) to the next x, z and u."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, z: Tensor, u: Tensor, g: Tensor, weights: Tensor, levels: int
    ) -> Any:
        from ._haar_kernel import iterate  # Numba is slow to import

        new_x, new_z, new_u = (x.new_empty(x.shape) for _ in range(3))
        ctx.settings = weights.numpy(force=True), x.shape[-1], levels
        ctx.save_for_backward(x, z, u, new_x, new_z)
        iterate(_flat(x, z, u, g, new_x, new_z, new_u), *ctx.settings)
        return new_x, new_z, new_u

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        from ._haar_kernel import pull_back

        like, is_linked = upstream[0], ctx.needs_input_grad[3]
        by_state = [like.new_empty(like.shape) for _ in range(3)]
        by_g = like.new_empty(like.shape if is_linked else 0)
        slopes = pull_back(_flat(*ctx.saved_tensors, *upstream, *by_state, by_g), *ctx.settings)
        return *by_state, by_g if is_linked else None, torch.from_numpy(slopes), None
