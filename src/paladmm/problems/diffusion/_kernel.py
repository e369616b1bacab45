"""Perona-Malik diffusion and its adjoint, one image plane at a time so that it stays in cache.

A step is u += rate · D₂ φ(D₁ u), with differences D₁, D₂ and flux φ(d) = c(d) d. The forward pass
tapes d and c. The adjoint step has the same shape, with φ's symmetric Jacobian in place of φ,
because the transpose of a difference is a difference under another border rule.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm._loops import entry_point
from paladmm.physics._kernels._denormals import flush_denormals, restore_mode
from paladmm.physics._kernels._functions import exp_negative
from paladmm.physics._kernels._runtime import (
    inline,
    routine,
    run_in_parallel,
    take_ticket,
    workspace,
)
from paladmm.physics._kernels._simd import LANES, Pack, copy_lane, load, store

_WORTH_THREADS = 100_000  # pixel updates; fewer are done before a second thread has started


class _Layout(NamedTuple):
    """The workspace holds the image, two flux planes and the tape.

    A plane has a 1-pixel border and is swept as one flat run of `span` values, border columns
    included. What that leaves in the border is replaced before anything reads it.
    """

    height: int
    width: int
    stride: int
    plane: int
    origin: int
    span: int


@routine
def _fill_columns(work: np.ndarray, start: int, layout: _Layout, factor: float) -> None:
    for row in range(layout.height):
        left = start + row * layout.stride
        copy_lane(work, left - 1, left, factor)
        copy_lane(work, left + layout.width, left + layout.width - 1, factor)


@routine
def _fill_rows(work: np.ndarray, start: int, layout: _Layout, factor: float) -> None:
    """Both rows are filled outwards, so that a pack's spare lanes land outside the image."""
    bottom = start + (layout.height - 1) * layout.stride
    for done in range(0, layout.width, LANES):
        top = start + layout.width - LANES - done
        store(work, top - layout.stride, load(work, top) * factor)
        store(work, bottom + done + layout.stride, load(work, bottom + done) * factor)


@inline
def _differences(work: np.ndarray, i: int, stride: int, behind: int) -> tuple[Pack, Pack]:
    dx = load(work, i + 1) - load(work, i - behind)
    return dx, load(work, i + stride) - load(work, i - behind * stride)


@routine
def _flux(work: np.ndarray, layout: _Layout, central: bool, sharpness: float, tape: int) -> None:
    """In two loops: one long dependency chain would leave the CPU waiting on exp."""
    _, _, stride, plane, origin, span = layout
    for pack in range(span // LANES):
        at = tape + pack * LANES
        dx, dy = _differences(work, origin + pack * LANES, stride, int(central))
        store(work, at, dx)
        store(work, at + span, dy)
        if central:
            store(work, at + 2 * span, (dx * dx + dy * dy) * sharpness)
        else:
            store(work, at + 2 * span, dx * dx * sharpness)
            store(work, at + 3 * span, exp_negative(dy * dy * sharpness))
    for pack in range(span // LANES):
        at, i = tape + pack * LANES, origin + pack * LANES
        c = exp_negative(load(work, at + 2 * span))
        store(work, at + 2 * span, c)
        store(work, i + plane, c * load(work, at))
        if not central:  # each axis has its own c
            c = load(work, at + 3 * span)
        store(work, i + 2 * plane, c * load(work, at + span))


@routine
def _adjoint_flux(
    work: np.ndarray, layout: _Layout, central: bool, sharpness: float, tape: int
) -> None:
    _, _, stride, plane, origin, span = layout
    slope = sharpness + sharpness
    for pack in range(span // LANES):
        at, i = tape + pack * LANES, origin + pack * LANES
        ax, ay = _differences(work, i, stride, int(central))
        dx, dy, cx = load(work, at), load(work, at + span), load(work, at + 2 * span)
        if central:
            along_x = along_y = (dx * ax + dy * ay) * slope
            cy = cx
        else:
            along_x, along_y, cy = dx * ax * slope, dy * ay * slope, load(work, at + 3 * span)
        store(work, i + plane, cx * (ax - along_x * dx))
        store(work, i + 2 * plane, cy * (ay - along_y * dy))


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
    _, _, stride, plane, origin, span = layout
    behind, mirror = int(central), -1.0 if central and adjoint else 1.0
    _fill_columns(work, origin, layout, mirror)
    _fill_rows(work, origin, layout, mirror)
    if adjoint:
        _adjoint_flux(work, layout, central, sharpness, tape)
    else:
        _flux(work, layout, central, sharpness, tape)
    _fill_columns(work, origin + plane, layout, mirror * behind)
    _fill_rows(work, origin + 2 * plane, layout, mirror * behind)
    for pack in range(span // LANES):
        i = origin + pack * LANES
        across = load(work, i + plane + behind) - load(work, i + plane - 1)
        down = load(work, i + 2 * plane + behind * stride) - load(work, i + 2 * plane - stride)
        store(work, i, load(work, i) + (across + down) * rate)


@entry_point
def _solve_planes(
    inputs: np.ndarray,
    measured: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
    sizes: tuple[int, ...],
    tape_step: int,
    central: bool,
    rate: float,
    sharpness: float,
    steps: int,
    tickets: np.ndarray,
) -> None:
    layout = _Layout(*sizes)
    height, width, stride, plane, origin, _ = layout
    parts = work.reshape(len(inputs), -1)
    parts[:, : 3 * plane] = 0.0
    mode = flush_denormals()
    while True:
        index = take_ticket(tickets)
        if index >= len(out):
            break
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
    restore_mode(mode)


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
    stride = width + 2
    origin, span = (-(-count // LANES) * LANES for count in (stride + LANES, height * stride))
    plane = span + 2 * origin
    sizes = (height, width, stride, plane, origin, span)
    tape = (3 if central else 4) * span
    tape_step = 0 if y is None else tape  # with no adjoint to follow, steps share one slot
    scale = 0.25 if central else 1.0  # central differences are kept unhalved
    constants = (central, np.float32(step * scale), np.float32(scale / kappa**2), steps)

    def solve(tickets: np.ndarray) -> None:
        work = workspace(len(inputs), 3 * plane + tape + steps * tape_step)
        _solve_planes(inputs, measured, out, work, sizes, tape_step, *constants, tickets)

    run_in_parallel(solve, len(out), brief=out.size * steps < _WORTH_THREADS)
    return torch.from_numpy(out).reshape(x.shape)
