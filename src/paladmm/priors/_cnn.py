"""A small residual CNN as the denoiser."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from paladmm.base import _limits
from paladmm.base._batches import per_sample
from paladmm.base._errors import require_count

from ._colour import band_by_band, dct_matrix, require_images
from ._learned import LearnedPrior, require_weights

_TYPICAL_NOISE = 0.03  # brings the network's inputs and outputs near unit scale


class ResidualCNN(LearnedPrior):
    """The denoiser v − τ·net(v). One network takes the iteration and the noise level as inputs.

    It works in brightness and colour channels, so that a grey image is one without colour.
    """

    scale_free = True

    def __init__(self, iterations: int, layers: int = 6, width: int = 40) -> None:
        super().__init__(iterations)
        hidden = require_count("layers", layers, 2, _limits.LAYERS) - 1
        self.tile_halo = 2 * layers
        inputs = [6] + [require_count("width", width, 1, _limits.CHANNELS)] * (hidden - 1)
        require_weights(hidden * width * (9 * width + iterations))
        self.hidden = nn.ModuleList(nn.Conv2d(n, width, 3, padding=1, bias=False) for n in inputs)
        self.output = nn.Conv2d(width, 3, 3, padding=1, bias=False)
        nn.init.zeros_(self.output.weight)
        self.biases = nn.Parameter(torch.zeros(iterations, hidden, width))
        self.noise_slopes = nn.Parameter(torch.zeros(hidden, width))
        self.register_buffer("_opponents", dct_matrix(3), persistent=False)

    def forward(self, v: Tensor, tau: Tensor, iteration: int, level: Tensor) -> Tensor:
        require_images("CNN", v)
        if v.shape[1] not in (1, 3):
            return band_by_band(self, v, tau, iteration, level)
        opponents = self.get_buffer("_opponents")
        mixing = opponents if v.shape[1] == 3 else torch.eye(3, 1).to(opponents)
        image = (mixing @ (v - 0.5).flatten(2)).unflatten(2, v.shape[2:])
        detail = image - avg_pool2d(pad(image, [1] * 4, mode="replicate"), 3, stride=1)
        noise = _TYPICAL_NOISE * 10 ** per_sample(level, v)

        features = torch.cat([detail / (_TYPICAL_NOISE * noise).sqrt(), image], 1)
        features = features.contiguous(memory_format=torch.channels_last)
        biases = self.biases[iteration] + level[:, None, None] * self.noise_slopes
        for index, layer in enumerate(self.hidden):
            activation = layer(features).add_(biases[:, index, :, None, None]).relu_()
            features = features + activation if index else activation
        residual = mixing.T @ self.output(features).contiguous().flatten(2)
        return v - tau * noise * residual.view(v.shape)
