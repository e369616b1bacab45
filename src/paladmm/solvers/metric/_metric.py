"""The metric M of the x-update, and how it is measured. Samples are rows of real numbers."""

from collections.abc import Callable

import torch
from torch import Tensor

from paladmm.base._measured import Measured

from ._products import combination, coordinates

_NEGLIGIBLE = 1e-2  # an eigenvalue, beside a prior precision of 1
_MOST_ENTRIES = 2**23  # of the eigenvectors
_RANKS = (0, 16, 64, 256)
_SECANTS = 24


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)


class Metric(Measured):
    """M = V diag(values) Vᵀ + P diag(rest) P, where P projects off V's orthonormal columns."""

    names = ("vectors", "values", "rest")
    vectors: Tensor
    values: Tensor
    rest: Tensor

    def times(self, v: Tensor) -> Tensor:
        return self._scaled(v, self.values, self.rest)

    def linear_estimate(self, w: Tensor, noise: Tensor, factor: Tensor) -> Tensor:
        """Returns the estimate of w under a white prior, from linear readings with JᵀJ = factor·M.

        With M for that, it is (M + I)⁻¹(M w + M^½ noise), which is w − (M + I)⁻¹(w − M^½ noise).
        """
        values, rest = factor * self.values, factor * self.rest
        if len(self.rest) > 1:
            error = w - self._scaled(noise, values.sqrt(), rest.sqrt())
            return w - self._scaled(error, 1 / (1 + values), 1 / (1 + rest))

        def error_at(curvature: Tensor, w: Tensor, noise: Tensor) -> Tensor:
            return (w - curvature.sqrt() * noise) / (1 + curvature)

        within = coordinates(torch.cat([w, noise]), self.vectors).chunk(2)
        correction = error_at(values, *within) - error_at(rest, *within)
        return w - error_at(rest, w, noise) - combination(correction, self.vectors)

    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        """Returns (L_x M + ρ)⁻¹v: exact if V is empty or `rest` is constant, always symmetric."""
        return self._scaled(v, 1 / (l_x * self.values + rho), 1 / (l_x * self.rest + rho))

    def _scaled(self, v: Tensor, along: Tensor, across: Tensor) -> Tensor:
        axes = self.vectors
        within = coordinates(v, axes)
        if len(self.rest) == 1:
            return across * v + combination((along - across) * within, axes)
        outside = across * (v - combination(within, axes))
        return outside + combination(along * within - coordinates(outside, axes), axes)

    def with_constant_rest(self) -> "Metric":
        """Returns the metric with the rest's mean, whose products read V half as often."""
        return Metric(vectors=self.vectors, values=self.values, rest=self.rest.mean(0, True))

    def largest(self) -> Tensor:
        """Returns the largest of `values` and `rest`, which is about M's largest eigenvalue."""
        return torch.cat([self.values, self.rest]).max()

    def deviance(self, probes: Tensor) -> Tensor:
        """Returns how unlikely the probes are under M + I: −2 log p, less a constant."""
        (size, rank), one = self.vectors.shape, probes.new_ones(())
        volume = self.values.log1p().sum() + (size - rank) * self.rest.log1p().mean()
        return len(probes) * volume + (probes * self.solve(probes, one, one)).sum()

    def determined(self, rho: Tensor) -> Tensor:
        """Returns how many numbers the data decides, against a prior of precision ρ."""
        size, rank = self.vectors.shape
        shares = [values / (values + rho) for values in (self.values, self.rest)]
        return shares[0].sum(-1, True) + shares[1].mean(-1, True) * (size - rank)


