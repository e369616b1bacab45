"""The solver of a model in a metric. docs/method.md derives it.

It runs in rounds. A round first takes damped quasi-Newton steps, which call the PDE solver and are
not trained, under a Gaussian prior about the last round's estimate. Then come ADMM steps with the
learned prior, on the misfit as it was linearised there. Training stores the former, and replays the
latter. All of it works in white coordinates, w.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from paladmm.base._batches import mean_square
from paladmm.base._devices import kept_generators
from paladmm.physics._weighted import readings_in
from paladmm.priors._base import Prior, Prox
from paladmm.solvers._interface import SOLVES_PER_GRADIENT, Solver, Step, UnrolledSolver
from paladmm.solvers._iteration import Iteration, parameters_for
from paladmm.solvers._step import State, step_in_metric
from paladmm.solvers.posing._problem import Problem

from ._coordinates import Orientation
from ._geometry import Curvature, Geometry
from ._linearised import LinearisedMisfit
from ._metric import SampleMetrics, dot
from ._plan import Round, gaussian_only, gaussian_plan
from ._safeguard import Move, guarded_states
from ._smoothing import smoothed_problem

_DAMPING = 10.0  # times the cost's excess for each reading
_DAMPED_SHARE = 0.6  # of a round's gradients, after which the damping is below 1
_LEAST_DAMPING_FALL = 1e-3  # over the first round
_LONGEST_STEP = 0.7  # RMS, in the fields' units


class Anchor(NamedTuple):
    """Where a round's PDE solves ended, and the mean of their Gaussian prior."""

    w: Tensor
    prior_mean: Tensor


class StoredRounds(NamedTuple):
    """Each round's anchor, which samples diverged, and how the replayed prior sees the fields."""

    anchors: list[Anchor]
    curvature: Curvature
    diverged: Tensor
    orientation: Orientation = Orientation()

    def subset(self, samples: Tensor) -> "StoredRounds":
        anchors = [Anchor(w[samples], mean[samples]) for w, mean in self.anchors]
        curvature = self.curvature.subset(samples)
        return StoredRounds(anchors, curvature, self.diverged[samples], self.orientation)


