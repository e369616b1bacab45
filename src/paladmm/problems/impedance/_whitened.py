"""A tank as the solver sees it: a few hundred numbers with white noise, and their Jacobians."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from paladmm.physics._base import Physics

from ._fem import elements_of, entry_jacobian, mixed, sampling_of, water_jacobian
from ._readings import Instrument, noise_floor

# Deviations of what changes between the reference and a measurement.
_WATER_DRIFT, _CURRENT_DRIFT, _GAIN_DRIFT = 0.1, 2e-3, 2e-3
_SHARED_CONTACT_DRIFT, _CONTACT_DRIFT = 0.02, 5e-3  # in the transfer matrix's units
_MODEL_ERROR = 0.6  # of each entry of the transfer matrix, over the readings' relative noise
_WEAKEST = 1e-9  # information, over the strongest
_KEPT_BYTES = 2**27  # of whitenings, as judging a fit asks for each frame's again
_AT_ONCE = 4  # samples
_ROUNDING = 1e-6  # of float32, in which J C Jᵀ is summed


class Whitening(NamedTuple):
    """Takes a change to numbers with white noise of variance 1. Arrays stay on the CPU."""

    of_entries: np.ndarray  # for a change in the transfer matrix's upper triangle
    precisions: np.ndarray  # 1/σ² of each reading, and 0 for a missing one
    of_sums: np.ndarray  # for a change in the readings, weighted so and summed along the columns


class Whitener:
    """Finds a tank's whitening for any noise, with the instrument's drifts marginalised out.

    Its columns are the readings' derivatives: by the transfer matrix's entries, by the drifts of
    the contacts and the gains, and last by the leak. The noise enters through their Gram matrix.
    """

    def __init__(self, instrument: Instrument, empty: Tensor, water: Tensor) -> None:
        each = torch.eye(len(empty), dtype=empty.dtype).diag_embed()
        by_contact = instrument.read(each).flatten(1).T  # a resistance in series with an electrode
        by_electrode, by_current = instrument.by_gain(empty)
        leak = instrument.leakage * instrument.leaked(empty)
        columns = [
            instrument.by_entry(),
            _SHARED_CONTACT_DRIFT * by_contact.sum(1, True),
            _CONTACT_DRIFT * by_contact,
            _GAIN_DRIFT * by_electrode,
            _CURRENT_DRIFT * by_current,
            leak.reshape(-1, 1),
        ]
        self.columns, self._entries = torch.cat(columns, 1).numpy(), columns[0].shape[1]
        self._unleaked, self._floor = (water - leak).numpy(), noise_floor(water).numpy()
        self._kept: dict[bytes, Whitening] = {}

    def for_noise(self, noise: np.ndarray, present: np.ndarray) -> Whitening:
        """Returns the whitening for a noise that is relative to `noise_floor`."""
        if (key := noise.tobytes() + present.tobytes()) not in self._kept:
            precisions = (present / (noise * self._floor) ** 2).ravel()
            found = self._whitening(precisions, torch.from_numpy(noise).median().item())
            if len(self._kept) * sum(part.nbytes for part in found) > _KEPT_BYTES:
                self._kept.popitem()
            self._kept[key] = found
        return self._kept[key]

    def _whitening(self, precisions: np.ndarray, usual_noise: float) -> Whitening:
        columns, count = torch.from_numpy(self.columns), self._entries
        weighted = columns.T * torch.from_numpy(precisions)
        gram, same = weighted @ columns, torch.eye(len(weighted), dtype=weighted.dtype)
        # The water drifts as a transfer matrix does. Its own noise is in each change too, and would
        # pass for a drift. A leak is quadratic, so it drifts twice as much.
        normal = (
            gram[:count, :count] + _WEAKEST * gram.diagonal()[:count].max() * same[:count, :count]
        )
        overlap = weighted[:count] @ torch.from_numpy(self._unleaked).flatten()
        drifts = same[:, count:].clone()  # as sums of the columns
        drifts[:count, -1] = _WATER_DRIFT * torch.linalg.solve(normal, overlap)
        drifts[-1, -1] = 2 * _WATER_DRIFT
        seen_drifts = drifts.T @ gram
        core = seen_drifts @ drifts + same[count:, count:]
        trusted = same[:, :count] - drifts @ torch.linalg.solve(core, seen_drifts[:, :count])
        values, vectors = torch.linalg.eigh(gram[:count] @ trusted)
        is_seen = values > _WEAKEST * values[-1]
        values, vectors = values[is_seen], vectors[:, is_seen]
        tempered = vectors * (values / (1 + values * (_MODEL_ERROR * usual_noise) ** 2)).sqrt()
        return Whitening(tempered.numpy(), precisions, (trusted @ (tempered / values)).numpy())


class Whitened(Physics):
    def __init__(self, tank: Any, whitening: Whitening) -> None:
        super().__init__()
        self.tank, self._whitening = tank, whitening

    def of_change(self, change: Tensor) -> Tensor:
        """Returns the white numbers of a change in the readings, on the CPU in float64."""
        _, precisions, of_sums = map(torch.from_numpy, self._whitening)
        columns = torch.from_numpy(self.tank._whitener.columns)
        return (change.flatten(1) * precisions) @ columns @ of_sums

    def forward(self, x: Tensor) -> Tensor:
        return self._of_transfer(self.tank._transfer(x)).to(x.dtype).to(x.device)

    def jacobian(self, x: Tensor | None = None) -> Tensor:
        """Returns J as (readings, pixels, pixels), at one x or else with water alone."""
        tank = self.tank
        if x is None:
            contact = float(f"{np.median(tank._contacts):.3g}")  # so that the cache is hit
            entries = water_jacobian(tank.mesh, tank.pixels, contact)
        else:
            entries = entry_jacobian(tank.mesh, x, torch.from_numpy(tank._contacts)[None])
        of_entries = torch.from_numpy(self._whitening.of_entries).to(entries)
        return torch.tensordot(of_entries.T, entries, 1)

    def initial_estimate(self, y: Tensor) -> Tensor:
        return self.tank.initial_estimate(y)

    def posterior_step(self, x: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        """Returns C Jᵀ(J C Jᵀ + I)⁻¹(y − F(x)), with J at each sample's x and C = diag(variance).

        J is taken on the triangles, each with its pixels' variance. That bounds J C Jᵀ from above,
        so the step is at most the exact one.
        """
        slope = 2 / (x.cpu().double() + 1).square()  # of the contrast
        parts = (t.cpu().double().split(_AT_ONCE) for t in (x, y, variance.cpu() * slope.square()))
        change = torch.cat([self._contrast_step(*part) for part in zip(*parts, strict=True)])
        return (change / slope).to(x.dtype).to(x.device)

    def _contrast_step(self, x: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        tank, (drives, of_products) = self.tank, self._factored
        elements, sampling = elements_of(tank.mesh), sampling_of(tank.mesh, tank.pixels)
        conductances, contrast = mixed(tank.mesh, x)
        contacts = torch.from_numpy(tank._contacts).expand(len(x), -1)
        factors = elements.factorise(conductances, contacts)
        spreads = torch.from_numpy(sampling @ (variance.flatten(1).numpy() * sampling.sum(0)).T).T
        spreads = spreads.sqrt()
        weights = (-2 * spreads / (1 - contrast).square()).float()[..., None, None]
        residuals, pulls = y - self._of_transfer(factors.transfer), []
        for fields, weight, residual in zip(
            elements.fields(factors), weights, residuals, strict=True
        ):
            rows = (fields.mT @ (fields @ drives * weight)).flatten(1) @ of_products
            covariance = (rows.T @ rows).double()
            covariance.diagonal().add_(1 + _ROUNDING * covariance.diagonal())
            pulls.append(rows @ torch.linalg.solve_ex(covariance, residual).result.float())
        spread = sampling.T @ (torch.stack(pulls) / spreads).numpy().T
        return variance * torch.from_numpy(spread).T.reshape(x.shape)

    @functools.cached_property
    def _factored(self) -> tuple[Tensor, Tensor]:
        """A basis B of the currents in use, and what `of_entries` is for the entries of T B."""
        count, tank = self.tank.mesh.electrodes, self.tank
        currents = torch.from_numpy(tank.currents[:, tank.measured.any(1)])
        vectors, values, _ = torch.linalg.svd(currents, full_matrices=False)
        drives = vectors[:, values > 1e-6 * values[0]]
        of_entries = torch.from_numpy(self._whitening.of_entries)
        upper = drives.new_zeros(count, count, of_entries.shape[1])
        upper[*torch.triu_indices(count, count)] = of_entries
        # No reading tells of T between two undriven patterns, and T is symmetric.
        doubled = 2 * torch.eye(count, dtype=drives.dtype) - drives @ drives.T
        whole = torch.tensordot(doubled, drives.T @ (upper + upper.transpose(0, 1)) / 2, 1)
        return drives.float(), whole.flatten(0, 1).float()

    def _of_transfer(self, transfer: Tensor) -> Tensor:
        instrument, (empty, _) = self.tank._instrument, self.tank._empty_tank
        return self.of_change(instrument.read_change(empty, transfer - empty))
