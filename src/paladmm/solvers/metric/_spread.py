"""Each entry's variance under the Gaussian prior, once the linearised readings are known."""

from torch import Tensor

from paladmm.base._batches import seeded_noise

from ._coordinates import Whitening
from ._geometry import Curvature
from ._metric import Metric

_PROBES = 64
_AT_ONCE = 32  # eigenvectors, as fields


def posterior_variance(whitening: Whitening, curvature: Curvature) -> Tensor:
    """Returns the diagonal of S (I + factor · M)⁻¹ Sᵀ for each sample, in the fields' shape."""
    found = whitening.mean.new_empty(len(curvature.factor), *whitening.mean.shape)
    for metric, rows in curvature.metric.rows.items():
        found[rows] = _variance(whitening, metric, curvature.factor[rows])
    return found


def _variance(whitening: Whitening, metric: Metric, factor: Tensor) -> Tensor:
    """Sums exactly along M's eigenvectors, and over random probes across them."""
    vectors, usual = metric.vectors.T, 1 + metric.rest
    probes = seeded_noise(vectors.new_empty(_PROBES, vectors.shape[1]), 0) / usual.sqrt()
    across = whitening.change(probes - probes @ vectors.T @ vectors).square().mean(0)
    total = (usual / (1 + factor * metric.rest)).mean(1, True) * across.flatten()
    shares = 1 / (1 + factor * metric.values)
    for first in range(0, len(vectors), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        total = total + shares[:, part] @ whitening.change(vectors[part]).square().flatten(1)
    return total.view(len(factor), *whitening.mean.shape)
