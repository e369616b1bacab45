"""An evaluation's config: a checkpoint's own, with the user's overrides."""

from pathlib import Path
from typing import Any

from paladmm.base import _limits
from paladmm.base._errors import InputError, require_choice, require_count
from paladmm.models._config import Config, Logger, parse_config

from ._groups import config_groups, with_groups
from ._overrides import (
    anchor_paths,
    apply_overrides,
    as_words,
    parse_override,
    require_trust,
    typed_code,
)

GROUPS = ("data", "evaluation", "logger")
_FREE = (*GROUPS, "physics", "seed", "name")
_ITERATIONS = "solver.iterations"
_SUGGESTED = ("ckpt", "out", "sweep", "--trust", "--device")


class Overrides:
    """What the user typed. It is the user's own, so the code that it names needs no trust."""

    def __init__(self, given: Any) -> None:
        self.iterations: int | None = None
        self._groups: dict[str, str] = {}
        self._words: list[str] = []
        for word in as_words(given, GROUPS):
            override = parse_override(word)
            key = override.key_or_group
            if override.is_sweep_override():
                raise InputError(f"{word} is a sweep, which only a new training can run")
            if key == _ITERATIONS:
                self.iterations = require_count(key, override.value(), 1, _limits.ITERATIONS)
            elif key in GROUPS:
                options = override.value()
                for option in options if isinstance(options, list) else [options]:
                    require_choice(key, option, sorted(config_groups()[key]))
                self._groups[key] = word.lstrip("+")
            elif (top := key.split(".")[0]) in Config.model_fields and top not in _FREE:
                raise InputError(f"{key} belongs to training; eval cannot change it")
            else:
                self._words.append(word)

    def applied_to(self, trained: Config, trust: bool) -> Config:
        """Returns the evaluation's config. Code that only the checkpoint names needs `trust`."""
        values = trained.model_dump() | {"logger": Logger().model_dump()}
        values = apply_overrides(with_groups(values, self._groups), self._words, _SUGGESTED)
        if not trust:
            require_trust({k: values[k] for k in ("data", "evaluation")}, typed_code(self._words))
        return parse_config(anchor_paths(values, Path()))

    def physics_of(self, trained: Config) -> Config:
        """Returns a further checkpoint's config. Only its physics follows the overrides."""
        own = [w for w in self._words if parse_override(w).key_or_group.startswith("physics.")]
        return parse_config(anchor_paths(apply_overrides(trained.model_dump(), own, ()), Path()))
