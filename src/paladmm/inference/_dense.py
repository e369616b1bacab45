"""The linearised problem with its whole Jacobian, for up to a few thousand unknowns."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ._linearised import JITTER, Choice, Linearised, Quadratic, Rule, Spread, keeps_stated_noise

_DECADE = 20  # weights
_TRIED = np.logspace(-6, 6, 12 * _DECADE + 1)  # times the last weight


class Dense(Linearised):
    """One generalised eigendecomposition gives the step and the evidence for every weight."""

    rounds = 3

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix, self._normal = matrix, (np.zeros(0), np.zeros(0))

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._matrix @ step

    def transposed(self, residual: np.ndarray) -> np.ndarray:
        return residual @ self._matrix

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        return weights**2 @ self._matrix**2

    def _hessian(
        self, quadratic: Quadratic, weight: float, diagonal: np.ndarray | float
    ) -> np.ndarray:
        if not np.array_equal(self._normal[0], quadratic.weights):
            weighted = quadratic.weights[:, None] * self._matrix
            self._normal = quadratic.weights.copy(), weighted.T @ weighted
        hessian = self._normal[1] + weight * quadratic.penalty
        own = hessian.diagonal() + quadratic.precision
        np.fill_diagonal(hessian, np.where(own > 0, own * (1 + JITTER), 1) + diagonal)
        return hessian

    def inverse(
        self, quadratic: Quadratic, weight: float, diagonal: np.ndarray | float = 0.0
    ) -> Callable[[np.ndarray], np.ndarray]:
        factor = scipy.linalg.cho_factor(self._hessian(quadratic, weight, diagonal))
        return lambda v: scipy.linalg.cho_solve(factor, v, check_finite=False)

    def choose(self, quadratic: Quadratic, rule: Rule) -> Choice:
        centre, count = rule.previous, np.count_nonzero(quadratic.weights)
        weights = (centre * _TRIED).clip(*rule.limits) if quadratic.rank else np.ones(1)
        weights = np.unique(weights if isinstance(rule.weight, str) else [*weights, rule.weight])
        misfit, cost, volume, decided = self._for_each(quadratic, centre, weights)
        misfit = np.maximum.accumulate(misfit)
        # −2 log evidence. The 1 and the 2 are flat priors on the prior's and the noise's spread.
        volume -= max(0, quadratic.rank - 1) * np.log(weights)
        freedom = max(1, quadratic.freedom)
        variance = np.maximum(cost / freedom, rule.least_scale**2)
        stated, free = cost + volume, cost / variance + freedom * np.log(variance) + volume
        surprise = free - min(2, freedom - 1) * np.log(variance)
        first = min(int((count - decided < rule.least_spare * count).sum()), len(weights) - 1)
        likeliest = first + int(surprise[first:].argmin())
        scale, gain = float(variance[likeliest] ** 0.5), stated.min() - free[likeliest]
        if keeps_stated_noise(rule, gain * (quadratic.freedom > 0), 0 < first == likeliest):
            likeliest, scale, surprise = int(stated.argmin()), 1.0, stated
        best = likeliest if isinstance(rule.weight, str) else list(weights).index(rule.weight)
        if rule.weight == "discrepancy":  # where noise leaves χ² above 1, λ must not fall to 0
            best = max(int(np.abs(misfit - count * scale**2).argmin()), likeliest - _DECADE)
        chosen = best
        if misfit[best] < rule.least_misfit:
            # If all weights aim too low, the unknowns with no prior do that, and most will do.
            chosen = max(best, int(np.searchsorted(misfit, min(rule.least_misfit, misfit[-1] / 2))))
        weight, aim, evident = weights[[chosen, best, likeliest]].tolist()
        curve = np.stack([weights, misfit / count, -surprise / 2], 1)
        return Choice(weight, scale, aim, evident, curve)

    def _for_each(
        self, quadratic: Quadratic, centre: float, weights: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Returns each weight's misfit, cost, log det H + constant, and the directions decided.

        The lone numbers' priors go with the determinant, as they do not scale with the noise.
        """
        penalty = centre * quadratic.penalty
        # The axes make H at `centre` the identity, and its penalty diag(shares).
        shares, axes = scipy.linalg.eigh(penalty.toarray(), self._hessian(quadratic, centre, 0.0))
        shares, ratios = shares.clip(0, 1)[:, None], weights / centre
        data = self.transposed(quadratic.weights**2 * quadratic.residual)
        data = (data + quadratic.precision * quadratic.gap) @ axes
        prior = penalty @ quadratic.gap @ axes
        curvatures = 1 - shares + ratios * shares
        steps = -axes @ ((data[:, None] + ratios * prior[:, None]) / curvatures)
        misfit = quadratic.weights**2 @ (quadratic.residual[:, None] + self._matrix @ steps) ** 2
        gaps = quadratic.gap[:, None] + steps
        cost = misfit + weights * np.square(quadratic.root @ gaps).sum(0)
        volume = np.log(curvatures).sum(0) + quadratic.precision @ gaps**2 / quadratic.scale**2
        return misfit, cost, volume, ((1 - shares) / curvatures).sum(0)

    def spread(self, quadratic: Quadratic, weight: float, is_final: bool = False) -> Spread:
        covariance = self.inverse(quadratic, weight)(np.eye(len(quadratic.gap)))
        gains = (self._matrix @ covariance) * self._matrix
        return Spread(covariance.diagonal(), quadratic.weights**2 @ gains, gains.sum(1))
