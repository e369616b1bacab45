"""The one guard on a command's files: no input is overwritten, and a bad output is found early."""

import contextlib
import contextvars
import tempfile
from collections.abc import Iterator
from pathlib import Path

from paladmm.base._errors import InputError

_inputs: contextvars.ContextVar[set[tuple[int, int]] | None] = contextvars.ContextVar(
    "inputs", default=None
)


@contextlib.contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within this block, `atomic_file` refuses to replace a file that has been noted as read."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def note_read(*paths: Path) -> None:
    if (inputs := _inputs.get()) is not None:
        inputs.update(_identity(path) for path in paths if path.exists())


def is_input(path: Path) -> bool:
    inputs = _inputs.get() or set()
    return bool(inputs) and path.exists() and _identity(path) in inputs


def require_no_input(target: Path) -> None:
    if is_input(target):
        raise InputError(f"the output {target} is an input, which is never overwritten")


def require_writable(target: Path, force: bool = True) -> None:
    """Refuses an output that could not be written, without making its folder."""
    require_no_input(target)
    if target.is_dir():
        raise InputError(f"the output {target} is a folder; name a file")
    if target.exists() and not force:
        raise InputError(f"{target} exists; pass --force to replace it")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{target} cannot be written in {folder}: {error.strerror}") from error


def _identity(path: Path) -> tuple[int, int]:
    """Returns a key that is the same for a file and every link to it."""
    status = path.stat()
    return status.st_dev, status.st_ino
