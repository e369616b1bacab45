"""Learned thresholds in an undecimated colour DCT."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv_transpose2d, pad

from paladmm.base._errors import require_count

from ._base import soft_threshold
from ._colour import band_by_band, dct_matrix, require_images
from ._learned import LearnedPrior

_LARGEST_PATCH = 32


class ColourFrame(LearnedPrior):
    """Thresholds the 3×size×size DCT of every patch, and averages the overlapping results.

    Each band of each iteration has its own multiple of τ; a patch's mean colour is kept. A grey
    image uses the brightness bands.
    """

    scale_free = True

    def __init__(self, iterations: int, size: int = 4) -> None:
        super().__init__(iterations)
        self._size = require_count("size", size, 2, _LARGEST_PATCH)
        self.tile_halo = 2 * size
        self.log_factors = nn.Parameter(torch.zeros(iterations, 3, size**2 - 1))
        for name, channels in (("_grey_filters", 1), ("_colour_filters", 3)):
            bases = dct_matrix(channels), dct_matrix(size), dct_matrix(size)
            filters = torch.einsum("ac,by,dx->abdcyx", *bases).flatten(1, 2)[:, 1:].flatten(0, 1)
            self.register_buffer(name, filters.contiguous(), persistent=False)

    def forward(self, v: Tensor, tau: Tensor, iteration: int, level: Tensor) -> Tensor:
        require_images("frame", v)
        if v.shape[1] not in (1, 3):
            return band_by_band(self, v, tau, iteration, level)
        channels, border = v.shape[1], self._size - 1
        filters = self.get_buffer("_colour_filters" if channels == 3 else "_grey_filters")
        thresholds = tau * 10 ** self.log_factors[iteration, :channels].view(-1, 1, 1)
        padded = pad(v, [border] * 4, mode="replicate")
        bands = conv2d(padded.contiguous(memory_format=torch.channels_last), filters)
        removed = bands - soft_threshold(bands, thresholds)
        return v - conv_transpose2d(removed, filters / self._size**2, padding=border)
