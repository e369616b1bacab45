"""A tank as the solver sees it: a few hundred numbers with white noise, and their Jacobians."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.physics._base import Physics

from ._fem import elements_of, entry_jacobian, mixed, sampling_of, water_jacobian

_AT_ONCE = 4  # samples
_ROUNDING = 1e-6  # of float32, in which J C Jᵀ is summed


class Whitened(Physics):
    def __init__(self, tank: Any, of_entries: np.ndarray, of_readings: np.ndarray) -> None:
        super().__init__()
        self.tank, self.of_entries, self.of_readings = tank, of_entries, of_readings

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
        return torch.tensordot(torch.from_numpy(self.of_entries).to(entries).T, entries, 1)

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
        upper = drives.new_zeros(count, count, self.of_entries.shape[1])
        upper[*torch.triu_indices(count, count)] = torch.from_numpy(self.of_entries)
        # No reading tells of T between two undriven patterns, and T is symmetric.
        doubled = 2 * torch.eye(count, dtype=drives.dtype) - drives @ drives.T
        whole = torch.tensordot(doubled, drives.T @ (upper + upper.transpose(0, 1)) / 2, 1)
        return drives.float(), whole.flatten(0, 1).float()

    def _of_transfer(self, transfer: Tensor) -> Tensor:
        instrument, (empty, _) = self.tank._instrument, self.tank._empty_tank
        readings = instrument.read_change(empty, transfer - empty)
        return readings.flatten(1) @ torch.from_numpy(self.of_readings)
