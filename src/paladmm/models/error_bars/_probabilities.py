"""A probability for each value that an entry can take, where there are only a few."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, cross_entropy

from paladmm.base._measured import Measured

from ._conformal import sorted_groups
from ._predictors import Example, Predictors
from ._standardised import Standardised

_WINDOWS = (9, 65)  # neighbours, whose distances from the alphabet tell of the local noise
_NUMBERS = 4  # of the predictors': those that every physics has
_HIDDEN, _RATE, _ENTRIES_A_STEP, _ENTRIES_AT_ONCE = 16, 2e-2, 2048, 2**16
_TEMPERATURES = torch.logspace(-0.3, 0.3, 25)
_A_GROUP, _MOST_GROUPS = 128, 8  # signals that are calibrated together


class Probabilities(Measured):
    """The odds of a value fall with its distance d from the estimate as exp(−(d/scale)^power).

    A small network gives the scale and the power. Other signals then set a temperature, at which
    the stated errors are as many as those that occur. They do so in groups, from the least doubtful
    signals to the most, as a few noisy ones would otherwise decide for all.
    """

    names = ("temperature", "doubts")
    temperature: Tensor  # for each group
    doubts: Tensor  # each group's log of the error rate that is stated at a temperature of 1

    def __init__(self, alphabet: Tensor, odds: Tensor) -> None:
        super().__init__()
        self.alphabet, self._log_odds = alphabet.to(torch.complex64), odds.float().log()
        self._unit = self.alphabet.std(correction=0)
        self.inputs = Standardised()
        inputs = _NUMBERS + len(_WINDOWS) + 2
        self.network = nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 2))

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
        stated, observed = [], []
        for predictors, truth in examples:
            logits = self._logits_of(predictors)
            stated.append(torch.stack([_error_rates(logits / t) for t in _TEMPERATURES], 1))
            sent = self.nearest(_as_complex(truth)).flatten(1)
            observed.append((logits.argmax(2) != sent).float().mean(1))
        curves, rates = torch.cat(stated), torch.cat(observed)
        doubts = curves[:, len(_TEMPERATURES) // 2].log()
        groups, self.doubts = sorted_groups(doubts, _A_GROUP, _MOST_GROUPS)
        # Where no error has occurred, the signals do not tell the temperature.
        found = [
            _between(rates[own].mean(), curves[own].mean(0), _TEMPERATURES)
            if rates[own].any()
            else torch.ones(())
            for own in groups
        ]
        self.temperature = torch.stack(found)

    @torch.no_grad()
    def of(self, predictors: Predictors) -> Tensor:
        """Returns a row of probabilities for each entry of each sample, in their order."""
        logits = self._logits_of(predictors)
        found = _between(_error_rates(logits).log(), self.doubts, self.temperature)
        return logits.div_(found[:, None, None]).softmax(2).flatten(0, 1)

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

    def _logits_of(self, predictors: Predictors) -> Tensor:
        """Returns (samples, entries, values), at a temperature of 1."""
        parts = (rows.split(_ENTRIES_AT_ONCE) for rows in self._features(predictors))
        return torch.cat(list(map(self._logits, *parts))).unflatten(0, (len(predictors.values), -1))


def _error_rates(logits: Tensor) -> Tensor:
    """Returns the share of each sample's decisions that these odds expect to be wrong."""
    return (1 - logits.softmax(2).amax(2)).mean(1).clamp(min=1e-12)


def _between(x: Tensor, known: Tensor, values: Tensor) -> Tensor:
    return torch.as_tensor(np.interp(x.numpy(), known.numpy(), values.numpy()), dtype=torch.float32)


def _as_complex(planes: Tensor) -> Tensor:
    return torch.complex(*planes.float().chunk(2, 1))
