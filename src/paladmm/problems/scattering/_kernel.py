"""The same BiCGSTAB as a fused CPU kernel, with one source in each vector lane.

The convolution transforms only the rows that are not padding, and takes one column at a time, so
that it stays in cache. The workspace holds six fields, one pack, the padded rows and a column.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.kernels._fft import (
    SAMPLE,
    Complex,
    convolve,
    entry,
    innermost,
    plan_transform,
    plus,
    read,
    times,
    times_conjugate,
    transform,
    write,
)
from paladmm.kernels._runtime import entry_point, inline, routine
from paladmm.kernels._simd import LANES
from paladmm.kernels._threads import Team, on_each_thread, run_in_parallel, take_ticket

_STAGGER = 3 * SAMPLE  # keeps neighbouring fields and rows in different cache sets


@inline
def _minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@routine
def _apply(
    work: np.ndarray,
    source: int,
    target: int,
    rows: int,
    contrast: np.ndarray,
    response: np.ndarray,
    twiddles: np.ndarray,
    radices: np.ndarray,
) -> None:
    """Sets target = source − G(contrast · source)."""
    pixels, period = len(contrast), len(twiddles)
    pitch = period * SAMPLE + _STAGGER
    column = rows + pixels * pitch
    for i in range(pixels):
        row, line = rows + i * pitch, source + i * pixels * SAMPLE
        for j in range(pixels):
            write(
                work, row + j * SAMPLE, times(read(work, line + j * SAMPLE), entry(contrast[i], j))
            )
        for j in range(pixels, period):
            write(work, row + j * SAMPLE, (0.0, 0.0))
        transform(work, row, twiddles, radices, False)
        innermost(work, row, radices[-1], period, False)
    for j in range(period):
        for i in range(pixels):
            write(work, column + i * SAMPLE, read(work, rows + i * pitch + j * SAMPLE))
        for i in range(pixels, period):
            write(work, column + i * SAMPLE, (0.0, 0.0))
        convolve(work, column, twiddles, radices, response[j])
        for i in range(pixels):
            write(work, rows + i * pitch + j * SAMPLE, read(work, column + i * SAMPLE))
    for i in range(pixels):
        row, line = rows + i * pitch, i * pixels * SAMPLE
        innermost(work, row, radices[-1], period, True)
        transform(work, row, twiddles, radices, True)
        for j in range(pixels):
            at = line + j * SAMPLE
            write(work, target + at, _minus(read(work, source + at), read(work, row + j * SAMPLE)))


@routine
def _dot(work: np.ndarray, first: int, second: int, cells: int, slot: int) -> np.ndarray:
    """Returns each lane's Σ conj(first) · second."""
    total = times_conjugate(read(work, second), read(work, first))
    for at in range(SAMPLE, cells * SAMPLE, SAMPLE):
        total = plus(total, times_conjugate(read(work, second + at), read(work, first + at)))
    write(work, slot, total)
    found = np.empty(LANES, np.complex128)
    for lane in range(LANES):
        found[lane] = complex(work[slot + lane], work[slot + LANES + lane])
    return found


@routine
def _add(
    work: np.ndarray, target: int, base: int, factors: np.ndarray, step: int, cells: int, slot: int
) -> None:
    """Sets target = base + factors · step."""
    for lane in range(LANES):
        work[slot + lane], work[slot + LANES + lane] = factors[lane].real, factors[lane].imag
    factor = read(work, slot)
    for at in range(0, cells * SAMPLE, SAMPLE):
        write(work, target + at, plus(read(work, base + at), times(read(work, step + at), factor)))


@routine
def _ratio(above: np.ndarray, below: np.ndarray, active: np.ndarray) -> np.ndarray:
    found = np.zeros(LANES, np.complex128)
    for lane in range(LANES):
        if active[lane] and below[lane] != 0:
            found[lane] = above[lane] / below[lane]
    return found


@routine
def _load(work: np.ndarray, start: int, fields: np.ndarray, scales: np.ndarray) -> None:
    for cell in range(fields.shape[1]):
        at = start + cell * SAMPLE
        write(work, at, (0.0, 0.0))
        for lane in range(len(fields)):
            work[at + lane] = fields[lane, cell].real * scales[lane]
            work[at + LANES + lane] = fields[lane, cell].imag * scales[lane]


