"""Coordinates v in which the fields' penalty is ‖v‖²."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from paladmm.inference.problem._jacobian import Whole

from ._unpenalised import Levels


def factorised(matrix: scipy.sparse.sparray) -> scipy.sparse.linalg.SuperLU:
    """Returns the LU factors of a positive definite matrix, with no pivoting, so that U = DLᵀ."""
    return scipy.sparse.linalg.splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


class Whitening:
    """δ = Tv, where ‖RTv‖ = ‖v‖, and δ has no part that is held or unpenalised.

    With one entry of each floating piece pinned, RᵀR = LDLᵀ. T is L⁻ᵀD^(−½), and then takes each
    piece's mean off, so that it does not matter which entry was pinned.
    """

    def __init__(self, root: scipy.sparse.csr_array, held: np.ndarray) -> None:
        self.root, self.held, self.levels, self._size = root, held, Levels(root, held), len(held)
        is_left = ~held
        is_left[self.levels.firsts] = False
        self._places, self._pivots = np.flatnonzero(is_left), np.zeros(0)
        if is_left.any():
            from . import _triangular  # Numba is slow to import, and parameters do without

            terms = root[:, self._places]
            factors = factorised(terms.T @ terms)
            below = scipy.sparse.tril(factors.L, -1, "csc")
            self._lower, self._kernels = (below.indptr, below.indices, below.data), _triangular
            self._places, self._pivots = (
                self._places[factors.perm_c.argsort()],
                factors.U.diagonal(),
            )

    def times(self, v: np.ndarray) -> np.ndarray:
        """Returns Tv, for a vector or for columns."""
        steps = np.zeros((self._size, *v.shape[1:]))
        if v.size:
            x = np.ascontiguousarray(v.reshape(len(v), -1) / np.sqrt(self._pivots)[:, None])
            self._kernels.solve_transposed(*self._lower, x)
            steps[self._places] = x.reshape(v.shape)
        return self.levels.centre(steps)

    def transposed(self, slopes: np.ndarray) -> np.ndarray:
        """Returns Tᵀg, for a vector or for columns."""
        return self._solved(self.levels.centre(slopes.copy())[self._places])

    def whitened(self, jacobian: Whole) -> np.ndarray:
        """Returns (JT)ᵀ."""
        columns, members = jacobian.columns(self._places), self.levels.members
        if (pieces := members[self._places]).nnz:
            columns -= pieces @ (jacobian.along(members) / self.levels.sizes).T
        return self._solved(columns)

    def variance(self) -> np.ndarray:
        """Returns the diagonal of TTᵀ."""
        variance, shares = np.zeros(self._size), np.zeros(self._size)
        if not len(self._places):
            return variance
        variance[self._places] = self._kernels.inverse_diagonal(
            *_filled(*self._lower), self._pivots
        )
        members, sizes = self.levels.members, self.levels.sizes
        # Each entry's covariance with the mean of its piece, before that mean is taken off.
        x = self._solved((members @ (1 / sizes))[self._places]) / np.sqrt(self._pivots)
        self._kernels.solve_transposed(*self._lower, x[:, None])
        shares[self._places] = x
        return variance - 2 * shares + members @ (shares @ members / sizes)

    def _solved(self, x: np.ndarray) -> np.ndarray:
        """Returns D^(−½)L⁻¹x, and overwrites x."""
        if not x.size:
            return x
        columns = np.ascontiguousarray(x).reshape(len(x), -1)
        self._kernels.solve(*self._lower, columns)
        columns /= np.sqrt(self._pivots)[:, None]
        return columns.reshape(x.shape)


def _filled(starts: np.ndarray, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns L with the zeros put back that SciPy drops where entries cancel.

    In the full pattern, each column's rows are also in the column of its first row.
    """
    size = len(starts) - 1
    lower = scipy.sparse.csc_array((values + 1j, rows, starts), (size, size))
    while True:
        lower.sort_indices()
        columns = np.flatnonzero(np.diff(lower.indptr))
        places = columns, lower.indices[lower.indptr[columns]]
        parents = scipy.sparse.csc_array((np.ones(len(columns)), places), lower.shape)
        fuller = lower + 1j * scipy.sparse.tril(lower.imag @ parents, -1, "csc")
        if fuller.nnz == lower.nnz:
            return lower.indptr, lower.indices, lower.data.real.copy()
        lower = fuller
