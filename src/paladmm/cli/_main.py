"""The entry point of every command, and its exit codes."""

import importlib
import importlib.metadata
import signal
import sys
from collections.abc import Sequence

from paladmm._errors import DivergenceError, InputError

from ._console import describe, set_up_console
from ._parser import build_parser

REFUSED = 2


def main(words: Sequence[str] | None = None) -> int:
    set_up_console()
    # Unwinding, where the default would die on the spot, removes half-written files.
    previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        return _dispatch(words)
    except (InputError, DivergenceError, OSError) as error:
        print(f"paladmm: error: {describe(error)}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("paladmm: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGTERM, previous)


def _dispatch(words: Sequence[str] | None) -> int:
    parser = build_parser()
    arguments, rest = parser.parse_known_args(words)
    # argparse takes one run of positionals; these are the ones that came after a flag.
    positionals = getattr(arguments, "settings", getattr(arguments, "inputs", None))
    if rest and (positionals is None or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if positionals is not None:
        positionals += rest
    if arguments.version:
        print(importlib.metadata.version("paladmm"))
    elif arguments.command is None:
        parser.print_help()
    else:
        return importlib.import_module(f"paladmm.cli._{arguments.command}").run(arguments)
    return 0
