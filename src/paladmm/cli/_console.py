"""What the commands print: our messages, and none of the libraries' chatter."""

import logging
import sys


def set_up_console() -> None:
    log = logging.getLogger("paladmm")
    progress, problems = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    problems.setLevel(logging.WARNING)
    log.handlers, log.propagate = [progress, problems], False
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # a narrow code page must not turn ± into a crash
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    for name in ("tifffile", "imagecodecs", "matplotlib"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).split()) or type(error).__name__
