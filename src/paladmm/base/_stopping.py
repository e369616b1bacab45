"""Ending promptly on Ctrl-C and SIGTERM, even from inside a long native call."""

import contextlib
import functools
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator

_GRACE_SECONDS = 5.0
_STOPS = (signal.SIGINT, signal.SIGTERM)

_clean_ups: list[Callable[[], object]] = []


@contextlib.contextmanager
def if_aborted(clean_up: Callable[[], object]) -> Iterator[None]:
    """Calls `clean_up` if the process is ended inside the block without unwinding."""
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        _clean_ups.remove(clean_up)


def unwind(number: int, frame: object) -> None:
    """Handles a signal by unwinding the stack, which removes partial files."""
    signal.signal(number, lambda *_: None)  # a second one must not cut the unwinding short
    sys.exit(128 + number)


def is_from_a_signal(stop: SystemExit) -> bool:
    """Whether a signal's handler raised it, and not the code that was running."""
    handlers = [unwind, *map(signal.getsignal, signal.valid_signals())]
    codes = {getattr(handler, "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(stop.__traceback__))


def _watch(alarm: socket.socket) -> None:
    with alarm:
        while (received := alarm.recv(1)) and received[0] not in _STOPS:
            pass
    if received:
        time.sleep(_GRACE_SECONDS)
        for clean_up in _clean_ups[::-1]:
            with contextlib.suppress(OSError):
                clean_up()
        os._exit(128 + received[0])


@contextlib.contextmanager
def prompt_stops() -> Iterator[None]:
    """Watches for signals on a thread, as Python handles none during a native call."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _watch_this_process_only()
    alarm, bell = socket.socketpair()
    bell.setblocking(False)
    threading.Thread(target=_watch, args=[alarm], daemon=True).start()
    earlier_handler = signal.signal(signal.SIGTERM, unwind)
    earlier_bell = signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier_bell)
        signal.signal(signal.SIGTERM, earlier_handler)
        bell.close()


def _leave_the_watch() -> None:
    """Keeps a forked worker's routine SIGTERM from stopping its parent too."""
    with contextlib.suppress(ValueError):
        signal.set_wakeup_fd(-1)


@functools.cache
def _watch_this_process_only() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_leave_the_watch)
