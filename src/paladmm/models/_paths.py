"""A config's file names as seen from its checkpoint, which then tells nothing of the machine."""

import os
from pathlib import Path
from typing import Any

from torch.utils._pytree import tree_map_only

_HERE = "<checkpoint folder>/"


def with_relative_paths(config: Any, folder: Path) -> Any:
    def relative(value: str) -> str:
        if not os.path.isabs(value):
            return value
        path, start = Path(value).resolve(), folder.resolve()
        # The way to a file with no folder in common would spell its absolute path out.
        is_far = path.parts[:2] != start.parts[:2] and path.suffix == ".npy"
        if is_far or path.anchor != start.anchor:
            return _HERE + path.name
        return _HERE + Path(os.path.relpath(path, start)).as_posix()

    return tree_map_only(str, relative, config)


def with_absolute_paths(config: Any, folder: Path) -> Any:
    def absolute(value: str) -> str:
        if not value.startswith(_HERE):
            return value
        return os.path.normpath(folder.resolve() / value.removeprefix(_HERE))

    return tree_map_only(str, absolute, config)