@routine
def _solve_groups(
    work: np.ndarray,
    tickets: np.ndarray,
    contrasts: np.ndarray,
    given: np.ndarray,
    sizes: np.ndarray,
    fields: np.ndarray,
    residuals: np.ndarray,
    responses: np.ndarray,
    twiddles: np.ndarray,
    radices: np.ndarray,
    tolerance: float,
    limit: int,
) -> None:
    samples, frequencies, sources, cells = fields.shape
    groups, pitch = -(-sources // LANES), cells * SAMPLE + _STAGGER
    u, r, shadow, p, v, t = 0, pitch, 2 * pitch, 3 * pitch, 4 * pitch, 5 * pitch
    slot, rows = 6 * pitch, 6 * pitch + SAMPLE
    while True:
        ticket = take_ticket(tickets)
        if ticket >= samples * frequencies * groups:
            break
        # The highest frequency takes longest, so it is handed out first.
        f, sample = frequencies - 1 - ticket // (samples * groups), ticket // groups % samples
        low = ticket % groups * LANES
        high = min(low + LANES, sources)
        contrast, response, size = contrasts[sample], responses[f], sizes[sample, f, low:high]
        _load(work, u, fields[sample, f, low:high], 1 / size)
        _load(work, r, given[sample, f, low:high], 1 / size)
        _apply(work, u, v, rows, contrast, response, twiddles, radices)
        _add(work, r, r, np.full(LANES, -1 + 0j), v, cells, slot)
        for at in range(0, cells * SAMPLE, SAMPLE):
            write(work, shadow + at, read(work, r + at))
            write(work, p + at, read(work, r + at))
        rho = _dot(work, r, r, cells, slot)
        left = rho.real.copy()
        for _ in range(limit):
            active = left > tolerance * tolerance
            if not active.any():
                break
            _apply(work, p, v, rows, contrast, response, twiddles, radices)
            alpha = _ratio(rho, _dot(work, shadow, v, cells, slot), active)
            _add(work, u, u, alpha, p, cells, slot)
            _add(work, r, r, -alpha, v, cells, slot)
            left = _dot(work, r, r, cells, slot).real.copy()
            if not (left > tolerance * tolerance).any():
                break
            _apply(work, r, t, rows, contrast, response, twiddles, radices)
            omega = _ratio(_dot(work, t, r, cells, slot), _dot(work, t, t, cells, slot), active)
            _add(work, u, u, omega, r, cells, slot)
            _add(work, r, r, -omega, t, cells, slot)
            left = _dot(work, r, r, cells, slot).real.copy()
            earlier, rho = rho, _dot(work, shadow, r, cells, slot)
            _add(work, p, p, -omega, v, cells, slot)
            _add(work, p, r, _ratio(rho * alpha, earlier * omega, active), p, cells, slot)
        for lane in range(high - low):
            residuals[sample, f, low + lane] = np.sqrt(left[lane])
            for cell in range(cells):
                at = u + cell * SAMPLE + lane
                fields[sample, f, low + lane, cell] = (
                    complex(work[at], work[at + LANES]) * size[lane]
                )


@entry_point
def _launch(team: Team, job: Any) -> int:
    return on_each_thread(_solve_groups, team, job)


def plan_responses(spectra: np.ndarray) -> np.ndarray:
    """Returns (F, period, period) spectra, in the order in which the kernel meets them."""
    order = plan_transform(spectra.shape[-1]).order
    return np.ascontiguousarray(spectra[:, order][:, :, order] / len(order) ** 2, np.complex64)


def solve(
    responses: np.ndarray, contrast: Tensor, b: Tensor, start: Tensor, tolerance: float, limit: int
) -> tuple[Tensor, Tensor]:
    """Returns what `_krylov.solve` does."""
    pixels, plan = contrast.shape[-1], plan_transform(responses.shape[-1])
    contrasts = np.ascontiguousarray(contrast.numpy(force=True), np.complex64)
    given = np.ascontiguousarray(b.flatten(-2).numpy(force=True))
    fields = np.array(start.flatten(-2).numpy(force=True), order="C")
    sizes = torch.linalg.vector_norm(torch.view_as_real(torch.from_numpy(given)), dim=(-2, -1))
    sizes = sizes.where(sizes > 0, 1).numpy()
    residuals = np.empty_like(sizes)
    rows = (pixels + 1) * (len(plan.twiddles) * SAMPLE + _STAGGER)
    arrays = contrasts, given, sizes, fields, residuals, responses, plan.twiddles, plan.radices
    run_in_parallel(
        _launch,
        (*arrays, tolerance, limit),
        most_threads=sizes[..., ::LANES].size,
        scratch=6 * (pixels**2 * SAMPLE + _STAGGER) + SAMPLE + rows,
    )
    return torch.from_numpy(fields).view(b.shape), torch.from_numpy(residuals)
