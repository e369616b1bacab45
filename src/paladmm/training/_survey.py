"""Measuring a problem before it is trained on, and settling every setting that is `auto`."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._errors import InputError
from paladmm.data._base import DataModule, training_signals
from paladmm.data._batch import Split, select
from paladmm.models._config import Config
from paladmm.models._solving import rules_for
from paladmm.physics._base import Physics
from paladmm.physics._conditioned import conditions_in
from paladmm.physics._named import Packing
from paladmm.physics._workers import Workers
from paladmm.priors._fields import sized_for
from paladmm.solvers.metric._describing import describe
from paladmm.solvers.metric._finding_fields import Guesses, neighbour_correlation, sign_treatments
from paladmm.solvers.metric._geometry import Geometry, with_parts
from paladmm.solvers.metric._metric import measure_metric
from paladmm.solvers.metric._plan import LEARNED_PULL, plan_rounds, starting_parameters
from paladmm.solvers.metric._start import learn_start
from paladmm.solvers.posing._readings import Readings

from ._checks import check_shapes
from ._probing import (
    MOST_VALUES,
    check_derivative,
    draw_probes,
    find_noise,
    in_batches,
    measure_groups,
    white_rows,
)
from ._symmetries import are_independent, find_symmetries, varied
from ._trials import (
    CLEARLY_BETTER,
    NO_WORSE,
    USUAL_GRADIENTS,
    Trial,
    Trials,
    choose_damping,
    choose_gradients,
    smoothing_for,
)

_log = logging.getLogger(__name__)
_MOST_SIGNALS = 1024
_TRIAL_GRADIENTS = 12
_FEW = 12  # entries of a signal
_WORK = 2e7  # entries of the prior's finest level that a training passes through it
_MOST_REPLAYS, _LEAST_REPLAYS = 2000, 400  # in a whole training
_LARGE_METRIC = 2**22  # entries
_STORE_WORK = 5 * 10**7  # a signal's entries, times the gradients of all store passes
_NOISE_MATTERS = 0.1  # the share of the untrained error that other noise changes
_SMALL_REST = 0.25  # it then changes a learned step by less than a fifth, in any direction
_UNRELATED = 0.1  # the correlation of neighbours
# Shuffled parameters never run out, and most of their error is noise that a step must average out.
_SHUFFLED_PASSES = 6  # in an epoch
_SHUFFLED_BATCHES = 4  # in a step
Choices = dict[str, Any]


def survey(
    config: Config, physics: Physics, data: DataModule, workers: Workers
) -> tuple[Config, Geometry]:
    """Returns the config with every `auto` replaced, and prints what was chosen."""
    own, solver = _Survey(config, physics, data, workers), config.solver
    listed = [v for v in (solver.l_x, solver.l_z, solver.rho, solver.lam) if isinstance(v, list)]
    if listed and solver.iterations == "auto":  # the user's schedule has a length
        solver = solver.model_copy(update={"iterations": len(listed[0])})
    rounds = solver.rounds if solver.rounds != "auto" else 1
    total = solver.most_gradients if solver.iterations == "auto" else solver.iterations
    linear = solver.linear if solver.linear != "auto" else max(1, min(4, total // 4))
    if solver.newton and not (own.kind.offers_newton and rounds > 1):
        raise InputError(
            "solver.newton needs two or more solver.rounds, and a physics with a cheap Jacobian"
        )
    gradients = (
        min(USUAL_GRADIENTS, total) if solver.iterations == "auto" else total - rounds * linear
    )
    plan_rounds(gradients + rounds * linear, rounds, linear)  # too few iterations are refused now

    _log.info("Measuring the problem, and trying settings on validation signals")
    (geometry, chosen), outcome = own.best_coordinates(), None
    if own.kind.measures_metric:
        trial = functools.partial(own.trials, gradients=gradients)
        geometry, outcome = own.best_start(geometry, trial)
        if solver.damping == "auto":
            geometry.damping, outcome = choose_damping(
                lambda damping: trial(with_parts(geometry, damping=damping)), outcome
            )
        if solver.iterations == "auto":
            longer = functools.partial(own.trials, geometry)
            gradients, outcome = choose_gradients(longer, outcome, total)
        trial = functools.partial(own.trials, gradients=gradients)
        chosen["rest"] = _settle_rest(solver.rest, geometry, trial, outcome)
    chosen["start"] = "learned" if geometry.learned_start.known.numel() else "mean"
    chosen |= {key: getattr(geometry, key) for key in ("smoothing", "time_axis", "damping")}
    chosen |= {"iterations": gradients + rounds * linear, "rounds": rounds, "linear": linear}
    geometry.plan = plan_rounds(chosen["iterations"], rounds, linear)

    prior, effort = own.prior_and_effort(geometry)
    effort["processes"], effort["stores"] = workers.count, None
    if config.training.stores == "auto" and rounds == 1:
        needs_noise = effort["shuffled"] or (
            gradients <= USUAL_GRADIENTS and own.noise_matters(geometry, outcome, gradients)
        )
        effort["stores"] = own.store_passes(geometry, effort, needs_noise)
    found = {"solver": chosen, "prior": prior, "training": effort}
    return _settled(config, geometry, found), geometry


class _Survey:
    """The training signals that are measured, and the validation signals that try each choice."""

    def __init__(
        self, config: Config, physics: Physics, data: DataModule, workers: Workers
    ) -> None:
        self.config, self.physics, self.data, self.workers = config, physics, data, workers
        self.kind, self.shows_progress = (
            rules_for(physics).geometry,
            config.trainer.enable_progress_bar,
        )
        self.is_simulated = getattr(data.settings, "measured", None) is None
        self.validation: Any = data.sample(128)
        if (x := self.validation.x) is None:
            raise InputError(
                "solver=metric learns from signals; set data.clean, or use solver=replay"
            )
        size = max(x[0].numel() * (1 + x.is_complex()), self.validation.y[0].numel())
        training: Any = training_signals(data, min(_MOST_SIGNALS, MOST_VALUES // size))
        physics.check_measurement(training.y)
        check_shapes(select(training, slice(2)).physics or physics, training.x[:2], training)
        self.training, self.trials = training, Trials(physics, self.validation, self.shows_progress)

    def best_coordinates(self) -> tuple[Geometry, Choices]:
        """Returns the measured geometry, in the treatment of signs that solves best."""
        solver, physics, data, training = self.config.solver, self.physics, self.data, self.training
        noise, probes = find_noise(data, physics, training), None
        packing = Packing(data.parts) if data.parts else None
        treatments = sign_treatments(training.x) if solver.positive == "auto" else [solver.positive]
        best: tuple[float, Geometry, Choices] | None = None
        for positive in treatments:
            given = Guesses(solver.fields, solver.units, solver.fixed, positive)
            found = describe(
                training.x, self.validation.x, given, solver.axes, packing, data.points
            )
            geometry = self.kind([], found.fields, found.whitening, noise)
            geometry.canvas, geometry.evaluate = found.canvas, self.workers
            geometry.time_axis = _time_axis(self.config, training.y)
            geometry.damping = 0.0 if solver.damping == "auto" else solver.damping
            if (gaps := training.y.isnan()).any():
                geometry.gaps.shares = gaps.to(found.fields.scale.dtype).mean(0)
            if training.physics and (conditions := conditions_in(training.physics)) is not None:
                geometry.conditions.learn(conditions)
                geometry.conditions.to(found.fields.scale.dtype)
            if self.kind.measures_metric:
                if probes is None:
                    check_derivative(geometry, physics, self.validation)
                    self._start_workers(geometry)
                    probes = draw_probes(geometry, physics, training, self.shows_progress)
                rows = white_rows(geometry, probes, learns_noise=True)
                geometry.metric = measure_metric(rows)
                measure_groups(geometry, probes, rows)
            # The Gaussian's own error tells the treatments apart only once a solve has converged.
            gradients = _TRIAL_GRADIENTS if training.x[0].numel() > _FEW else 2 * USUAL_GRADIENTS
            error = self.trials(geometry, gradients).error if len(treatments) > 1 else 0.0
            if best is None or error < CLEARLY_BETTER * best[0]:
                best = error, geometry, _as_choices(found.guesses) | {"positive": positive}
        assert best is not None
        _note_lack_of_order(best[1], self.validation.x)
        return best[1:]

    def _start_workers(self, geometry: Geometry) -> None:
        trainer = self.config.trainer
        if isinstance(count := self.config.training.processes, int):
            self.workers.start(self.physics, count)
        elif (trainer.accelerator, trainer.devices) == ("cpu", 1):
            x, y, _, _, own, _ = in_batches(self.training)[0]
            assert x is not None
            posed, y = geometry.weigh(Readings(own or self.physics, y))
            self.workers.start_if_faster(self.physics, posed, x, y)

    def best_start(
        self, geometry: Geometry, trial: Callable[[Geometry], Trial]
    ) -> tuple[Geometry, Trial]:
        """Returns the geometry with the smoothing and the start that avoid wrong minima best."""
        solver = self.config.solver
        if solver.start == "learned":
            geometry = self._with_learned_start(geometry)
        if isinstance(solver.smoothing, list) and solver.smoothing:
            geometry = self._with_smoothing(geometry, solver.smoothing)
        if not self.trials.is_stuck(geometry, plain := trial(geometry)):
            return geometry, plain
        ways = {"as it is": geometry}
        if solver.smoothing == "auto":
            widths = smoothing_for(self.training.y, geometry.time_axis)
            ways["on smoothed readings first"] = self._with_smoothing(geometry, widths)
        for name, way in list(ways.items()) if solver.start == "auto" else ():
            words = "from a learned start" if way is geometry else f"{name}, from a learned start"
            ways[words] = self._with_learned_start(way)
        outcomes = {name: plain if way is geometry else trial(way) for name, way in ways.items()}
        table = "; ".join(f"{outcome.error:.3g} {name}" for name, outcome in outcomes.items())
        _log.info(f"The first stage ends in wrong minima. Its error, over the mean's: {table}")
        best = next(iter(ways))
        for name, outcome in outcomes.items():  # the simpler ways come first
            best = name if outcome.error < CLEARLY_BETTER * outcomes[best].error else best
        return ways[best], outcomes[best]

    def _with_smoothing(self, geometry: Geometry, widths: list[float]) -> Geometry:
        """Returns a copy whose first stages fit smoothed readings, each in a metric of its own."""
        metrics = torch.nn.ModuleList()
        for width in widths:
            probes = draw_probes(geometry, self.physics, self.training, self.shows_progress, width)
            metrics.append(measure_metric(white_rows(geometry, probes, learns_noise=False)))
        return with_parts(geometry, smoothed_metrics=metrics, smoothing=widths)

    def _with_learned_start(self, geometry: Geometry) -> Geometry:
        parts = self.training, self.validation
        seen, held = (geometry.fields.of(part.x) - geometry.whitening.mean for part in parts)
        start = learn_start(seen, self.training.y, held, self.validation.y, geometry.time_axis)
        return with_parts(geometry, learned_start=start)

    def prior_and_effort(self, geometry: Geometry) -> tuple[Choices, Choices]:
        config, data, plan = self.config, self.data, geometry.plan
        fields, shuffled = geometry.fields.of(self.validation.x), config.training.shuffled
        if shuffled == "auto":
            both = torch.cat([geometry.fields.of(self.training.x), fields])
            shuffled = self.is_simulated and not self.training.physics and are_independent(both)
        shape = list(geometry.canvas.draw(fields[:1]).shape[1:])
        suggested = sized_for(shape) | {"iterations": sum(len(part.learned) for part in plan)}
        suggested["features"] = geometry.conditions.axes.shape[-1]
        prior: Any = {k: suggested.get(k) if v == "auto" else v for k, v in config.prior.items()}
        work = (
            math.prod(shape[1:]) / prior.get("patch", 1) ** (len(shape) - 1) * len(plan[0].learned)
        )
        work *= (prior.get("width", 32) / 32) ** 2 * 3 ** (len(shape) - 3)
        steps = min(
            _MOST_REPLAYS, 40 * math.prod(shape) * (1 + 6 * shuffled), 4 * data.sizes[Split.TRAIN]
        )
        largest = data.settings.batch_size * (_SHUFFLED_BATCHES if shuffled else 1)
        batch = max(2, min(largest, int(_WORK / work / steps)))
        steps = min(steps, max(_LEAST_REPLAYS, int(_WORK / work / batch)))
        if (
            geometry.metric.vectors.numel() >= _LARGE_METRIC
        ):  # its products then take most of a step
            batch, steps = max(batch, 6), max(min(steps, _LEAST_REPLAYS), steps * 3 // 4)
        symmetries = config.training.symmetries
        if symmetries == "auto":
            symmetries = find_symmetries(fields, geometry)
        varied(
            fields, geometry.canvas, symmetries, np.random.default_rng(0)
        )  # a wrong name shows now
        # Augmented samples show the prior more signals than the store pass could.
        stored = min(256 if symmetries else 512, max(32, MOST_VALUES // 4 // fields[0].numel()))
        stored = min(stored, _affordable_signals(geometry))
        return prior, {
            "stored": min(stored, data.sizes[Split.TRAIN]),
            "shuffled": shuffled,
            "replays": -(-steps // config.trainer.max_epochs),
            "replay_size": batch,
            "symmetries": symmetries,
        }

    def noise_matters(self, geometry: Geometry, outcome: Trial | None, gradients: int) -> bool:
        """Whether the same signals with other noise would show the prior much that is new."""
        if outcome is None or not self.is_simulated:
            return outcome is None
        truth = self.validation.x[: len(outcome.estimates)]
        other = self.trials(
            geometry, gradients, self.data.batch(Split.VAL, range(len(truth)), epoch=1)
        )
        change, error = (
            geometry.fields.relative_error(outcome.estimates, x).mean()
            for x in (other.estimates, truth)
        )
        return bool(change > _NOISE_MATTERS * error)

    def store_passes(self, geometry: Geometry, effort: Choices, needs_noise: bool) -> int | None:
        """Returns how many store passes pay, or None if so many cannot be kept in memory."""
        given = self.config.training.stored
        stored = effort["stored"] if given == "auto" else given
        passes = self.config.trainer.max_epochs * (_SHUFFLED_PASSES if effort["shuffled"] else 1)
        if not needs_noise:
            affordable = round(_affordable_signals(geometry) / stored)
            passes = max(1, min(passes, self.data.sizes[Split.TRAIN] // stored, affordable))
        size = geometry.whitening.mean.numel()
        return passes if passes * stored * size <= MOST_VALUES // 2 else None


def _time_axis(config: Config, y: Tensor) -> int:
    if (axis := config.solver.time_axis) == "auto":  # the longest, and of several the last
        return max(range(y.ndim - 1, 0, -1), key=y.size)
    if not 0 < abs(int(axis)) < y.ndim:
        raise InputError(f"solver.time_axis must be 1 to {y.ndim - 1}, an axis of a batch of y")
    return int(axis) % y.ndim


def _as_choices(guesses: dict[str, Guesses]) -> Choices:
    """Returns the guesses as settings, or only prints them if there are several parts."""
    if len(guesses) == 1:
        return next(iter(guesses.values()))._asdict()
    for name, own in guesses.items():
        words = (f"{key} {str(value).lower()}" for key, value in own._asdict().items())
        _log.info(f"The part {name}: {', '.join(words)}")
    return {}


def _note_lack_of_order(geometry: Geometry, x: Tensor) -> None:
    fields = geometry.fields.of(x)
    if fields.ndim == 3 and fields.shape[2] > 1 and not geometry.canvas.source.numel():
        is_sparse = (fields == fields.median()).float().mean() > 0.9
        if not is_sparse and len(x) >= 8 and neighbour_correlation(fields) < _UNRELATED:
            _log.info(
                "Neighbouring entries of x are unrelated. If they are a mesh's cells, give their "
                "positions as points= (data.points)"
            )


def _settle_rest(
    given: str, geometry: Geometry, trial: Callable[[Geometry], Trial], outcome: Trial
) -> str:
    """Makes the metric's rest constant, if that is asked for, or saves time and does no harm."""
    metric = geometry.metric
    simpler = with_parts(geometry, metric=metric.with_constant_rest())
    if given == "auto":
        # The learned steps are not tried, so the rest must be small beside their ρ/L_x as well.
        is_small = metric.rest.max() < _SMALL_REST * LEARNED_PULL
        is_worth_a_trial = metric.vectors.numel() >= _LARGE_METRIC and is_small
        if len(metric.rest) > 1 and is_worth_a_trial and not geometry.group_metrics:
            given = "constant" if trial(simpler).error < NO_WORSE * outcome.error else given
    if given == "constant":
        geometry.metric = simpler.metric
    return "constant" if len(geometry.metric.rest) == 1 else "diagonal"


def _affordable_signals(geometry: Geometry) -> int:
    """Returns how many signals the store passes can solve, in all, in a few minutes."""
    work = sum(len(part.solving) for part in geometry.plan) * geometry.whitening.mean.numel()
    return max(32, _STORE_WORK // work // 8 * 8)


def _settled(config: Config, geometry: Geometry, found: dict[str, Choices]) -> Config:
    given = config.model_dump()
    chosen = {
        group: {key: value for key, value in values.items() if given[group][key] == "auto"}
        for group, values in found.items()
    }
    if words := [f"{group}.{k}={v}" for group in chosen for k, v in chosen[group].items()]:
        words = [word.replace(" ", "").replace("'", "").lower() for word in words]
        _log.info("Chosen from the data: " + " ".join(words).replace("stores=none", "stores=null"))
    start = starting_parameters(geometry.plan)
    chosen["solver"] |= {k: v for k, v in start.items() if given["solver"][k] == "auto"}
    updates = {k: getattr(config, k).model_copy(update=chosen[k]) for k in ("solver", "training")}
    return config.model_copy(update=updates | {"prior": found["prior"]})
