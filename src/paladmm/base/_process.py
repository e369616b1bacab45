"""Leaving the caller's process as it was found."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

_borrowed: list[str] = []  # the folders that we have put on sys.path


def search_folder(folder: str) -> None:
    """Lets Python import from a folder, until the `kept_search_path` around this call ends."""
    if folder not in sys.path:
        sys.path.append(folder)
        _borrowed.append(folder)


@contextlib.contextmanager
def kept_search_path() -> Iterator[None]:
    count = len(_borrowed)
    try:
        yield
    finally:
        while len(_borrowed) > count:
            with contextlib.suppress(ValueError):
                sys.path.remove(_borrowed.pop())


@contextlib.contextmanager
def kept_environment() -> Iterator[None]:
    """Restores the environment's variables and the handler of SIGTERM after the block."""
    variables, handler = dict(os.environ), signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        for name in os.environ.keys() - variables.keys():
            if name != "WANDB_SERVICE":  # wandb's way to its helper process, which lives on
                del os.environ[name]
        os.environ.update(variables)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
