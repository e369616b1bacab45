"""A sweep's jobs side by side: a table over seeds, its figure, and a row for each job."""

import json
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
import yaml
from matplotlib.figure import Figure

from paladmm.evaluation._figures import as_text, new_figure, save_for_paper
from paladmm.evaluation._means import mean_and_interval
from paladmm.evaluation._score import ESTIMATED, WITHOUT_TRUTH, Score, find_scores
from paladmm.evaluation._tables import Results, Table, best_of, score_cell, write_sheet
from paladmm.files._atomic import write_atomically
from paladmm.files._folders import SWEPT
from paladmm.models._config import Evaluation

_SEED = "seed"
# Where these differ, the same key of metrics.json is another quantity.
_MEANINGS = [("training", "loss"), *(("evaluation", key) for key in Evaluation.MEANINGS)]
_log = logging.getLogger(__name__)


class Job(NamedTuple):
    name: str
    swept: dict[str, str]
    status: str
    error: str
    config: dict[str, Any]
    metrics: dict[str, Any]  # empty unless it has finished

    @property
    def has_failed(self) -> bool:
        return self.status != "finished"


Settings = dict[str, list[Job]]  # jobs that differ in their seed alone, by what else was swept


def read_jobs(folder: Path, planned: Sequence[dict[str, str]] = ()) -> list[Job]:
    """Returns the jobs in a sweep's folder, and those of the `planned` that never began."""

    def content(path: Path) -> dict[str, Any]:
        parse: Any = json.loads if path.suffix == ".json" else yaml.safe_load
        return parse(path.read_bytes()) if path.exists() else {}

    jobs = []
    for path in folder.rglob("status.json"):
        own, ending = path.parent, content(path)
        metrics = content(own / "metrics.json") if ending["status"] == "finished" else {}
        name, swept, config = str(own.relative_to(folder)), own / SWEPT, own / "config.yaml"
        status, error = ending["status"], ending.get("error", "")
        jobs.append(Job(name, content(swept), status, error, content(config), metrics))
    begun = {key for job in jobs for key in (job.name, frozenset(job.swept.items()))}
    for number, values in enumerate(planned):
        if begun.isdisjoint([str(number), frozenset(values.items())]):
            jobs.append(Job(str(number), values, "not started", "", {}, {}))
    return sorted(jobs, key=lambda job: (len(job.name), job.name))


def write_rows(jobs: list[Job], folder: Path) -> None:
    rows = [
        {"job": job.name} | job.swept | {"status": job.status, "error": job.error} | job.metrics
        for job in jobs
    ]
    write_sheet(folder / "summary.csv", rows)


def write_summary(jobs: list[Job], folder: Path) -> None:
    if not jobs:
        return
    write_rows(jobs, folder)
    settings: Settings = {}
    for job in jobs:
        words = [f"{key}={value}" for key, value in job.swept.items() if key != _SEED]
        settings.setdefault(" ".join(words) or "All jobs", []).append(job)
    keys = _headline_keys(jobs)
    table = _table(settings, keys)
    write_atomically(folder / "summary.tex", table.as_latex())
    save_for_paper(_figure(settings, list(keys)), folder / "summary.png")
    _log.info(f"\nMean ± 95% interval, over the seeds that finished\n\n{table.as_markdown()}")
    for group, key in _MEANINGS:
        if len({str(job.config[group].get(key)) for job in jobs if job.metrics}) > 1:
            _log.warning(
                f"paladmm: warning: the jobs differ in {group}.{key}, so their "
                f"{'losses' if key == 'loss' else 'scores'} are not the same quantity"
            )
    _log.info(f"Summary: {folder / 'summary.csv'}, {folder / 'summary.png'}")


def _headline_keys(jobs: list[Job]) -> dict[str, Score]:
    """Returns the objective, and the test scores that the jobs' configs ask for."""
    keys = {}
    for job in (job for job in jobs if job.metrics):
        scores = (
            find_scores(job.config["evaluation"]["metrics"], trust=True) | ESTIMATED | WITHOUT_TRUTH
        )
        shown = [name for name in scores if job.metrics.get(f"test/{name}") is not None]
        shown = [name for name in shown if name not in WITHOUT_TRUTH] or shown[:1]
        for key in (job.config["objective"], *(f"test/{name}" for name in shown)):
            name = key.partition("/")[2]
            unranked = Score(key, higher_is_better=False if name == "loss" else None)
            if job.metrics.get(key) is not None:
                keys[key] = scores.get(name, unranked)
    return keys


def _values(jobs: list[Job], key: str) -> list[float]:
    return [value for job in jobs if (value := job.metrics.get(key)) is not None]


def _over_seeds(values: list[float]) -> tuple[float | None, float | None]:
    return mean_and_interval(torch.tensor(values, dtype=torch.float64))


def _table(settings: Settings, keys: dict[str, Score]) -> Table:
    means: Results = {label: {} for label in settings}
    for label, jobs in settings.items():
        for key in keys:
            means[label][key], means[label][f"{key}_ci95"] = _over_seeds(_values(jobs, key))
    best, rows = {key: best_of(means, key, score) for key, score in keys.items()}, []
    for label, jobs in settings.items():
        failed = [f"job {job.name} {job.status}" for job in jobs if job.has_failed]
        finished = f"{len(jobs) - len(failed)} of {len(jobs)}"
        scores = [
            "-" if means[label][k] is None else score_cell(means[label], k, score, label in best[k])
            for k, score in keys.items()
        ]
        rows.append([label, finished, *scores, ", ".join(failed) or "-"])
    return Table(["Setting", "Finished", *keys, "Unfinished"], rows)


def _figure(settings: Settings, keys: list[str]) -> Figure:
    """Draws a panel for each score, with a line for each setting: its jobs, and their mean."""
    labels = []
    for label, jobs in settings.items():
        failures = sum(job.has_failed for job in jobs)
        labels.append(f"{label} ({failures} of {len(jobs)} unfinished)" if failures else label)
    size = 3.2 + 0.08 * max(map(len, labels)) / max(1, len(keys)), 1.4 + 0.3 * len(labels)
    figure, (axes,) = new_figure(1, max(1, len(keys)), size, sharey=True)
    for axis, key in zip(axes, keys, strict=False):
        for row, jobs in enumerate(settings.values()):
            if values := [value for value in _values(jobs, key) if math.isfinite(value)]:
                mean, interval = _over_seeds(values)
                axis.errorbar(mean, row, xerr=interval, marker="o", color="black", capsize=3)
                axis.plot(values, [row + 0.2] * len(values), ".", color="tab:blue")
        axis.set(xlabel=as_text(key))
        axis.locator_params(axis="x", nbins=4)
        axis.grid(alpha=0.3)
    axes[0].set(
        yticks=range(len(labels)),
        yticklabels=[*map(as_text, labels)],
        ylim=(len(labels) - 0.5, -0.5),
    )
    for text, jobs in zip(axes[0].get_yticklabels(), settings.values(), strict=True):
        text.set_color("tab:red" if any(job.has_failed for job in jobs) else "black")
    figure.suptitle("Each job, and the mean with its 95% interval over seeds", fontsize=10)
    return figure
