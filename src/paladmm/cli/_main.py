"""The entry point of every command, and its exit codes."""

import atexit
import contextlib
import gc
import importlib
import os
import re
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence

from paladmm.base._errors import DivergenceError, InputError
from paladmm.base._stopping import is_from_a_signal, prompt_stops
from paladmm.files._guard import guarding_inputs

from ._console import describe, set_up_console
from ._parser import build_parser

REFUSED = 2


def _tune_process() -> None:
    # Idle OpenMP threads spin for milliseconds, which starves any other job on these cores. This
    # bridges the gap between two operations and no more. It counts only before torch is imported.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "2000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")
    # The libraries make a million lasting objects. Searching those for garbage would take a
    # quarter of the time that importing does, and as long again at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(words: Sequence[str] | None = None) -> int:
    set_up_console()
    _tune_process()
    try:
        with prompt_stops():
            return _dispatch(_without_agent_dashes(sys.argv[1:] if words is None else words))
    except (InputError, DivergenceError, OSError, MemoryError) as error:
        print(f"paladmm: error: {describe(error)}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("paladmm: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT


def _without_agent_dashes(words: Sequence[str]) -> list[str]:
    """Returns the words with `wandb agent`'s --KEY=VALUE and None in Hydra's spelling."""
    if list(words[:1]) not in (["train"], ["eval"]):
        return list(words)
    return [
        re.sub(r"=None$", "=null", word[2:]) if re.match(r"--[+~]*[\w./]+=", word) else word
        for word in words
    ]


@contextlib.contextmanager
def _no_exits() -> Iterator[None]:
    """Makes an error of a user's sys.exit, whose status 0 would pass for a finished command."""
    try:
        yield
    except SystemExit as stop:
        if is_from_a_signal(stop) or isinstance(stop.__context__, KeyboardInterrupt):
            raise
        frames = traceback.extract_tb(stop.__traceback__)
        last = [frame for frame in frames if "_sitebuiltins" not in frame.filename][-1]  # of exit()
        raise InputError(
            f"{last.filename}, line {last.lineno}, called sys.exit({stop.code!r}) before the "
            f"command was done"
        ) from stop


def _dispatch(words: Sequence[str]) -> int:
    parser = build_parser()
    arguments, rest = parser.parse_known_args(words)
    # argparse takes one run of positionals; these are the ones that came after a flag.
    positionals = getattr(arguments, "settings", getattr(arguments, "inputs", None))
    if rest and (positionals is None or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if positionals is not None:
        positionals += rest
    if arguments.version:
        from importlib.metadata import version

        print(version("paladmm"))
    elif arguments.command is None:
        parser.print_help()
    else:
        name = arguments.command.replace("-", "_")
        # A training rewrites the files of its own run, whose folder has a guard of its own.
        with contextlib.nullcontext() if name == "train" else guarding_inputs(), _no_exits():
            return importlib.import_module(f"paladmm.cli._{name}").run(arguments)
    return 0
