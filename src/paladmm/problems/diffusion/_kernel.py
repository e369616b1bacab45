"""Perona-Malik diffusion and its adjoint, one image plane at a time so that it stays in cache.

A step is u += rate · D₂ φ(D₁ u), with differences D₁, D₂ and flux φ(d) = c(d) d. The forward pass
tapes d and c. The adjoint step has the same shape, with φ's symmetric Jacobian in place of φ,
because the transpose of a difference is a difference under another border rule.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.kernels._functions import exp_negative, exp_negative_up_to_one
from paladmm.kernels._runtime import entry_point, inline, routine
from paladmm.kernels._simd import LANES, Pack, any_above, copy_lane, load, store
from paladmm.kernels._threads import Team, on_each_thread, run_in_parallel, take_ticket

_WORTH_THREADS = 100_000  # pixel updates; fewer are done before a second thread has started


class _Layout(NamedTuple):
    """The places of the image, two flux planes and the tape in the workspace.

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
    """Fills both rows outwards, so that a pack's spare lanes land outside the image."""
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
    """Computes the flux in two loops: one long dependency chain would leave the CPU waiting."""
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
def _gentle_flux(work: np.ndarray, layout: _Layout, sharpness: float, tape: int) -> bool:
    """Computes the central scheme's `_flux`, and returns whether no edge was steeper than κ."""
    _, _, stride, plane, origin, span = layout
    steep = False
    for pack in range(span // LANES):
        at, i = tape + pack * LANES, origin + pack * LANES
        dx, dy = _differences(work, i, stride, 1)
        exponent = (dx * dx + dy * dy) * sharpness
        steep |= any_above(exponent, 1.0)
        c = exp_negative_up_to_one(exponent)
        store(work, at, dx)
        store(work, at + span, dy)
        store(work, at + 2 * span, c)
        store(work, i + plane, c * dx)
        store(work, i + 2 * plane, c * dy)
    return not steep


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
    gentle: bool,
) -> bool:
    """Takes a step, and returns whether `_gentle_flux` is worth trying in the next one too."""
    _, _, stride, plane, origin, span = layout
    behind, mirror = int(central), -1.0 if central and adjoint else 1.0
    _fill_columns(work, origin, layout, mirror)
    _fill_rows(work, origin, layout, mirror)
    if adjoint:
        _adjoint_flux(work, layout, central, sharpness, tape)
    elif not (gentle and _gentle_flux(work, layout, sharpness, tape)):
        gentle = False
        _flux(work, layout, central, sharpness, tape)
    _fill_columns(work, origin + plane, layout, mirror * behind)
    _fill_rows(work, origin + 2 * plane, layout, mirror * behind)
    for pack in range(span // LANES):
        i = origin + pack * LANES
        across = load(work, i + plane + behind) - load(work, i + plane - 1)
        down = load(work, i + 2 * plane + behind * stride) - load(work, i + 2 * plane - stride)
        store(work, i, load(work, i) + (across + down) * rate)
    return gentle


@routine
def _add_image(work: np.ndarray, layout: _Layout, image: np.ndarray, sign: float) -> None:
    packed = layout.width // LANES * LANES
    for row in range(layout.height):
        line, at = image[row], layout.origin + row * layout.stride
        for column in range(0, packed, LANES):
            store(work, at + column, load(work, at + column) + load(line, column) * sign)
        for column in range(packed, layout.width):
            work[at + column] += line[column] * sign


@routine
def _take_image(work: np.ndarray, layout: _Layout, image: np.ndarray) -> None:
    packed = layout.width // LANES * LANES
    for row in range(layout.height):
        line, at = image[row], layout.origin + row * layout.stride
        for column in range(0, packed, LANES):
            store(line, column, load(work, at + column))
        for column in range(packed, layout.width):
            line[column] = work[at + column]


@routine
def _solve_planes(
    work: np.ndarray,
    tickets: np.ndarray,
    inputs: tuple[np.ndarray, ...],
    measured: np.ndarray,
    out: np.ndarray,
    sizes: tuple[int, ...],
    tape_step: int,
    central: bool,
    rate: float,
    sharpness: float,
    steps: int,
) -> None:
    layout = _Layout(*sizes)
    plane, parts = layout.plane, work.reshape(len(inputs), -1)
    while True:
        index = take_ticket(tickets)
        if index >= len(out):
            break
        for part in range(len(inputs)):
            parts[part, : 3 * plane] = 0.0  # so that the last plane has no say in what is steep
            _add_image(parts[part], layout, inputs[part][index], 1.0)
        gentle = central
        for step in range(steps):
            tape = 3 * plane + step * tape_step
            gentle = _step(work, layout, central, rate, sharpness, tape, False, gentle)
        if len(measured):
            _add_image(parts[0], layout, measured[index], -1.0)
            for step in range(steps - 1, -1, -1):
                tape = 3 * plane + step * tape_step
                _step(work, layout, central, rate, sharpness, tape, True, False)
        _take_image(parts[-1], layout, out[index])


@entry_point
def _launch(team: Team, job: Any) -> int:
    return on_each_thread(_solve_planes, team, job)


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
    """Returns F(x); given y, the misfit's gradient; given a direction, its Hessian times that."""
    height, width = x.shape[-2:]

    def planes(images: Tensor) -> np.ndarray:
        return np.ascontiguousarray(images.numpy(force=True)).reshape(-1, height, width)

    inputs = (planes(x),) if direction is None else (planes(x), planes(direction))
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
    run_in_parallel(
        _launch,
        (inputs, measured, out, sizes, tape_step, *constants),
        most_threads=1 if out.size * steps < _WORTH_THREADS else len(out),
        scratch=3 * plane + tape + steps * tape_step,
        parts=len(inputs),
    )
    return torch.from_numpy(out).reshape(x.shape)
