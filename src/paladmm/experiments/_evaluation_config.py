"""An evaluation's config: a checkpoint's own, with the user's overrides."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from paladmm.base import _limits
from paladmm.base._built_in import DATA
from paladmm.base._errors import InputError, require_choice, require_count
from paladmm.models._config import Config, Evaluation, Logger, names_code, parse_config
from paladmm.models._parts import TARGET, find_target

from ._compose import composed, config_groups
from ._overrides import anchor_paths, apply_overrides, as_words, parse_override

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
        self._typed: set[str] = set()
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
                named = _named_code(override.value(), tuple(key.split(".")))
                self._typed |= {target for _, target in named}

    def applied_to(self, trained: Config, trust: bool) -> Config:
        """Returns the evaluation's config. Code that only the checkpoint names needs `trust`."""
        values = trained.model_dump() | {"logger": Logger().model_dump()}
        if self._groups:
            chosen: Any = OmegaConf.to_container(composed([*self._groups.values()]), resolve=True)
            if self._groups.get("evaluation") == "evaluation=basic":
                chosen["evaluation"] = _with_fewer_baselines(values, chosen["evaluation"])
            values |= {group: chosen[group] for group in self._groups}
            values = parse_config(values).model_dump()  # which fills in the keys with defaults
        values = apply_overrides(values, self._words, _SUGGESTED)
        if not trust:
            for place, target in _named_code({key: values[key] for key in ("data", "evaluation")}):
                if target not in self._typed and not _is_our_data(place, target):
                    find_target(place, {TARGET: target}, trust=False)
        return parse_config(anchor_paths(values, Path()))

    def physics_of(self, trained: Config) -> Config:
        """Returns a further checkpoint's config. Only its physics follows the overrides."""
        own = [w for w in self._words if parse_override(w).key_or_group.startswith("physics.")]
        return parse_config(anchor_paths(apply_overrides(trained.model_dump(), own, ()), Path()))


def _with_fewer_baselines(config: dict[str, Any], basic: dict[str, Any]) -> dict[str, Any]:
    """Keeps how the checkpoint scores and what its baselines are, so that its numbers compare."""
    own = config["evaluation"]
    baselines = {name: own["baselines"].get(name) or {} for name in basic["baselines"]}
    return basic | {key: own[key] for key in Evaluation.MEANINGS} | {"baselines": baselines}


def _is_our_data(place: str, target: str) -> bool:
    return place == "data" and target in {f"paladmm.{e.partition(':')[2]}" for e in DATA.values()}


def _named_code(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """Yields each key in a part of a config that names something to import, and that name."""
    if isinstance(node, Mapping | list):
        for key, child in node.items() if isinstance(node, Mapping) else enumerate(node):
            yield from _named_code(child, (*path, str(key)))
    elif isinstance(node, str) and path[-1] == TARGET:
        yield ".".join(path[:-1]), node
    elif isinstance(node, str) and path[:-1] == ("evaluation", "metrics") and names_code(node):
        yield "evaluation.metrics", node
