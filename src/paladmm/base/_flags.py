"""The command-line flags that a problem declares. Nothing heavy is imported here, or by them."""

import argparse
import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

from ._built_in import FLAGS, resolve


class Use(enum.Enum):
    READING = "a keyword of the physics' read_measurement"
    RECEIVING = "a keyword of its rules' receive"
    DECIDING = "a method that turns the estimate into what is written, or an argument of that"


class Flag(NamedTuple):
    name: str  # as a keyword
    use: Use
    help: str
    value: Mapping[str, Any] = {}  # argparse's settings, if the flag takes a value
    needs: str = ""  # another flag
    part: str = ""  # of the model, which has the method of this name

    @property
    def spelling(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def names_a_file(self) -> bool:
        return self.value.get("metavar") == "FILE"


def given_flags(arguments: argparse.Namespace, *uses: Use) -> list[tuple[Flag, Any]]:
    """Returns those of some uses that the command was given, with their values."""
    flags = (flag for entry in FLAGS.values() for flag in resolve(entry) if flag.use in uses)
    pairs = ((flag, getattr(arguments, flag.name, None)) for flag in flags)
    return [(flag, value) for flag, value in pairs if value is not None]
