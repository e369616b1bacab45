"""Perona-Malik diffusion and its adjoint, one image plane at a time so that it stays in cache.

A step is u += rate · D₂ φ(D₁ u), with differences D₁, D₂ and flux φ(d) = c(d) d. The forward pass
tapes the symmetric 2×2 Jacobian of φ. The adjoint step has the same shape, with that Jacobian in
place of φ, because the transpose of a difference is a difference under another border rule.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._functions import exp_negative
from ._runtime import inline, kernel, routine, run_in_parallel, workspace
from ._simd import LANES, Pack, copy_lane, load, store


class _Layout(NamedTuple):
    """The workspace holds the image, two flux planes and the tape, each with a 1-pixel border."""

    height: int
    width: int
    stride: int
    plane: int
    origin: int


@routine
def _fill_columns(work: np.ndarray, start: int, layout: _Layout, factor: float) -> None:
    for row in range(layout.height):
        left = start + row * layout.stride
        copy_lane(work, left - 1, left, factor)
        copy_lane(work, left + layout.width, left + layout.width - 1, factor)


@routine
def _fill_rows(work: np.ndarray, start: int, layout: _Layout, factor: float) -> None:
    bottom = (layout.height - 1) * layout.stride
    for i in range(start, start + layout.width, LANES):
        store(work, i - layout.stride, load(work, i) * factor)
        store(work, i + bottom + layout.stride, load(work, i + bottom) * factor)


@inline
def _flux(dx: Pack, dy: Pack, sharpness: float, central: bool) -> tuple[Pack, ...]:
    """φ(d), then the entries xx, xy and yy of its Jacobian."""
    sx, sy = dx * sharpness, dy * sharpness
    if central:
        cx = cy = exp_negative(sx * dx + sy * dy)
    else:
        cx, cy = exp_negative(sx * dx), exp_negative(sy * dy)
    fx, fy = cx * dx, cy * dy
    coupling = fx * sy * (-2.0 if central else 0.0)
    return fx, fy, cx - fx * (sx + sx), coupling, cy - fy * (sy + sy)


@routine
def _step(
    work: np.ndarray,
    layout: _Layout,
    central: bool,
    rate: float,
    sharpness: float,
    tape: int,
    adjoint: bool,
) -> None:
    height, width, stride, plane, origin = layout
    mirror = -1.0 if central and adjoint else 1.0
    _fill_columns(work, origin, layout, mirror)
    _fill_rows(work, origin, layout, mirror)
    behind = 1 if central else 0
    packs = (width + LANES - 1) // LANES
    for row in range(height):
        for pack in range(packs):
            i = origin + row * stride + pack * LANES
            dx = load(work, i + 1) - load(work, i - behind)
            dy = load(work, i + stride) - load(work, i - behind * stride)
            if adjoint:
                xy = load(work, tape + LANES)
                fx = load(work, tape) * dx + xy * dy
                fy = load(work, tape + 2 * LANES) * dy + xy * dx
            else:
                fx, fy, xx, xy, yy = _flux(dx, dy, sharpness, central)
                store(work, tape, xx)
                store(work, tape + LANES, xy)
                store(work, tape + 2 * LANES, yy)
            store(work, i + plane, fx)
            store(work, i + 2 * plane, fy)
            tape += 3 * LANES

    _fill_columns(work, origin + plane, layout, mirror * behind)
    _fill_rows(work, origin + 2 * plane, layout, mirror * behind)
    for row in range(height):
        for pack in range(packs):
            i = origin + row * stride + pack * LANES
            across = load(work, i + plane + behind) - load(work, i + plane - 1)
            down = load(work, i + 2 * plane + behind * stride) - load(work, i + 2 * plane - stride)
            store(work, i, load(work, i) + (across + down) * rate)


@kernel
def _solve_planes(
    inputs: np.ndarray,
    measured: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
    sizes: tuple[int, int, int, int, int],
    tape_step: int,
    central: bool,
    rate: float,
    sharpness: float,
    steps: int,
    first: int,
    last: int,
) -> None:
    layout = _Layout(*sizes)
    height, width, stride, plane, origin = layout
    parts = work.reshape(len(inputs), -1)
    parts[:, : 3 * plane] = 0.0
    for index in range(first, last):
        for part in range(len(inputs)):
            for row in range(height):
                line = parts[part, origin + row * stride :]
                for column in range(width):
                    line[column] = inputs[part, index, row, column]
        for step in range(steps):
            _step(work, layout, central, rate, sharpness, 3 * plane + step * tape_step, False)
        if len(measured):
            for row in range(height):
                line = parts[0, origin + row * stride :]
                for column in range(width):
                    line[column] -= measured[index, row, column]
            for step in range(steps - 1, -1, -1):
                _step(work, layout, central, rate, sharpness, 3 * plane + step * tape_step, True)
        for row in range(height):
            line = parts[len(inputs) - 1, origin + row * stride :]
            for column in range(width):
                out[index, row, column] = line[column]


def diffuse(
    x: Tensor,
    y: Tensor | None,
    direction: Tensor | None,
    *,
    kappa: float,
    step: float,
    steps: int,
    central: bool,
) -> Tensor:
    """F(x); given y, the misfit's gradient; given a direction too, its Hessian times that."""
    height, width = x.shape[-2:]

    def planes(images: Tensor) -> np.ndarray:
        return np.ascontiguousarray(images.numpy(force=True)).reshape(-1, height, width)

    inputs = planes(x)[None] if direction is None else np.stack([planes(x), planes(direction)])
    out = np.empty_like(inputs[0])
    measured = out[:0] if y is None else planes(y)
    padded = width + -width % LANES
    stride = padded + LANES
    plane = (height + 2) * stride + 2 * LANES
    sizes = (height, width, stride, plane, stride + LANES)
    tape = 3 * height * padded
    tape_step = 0 if y is None else tape  # with no adjoint to follow, steps share one slot
    scale = 0.25 if central else 1.0  # central differences are kept unhalved
    constants = (central, np.float32(step * scale), np.float32(scale / kappa**2), steps)

    def solve(first: int, last: int) -> None:
        work = workspace(len(inputs), 3 * plane + tape + steps * tape_step)
        _solve_planes(inputs, measured, out, work, sizes, tape_step, *constants, first, last)

    run_in_parallel(solve, len(out))
    return torch.from_numpy(out).reshape(x.shape)
