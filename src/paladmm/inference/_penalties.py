"""The priors of `invert`'s fields, as the quadratic ½ (u − reference)ᵀ P (u − reference)."""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from paladmm.priors._base import Prior

from ._unknowns import Part, Unknowns

_CORNER = 0.006  # of the smooth result's deviation: smaller differences are penalised as squares
_POWER = 0.5  # of a term's size. Total variation has 1, which rounds edges off and lowers them
_REACH = 0.25  # of a field's side, over which it returns to its reference where no data holds it


class Penalty:
    """One field's ½ Σ wᵢ tᵢ², where the terms t are differences of neighbours, or its entries.

    For any prior but "smooth", `reweight` makes this the tangent of Σ |tᵢ|^p / p from above.
    """

    def __init__(self, part: Part, unknowns: Unknowns) -> None:
        self.part, self.factor = part, 1.0  # on the weight that all fields share
        self.reference = unknowns.reference[part.span].copy()
        self.is_reweighted, self._corner, self._pull = False, 0.0, 0.0
        entries, edges = scipy.sparse.eye_array(part.size, format="csr"), part.edges
        if edges is None or (isinstance(part.prior, Prior) and _shrinks_a_constant(part)):
            self._terms, self._ends, self.rank = entries, entries, part.size
        else:
            self._terms = entries[edges[:, 0]] - entries[edges[:, 1]]
            self._ends = abs(self._terms)
            pieces, _ = scipy.sparse.csgraph.connected_components(self._ends.T @ self._ends)
            self.rank = part.size - pieces
        self._weights = np.ones(self._terms.shape[0])
        if part.has_reference and self.rank < part.size:  # the entries themselves are pulled too
            is_mesh = part.like.ndim == 2 and len(self._weights) > part.size
            side = part.size**0.5 if is_mesh else max(part.like.shape)
            self._pull, self.rank = (_REACH * side) ** -2, part.size

    def root(self) -> scipy.sparse.sparray:
        """Returns R, with RᵀR as this field's block of P."""
        rows = [scipy.sparse.diags_array(np.sqrt(self._weights)) @ self._terms]
        if self._pull:
            level = np.sqrt(self._pull / np.mean(1 / self._weights))
            rows.append(level * scipy.sparse.eye_array(self.part.size))
        return np.sqrt(self.factor) * scipy.sparse.vstack(rows, format="csr")

    def value(self, u: np.ndarray) -> float:
        """Returns twice the quadratic penalty."""
        return float(np.square(self.root() @ (u[self.part.span] - self.reference)).sum())

    def true_value(self, u: np.ndarray) -> float:
        """Returns twice the penalty that the quadratic one touches."""
        if not self.is_reweighted:
            return self.value(u)
        shares = self._ends.sum(0) / self._ends.sum(1).max()
        return 2 * self.factor * float(shares @ self._squares(u) ** (_POWER / 2)) / _POWER

    def reweight(self, u: np.ndarray) -> None:
        if self.part.prior == "smooth":
            return
        gap, before = u[self.part.span] - self.reference, self.value(u)
        if not self._corner:
            self._corner = _CORNER * (gap.std() or np.abs(gap).max() or 1.0)
        self._weights = self._ends @ self._squares(u) ** (_POWER / 2 - 1) / self._ends.sum(1)
        if not self.is_reweighted and before:  # so that the shared weight stays about right
            self.factor *= before / self.value(u)
        self.is_reweighted = True

    def _squares(self, u: np.ndarray) -> np.ndarray:
        """Returns the mean t² round each entry, so that an edge costs alike in any direction."""
        squares = np.square(self._terms @ (u[self.part.span] - self.reference))
        return squares @ self._ends / self._ends.sum(0).clip(1) + self._corner**2


def _shrinks_a_constant(part: Part) -> bool:
    """Whether a `Prior` holds the entries themselves small, and not just their differences."""
    assert isinstance(part.prior, Prior)
    constant = part.like.new_ones(part.like.shape) / 2
    found = part.prior.prox(constant, constant.real.new_tensor(0.1))
    return bool((found.abs() < 0.45).all())


def joint_root(penalties: list[Penalty], size: int) -> scipy.sparse.csr_array:
    """Returns R for all the unknowns, with RᵀR = P."""
    entries = scipy.sparse.eye_array(size, format="csr")
    rows = [penalty.root() @ entries[penalty.part.span] for penalty in penalties]
    return scipy.sparse.vstack([entries[:0], *rows], format="csr")