@dataclass
class MetricSolver(UnrolledSolver):
    """Runs the rounds of `plan`."""

    prior: Prior
    schedule: Iteration
    geometry: Geometry
    plan: list[Round]

    tile_halo = None
    solves_per_step = SOLVES_PER_GRADIENT
    is_cautious = True  # whether its quasi-Newton steps are damped and kept short
    first_stage = "Quasi-Newton"

    @property
    def title(self) -> str:
        is_learned = any(part.learned for part in self.plan)
        return self.first_stage + (" + learned ADMM" if is_learned else ", Gaussian prior")

    @property
    def iterations(self) -> int:
        return sum(len(solving) + len(learned) for solving, learned in self.plan)

    def steps(self, problem: Problem) -> Iterator[Step]:
        for w, _ in self._iterates(problem, self.geometry.curvature(problem)):
            yield Step(State.at(self.geometry.estimate(w)))

    def estimate(self, x: Tensor) -> Tensor:
        return x

    def diverged(self, problem: Problem, x: Tensor) -> Tensor:
        """Returns the samples with NaN. The bounds hold x in, and a poor fit gets a warning."""
        return ~x.isfinite().flatten(1).all(1)

    @torch.no_grad()
    def store(self, problem: Problem) -> StoredRounds:
        curvature, anchors = self.geometry.curvature(problem), []
        with kept_generators(problem.y.device):  # a random prior must draw the same in the replay
            for w, anchor in self._iterates(problem, curvature):  # noqa: B007
                anchors += [anchor] if anchor else []
        return StoredRounds(anchors, curvature, self.diverged(problem, self.geometry.estimate(w)))

    def replay(self, problem: Problem, stored: StoredRounds) -> list[Tensor]:
        """Returns the last iterate of each round."""
        fields, whitening, ends = self.geometry.fields, self.geometry.whitening, []
        for number, anchor in enumerate(stored.anchors):
            path = list(
                self._learned(problem, stored.curvature, number, anchor, stored.orientation)
            )
            change = whitening.from_coefficients(path[-1]) if path else whitening.change(anchor.w)
            ends.append(fields.estimate(whitening.mean + change))
        return ends

    def exact(self, problem: Problem) -> list[Tensor]:
        """Returns a replay too, as the steps that call the PDE solver are not trained."""
        return self.replay(problem, self.store(problem))

    def fallbacks(self, sample: Problem) -> Iterator[Solver]:
        yield self.without_learning()

    def pde_solves(self, problem: Problem) -> list[int]:
        rounds = self._plan_for(problem)
        return [
            self.solves_per_step * (k in r.solving) for r in rounds for k in itertools.chain(*r)
        ]

    def without_learning(self, iterations: int | None = None) -> Self:
        plan = gaussian_plan(iterations) if iterations else gaussian_only(self.plan)
        return dataclasses.replace(self, plan=plan)

    def _plan_for(self, problem: Problem) -> list[Round]:
        """Returns the plan. Without a sensor, the learned prior can be worse than the mean."""
        lacks_one = problem.readings.arrangement.absent
        return gaussian_only(self.plan) if lacks_one and not self.geometry.training else self.plan

    def _iterates(
        self, problem: Problem, curvature: Curvature
    ) -> Iterator[tuple[Tensor, Anchor | None]]:
        """Yields each w, with its anchor if it is the last of a round to call the PDE solver."""
        fields = self.geometry.fields
        w = self.geometry.whitening.of(fields.bounded(fields.of(problem.x0)))
        mean = torch.zeros_like(w)
        for number, part in enumerate(self._plan_for(problem)):
            stages = (
                self._in_stages if self.geometry.smoothing and not number else self.solving_iterates
            )
            steps = stages(problem, curvature, part, Anchor(w, mean))
            for k, w in zip(part.solving, steps, strict=True):
                yield w, Anchor(w, mean) if k == part.solving[-1] else None
            if part.learned:
                for x in self._learned(problem, curvature, number, Anchor(w, mean), Orientation()):
                    yield (w := self.geometry.whitening.stretched(x, -1)), None
            mean = w

    def _in_stages(
        self, problem: Problem, curvature: Curvature, part: Round, start: Anchor
    ) -> Iterator[Tensor]:
        """Yields `solving_iterates`, on smoothed readings at first. All stages are as long."""
        geometry, (w, mean) = self.geometry, start
        each, count = len(part.solving) // (len(geometry.smoothing) + 1), len(problem.y)
        for width, metric in zip(geometry.smoothing, geometry.smoothed_metrics, strict=True):
            own = dataclasses.replace(curvature, metric=SampleMetrics([metric] * count))
            stage = smoothed_problem(problem, width, geometry.time_axis), own
            steps = self.solving_iterates(*stage, Round(range(each), range(0)), Anchor(w, mean))
            for w in steps if each else ():
                yield w
        last = part._replace(solving=range(len(part.solving) - each * len(geometry.smoothing)))
        yield from self.solving_iterates(problem, curvature, last, Anchor(w, mean))

    def evaluate(self, problem: Problem, curvature: Curvature, w: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the misfit and its gradient."""
        return self.geometry.misfit_and_gradient(problem, w)

    def solving_iterates(
        self, problem: Problem, curvature: Curvature, part: Round, start: Anchor
    ) -> Iterator[Tensor]:
        """Yields the iterates of a round that call the PDE solver.

        With λ = ρ = L_z, u stays ρ(w − mean), and ADMM's steps are quasi-Newton steps on the cost.
        All of them take the first one's parameters, so that `without_learning` may run on.
        """
        (w, mean), solving, dampings = start, part.solving, []
        parameters = parameters_for(self.schedule, w, problem.side)[solving[0]]
        parameters = parameters._replace(l_x=parameters.l_x * curvature.factor)
        readings = readings_in(problem.physics, problem.y)[:, None].clamp(min=1)
        is_cautious = self.is_cautious and solving.stop > 1
        # M is a mean over signals, so an undamped step also moves x where this sample's readings
        # say nothing. At low noise, the prior is too weak to take that back.
        share = self.geometry.damping if is_cautious and not solving.start else 0
        least = share * curvature.factor * curvature.metric.largest() if share else w.new_zeros(())

        def choose(k: int, state: State, misfit: Tensor) -> Move:
            gap = state.x - mean
            excess = (2 * misfit + parameters.lam * dot(gap, gap)) / readings - 1
            dampings.append(damping := _DAMPING * excess.clamp(min=0) * is_cautious)
            bound = dampings[0].clamp(min=10) ** (1 - k / (_DAMPED_SHARE * len(solving)))
            floor = least * _LEAST_DAMPING_FALL ** (k / len(solving))
            return Move(parameters, damping.minimum(bound).maximum(floor))

        def shortening(step: Tensor) -> Tensor | float:
            length = mean_square(self.geometry.whitening.change(step)).sqrt()[:, None]
            return (_LONGEST_STEP / length).clamp(max=1) if is_cautious else 1.0

        gaussian = itertools.repeat(lambda v, tau: v.addcmul(mean, tau) / (1 + tau))
        evaluate = functools.partial(self.evaluate, problem, curvature)
        state = State.at(w)._replace(u=parameters.lam * (w - mean))
        states = guarded_states(evaluate, state, curvature.metric, choose, gaussian, shortening)
        for k, (checked, trial) in zip(solving, states, strict=False):
            # Nothing will check the last step, unless the learned prior follows it.
            yield trial.x if k < solving[-1] or part.learned or len(solving) == 1 else checked.x

    def _learned(
        self, problem: Problem, curvature: Curvature, number: int, anchor: Anchor, turn: Orientation
    ) -> Iterator[Tensor]:
        """Yields a round's ADMM iterates, on the quadratic misfit that makes its anchor optimal.

        They are the fields' coefficients, T w, so that the prior needs no product with T.
        """
        (solving, learned), whitening = self.plan[number], self.geometry.whitening
        factor, canvas = curvature.factor, self.geometry.canvas

        def on_fields(prox: Prox, v: Tensor, tau: Tensor) -> Tensor:
            drawn = canvas.draw(fields := whitening.mean + whitening.from_coefficients(v))
            denoised = canvas.redraw(fields, drawn, turn.undo(prox(turn.of(drawn), tau)))
            return v + whitening.coefficients(denoised - fields)

        table = parameters_for(self.schedule, anchor.w, problem.side)
        start, prior_mean = whitening.stretched(torch.cat(anchor)).chunk(2)
        u = table[solving[0]].lam.detach() * (start - prior_mean)
        maps = turn.of(curvature.maps)
        last = turn.of(canvas.draw(whitening.mean + whitening.from_coefficients(prior_mean)))
        side = problem.side._replace(first=number * len(learned), maps=maps, last=last)
        state, misfit = State.at(start)._replace(u=u), LinearisedMisfit(self.geometry, curvature)
        for k, prox in zip(learned, self.prior.prox_sequence(side), strict=False):
            parameters = table[k]._replace(l_x=table[k].l_x * factor)
            state = step_in_metric(
                state, -u, parameters, functools.partial(on_fields, prox), misfit
            )
            yield state.x
