"""A user's y, σ, gaps and sensors, in the one form that the rest of the library takes."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from paladmm.base._ranks import find_ranks
from paladmm.physics._base import Physics, as_physics
from paladmm.physics._named import Layout
from paladmm.physics._per_sample import physics_of_samples
from paladmm.physics._weighted import as_floats, as_sigma, with_gaps
from paladmm.physics.sensors._joined import Arrangement, arrangement_of, flat, is_several, join
from paladmm.physics.sensors._sensors import Sensors


class Readings(NamedTuple):
    """A batch of measurements in the user's units, with the physics that maps tensors to them."""

    physics: Physics
    y: Tensor  # floats, with NaN for a missing reading
    sigma: Tensor | None = None  # shaped like y, where the user has given it

    @property
    def arrangement(self) -> Arrangement:
        return arrangement_of(self.physics)

    def subset(self, samples: Tensor | slice) -> "Readings":
        physics = physics_of_samples(self.physics, samples, len(self.y))
        sigma = None if self.sigma is None else self.sigma[samples]
        return Readings(physics, self.y[samples], sigma)

    def each(self, count: int = 1) -> Iterator["Readings"]:
        """Yields the samples, `count` at a time."""
        return (self.subset(slice(k, k + count)) for k in range(0, len(self.y), count))


def as_readings(
    physics: Any,
    y: Any,
    mask: Any = None,
    sigma: Any = None,
    layout: Layout | None = None,
    shared: bool = False,
) -> Readings:
    """Returns the readings that tensors, arrays or masked arrays of any type stand for.

    For `Sensors`, dicts or tuples are joined into one row for each sample. y may be such rows
    already, if their `layout` is given. Under torchrun, the sensors are `shared` among the ranks.
    """
    physics, has_parts = as_physics(physics), isinstance(sigma, Mapping)
    if isinstance(physics, Sensors) and (is_several(y) or layout is None):
        physics, y = join(physics, y, mask, layout, find_ranks() if shared else None)
        has_parts = is_several(sigma)
    else:
        physics, y = flat(physics, layout), as_floats(with_gaps(y, mask))
    if has_parts:
        sigma = arrangement_of(physics).sigma_row(sigma, y)
    return Readings(physics, y, None if sigma is None else as_sigma(sigma, y))
