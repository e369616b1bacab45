"""The split-step Fourier method and its adjoint, eight signals at a time.

With P the power over all polarisations and V = U·exp(i g P), an adjoint A pulls back to
(A + 2 g Σ Im(A V̄) V)·exp(−i g P), so V is all that the tape needs. The workspace holds each
polarisation's field, `pitch` apart, and then the tape.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm._loops import entry_point

from ._denormals import flush_denormals, restore_mode
from ._fft import (
    SAMPLE,
    Complex,
    convolve,
    plan_response,
    plan_transform,
    read,
    times,
    times_conjugate,
    write,
)
from ._functions import cos_sin
from ._runtime import inline, routine, run_in_parallel, take_ticket, workspace
from ._simd import LANES, Pack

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
    """`second` is where the second polarisation starts, or 0 if there is none."""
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


@entry_point
def _solve_groups(
    inputs: np.ndarray,
    measured: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
    plan: tuple[np.ndarray, ...],
    pitch: int,
    tape_step: int,
    tickets: np.ndarray,
) -> None:
    steps, (modes, length) = CompiledSteps(*plan), inputs.shape[2:]
    sizes, tape, second = (modes, length, pitch), modes * pitch, (modes - 1) * pitch
    parts = work.reshape(len(inputs), -1)
    mode = flush_denormals()
    while True:
        low = take_ticket(tickets) * LANES
        if low >= len(out):
            break
        high = min(low + LANES, len(out))
        parts[:, :tape] = 0.0
        for part in range(len(inputs)):
            _add_signals(parts[part], pitch, inputs[part, low:high], 1.0)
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
        result = parts[len(inputs) - 1]
        for polarisation in range(modes):
            for j in range(length):
                at = polarisation * pitch + j * SAMPLE
                for lane in range(high - low):
                    value = complex(result[at + lane], result[at + LANES + lane])
                    out[low + lane, polarisation, j] = value
    restore_mode(mode)


def split_step(
    steps: CompiledSteps, field: Tensor, y: Tensor | None, direction: Tensor | None
) -> Tensor:
    """The output field; given y, the misfit's gradient; given a direction too, its Hessian times
    that. Each is (B, 1 or 2, points)."""

    def rows(signals: Tensor) -> np.ndarray:
        return np.ascontiguousarray(signals.numpy(force=True))

    inputs = rows(field)[None] if direction is None else np.stack([rows(field), rows(direction)])
    out = np.empty_like(inputs[0])
    measured = out[:0] if y is None else rows(y)
    modes, length = field.shape[1:]
    pitch, slot = len(steps.twiddles) * SAMPLE + _STAGGER, modes * length * SAMPLE
    tape_step = 0 if y is None else slot

    def solve(tickets: np.ndarray) -> None:
        work = workspace(len(inputs), modes * pitch + slot + len(steps.kerr) * tape_step)
        _solve_groups(inputs, measured, out, work, tuple(steps), pitch, tape_step, tickets)

    run_in_parallel(solve, -(-len(out) // LANES))
    return torch.from_numpy(out)
