"""Electrical impedance tomography in two dimensions."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base import _limits
from paladmm.base._batches import as_tensor, takes_arrays
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, require_count, require_number
from paladmm.physics._base import Physics
from paladmm.physics._settings import with_settings

from . import _files, _reference
from ._classes import as_classes
from ._faults import name_faulty, with_whole_channels
from ._fem import Transfer
from ._mesh import own_mesh, round_tank
from ._protocols import renumbered
from ._readings import (
    NOISE_OVER_RMS,
    Instrument,
    neighbour_differences,
    require_affordable,
    usual_currents,
)
from ._redundancy import Checks
from ._screening import screen_file
from ._whitened import Whitened, Whitener

_MOST_ELECTRODES = 128


def _array(name: str, given: Any, shape: tuple[int, ...]) -> Tensor:
    try:
        values = np.broadcast_to(np.asarray(given, np.float64), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers of shape {shape}") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} has NaN or infinite values")
    with torch.inference_mode(False):
        return torch.tensor(values)


class Impedance(Physics):
    """∇·(σ∇u) = 0 in a tank, with the complete electrode model on its wall.

    x, of shape (B, pixels, pixels), is the conductivity over the background's, on the square round
    the tank, with row 0 at the top. F(x), of shape (B, injections, readings), is in volts.

    Args:
        electrodes, radius, coverage: of a round tank: their number, metres, and the share of the
            wall that they cover. The first is centred at +90°, and they count anticlockwise.
        conductivity, depth, contact_impedance: in S/m, m and Ω·m². The last may be a list.
        currents: (electrodes, injections), in amperes. By default between neighbours, or for 32
            and more electrodes the pattern of the Kuopio Tomography Challenge.
        patterns: (electrodes, readings), the weights of each reading's potentials. By default the
            differences between neighbours.
        pixels, segments: cells along a side of x, and edges of the mesh under an electrode.
        nodes, triangles, electrode_nodes: your own mesh, in place of the round tank: (x, y) in
            metres, rows of three node numbers, and each electrode's nodes.
        measured: which readings exist, as booleans of F's shape. NaN in y says the same.
        noise: each reading's deviation, relative to the readings' size. One number, or F's shape.
        electrode_gains, current_gains, water: the instrument's gains, and what it reads with water
            alone. `with_reference` fits them, and the next two.
        leakage: the conductance in siemens by which each electrode's lead bypasses the tank.
        electrode_shifts: how far each electrode of a round tank sits towards the next, over their
            spacing. They must be small, and act on what objects change in the readings.
    """

    measurement_suffixes, read_only_suffixes = _files.SUFFIXES, _files.PLAIN_SUFFIXES

    def __init__(
        self,
        electrodes: int = 32,
        radius: float = 0.115,
        coverage: float = 0.5,
        conductivity: float = 0.02,
        depth: float = 0.04,
        contact_impedance: Any = 1.5e-3,
        currents: Any = None,
        patterns: Any = None,
        pixels: int = 64,
        segments: int = 2,
        nodes: Any = None,
        triangles: Any = None,
        electrode_nodes: Any = None,
        measured: Any = None,
        noise: Any = 2e-3,
        electrode_gains: Any = 1.0,
        current_gains: Any = 1.0,
        water: Any = None,
        leakage: float = 0.0,
        electrode_shifts: Any = 0.0,
    ) -> None:
        super().__init__()
        self.radius = require_number("radius", radius, above=0)
        self.conductivity = require_number("conductivity", conductivity, above=0)
        self.depth = require_number("depth", depth, above=0)
        self.pixels = require_count("pixels", pixels, 2, math.isqrt(_limits.GRID_POINTS))
        self._is_round = nodes is None and triangles is None and electrode_nodes is None
        if self._is_round:
            require_count("electrodes", electrodes, 4, _MOST_ELECTRODES)
            if not 0.05 <= require_number("coverage", coverage) <= 0.95:
                raise InputError(f"coverage must be from 0.05 to 0.95, got {coverage:g}")
            require_count("segments", segments, at_most=max(1, round(1024 * coverage / electrodes)))
            self.mesh = round_tank(self.radius, electrodes, float(coverage), segments)
        else:
            self.mesh = own_mesh(nodes, triangles, electrode_nodes)
        count = require_count("electrodes", self.mesh.electrodes, 2, _MOST_ELECTRODES)
        currents = usual_currents(count) if currents is None else currents
        patterns = neighbour_differences(count) if patterns is None else patterns
        sent, taken = (
            _array(name, given, (count, np.shape(given)[-1] if np.ndim(given) == 2 else 0))
            for name, given in (("currents", currents), ("patterns", patterns))
        )
        if (sent.sum(0).abs() > 1e-3 * sent.abs().sum(0)).any() or not sent.any():
            raise InputError("each column of currents must add up to 0, and not all be 0")
        shape, conductance = (sent.shape[1], taken.shape[1]), self.conductivity * self.depth
        contact = _array("contact_impedance", contact_impedance, (count,))
        level = _array("noise", noise, shape)
        if not ((contact > 0).all() and (level > 0).all()):
            raise InputError("contact_impedance and noise must be above 0")
        self.currents, self.patterns = sent.numpy(), taken.numpy()
        self.measured = _array("measured", 1 if measured is None else measured, shape).numpy() != 0
        if not self.measured.any():
            raise InputError("no reading is measured")
        # NumPy, so that they stay on the CPU, where the solver runs, and in float64.
        self._contacts, self._noise = (1 / (contact * conductivity)).numpy(), level.numpy()
        self._usual_noise = level.median().item()
        self._parts = [
            (sent / conductance).numpy(),
            self.patterns,
            _array("electrode_gains", electrode_gains, (count,)).numpy(),
            _array("current_gains", current_gains, shape[:1]).numpy(),
            _array("electrode_shifts", electrode_shifts, (count,)).numpy(),
            np.array(require_number("leakage", leakage) / conductance),
        ]
        if self._parts[4].any() and not self._is_round:
            raise InputError("electrode_shifts are for a round tank; move your own mesh's nodes")
        self.own_snr_db = -20 * math.log10(NOISE_OVER_RMS * self._usual_noise)
        self._water = None if water is None else _array("water", water, shape).numpy()

    def forward(self, x: Tensor) -> Tensor:
        empty, water = self._empty_tank
        readings = self._instrument.read_change(empty, self._transfer(x) - empty) + water
        return readings.to(x.dtype).to(x.device)

    @takes_arrays
    def initial_estimate(self, y: Tensor) -> Tensor:
        """Returns a tank with water alone."""
        return y.new_ones(len(y), self.pixels, self.pixels)

    def check_measurement(self, y: Tensor) -> None:
        if y.shape[1:] != self.measured.shape or not y.is_floating_point():
            raise InputError(
                f"voltages must be real, of shape (B, injections, readings) = "
                f"(B, {str(self.measured.shape)[1:]}, got {y.dtype} of shape {tuple(y.shape)}"
            )

    def for_solver(self, y: Tensor) -> tuple[Physics, Tensor]:
        """Returns the redundant readings as a few hundred numbers with white noise.

        A reading that any sample of the batch lacks is left out of all.
        """
        return self._whitened(y, self._noise)

    def _whitened(self, y: Tensor, noise: np.ndarray) -> tuple[Physics, Tensor]:
        require_affordable(self.mesh.electrodes)
        readings = y.cpu().double()
        if not (present := self.measured & ~readings.isnan().any(0).numpy()).any():
            raise InputError("no reading is left that every sample of the batch has")
        posed = Whitened(self, self._whitener.for_noise(noise, present))
        change = posed.of_change((readings - self._empty_tank[1]).nan_to_num())
        return posed, change.to(y.dtype).to(y.device)

    def with_reference(self, water: Any) -> "Impedance":
        """Returns a copy with its scale, gains, leakage and shifts fitted to water's readings.

        It then explains them exactly, so what the model gets wrong in both cancels out. Readings
        that no water gives are left out, with a warning.
        """
        return self._fitted_to(water)[0]

    def _fit(self, readings: Tensor) -> _reference.Fit:
        return _reference.fit_reference(
            self._instrument, self._empty_tank[0], readings, self._is_round
        )

    def _fitted_to(self, water: Any) -> tuple["Impedance", _reference.Fit]:
        readings = as_tensor(water, "water").detach().cpu().double().reshape(self.measured.shape)
        empty, _ = self._empty_tank
        scale, fitted, outliers, _ = fit = self._fit(readings)
        present = self.measured & readings.isfinite().numpy()
        if (outliers := torch.from_numpy(with_whole_channels(outliers.numpy(), present))).any():
            named = name_faulty(outliers.numpy(), present, self.currents, self.patterns)
            warn(Concern(f"in the reference, far off and left out: {named}", Code.OUTLIERS))
            scale, fitted, *_ = fit = self._fit(readings.masked_fill(outliers, torch.nan))
        known = present & ~outliers.numpy()
        changes = {
            "conductivity": self.conductivity / scale,
            "contact_impedance": scale / (self._contacts * self.conductivity),
            "electrode_gains": fitted.electrode_gains.numpy(),
            "current_gains": fitted.current_gains.numpy(),
            "electrode_shifts": fitted.shifts.numpy(),
            "leakage": fitted.leakage.item() * self.conductivity * self.depth / scale,
            "water": np.where(known, readings.numpy(), scale * fitted.read(empty).numpy()),
        }
        return self._changed(changes | {"measured": known}), fit

    def read_measurement(
        self,
        path: Path,
        reference: Path | None = None,
        protocol: str | None = None,
        clockwise: bool = False,
        first: str | float = "top",
    ) -> tuple["Impedance", Tensor]:
        """Returns a file's tank and y. Faulty readings and frames are left out, with a warning.

        Args:
            reference: the file of water alone.
            protocol: for voltages alone: "adjacent", "opposite", "skip-N" or "kuopio".
            clockwise, first: how the file numbers its electrodes. The first is at "top", "left",
                "bottom" or "right", or so many degrees anticlockwise from the right.
        """
        scan = _files.read_scan(Path(path), reference, protocol)
        order = renumbered(count := len(scan.currents), clockwise, first)
        changes: dict[str, Any] = {
            "currents": scan.currents[order],
            "patterns": scan.patterns[order],
        }
        changes |= {"measured": None, "water": None, "noise": self._usual_noise}
        changes |= {"electrode_gains": 1, "current_gains": 1, "electrode_shifts": 0, "leakage": 0}
        if count != self.mesh.electrodes:
            text = (
                f"it has {count} electrodes, but the model was trained for {self.mesh.electrodes}; "
                f"physics.electrodes={count} trains one that suits it better"
            )
            warn(Concern(text, Code.UNUSUAL))
            contact = float(np.median(1 / (self._contacts * self.conductivity)))
            changes |= {"electrodes": count, "contact_impedance": contact}
            changes |= {"segments": max(2, round(64 / count))}
        return screen_file(self._changed(changes), scan.voltages, scan.water)

    def write_measurement(self, path: Path, y: Tensor) -> None:
        voltages = np.where(self.measured, y.numpy(force=True), np.nan)
        scan = _files.Scan(self.currents, self.patterns, voltages, self._empty_tank[1].numpy())
        _files.write_scan(Path(path), scan)

    @takes_arrays
    def classes(self, x: Tensor) -> Tensor:
        """Returns (B, 256, 256): 0 for water, 1 for resistive and 2 for conductive objects."""
        return as_classes(x)

    def describe_solver(self, device: torch.device) -> str:
        return "finite elements on the CPU"

    def _changed(self, changes: dict[str, Any]) -> "Impedance":
        changed = with_settings(self, changes)
        assert isinstance(changed, Impedance)
        return changed

    @functools.cached_property
    def _checks(self) -> Checks:
        return Checks(self._instrument, *self._empty_tank)

    @functools.cached_property
    def _whitener(self) -> Whitener:
        return Whitener(self._instrument, *self._empty_tank)

    @property
    def _instrument(self) -> Instrument:
        return Instrument(*map(torch.from_numpy, self._parts))

    def _transfer(self, x: Tensor) -> Tensor:
        if x.shape[1:] != (self.pixels, self.pixels) or not x.is_floating_point():
            raise InputError(
                f"conductivities must be real floats of shape (B, {self.pixels}, {self.pixels}), "
                f"got {x.dtype} of shape {tuple(x.shape)}"
            )
        if (x <= 0).any():
            raise InputError(
                "conductivities must be above 0; they are relative to the background's"
            )
        return Transfer.apply(x, self.mesh, torch.from_numpy(self._contacts)[None])

    @functools.cached_property
    def _empty_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        (empty,) = self._transfer(torch.ones(1, self.pixels, self.pixels))
        if self._water is not None:
            return empty.numpy(), self._water
        instrument = self._instrument
        water = instrument.read(empty) + instrument.leakage * instrument.leaked(empty)
        return empty.numpy(), water.numpy()

    @property
    def _empty_tank(self) -> tuple[Tensor, Tensor]:
        """The transfer matrix and the readings, with water alone."""
        return torch.from_numpy(self._empty_arrays[0]), torch.from_numpy(self._empty_arrays[1])
