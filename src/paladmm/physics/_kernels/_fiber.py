"""The split-step Fourier method and its adjoint, eight signals at a time.

Two neighbouring half steps of the Kerr effect merge into one, since neither changes |U|. For
V = U·exp(i g |U|²), an adjoint A pulls back to (A + 2 g Im(A V̄) V)·exp(−i g |V|²), so V is all
that the tape needs.
"""

import numpy as np
import torch
from torch import Tensor

from ._denormals import flush_denormals, restore_mode
from ._fft import SAMPLE, convolve, plan_convolution, read, times, times_conjugate, write
from ._functions import cos_sin
from ._runtime import kernel, routine, run_in_parallel, take_ticket, workspace
from ._simd import LANES


@routine
def _kerr(work: np.ndarray, length: int, strength: float, tape: int) -> None:
    for j in range(length):
        field = read(work, j * SAMPLE)
        rotated = times(field, cos_sin((field[0] * field[0] + field[1] * field[1]) * strength))
        write(work, j * SAMPLE, rotated)
        write(work, tape + j * SAMPLE, rotated)


@routine
def _kerr_adjoint(work: np.ndarray, length: int, strength: float, tape: int) -> None:
    for j in range(length):
        real, imaginary = read(work, tape + j * SAMPLE)
        adjoint = read(work, j * SAMPLE)
        torque = (adjoint[1] * real - adjoint[0] * imaginary) * (strength + strength)
        pulled = (adjoint[0] + torque * real, adjoint[1] + torque * imaginary)
        rotation = cos_sin((real * real + imaginary * imaginary) * strength)
        write(work, j * SAMPLE, times_conjugate(pulled, rotation))


@routine
def _add_signals(lanes: np.ndarray, signals: np.ndarray, factor: float) -> None:
    for lane in range(len(signals)):
        for j in range(signals.shape[1]):
            lanes[j * SAMPLE + lane] += factor * signals[lane, j].real
            lanes[j * SAMPLE + LANES + lane] += factor * signals[lane, j].imag


@kernel
def _solve_groups(
    inputs: np.ndarray,
    measured: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
    twiddles: np.ndarray,
    response: np.ndarray,
    strengths: np.ndarray,
    tape_step: int,
    tickets: np.ndarray,
) -> None:
    length = inputs.shape[2]
    used, tape = length * SAMPLE, len(twiddles) * SAMPLE
    parts = work.reshape(len(inputs), -1)
    adjoint_response = np.conj(response)
    mode = flush_denormals()
    while True:
        low = take_ticket(tickets) * LANES
        if low >= len(out):
            break
        high = min(low + LANES, len(out))
        parts[:, :used] = 0.0
        for part in range(len(inputs)):
            _add_signals(parts[part], inputs[part, low:high], 1.0)
        for step in range(len(strengths)):
            if step:
                parts[:, used:tape] = 0.0
                convolve(work, twiddles, response)
            _kerr(work, length, strengths[step], tape + step * tape_step)
        if len(measured):
            _add_signals(parts[0], measured[low:high], -1.0)
            for step in range(len(strengths) - 1, -1, -1):
                _kerr_adjoint(work, length, strengths[step], tape + step * tape_step)
                if step:
                    parts[:, used:tape] = 0.0
                    convolve(work, twiddles, adjoint_response)
        result = parts[len(inputs) - 1]
        for lane in range(high - low):
            for j in range(length):
                at = j * SAMPLE + lane
                out[low + lane, j] = complex(result[at], result[at + LANES])
    restore_mode(mode)


def split_step(
    field: Tensor,
    y: Tensor | None,
    direction: Tensor | None,
    *,
    transfer: np.ndarray,
    kerr: float,
    steps: int,
) -> Tensor:
    """The output field; given y, the misfit's gradient; given a direction too, its Hessian times
    that. `transfer` and `kerr` describe one whole step."""
    length = field.shape[-1]

    def rows(signals: Tensor) -> np.ndarray:
        return np.ascontiguousarray(signals.numpy(force=True)).reshape(-1, length)

    inputs = rows(field)[None] if direction is None else np.stack([rows(field), rows(direction)])
    out = np.empty_like(inputs[0])
    measured = out[:0] if y is None else rows(y)
    twiddles, response = plan_convolution(transfer.tobytes())
    strengths = np.full(steps + 1, kerr, np.float32)
    strengths[[0, -1]] /= 2
    tape_step = 0 if y is None else length * SAMPLE

    def solve(tickets: np.ndarray) -> None:
        work = workspace(len(inputs), (len(twiddles) + length) * SAMPLE + steps * tape_step)
        _solve_groups(
            inputs, measured, out, work, twiddles, response, strengths, tape_step, tickets
        )

    run_in_parallel(solve, -(-len(out) // LANES))
    return torch.from_numpy(out).reshape(field.shape)
