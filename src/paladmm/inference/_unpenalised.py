"""The directions in which R does not hold x: each parameter, and the level of each field."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ._quadratic import Quadratic


class Unpenalised:
    """The null space N of R among the entries that are not held, and the data's hold on it.

    One SVD of WJN, with its columns scaled, finds the directions that nothing decides. No step
    moves along those. The others are the columns of N · `basis`, and `effects` is WJ times them.
    With more than `most` directions it has none, and the caller must do without.
    """

    def __init__(self, quadratic: Quadratic, held: np.ndarray, most: float = np.inf) -> None:
        jacobian, weights = quadratic.jacobian, quadratic.weights
        members = _floating_pieces(quadratic.root, held)
        self.members = members = members if members.shape[1] <= most else members[:, :0]
        self.sizes = members.sum(0)
        effects = weights[:, None] * jacobian.along(members)
        # A level's effect is compared with that of its entries, as theirs may cancel.
        sizes = np.linalg.norm(effects, axis=0)
        tolerance = jacobian.accuracy
        if quadratic.root.nnz:
            tolerance **= 0.5  # a field's many columns add their errors up
            of_entries = np.sqrt(jacobian.sensitivity(weights) @ members)
            is_unseen = (self.sizes > 1) & (sizes <= tolerance * of_entries)
            effects, sizes = effects * ~is_unseen, sizes * ~is_unseen
        self.unseen = members @ ((sizes == 0) & (self.sizes > 1)) > 0
        has_prior = quadratic.precision @ members > 0
        unbound = ~has_prior & (sizes > 0)
        _, values, axes = np.linalg.svd(effects[:, unbound] / sizes[unbound], full_matrices=False)
        is_decided = values > tolerance
        self.unbound = int(is_decided.sum())  # directions that have no prior
        self.basis = np.zeros((len(sizes), self.unbound + has_prior.sum()))
        self.basis[unbound, : self.unbound] = (
            axes[is_decided].T / values[is_decided] / sizes[unbound, None]
        )
        self.basis[has_prior, np.arange(self.unbound, len(self.basis.T))] = 1
        self.effects = effects @ self.basis
        self.firsts = members.indices[members.indptr[:-1]]  # of each direction's entries
        is_open = ~has_prior & (self.sizes == 1)
        is_open[unbound] = 1 - np.square(axes[is_decided]).sum(0) > tolerance**0.5
        self.is_open = members @ is_open > 0

    def prior_rows(self, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Returns the parameters' priors as rows under `effects`, and the residuals of those."""
        roots = np.sqrt(quadratic.precision[self.firsts])
        has_prior = roots > 0
        rows = roots[has_prior, None] * self.basis[has_prior]
        return rows, (roots * quadratic.gap[self.firsts])[has_prior]

    def steps(self, amounts: np.ndarray) -> np.ndarray:
        """Returns the steps in u for columns of amounts of each direction."""
        return self.members @ (self.basis @ amounts)

    def centre(self, columns: np.ndarray) -> np.ndarray:
        """Takes N's part out of vectors in place, and returns them."""
        means = (self.members.T @ columns).T / self.sizes
        columns -= self.members @ means.T
        return columns


def _floating_pieces(root: scipy.sparse.csr_array, held: np.ndarray) -> scipy.sparse.csc_array:
    """Returns a column of ones for each set of entries that R ties only to each other."""
    free = np.flatnonzero(~held)
    terms = root[:, free]
    count, pieces = scipy.sparse.csgraph.connected_components(abs(terms).T @ abs(terms))
    is_tied = abs(terms).T @ np.abs(terms @ np.ones(len(free))) > 0
    is_floating = np.bincount(pieces, is_tied, count) == 0
    members = scipy.sparse.csc_array((np.ones(len(free)), (free, pieces)), (len(held), count))
    return members[:, np.flatnonzero(is_floating)]
