"""The split-step Fourier method and its adjoint, eight signals at a time.

With P the power over all polarisations and V = U·exp(i g P), an adjoint A pulls back to
(A + 2 g Σ Im(A V̄) V)·exp(−i g P), so V is all that the tape needs. The workspace holds each
polarisation's field, `pitch` apart, then any pulses' amplitudes, and then the tape.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.kernels._fft import (
    SAMPLE,
    Complex,
    convolve,
    plan_response,
    plan_transform,
    plus,
    read,
    times,
    times_conjugate,
    write,
)
from paladmm.kernels._functions import cos_sin
from paladmm.kernels._runtime import entry_point, inline, routine
from paladmm.kernels._simd import LANES, Pack
from paladmm.kernels._threads import Team, on_each_thread, run_in_parallel, take_ticket

from ._pulses import Pulses

_STAGGER = 5 * SAMPLE  # keeps the two polarisations in different cache sets


class CompiledSteps(NamedTuple):
    twiddles: np.ndarray
    radices: np.ndarray
    responses: np.ndarray  # (2, filters, size): forward and adjoint
    order: np.ndarray  # one longer than the steps if the receiver filters
    kerr: np.ndarray


def plan_steps(
    transfers: np.ndarray, order: np.ndarray, kerr: np.ndarray, receiver: np.ndarray | None
) -> CompiledSteps:
    if receiver is not None:
        order, transfers = np.append(order, len(transfers)), np.vstack([transfers, receiver])
    plan, responses = plan_transform(transfers.shape[1]), plan_response(transfers)
    both = np.stack([responses, responses.conj()])
    return CompiledSteps(*plan[:2], both, order.astype(np.int64), kerr.astype(np.float32))


@inline
def _power(field: Complex) -> Pack:
    return field[0] * field[0] + field[1] * field[1]


@routine
def _kerr(work: np.ndarray, length: int, second: int, strength: float, tape: int) -> None:
    """Applies a Kerr rotation. The second polarisation starts at `second`; 0 means none."""
    for j in range(length):
        at = j * SAMPLE
        field = read(work, at)
        if second:
            other = read(work, second + at)
            rotation = cos_sin((_power(field) + _power(other)) * strength)
            other = times(other, rotation)
            write(work, second + at, other)
            write(work, tape + length * SAMPLE + at, other)
        else:
            rotation = cos_sin(_power(field) * strength)
        field = times(field, rotation)
        write(work, at, field)
        write(work, tape + at, field)


@inline
def _pulled(adjoint: Complex, field: Complex, torque: Pack, rotation: Complex) -> Complex:
    pulled = adjoint[0] + torque * field[0], adjoint[1] + torque * field[1]
    return times_conjugate(pulled, rotation)


@routine
def _kerr_adjoint(work: np.ndarray, length: int, second: int, strength: float, tape: int) -> None:
    for j in range(length):
        at = j * SAMPLE
        field, adjoint = read(work, tape + at), read(work, at)
        torque = times_conjugate(adjoint, field)[1]
        if second:
            other, its_adjoint = read(work, tape + length * SAMPLE + at), read(work, second + at)
            torque = (torque + times_conjugate(its_adjoint, other)[1]) * (strength + strength)
            rotation = cos_sin((_power(field) + _power(other)) * strength)
            write(work, second + at, _pulled(its_adjoint, other, torque, rotation))
        else:
            torque = torque * (strength + strength)
            rotation = cos_sin(_power(field) * strength)
        write(work, at, _pulled(adjoint, field, torque, rotation))


@routine
def _add_signals(lanes: np.ndarray, pitch: int, signals: np.ndarray, factor: float) -> None:
    for mode in range(signals.shape[1]):
        for j in range(signals.shape[2]):
            at = mode * pitch + j * SAMPLE
            for lane in range(len(signals)):
                lanes[at + lane] += factor * signals[lane, mode, j].real
                lanes[at + LANES + lane] += factor * signals[lane, mode, j].imag


@routine
def _take_signals(lanes: np.ndarray, pitch: int, signals: np.ndarray) -> None:
    for mode in range(signals.shape[1]):
        for j in range(signals.shape[2]):
            at = mode * pitch + j * SAMPLE
            for lane in range(len(signals)):
                signals[lane, mode, j] = complex(lanes[at + lane], lanes[at + LANES + lane])


@routine
def _add_pulses(work: np.ndarray, amplitudes: int, shapes: np.ndarray, extents: np.ndarray) -> None:
    for pulse in range(len(shapes)):
        shape, (real, imaginary) = shapes[pulse], read(work, amplitudes + pulse * SAMPLE)
        for j in range(extents[pulse, 0], extents[pulse, 1]):
            scaled = real * shape[j], imaginary * shape[j]
            write(work, j * SAMPLE, plus(read(work, j * SAMPLE), scaled))


@routine
def _onto_pulses(
    work: np.ndarray, amplitudes: int, shapes: np.ndarray, extents: np.ndarray
) -> None:
    """Applies the adjoint of `_add_pulses`."""
    for pulse in range(len(shapes)):
        shape, at = shapes[pulse], amplitudes + pulse * SAMPLE
        write(work, at, (0.0, 0.0))
        total = read(work, at)
        for j in range(extents[pulse, 0], extents[pulse, 1]):
            real, imaginary = read(work, j * SAMPLE)
            total = plus(total, (real * shape[j], imaginary * shape[j]))
        write(work, at, total)


@routine
def _filter(
    work: np.ndarray,
    parts: np.ndarray,
    sizes: tuple[int, ...],
    steps: CompiledSteps,
    which: int,
    k: int,
) -> None:
    modes, length, pitch = sizes
    for start in range(0, modes * pitch, pitch):
        parts[:, start + length * SAMPLE : start + len(steps.twiddles) * SAMPLE] = 0.0
        convolve(work, start, steps.twiddles, steps.radices, steps.responses[which, steps.order[k]])


@routine
def _solve_groups(
    work: np.ndarray,
    tickets: np.ndarray,
    inputs: np.ndarray,
    measured: np.ndarray,
    out: np.ndarray,
    plan: tuple[np.ndarray, ...],
    shapes: np.ndarray,
    extents: np.ndarray,
    pitch: int,
    tape_step: int,
) -> None:
    steps, modes, (pulses, length) = CompiledSteps(*plan), inputs.shape[2], shapes.shape
    sizes, second = (modes, length, pitch), (modes - 1) * pitch
    given = modes * pitch if pulses else 0  # where x goes, and where its gradient is found
    tape = modes * pitch + pulses * SAMPLE
    parts = work.reshape(len(inputs), -1)
    while True:
        low = take_ticket(tickets) * LANES
        if low >= len(out):
            break
        high = min(low + LANES, len(out))
        for part in range(len(inputs)):
            parts[part, :tape] = 0.0
            _add_signals(parts[part, given:], pitch, inputs[part, low:high], 1.0)
        _add_pulses(work, given, shapes, extents)
        for k in range(len(steps.kerr)):
            _kerr(work, length, second, steps.kerr[k], tape + k * tape_step)
            if k < len(steps.order):
                _filter(work, parts, sizes, steps, 0, k)
        if len(measured):
            _add_signals(parts[0], pitch, measured[low:high], -1.0)
            for k in range(len(steps.kerr) - 1, -1, -1):
                if k < len(steps.order):
                    _filter(work, parts, sizes, steps, 1, k)
                _kerr_adjoint(work, length, second, steps.kerr[k], tape + k * tape_step)
            _onto_pulses(work, given, shapes, extents)
        _take_signals(parts[len(inputs) - 1, given if len(measured) else 0 :], pitch, out[low:high])


@entry_point
def _launch(team: Team, job: Any) -> int:
    return on_each_thread(_solve_groups, team, job)


def split_step(
    steps: CompiledSteps,
    x: Tensor,
    y: Tensor | None,
    direction: Tensor | None,
    pulses: Pulses | None = None,
) -> Tensor:
    """Returns the output field; given y, the gradient; given a direction too, the Hessian times
    that. A field is (B, 1 or 2, points). With `pulses`, x is their amplitudes, (B, 1, pulses)."""

    def rows(signals: Tensor) -> np.ndarray:
        return np.ascontiguousarray(signals.numpy(force=True))

    inputs = rows(x)[None] if direction is None else np.stack([rows(x), rows(direction)])
    shapes, extents = pulses or (np.empty((0, x.shape[2]), np.float32), np.empty((0, 2), np.int64))
    (count, modes, _), length = x.shape, shapes.shape[1]
    out = np.empty((count, modes, length) if y is None else x.shape, np.complex64)
    measured = out[:0] if y is None else rows(y)
    pitch, slot = len(steps.twiddles) * SAMPLE + _STAGGER, modes * length * SAMPLE
    tape_step = 0 if y is None else slot
    run_in_parallel(
        _launch,
        (inputs, measured, out, tuple(steps), shapes, extents, pitch, tape_step),
        most_threads=-(-count // LANES),
        scratch=modes * pitch + len(shapes) * SAMPLE + slot + len(steps.kerr) * tape_step,
        parts=len(inputs),
    )
    return torch.from_numpy(out)