class SampleMetrics:
    """A metric for each sample of a batch. Samples that share one are worked on together."""

    def __init__(self, metrics: list[Metric]) -> None:
        self.metrics, self.rows = metrics, dict[Metric, list[int]]()
        for row, metric in enumerate(metrics):
            self.rows.setdefault(metric, []).append(row)

    def linear_estimate(self, w: Tensor, noise: Tensor, factor: Tensor) -> Tensor:
        return self.by_rows(Metric.linear_estimate, w, noise, factor)

    def solve(self, v: Tensor, l_x: Tensor, rho: Tensor) -> Tensor:
        return self.by_rows(Metric.solve, v, l_x, rho)

    def determined(self, rho: Tensor) -> Tensor:
        return self.by_rows(Metric.determined, rho)

    def largest(self) -> Tensor:
        found = {metric: metric.largest() for metric in self.rows}
        return torch.stack([found[metric] for metric in self.metrics])[:, None]

    def by_rows(self, method: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Calls `method` with each metric, and with its samples' rows of the arguments."""
        if len(self.rows) == 1:
            return method(self.metrics[0], *arguments)
        found = torch.empty_like(arguments[0])
        for metric, rows in self.rows.items():
            found[rows] = method(metric, *(a[rows] if a.ndim else a for a in arguments))
        return found


def principal_axes(rows: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Returns the largest eigenvalues of rowsᵀrows, and its eigenvectors as columns."""
    rows = rows.double()
    is_wide = len(rows) < rows.shape[1]
    values, vectors = torch.linalg.eigh(rows @ rows.T if is_wide else rows.T @ rows)
    count = min(most, int((values > 1e-12 * values[-1]).sum()))
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    return values, rows.T @ (vectors / values.sqrt()) if is_wide else vectors


def exact_metric(jacobian: Tensor, floor: float = _NEGLIGIBLE) -> Metric:
    """Returns JᵀJ."""
    values, vectors = principal_axes(jacobian.cpu(), jacobian.shape[1])
    kept = values > floor
    metric = Metric(vectors=vectors[:, kept], values=values[kept], rest=values.new_zeros(1))
    return metric.to(jacobian)


def measure_metric(probes: Tensor, floor: float = _NEGLIGIBLE) -> Metric:
    """Returns the mean of JᵀJ, from rows Jᵀr for random r of unit variance.

    With few probes for many unknowns, a sample's eigenvalues are far too large. They are then
    measured on held-out probes, which also choose the rank, and a diagonal holds what is left.
    """
    count, size = probes.shape
    if count >= 2 * size:
        return exact_metric(probes / count**0.5, floor)
    held, others = probes[::4].cpu().double(), probes[torch.arange(count) % 4 > 0].cpu()
    _, vectors = principal_axes(others, max(1, _MOST_ENTRIES // size))
    ranks = {min(rank, vectors.shape[1]) for rank in (*_RANKS, size)}
    fits = (_on_axes(vectors[:, :rank], held, 100 * floor) for rank in sorted(ranks))
    return min(fits, key=lambda fit: fit[0])[1].to(probes)


def _on_axes(vectors: Tensor, probes: Tensor, prior: float) -> tuple[float, Metric]:
    """Returns a metric after log det(M + prior), which is least where the probes are likeliest."""
    within = probes @ vectors
    values, free = within.square().mean(0), (1 - vectors.square().sum(1)).clamp(min=1e-6)
    rest = (probes - within @ vectors.T).square().mean(0) / free
    volume = (values + prior).log().sum() + free @ (rest + prior).log()
    return volume.item(), Metric(vectors=vectors, values=values, rest=rest)


class Secants:
    """What each sample's own steps have shown of its curvature, as in L-BFGS."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Tensor, Tensor]] = []

    def add(self, step: Tensor, change: Tensor) -> None:
        """Adds a step and its gradient's `change`, unless they show no positive curvature."""
        curvature = dot(step, change)
        usable = curvature.isfinite() & (curvature > 0)
        self.pairs = [*self.pairs[1 - _SECANTS :], (step.where(usable, 0), change.where(usable, 0))]

    def solve(
        self, v: Tensor, rho: Tensor | float, first_guess: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Returns (H + ρ)⁻¹v for an H that agrees with the pairs, by the two-loop recursion."""
        undone = []
        for step, change in reversed(self.pairs):
            change = change + rho * step
            curvature = dot(step, change)
            inverse = (1 / curvature).where(curvature > torch.finfo(v.dtype).tiny ** 0.5, 0)
            share = inverse * dot(step, v)
            v = v.addcmul(share, change, value=-1)
            undone.append((step, change, inverse, share))
        v = first_guess(v)
        for step, change, inverse, share in reversed(undone):
            v = v.addcmul(step, share - inverse * dot(change, v))
        return v
