"""How well a model's error bars hold on test signals."""

from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.data._batch import Batch, readings_of
from paladmm.models._bounding import bounds_for, error_bars_of, probabilities_for, view_of
from paladmm.models._model import Model
from paladmm.uncertainty._intervals import Intervals
from paladmm.uncertainty._predictors import View
from paladmm.uncertainty._probabilities import Probabilities
from paladmm.uncertainty._regions import EDGE, OBJECT, Regions

from ._figures import Band, new_figure
from ._interval_scores import IntervalScores
from ._metrics import SampleMeans, Summary
from ._tables import as_markdown

LEVEL = 0.9
FIXED = "The best fixed widths, from the test errors"
_LEVELS = (0.5, 0.6, 0.7, 0.8, LEVEL, 0.95, 0.99)
_ENOUGH = 32  # test samples, for each entry to get a fixed width of its own
_REGIONS = {"object_coverage": OBJECT, "edge_coverage": EDGE}
_SHOWN = ["coverage", *_REGIONS, "interval_width", "interval_score"]
_SYMBOL_SCORES = ["stated_errors", "observed_errors", "log_loss"]
_CONFIDENCES = torch.tensor([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
Bounds = tuple[Tensor, Tensor]


class ErrorBarReport(NamedTuple):
    """The model's own scores, a table of them, their figure, and the first batch's interval."""

    summary: Summary
    table: str
    figure: Figure
    band: Band | None = None


def check_error_bars(
    model: Model, batches: list[Batch], estimates: list[Tensor]
) -> ErrorBarReport | None:
    learned = error_bars_of(model)
    if learned is None or batches[0].x is None:
        return None
    if isinstance(learned, Probabilities):
        return _check_probabilities(model, learned, batches, estimates)
    return _check_intervals(model, learned, batches, estimates) if learned.supports(LEVEL) else None


def _truth(batch: Batch, like: Tensor) -> Tensor:
    assert batch.x is not None
    return batch.x.to(like.dtype)


def _check_intervals(
    model: Model, learned: Intervals, batches: list[Batch], estimates: list[Tensor]
) -> ErrorBarReport:
    levels, stated = [level for level in _LEVELS if learned.supports(level)], list[Bounds]()
    scores = {level: IntervalScores(level) for level in levels}
    view, truths = view_of(model), list(map(_truth, batches, estimates))
    for batch, x, truth in zip(batches, estimates, truths, strict=True):
        found = bounds_for(model, x, readings_of(model, batch), levels)
        for level, (lower, upper) in zip(levels, found, strict=True):
            scores[level].update(lower, upper, truth)
        stated.append(found[levels.index(LEVEL)])
    places = _regions_of(view, truths, estimates[0].device)
    ours = scores[LEVEL].compute() | _coverage_by_region(view, stated, truths, places)
    rivals, rival_scores = _best_fixed_widths(view, estimates, truths), IntervalScores(LEVEL)
    for pair, truth in zip(rivals, truths, strict=True):
        rival_scores.update(*pair, truth)
    fixed = rival_scores.compute() | _coverage_by_region(view, rivals, truths, places)
    names = [name for name in _SHOWN if ours[name] is not None]
    table = (
        f"{LEVEL:.0%} intervals. Their level is an average over signals like the training ones.\n\n"
        + as_markdown({"Learned widths": ours, FIXED: fixed}, names)
    )
    observed = [scores[level].compute()["coverage"] or 0.0 for level in levels]
    return ErrorBarReport(
        ours | {"fixed_interval_score": fixed["interval_score"]},
        table,
        _stated_against_observed(levels, observed, "coverage"),
        Band(LEVEL, *(part.cpu() for part in (estimates[0], *stated[0]))),
    )


def _regions_of(view: View, truths: list[Tensor], device: torch.device) -> list[Tensor]:
    seen = [view.values(truth.to(device)).cpu() for truth in truths]
    (regions := Regions()).measure(seen)
    return [regions.of(values) for values in seen]


def _coverage_by_region(
    view: View, bounds: list[Bounds], truths: list[Tensor], regions: list[Tensor]
) -> Summary:
    """Returns the coverage in the truth's objects and on its edges."""
    shares = SampleMeans(list(_REGIONS))
    for pair, truth, places in zip(bounds, truths, regions, strict=True):
        lower, upper, known = (
            view.planes(part).cpu() for part in (*pair, truth.to(pair[0].device))
        )
        covered = (lower <= known) & (known <= upper)
        for name, bit in _REGIONS.items():
            counted = (places.expand_as(known) & bit).bool().flatten(1)
            each = (covered.flatten(1) & counted).sum(1) / counted.sum(1)
            shares.update({name: each[counted.any(1)]}, torch.zeros((), dtype=torch.bool))
    return {key: value for key, value in shares.compute().items() if key != "diverged"}


def _best_fixed_widths(view: View, estimates: list[Tensor], truths: list[Tensor]) -> list[Bounds]:
    """Returns intervals of the best width for each entry. They see the truth, which flatters."""
    centres = [view.bounded(x) for x in estimates]
    errors = [real_rows(x.cpu() - truth).abs() for x, truth in zip(centres, truths, strict=True)]
    if len({rows.shape[1] for rows in errors}) == 1 and sum(map(len, errors)) >= _ENOUGH:
        table = torch.cat(errors)
    else:
        some = [rows.flatten()[:: 1 + rows.numel() // 2**18] for rows in errors]
        table = torch.cat(some)[:, None]
    widths, bounds = table.kthvalue(round(LEVEL * len(table)), 0).values, []
    for x, rows in zip(centres, errors, strict=True):
        half = from_real_rows(widths.expand_as(rows).contiguous(), x).to(x)
        bounds.append((view.bounded(x - half), view.bounded(x + half)))
    return bounds


def _check_probabilities(
    model: Model, learned: Probabilities, batches: list[Batch], estimates: list[Tensor]
) -> ErrorBarReport:
    means, confidences, hits = SampleMeans(_SYMBOL_SCORES), [], []
    for batch, x in zip(batches, estimates, strict=True):
        found = probabilities_for(model, x, readings_of(model, batch)).cpu().flatten(1, -2)
        sent, (confidence, chosen) = learned.nearest(_truth(batch, x)).flatten(1), found.max(-1)
        log_loss = -found.gather(-1, sent[..., None])[..., 0].clamp(min=1e-30).log2()
        each = (1 - confidence, (chosen != sent).float(), log_loss)
        scores = {name: values.mean(1) for name, values in zip(_SYMBOL_SCORES, each, strict=True)}
        means.update(scores, torch.zeros((), dtype=torch.bool))
        confidences.append(confidence.flatten())
        hits.append((chosen == sent).flatten().float())
    summary = {name: value for name, value in means.compute().items() if name != "diverged"}
    bins = torch.bucketize(torch.cat(confidences), _CONFIDENCES)
    stated, observed = (
        [torch.cat(values)[bins == k].mean().item() for k in bins.unique()]
        for values in (confidences, hits)
    )
    table = as_markdown({"Symbols' probabilities": summary}, _SYMBOL_SCORES)
    return ErrorBarReport(summary, table, _stated_against_observed(stated, observed, "probability"))


def _stated_against_observed(stated: list[float], observed: list[float], name: str) -> Figure:
    figure, ((axis,),) = new_figure(1, 1, (4.4, 4.2))
    axis.plot([min(0.5, *stated), 1], [min(0.5, *stated), 1], ":", color="grey")
    axis.plot(stated, observed, marker="o", color="black")
    axis.set(xlabel=f"Stated {name}", ylabel=f"Observed {name}")
    axis.grid(alpha=0.3)
    return figure
