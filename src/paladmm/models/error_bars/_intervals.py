"""Intervals whose shape a network has learned, and whose level other signals have set."""

import collections
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import neighbourhood_mean
from paladmm.base._errors import InputError, require_number
from paladmm.base._measured import Measured

from ._conformal import signals_needed, sorted_groups, thresholds_by_region
from ._network import ANCHORS, REACH, Lesson, WidthNetwork, network_for, train_widths
from ._predictors import Example, Predictors
from ._regions import REGIONS, Regions
from ._standardised import Standardised, channel_rows

LOWEST_LEVEL, HIGHEST_LEVEL = 0.5, 0.99
_LEVELS = torch.linspace(LOWEST_LEVEL, HIGHEST_LEVEL, 99, dtype=torch.float64)
_LEAST_STRETCH, _MOST_STRETCH = 0.2, 12.0
_A_GROUP, _MOST_GROUPS = 200, 40  # signals of one noise level, that are calibrated together
_SCORES_A_SIGNAL = 4096
_ENTRIES_AT_ONCE = 2**18
_HALO = REACH + 2  # the inputs look at two more neighbours
_FLOOR = 1e-4  # of the values' deviation, under a logarithm


class Intervals(Measured):
    """Gives each entry's distances to its lower and its upper bound.

    A stretch of 1, 2 or 3 takes the widths that the network gives for its three anchor levels, and
    others lie between or beyond those. Calibration finds the stretch for each level, so a higher
    level's interval always holds a lower one's. It does so in each of the estimate's `Regions`, and
    with many signals for each noise level.
    """

    names = ("centre", "unit", "typical", "spreads", "has_places", "stretches", "noises", "signals")
    centre: Tensor  # of each channel's values
    unit: Tensor
    typical: Tensor  # the usual error of each channel or entry, over the unit
    spreads: Tensor  # the training's least, mean and greatest `log_spread`; or empty
    has_places: Tensor
    stretches: Tensor  # (regions, noise levels, _LEVELS)
    noises: Tensor
    signals: Tensor  # how many calibrated it
    network: WidthNetwork

    def __init__(self, has_places: bool) -> None:
        super().__init__(has_places=torch.tensor(float(has_places)))
        self.maps, self.numbers = Standardised(), Standardised()
        self.regions = Regions()

    def _load_from_state_dict(self, weights: Any, *others: Any) -> None:
        self.network = network_for(weights)
        super()._load_from_state_dict(weights, *others)

    def learn(self, examples: list[Example], steps: int) -> None:
        """Trains the widths."""
        shapes = collections.defaultdict(list)
        for example in examples:
            shapes[example.truth.shape[1:]].append(example)
        groups = [_concatenated(group) for group in shapes.values()]
        self._measure(groups)
        inputs = [
            self._inputs(group.predictors, self._places(group.predictors)) for group in groups
        ]
        self.maps.measure([maps[:256] for maps in inputs])
        lessons = []
        for group, maps in zip(groups, inputs, strict=True):
            predictors = group.predictors
            base, errors = self._base(predictors).double(), group.errors().double()
            units = 1 if predictors.slope is None else predictors.slope.double().mean(0)
            # Each channel counts alike, whatever its unit.
            size = units * channel_rows([base / units]).mean(1).view_as(self.unit)
            scaled = ((part / size).float().expand_as(errors) for part in (base, errors))
            lessons.append(Lesson(self.maps(maps), self.numbers(predictors.numbers), *scaled))
        sizes = inputs[0].shape[1], len(self.numbers.mean), len(self.unit), self.unit.ndim - 1
        self.network = WidthNetwork(*sizes)
        train_widths(self.network, lessons, steps)

    def _measure(self, groups: list[Example]) -> None:
        values = channel_rows([group.predictors.values for group in groups])
        shape, deviation = (-1, *[1] * (groups[0].truth.ndim - 2)), values.std(1, correction=0)
        self.centre = values.median(1).values.float().view(shape)
        self.unit = (
            deviation.where(deviation > 0, deviation.max().clamp(min=1e-30)).float().view(shape)
        )
        if (log_spread := groups[0].predictors.log_spread) is not None:
            ends = log_spread.amin(0), log_spread.mean(0), log_spread.amax(0)
            self.spreads = torch.stack(ends).float()
        self.numbers.measure([group.predictors.numbers for group in groups])
        self.typical = torch.ones_like(self.unit)
        if self.spreads.numel():
            self.typical = (self.spreads[1] - self.spreads[1].max()).exp().clamp(min=1e-4)
        errors = [group.errors().abs() / self._base(group.predictors) for group in groups]
        factors = (channel_rows(errors).mean(1) / 2).clamp(min=1e-7).float().view(shape)
        self.typical = self.typical * factors

    def calibrate(self, examples: list[Example]) -> None:
        """Sets the levels. The examples must have trained neither the model nor the widths."""
        count = min(_SCORES_A_SIGNAL, *(example.truth[0].numel() for example in examples))
        self.regions.measure([example.predictors.values for example in examples])
        scores, places = [], []
        for example in examples:
            anchors = torch.cat(list(self._in_strips(example.predictors)), 4)
            needed = _stretch_to_cover(anchors, example.errors())
            regions = self.regions.of(example.predictors.values).expand_as(needed)
            chosen = torch.randperm(needed[0].numel())[:count]
            scores.append(needed.flatten(1)[:, chosen])
            places.append(regions.flatten(1)[:, chosen])
        noises = torch.cat([example.predictors.noise for example in examples])
        groups, self.noises = sorted_groups(noises, _A_GROUP, _MOST_GROUPS)
        rows, regions = torch.cat(scores), torch.cat(places)
        found = torch.stack(
            [thresholds_by_region(rows[own], _LEVELS, regions[own], REGIONS) for own in groups], 1
        )
        # Where most entries are exact, no width at all would do on average, and be of no use.
        self.stretches = found.clamp(_LEAST_STRETCH, _MOST_STRETCH).float()
        self.signals = torch.tensor(float(len(rows)))

    def supports(self, level: float) -> bool:
        return int(self.signals) >= signals_needed(level)

    def require(self, level: Any) -> float:
        if not LOWEST_LEVEL <= (level := require_number("level", level)) <= HIGHEST_LEVEL:
            raise InputError(f"level must be from {LOWEST_LEVEL} to {HIGHEST_LEVEL}, got {level:g}")
        if not self.supports(level):
            raise InputError(
                f"a {100 * level:g}% interval needs {signals_needed(level)} validation signals to "
                f"calibrate it, but this model had {int(self.signals)}; ask for a lower level, or "
                f"train with more (data.val_fraction or data.val_size)"
            )
        return level

    def distances(self, predictors: Predictors, levels: list[float]) -> Tensor:
        """Returns (levels, below and above, B, channels, *grid), in the user's units."""
        noises, regions = predictors.noise, self.regions.of(predictors.values)
        tables, parts, start = [self._stretches_at(level, noises) for level in levels], [], 0
        for anchors in self._in_strips(predictors):
            own = regions[:, :, start : (start := start + anchors.shape[4])].long()
            stretches = (table.gather(1, own.flatten(1)).view(own.shape) for table in tables)
            parts.append(torch.stack([_stretched(anchors, s).transpose(0, 1) for s in stretches]))
        return torch.cat(parts, 4) + predictors.rounding()

    def _stretches_at(self, level: float, noises: Tensor) -> Tensor:
        """Returns a row for each sample's noise, with a column for each region."""
        levels, known = _LEVELS.numpy(), self.noises.numpy()
        columns = [
            np.interp(noises.numpy(), known, [np.interp(level, levels, row) for row in rows])
            for rows in self.stretches.numpy()
        ]
        return torch.from_numpy(np.stack(columns, 1))

    @torch.no_grad()
    def _in_strips(self, predictors: Predictors) -> Iterator[Tensor]:
        """Yields the anchors' widths along the grid's first axis, so that memory stays bounded."""
        count, channels, length, *others = predictors.values.shape
        places = self._places(predictors)
        strip = max(8 * _HALO, _ENTRIES_AT_ONCE // (count * math.prod(others)))
        numbers = self.numbers(_padded(predictors.numbers, len(self.numbers.mean)))
        if predictors.log_spread is not None:
            strip = length  # such a model has been trained on whole signals of this size
        for start in range(0, length, strip):
            first, end = max(0, start - _HALO), start + strip + _HALO
            values, own = predictors.values[:, :, first:end], places[:, :, first:end]
            if channels == len(self.unit):
                found = self._widths(predictors._replace(values=values), own, numbers)
            else:  # each channel alone stands for all of those that were trained on
                alone = (v.expand(-1, len(self.unit), *v.shape[2:]) for v in values.split(1, 1))
                each = [self._widths(predictors._replace(values=v), own, numbers) for v in alone]
                found = torch.cat([widths.mean(3, True) for widths in each], 3)
            yield found[:, :, :, :, start - first : start - first + strip]

    def _widths(self, predictors: Predictors, places: Tensor, numbers: Tensor) -> Tensor:
        widths = self.network(self.maps(self._inputs(predictors, places)), numbers)
        widths = widths * self._base(predictors)[:, None, None]
        if predictors.log_spread is None or predictors.slope is None:
            return widths
        # More noise or gaps than in training: the learned prior is not trusted to make up for them.
        excess = ((2 * predictors.log_spread).exp() - (2 * self.spreads[2]).exp()).relu().sqrt()
        normal = torch.special.ndtri((1 + torch.tensor(ANCHORS)) / 2)
        normal = normal.view(-1, *[1] * self.unit.ndim)
        return widths.hypot((excess * predictors.slope)[:, None, None] * normal)

    def _places(self, predictors: Predictors) -> Tensor:
        grid = predictors.values.shape[2:]
        if not self.has_places:
            return torch.zeros(1, 0, *grid)
        axes = (torch.linspace(-1, 1, size) for size in grid)
        return torch.stack(torch.meshgrid(*axes, indexing="ij"))[None]

    def _inputs(self, predictors: Predictors, places: Tensor) -> Tensor:
        values = ((predictors.values - self.centre) / self.unit).float()
        detail = values - neighbourhood_mean(values)
        maps = [values.asinh(), (values.abs() + _FLOOR).log(), (10 * detail).asinh()]
        maps += [(neighbourhood_mean(detail.abs()) + _FLOOR).log(), places]
        for axis in range(2, values.ndim):
            steps = values.diff(dim=axis, prepend=values.narrow(axis, 0, 1))
            maps += [(10 * steps).asinh(), (steps.abs() + 100 * _FLOOR).log()]
        if predictors.pull is not None:
            maps += [self.spreads[1:2], predictors.pull.float().asinh()]
        return torch.cat([part.expand(len(values), *part.shape[1:]) for part in maps], 1)

    def _base(self, predictors: Predictors) -> Tensor:
        """Returns a first guess of the error, which follows the noise and the gaps."""
        base = (self.unit * self.typical)[None]
        if predictors.log_spread is not None and predictors.slope is not None:
            least, usual, most = self.spreads
            return (
                base * predictors.slope * (predictors.log_spread.clamp(least, most) - usual).exp()
            )
        excess = (predictors.numbers[:, 0] - self.numbers.most[0]).nan_to_num().clamp(min=0).exp()
        return base * excess.view(-1, *[1] * self.unit.ndim)


def _concatenated(examples: list[Example]) -> Example:
    columns: Any = zip(*(example.predictors for example in examples), strict=True)
    parts: Any = (None if column[0] is None else torch.cat(column) for column in columns)
    return Example(Predictors(*parts), torch.cat([example.truth for example in examples]))


def _padded(numbers: Tensor, count: int) -> Tensor:
    """Returns `count` columns. Another physics than the training's may give fewer or more."""
    return torch.nn.functional.pad(numbers, (0, count - numbers.shape[1]), value=math.nan)


def _stretched(anchors: Tensor, stretch: Tensor) -> Tensor:
    """Returns the widths at each place's stretch, from those at the anchors on axis 2."""
    count, stretch = len(ANCHORS), stretch.to(anchors)[:, None, None]
    numbers = torch.arange(1, count + 1).view(count, *[1] * (anchors.ndim - 3))
    shares = (1 - (stretch.clamp(max=count) - numbers).abs()).relu()
    return (anchors * (shares * (stretch - count).relu().exp())).sum(2)


def _stretch_to_cover(anchors: Tensor, errors: Tensor) -> Tensor:
    """Returns the inverse of `_stretched`, for each entry's own error."""
    ends = anchors[:, 1].where(errors[:, None] > 0, anchors[:, 0]).double()
    starts, sizes = torch.cat([0 * ends[:, :1], ends[:, :-1]], 1), errors.abs()[:, None]
    within = ((sizes - starts) / (ends - starts).clamp(min=1e-300)).clamp(0, 1).sum(1)
    return within + (sizes[:, 0] / ends[:, -1]).log().clamp(min=0)
