"""The files of one evaluation: its tables, its scores sample by sample, and its plots."""

import glob
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from paladmm.files._atomic import write_atomically, write_json

from ._error_bars import ErrorBarReport
from ._figures import save_for_paper
from ._means import paired_differences, shown_values
from ._method import OURS, Scored
from ._plots import (
    Schedules,
    convergence_figure,
    coverage_figure,
    parameter_names,
    schedule_figure,
    styles_of,
    sweep_figure,
)
from ._score import WITHOUT_TRUTH, Score
from ._sweeps import Sweep
from ._tables import (
    Results,
    best_of,
    differences_table,
    format_score,
    results_table,
    sweep_table,
    write_sheet,
)

_log = logging.getLogger(__name__)
Checks = Mapping[str, ErrorBarReport]  # by the models' labels


class Writer:
    """`scores` are the columns of its tables. The first of them ranks the methods."""

    def __init__(
        self,
        folder: Path,
        outcomes: dict[str, Scored],
        scores: dict[str, Score],
        groups: np.ndarray,
    ) -> None:
        self._folder, self._scores, self._groups = folder, scores, groups
        self.outcomes = outcomes
        self.styles = styles_of([outcome.method for outcome in outcomes.values()])
        self.oracles = [label for label, outcome in outcomes.items() if outcome.method.is_oracle]
        self.figures: list[Path] = []

    def titled(self, by_label: Mapping[str, Any]) -> dict[str, Any]:
        return {self.styles[k].title if k in self.styles else k: v for k, v in by_label.items()}

    def results(self, checks: Checks) -> Results:
        """Returns what results.json holds."""
        results = {label: outcome.summary for label, outcome in self.outcomes.items()}
        for name, score in self._scores.items():
            for best in best_of(results, name, score, self.oracles)[:1]:
                theirs = self.outcomes[best].samples
                for label, outcome in self.outcomes.items():
                    own = outcome.samples
                    results[label] |= paired_differences(name, score, own, theirs, self._groups)
        return results | {label: results[label] | check.summary for label, check in checks.items()}

    def write_tables(self, results: Results, checks: Checks, caption: str) -> str:
        """Returns them as text, under the caption."""
        write_json(self._folder / "results.json", results)
        write_sheet(self._folder / "results.csv", [{"method": k} | v for k, v in results.items()])
        shown, oracles = self.titled(results), self.titled(dict.fromkeys(self.oracles))
        costs = dict.fromkeys(key for outcome in self.outcomes.values() for key in outcome.costs)
        columns = sorted(costs, key=lambda key: key == "diverged")
        table = results_table(shown, self._scores, columns, oracles)
        write_atomically(self._folder / "results.tex", table.as_latex(self._notes()))
        parts = [table.as_markdown(), *self._notes()]
        if differences := differences_table(shown, self._scores, oracles):
            write_atomically(self._folder / "differences.tex", differences.as_latex())
            parts += ["Paired differences from the best method, sample by sample.\n"]
            parts += [differences.as_markdown()]
        for label, check in checks.items():
            parts += [("" if label == OURS else f"{label}: ") + f"{check.caption}\n"]
            parts += [results_table(check.rows, check.scores).as_markdown()]
        write_atomically(self._folder / "results.md", "\n".join([*parts, f"{caption}.\n"]))
        return "\n".join([f"{caption}\n", *parts])

    def _notes(self) -> list[str]:
        notes = []
        if any(outcome.costs["diverged"] for outcome in self.outcomes.values()):
            notes.append("A diverged sample stays in the mean, scored by its starting estimate.\n")
        for name, score in self._scores.items():
            each = [own.samples[name] for own in self.outcomes.values() if name in own.samples]
            if left_out := max((int(values.isnan().sum()) for values in each), default=0):
                why = "blank" if name == "psnr" else "without a finite score for some method"
                notes.append(
                    f"{score.heading} leaves out the samples that are {why}: {left_out} of "
                    f"{len(self._groups)}.\n"
                )
            if score.higher_is_better is None and name not in WITHOUT_TRUTH:
                notes.append(f"{name} has no higher_is_better, so it ranks no methods.\n")
        return notes

    def write_samples_and_curves(self) -> None:
        samples, curves = [], []
        means = [key for name in self._scores for key in (name, f"{name}_ci95")]
        keys = ["iteration", *means, "pde_solves", "diverged"]
        for label, outcome in self.outcomes.items():
            columns = {"group": self._groups.tolist()} | self._columns(label)
            for number, values in enumerate(zip(*columns.values(), strict=True)):
                cells = dict(zip(columns, values, strict=True))
                samples.append({"method": label, "sample": number} | cells)
            curves += [{"method": label} | {k: at.get(k) for k in keys} for at in outcome.curve]
        path = self._folder / "samples.csv"
        earlier = path.read_bytes() if path.exists() else None
        write_sheet(path, samples)
        if (self._folder / "results.json").exists() and path.read_bytes() != earlier:
            self._remove_earlier_results()
        write_sheet(self._folder / "curves.csv", curves)

    def _remove_earlier_results(self) -> None:
        """Removes what another evaluation wrote here, and this one may not write again."""
        sweeps = [glob.escape(path.stem) for path in self._folder.glob("sweep_*.json")]
        plots = ["*_by_iteration", "*_by_pde_solves", "coverage", "schedules", *sweeps]
        patterns = [f"figures/{stem}.{end}" for stem in plots for end in ("png", "pdf")]
        patterns += [f"{stem}.{end}" for stem in sweeps for end in ("json", "tex")]
        for pattern in [*patterns, "differences.tex"]:
            for path in self._folder.glob(pattern):
                path.unlink()

    def _columns(self, label: str) -> dict[str, list[float | None]]:
        own, blank = self.outcomes[label].samples, [None] * len(self._groups)
        return {
            name: shown_values(score, own[name]) if name in own else list(blank)
            for name, score in self._scores.items()
        }

    def captions(self, label: str, count: int) -> list[str]:
        """Returns a method's scores on the first samples, to go under their pictures."""
        columns = self._columns(label)
        shown = [name for name in columns if name in ("psnr", "ssim", "lpips")] or [*columns][:1]

        def line(name: str, value: float) -> str:
            score = self._scores[name]
            return f"{score.heading} {format_score(value, None, score.decimals)}"

        return [
            "\n".join(line(name, v) for name in shown if (v := columns[name][k]) is not None)
            for k in range(count)
        ]

    def draw_plots(self, schedules: Schedules, checks: Checks) -> None:
        if parameter_names(schedules):
            self.save(schedule_figure(schedules, self.styles), "schedules")
        if checks:
            self.save(coverage_figure(checks, self.styles), "coverage")
        outcomes = list(self.outcomes.values())
        if any(len(outcome.curve) > 1 for outcome in outcomes):
            name = next(name for name in ("psnr", "mse", *self._scores) if name in self._scores)
            for along in ("iteration", "pde_solves"):
                figure = convergence_figure(outcomes, self.styles, name, self._scores[name], along)
                self.save(figure, f"{name}_by_{along}")

    def write_sweep(self, swept: str, panels: dict[str, Sweep]) -> None:
        stem, (name, score) = f"sweep_{Path(swept).name}", next(iter(self._scores.items()))
        write_json(self._folder / f"{stem}.json", panels)
        self.save(sweep_figure(panels, self.styles, name, score), stem)
        oracles, latex = self.titled(dict.fromkeys(self.oracles)), []
        for axis, points in panels.items():
            shown = {value: self.titled(results) for value, results in points.items()}
            table = sweep_table(axis, shown, name, score, oracles)
            latex.append(table.as_latex())
            _log.info(f"{score.heading}\n\n{table.as_markdown()}")
        write_atomically(self._folder / f"{stem}.tex", "\n".join(latex))

    def save(self, figure: Figure, stem: str) -> None:
        self.figures.append(self._folder / "figures" / f"{stem}.png")
        save_for_paper(figure, self.figures[-1])
