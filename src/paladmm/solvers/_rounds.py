"""DU-PA-LADMM in a metric. docs/method.md derives it.

It runs in rounds. A round's first iterations call the PDE solver, and have a Gaussian prior about
the last round's estimate. Its others have the learned prior, on the PDE as it was linearised there.
Training stores the former, and replays the latter.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from paladmm.base._batches import mean_square, squared_norm
from paladmm.base._errors import InputError
from paladmm.physics._base import Linearised
from paladmm.physics._weighted import misfit_and_gradient, readings_in
from paladmm.priors._base import Prox

from ._coordinates import Fields, View, Whitening
from ._guarded import Move, guarded_states
from ._metric import Metric, dot
from ._newton import newton_step
from ._schedule import parameters_for
from ._step import Parameters, State, plain_step
from ._unroll import Problem

_DAMPING = 10.0  # times the cost's excess for each reading
_DAMPED_SHARE = 0.6  # of a round's gradients, after which the damping is below 1
_LONGEST_STEP = 0.7  # RMS, in the fields' units
_FIRST_SHARE = 2  # the first round takes so many times the gradients of a later one


class Round(NamedTuple):
    """Which iterations of the schedule call the PDE solver, and which follow without it."""

    solving: range
    learned: range


def plan_rounds(iterations: int, rounds: int, linear: int) -> list[Round]:
    gradients = iterations - rounds * linear
    if gradients < rounds:
        raise InputError(
            f"solver.iterations is {iterations}, but {rounds} rounds with {linear} linear "
            f"iterations each need at least {rounds * (linear + 1)}"
        )
    later = max(1, gradients // (rounds - 1 + _FIRST_SHARE))
    plan, start = [], 0
    for count in [gradients - (rounds - 1) * later, *[later] * (rounds - 1)]:
        middle = start + count
        plan.append(Round(range(start, middle), range(middle, start := middle + linear)))
    return plan


def gaussian_plan(gradients: int) -> list[Round]:
    """One round, with nothing learned."""
    return [Round(range(gradients), range(0))]


def gaussian_only(plan: list[Round]) -> list[Round]:
    """With all the gradients of `plan`."""
    return gaussian_plan(sum(len(part.solving) for part in plan))


class Anchor(NamedTuple):
    """Where a round's PDE solves ended, and the centre of their prior, in white coordinates."""

    x: Tensor
    centre: Tensor


