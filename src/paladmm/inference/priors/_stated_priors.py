"""The priors that a user can state for a part of x, and the R of those that are the user's own."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import torch

from paladmm.base._errors import InputError
from paladmm.inference.problem._mesh import Mesh
from paladmm.inference.problem._spelling import terms_of
from paladmm.priors._base import Prior

from ._matern import Matern

HEAVY_TAILED = ("blocky", "sparse")
_NAMES: dict[str, tuple[str, ...]] = dict.fromkeys(("smooth", *HEAVY_TAILED), ())
_NAMES |= {"matern": ("smoothness", "length"), "auto": ()}
_FAINT = 1e-6  # of an operator's rows, for those that close its null space


class Own(NamedTuple):
    """A user's ‖R(x − reference)‖²."""

    root: scipy.sparse.csr_array
    mean: np.ndarray | None = None  # of a Gaussian, which takes no weight


FieldPrior = str | Matern | Own | Prior


def field_prior(given: Any, name: str, mesh: Mesh, is_log: np.ndarray) -> FieldPrior:
    what = f"the prior of {name}"
    if isinstance(given, Prior):
        return given
    if isinstance(given, torch.distributions.MultivariateNormal):
        return _from_gaussian(given, what, is_log)
    if scipy.sparse.issparse(given):
        return Own(_without_null_space(given, what, len(is_log)))
    if not isinstance(given, str):
        raise InputError(
            f"{what} must be one of {', '.join(_NAMES)}, none; a (mean, deviation), a "
            f"MultivariateNormal, a SciPy sparse matrix or a Prior; got {type(given).__name__}"
        )
    (kind, settings), *more = terms_of(given, what, _NAMES | {"none": ()}).items()
    if more or kind == "none":
        raise InputError(f"{what} must be a single one; got {given!r}")
    return Matern.of(settings, mesh) if settings else kind


def _from_gaussian(
    gaussian: torch.distributions.MultivariateNormal, what: str, is_log: np.ndarray
) -> Own:
    mean, lower = (v.double().numpy(force=True) for v in (gaussian.mean, gaussian.scale_tril))
    if mean.shape != is_log.shape:
        raise InputError(f"{what} has shape {mean.shape}, but there are {len(is_log)} real entries")
    if (mean[is_log] <= 0).any():
        raise InputError(f"{what} is in x's units, so its mean must be positive where x is")
    unit = np.where(is_log, mean, 1)
    root = scipy.linalg.solve_triangular(lower, np.diag(unit), lower=True)
    return Own(scipy.sparse.csr_array(root), np.where(is_log, np.log(unit), mean))


def _without_null_space(given: Any, what: str, size: int) -> scipy.sparse.csr_array:
    """Returns R, with faint rows that leave only levels unpenalised, and no slopes."""
    if given.ndim != 2 or given.shape[1] != size:
        raise InputError(f"{what} has shape {given.shape}, but needs a column for {size} entries")
    root = scipy.sparse.csr_array(given)
    if np.iscomplexobj(root) or not np.isfinite(root.data).all() or not root.data.any():
        raise InputError(f"{what} must be real and finite, and not all 0")
    root = root.astype(float)
    root.eliminate_zeros()
    sizes, entries = (
        _FAINT * root.power(2).sum(0) ** 0.5,
        scipy.sparse.eye_array(size, format="csr"),
    )
    first, second = scipy.sparse.csgraph.minimum_spanning_tree(abs(root).T @ abs(root)).nonzero()
    differences = (entries[first] - entries[second]) * np.minimum(sizes[first], sizes[second])[
        :, None
    ]
    return scipy.sparse.vstack([root, differences], format="csr")
