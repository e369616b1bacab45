"""Amplitudes, drawn as the waveforms that they stand for."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from torch import Tensor

from paladmm.evaluation._figures import Examples, curves

from ._physics import Fiber


def waveforms(examples: Examples) -> Figure:
    fiber = examples.physics
    assert isinstance(fiber, Fiber)
    panels: Mapping[str, Tensor] = {
        label: signals if signals is examples.y else fiber.waveform(signals[:1])
        for label, signals in examples.panels().items()
    }
    return curves(panels, examples, along=("t", fiber._times))
