"""Keeping torch's downloads from hanging where there is no network."""

import contextlib
import socket
from collections.abc import Iterator

_SECONDS_OF_SILENCE = 8


@contextlib.contextmanager
def prompt_failure() -> Iterator[None]:
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SECONDS_OF_SILENCE)
    try:
        yield
    finally:
        socket.setdefaulttimeout(previous)
