"""Background, objects and edges: the groups of entries within which intervals are calibrated.

A level that holds only on average can be met by the background alone. Each group gets its own
threshold instead, which is Mondrian conformal prediction.
"""

import torch
from torch import Tensor

from paladmm.base._measured import Measured

from ._standardised import channel_rows

EDGE, OBJECT = 1, 2  # the bits of a region's number. The background has neither.
REGIONS = 4
_MOST_VALUES = 2**20  # from which a limit is found


class Regions(Measured):
    """Sorts the places of planes (B, channels, *grid). Unmeasured, it finds background alone.

    A place is in an object if it is far from the channels' medians, and on an edge if it is far
    from a neighbour. Otsu's method finds both limits.
    """

    names = ("background", "unit", "limits")
    background: Tensor
    unit: Tensor
    limits: Tensor

    def measure(self, batches: list[Tensor]) -> None:
        if batches[0].shape[2:].numel() == 1:  # separate parameters have no places
            return
        rows = channel_rows(batches)
        deviation = rows.std(1, correction=0)
        self.background = rows.median(1).values
        self.unit = deviation.where(deviation > 0, torch.inf)
        columns = zip(*map(self._contrast_and_slope, batches), strict=True)
        pooled = (torch.cat([part.flatten() for part in column]) for column in columns)
        self.limits = torch.stack([_otsu_limit(values) for values in pooled])

    def of(self, planes: Tensor) -> Tensor:
        """Returns each place's region, as (B, 1, *grid)."""
        if not self.limits.numel():
            return torch.zeros_like(planes[:, :1], dtype=torch.uint8)
        contrast, slope = self._contrast_and_slope(planes)
        is_object, is_edge = contrast > self.limits[0], slope > self.limits[1]
        return OBJECT * is_object.byte() + EDGE * is_edge.byte()

    def _contrast_and_slope(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        # A picture of other bands than the measured ones is seen by their mean.
        background, unit = (
            (part if len(part) == planes.shape[1] else part.mean())
            .to(planes)
            .view(-1, *[1] * (planes.ndim - 2))
            for part in (self.background, self.unit)
        )
        values = ((planes - background) / unit).float()
        slope = torch.zeros_like(values[:, :1])
        for axis in range(2, values.ndim):
            steps = _size(values.diff(dim=axis))
            for first in (0, 1):  # a step counts for the places on both of its sides
                side = slope.narrow(axis, first, steps.shape[axis])
                side.copy_(side.maximum(steps))
        return _size(values), slope


def _size(planes: Tensor) -> Tensor:
    return planes.square().mean(1, True).sqrt()


def _otsu_limit(values: Tensor) -> Tensor:
    """Returns the limit between two classes that leaves the least variance within them."""
    if len(values) > _MOST_VALUES:
        generator = torch.Generator().manual_seed(0)
        values = values[torch.randint(len(values), (_MOST_VALUES,), generator=generator)]
    ordered = values.double().sort().values
    below = torch.arange(1, len(ordered), dtype=torch.float64)
    between = (ordered - ordered.mean()).cumsum(0)[:-1].square() / (below * below.flip(0))
    last = int(between.argmax())
    return ordered[last : last + 2].mean().float()
