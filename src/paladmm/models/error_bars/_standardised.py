"""A network's inputs at unit size, and within the range that it has been trained on."""

import torch
from torch import Tensor

from paladmm.base._measured import Measured


def channel_rows(batches: list[Tensor]) -> Tensor:
    """Returns all the batches' values, with a row for each place on axis 1."""
    return torch.cat([batch.transpose(0, 1).flatten(1) for batch in batches], 1).double()


class Standardised(Measured):
    """Centres and scales axis 1. It clamps too, as a network's guess beyond its data is wild."""

    names = ("mean", "deviation", "least", "most")
    mean: Tensor
    deviation: Tensor
    least: Tensor
    most: Tensor

    def measure(self, batches: list[Tensor]) -> None:
        rows = channel_rows(batches)
        rows = rows.where(rows.isfinite(), torch.nan)
        rows = rows.where(rows.isfinite(), rows.nanmean(1, True).nan_to_num())
        deviation = rows.std(1, correction=0)
        self.mean = rows.mean(1).float()
        self.deviation = deviation.where(deviation > 1e-5, 1).float()
        self.least, self.most = rows.amin(1).float(), rows.amax(1).float()

    def forward(self, batch: Tensor) -> Tensor:
        mean, deviation, least, most = (
            self.get_buffer(name).view(-1, *[1] * (batch.ndim - 2)) for name in self.names
        )
        return ((batch.clamp(least, most) - mean) / deviation).nan_to_num()
