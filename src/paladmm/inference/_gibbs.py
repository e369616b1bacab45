"""Draws of the linear problem's posterior under heavy tails, by Gibbs sampling.

Each of a field's terms t follows Student's law, and so is Gaussian with a precision w / τ² that has
a Gamma prior. Given those precisions x is Gaussian, and given x each precision is Gamma. The draws
so try edges at all the places that the data allows. The density scales with x, so τ needs no
normalising constant on any mesh.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from scipy.linalg import lapack, solve_triangular

from ._assumptions import Assumptions, Linearised
from ._evidence import Choice
from ._jacobian import Whole
from ._penalties import Penalty, joint_root

_MOST_UNKNOWNS, _MOST_WORK = 1100, 4e9  # for a Cholesky factor in each sweep; readings · unknowns²
_FREEDOM_ON_A_LINE, _FREEDOM_ELSEWHERE = 0.5, 1.0  # where an edge is one term; and where it is many
_FIRST_SCALE = 0.1  # τ, over the estimate's RMS term
_LEAST_SCALE = 1e-4  # of the estimate's range, as no field is flatter than rounding
_WARM_UP = 0.25  # of the sweeps
_CHECKS, _DRAWS_A_SWEEP = 40, 3  # sweeps in which each pattern is left out


class Chain(NamedTuple):
    steps: np.ndarray  # rows of draws, less u
    left_out: np.ndarray  # −2 log of each pattern's density, as the others predict it


def left_out_deviances(residuals: np.ndarray, leverage: np.ndarray, variance: float) -> np.ndarray:
    """Returns −2 log of each one's density in a Gaussian model that is fitted without it."""
    shown = (1 - leverage).clip(1e-13)
    return residuals**2 / variance / shown + np.log(variance / shown)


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
    assumptions: Assumptions,
    at: Linearised,
    choice: Choice,
    is_fixed: np.ndarray,
    sweeps: int,
    patterns: scipy.sparse.csr_array | None = None,
) -> Chain | None:
    """Returns None if the data is so exact that float64 cannot hold H.

    `patterns` are unit rows that combine whitened readings, each of which is left out in turn.
    """
    free, random = np.flatnonzero(~is_fixed), np.random.default_rng(0)
    students = [_Student(p, at.u, free) for p in assumptions.penalties if p.has_heavy_tails]
    others = joint_root([p for p in assumptions.penalties if not p.has_heavy_tails], len(at.u))
    quadratic = replace(assumptions.quadratic(at, choice.scale), root=others)
    assert isinstance(quadratic.jacobian, Whole)
    matrix = (quadratic.jacobian.columns(free) * quadratic.weights).T
    residual, variance = quadratic.weights * quadratic.residual, choice.scale**2
    gram, pull = np.asfortranarray(matrix.T @ matrix), residual @ matrix
    priors = quadratic.weight * (others.T @ others) + scipy.sparse.diags_array(quadratic.precision)
    prior_slope = (priors @ quadratic.gap)[free] / variance
    priors = priors.toarray()[np.ix_(free, free)].T / variance
    priors += np.diag(1e-12 * gram.diagonal() / variance + ~(gram + priors).any(0) * 1e-30)
    is_noise_stated = assumptions.noise.is_known and choice.scale == 1
    count, first = int(np.count_nonzero(quadratic.weights)), round(_WARM_UP * sweeps)
    patterns = scipy.sparse.csr_array((0, len(residual))) if patterns is None else patterns
    matrix, along = patterns @ matrix, patterns @ residual
    step, steps, left_out = np.zeros(len(free)), [], []
    for sweep in range(sweeps):
        hessian, slope = gram * (1 / variance), pull / variance + prior_slope
        hessian += priors
        for student in students:
            student.add(hessian, slope, step, random)
        lower, has_failed = lapack.dpotrf(hessian, lower=True, clean=False, overwrite_a=True)
        if has_failed:
            return None
        whitened = lapack.dtrtrs(lower, slope, lower=True)[0][:, None]
        sides = np.c_[0 * slope, random.standard_normal((len(free), _DRAWS_A_SWEEP))] - whitened
        mean, step, *more = lapack.dtrtrs(lower, sides, lower=True, trans=True)[0].T
        if sweep >= first:
            steps += [step, *more]
        if sweep >= first and not sweep % max(1, (sweeps - first) // _CHECKS):
            rows = solve_triangular(lower, matrix.T, lower=True, check_finite=False)
            leverage = np.einsum("ij,ij->j", rows, rows) / variance
            left_out.append(left_out_deviances(along + matrix @ mean, leverage, variance))
        if not is_noise_stated:
            misfit = residual @ residual + step @ (2 * pull + gram @ step)
            variance = max(misfit / random.chisquare(max(1, count - 1)), assumptions.least_scale**2)
    draws = np.zeros((len(steps), len(at.u)))
    draws[:, free] = steps
    # Left out, a pattern's density is the harmonic mean of those at each sweep's precisions.
    harmonic = scipy.special.logsumexp(np.array(left_out) / 2, 0) - np.log(len(left_out))
    return Chain(draws, 2 * harmonic)
