"""The errors that users see, and the argument checks that raise them."""

import contextlib
import difflib
import math
from collections.abc import Collection, Iterator
from numbers import Integral, Real


class InputError(ValueError):
    """A file, setting or argument was refused. The message names the cause."""


class NothingLearned(InputError):
    """Training cannot make progress. The message names the cause."""


class NoMeasurement(InputError):
    """A file holds something else, such as a reference. In a folder it is passed over."""


class DivergenceError(RuntimeError):
    """A sample diverged, and did so again under the safe schedule."""


class FitWarning(UserWarning):
    """A result should not be trusted as it is. `args[0]` has its `text` and its `code`."""


def require_number(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, got {number:g}")
    if at_least is not None and number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, got {number:g}")
    return number


def require_level(level: object) -> float:
    if not 0 < (share := require_number("level", level)) < 1:
        raise InputError(f"level must be between 0 and 1, got {share:g}")
    return share


def require_count(name: str, value: object, at_least: int = 1, at_most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InputError(f"{name} must be a whole number of at least {at_least}, got {value!r}")
    if at_most is not None and int(value) > at_most:
        raise InputError(f"{name} is {int(value):,}, past the limit of {at_most:,}")
    return int(value)


def require_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def suggest(word: str, known: Collection[str]) -> str:
    """Returns the end of a message about an unknown name."""
    close = difflib.get_close_matches(word, list(known), n=1, cutoff=0.7)
    return f"did you mean {close[0]}?" if close else f"known: {', '.join(sorted(known))}"


@contextlib.contextmanager
def naming(subject: object, *also: type[OSError]) -> Iterator[None]:
    """Puts a subject, such as a file, before any InputError of the block, or one of `also`."""
    caught: tuple[type[Exception], ...] = (InputError, *also)
    try:
        yield
    except caught as error:
        raise InputError(f"{subject}: {getattr(error, 'strerror', None) or error}") from error


def first_line(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__
