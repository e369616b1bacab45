"""A field that is a weighted sum of fixed shapes."""

from typing import NamedTuple

import numpy as np


class Pulses(NamedTuple):
    """Real shapes whose weighted sum is the field, as the kernel takes them."""

    shapes: np.ndarray  # float32, (pulses, points)
    extents: np.ndarray  # (pulses, 2): the range outside which each is zero

    @classmethod
    def of(cls, shapes: np.ndarray) -> "Pulses":
        filled = shapes != 0
        ends = filled.argmax(1), filled.shape[1] - filled[:, ::-1].argmax(1)
        return cls(np.ascontiguousarray(shapes, np.float32), np.stack(ends, 1).astype(np.int64))
