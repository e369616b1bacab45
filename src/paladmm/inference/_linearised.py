"""The regularised least-squares problem at one point, and what its two forms share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

JITTER = 1e-12  # of the Hessian's diagonal, so that what nothing determines stays finite
_SIGNIFICANT = 6.6  # a fall in −2 log evidence that chance gives once in a hundred times


@dataclass
class Quadratic:
    """The cost of a step δ, times two:

        ‖w · (r + Jδ)‖² + λ‖R(gap + δ)‖² + Σ precision · (gap + δ)²

    where gap = u − reference. R has the fields' penalties, and `precision` the lone numbers'.
    """

    residual: np.ndarray
    weights: np.ndarray  # w; 0 for a reading that is set aside
    root: scipy.sparse.sparray  # R
    rank: int  # of R
    gap: np.ndarray
    precision: np.ndarray
    scale: float  # of the noise, by whose square `precision` has been multiplied

    @cached_property
    def penalty(self) -> scipy.sparse.sparray:
        """P = RᵀR."""
        return (self.root.T @ self.root).tocsr()

    @property
    def freedom(self) -> int:
        """The number of readings, less that of the unknowns on which there is no prior."""
        unbound = len(self.gap) - self.rank - np.count_nonzero(self.precision)
        return int(np.count_nonzero(self.weights) - unbound)

    def misfit(self, residual: np.ndarray) -> float:
        return np.square(self.weights * residual).sum()

    def cost(self, residual: np.ndarray, step: np.ndarray, weight: float) -> float:
        gap = self.gap + step
        prior = weight * np.square(self.root @ gap).sum() + self.precision @ gap**2
        return float(self.misfit(residual) + prior)


class Rule(NamedTuple):
    """How λ is to be chosen."""

    weight: float | str  # a number, "evidence" or "discrepancy"
    knows_noise: bool
    previous: float  # the last λ
    limits: tuple[float, float]  # on λ
    least_misfit: float  # that one step may aim at
    least_scale: float  # of the noise: that of rounding
    least_spare: float  # share of the readings that must be left over to tell the noise by


class Choice(NamedTuple):
    """λ, and the noise's deviation over the one that the residuals were divided by."""

    weight: float
    scale: float
    aim: float  # the λ that the rule asks for; one step may not go as low
    likeliest: float  # the λ that the evidence would choose
    curve: np.ndarray  # rows of λ, χ² and, if it is known, the log evidence


class Spread(NamedTuple):
    """The diagonals of H⁻¹, of H⁻¹JᵀJ and of JH⁻¹Jᵀ, where H is the cost's Hessian."""

    variance: np.ndarray
    resolution: np.ndarray
    leverage: np.ndarray  # for a reading that is set aside, the variance of its prediction
    is_sure: bool = True  # False if the variance may be too small


class Linearised(Protocol):
    """J at one point, in a form that can minimise a `Quadratic`."""

    rounds: int  # of reweighting, that one Jacobian is worth

    def times(self, step: np.ndarray) -> np.ndarray:
        """Returns Jδ."""

    def transposed(self, residual: np.ndarray) -> np.ndarray:
        """Returns Jᵀr."""

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        """Returns the diagonal of JᵀW²J."""

    def inverse(
        self, quadratic: Quadratic, weight: float, diagonal: np.ndarray | float = 0.0
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the function v ↦ (H + diag(diagonal))⁻¹v."""

    def choose(self, quadratic: Quadratic, rule: Rule) -> Choice: ...

    def spread(self, quadratic: Quadratic, weight: float, is_final: bool = False) -> Spread: ...


def descent(linearised: Linearised, quadratic: Quadratic, weight: float) -> np.ndarray:
    """Returns minus half the cost's gradient at δ = 0."""
    data = linearised.transposed(quadratic.weights**2 * quadratic.residual)
    return (
        -data - weight * (quadratic.penalty @ quadratic.gap) - quadratic.precision * quadratic.gap
    )


def keeps_stated_noise(rule: Rule, gain: float, fits_all: bool) -> bool:
    """Whether σ stands as it was given.

    It does if freeing its scale would `gain` little in −2 log evidence, or would let x fit nearly
    all the readings, which leaves none to tell the noise by.
    """
    return rule.knows_noise and (rule.weight == "discrepancy" or gain < _SIGNIFICANT or fits_all)
