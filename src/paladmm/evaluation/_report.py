"""Comparing a model with its baselines on the test set, and writing up the outcome."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from paladmm._config import Config
from paladmm.data._base import Batch, Signals, Split
from paladmm.files._atomic import write_atomically, write_csv, write_json
from paladmm.solvers._model import Model

from ._baselines import build_methods
from ._figures import examples_figure, save
from ._method import Context, Outcome, measure
from ._metrics import Scorer
from ._plots import convergence_figure, schedule_figure, sweep_figure
from ._sweeps import Sweep, check_sweeps, sweep_mismatch, sweep_snr
from ._tables import HEADINGS, Results, as_latex, as_markdown, format_score

_log = logging.getLogger(__name__)


def evaluate(
    model: Model, data: Signals, config: Config, folder: Path, sweeps: Sequence[str] = ()
) -> Results:
    context, scorer = Context(model, data, config, config.data.snr_db), Scorer(config.evaluation)
    if getattr(config.data, "measured", None):  # given measurements have the noise they have
        context = Context(model, data, config, None)
    check_sweeps(context, list(sweeps))
    batches = list(data.batches(Split.TEST))
    methods = tqdm(build_methods(context), "evaluating", unit="method", leave=False, disable=None)
    outcomes = [measure(method, model, batches, scorer) for method in methods]
    results = {outcome.method.label: outcome.summary for outcome in outcomes}

    names = scorer.names if batches[0].x is not None else ["residual_rms"]
    table = as_markdown(results, names)
    write_json(folder / "results.json", results)
    write_atomically(folder / "results.md", table)
    write_csv(folder / "results.csv", [{"method": label} | row for label, row in results.items()])
    write_atomically(folder / "results.tex", as_latex(results, names))
    _draw(model, outcomes, batches[0], scorer, folder / "figures")
    noise = "" if config.data.snr_db is None else f" at {config.data.snr_db:g} dB"
    _log.info(f"\n{data.sizes[Split.TEST]} test samples{noise}, mean ± 95% interval\n\n{table}")
    if any(summary["diverged"] for summary in results.values()):
        _log.info("A diverged sample stays in the mean, scored by its starting estimate.")

    if "snr" in sweeps:
        _report_sweep("snr", {"SNR (dB)": sweep_snr(context, scorer)}, names[0], folder)
    if "mismatch" in sweeps:
        found = sweep_mismatch(context, scorer).items()
        _report_sweep("mismatch", {f"{key} off by (%)": s for key, s in found}, names[0], folder)
    _log.info(f"Results: {folder / 'results.json'}\nFigures: {folder / 'figures'}")
    return results


def _draw(
    model: Model, outcomes: list[Outcome], first: Batch, scorer: Scorer, folder: Path
) -> None:
    save(schedule_figure(model.schedule), folder / "schedules.png")
    if first.x is not None:
        save(convergence_figure(outcomes, against_solves=False), folder / "mse_by_iteration.png")
        save(convergence_figure(outcomes, against_solves=True), folder / "mse_by_pde_solves.png")
    estimates = {o.method.label: o.examples for o in outcomes if not o.method.is_oracle}
    captions = {
        label: _captions(scorer(estimate, first.x))
        for label, estimate in estimates.items()
        if first.x is not None
    }
    save(
        examples_figure(model.physics, first.x, first.y, estimates, captions),
        folder / "examples.png",
    )


def _captions(scores: dict[str, Any]) -> list[str]:
    shown = [name for name in scores if name != "mse" or "psnr" not in scores]
    columns = [
        [f"{HEADINGS[name]} {format_score(name, value)}" for value in scores[name].tolist()]
        for name in shown
    ]
    return ["\n".join(parts) for parts in zip(*columns, strict=True)]


def _report_sweep(name: str, sweeps: dict[str, Sweep], metric: str, folder: Path) -> None:
    write_json(folder / f"sweep_{name}.json", sweeps)
    save(sweep_figure(sweeps, metric), folder / "figures" / f"sweep_{name}.png")
    for axis, points in sweeps.items():
        rows = {
            f"{value:g}: {label}": summary
            for value, results in points.items()
            for label, summary in results.items()
        }
        _log.info(f"{axis}\n\n{as_markdown(rows, [metric])}")
