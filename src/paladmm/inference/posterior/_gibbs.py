"""Draws of the linear problem's posterior under heavy tails, by Gibbs sampling.

Each of a field's terms t follows Student's law, and so is Gaussian with a precision w / τ² that has
a Gamma prior. Given those precisions x is Gaussian, and given x each precision is Gamma. The draws
so try edges at all the places that the data allows. The density scales with x, so τ needs no
normalising constant on any mesh.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from paladmm.inference.priors._penalties import Penalty, joint_root
from paladmm.inference.problem._jacobian import Whole
from paladmm.inference.search._assumptions import Assumptions, Linearised

_MOST_UNKNOWNS = 1100  # for a Cholesky factor in each sweep
_MOST_WORK = 4e9  # readings · unknowns²
_FREEDOM_ON_A_LINE = 0.5  # of Student's law, where an edge is one term
_FREEDOM_ELSEWHERE = 1.0  # where it is many
_FIRST_SCALE = 0.1  # τ, over the estimate's RMS term
_LEAST_SCALE = 1e-4  # of the estimate's range, as no field is flatter than rounding
_SWEEPS = 800
_WARM_UP = 200  # of those sweeps
_DRAWS_A_SWEEP = 3


def affords_a_chain(at: Linearised) -> bool:
    is_small = len(at.u) <= _MOST_UNKNOWNS and len(at.residual) * len(at.u) ** 2 <= _MOST_WORK
    return is_small and isinstance(at.jacobian, Whole)


class _Student:
    """One field's terms, at their present precisions."""

    def __init__(self, penalty: Penalty, u: np.ndarray, free: np.ndarray) -> None:
        gap, entries = u[penalty.part.span] - penalty.reference, scipy.sparse.eye_array(len(u))
        self._terms = (penalty.terms @ entries.tocsr()[penalty.part.span][:, free]).tocsr()
        self._at_u, self._rank = penalty.terms @ gap, min(penalty.rank, self._terms.shape[0])
        is_line = len(self._at_u) <= penalty.part.size
        self._freedom = _FREEDOM_ON_A_LINE if is_line else _FREEDOM_ELSEWHERE
        self._range = max(np.ptp(gap), np.abs(self._at_u).max(initial=0)) or 1.0
        self._variance = _FIRST_SCALE**2 * (np.mean(self._at_u**2) or 1.0)
        # Each pair of entries in a term adds to one entry of H.
        own = self._terms.tocoo()
        within = scipy.sparse.csr_array((np.ones(own.nnz), (np.arange(own.nnz), own.row)))
        first, second = (within @ within.T).nonzero()
        self._places, numbers = np.unique(own.col[first] * len(free) + own.col[second], False, True)
        self._pairs = scipy.sparse.csr_array(
            (own.data[first] * own.data[second], (numbers, own.row[first])),
            (len(self._places), len(self._at_u)),
        )
        self._back = self._terms.T.tocsr()

    def add(
        self, hessian: np.ndarray, slope: np.ndarray, step: np.ndarray, random: np.random.Generator
    ) -> None:
        """Draws the precisions for this step, and adds their penalty to a cost."""
        squares = np.square(self._at_u + self._terms @ step)
        for gammas in random.standard_gamma((self._freedom + 1) / 2, (3, len(squares))):
            weights = 2 * gammas / (self._freedom + squares / self._variance)
            variance = weights @ squares / random.chisquare(max(1, self._rank - 1))
            self._variance = max(variance, (_LEAST_SCALE * self._range) ** 2)
        # The tails end near the field's own range, or else an unseen cell would have no variance.
        precisions = (weights / self._variance).clip(self._range**-2)
        hessian.ravel("K")[self._places] += self._pairs @ precisions
        slope += self._back @ (precisions * self._at_u)


def run_chain(
    assumptions: Assumptions, at: Linearised, scale: float, is_fixed: np.ndarray
) -> np.ndarray | None:
    """Returns rows of draws, less u; or None if the data is so exact that float64 cannot hold H."""
    free, random = np.flatnonzero(~is_fixed), np.random.default_rng(0)
    students = [_Student(p, at.u, free) for p in assumptions.penalties if p.has_heavy_tails]
    others = joint_root([p for p in assumptions.penalties if not p.has_heavy_tails], len(at.u))
    quadratic = replace(assumptions.quadratic(at, scale), root=others)
    assert isinstance(quadratic.jacobian, Whole)
    matrix = (quadratic.jacobian.columns(free) * quadratic.weights).T
    residual, variance = quadratic.weights * quadratic.residual, scale**2
    gram, pull = np.asfortranarray(matrix.T @ matrix), residual @ matrix
    priors = quadratic.weight * (others.T @ others) + scipy.sparse.diags_array(quadratic.precision)
    prior_slope = (priors @ quadratic.gap)[free] / variance
    priors = priors.toarray()[np.ix_(free, free)].T / variance
    priors += np.diag(1e-12 * gram.diagonal() / variance + ~(gram + priors).any(0) * 1e-30)
    least_variance = max(assumptions.least_scale**2, 1.0 * assumptions.noise.is_known)
    is_noise_stated = assumptions.noise.is_known and scale == 1
    step, steps = np.zeros(len(free)), []
    for sweep in range(_SWEEPS):
        hessian, slope = gram * (1 / variance), pull / variance + prior_slope
        hessian += priors
        for student in students:
            student.add(hessian, slope, step, random)
        lower, has_failed = lapack.dpotrf(hessian, lower=True, clean=False, overwrite_a=True)
        if has_failed:
            return None
        whitened = lapack.dtrtrs(lower, slope, lower=True)[0][:, None]
        sides = random.standard_normal((len(free), _DRAWS_A_SWEEP)) - whitened
        step, *more = lapack.dtrtrs(lower, sides, lower=True, trans=True)[0].T
        if sweep >= _WARM_UP:
            steps += [step, *more]
        if not is_noise_stated:
            misfit = residual @ residual + step @ (2 * pull + gram @ step)
            variance = max(misfit / random.chisquare(max(1, len(residual) - 1)), least_variance)
    draws = np.zeros((len(steps), len(at.u)))
    draws[:, free] = steps
    return draws