class Rounds(NamedTuple):
    """All that a batch is solved with, besides its `Problem`. `guide` tells a prior where it is."""

    fields: Fields
    whitening: Whitening
    metric: Metric
    guide: Tensor
    plan: list[Round]
    jacobian: Tensor | None = None  # of a `Linearised` physics, in white coordinates
    factor: Tensor = torch.ones(())  # on M, for each sample
    newton: bool = False  # whether later rounds linearise the physics anew
    view: View = View()  # in which the learned prior sees the fields

    def iterates(self, problem: Problem) -> Iterator[Tensor]:
        return (self.estimate(w) for w, _ in self.walk(problem))

    def estimate(self, w: Tensor) -> Tensor:
        return self.fields.estimate(self.whitening.fields(w))

    def walk(self, problem: Problem) -> Iterator[tuple[Tensor, Anchor | None]]:
        """Each iterate, with its anchor where it is the last of a round to call the PDE solver."""
        w = self.whitening.of(self.fields.bounded(self.fields.of(problem.x0)))
        centre = torch.zeros_like(w)
        for number, (solving, learned) in enumerate(self.plan):
            if self.newton and number:
                steps = self._newton_iterates(problem, w, solving)
            else:
                steps = self._guarded_iterates(problem, w, centre, Round(solving, learned))
            for k, w in zip(solving, steps, strict=True):
                yield w, Anchor(w, centre) if k == solving[-1] else None
            for w in self.learned_iterates(problem, number, Anchor(w, centre)):  # noqa: B020
                yield w, None
            centre = w

    def evaluate(self, problem: Problem, w: Tensor) -> tuple[Tensor, Tensor]:
        """The misfit and its gradient. The physics sees nothing beyond the bounds."""
        fields = self.whitening.fields(w)
        bounded = self.fields.bounded(fields.nan_to_num())
        if self.jacobian is not None:  # the chord method: M is then exactly the update's curvature
            residual = problem.physics(self.fields.signal(bounded)) - problem.y
            return squared_norm(residual) / 2, residual @ self.jacobian
        misfit, gradient = misfit_and_gradient(
            problem.physics, self.fields.signal(bounded), problem.y
        )
        pulled = self.fields.pull_back(bounded, gradient)
        return misfit, self.whitening.pull_back(pulled.where(bounded == fields, 0))

    def _scaled(self, parameters: Parameters) -> Parameters:
        return parameters._replace(l_x=parameters.l_x * self.factor)

    def _newton_iterates(self, problem: Problem, w: Tensor, solving: range) -> Iterator[Tensor]:
        assert isinstance(problem.physics, Linearised)
        precision = parameters_for(problem.schedule, w, problem.clues)[solving[0]].lam
        values = self.whitening.fields(w)
        for _ in solving:
            values = newton_step(problem.physics, problem.y, self.fields, values, precision)
            yield self.whitening.of(values)

    def _guarded_iterates(
        self, problem: Problem, w: Tensor, centre: Tensor, part: Round
    ) -> Iterator[Tensor]:
        states = self._solving_states(problem, w, centre, solving := part.solving)
        for k, (checked, trial) in zip(solving, states, strict=False):
            # Nothing will check the last step, unless the learned prior follows it.
            yield trial.x if k < solving[-1] or part.learned or len(solving) == 1 else checked.x

    def _solving_states(
        self, problem: Problem, w: Tensor, centre: Tensor, solving: range
    ) -> Iterator[tuple[State, State]]:
        """With λ = ρ = L_z, u stays ρ(x − centre), and these are quasi-Newton steps on the cost."""
        # All of them take the first one's parameters, so that `gaussian_only` may run on.
        parameters = self._scaled(parameters_for(problem.schedule, w, problem.clues)[solving[0]])
        readings, first = readings_in(problem.physics, problem.y)[:, None].clamp(min=1), []

        is_linear = solving.stop == 1 or self.jacobian is not None  # its full steps are safe

        def choose(k: int, state: State, misfit: Tensor) -> Move:
            gap = state.x - centre
            excess = (2 * misfit + parameters.lam * dot(gap, gap)) / readings - 1
            first.append(damping := _DAMPING * excess.clamp(min=0) * (not is_linear))
            bound = first[0].clamp(min=10) ** (1 - k / (_DAMPED_SHARE * len(solving)))
            return Move(parameters, damping.minimum(bound))

        def shortening(step: Tensor) -> Tensor | float:
            length = mean_square(self.whitening.change(step)).sqrt()[:, None]
            return 1.0 if is_linear else (_LONGEST_STEP / length).clamp(max=1)

        def gaussian(v: Tensor, tau: Tensor) -> Tensor:
            return v.addcmul(centre, tau) / (1 + tau)

        state = State.at(w)._replace(u=parameters.lam * (w - centre))
        evaluate, operators = functools.partial(self.evaluate, problem), itertools.repeat(gaussian)
        return guarded_states(evaluate, state, self.metric, choose, operators, shortening)

    def learned_iterates(self, problem: Problem, number: int, anchor: Anchor) -> Iterator[Tensor]:
        """The misfit is the quadratic that has curvature M and makes the anchor optimal."""
        solving, learned = self.plan[number]
        table = parameters_for(problem.schedule, anchor.x, problem.clues)
        u = table[solving[0]].lam.detach() * (anchor.x - anchor.centre)
        guide, last = map(self.view.of, (self.guide, self.whitening.fields(anchor.centre)))
        clues = problem.clues._replace(first=number * len(learned), guide=guide, last=last)
        state = State.at(anchor.x)._replace(u=u)
        for k, prox in zip(learned, problem.prior.prox_sequence(clues), strict=False):
            rise = 0 if k == learned[0] else self.factor * self.metric.times(state.x - anchor.x)
            on_fields = functools.partial(self._on_fields, prox)
            state = plain_step(state, rise - u, self._scaled(table[k]), on_fields, self.metric)
            yield state.x

    def _on_fields(self, prox: Prox, v: Tensor, tau: Tensor) -> Tensor:
        fields = self.whitening.fields(v)
        return v + self.whitening.step_for(self.view.undo(prox(self.view.of(fields), tau)) - fields)

    def imagined_anchor(self, fields: Tensor, noise: Tensor) -> Anchor:
        """The first round's anchor, were these the first signals and the physics linear."""
        w, factor = self.whitening.of(fields), self.factor[: len(fields)]
        evidence = factor * self.metric.times(w) + factor.sqrt() * self.metric.root_times(noise)
        return Anchor(self.metric.solve(evidence, factor, w.new_ones(())), torch.zeros_like(w))


def starting_parameters(plan: list[Round]) -> dict[str, list[float]]:
    """The Gaussian iterations' own, and where training starts from for the learned ones."""
    rows: list[tuple[float, ...]] = []
    for number, (solving, learned) in enumerate(plan):
        precision = 3.0 if number else 1.0
        rows += [(1.0, precision, precision, precision)] * len(solving)
        rows += [(0.4, 16.0, 16.0, 1.0)] * (len(learned) - 1)
        rows += [(0.05, 50.0, 50.0, 1.0)] * bool(learned)
    return dict(zip(Parameters._fields, map(list, zip(*rows, strict=True)), strict=False))
