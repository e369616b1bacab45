"""How well a model's error bars hold on test signals."""

from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._batches import from_real_rows, real_rows
from paladmm.data._batch import Batch, readings_of
from paladmm.models._bounding import bounds_for, error_bars_of, probabilities_for, view_of
from paladmm.models._model import Model
from paladmm.models.error_bars._intervals import Intervals
from paladmm.models.error_bars._predictors import View
from paladmm.models.error_bars._probabilities import Probabilities
from paladmm.models.error_bars._regions import EDGE, OBJECT, Regions

from ._figures import Band
from ._interval_scores import INTERVAL_SCORES, interval_scores
from ._means import Groups, Samples, Summary, joined, summarise
from ._score import Score
from ._tables import Results

LEVEL = 0.9
FIXED = "The best fixed widths, from the test errors"
_LEVELS = (0.5, 0.6, 0.7, 0.8, LEVEL, 0.95, 0.99)
_ENOUGH = 32  # test samples, for each entry to get a fixed width of its own
_REGIONS = {"object_coverage": OBJECT, "edge_coverage": EDGE}
_SHOWN = {
    "coverage": INTERVAL_SCORES["coverage"],
    "object_coverage": Score("In objects", 3),
    "edge_coverage": Score("On edges", 3),
} | INTERVAL_SCORES
_SYMBOL_SCORES = {
    "stated_errors": Score("Stated error rate"),
    "observed_errors": Score("Observed error rate"),
    "log_loss": Score("Log loss (bits)"),
}
ERROR_BAR_SCORES = [*_SHOWN, *_SYMBOL_SCORES, "fixed_interval_score"]
_CONFIDENCES = torch.tensor([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
Bounds = tuple[Tensor, Tensor]


class ErrorBarReport(NamedTuple):
    """How one model's intervals, or its symbols' probabilities, held."""

    summary: Summary
    caption: str  # of its table
    rows: Results
    scores: dict[str, Score]  # the table's columns
    quantity: str  # what is stated and observed
    stated: list[float]
    observed: list[float]
    band: Band | None = None  # the first batch's interval


def check_error_bars(
    model: Model, batches: list[Batch], estimates: list[Tensor], groups: Groups = None
) -> ErrorBarReport | None:
    learned = error_bars_of(model)
    if learned is None or batches[0].x is None:
        return None
    if isinstance(learned, Probabilities):
        return _check_probabilities(model, learned, batches, estimates, groups)
    if not learned.supports(LEVEL):
        return None
    return _check_intervals(model, learned, batches, estimates, groups)


def _truth(batch: Batch, like: Tensor) -> Tensor:
    assert batch.x is not None
    return batch.x.to(like.dtype)


def _check_intervals(
    model: Model, learned: Intervals, batches: list[Batch], estimates: list[Tensor], groups: Groups
) -> ErrorBarReport:
    levels, stated = [level for level in _LEVELS if learned.supports(level)], list[Bounds]()
    scores: dict[float, list[Samples]] = {level: [] for level in levels}
    view, truths = view_of(model), list(map(_truth, batches, estimates))
    for batch, x, truth in zip(batches, estimates, truths, strict=True):
        found = bounds_for(model, x, readings_of(model, batch), levels)
        for level, (lower, upper) in zip(levels, found, strict=True):
            scores[level].append(interval_scores(lower, upper, truth, level))
        stated.append(found[levels.index(LEVEL)])
    places = _regions_of(view, truths, estimates[0].device)

    def summary_of(bounds: list[Bounds]) -> Summary:
        each = [
            interval_scores(*pair, truth, LEVEL) | _coverage_by_region(view, pair, truth, regions)
            for pair, truth, regions in zip(bounds, truths, places, strict=True)
        ]
        return summarise(_SHOWN, joined(each), groups)

    ours, fixed = summary_of(stated), summary_of(_best_fixed_widths(view, estimates, truths))
    return ErrorBarReport(
        ours | {"fixed_interval_score": fixed["interval_score"]},
        f"{LEVEL:.0%} intervals. Their level is an average over signals like the training ones.",
        {"Learned widths": ours, FIXED: fixed},
        {name: score for name, score in _SHOWN.items() if ours[name] is not None},
        "coverage",
        levels,
        [joined(scores[level])["coverage"].mean().item() for level in levels],
        Band(LEVEL, *(part.cpu() for part in (estimates[0], *stated[0]))),
    )


def _regions_of(view: View, truths: list[Tensor], device: torch.device) -> list[Tensor]:
    seen = [view.values(truth.to(device)).cpu() for truth in truths]
    (regions := Regions()).measure(seen)
    return [regions.of(values) for values in seen]


def _coverage_by_region(view: View, bounds: Bounds, truth: Tensor, regions: Tensor) -> Samples:
    """Returns the coverage in the truth's objects and on its edges; NaN where it has none."""
    lower, upper, known = (view.planes(p).cpu() for p in (*bounds, truth.to(bounds[0].device)))
    covered, shares = ((lower <= known) & (known <= upper)).flatten(1), {}
    for name, bit in _REGIONS.items():
        counted = (regions.expand_as(known) & bit).bool().flatten(1)
        shares[name] = (covered & counted).sum(1) / counted.sum(1)
    return shares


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
    model: Model,
    learned: Probabilities,
    batches: list[Batch],
    estimates: list[Tensor],
    groups: Groups,
) -> ErrorBarReport:
    scores, confidences, hits = [], [], []
    for batch, x in zip(batches, estimates, strict=True):
        found = probabilities_for(model, x, readings_of(model, batch)).cpu().flatten(1, -2)
        sent, (confidence, chosen) = learned.nearest(_truth(batch, x)).flatten(1), found.max(-1)
        log_loss = -found.gather(-1, sent[..., None])[..., 0].clamp(min=1e-30).log2()
        each = (1 - confidence, (chosen != sent).float(), log_loss)
        scores.append({name: v.mean(1) for name, v in zip(_SYMBOL_SCORES, each, strict=True)})
        confidences.append(confidence.flatten())
        hits.append((chosen == sent).flatten().float())
    summary = summarise(_SYMBOL_SCORES, joined(scores), groups)
    bins = torch.bucketize(torch.cat(confidences), _CONFIDENCES)
    stated, observed = (
        [torch.cat(values)[bins == k].mean().item() for k in bins.unique()]
        for values in (confidences, hits)
    )
    rows = {"Symbols' probabilities": summary}
    caption = "The error rate that the symbols' probabilities state, and the one observed."
    return ErrorBarReport(summary, caption, rows, _SYMBOL_SCORES, "probability", stated, observed)
