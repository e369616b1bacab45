"""Whether an array with no named prior is a list of parameters or a field, as the data shows.

A start that looks like a list is first fitted with no prior, which stands if the data determines
it. Any other array is first fitted as a field, and is then put to the same kind of test.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.special

from paladmm.base._errors import InputError
from paladmm.inference.priors._matern import Matern
from paladmm.inference.problem._jacobian import Whole
from paladmm.inference.problem._unknowns import FEW, Part, Unknowns
from paladmm.physics.black_box._solves import Troubles
from paladmm.solvers.posing._problem import Problem

from ._choosing import Options
from ._refitting import Voice, estimate
from ._search import Outcome
from ._selecting import FAR_WORSE
from ._stops import Stop

_TRIAL_ITERATIONS = 200  # for numbers that may be parameters
_INFLATION = 100.0  # of a parameter's variance by the others, that is tolerated at any noise
_CONTRADICTION = 0.001  # the chance that least squares is so far from a field whose prior is right
_DOUBT = 0.05  # such a chance, which is enough where the entries need no prior
_UNLIKE = 30.0  # times a neighbour's effect on y, that only a number in other units has
_UNRELATED = Matern(0.5, (0.01,))  # entries that scatter about one mean


def estimate_either(
    problem: Problem,
    described: Callable[[dict[str, bool]], Unknowns],
    options: Options,
    troubles: Troubles,
    voice: Voice,
) -> Outcome:
    """`described` gives the unknowns, once it is told which parts are fields."""
    readings, x0, as_fields = problem.readings, problem.x0, dict[str, bool]()
    count = int((problem.weights > 0).sum()) * (1 + readings.y.is_complex())

    def as_parameters(names: list[str], outliers: np.ndarray | bool = False) -> Outcome | None:
        unknowns = described(as_fields | dict.fromkeys(names, False))
        parts = [part for part in unknowns.parts if part.name in names]
        size = sum(part.size for part in parts)
        if size > count or (size == count and (size > FEW or readings.sigma is None)):
            return None
        most = options.iterations or (_TRIAL_ITERATIONS if not unknowns.fields else None)
        with contextlib.suppress(InputError):  # with no prior it may go where the physics fails
            capped = options._replace(iterations=most)
            outcome = estimate(readings, x0, unknowns, capped, troubles, None, outliers)
            quadratic, box = outcome.quadratic, outcome.box
            variance = box.factorised(quadratic, box.is_fixed).spread(quadratic).variance
            inflation = np.r_[*((variance * quadratic.curvatures())[part.span] for part in parts)]
            if _are_determined(outcome, inflation):
                _tell_of_parameters(unknowns, voice)
                if outcome.stop == Stop.ITERATIONS and most != options.iterations:
                    # The trial's cap is for deciding, and must not cut the fit itself short.
                    return estimate(readings, x0, unknowns, options, troubles, voice, outliers)
                for number, iterate in enumerate(outcome.path, 1):
                    voice.progress(number, iterate)
                return outcome
        return None

    doubtful = [part.name for part in described({}).parts if part.is_doubtful]
    outcome = as_parameters(doubtful) if doubtful else None
    as_fields |= dict.fromkeys(doubtful, outcome is None)
    if outcome is None:
        _tell_of_parameters(unknowns := described(as_fields), voice)
        outcome = estimate(readings, x0, unknowns, options, troubles, voice)
    fields = [part for part in outcome.residuals.unknowns.fields if part.is_guessed]
    names = [p.name for p in fields if p.name not in doubtful and _is_no_field(outcome, p)]
    # With no prior, the other readings may be too weak to contradict the field's outliers.
    return (as_parameters(names, ~np.isnan(outcome.left_out)) if names else None) or outcome


def _tell_of_parameters(unknowns: Unknowns, voice: Voice) -> None:
    lists = [p for p in unknowns.parts if p.prior is None and p.size > 1 and p.is_guessed]
    if each := [f"{part.name} is taken for {part.size} separate parameters" for part in lists]:
        voice.say(f'{", and ".join(each)}; prior="matern" makes it a field')


def _are_determined(outcome: Outcome, inflation: np.ndarray) -> bool:
    """They are if they stand in for each other little, or their errors are too small to swamp y."""
    plan = outcome.choices.gaussian
    signal = plan.noise.misfit(outcome.residuals.y) / plan.choice.scale**2
    return bool(inflation.sum() <= max(signal, _INFLATION * len(inflation)))


def _are_alike(outcome: Outcome, part: Part) -> bool:
    """Whether the data leaves no doubt that neighbours are more alike than any two entries."""
    choices, plan = outcome.choices, outcome.choices.gaussian
    comparison = choices.comparison(outcome.linearised)
    field = comparison.weigh(choices.assumptions.but(), plan.choice)
    place = [penalty.part.name for penalty in field.assumptions.penalties].index(part.name)
    unrelated = comparison.with_prior(field, place, _UNRELATED)
    return field.choice.deviance < unrelated.choice.deviance - FAR_WORSE


def _is_no_field(outcome: Outcome, part: Part) -> bool:
    """Whether the entries are determined, and are unrelated, differ in units or contradict x."""
    quadratic, plan = outcome.quadratic, outcome.choices.gaussian
    places = np.arange(len(plan.held))[part.span][~plan.held[part.span]]
    has_readings_to_spare = len(outcome.residual) > part.size and len(places)
    if not isinstance(quadratic.jacobian, Whole) or not has_readings_to_spare:
        return False
    columns = quadratic.jacobian.columns(places) * quadratic.weights
    columns /= (sizes := np.linalg.norm(columns, axis=1).clip(1e-300))[:, None]
    inverse = np.linalg.inv(columns @ columns.T + 1e-12 * np.eye(len(places)))
    if not _are_determined(outcome, inverse.diagonal()):
        return False
    differ_in_units = (np.abs(np.diff(np.log(sizes))) > np.log(_UNLIKE)).any()
    if part.like.ndim == 2 and differ_in_units:
        return True
    rows, errors = inverse @ columns, quadratic.weights * quadratic.residual
    steps = rows @ errors  # to least squares
    # Each reading counts with its own residual too, as its noise may be above the others'.
    checks = (1 - np.einsum("ij,ij->j", rows, columns)).clip(1e-12)
    own = rows**2 @ ((errors - steps @ columns) ** 2 / checks)
    scale = outcome.choices.assumptions.scale_of_error_bars(plan.choice)
    squares = steps**2 / np.maximum(own, inverse.diagonal() * scale**2)
    chance = len(steps) * scipy.special.chdtrc(1, squares.max())
    # A field's cells stand in for their neighbours above all, and a regression's terms for any.
    is_local = np.square(np.diff(columns, axis=0)).sum() < len(places) * columns.var(0).sum()
    if part.like.ndim > 2 or (is_local and inverse.diagonal().mean() > _INFLATION):
        return bool(chance < _CONTRADICTION)
    # The physics calls for no smoothing, so the prior stands only if nothing speaks against it.
    freedom = max(1, len(steps) - plan.choice.decided)
    of_all = scipy.special.chdtrc(freedom, np.square(steps @ columns).sum() / scale**2)
    return bool(min(chance, of_all) < _DOUBT) or not _are_alike(outcome, part)
