"""From `evaluation.baselines` to the methods that are compared."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from paladmm.base import _limits
from paladmm.base._built_in import BASELINES, is_user_defined, resolve
from paladmm.base._errors import InputError, require_count, require_number, suggest
from paladmm.data._batch import Split
from paladmm.models._config import Evaluation
from paladmm.models._model import Model
from paladmm.models._parts import TARGET, find_target
from paladmm.physics._base import Physics

from ._method import Context, Method, trained_method

_FOR_OWN_PROBLEMS = ("mean", "ridge", "lbfgs")
_Builder = TypeVar("_Builder", bound=Callable[..., Method])


class _Traits(NamedTuple):
    suits: Callable[[Physics], bool] = lambda physics: True
    made_for: str = ""
    needs_truth: bool = False
    swept: bool = False


def baseline(
    suits: Callable[[Physics], bool] = lambda physics: True,
    made_for: str = "",
    *,
    needs_truth: bool = False,
    swept: bool = False,
) -> Callable[[_Builder], _Builder]:
    """Returns a decorator that says more of a function that builds a baseline. It is optional.

    Args:
        suits, made_for: a test of the physics, and a word for those that pass it.
        needs_truth: it is left out where there are no clean signals.
        swept: nothing in it was tuned for one SNR, so the SNR and mismatch sweeps include it.
    """

    def mark(builder: Any) -> Any:
        builder.traits = _Traits(suits, made_for, needs_truth, swept)
        return builder

    return mark


class Baseline(NamedTuple):
    builder: Callable[..., Method]
    options: dict[str, Any]
    traits: _Traits


def choose_baselines(settings: Evaluation, physics: Physics, trust: bool) -> list[Baseline]:
    """Returns the baselines with their options checked, so that a mistake shows early."""
    choices = []
    usual: dict[str, Any] = {name: {} for name in _FOR_OWN_PROBLEMS if is_user_defined(physics)}
    for name, spec in (usual | settings.baselines).items():
        if spec is None:
            continue
        key, options = f"evaluation.baselines.{name}", {k: spec[k] for k in spec if k != TARGET}
        if TARGET not in spec and name not in BASELINES:
            raise InputError(f"unknown key {key}; {suggest(name, BASELINES)}")
        builder = find_target(key, spec, trust) if TARGET in spec else resolve(BASELINES[name])
        traits = getattr(builder, "traits", _Traits())
        if not traits.suits(physics):
            raise InputError(f"{key} is for {traits.made_for}, which this physics does not measure")
        _check_options(key, builder, options, built_in=TARGET not in spec)
        choices.append(Baseline(builder, options, traits))
    return choices


def _check_options(key: str, builder: Any, options: dict[str, Any], built_in: bool) -> None:
    known = dict(list(inspect.signature(builder).parameters.items())[1:])
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    for option, value in options.items():
        if option not in known and not takes_any:
            raise InputError(f"unknown key {key}.{option}; {suggest(option, known)}")
        if built_in and known[option].annotation in (int, int | None):
            most = (
                _limits.ITERATIONS if option in ("iterations", "inner", "steps") else _limits.BATCH
            )
            require_count(f"{key}.{option}", value, int(option != "updates"), most)
        elif built_in and option != "prior":
            require_number(f"{key}.{option}", value, above=0)


class Lineup(NamedTuple):
    """What is compared: the baselines, and trained models by their labels."""

    baselines: list[Baseline]
    models: Mapping[str, Model]
    iterations: int | None = None  # of the models, where it is not their own

    def methods(self, context: Context) -> list[Method]:
        """Returns the baselines in the config's order, then the models, then the oracles."""
        needs_truth = any(choice.traits.needs_truth for choice in self.baselines)
        has_truth = needs_truth and context.data.batch(Split.TEST, [0]).x is not None
        methods = []
        for builder, options, traits in self.baselines:
            if has_truth or not traits.needs_truth:
                methods.append(builder(context, **options))
                if not isinstance(methods[-1], Method):
                    raise InputError(
                        f"the baseline {builder.__name__} must return a paladmm.Method"
                    )
        methods += [trained_method(own, k, self.iterations) for k, own in self.models.items()]
        labels = [method.label for method in methods]
        if shared := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"two methods have the same label, {shared[0]}")
        return sorted(methods, key=lambda method: method.is_oracle)
