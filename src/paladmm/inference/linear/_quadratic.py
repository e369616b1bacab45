"""The regularised least-squares problem at one point, and what a factorisation of it gives."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.sparse

from paladmm.inference.problem._jacobian import Jacobian

from ._evidence import Choice, Rule


@dataclass(frozen=True)
class Quadratic:
    """Twice the cost of a step δ:

        ‖w · (r + Jδ)‖² + λ‖R(gap + δ)‖² + Σ precision · (gap + δ)²

    where gap = u − reference. R has the fields' penalties, and `precision` the parameters' priors.
    It is in the residuals' own units, so the posterior is exp(−cost / 2s²) for noise of size s.
    """

    jacobian: Jacobian
    residual: np.ndarray
    weights: np.ndarray  # w
    root: scipy.sparse.csr_array  # R
    weight: float  # λ
    gap: np.ndarray
    precision: np.ndarray

    def predicted(self, step: np.ndarray) -> np.ndarray:
        """Returns r + Jδ."""
        return self.residual + self.jacobian.times(step) if step.any() else self.residual

    def misfit(self, residual: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return float(np.square(self.weights * residual).sum())

    def roughness(self, step: np.ndarray) -> float:
        return float(np.square(self.root @ (self.gap + step)).sum())

    def cost(self, step: np.ndarray, residual: np.ndarray | None = None) -> float:
        """Returns the cost with the physics' own residuals after the step, or else with r + Jδ."""
        misfit = self.misfit(self.predicted(step) if residual is None else residual)
        return misfit + self.weight * self.roughness(step) + self.precision @ (self.gap + step) ** 2

    def fall(self, step: np.ndarray) -> float:
        """Returns how much a step lowers the cost."""
        return self.cost(0 * step) - self.cost(step)

    def gradient(self, step: np.ndarray) -> np.ndarray:
        """Returns half the cost's gradient."""
        data, gap = self.weights**2 * self.predicted(step), self.gap + step
        prior = self.weight * (self.root.T @ (self.root @ gap)) + self.precision * gap
        return self.jacobian.transposed(data) + prior

    def curvatures(self) -> np.ndarray:
        """Returns the diagonal of H, which is half the cost's Hessian."""
        prior = self.weight * self.root.power(2).sum(0) + self.precision
        return self.jacobian.sensitivity(self.weights) + prior

    def curvature_only(self) -> Self:
        """Returns the cost δᵀHδ, which has no slope at δ = 0."""
        return replace(self, residual=0 * self.residual, gap=0 * self.gap)

    def squared_length(self, step: np.ndarray) -> float:
        """Returns δᵀHδ, which is s² for a step of one standard error."""
        return self.curvature_only().cost(step)

    def moved(self, step: np.ndarray, residual: np.ndarray) -> Self:
        """Returns the same cost, with the same J, as seen from the end of a step."""
        return replace(self, residual=residual, gap=self.gap + step)

    def damped(self, of_fields: float, of_parameters: np.ndarray) -> Self:
        """Returns the cost plus of_fields · ‖Rδ‖² + Σ of_parameters · δ², but for a constant."""
        weight, precision = self.weight + of_fields, self.precision + of_parameters
        shares = np.full(len(precision), self.weight / weight)
        np.divide(self.precision, precision, out=shares, where=precision > 0)
        return replace(self, weight=weight, precision=precision, gap=shares * self.gap)


class Spread(NamedTuple):
    """The diagonals of H⁻¹ and of H⁻¹JᵀW²J, and how far to believe them."""

    variance: np.ndarray  # infinite where nothing decides an entry
    resolution: np.ndarray
    unseen: np.ndarray  # True for the entries of a field whose level has no effect
    std_error: float = 0.0  # relative
    resolution_error: float = 0.0
    is_sure: bool = True  # False if the variance may be too small


class Factorisation(Protocol):
    """Solves any `Quadratic` of one J, w and R, with some entries of the step held."""

    held: np.ndarray

    def serves(self, quadratic: Quadratic) -> bool:
        """Whether it is accurate at this λ."""
        return True

    def minimum(self, quadratic: Quadratic, start: np.ndarray) -> np.ndarray:
        """Returns the best step whose held entries are those of `start`."""

    def choose(self, quadratic: Quadratic, start: np.ndarray, rule: Rule) -> Choice:
        """Returns λ and the noise's scale, by the evidence."""

    def leverage(self, quadratic: Quadratic) -> np.ndarray:
        """Returns the diagonal of WJH⁻¹JᵀW, which is each reading's share in its own fit."""

    def draws(self, quadratic: Quadratic, count: int, random: np.random.Generator) -> np.ndarray:
        """Returns rows whose covariance is H⁻¹."""

    def root(self, quadratic: Quadratic) -> np.ndarray:
        """Returns rows whose Gram matrix is H⁻¹."""
        raise TypeError("only a whole J gives this")

    def resolution(self, quadratic: Quadratic) -> np.ndarray:
        """Returns the diagonal of H⁻¹JᵀW²J, of which only sums over whole fields need be good."""

    def spread(self, quadratic: Quadratic) -> Spread: ...
