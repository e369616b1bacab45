"""The priors of `invert`'s fields, as the quadratic ½ (u − reference)ᵀ P (u − reference)."""

import numpy as np
import scipy.sparse

from paladmm.inference.linear._unpenalised import Levels
from paladmm.inference.problem._unknowns import Part
from paladmm.priors._base import Prior

from ._matern import Matern
from ._stated_priors import HEAVY_TAILED, FieldPrior, Own

_CORNER = 0.006  # of the smooth result's deviation: smaller differences are penalised as squares
_POWER = 0.5  # of a term's size. Total variation has 1, which rounds edges off and lowers them
_REACH = 0.25  # of a field's side, over which it returns to its reference where no data holds it


class Penalty:
    """One field's ½ Σ wᵢ tᵢ², where t has differences of neighbours, its entries, or R's rows.

    For a prior with heavy tails, `reweight` makes this the tangent of Σ |tᵢ|^p / p from above.
    """

    def __init__(self, part: Part, reference: np.ndarray, prior: FieldPrior) -> None:
        assert part.mesh is not None
        self.part, self.prior, self.reference = part, prior, reference
        self.factor = 1.0  # on the weight that all fields share
        self.is_reweighted, self._corner, self._pull = False, 0.0, 0.0
        self._faces: np.ndarray | float = 1.0
        lengths: np.ndarray | float = 1.0
        entries = scipy.sparse.eye_array(part.size, format="csr")
        if isinstance(prior, Matern | Own):
            self.terms = prior.root if isinstance(prior, Own) else part.materns.root(prior)
        elif prior == "sparse" or (isinstance(prior, Prior) and _shrinks_a_constant(part)):
            self.terms = entries
        else:
            self.terms = entries[part.mesh.edges[:, 0]] - entries[part.mesh.edges[:, 1]]
            self._faces, lengths = part.mesh.faces_and_lengths
            if part.has_reference:  # the entries themselves are pulled too
                is_mesh = part.like.ndim == 2 and self.terms.shape[0] > part.size
                side = part.size**0.5 if is_mesh else max(part.like.shape)
                self._pull = (_REACH * side) ** -2
        self._weights = np.ones(self.terms.shape[0]) * self._faces / lengths

    @property
    def has_heavy_tails(self) -> bool:
        return self.prior in HEAVY_TAILED or isinstance(self.prior, Prior)

    @property
    def takes_a_weight(self) -> bool:
        return not (isinstance(self.prior, Own) and self.prior.mean is not None)

    @property
    def rank(self) -> int:
        return self.part.size - len(Levels(self.root(), np.zeros(self.part.size, bool)).sizes)

    def root(self) -> scipy.sparse.csr_array:
        """Returns R, with RᵀR as this field's block of P."""
        rows = [scipy.sparse.diags_array(np.sqrt(self._weights)) @ self.terms]
        if self._pull:
            level = np.sqrt(self._pull / np.mean(1 / self._weights))
            rows.append(level * scipy.sparse.eye_array(self.part.size))
        return np.sqrt(self.factor) * scipy.sparse.vstack(rows, format="csr")

    def value(self, u: np.ndarray) -> float:
        """Returns twice the quadratic penalty."""
        return float(np.square(self.root() @ (u[self.part.span] - self.reference)).sum())

    def reweight(self, u: np.ndarray) -> None:
        if not self.has_heavy_tails:
            return
        gap, before, ends = u[self.part.span] - self.reference, self.value(u), abs(self.terms)
        if not self._corner:
            self._corner = _CORNER * (gap.std() or np.abs(gap).max() or 1.0)
        self._weights = self._faces * (ends @ self._squares(u) ** (_POWER / 2 - 1)) / ends.sum(1)
        if not self.is_reweighted and before:  # so that the shared weight stays about right
            self.factor *= before / self.value(u)
        self.is_reweighted = True

    def _squares(self, u: np.ndarray) -> np.ndarray:
        """Returns the mean t² round each entry, so that an edge costs alike in any direction."""
        squares, ends = (
            np.square(self.terms @ (u[self.part.span] - self.reference)),
            abs(self.terms),
        )
        return squares @ ends / ends.sum(0).clip(1) + self._corner**2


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
