"""Noting which files have been read, so that a command overwrites none of them."""

import contextlib
import contextvars
from collections.abc import Iterator
from pathlib import Path

_read: contextvars.ContextVar[set[Path] | None] = contextvars.ContextVar("read", default=None)


def note_read(path: Path) -> None:
    if (paths := _read.get()) is not None:
        paths.add(path)


@contextlib.contextmanager
def noting_reads() -> Iterator[set[Path]]:
    """Yields the set of the tables, arrays and bundles that are read within the block."""
    token = _read.set(paths := set[Path]())
    try:
        yield paths
    finally:
        _read.reset(token)
