"""Comparing a model with its baselines on the test set, and writing up the outcome."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from paladmm.base._devices import CPU, on_device
from paladmm.data._base import DataModule
from paladmm.data._batch import Batch, Split
from paladmm.files._atomic import write_atomically, write_csv, write_json
from paladmm.models._config import Config
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input

from ._choosing import build_methods, choose_baselines
from ._error_bars import check_error_bars
from ._figures import Band, Examples, choose_figures, save
from ._method import OURS, Context, Scored, measure
from ._metrics import Scorer
from ._plots import Titles, convergence_figure, schedule_figure, sweep_figure
from ._score import find_score
from ._simple import LBFGS, MEAN, RIDGE
from ._sweeps import Sweep, choose_sweeps, run_sweep
from ._tables import Results, as_latex, as_markdown, format_score, heading

_log = logging.getLogger(__name__)


class Report(NamedTuple):
    results: Results
    sweeps: dict[str, dict[str, Sweep]]


class Comparison:
    """A model against its baselines. It checks all that it can as soon as it is made."""

    def __init__(
        self, model: Model, data: DataModule, config: Config, trust: bool, sweep: str = "none"
    ) -> None:
        given = getattr(data.settings, "measured", None) is not None  # with the noise they have
        self._context = Context(model, data, config, None if given else data.settings.snr_db)
        self._choices = choose_baselines(config.evaluation, model.physics, trust)
        self.figures = choose_figures(config.evaluation.figures, model.physics, trust)
        self._scorer = Scorer(config.evaluation, model)
        self._sweeps = choose_sweeps(self._context, sweep)

    def report(self, folder: Path) -> Report:
        context, scorer = self._context, self._scorer
        batches = list(context.data.batches(Split.TEST))
        methods = build_methods(context, self._choices)
        shown = tqdm(methods, "evaluating", unit="method", leave=False, disable=None)
        outcomes = [measure(method, context.model, batches, scorer) for method in shown]
        results = {outcome.method.label: outcome.summary for outcome in outcomes}
        titles = {m.label: getattr(m, "title", None) or m.label for m in methods}

        names = scorer.names if batches[0].x is not None else ["residual_rms"]
        table = as_markdown(_titled(results, titles), names)
        write_atomically(folder / "results.tex", as_latex(_titled(results, titles), names))
        ours = next(outcome for outcome in outcomes if outcome.method.label == OURS)
        if checked := check_error_bars(context.model, batches, ours.estimates):
            results[OURS], table = results[OURS] | checked.summary, f"{table}\n{checked.table}"
            save(checked.figure, folder / "figures" / "coverage.png")
        write_json(folder / "results.json", results)
        write_atomically(folder / "results.md", table)
        write_csv(folder / "results.csv", [{"method": m} | row for m, row in results.items()])
        self._draw(
            outcomes, batches[0], checked.band if checked else None, titles, folder / "figures"
        )
        snr_db, count = context.data.settings.snr_db, context.data.sizes[Split.TEST]
        noise = "" if snr_db is None else f" at {snr_db:g} dB"
        share = "entry" if scorer.settings.mse_per_entry else "sample"
        unit = f"; MSE per {share}" if "mse" in names else ""
        _log.info(f"\n{count} test samples{noise}, mean ± 95% interval{unit}\n\n{table}")
        if any(summary["diverged"] for summary in results.values()):
            _log.info("A diverged sample stays in the mean, scored by its starting estimate.")

        for label in stronger_rivals(results, names[0]):
            _log.warning(
                f"paladmm: warning: {label} beats the trained model: its {heading(names[0])} is "
                f"{format_score(names[0], results[label][names[0]] or 0)}, against "
                f"{format_score(names[0], results[OURS][names[0]] or 0)}"
            )
        sweeps = {name: run_sweep(name, context, self._choices, scorer) for name in self._sweeps}
        for name, panels in sweeps.items():
            _report_sweep(name, panels, names[0], titles, folder)
        _log.info(f"Results: {folder / 'results.json'}\nFigures: {folder / 'figures'}")
        return Report(results, sweeps)

    def _draw(
        self, outcomes: list[Scored], first: Batch, band: Band | None, titles: Titles, folder: Path
    ) -> None:
        model = self._context.model
        save(schedule_figure(model.schedule), folder / "schedules.png")
        estimates = {o.method.label: o.estimates[0] for o in outcomes if not o.method.is_oracle}
        captions = {}
        if first.x is not None:
            save(convergence_figure(outcomes, titles, False), folder / "mse_by_iteration.png")
            save(convergence_figure(outcomes, titles, True), folder / "mse_by_pde_solves.png")
            truth = as_model_input(model, first.x)
            captions = {k: _captions(self._scorer(v, truth)) for k, v in estimates.items()}
        physics = on_device(first.physics or model.physics, CPU)
        estimates = {label: estimate.cpu() for label, estimate in estimates.items()}
        examples = Examples(physics, first.x, first.y, estimates, captions, band)
        titled = Examples(
            physics, first.x, first.y, _titled(estimates, titles), _titled(captions, titles), band
        )
        for name, draw in self.figures.items():  # a user's figure finds a method by its label
            is_users = self._context.config.evaluation.figures.get(name) is not None
            save(draw(examples if is_users else titled), folder / f"{name}.png")


def _titled(by_label: dict[str, Any], titles: Titles) -> dict[str, Any]:
    return {titles.get(label, label): value for label, value in by_label.items()}


def stronger_rivals(results: Results, metric: str) -> list[str]:
    """Returns the labels of the simple methods that do better than the model."""
    ours, sign = results[OURS].get(metric), -1 if find_score(metric).higher_is_better else 1
    scores = {label: results.get(label, {}).get(metric) for label in (MEAN, RIDGE, LBFGS)}
    if ours is None:
        return []
    return [k for k, score in scores.items() if score is not None and sign * score < sign * ours]


def _captions(scores: dict[str, Any]) -> list[str]:
    shown = [name for name in scores if name in ("psnr", "ssim", "lpips")] or list(scores)[:1]
    columns = [
        [f"{heading(name)} {format_score(name, value)}" for value in scores[name].tolist()]
        for name in shown
    ]
    return ["\n".join(parts) for parts in zip(*columns, strict=True)]


def _report_sweep(
    name: str, sweeps: dict[str, Sweep], metric: str, titles: Titles, folder: Path
) -> None:
    write_json(folder / f"sweep_{name}.json", sweeps)
    save(sweep_figure(sweeps, titles, metric), folder / "figures" / f"sweep_{name}.png")
    for axis, points in sweeps.items():
        rows = {
            f"{value:g}: {label}": summary
            for value, results in points.items()
            for label, summary in _titled(results, titles).items()
        }
        _log.info(f"{axis}\n\n{as_markdown(rows, [metric])}")
