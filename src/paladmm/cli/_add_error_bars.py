"""`paladmm add-error-bars`."""

import argparse
from pathlib import Path

from paladmm.files._guard import require_writable
from paladmm.models._checkpoint import find_checkpoint, read_checkpoint
from paladmm.training.experiments._adding_error_bars import add_error_bars

from ._own_parts import own_parts


def run(arguments: argparse.Namespace) -> int:
    source, out = find_checkpoint(arguments.model), Path(arguments.out)
    parts = own_parts(arguments, read_checkpoint(source))
    require_writable(out, arguments.force)
    options = {name: getattr(arguments, name) for name in ("samples", "steps", "trust", "device")}
    add_error_bars(source, arguments.settings, out=out, **parts, **options)
    print(f"Model: {out}")
    return 0
