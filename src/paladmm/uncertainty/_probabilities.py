"""A probability for each value that an entry can take, where there are only a few."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, cross_entropy

from paladmm.base._measured import Measured

from ._predictors import Example, Predictors
from ._standardised import Standardised

_WINDOWS = (9, 65)  # neighbours, whose distances from the alphabet tell of the local noise
_NUMBERS = 4  # of the predictors': those that every physics has
_HIDDEN, _RATE, _ENTRIES_A_STEP, _ENTRIES_AT_ONCE = 16, 2e-2, 2048, 2**16
_TEMPERATURES = torch.logspace(-0.3, 0.3, 25)


class Probabilities(Measured):
    """The odds of a value fall with its distance d from the estimate as exp(−(d/scale)^power).

    A small network gives the scale and the power. Other signals then set one temperature.
    """

    names = ("temperature",)
    temperature: Tensor

    def __init__(self, alphabet: Tensor, odds: Tensor) -> None:
        super().__init__(temperature=torch.ones(()))
        self.alphabet, self._log_odds = alphabet.to(torch.complex64), odds.float().log()
        self._unit = self.alphabet.std(correction=0)
        self.inputs = Standardised()
        inputs = _NUMBERS + len(_WINDOWS) + 2
        self.network = nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 2))

    def load(self, weights: dict[str, Tensor]) -> None:
        self.load_state_dict(weights)

    def nearest(self, x: Tensor) -> Tensor:
        """Returns the index of each entry's nearest value."""
        parts = x.flatten().split(_ENTRIES_AT_ONCE)
        return torch.cat([self._distances(part).argmin(1) for part in parts]).view(x.shape)

    @torch.enable_grad()
    def learn(self, examples: list[Example], steps: int) -> None:
        x, inputs, sent = self._rows(examples)
        self.inputs.measure([inputs])
        optimizer = torch.optim.Adam(self.network.parameters(), _RATE)
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = _RATE * (1 - step / steps)
            rows = torch.randint(len(x), (_ENTRIES_A_STEP,))
            optimizer.zero_grad()
            cross_entropy(self._logits(x[rows], inputs[rows]), sent[rows]).backward()
            optimizer.step()

    @torch.no_grad()
    def calibrate(self, examples: list[Example]) -> None:
        x, inputs, sent = self._rows(examples)
        logits = torch.cat(list(self._all_logits(x, inputs)))
        losses = torch.stack([cross_entropy(logits / t, sent) for t in _TEMPERATURES])
        self.temperature = _TEMPERATURES[losses.argmin()].clone()

    @torch.no_grad()
    def of(self, predictors: Predictors) -> Tensor:
        """Returns a row of probabilities for each entry of each sample, in their order."""
        parts = self._all_logits(*self._features(predictors))
        return torch.cat([(logits / self.temperature).softmax(1) for logits in parts])

    def _rows(self, examples: list[Example]) -> tuple[Tensor, Tensor, Tensor]:
        x, inputs = zip(*(self._features(example.predictors) for example in examples), strict=True)
        sent = [self.nearest(_as_complex(example.truth)).flatten() for example in examples]
        return torch.cat(x), torch.cat(inputs), torch.cat(sent)

    def _features(self, predictors: Predictors) -> tuple[Tensor, Tensor]:
        x = _as_complex(predictors.estimate).flatten(2)
        gaps = ((x - self.alphabet[self.nearest(x)]) / self._unit).abs().square()
        local = (avg_pool1d(gaps, n, 1, n // 2, count_include_pad=False) for n in _WINDOWS)
        maps = [(mean + 1e-6).log() for mean in (gaps, *local)] + [x.abs() / self._unit]
        whole = predictors.numbers[:, None, None, :_NUMBERS].expand(*x.shape, -1)
        return x.flatten(), torch.cat([torch.stack(maps, -1), whole], -1).flatten(0, 2)

    def _distances(self, x: Tensor) -> Tensor:
        return (x[:, None] - self.alphabet).abs() / self._unit

    def _logits(self, x: Tensor, inputs: Tensor) -> Tensor:
        log_scale, power = self.network(self.inputs(inputs)).split(1, 1)
        logs = (self._distances(x) + 1e-6).log() - (log_scale - 1.5)
        return self._log_odds - (3 * power.sigmoid() * logs).clamp(max=20).exp()

    def _all_logits(self, x: Tensor, inputs: Tensor) -> Iterator[Tensor]:
        return map(self._logits, x.split(_ENTRIES_AT_ONCE), inputs.split(_ENTRIES_AT_ONCE))


def _as_complex(planes: Tensor) -> Tensor:
    return torch.complex(*planes.float().chunk(2, 1))
