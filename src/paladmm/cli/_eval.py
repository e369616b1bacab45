"""`paladmm eval`."""

import argparse

from paladmm.base._errors import InputError, require_choice
from paladmm.experiments._evaluating import OPTIONS, evaluate
from paladmm.experiments._overrides import take_options


def run(arguments: argparse.Namespace) -> int:
    options, words = take_options(arguments.settings, OPTIONS)
    if "ckpt" not in options:
        raise InputError("name the model with ckpt=NAME_OR_PATH (`paladmm models` lists the names)")
    trusted = require_choice("trust", options.get("trust", "false").lower(), ("true", "false"))
    trust, sweep = arguments.trust or trusted == "true", options.get("sweep", "none")
    out, device = options.get("out"), options.get("device", arguments.device)
    evaluate(options["ckpt"], words, out=out, sweep=sweep, trust=trust, device=device)
    return 0
