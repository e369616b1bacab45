"""The linearised problem by conjugate gradients, with memory that grows as the unknowns do."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ._jacobian import Jacobian
from ._linearised import (
    JITTER,
    Choice,
    Linearised,
    Quadratic,
    Rule,
    Spread,
    descent,
    keeps_stated_noise,
)

PROBES = 3  # random vectors for the traces that choose the weight
_FINAL_PROBES = 32  # for each entry's variance, which so has an error of about 12% of its root
_TOLERANCE, _MOST_STEPS = 1e-3, 600
_DATA_SHARE = 0.03  # of JᵀJ's diagonal in the preconditioner, as few directions hold most of it
_LARGEST_IN_3D = 30_000  # unknowns whose penalty is factorised; its factors grow faster than that
_MOST_TRIALS = 4  # weights, for one Jacobian


class MatrixFree(Linearised):
    """Traces and diagonals are estimated from random vectors, which are the same in every call."""

    rounds = 1

    def __init__(self, jacobian: Jacobian, warm: dict[str, np.ndarray]) -> None:
        self._jacobian, self._warm = jacobian, warm  # the last solutions, from which the next start
        self._sensitivity = np.zeros(0), np.zeros(0)
        self._last: tuple[Quadratic, Spread] | None = None

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._jacobian.times(step[None])[0]

    def transposed(self, residual: np.ndarray) -> np.ndarray:
        return self._jacobian.transposed(residual[None])[0]

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        if not np.array_equal(self._sensitivity[0], weights):
            rows = self._jacobian.transposed(weights * _signs(16, len(weights), seed=1))
            self._sensitivity = weights.copy(), np.square(rows).mean(0)
        return self._sensitivity[1]

    def inverse(
        self, quadratic: Quadratic, weight: float, diagonal: np.ndarray | float = 0.0
    ) -> Callable[[np.ndarray], np.ndarray]:
        solve, last = self._solver(quadratic, weight, diagonal), [self._warm.get("step")]

        def inverse(v: np.ndarray) -> np.ndarray:
            last[0] = self._warm["step"] = solve(v[None], last[0])
            return self._warm["step"][0]

        return inverse

    def _solver(
        self, quadratic: Quadratic, weight: float, diagonal: np.ndarray | float = 0.0
    ) -> Callable[..., np.ndarray]:
        """Returns conjugate gradients as a function of rows of right-hand sides, and a start."""
        sensitivity, penalty = self.sensitivity(quadratic.weights), weight * quadratic.penalty
        own = sensitivity + penalty.diagonal() + quadratic.precision
        prior = penalty + scipy.sparse.diags_array(
            quadratic.precision + diagonal + np.where(own > 0, JITTER * own, 1)
        )
        data, stiffness = _DATA_SHARE * sensitivity, penalty.diagonal()
        near = prior + scipy.sparse.diags_array(
            np.where(stiffness > 0, data.clip(max=stiffness / 4), sensitivity)
        )
        is_3d = near.nnz > 6 * len(own) > 6 * _LARGEST_IN_3D
        near = scipy.sparse.diags_array(near.diagonal()) if is_3d else near
        factors = scipy.sparse.linalg.splu(
            near.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

        def hessian(rows: np.ndarray) -> np.ndarray:
            weighted = quadratic.weights**2 * self._jacobian.times(rows)
            return self._jacobian.transposed(weighted) + rows @ prior

        return functools.partial(_conjugate_gradients, hessian, lambda v: factors.solve(v.T).T)

    def choose(self, quadratic: Quadratic, rule: Rule) -> Choice:
        """MacKay's fixed point: λ‖Rx‖² is s² times the number of directions decided."""
        weight = rule.previous if isinstance(rule.weight, str) else rule.weight
        count, curve = np.count_nonzero(quadratic.weights), []
        unbound = count - quadratic.freedom
        for trial in range(_MOST_TRIALS):
            step, spread = self._step_and_spread(quadratic, weight)
            misfit = quadratic.misfit(quadratic.residual + self.times(step))
            decided = min(spread.leverage @ quadratic.weights**2, count - 0.01)
            spare = count - decided  # 2 of them are the flat prior on the noise's deviation
            variance = max(misfit / max(spare - 2, spare / 10), rule.least_scale**2)
            fits_all = bool(spare < rule.least_spare * count)
            gain = spare * (variance - 1 - np.log(variance))
            variance = 1.0 if keeps_stated_noise(rule, gain, fits_all) else variance
            curve.append([weight, misfit / count, np.nan])
            roughness = np.square(quadratic.root @ (quadratic.gap + step)).sum()
            aim = variance * max(decided - unbound - 1, 0.1) / max(roughness, 1e-300)
            if fits_all and not rule.knows_noise:
                aim = max(aim, weight)
            if rule.weight == "discrepancy" and rule.knows_noise:
                aim = weight * (count / max(misfit, 1e-300)) ** 4
            aim = float(np.clip(aim, *rule.limits)) if isinstance(rule.weight, str) else weight
            is_last = trial == _MOST_TRIALS - 1 or 1 / 1.1 < aim / weight < 1.1
            if is_last or (aim < weight and misfit < rule.least_misfit):
                break
            weight = float(np.clip(aim, weight / 30, weight * 30))
        aim = weight if 1 / 1.1 < aim / weight < 1.1 else aim
        return Choice(weight, float(variance**0.5), aim, weight, np.array(curve))

    def _step_and_spread(self, quadratic: Quadratic, weight: float) -> tuple[np.ndarray, Spread]:
        """Returns the step, and a spread that is good only for its sums."""
        signs = _signs(PROBES, len(quadratic.weights), seed=2)
        pulled = self._jacobian.transposed(quadratic.weights * signs)
        rows = np.concatenate([descent(self, quadratic, weight)[None], pulled])
        start = np.zeros_like(rows)
        start[:1], start[1:] = self._warm.get("step", 0), self._warm.get("probes", 0)
        found = self._solver(quadratic, weight)(rows, start)
        self._warm["step"], self._warm["probes"] = found[:1], found[1:]
        resolution = (found[1:] * pulled).mean(0)
        leverage = np.full(len(signs.T), resolution.sum() / np.square(quadratic.weights).sum())
        spread = Spread(np.square(found[1:]).mean(0), resolution, leverage)
        self._last = quadratic, spread
        return found[0], spread

    def spread(self, quadratic: Quadratic, weight: float, is_final: bool = False) -> Spread:
        if not is_final:
            if self._last is not None and self._last[0] is quadratic:
                return self._last[1]
            return self._step_and_spread(quadratic, weight)[1]
        # H⁻¹(data + prior), with each drawn at its own covariance, is a draw from the posterior.
        solve, sums = self._solver(quadratic, weight), np.zeros((2, len(quadratic.gap)))
        # A draw's cost is about the number of unknowns, which shows if a solve has ended early.
        least, is_sure = 0.9 * len(quadratic.gap) - 4 * (2 * len(quadratic.gap)) ** 0.5, True
        for seed in range(3, 3 + _FINAL_PROBES // (PROBES + 1)):
            sizes = len(quadratic.weights), quadratic.root.shape[0], len(quadratic.gap)
            data, rough, lone = np.split(
                _signs(PROBES + 1, sum(sizes), seed), np.cumsum(sizes)[:2], 1
            )
            data = self._jacobian.transposed(quadratic.weights * data)
            prior = weight**0.5 * rough @ quadratic.root + quadratic.precision**0.5 * lone
            draws = solve(data + prior, None, least)
            is_sure &= bool(((draws * (data + prior)).sum(1) >= least).all())
            sums += np.square(draws).sum(0), (draws * data).sum(0)
        variance, resolution = sums / _FINAL_PROBES
        leverage = self.spread(quadratic, weight).leverage
        return Spread(variance, _smoothed(resolution, quadratic.penalty), leverage, is_sure)


def _signs(count: int, size: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).choice([-1.0, 1.0], (count, size))


def _smoothed(values: np.ndarray, penalty: scipy.sparse.sparray) -> np.ndarray:
    """Returns means over each entry's neighbourhood, as one entry's estimate is mostly noise."""
    neighbours = ((penalty != 0) + scipy.sparse.eye_array(len(values), dtype=bool)).astype(float)
    for _ in range(16):
        values = neighbours @ values / neighbours.sum(1)
    return values


def _conjugate_gradients(
    matrix: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    start: np.ndarray | None,
    least: float = 0.0,
) -> np.ndarray:
    """Solves for several rows at once, which SciPy's cannot, so that the physics gets a batch.

    It stops when ten steps have lowered no row's cost by more than a share of all that they have,
    and each has fallen by at `least` so much.
    """

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first * second).sum(1, keepdims=True)

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

    x, left = np.zeros_like(rows), rows
    if start is not None and start.any():  # at the length that suits these rows
        length = ratio(dot(rows, start), dot(start, product := matrix(start)))
        x, left = length * start, rows - length * product
    direction = precondition(left)
    size, falls = dot(left, direction), [dot(x, rows)]
    for _ in range(_MOST_STEPS):
        length = ratio(size, dot(direction, product := matrix(direction)))
        x, left = x + length * direction, left - length * product
        falls.append(falls[-1] + length * size)
        is_slow = len(falls) > 10 and (falls[-1] - falls[-11] <= _TOLERANCE * falls[-1]).all()
        if is_slow and (falls[-1] >= least).all():
            break
        earlier, size = size, dot(left, conditioned := precondition(left))
        direction = conditioned + ratio(size, earlier) * direction
    return x
