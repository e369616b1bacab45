"""A link as split steps, for a field of unit power in each polarisation that never fades."""

import functools
import math
from typing import NamedTuple

import numpy as np

from paladmm.problems.split_step._method import Steps

_MANAKOV = 8 / 9
# Steps lengthen as the power to this exponent falls. At 1 they would have equal nonlinear phase,
# which leaves the last too long for the dispersion.
_CROWDING = 0.5


class Layout(NamedTuple):
    """The link's spans and steps. Lengths are in km, and frequencies in symbol rates."""

    span: float
    spans: int
    loss: float  # of power, in nepers a km
    dispersion: float  # β₂ times the squared symbol rate
    kerr: float  # γ times one polarisation's power
    roll_off: float
    bandwidth: float
    steps: int  # in a span
    oversampling: int


def effective_length(loss: float, length: np.ndarray | float) -> np.ndarray:
    return -np.expm1(-loss * np.asarray(length)) / loss if loss else np.asarray(length, float)


def nonlinear_phase(link: Layout) -> float:
    """The nonlinear phase of one polarisation's mean power."""
    return _MANAKOV * link.kerr * link.spans * float(effective_length(link.loss, link.span))


def _rotations(link: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Returns the distances between a span's Kerr rotations and ends, and their strengths."""
    crowded = _CROWDING * link.loss
    shares = np.linspace(0, effective_length(crowded, link.span), link.steps + 1)
    edges = -np.log1p(-(crowded * shares).clip(max=1 - 1e-15)) / crowded if crowded else shares
    edges[-1], widths = link.span, np.diff(np.append(edges[:-1], link.span))
    decay = np.maximum(link.loss * widths, 1e-4)
    centroids = edges[:-1] + widths * (1 / decay - 1 / np.expm1(decay.clip(max=700)))
    strengths = _MANAKOV * link.kerr * np.diff(effective_length(link.loss, edges))
    return np.diff([0, *centroids, link.span]), strengths


def root_raised_cosine(frequency: np.ndarray, roll_off: float) -> np.ndarray:
    into_edge = ((abs(frequency) - 0.5) / max(roll_off, 1e-9) + 0.5).clip(0, 1)
    return np.cos(math.pi / 2 * into_edge)


@functools.lru_cache(maxsize=8)
def link_steps(link: Layout, points: int, route: str) -> Steps:
    """Returns the split steps along a `route`, which is one of:

    "send": from symbols, with zeros between them, to the receiver's filtered field;
    "back": from that field to the matched filter's output;
    "carry": the fiber alone;
    "launch" and "receive": that, with only the first or the last filter of "send".
    """
    frequency = np.fft.fftfreq(points, 1 / link.oversampling)
    gaps, strengths = _rotations(link)
    sign = -1 if route == "back" else 1
    gaps, strengths = sign * gaps[::sign], sign * strengths[::sign]
    # The first span's way in, its other gaps, the join between two spans, and the way out.
    lengths = np.array([*gaps[:-1], gaps[-1] + gaps[0], gaps[-1]])
    transfers = np.exp(0.5j * link.dispersion * lengths[:, None] * (2 * np.pi * frequency) ** 2)
    order = np.tile([link.steps, *range(1, link.steps)], link.spans)
    order[0] = 0
    pulse = root_raised_cosine(frequency, link.roll_off)
    passed = (frequency >= -link.bandwidth - 1e-12) & (frequency < link.bandwidth - 1e-12)
    shaping = link.oversampling * pulse
    transfers[0] *= {"send": shaping, "launch": shaping, "back": passed}.get(route, 1)
    transfers[-1] *= {"send": passed, "receive": passed, "back": pulse}.get(route, 1)
    kerr = np.concatenate([[0], np.tile(strengths, link.spans)])
    return Steps(transfers[:-1], order, kerr, transfers[-1])
