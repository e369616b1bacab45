"""The linear problem by one SVD of the whitened Jacobian, on its smaller side.

A step is δ = δ₀ + Tv + Nc. δ₀ goes to the prior's own minimum, T whitens the penalty, and N has
the directions without one. With B = WJT = U S Vᵀ, C = WJN and φ = λ / (S² + λ), eliminating v
leaves a small least-squares problem in c:

    Σ φ (Uᵀ(r + Cc))² + ‖(1 − UUᵀ)(r + Cc)‖² + the parameters' priors

QR solves that for any λ, so the parameters' condition number is never squared. With its triangle
K and E = (N − TV S / (S² + λ) UᵀC) K⁻¹, the posterior's covariance over s² is

    H⁻¹ = T (BᵀB + λ)⁻¹ Tᵀ + EEᵀ

A large problem whose minimum is wanted at one λ does without the SVD, and takes a Cholesky factor.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from paladmm.inference.problem._jacobian import Whole

from ._evidence import Choice, Fits, Rule, deviance, largest_evidence, noise_scale
from ._quadratic import Factorisation, Quadratic, Spread
from ._unpenalised import Unpenalised
from ._whitening import Whitening

_EPSILON = float(np.finfo(float).eps)
_SMALL = 128  # of B's smaller side: its SVD takes milliseconds
_SAFE = 1e-11  # λ / ‖B‖², above which B's Gram matrix gives five digits, several times as fast
_STRONG = 1e-8  # of the largest S², above which columns of U are orthogonal to eight digits
_VALUES_AT_ONCE = 2**22


def _orthogonalise_weak(left: np.ndarray, strong: int) -> None:
    """Mends the last columns of BV/S in place: dividing by a small S magnifies V's rounding."""
    weak = left[:, strong:] - left[:, :strong] @ (left[:, :strong].T @ left[:, strong:])
    axes, triangle = np.linalg.qr(weak)
    left[:, strong:] = axes * np.sign(triangle.diagonal())


