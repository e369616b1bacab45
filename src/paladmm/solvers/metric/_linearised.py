"""The x-updates on a linearised misfit, (factor / 2) ‖w − anchor‖²_M, in few passes over memory.

By its definition an update takes M(w − anchor), and then a solve with L_x M + ρ. Each reads M's
eigenvectors V four times. Here w − anchor is kept as V·within + outside, on which M is diagonal, so
the two together read V four times, or twice if M's `rest` is constant.

The iterates are coefficients x = T w, for the whitening's T. With a constant rest, T is folded into
V and costs nothing.
"""

import torch
from torch import Tensor

from ._geometry import Curvature, Geometry
from ._metric import Metric
from ._products import combination, coordinates


class LinearisedMisfit:
    """Follows x from its anchor. Every step that `solve` returns must be taken, and no other."""

    def __init__(self, geometry: Geometry, curvature: Curvature) -> None:
        self._metrics = curvature.metric
        self._followers = {
            metric: _Follower(geometry, metric, curvature.factor[rows])
            for metric, rows in curvature.metric.rows.items()
        }

    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        """Returns T (L_x M + ρ)⁻¹(T⁻¹v − g), for the misfit's gradient g at the present w."""
        return self._metrics.by_rows(lambda own, *a: self._followers[own].step(*a), v, l_x, rho)


class _Follower:
    """For samples that share a metric."""

    def __init__(self, geometry: Geometry, metric: Metric, factor: Tensor) -> None:
        self._whitening, self._metric, self._factor = geometry.whitening, metric, factor
        self._is_constant = len(metric.rest) == 1
        # Folding pays only for the metric that stays from batch to batch.
        has_axes = geometry.whitening.axes.numel() > 0
        self._is_folded = self._is_constant and has_axes and metric is geometry.metric
        self._axes = geometry.folded_vectors() if self._is_folded else (metric.vectors,) * 2
        self._within: Tensor | float = 0.0
        self._others: Tensor | None = None  # `outside`; with a constant rest, the whole way so far

    def step(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        metric, stretched = self._metric, self._whitening.stretched
        along, across = 1 / (l_x * metric.values + rho), 1 / (l_x * metric.rest + rho)
        update = self._with_constant_rest if self._is_constant else self._with_diagonal_rest
        step, within, others = update(v if self._is_folded else stretched(v, -1), along, across)
        self._within = self._within + within
        self._others = others if self._others is None else self._others + others
        return step if self._is_folded else stretched(step)

    def _less_the_rest(self, v: Tensor) -> Tensor:
        return v if self._others is None else v - self._factor * self._metric.rest * self._others

    def _with_constant_rest(self, v: Tensor, along: Tensor, across: Tensor) -> tuple[Tensor, ...]:
        metric, moved = self._metric, self._factor * self._within
        seen = coordinates(v, self._axes[0])
        within = along * (seen - metric.values * moved)
        correction = within - across * (seen - metric.rest * moved)
        step = across * self._less_the_rest(v) + combination(correction, self._axes[1])
        return step, within, step

    def _with_diagonal_rest(self, v: Tensor, along: Tensor, across: Tensor) -> tuple[Tensor, ...]:
        vectors, pull = self._metric.vectors, self._less_the_rest(v)
        if self._others is None:
            seen = pull_seen = coordinates(v, vectors)
        else:
            seen, pull_seen = coordinates(torch.cat([v, pull]), vectors).chunk(2)
        within = along * (seen - self._factor * self._metric.values * self._within)
        scaled = across * (pull - combination(pull_seen, vectors))
        both = torch.cat([within, coordinates(scaled, vectors)])
        inside, stray = combination(both, vectors).chunk(2)
        return inside + (outside := scaled - stray), within, outside
