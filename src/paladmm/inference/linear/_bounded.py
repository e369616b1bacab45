"""The minimum of a `Quadratic` within bounds, by an active set.

Some entries are held at their bounds, and a factorisation gives the minimum in the free ones. It is
the minimum in the whole box if no free entry is outside, and no held one is pulled inwards.
"""

import numpy as np
import scipy.optimize

from paladmm.inference.problem._jacobian import Whole

from ._exact import Exact
from ._quadratic import Factorisation, Quadratic
from ._randomised import Randomised
from ._whitening import Whitening

MOST_EXCHANGES = 30  # of the held entries, each of which takes a factorisation
_DESCENT_STEPS = 100


class Box:
    """Bounds on u, and the last factorisation, which is kept while it serves."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper, self.is_fixed = lower, upper, lower == upper
        self._last: tuple[Quadratic, Factorisation] | None = None
        self._whitening: Whitening | None = None  # which serves any J and any noise
        self._warm = dict[str, np.ndarray]()

    @classmethod
    def unbounded(cls, is_fixed: np.ndarray) -> "Box":
        """Returns a box in which only the fixed entries are held."""
        return cls(np.where(is_fixed, 0, -np.inf), np.where(is_fixed, 0, np.inf))

    def factorised(self, quadratic: Quadratic, held: np.ndarray) -> Factorisation:
        if self._last is not None:
            made_for, factored = self._last
            is_same = made_for.jacobian is quadratic.jacobian and made_for.root is quadratic.root
            is_same = is_same and np.array_equal(made_for.weights, quadratic.weights)
            if is_same and np.array_equal(factored.held, held) and factored.serves(quadratic):
                return factored
            del made_for, factored
        self.forget()
        if isinstance(quadratic.jacobian, Whole):
            last = self._whitening
            if not (last and last.root is quadratic.root and np.array_equal(last.held, held)):
                self._whitening = last = Whitening(quadratic.root, held)
            factored = Exact(quadratic, last)
        else:
            factored = Randomised(quadratic, held, self._warm)
        self._last = quadratic, factored
        return factored

    def forget(self) -> None:
        """Frees the last factorisation's memory."""
        self._last = None

    def active(self, quadratic: Quadratic, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Returns which entries a step leaves fixed, or at a bound and pulled outwards."""
        at_lower, at_upper = step <= self.lower - u, step >= self.upper - u
        if not ((at_lower | at_upper) & ~self.is_fixed).any():
            return self.is_fixed
        slope = quadratic.gradient(step)
        return self.is_fixed | (at_lower & (slope > 0)) | (at_upper & (slope < 0))

    def moved(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Returns u + step, exactly on the bounds that the step goes to."""
        point = np.where(step <= self.lower - u, self.lower, u + step)
        return np.where(step >= self.upper - u, self.upper, point).clip(self.lower, self.upper)

    def minimum(
        self,
        quadratic: Quadratic,
        u: np.ndarray,
        start: np.ndarray,
        held: np.ndarray,
        tolerance: float,
        exchanges: int = MOST_EXCHANGES,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the best step from u, to a `tolerance` in the cost, and the entries it holds."""
        lower, upper, step = self.lower - u, self.upper - u, start
        for _ in range(exchanges):
            target = self.factorised(quadratic, held).minimum(quadratic, step)
            inside = target.clip(lower, upper)
            if np.array_equal(inside, target) and np.array_equal(held, self.is_fixed):
                return target, held
            # No point of the box lies below that minimum, but for what releasing gains.
            least = quadratic.cost(target)
            if (released := held & ~self.active(quadratic, u, target)).any():
                curvatures = quadratic.curvatures()[released].clip(1e-300)
                least -= (quadratic.gradient(target)[released] ** 2 / curvatures).sum()
            before, after = quadratic.cost(step), quadratic.cost(inside)
            step = inside if after <= before else step
            if min(before, after) - least <= tolerance:
                break
            step = self._descended(quadratic, step, lower, upper, tolerance)
            held = self.active(quadratic, u, step)
            if before - quadratic.cost(step) <= tolerance:
                break
        return step, self.active(quadratic, u, step)

    def _descended(
        self,
        quadratic: Quadratic,
        step: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """Returns a lower point, by L-BFGS-B. It changes many bounds for a few products each."""
        curvatures = quadratic.curvatures()
        unit = np.sqrt(tolerance / np.where(curvatures > 0, curvatures, np.inf))
        unit = np.where(unit > 0, unit, 1)
        slope = quadratic.gradient(step)
        flat = quadratic.curvature_only()

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            change = flat.gradient(z * unit)
            value = (z * unit) @ (slope + change / 2)
            return value / tolerance, (slope + change) * unit / tolerance

        below, above = (lower - step) / unit, (upper - step) / unit
        found = scipy.optimize.minimize(
            cost,
            0 * step,
            method="L-BFGS-B",
            jac=True,
            bounds=scipy.optimize.Bounds(below, above),
            options={"maxiter": _DESCENT_STEPS, "gtol": 1e-4, "ftol": 0},
        )
        # An entry goes onto its bound if a step down its own slope would take it there.
        reached, moved = found.x - found.jac, (step + found.x * unit).clip(lower, upper)
        return np.where(reached <= below, lower, np.where(reached >= above, upper, moved))