class Exact(Factorisation):
    def __init__(self, quadratic: Quadratic, whitening: Whitening) -> None:
        assert isinstance(quadratic.jacobian, Whole)
        self.held, self._jacobian = whitening.held, quadratic.jacobian
        self._weights = quadratic.weights
        self._unpenalised = Unpenalised(quadratic, whitening.levels)
        self._whitening = whitening
        self._whitened = self._whitening.whitened(self._jacobian)  # Bᵀ
        self._whitened *= self._weights
        self._least_safe = _SAFE * np.einsum("ij,ij->", self._whitened, self._whitened)
        self._by_gram = min(self._whitened.shape) > _SMALL and quadratic.weight > self._least_safe
        self._is_wide = self._whitened.shape[0] > self._whitened.shape[1]
        self._is_decomposed, self._has_solved = False, False

    @cached_property
    def _gram(self) -> np.ndarray:
        """On B's smaller side."""
        side = self._whitened.T if self._is_wide else self._whitened
        return side @ side.T

    def _decompose(self) -> None:
        """Sets U, S², V if that is square, and C along U and outside it."""
        if self._is_decomposed:
            return
        if not self._by_gram:
            square = np.linalg.qr(self._whitened, "r") if self._is_wide else self._whitened
            right, values, left = np.linalg.svd(square, full_matrices=False)
            self._left, self._squares = left.T, values**2
        else:
            squares, right = (values[..., ::-1].copy() for values in np.linalg.eigh(self._gram))
            self._left, self._squares = right, squares.clip(0)
            del self._gram
            if not self._is_wide:  # U lacks the columns whose S is lost in rounding
                self._squares = squares = squares[squares > 10 * _EPSILON * squares[0]]
                self._left = self._whitened.T @ right[:, : len(squares)] / squares**0.5
                _orthogonalise_weak(self._left, (squares > _STRONG * squares[0]).sum())
        self._right, self._is_decomposed = None if self._is_wide else right, True
        self._inside, self._outside = self._split(self._unpenalised.effects)
        self._outside_axes, self._outside_triangle = np.linalg.qr(self._outside)

    def serves(self, quadratic: Quadratic) -> bool:
        return not self._by_gram or quadratic.weight > self._least_safe

    def minimum(self, quadratic: Quadratic, start: np.ndarray) -> np.ndarray:
        centre, residual = self._from_the_prior(quadratic, start)
        is_first = not (self._is_decomposed or self._has_solved)
        if is_first and self._by_gram and self._unpenalised.levels.sizes.min(initial=2) > 1:
            self._has_solved = True
            return centre + self._by_cholesky(quadratic.weight, residual)
        self._decompose()
        inside, outside = self._split(residual)
        weights = np.array([quadratic.weight])
        amounts = self._reduced(quadratic, weights, inside, outside)[0][0]
        pulls = (inside + self._inside @ amounts) / (self._squares + quadratic.weight)
        return centre + self._unpenalised.steps(amounts) - self._smoothed(pulls)

    def _by_cholesky(self, weight: float, residual: np.ndarray) -> np.ndarray:
        """Returns Tv + Nc, where N has only the levels of fields."""
        effects, whitened = self._unpenalised.effects, self._whitened
        factor = scipy.linalg.cho_factor(self._gram + weight * np.eye(len(self._gram)))
        sides = np.column_stack([effects, residual])
        if self._is_wide:
            v = -whitened @ scipy.linalg.cho_solve(factor, sides)
        else:
            v = -scipy.linalg.cho_solve(factor, whitened @ sides)
        left = effects.T @ (sides + whitened.T @ v)  # of what v leaves of each side
        amounts = -np.linalg.solve(left[:, :-1], left[:, -1])
        return self._unpenalised.steps(amounts) + self._whitening.times(v @ np.r_[amounts, 1])

    def fits(
        self, quadratic: Quadratic, start: np.ndarray, prior_scale: float
    ) -> Callable[[np.ndarray], Fits]:
        self._decompose()
        centre, residual = self._from_the_prior(quadratic, start)
        inside, outside = self._split(residual)
        rows, gaps = self._unpenalised.prior_rows(quadratic)
        fixed_roughness = quadratic.roughness(centre)  # that the held entries force
        beyond = outside @ self._outside_axes
        unexplained = np.square(outside - self._outside_axes @ beyond).sum()

        def fits(weights: np.ndarray) -> Fits:
            amounts, triangles = self._reduced(quadratic, weights, inside, outside)
            shares = weights[:, None] / (self._squares + weights[:, None])
            squares = np.square(inside + amounts @ self._inside.T)
            rest = unexplained + np.square(beyond + amounts @ self._outside_triangle.T).sum(1)
            volume = 2 * np.log(np.abs(triangles.diagonal(0, 1, 2))).sum(1) - np.log(shares).sum(1)
            volume += np.square(gaps + amounts @ rows.T).sum(1) / prior_scale**2
            volume -= np.log(np.square(rows).sum(1)).sum()
            # The data decides what neither prior does.
            inverses = np.linalg.inv(triangles)
            by_priors = np.square(rows @ inverses).sum((1, 2))
            by_priors += (shares * (1 - shares) * np.square(self._inside @ inverses).sum(2)).sum(1)
            return Fits(
                misfit=rest + (shares**2 * squares).sum(1),
                cost=rest + (shares * squares).sum(1) + weights * fixed_roughness,
                volume=volume + self._unpenalised.log_volume,
                decided=(1 - shares).sum(1) + amounts.shape[1] - by_priors,
            )

        def in_parts(weights: np.ndarray) -> Fits:
            values = len(weights) * (self._inside.size + 2 * len(rows.T) ** 2)
            parts = np.array_split(weights, min(len(weights), 1 + values // _VALUES_AT_ONCE))
            return Fits(*map(np.concatenate, zip(*map(fits, parts), strict=True)))

        return in_parts

    def choose(self, quadratic: Quadratic, start: np.ndarray, rule: Rule) -> Choice:
        fits = self.fits(quadratic, start, rule.prior_scale)
        count, largest = len(self._weights), self._squares.max(initial=0)
        freedom = int(count - self._unpenalised.unbound)
        if rule.weight is not None and largest > 0:
            accuracy = (100 * _EPSILON) ** (1 if self._by_gram else 2)
            limits = accuracy * largest, largest / _EPSILON**0.25
            return largest_evidence(fits, limits, count, freedom, rule)
        found = fits(np.array([quadratic.weight]))
        misfit, _, _, decided = (values.item() for values in found)
        scale = noise_scale(misfit, (count - decided) * (freedom > 0), rule)
        weight = rule.weight if isinstance(rule.weight, float) else quadratic.weight
        curve = np.array([[weight, misfit / count, np.nan]])
        return Choice(
            weight, weight, scale, decided, freedom, curve, deviance(found, scale, freedom, rule)
        )

    def leverage(self, quadratic: Quadratic) -> np.ndarray:
        return np.square(self.influence(quadratic)).sum(1)

    def influence(self, quadratic: Quadratic) -> np.ndarray:
        """Returns G, where GGᵀ = WJH⁻¹JᵀW takes the weighted readings to their fitted values."""
        _, effects = self._unpenalised_part(quadratic)
        shares = self._squares / (self._squares + quadratic.weight)
        return np.c_[self._left * shares**0.5, effects]

    def draws(self, quadratic: Quadratic, count: int, random: np.random.Generator) -> np.ndarray:
        size = len(self._whitened) + self._unpenalised.effects.shape[1]
        return self._departed(quadratic, random.standard_normal((count, size)).T)

    def root(self, quadratic: Quadratic) -> np.ndarray:
        """Returns rows whose Gram matrix is H⁻¹."""
        size = len(self._whitened) + self._unpenalised.effects.shape[1]
        return self._departed(quadratic, np.eye(size))

    def _departed(self, quadratic: Quadratic, columns: np.ndarray) -> np.ndarray:
        """Returns T (BᵀB + λ)^(−½) v + Ec as a row, for each column of v above c."""
        directions, _ = self._unpenalised_part(quadratic)
        (v, c), axes = np.split(columns, [len(self._whitened)]), self._axes()
        squares = np.pad(self._squares, (0, axes.shape[1] - len(self._squares)))
        own, prior = np.sqrt(squares + quadratic.weight)[:, None], quadratic.weight**0.5
        if self._right is None:
            v = (v - axes @ (axes.T @ v / (own * (own + prior)))) / prior
        else:
            v = axes @ (v / own)
        return (self._whitening.times(v) + directions @ c).T

    def resolution(self, quadratic: Quadratic) -> np.ndarray:
        directions, effects = self._unpenalised_part(quadratic)
        resolution = (directions * self._pulled(effects)).sum(1)
        gains = self._left / (self._squares + quadratic.weight)
        for part in self._parts(len(self._squares)):
            smoothed = self._whitening.times(self._whitened @ gains[:, part])
            resolution += np.einsum("ij,ij->i", smoothed, self._pulled(self._left[:, part]))
        return resolution

    def spread(self, quadratic: Quadratic) -> Spread:
        directions, _ = self._unpenalised_part(quadratic)
        prior = np.zeros(len(self.held)) if self._right is not None else self._whitening.variance()
        variance = np.square(directions).sum(1) + self._penalised_variance(
            self._whitening.times(self._axes()), prior, quadratic.weight
        )
        is_open, unseen = self._unpenalised.is_open, self._unpenalised.unseen
        # No entry is known better than it would be if all the others were.
        is_checked = ~(self.held | is_open | unseen)
        variance[is_checked] = np.maximum(
            variance[is_checked], 1 / quadratic.curvatures()[is_checked]
        )
        return Spread(np.where(is_open, np.inf, variance), self.resolution(quadratic), unseen)

    def _from_the_prior(self, quadratic: Quadratic, start: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns δ₀, and the weighted residuals there."""
        step, root = start * self.held, quadratic.root
        slope = root.T @ (root @ (quadratic.gap + step))
        step = step - self._whitening.times(self._whitening.transposed(slope))
        return step, self._weights * quadratic.predicted(step)

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = self._left.T @ values
        is_complete = len(inside) == len(values)
        return inside, 0 * values if is_complete else values - self._left @ inside

    def _reduced(
        self, quadratic: Quadratic, weights: np.ndarray, inside: np.ndarray, outside: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns c and K for each weight."""
        roots = np.sqrt(weights[:, None] / (self._squares + weights[:, None]))
        rest = np.vstack(
            [
                np.column_stack([self._outside_triangle, outside @ self._outside_axes]),
                np.column_stack(self._unpenalised.prior_rows(quadratic)),
            ]
        )
        filtered = roots[:, :, None] * np.column_stack([self._inside, inside])
        stacked = np.concatenate([filtered, np.broadcast_to(rest, (len(weights), *rest.shape))], 1)
        count = self._inside.shape[1]
        triangles = np.asarray(np.linalg.qr(stacked, "r"))[:, :count]
        amounts = -np.linalg.solve(triangles[:, :, :count], triangles[:, :, count:])[:, :, 0]
        return amounts, triangles[:, :, :count]

    def _unpenalised_part(self, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Returns E and WJE."""
        self._decompose()
        weight, nothing = quadratic.weight, np.zeros(len(self._weights))
        _, (triangle,) = self._reduced(quadratic, np.array([weight]), 0 * self._squares, nothing)
        inverse = np.linalg.inv(triangle)
        pulls = self._inside @ inverse / (self._squares + weight)[:, None]
        directions = self._unpenalised.steps(inverse) - self._smoothed(pulls)
        return directions, weight * self._left @ pulls + self._outside @ inverse

    def _smoothed(self, pulls: np.ndarray) -> np.ndarray:
        """Returns TVS times a vector or columns."""
        if self._right is None:
            return self._whitening.times(self._whitened @ (self._left @ pulls))
        return self._whitening.times(
            self._right[:, : len(pulls)] @ (pulls.T * self._squares**0.5).T
        )

    def _pulled(self, columns: np.ndarray) -> np.ndarray:
        return self._jacobian.transposed(columns.T * self._weights).T

    def _axes(self) -> np.ndarray:
        """Returns V if that is square, and else VS."""
        return self._whitened @ self._left if self._right is None else self._right

    def _penalised_variance(
        self, along: np.ndarray, prior: np.ndarray, weight: float
    ) -> np.ndarray:
        """Returns gᵀ(BᵀB + λ)⁻¹g for rows g, from their products with `_axes` and from gᵀg."""
        squares = np.pad(self._squares, (0, along.shape[1] - len(self._squares)))
        summed = np.einsum("ij,ij,j->i", along, along, 1 / (squares + weight))
        return (prior - summed).clip(0) / weight if self._right is None else summed

    def _parts(self, count: int) -> list[slice]:
        width = max(1, _VALUES_AT_ONCE // len(self.held))
        return [slice(first, first + width) for first in range(0, count, width)]
