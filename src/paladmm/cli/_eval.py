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
    evaluate(options["ckpt"], words, out=options.get("out"), sweep=sweep, trust=trust)
    return 0
