"""The small network that foretells an estimate's error, and how it is trained."""

import copy
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

ANCHORS = (0.5, 0.9, 0.99)  # the levels whose widths it gives
_DILATIONS = (1, 2, 4)
REACH = 1 + sum(_DILATIONS)  # entries that each width depends on, to either side
_WIDTH, _RATE, _DECAY = 24, 1.2e-2, 1.0
_ENTRIES_A_STEP = {1: 2048, 2: 8192, 3: 8192}  # by the grid's number of axes
_CHECKS = 10  # on the held-out samples


class WidthNetwork(nn.Module):
    """Gives (B, below and above, ANCHORS, channels, *grid), growing along the anchors."""

    def __init__(self, maps: int, numbers: int, channels: int, dims: int) -> None:
        super().__init__()
        layer, outputs = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[dims - 1], 2 * len(ANCHORS) * channels
        self.entry = layer(maps, _WIDTH, 3, padding=1)
        self.hidden = nn.ModuleList(
            layer(_WIDTH, _WIDTH, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.output = layer(_WIDTH, outputs, 1)
        self.numbers = nn.Sequential(
            nn.Linear(numbers, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH + outputs)
        )
        for last in (self.output, self.numbers[-1]):
            for weight in last.parameters():
                nn.init.zeros_(weight)

    def forward(self, maps: Tensor, numbers: Tensor) -> Tensor:
        shifts = self.numbers(numbers).view(len(maps), -1, *[1] * (maps.ndim - 2))
        maps = maps.contiguous(memory_format=torch.channels_last) if maps.ndim == 4 else maps
        features = (self.entry(maps) + shifts[:, :_WIDTH]).relu()
        for layer in self.hidden:
            features = features + layer(features).relu()
        logs = (self.output(features) + shifts[:, _WIDTH:]).clamp(-15, 15)
        return logs.exp().unflatten(1, (2, len(ANCHORS), -1)).cumsum(2)


def network_for(weights: dict[str, Tensor]) -> WidthNetwork:
    """Returns an untrained network of the shape that these weights of `Intervals` have."""
    entry, numbers = weights["network.entry.weight"], weights["network.numbers.0.weight"]
    channels = len(weights["network.output.weight"]) // (2 * len(ANCHORS))
    return WidthNetwork(entry.shape[1], numbers.shape[1], channels, entry.ndim - 2)


class Lesson(NamedTuple):
    """Samples of one shape. The widths that are sought are the network's times `base`."""

    maps: Tensor
    numbers: Tensor
    base: Tensor
    errors: Tensor


def _quantile_losses(network: WidthNetwork, lesson: Lesson) -> tuple[Tensor, Tensor]:
    """Returns each entry's loss, which is least at the true quantiles, and its middle width."""
    widths = network(lesson.maps, lesson.numbers) * lesson.base[:, None, None]
    beyond = torch.stack([-lesson.errors, lesson.errors], 1)[:, :, None] - widths
    tails = (1 - widths.new_tensor(ANCHORS)).view(-1, *[1] * (lesson.errors.ndim - 1)) / 2
    losses = ((tails * widths + beyond.relu()) / tails.sqrt()).sum((1, 2))
    return losses, widths[:, :, 1].sum(1).detach()


def _drawn(lessons: list[Lesson]) -> Lesson:
    """Returns some samples of one shape, cropped if they are large."""
    sizes = torch.tensor([len(lesson.maps) for lesson in lessons], dtype=torch.float32)
    maps, numbers, base, errors = lessons[int(sizes.multinomial(1))]
    grid = maps.shape[2:]
    entries = _ENTRIES_A_STEP[len(grid)]
    side = round((entries / 8) ** (1 / len(grid)))
    rows = torch.randint(len(maps), (min(64, entries // math.prod(min(side, n) for n in grid)),))
    if max(grid) <= side:
        return Lesson(maps[rows], numbers[rows], base[rows], errors[rows])
    corners = ([int(torch.randint(max(1, n - side + 1), ())) for n in grid] for _ in rows)
    windows = [
        (row, slice(None), *(slice(first, first + side) for first in corner))
        for row, corner in zip(rows.tolist(), corners, strict=True)
    ]
    maps, base, errors = (torch.stack([part[w] for w in windows]) for part in (maps, base, errors))
    return Lesson(maps, numbers[rows], base, errors)


@torch.no_grad()
def _held_out_loss(network: WidthNetwork, lessons: list[Lesson]) -> float:
    parts = itertools.chain(*(zip(*(t.split(16) for t in each), strict=True) for each in lessons))
    return sum(_quantile_losses(network, Lesson(*part))[0].sum().item() for part in parts)


@torch.enable_grad()
def train_widths(network: WidthNetwork, lessons: list[Lesson], steps: int) -> None:
    """Trains on seven samples of eight, and keeps the weights that do best on the others."""
    cuts = [min(128, len(lesson.maps) // 8) for lesson in lessons]
    pairs = list(zip(lessons, cuts, strict=True))
    held = [Lesson(*(part[:cut] for part in lesson)) for lesson, cut in pairs if cut]
    lessons = [Lesson(*(part[cut:] for part in lesson)) for lesson, cut in pairs]
    optimizer = torch.optim.AdamW(network.parameters(), _RATE, (0.9, 0.99), weight_decay=_DECAY)
    best = math.inf, network.state_dict()
    for step in range(1, steps + 1):
        optimizer.param_groups[0]["lr"] = _RATE * min(step / 20, 1.05 - step / steps)
        losses, widths = _quantile_losses(network, _drawn(lessons))
        # Unweighted, the few widest intervals would take all of the network's effort.
        loss = (losses / (widths * widths.mean()).sqrt().clamp(min=1e-12)).mean()
        optimizer.zero_grad()
        loss.backward()
        if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimizer.step()
        is_checked = (steps - step) % max(20, steps // _CHECKS) == 0
        if is_checked and (score := _held_out_loss(network, held)) <= best[0]:
            best = score, copy.deepcopy(network.state_dict())
    network.load_state_dict(best[1])
    if lessons[0].numbers.shape[1] > 1:  # more than the misfit
        _level_out(network, lessons, steps // 4)


def _level_out(network: WidthNetwork, lessons: list[Lesson], steps: int) -> None:
    """Evens the coverage out over the noise levels. Here a narrow interval counts as a wide one."""
    weights = list(network.numbers.parameters())
    optimizer = torch.optim.Adam(weights, _RATE, (0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = _RATE / 2 * (1 - step / steps)
        losses, widths = _quantile_losses(network, _drawn(lessons))
        optimizer.zero_grad()
        (losses / widths.clamp(min=1e-12)).mean().backward(inputs=weights)
        if nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
            optimizer.step()
