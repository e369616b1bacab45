"""The equations of `_step.py` in one pass over memory each, with hand-written gradients.

Coefficients come as (rows, n): one row for all samples, or one for each.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from paladmm._loops import as_rows, compiled
from paladmm.priors._base import Prox

from ._step import Parameters, State

Rows = np.ndarray


@compiled
def _mix(x: Rows, z: Rows, u: Rows, weights: Rows, v: Rows) -> None:
    for row in range(len(x)):
        l_z, rho = weights[row, 1], weights[row, 2]
        pull, push = rho / l_z, np.float32(1) / l_z
        for i in range(x.shape[1]):
            v[row, i] = z[row, i] + pull * (x[row, i] - z[row, i]) + push * u[row, i]


@compiled
def _mix_back(x: Rows, z: Rows, u: Rows, weights: Rows, dv: Rows, out: Rows, slopes: Rows) -> None:
    for row in range(len(x)):
        l_z, rho = weights[row, 1], weights[row, 2]
        pull, push = rho / l_z, np.float32(1) / l_z
        by_pull = by_push = np.float32(0)
        dx, dz, du = out[0, row], out[1, row], out[2, row]
        for i in range(x.shape[1]):
            dx[i], dz[i], du[i] = (
                pull * dv[row, i],
                dv[row, i] - pull * dv[row, i],
                push * dv[row, i],
            )
        for i in range(x.shape[1]):
            by_pull += dv[row, i] * (x[row, i] - z[row, i])
            by_push += dv[row, i] * u[row, i]
        slopes[row, 1], slopes[row, 2] = -(by_pull * pull + by_push * push) * push, by_pull * push


@compiled
def _advance(x: Rows, z: Rows, u: Rows, g: Rows, weights: Rows, new_x: Rows, new_u: Rows) -> None:
    for row in range(len(x)):
        rho = weights[row, 2]
        rate = np.float32(1) / (weights[row, 0] + rho)
        for i in range(x.shape[1]):
            new_x[row, i] = x[row, i] + rate * (
                rho * (z[row, i] - x[row, i]) - u[row, i] - g[row, i]
            )
        for i in range(x.shape[1]):
            new_u[row, i] = u[row, i] + rho * (new_x[row, i] - z[row, i])


@compiled
def _advance_back(
    x: Rows, z: Rows, new_x: Rows, weights: Rows, d_x: Rows, d_u: Rows, out: Rows, slopes: Rows
) -> None:
    for row in range(len(x)):
        l_x, rho = weights[row, 0], weights[row, 2]
        rate = np.float32(1) / (l_x + rho)
        by_l_x = by_rho = np.float32(0)
        dx, dz, du, dg = out[0, row], out[1, row], out[2, row], out[3, row]
        for i in range(x.shape[1]):
            dg[i] = -rate * (d_x[row, i] + rho * d_u[row, i])
        for i in range(x.shape[1]):
            du[i] = d_u[row, i] + dg[i]
            dx[i], dz[i] = -l_x * dg[i], -rho * (d_u[row, i] + dg[i])
        for i in range(x.shape[1]):
            by_l_x += dg[i] * (new_x[row, i] - x[row, i])
            by_rho += du[i] * (new_x[row, i] - z[row, i])
        slopes[row, 0], slopes[row, 2] = by_l_x, by_rho


def _call(loop: Any, inputs: tuple[Tensor, ...], weights: Tensor, *rest: Any) -> None:
    rows = [as_rows(part, len(weights)) if isinstance(part, Tensor) else part for part in rest]
    loop(*(as_rows(part, len(weights)) for part in inputs), weights.detach().numpy(), *rows)


def _gradients(loop: Any, count: int, saved: tuple[Tensor, ...], *upstream: Tensor) -> Any:
    *inputs, weights = saved
    out, slopes = inputs[0].new_empty(count, *inputs[0].shape), torch.zeros_like(weights)
    _call(
        loop,
        tuple(inputs),
        weights,
        *upstream,
        out.numpy().reshape(count, len(weights), -1),
        slopes,
    )
    return *out.unbind(), slopes


class _Mix(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, z: Tensor, u: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(x, z, u, weights)
        _call(_mix, (x, z, u), weights, v := x.new_empty(x.shape))
        return v

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        return _gradients(_mix_back, 3, ctx.saved_tensors, upstream)


class _Advance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, z: Tensor, u: Tensor, g: Tensor, weights: Tensor) -> Any:
        new_x, new_u = x.new_empty(x.shape), x.new_empty(x.shape)
        _call(_advance, (x, z, u, g), weights, new_x, new_u)
        ctx.save_for_backward(x, z, new_x, weights)
        return new_x, new_u

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        return _gradients(_advance_back, 4, ctx.saved_tensors, *upstream)


def fused_step(state: State, gradient: Tensor, parameters: Parameters, prox: Prox) -> State:
    """`step`, without inertia, for real float32 on the CPU."""
    weights = torch.stack(parameters[:3], -1).view(-1, 3)
    z = prox(_Mix.apply(*state[:3], weights), parameters.lam / parameters.l_z)
    # The loops check no bounds, and a user's prox may give anything that broadcasts.
    z, gradient = (part.to(state.x).expand_as(state.x) for part in (z, gradient))
    x, u = _Advance.apply(state.x, z, state.u, gradient, weights)
    return State(x, z, u, state.x)
