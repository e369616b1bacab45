"""Levenberg-Marquardt steps for problems with fields (Moré, 1978).

The cost stands still during a step. A step that is longer than the radius is damped in the prior's
own metric, so the smooth part of a field moves first and its detail later. The radius follows the
ratio of the fall in the true cost to the fall that the linear problem predicts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paladmm.inference.linear._bounded import Box
from paladmm.inference.linear._quadratic import Quadratic
from paladmm.inference.problem._residuals import Residuals

from ._choosing import Plan

_FIRST_RADIUS = 2.0  # in a logarithm; and in any other entry, over its unit
_POOR = 0.25  # the ratio below which the radius shrinks, as in MINPACK
_GOOD = 0.75  # and above which it grows
_MOST_REUSES = 2  # further steps with one Jacobian, which cost a solve each


class Taken(NamedTuple):
    u: np.ndarray
    residual: np.ndarray
    has_stalled: bool  # whether all that the radius allows is negligible


class TrustRegion:
    """The radius bounds each entry of a step, over that entry's unit."""

    def __init__(self, residuals: Residuals, box: Box) -> None:
        self._residuals, self._unknowns, self._box = residuals, residuals.unknowns, box
        self._radius, self._units = _FIRST_RADIUS, np.zeros(0)
        self.has_predicted = False  # whether any step has gone as the derivative said

    def widen(self) -> None:
        """Forgets the last cost's difficulties."""
        self._radius = max(self._radius, _FIRST_RADIUS / 4)

    def step(self, u: np.ndarray, plan: Plan) -> Taken:
        """Returns the point after steps that lower the plan's cost."""
        if not len(self._units):
            self._units = self._find_units(u, plan)
        quadratic, full, held, at_u = plan.quadratic, plan.step, plan.held, plan.at.residual
        fallen, reuses = 0.0, _MOST_REUSES * plan.is_gaussian
        while True:
            is_cut = self._size(full) > self._radius
            step = self._damped(quadratic, u, full, held, plan.tolerance) if is_cut else full
            predicted, size = quadratic.fall(step), self._size(step)
            residual, fall = self._tried(plan, quadratic, u, step)
            falls_short = np.isfinite(fall) and fall < _GOOD * predicted
            is_worth_a_solve = _GOOD * predicted > plan.tolerance and not fallen
            if plan.is_gaussian and falls_short and is_worth_a_solve:
                other = self._corrected(quadratic, u, step, held, plan.noise.mixed(residual))
                if self._size(other - step) < size:
                    its_residual, its_fall = self._tried(plan, quadratic, u, other)
                    if its_fall > fall:
                        step, residual, fall = other, its_residual, its_fall
            point, mixed = self._box.moved(u, step), plan.noise.mixed(residual)
            ratio = fall / predicted if predicted > 0 else -np.inf
            if fallen and ratio < _POOR:  # the Jacobian is stale, and the radius not to blame
                return Taken(*((point, residual) if ratio > 0 else (u, at_u)), False)
            self.has_predicted |= _POOR < ratio < 1 / _POOR
            if predicted > plan.tolerance or is_cut:
                self._radius = _next_radius(self._radius, size, ratio)
            if ratio > 0:
                u, at_u, fallen = point, residual, fallen + fall
                quadratic = quadratic.moved(step, mixed)
            if predicted <= plan.tolerance and not (is_cut and ratio > _GOOD):
                return Taken(u, at_u, is_cut and fallen <= plan.tolerance)
            if ratio > 0:
                if not reuses or ratio < _POOR:
                    return Taken(u, residual, False)
                reuses -= 1
                held = self._box.active(quadratic, u, 0 * u)
                full, held = self._box.minimum(quadratic, u, 0 * u, held, plan.tolerance)
                if quadratic.fall(full) <= plan.tolerance:
                    return Taken(u, residual, False)

    def _tried(
        self, plan: Plan, quadratic: Quadratic, u: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Returns the residuals after a step, and the fall in the true cost."""
        residual = self._residuals(self._box.moved(u, step))
        fall = quadratic.cost(0 * step) - quadratic.cost(step, plan.noise.mixed(residual))
        return residual, fall if np.isfinite(fall) else -np.inf

    def _corrected(
        self,
        quadratic: Quadratic,
        u: np.ndarray,
        step: np.ndarray,
        held: np.ndarray,
        residual: np.ndarray,
    ) -> np.ndarray:
        """Returns the step with a second-order correction, for what it did that J did not predict.

        Without one, a long step in cells that the data hardly sees is refused for its small effect.
        """
        surplus = replace(quadratic.curvature_only(), residual=residual - quadratic.predicted(step))
        correction = self._box.factorised(quadratic, held).minimum(surplus, 0 * step)
        return (step + correction).clip(self._box.lower - u, self._box.upper - u)

    def _size(self, step: np.ndarray) -> float:
        return float(np.abs(step / self._units).max())

    def _find_units(self, u: np.ndarray, plan: Plan) -> np.ndarray:
        """A field's unit is its first step. A parameter's is its size, or what explains y alone."""
        quadratic = plan.quadratic
        effects = quadratic.jacobian.sensitivity(quadratic.weights)
        misfit = quadratic.misfit(quadratic.residual)
        units = np.maximum(np.abs(u), np.sqrt(misfit / np.where(effects > 0, effects, np.inf)))
        for part in self._unknowns.fields:
            units[part.span] = np.abs(plan.step[part.span]).max() or np.abs(u[part.span]).max()
        return np.where(self._unknowns.is_log | (units == 0), 1, units)

    def _damped(
        self,
        quadratic: Quadratic,
        u: np.ndarray,
        full: np.ndarray,
        held: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """Returns the step with about the least damping that keeps it within the radius."""
        is_penalised = quadratic.root.power(2).sum(0) > 0
        # One damping serves both kinds, with ‖Rδ‖ scaled to be the full step's size in the fields.
        roughness = float(np.square(quadratic.root @ full).sum())
        of_fields = self._size(full * is_penalised) ** 2 / roughness if roughness else 0.0
        of_parameters = ~is_penalised / self._units**2
        start, factored = full * held, self._box.factorised(quadratic, held)
        high = max(quadratic.fall(full), tolerance) / self._radius**2  # is enough
        low = min(high, quadratic.weight / of_fields if of_fields else high) * 1e-6
        while high > 1.5 * low:
            damping = (low * high) ** 0.5
            step = factored.minimum(
                quadratic.damped(damping * of_fields, damping * of_parameters), start
            )
            size = self._size((self._box.moved(u, step) - u) * ~held)
            low, high = (damping, high) if size > self._radius else (low, damping)
            if 0.7 * self._radius < size <= self._radius:
                break
        damped = quadratic.damped(high * of_fields, high * of_parameters)
        step, _ = self._box.minimum(damped, u, start, held, tolerance)
        return step * min(1, self._radius / (self._size(step) or 1))


def _next_radius(radius: float, size: float, ratio: float) -> float:
    if ratio < _POOR:
        return size / (2 if ratio > 0 else 4)
    return max(radius, 2 * size) if ratio > _GOOD else radius
