"""The user's own objects, for a checkpoint that cannot rebuild them or is not trusted to."""

import argparse
import inspect
from collections.abc import Mapping
from typing import Any

from paladmm.base._errors import InputError
from paladmm.models._parts import TARGET, UNSAVED, build_iteration, call_with, import_target


def own_parts(arguments: argparse.Namespace, content: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what --physics, --prior and --iteration name. A class gets the saved arguments."""
    parts, config = {}, content["config"]
    for section in ("physics", "prior", "iteration"):
        if not (target := getattr(arguments, section, None)):
            continue
        named, spec = import_target(target), config.get(section, {})
        if not (inspect.isclass(named) or _is_a_factory(named, spec)):
            parts[section] = named
        elif section != "physics" and set(spec.get(UNSAVED, ())) - {TARGET}:
            raise InputError(f"the checkpoint lacks its {section}'s arguments; name an instance")
        elif section == "iteration":
            parts[section] = build_iteration(config, arguments.trust, named)
        else:
            parts[section] = call_with(section, named, spec, arguments.trust)
    return parts


def _is_a_factory(named: Any, spec: Mapping[str, Any]) -> bool:
    """Whether it is a function that makes the part. A physics itself has a required argument x."""
    if not inspect.isfunction(named):
        return False
    first = next(iter(inspect.signature(named).parameters.values()), None)
    return (
        first is None
        or first.default is not first.empty
        or first.name in spec
        or first.kind is first.VAR_KEYWORD
    )
