"""The directions in which R does not hold x: each parameter, and the level of each field."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ._quadratic import Quadratic

_ROUNDING = 1e-12  # of a row of R, below which its sum is 0


class Levels:
    """The null space N of R among the entries that are not held.

    It has a column of ones for each set of entries that R ties only to each other. With more than
    `most` such sets it has none, and the caller must do without.
    """

    def __init__(
        self, root: scipy.sparse.csr_array, held: np.ndarray, most: float = np.inf
    ) -> None:
        free = np.flatnonzero(~held)
        terms = root[:, free]
        graph = scipy.sparse.block_array([[None, terms.T], [terms, None]], format="csr")
        count, pieces = scipy.sparse.csgraph.connected_components(graph, directed=False)
        is_tied = np.abs(terms.sum(1)) > _ROUNDING * abs(terms).sum(1)
        pieces, of_rows = np.split(pieces, [len(free)])
        members = scipy.sparse.csc_array((np.ones(len(free)), (free, pieces)), (len(held), count))
        floating = np.setdiff1d(pieces, of_rows[is_tied])
        self.members = members[:, floating if len(floating) <= most else floating[:0]]
        self.sizes, self.firsts = (
            self.members.sum(0),
            self.members.indices[self.members.indptr[:-1]],
        )

    def centre(self, columns: np.ndarray) -> np.ndarray:
        """Takes N's part out of vectors in place, and returns them."""
        means = (self.members.T @ columns).T / self.sizes
        columns -= self.members @ means.T
        return columns


class Unpenalised:
    """The data's hold on N.

    One SVD of WJN, with its columns scaled, finds the directions that nothing decides. No step
    moves along those. The others are the columns of N · `basis`, and `effects` is WJ times them.
    """

    def __init__(self, quadratic: Quadratic, levels: Levels) -> None:
        jacobian, weights = quadratic.jacobian, quadratic.weights
        self.levels, members, counts = levels, levels.members, levels.sizes
        effects = weights[:, None] * jacobian.along(members)
        # A level's effect is compared with that of its entries, as theirs may cancel.
        sizes = np.linalg.norm(effects, axis=0)
        tolerance = jacobian.accuracy
        if quadratic.root.nnz:
            tolerance **= 0.5  # a field's many columns add their errors up
            of_entries = np.sqrt(jacobian.sensitivity(weights) @ members)
            is_unseen = (counts > 1) & (sizes <= tolerance * of_entries)
            effects, sizes = effects * ~is_unseen, sizes * ~is_unseen
        self.unseen = members @ ((sizes == 0) & (counts > 1)) > 0
        has_prior = quadratic.precision @ members > 0
        unbound = ~has_prior & (sizes > 0)
        _, values, axes = np.linalg.svd(effects[:, unbound] / sizes[unbound], full_matrices=False)
        is_decided = values > tolerance
        self.unbound = int(is_decided.sum())  # directions that have no prior
        # Of their effects.
        self.log_volume = 2 * np.log(np.r_[values[is_decided], sizes[unbound]]).sum()
        self.basis = np.zeros((len(sizes), self.unbound + has_prior.sum()))
        self.basis[unbound, : self.unbound] = (
            axes[is_decided].T / values[is_decided] / sizes[unbound, None]
        )
        self.basis[has_prior, np.arange(self.unbound, len(self.basis.T))] = 1
        self.effects = effects @ self.basis
        is_open = ~has_prior & (counts == 1)
        is_open[unbound] = 1 - np.square(axes[is_decided]).sum(0) > tolerance**0.5
        self.is_open = members @ is_open > 0

    def prior_rows(self, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Returns the parameters' priors as rows under `effects`, and the residuals of those."""
        roots = np.sqrt(quadratic.precision[self.levels.firsts])
        has_prior = roots > 0
        rows = roots[has_prior, None] * self.basis[has_prior]
        return rows, (roots * quadratic.gap[self.levels.firsts])[has_prior]

    def steps(self, amounts: np.ndarray) -> np.ndarray:
        """Returns the steps in u for columns of amounts of each direction."""
        return self.levels.members @ (self.basis @ amounts)
