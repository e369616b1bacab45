"""The error bars of a model's estimates."""

from collections.abc import Iterator

import torch
from torch import Tensor

from paladmm.base._batches import no_autocast
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError
from paladmm.models.error_bars._error_bars import fingerprint_of
from paladmm.models.error_bars._intervals import Intervals
from paladmm.models.error_bars._predictors import Predictors, View
from paladmm.models.error_bars._probabilities import Probabilities
from paladmm.solvers.posing._readings import Readings

from ._solving import as_model_input, as_received, in_parts, kind_of, rules_for
from ._unrolled import Unrolled


def view_of(model: Unrolled) -> View:
    return kind_of(model).view()


def within_training_bounds(model: Unrolled, x: Tensor) -> Tensor:
    """Returns x within the bounds that the model has learned for its physics, if it has any."""
    return kind_of(model).within_training_bounds(x)


def blank_error_bars(model: Unrolled) -> Intervals | Probabilities:
    """Returns the kind of error bars that suits the model, with nothing learned."""
    alphabet = rules_for(model.physics).alphabet(model)
    return Intervals(view_of(model).has_places) if alphabet is None else Probabilities(*alphabet)


def error_bars_of(model: Unrolled) -> Intervals | Probabilities | None:
    """Returns the model's error bars, unless it has none or has been trained on since."""
    if (bars := model.error_bars) is None:
        return None
    return bars.learned if bars.fingerprint == fingerprint_of(model.schedule, model.prior) else None


def _require_error_bars(model: Unrolled) -> Intervals | Probabilities:
    if (learned := error_bars_of(model)) is None:
        cause = "has no error bars" if model.error_bars is None else "has outlived its error bars"
        raise InputError(
            f"this model {cause}; add them with `paladmm add-error-bars CHECKPOINT -o NEW.ckpt`, "
            f"or paladmm.add_error_bars"
        )
    return learned


def intervals_of(model: Unrolled) -> Intervals:
    if not isinstance(learned := _require_error_bars(model), Intervals):
        raise InputError("symbols have no interval; use probabilities(y), or --probabilities")
    return learned


def probabilities_of(model: Unrolled) -> Probabilities:
    if rules_for(model.physics).alphabet(model) is None:
        raise InputError("probabilities are for symbols; use interval(y), or --interval")
    assert isinstance(learned := _require_error_bars(model), Probabilities)
    return learned


@torch.no_grad()
def predictors_for(
    model: Unrolled, x: Tensor, readings: Readings
) -> Iterator[tuple[Tensor, Predictors]]:
    """Yields the estimates x a few at a time, on the model's device, with their predictors."""
    view, done = view_of(model), 0
    for part in in_parts(model, readings):
        own, done = as_model_input(model, x[done : done + len(part.y)]), done + len(part.y)
        with no_autocast(own):
            predictors = view.predictors(own, as_received(model, part))
        yield own, predictors


@torch.no_grad()
def bounds_for(
    model: Unrolled, x: Tensor, readings: Readings, levels: list[float]
) -> list[tuple[Tensor, Tensor]]:
    """Returns the lower and upper bounds round the estimates x, for each level."""
    intervals, view, parts = intervals_of(model), view_of(model), []
    for own, predictors in predictors_for(model, x, readings):
        with no_autocast(predictors.estimate):
            below, above = intervals.distances(predictors, levels).unbind(1)
        planes = (*(predictors.estimate - below), *(predictors.estimate + above))
        parts.append([view.bounded(view.signal(end.to(own.real), own)).to(x) for end in planes])
    if (channels := predictors.values.shape[1]) != len(intervals.unit):
        warn(
            Concern(
                f"the intervals were calibrated on {len(intervals.unit)} channels, so their "
                f"level is only rough for {channels}",
                Code.ERROR_BARS,
            )
        )
    ends = [torch.cat(column) for column in zip(*parts, strict=True)]
    return list(zip(ends[: len(levels)], ends[len(levels) :], strict=True))


def probabilities_for(model: Unrolled, x: Tensor, readings: Readings) -> Tensor:
    rows = [probabilities_of(model).of(seen) for _, seen in predictors_for(model, x, readings)]
    return torch.cat(rows).view(*x.shape, -1).to(x.device)
