"""Comparing models with their baselines on the test set, and writing up the outcome."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from paladmm.base._devices import CPU, on_device
from paladmm.base._errors import InputError, first_line
from paladmm.data._base import DataModule, left_to_undo
from paladmm.data._batch import Batch, Split
from paladmm.models._config import Config
from paladmm.models._model import Model
from paladmm.models._solving import as_model_input, solver_of, with_receiver

from ._choosing import Lineup, choose_baselines
from ._error_bars import ERROR_BAR_SCORES, check_error_bars
from ._figures import Examples, as_text, choose_figures
from ._means import mean_and_interval
from ._method import OURS, START, Context, Scored, measure, trained_method
from ._metrics import Scorer, check_range, range_of
from ._plots import Schedules
from ._score import ESTIMATED, WITHOUT_TRUTH, Score
from ._simple import LBFGS, MEAN, RIDGE
from ._sweeps import Sweep, choose_sweeps, run_sweep
from ._tables import Results, best_of, format_score
from ._writing import Checks, Writer

_log = logging.getLogger(__name__)


class Report(NamedTuple):
    results: Results
    sweeps: dict[str, dict[str, Sweep]]
    scores: dict[str, Score]  # the table's columns; the first ranks the methods
    titles: dict[str, str]  # by the methods' labels
    schedules: Schedules  # by the models' titles
    figures: list[Path]
    first: str  # the label of the first model

    @property
    def metrics(self) -> dict[str, Any]:
        """The first model's row, under metrics.json's keys."""
        return {f"test/{key}": value for key, value in self.results[self.first].items()}


class Comparison:
    """Models against their baselines. It checks all that it can as soon as it is made.

    `model` is the one that the data and the baselines are made for. `models` are the trained rows
    of the table, by their labels, where that is not `model` alone. `iterations` is their K.
    """

    def __init__(
        self,
        model: Model,
        data: DataModule,
        config: Config,
        trust: bool,
        sweep: str = "none",
        models: Mapping[str, Model] | None = None,
        iterations: int | None = None,
    ) -> None:
        given = getattr(data.settings, "measured", None) is not None  # with the noise they have
        self._context = Context(model, data, config, None if given else data.settings.snr_db)
        baselines = choose_baselines(config.evaluation, model.physics, trust)
        self._lineup = Lineup(baselines, models or {OURS: model}, iterations)
        self.figures = choose_figures(config.evaluation.figures, model.physics, trust)
        self.scorer = Scorer(config.evaluation, model, trust)
        self._sweeps = choose_sweeps(self._context, sweep)
        has_own_metrics = self.scorer.names != config.evaluation.metrics
        if has_own_metrics and (x := data.batch(Split.TEST, [0]).x) is not None:
            self.scorer(*[as_model_input(model, x)] * 2)
        if (stated := config.evaluation.data_range) and (x := data.sample(32).x) is not None:
            check_range(stated, range_of(model, [x]))

    def _for_the_data(self) -> tuple[Context, Lineup]:
        """Returns the models as they are by now, each to undo what the data has of its receiver."""
        first, data = self._context.model, self._context.data
        suited = {
            own: with_receiver(own, left_to_undo(own.receiver, data))
            for own in {first, *self._lineup.models.values()}
        }
        models = {label: suited[own] for label, own in self._lineup.models.items()}
        return replace(self._context, model=suited[first]), self._lineup._replace(models=models)

    def try_out(self) -> None:
        """Has each model solve one test sample, so that missing or unsuitable data shows early."""
        context, (_, models, iterations) = self._for_the_data()
        probe = [context.data.batch(Split.TEST, [0])]
        for label, own in models.items():
            if own is context.model and iterations is None:
                continue
            try:
                measure([trained_method(own, label, iterations)], context.model, probe, self.scorer)
            except (InputError, RuntimeError) as error:
                name = "the model" if label == OURS else label
                raise InputError(f"{name} cannot be tested so: {first_line(error)}") from error

    def report(self, folder: Path) -> Report:
        context, lineup = self._for_the_data()
        model, data, scorer = context.model, context.data, self.scorer
        batches, groups = _test_batches(data), data.sample_groups(Split.TEST)
        truths = [batch.x for batch in batches if batch.x is not None]
        if truths:
            scorer.data_range = scorer.settings.data_range or range_of(model, truths)
        methods = lineup.methods(context)
        running = tqdm(methods, "evaluating", unit="method", leave=False, disable=None)
        outcomes = measure(running, model, batches, scorer, groups, with_curve=bool(truths))
        scores = scorer.scores if truths else WITHOUT_TRUTH
        if not truths and batches[0].sigma is not None:
            scores = ESTIMATED | scores
            ranked = sorted(outcomes, key=lambda k: outcomes[k].means["estimated_error"] or 0)
            outcomes = {label: outcomes[label] for label in ranked}
        writer = Writer(folder, outcomes, scores, groups)
        checks = _check_error_bars(lineup, batches, outcomes, groups)
        results = writer.results(checks)
        writer.write_samples_and_curves()
        tables = writer.write_tables(results, checks, self._caption(scores, groups))
        schedules = {label: own.schedule.values() for label, own in self._lineup.models.items()}
        writer.draw_plots(schedules, checks)
        self._draw_examples(writer, batches[0], checks)
        _log.info(f"\n{tables}")

        for label in self._lineup.models.keys() - {START}:
            _warn_of_stronger_rivals(results, scores, label)
        if START in outcomes and "estimated_error" in scores:
            _tell_whether_training_helped(outcomes, groups)
        sweeps = {}
        for swept in self._sweeps:
            sweeps[swept] = run_sweep(swept, context, lineup, scorer)
            writer.write_sweep(swept, sweeps[swept])
        _log.info(f"Results: {folder / 'results.json'}\nFigures: {folder / 'figures'}")
        titles = {label: writer.styles[label].title for label in results}
        first, shown = next(iter(self._lineup.models)), writer.titled(schedules)
        return Report(results, sweeps, scores, titles, shown, writer.figures, first)

    def _caption(self, scores: Mapping[str, Score], groups: np.ndarray) -> str:
        snr_db, independent = self._context.data.settings.snr_db, len(np.unique(groups))
        text = f"{len(groups)} test samples" + ("" if snr_db is None else f" at {snr_db:g} dB")
        if independent == 1:
            text += ", which are not independent, so there is no interval"
        elif independent < len(groups):
            text += f" in {independent} independent groups, mean ± 95% interval"
        else:
            text += ", mean ± 95% interval"
        if "mse" in scores:
            text += f"; MSE per {'entry' if self.scorer.settings.mse_per_entry else 'sample'}"
        if self.scorer.uses_range and self.scorer.data_range:
            text += "; the data's range is {:.4g} to {:.4g}".format(*self.scorer.data_range)
        return text

    def _draw_examples(self, writer: Writer, first: Batch, checks: Checks) -> None:
        shown = {k: outcome for k, outcome in writer.outcomes.items() if k not in writer.oracles}
        by_label: list[dict[str, Any]] = [
            {label: outcome.estimates[0].cpu() for label, outcome in shown.items()},
            {} if first.x is None else {k: writer.captions(k, len(first.x)) for k in shown},
            {label: writer.styles[label].colour for label in shown},
        ]
        by_title = [{as_text(k): v for k, v in writer.titled(each).items()} for each in by_label]
        physics = on_device(first.physics or self._context.model.physics, CPU)
        band = checks[OURS].band if OURS in checks else None
        for name, draw in self.figures.items():  # a user's figure finds a method by its label
            is_users = self._context.config.evaluation.figures.get(name) is not None
            estimates, captions, colours = by_label if is_users else by_title
            examples = Examples(physics, first.x, first.y, estimates, captions, band, colours)
            writer.save(draw(examples), name)


def _check_error_bars(
    lineup: Lineup, batches: list[Batch], outcomes: Mapping[str, Scored], groups: np.ndarray
) -> Checks:
    """They hold for the K that a model was trained for, and for no other."""
    checks = {
        label: check_error_bars(model, batches, outcomes[label].estimates, groups)
        for label, model in lineup.models.items()
        if lineup.iterations in (None, solver_of(model).iterations)
    }
    return {label: check for label, check in checks.items() if check is not None}


def _test_batches(data: DataModule) -> list[Batch]:
    """With no truth, the batches carry σ only if it has been measured or checked."""
    if data.batch(Split.TEST, [0]).x is None:
        try:
            data.measure_noise()
        except InputError as error:
            _log.warning(f"paladmm: warning: the methods are not ranked, as {error}")
            return [batch._replace(sigma=None) for batch in data.batches(Split.TEST)]
    return list(data.batches(Split.TEST))


def possible_keys(config: Config) -> list[str]:
    """Returns the keys that a model's row of results.json may have, but for its physics' costs."""
    names = [*config.evaluation.metric_names, *ESTIMATED, *WITHOUT_TRUTH]
    means = [*names, *(f"{name}_difference" for name in names), *ERROR_BAR_SCORES]
    return [*means, *(f"{name}_ci95" for name in means), "pde_solves", "seconds", "diverged"]


def stronger_rivals(results: Results, scores: Mapping[str, Score], ours: str = OURS) -> list[str]:
    """Returns the labels of the simple methods that beat a model in the first of the scores."""
    name, score = next(iter(scores.items()))
    return [
        label
        for label in (MEAN, RIDGE, LBFGS)
        if best_of({k: results.get(k, {}) for k in (label, ours)}, name, score) == [label]
    ]


def _tell_whether_training_helped(outcomes: Mapping[str, Scored], groups: np.ndarray) -> None:
    before, after = (outcomes[label].samples["estimated_error"] for label in (START, OURS))
    gain, interval = mean_and_interval(before - after, groups)
    way, size = "fell" if (gain or 0) > 0 else "rose", format_score(abs(gain or 0), interval, None)
    change = f"the estimated MSE of F(x̂) {way} by {size}"
    if gain is None or interval is None:
        _log.warning(
            f"paladmm: warning: {change}, but one independent test sample cannot tell whether "
            f"training helped; raise data.test_fraction"
        )
    elif gain > interval:
        _log.info(f"Training helped: {change}")
    else:
        _log.warning(f"paladmm: warning: training did not measurably help: {change}")


def _warn_of_stronger_rivals(results: Results, scores: Mapping[str, Score], ours: str) -> None:
    name, score = next(iter(scores.items()))
    for label in stronger_rivals(results, scores, ours):
        theirs, own = (
            format_score(results[k][name] or 0, None, score.decimals) for k in (label, ours)
        )
        _log.warning(
            f"paladmm: warning: {label} beats {'the trained model' if ours == OURS else ours}: "
            f"its {score.heading} is {theirs}, against {own}"
        )
