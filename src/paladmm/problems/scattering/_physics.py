"""Microwaves scattered by a cylindrical object, in TM polarisation."""

import copy
import functools
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import mean_square, takes_arrays
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._fused import FusedPhysics
from paladmm.physics._race import faster_of

from . import _files, _green, _krylov, _rigs, _scans, _touchstone
from ._operators import Operators, Rig, operators_of

_CELLS_A_WAVELENGTH = 8  # in free space; half as many are the least inside an object
_SOLVER_TOLERANCES = {"field": 1e-2, "adjoint": 5e-2, "change": 5e-2, "training": 0.15}
_FORWARD_WEIGHT = 0.05
_POWER_ITERATIONS = 8


def _points(name: str, given: Any, size: float) -> tuple[tuple[float, float], ...]:
    points = _rigs.positions(name, given)
    if (inside := np.abs(points).max(1) <= size / 2).any():
        raise InputError(
            f"{name}[{inside.argmax()}] lies inside the {size:g} m square that is imaged"
        )
    return tuple((x, y) for x, y in points.tolist())


class Scattering(FusedPhysics):
    """∇²u + k²εu = −δ(r − source) in the plane, as the Lippmann-Schwinger equation u = u₀ + Gχu.

    x, of shape (B, pixels, pixels), is the relative permittivity ε = 1 + χ on a square at the
    origin. Rows go along y and columns along x. It is real, or complex with Im ε > 0 for loss, as
    time goes as exp(−iωt). F(x), of shape (B, frequencies, sources, receivers), is the scattered
    field u − u₀ for line sources u₀ = (i/4)H₀⁽¹⁾(kr), and 0 for a pair that is not measured.

    Args:
        sources, receivers: positions (x, y) in metres. By default the Institut Fresnel's of 2005.
        frequencies: in hertz.
        measured: which pairs exist, as booleans of shape (sources, receivers), or with the
            frequencies in front. By default all, or the default rig's.
        size, pixels: the square's side in metres, and its cells along a side.
        tolerance, max_iterations: of BiCGSTAB. A solve that ends above it gives a RuntimeWarning.
        backend: "auto", or "kernel" or "torch" to force a path.
        plane_waves: each source sends one of amplitude 1 towards the origin.
    """

    measurement_suffixes = _files.SUFFIXES
    read_only_suffixes = _touchstone.SUFFIXES
    kernel_dtype = torch.complex64
    _background: complex = 1.0

    def __init__(
        self,
        sources: Any = None,
        receivers: Any = None,
        frequencies: Sequence[float] = (2e9, 4e9, 8e9),
        measured: Any = None,
        size: float = 0.15,
        pixels: int = 64,
        tolerance: float = 1e-4,
        max_iterations: int = 500,
        backend: str = "auto",
        plane_waves: bool = False,
    ) -> None:
        super().__init__(backend)
        self.size = require_number("size", size, above=0)
        self.pixels = require_count("pixels", pixels, 2, math.isqrt(_limits.GRID_POINTS))
        self.tolerance = require_number("tolerance", tolerance, above=0)
        self.max_iterations = require_count("max_iterations", max_iterations, 1, _limits.STEPS)
        if (sources is None) != (receivers is None):
            raise InputError("give both sources and receivers, or neither")
        if sources is None:
            sources, receivers, usual = _rigs.fresnel(2005, 8)
            measured = usual if measured is None else measured
        listed = np.atleast_1d(frequencies).tolist()
        hertz = tuple(require_number("each frequency", value, above=0) for value in listed)
        if not hertz:
            raise InputError("frequencies is empty")
        points = _points("sources", sources, size), _points("receivers", receivers, size)
        self._rig = Rig(*points, hertz, self.size, pixels, bool(plane_waves), self._background)
        self._scan_notes: dict[str, Any] = {}  # what `restore` must know of the file that was read
        self.sources, self.receivers, self.frequencies = (np.array(part) for part in self._rig[:3])
        shape = (len(hertz), len(self.sources), len(self.receivers))
        require_count(
            "the rig's size", shape[0] * sum(shape[1:]) * pixels**2, 1, 5 * _limits.VALUES
        )
        try:
            pairs = np.asarray(True if measured is None else measured).astype(bool)
            self.measured = np.broadcast_to(pairs, shape)
        except ValueError:
            raise InputError(f"measured must have shape {shape[1:]} or {shape}") from None
        if not self.measured.any():
            raise InputError("no pair of a source and a receiver is measured")
        if max(hertz) > (highest := self.highest_frequency):
            raise InputError(
                f"the grid is too coarse for {max(hertz) / 1e9:g} GHz: a wavelength needs "
                f"{_CELLS_A_WAVELENGTH} cells, so set pixels to at least "
                f"{math.ceil(pixels * max(hertz) / highest)}"
            )
        self._weights = self.measured.astype(np.float32)  # of each value in F(x)
        self._warm: dict[str, Tensor] | None = None  # only a solver's own copy keeps its fields
        self._taped: list[tuple[Tensor, Tensor]] = []  # each x in a graph, and its field

    @property
    def highest_frequency(self) -> float:
        """The highest frequency that the grid can carry."""
        return self._highest_in(self._background)

    def _highest_in(self, background: complex) -> float:
        speed = _green.SPEED_OF_LIGHT / (background**0.5).real
        return speed * self.pixels / self.size / _CELLS_A_WAVELENGTH

    def forward(self, x: Tensor) -> Tensor:
        return _Scatter.apply(self, x)

    @takes_arrays
    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        self.check_measurement(y)
        field = self._total_field(x.detach())
        if self._warm is not None and x.requires_grad:
            self._taped.append((x.detach(), field))
        return self._pull_back(x.detach(), field, self._record(x.detach(), field) - y)

    @takes_arrays
    def hessian_product(self, x: Tensor, y: Tensor, direction: Tensor) -> Tensor:
        x, operators = x.detach(), self._operators(x)
        step = self._relative(direction)[:, None, None]
        # The backward pass meets the iterates in reverse.
        taped = self._taped.pop() if self._taped and self._taped[-1][0].equal(x) else None
        field = self._total_field(x) if taped is None else taped[1]
        role = "change" if taped is None else "training"
        stirred = self._solve(x, _krylov.couple(operators.spectrum, step * field), role)
        currents = self._contrast(x)[:, None, None] * stirred + step * field
        change = self._weighted(operators.radiate(currents))
        echo = operators.send_back(self._weighted(change).conj())
        if taped is not None:  # in training, Gauss-Newton: two solves in place of four
            return self._as_slope(field * self._solve(x, echo, role), x)
        adjoint = self._adjoint_field(x, self._record(x, field) - y)
        echo = echo + _krylov.couple(operators.spectrum, step * adjoint)
        product = stirred * adjoint + field * self._solve(x, echo, role)
        return self._as_slope(product, x)

    @takes_arrays
    def initial_estimate(self, y: Tensor) -> Tensor:
        """Returns empty space, with real ε. To find losses too, give `solve` a complex x0."""
        return y.real.new_ones(len(y), self.pixels, self.pixels)

    @takes_arrays
    def noise_std(self, clean: Tensor, snr_db: Tensor | float) -> Tensor:
        """Returns σ for an SNR that is relative to the mean square of the measured pairs."""
        return (mean_square(clean) / self.measured.mean().item() * 10 ** (-snr_db / 10)).sqrt()

    def check_measurement(self, y: Tensor) -> None:
        if y.shape[1:] != self.measured.shape or not y.is_complex():
            raise InputError(
                f"scattered fields must be complex with shape (B, frequencies, sources, receivers)"
                f" = (B, {str(self.measured.shape)[1:]}, got {y.dtype} of shape {tuple(y.shape)}"
            )

    def for_solver(self, y: Tensor) -> tuple["Scattering", Tensor]:
        """Returns the problem, weighted to suit one schedule, with loose, warm-started solves.

        Every source sees the object's coarsest features in the forward direction, so that counts
        less, as do the higher frequencies. The Born operator then gets a norm of 1.
        """
        posed = copy.copy(self)
        posed._warm, posed._taped = {}, []
        if self._warm is not None:
            return posed, y
        posed._weights = self._balanced_weights
        return posed, posed._weighted(y)

    @functools.cached_property
    def _balanced_weights(self) -> np.ndarray:
        operators = self._operators(torch.zeros(()))
        weights = torch.from_numpy(self.measured * self._emphasis()).float()
        probe, size = torch.ones(1, 1, 1, self.pixels, self.pixels), 1.0
        for _ in range(_POWER_ITERATIONS):
            radiated = weights**2 * operators.radiate(operators.incident * probe / probe.norm())
            probe = (operators.incident * operators.send_back(radiated.conj())).real.sum(
                (1, 2), True
            )
            size = probe.norm().item()
        return weights.numpy() / np.float32(size**0.5 / abs(self._background))

    def _emphasis(self) -> np.ndarray:
        waves = self._rig.wavenumbers[:, None, None]
        incoming = abs(
            _green.incident_field(waves, self.sources[:, None], np.zeros(2), self._rig.plane_waves)
        )
        to_source, to_receiver = (
            p / np.hypot(*p.T)[:, None] for p in (self.sources, self.receivers)
        )
        deflection = np.sqrt((1 + to_source @ to_receiver.T).clip(0) / 2)  # sin of half the angle
        return np.sqrt((_FORWARD_WEIGHT + deflection) / abs(waves)) / incoming

    def read_measurement(
        self,
        path: Path,
        plane_waves: bool = False,
        reference: Path | None = None,
        antennas: Path | None = None,
    ) -> tuple["Scattering", Tensor]:
        """Returns a file's rig and its fields. Spikes are left out, with a warning."""
        scan = _files.read_scan(
            Path(path), plane_waves or self._rig.plane_waves, reference, antennas, self._background
        )
        return _scans.on_its_rig(self, scan, *self._to_solve(scan))

    def _to_solve(self, scan: _files.Scan) -> tuple[np.ndarray, dict[str, Any]]:
        """Returns which of a file's frequencies are used, and the settings for them."""
        return _scans.nearest_frequencies(self, scan)

    def write_measurement(self, path: Path, y: Tensor) -> None:
        fields = np.where(self.measured, y.numpy(force=True), np.nan)
        rig = self.sources, self.receivers, self.frequencies
        scan = _files.Scan(*rig, fields, self._background, self._rig.plane_waves)
        _files.write_scan(Path(path), scan)

    def _operators(self, like: Tensor) -> Operators:
        return operators_of(self._rig, like.device, like.real.dtype.to_complex())

    def _relative(self, x: Tensor) -> Tensor:
        return x if self._background == 1 else x / self._background

    def _contrast(self, x: Tensor) -> Tensor:
        return self._relative(x) - 1

    def _as_slope(self, products: Tensor, x: Tensor) -> Tensor:
        """Returns a derivative with respect to x, from each field times its adjoint."""
        slope = self._relative(products.sum((1, 2))).conj()
        return slope.resolve_conj() if x.is_complex() else slope.real.contiguous()

    def _weighted(self, fields: Tensor) -> Tensor:
        return fields * torch.tensor(self._weights).to(fields.device)

    def _record(self, x: Tensor, field: Tensor) -> Tensor:
        return self._weighted(self._operators(x).radiate(self._contrast(x)[:, None, None] * field))

    def _total_field(self, x: Tensor) -> Tensor:
        if x.shape[1:] != (self.pixels, self.pixels) or not (
            x.is_floating_point() or x.is_complex()
        ):
            raise InputError(
                f"permittivities must be floats of shape (B, {self.pixels}, {self.pixels}), "
                f"got {x.dtype} of shape {tuple(x.shape)}"
            )
        densest = self._background.real * (2 * self.highest_frequency / self.frequencies.max()) ** 2
        # Where losses dominate, as in a metal, no wave is left to resolve.
        if self._warm is None and len(x) and (largest := x.real.abs().max().item()) > densest:
            raise InputError(
                f"the grid is too coarse for ε = {largest:.3g} at {self.frequencies.max() / 1e9:g} "
                f"GHz: set pixels to at least {math.ceil(self.pixels * (largest / densest) ** 0.5)}"
            )
        incident = self._operators(x).incident
        return self._solve(x, incident.expand(len(x), *incident.shape), "field")

    def _adjoint_field(self, x: Tensor, residual: Tensor) -> Tensor:
        """Returns the adjoint state's conjugate. G is symmetric, so it obeys the same equation."""
        return self._solve(
            x, self._operators(x).send_back(self._weighted(residual).conj()), "adjoint"
        )

    def _pull_back(self, x: Tensor, field: Tensor, residual: Tensor) -> Tensor:
        return self._as_slope(field * self._adjoint_field(x, residual), x)

    def _solve(self, x: Tensor, b: Tensor, role: str) -> Tensor:
        """Returns u with u − Gχu = b. A solver's copy starts the total field from its last one."""
        operators, start, tolerance = self._operators(x), b, self.tolerance
        if self._warm is not None:
            tolerance = max(tolerance, _SOLVER_TOLERANCES[role])
            if role == "field" and (earlier := self._warm.get(role)) is not None:
                start = earlier if earlier.shape == b.shape else b
        covered = self.kernel_takes(b)
        if self.backend == "kernel" and not covered:
            raise InputError(
                f"backend=kernel needs float32 on the CPU, got {x.dtype} on {x.device}"
            )
        arrays, limits = (self._contrast(x), b, start), (tolerance, self.max_iterations)

        def in_pytorch() -> tuple[Tensor, Tensor]:
            return _krylov.solve(operators.spectrum, *arrays, *limits)

        def by_kernel() -> tuple[Tensor, Tensor]:
            from ._kernel import solve

            contrast, sources, first = (array.cpu() for array in arrays)
            responses = self._operators(contrast).responses
            field, residuals = solve(responses, contrast, sources, first, *limits)
            return field.to(x.device), residuals

        if self.may_race(b, start):
            field, residuals = faster_of(type(self).__name__, b, in_pytorch, by_kernel)
        else:
            field, residuals = by_kernel() if covered else in_pytorch()
        if (residuals > 1.001 * tolerance).any():
            warnings.warn(
                f"the scattering solver did not converge in {self.max_iterations} iterations; "
                f"raise max_iterations, or check that the permittivity is not too high",
                RuntimeWarning,
                stacklevel=2,
            )
        if self._warm is not None and role == "field" and residuals.isfinite().all():
            self._warm[role] = field
        return field


class _Scatter(torch.autograd.Function):
    """F, with a derivative by the adjoint state and not through the Krylov iterations."""

    @staticmethod
    def forward(ctx: Any, physics: Scattering, x: Tensor) -> Tensor:
        field = physics._total_field(x)
        ctx.physics = physics
        ctx.save_for_backward(x, field)
        return physics._record(x, field)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        return None, ctx.physics._pull_back(*ctx.saved_tensors, upstream)
