"""The linear problem by conjugate gradients and random probes, where neither side of J is small.

Memory grows as the unknowns do. The unpenalised directions are eliminated exactly, as in `Exact`,
and the iteration works on what is left. The probes are the same in every call.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from paladmm.inference.problem._jacobian import signs
from paladmm.inference.search._settling import NEGLIGIBLE_MOVE

from ._evidence import Choice, Rule, noise_scale
from ._quadratic import Factorisation, Quadratic, Spread
from ._unpenalised import Levels, Unpenalised
from ._whitening import factorised

BATCH = 4  # right-hand sides at a time: the step, and three probes for the traces
_DRAWS = 32
_RESOLUTION_PROBES = 8
_SMOOTHINGS = 16  # of the resolution over neighbours, which reach about four entries each way
_MOST_STEPS = 600
_TOLERANCE = 1e-3
_FINE_TOLERANCE = 1e-5  # for the resolution, which hangs on directions that cost little
_DATA_SHARE = 0.03  # of JᵀJ's diagonal in the preconditioner, as few directions hold most of it
_LARGEST_IN_3D = 30_000  # unknowns whose penalty is factorised; its factors grow faster than that
_MOST_UNPENALISED = 100  # directions that are eliminated, at a product each
_MOST_TRIALS = 4  # of weights, for one choice
_CLOSE = 1.1  # the ratio between two weights at which a choice ends


def affords_factors(root: scipy.sparse.csr_array) -> bool:
    """Whether the sparse factors of RᵀR stay small: on a line or plane, or in a small volume.

    An entry that is in only one row of R adds nothing to them, as most of a large Matérn's are.
    """
    is_volume = (root.T @ root).nnz > 6 * root.shape[1]
    return not is_volume or (np.bincount(root.indices) > 1).sum() <= _LARGEST_IN_3D


class Randomised(Factorisation):
    def __init__(self, quadratic: Quadratic, held: np.ndarray, warm: dict[str, np.ndarray]) -> None:
        self.held, self._warm = held, warm  # the last solutions, from which the next start
        self._jacobian, self._weights = quadratic.jacobian, quadratic.weights
        self._unpenalised = Unpenalised(
            quadratic, levels := Levels(quadratic.root, held, _MOST_UNPENALISED)
        )
        self._penalty = (quadratic.root.T @ quadratic.root).tocsr()
        self._affords_factors = affords_factors(quadratic.root)
        is_eliminated = levels.members @ (levels.sizes == 1) > 0
        self._is_left = ~held & ~is_eliminated
        self._resolution = np.zeros(len(held))
        self._solved: tuple[Quadratic, np.ndarray] | None = None

    def minimum(self, quadratic: Quadratic, start: np.ndarray) -> np.ndarray:
        """The last choice has usually found it already, at a weight that is as good as the same."""
        if self._solved is not None:
            last, step = self._solved
            is_same = last.residual is quadratic.residual and np.array_equal(
                last.gap, quadratic.gap
            )
            is_same &= np.array_equal(last.precision, quadratic.precision)
            is_same &= np.array_equal(step[self.held], start[self.held])
            if is_same and abs(np.log(last.weight / quadratic.weight)) <= NEGLIGIBLE_MOVE:
                return step.copy()
        return self._with_probes(quadratic, start, 0)

    def choose(self, quadratic: Quadratic, start: np.ndarray, rule: Rule) -> Choice:
        """MacKay's fixed point: λ‖Rx‖² is s² times the number of directions decided."""
        weight = rule.weight if isinstance(rule.weight, float) else quadratic.weight
        count, curve = len(self._weights), []
        is_unbound = self._is_left & (self._penalty.diagonal() + quadratic.precision == 0)
        unbound = self._unpenalised.unbound + int(is_unbound.sum())
        for _ in range(_MOST_TRIALS):
            start = self._with_probes(replace(quadratic, weight=weight), start, BATCH - 1)
            misfit = quadratic.misfit(quadratic.predicted(start))
            decided = min(self._resolution.sum(), count - 0.01)
            freedom = count - decided  # 2 of them are the flat prior on the noise's deviation
            fits_all = bool(freedom < rule.least_freedom * count)
            scale = noise_scale(misfit, max(freedom - 2, freedom / 10), rule, fits_all)
            curve.append([weight, misfit / count, np.nan])
            if not isinstance(rule.weight, str):
                break
            roughness = max(quadratic.roughness(start), 1e-300)
            ratio = scale**2 * max(decided - unbound - 1, 0.1) / roughness / weight
            if rule.weight == "discrepancy" and rule.knows_noise:
                ratio = min(count / max(misfit, 1e-300), 10) ** 4
            elif fits_all and not rule.knows_noise:
                ratio = max(ratio, 1)
            if 1 / _CLOSE < ratio < _CLOSE:
                break
            weight *= float(np.clip(ratio, 1 / 30, 30))
        return Choice(weight, weight, scale, decided, count - unbound, np.array(curve))

    def leverage(self, quadratic: Quadratic) -> np.ndarray:
        """Returns the mean for each reading, as of the last choice."""
        return np.full(len(self._weights), self._resolution.sum() / len(self._weights))

    def resolution(self, quadratic: Quadratic) -> np.ndarray:
        return self._resolution

    def draws(self, quadratic: Quadratic, count: int, random: np.random.Generator) -> np.ndarray:
        solver = _Solver(self, quadratic)
        parts = [self._drawn(solver, quadratic, random)[0] for _ in range(0, count, BATCH)]
        amounts = random.standard_normal((count, solver.directions.shape[1]))
        return np.concatenate(parts)[:count] + amounts @ solver.directions.T

    def _drawn(
        self, solver: "_Solver", quadratic: Quadratic, random: np.random.Generator
    ) -> tuple[np.ndarray, bool]:
        """Returns a batch of draws but for the eliminated directions, and whether it is complete.

        The minimum for noise alone, in the data and in each prior, is a posterior draw. Its cost is
        about the number of unknowns, which shows if a solve has ended early.
        """
        unknowns = self._is_left.sum()
        least = 0.9 * unknowns - 4 * (2 * unknowns) ** 0.5
        counts = np.cumsum([len(solver.axes), quadratic.root.shape[0], len(self.held)])
        data, rough, own = np.split(random.standard_normal((BATCH, counts[-1])), counts[:2], 1)
        prior = quadratic.weight**0.5 * rough @ quadratic.root + quadratic.precision**0.5 * own
        draws, falls = solver.solve(solver.projected(data), prior, least=least)
        return draws, bool((falls >= least).all())

    def spread(self, quadratic: Quadratic) -> Spread:
        solver, random, is_sure = _Solver(self, quadratic), np.random.default_rng(3), True
        variance = np.square(solver.directions).sum(1)
        for _ in range(_DRAWS // BATCH):
            draws, is_complete = self._drawn(solver, quadratic, random)
            variance, is_sure = variance + np.square(draws).sum(0) / _DRAWS, is_sure and is_complete
        resolution, error = self._probed_resolution(solver, quadratic)
        variance[self._unpenalised.is_open | (quadratic.curvatures() == 0)] = np.inf
        unseen = self._unpenalised.unseen
        return Spread(variance, resolution, unseen, (2 * _DRAWS) ** -0.5, error, is_sure)

    def _probed_resolution(
        self, solver: "_Solver", quadratic: Quadratic
    ) -> tuple[np.ndarray, float]:
        """Returns the resolution and its RMS error. Each probe is a checkerboard test in signs."""
        size, rows = len(self.held), []
        for seed in range(_RESOLUTION_PROBES // BATCH):
            probes = signs(BATCH, size, 100 + seed) * ~self.held
            data = self._weights * self._jacobian.times(probes)
            data = np.pad(data, ((0, 0), (0, len(solver.axes) - len(self._weights))))
            rows.append(probes * solver.solve(data, 0 * probes, tolerance=_FINE_TOLERANCE)[0])
        each = np.concatenate(rows).T
        neighbours = ((self._penalty != 0) + scipy.sparse.eye_array(size, dtype=bool)).astype(float)
        for _ in range(_SMOOTHINGS):
            each = neighbours @ each / neighbours.sum(1)[:, None]
        resolution = each.mean(1)
        own = (
            solver.directions * self._jacobian.transposed(solver.effects.T * self._weights).T
        ).sum(1)
        resolution = np.where(self._is_left, resolution, own)
        return resolution, float((each[self._is_left].var(1, ddof=1).mean() / len(each.T)) ** 0.5)

    def _with_probes(self, quadratic: Quadratic, start: np.ndarray, count: int) -> np.ndarray:
        """Returns the minimum. Hutchinson's probes for the traces ride in the same batch."""
        solver, base = _Solver(self, quadratic), start * self.held
        data = np.zeros((1 + count, len(solver.axes)))
        data[0] = -np.concatenate(
            [self._weights * quadratic.predicted(base), self._unpenalised.prior_rows(quadratic)[1]]
        )
        data[1:, : len(self._weights)] = signs(count, len(self._weights), seed=2)
        prior, starts = np.zeros((2, 1 + count, len(base)))
        gap = quadratic.gap + base
        prior[0] = -quadratic.weight * (self._penalty @ gap) - quadratic.precision * gap
        starts[0], starts[1:] = start, self._warm.get("probes", 0) if count else 0
        found, _ = solver.solve(data, prior, starts)
        if count:
            self._warm["probes"] = found[1:]
            pulled = self._jacobian.transposed(self._weights * data[1:, : len(self._weights)])
            self._resolution = (found[1:] * pulled).mean(0)
        self._solved = replace(quadratic, gap=quadratic.gap.copy()), base + found[0]
        return base + found[0]


class _Solver:
    """Minimises ‖WJδ − data‖² + δᵀ(priors)δ − 2 priorᵀδ, for rows of `data` and `prior`.

    The data has one more entry for each eliminated parameter that has a prior.
    """

    def __init__(self, owner: Randomised, quadratic: Quadratic) -> None:
        self._quadratic, self._unpenalised = quadratic, owner._unpenalised
        self._is_left, effects = owner._is_left, owner._unpenalised.effects
        rows, _ = self._unpenalised.prior_rows(quadratic)
        self.axes, triangle = np.linalg.qr(np.vstack([effects, rows]))
        self.directions = self._unpenalised.steps(np.linalg.inv(triangle))
        self.effects = self.axes[: len(effects)]
        penalty = quadratic.weight * owner._penalty
        self._priors = penalty + scipy.sparse.diags_array(quadratic.precision)
        sensitivity, stiffness = (
            quadratic.jacobian.sensitivity(quadratic.weights),
            penalty.diagonal(),
        )
        data = np.where(
            stiffness > 0, np.minimum(_DATA_SHARE * sensitivity, stiffness / 4), sensitivity
        )
        data += np.where(stiffness + data > 0, 1e-12 * stiffness, 1)  # so that it is not singular
        near = (self._priors + scipy.sparse.diags_array(data)).tocsr()[self._is_left][
            :, self._is_left
        ]
        self._factors = factorised(
            near if owner._affords_factors else scipy.sparse.diags_array(near.diagonal())
        )

    def projected(self, data: np.ndarray) -> np.ndarray:
        """Returns rows without what the unpenalised directions can explain."""
        return data - data @ self.axes @ self.axes.T

    def solve(
        self,
        data: np.ndarray,
        prior: np.ndarray,
        start: np.ndarray | None = None,
        least: float = 0.0,
        tolerance: float = _TOLERANCE,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the minima, and how far the iteration has lowered each cost."""

        def hessian(rows: np.ndarray) -> np.ndarray:
            return self._pulled(self._pushed(rows)) + rows @ self._priors * self._is_left

        def precondition(rows: np.ndarray) -> np.ndarray:
            found = np.zeros_like(rows)
            found[:, self._is_left] = self._factors.solve(rows[:, self._is_left].T).T
            return self._unpenalised.levels.centre(found.T).T

        slopes = self._pulled(data) + prior * self._is_left
        start = (
            None if start is None else self._unpenalised.levels.centre((start * self._is_left).T).T
        )
        found = _conjugate_gradients(hessian, precondition, slopes, start, least, tolerance)
        amounts = (data - self._pushed(found)) @ self.axes
        return found + amounts @ self.directions.T, (found * slopes).sum(1)

    def _pushed(self, rows: np.ndarray) -> np.ndarray:
        data = self._quadratic.weights * self._quadratic.jacobian.times(rows)
        return np.pad(data, ((0, 0), (0, len(self.axes) - data.shape[1])))

    def _pulled(self, data: np.ndarray) -> np.ndarray:
        weights = self._quadratic.weights
        weighted = weights * self.projected(data)[:, : len(weights)]
        return self._quadratic.jacobian.transposed(weighted) * self._is_left


def _conjugate_gradients(
    matrix: Callable[[np.ndarray], np.ndarray],
    precondition: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    start: np.ndarray | None,
    least: float,
    tolerance: float,
) -> np.ndarray:
    """Solves for several rows at once, which SciPy's cannot, so that the physics gets a batch.

    It stops when ten steps have lowered no row's cost by more than a share of all that they have,
    and each has fallen by at `least` so much.
    """

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", first, second)[:, None]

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
        # Past the rounding of a solved row, more steps would only add noise.
        length *= length * size > np.finfo(float).eps * falls[-1]
        x, left = x + length * direction, left - length * product
        falls.append(falls[-1] + length * size)
        is_slow = len(falls) > 10 and (falls[-1] - falls[-11] <= tolerance * falls[-1]).all()
        if not length.any() or (is_slow and (falls[-1] >= least).all()):
            break
        earlier, size = size, dot(left, conditioned := precondition(left))
        direction = conditioned + ratio(size, earlier) * direction
    return x
