"""`paladmm train`: a new run, a resumed one, or a sweep."""

import argparse

from paladmm.base._errors import InputError
from paladmm.base._memory import keep_freed_memory
from paladmm.training.experiments._compose import compose_config
from paladmm.training.experiments._overrides import take_options


def run(arguments: argparse.Namespace) -> int:
    keep_freed_memory()
    options, words = take_options(arguments.settings, ("out", "resume"))
    if "resume" in options and (arguments.multirun or arguments.cfg):
        raise InputError("resume continues one run in its own folder: drop -m, --cfg and out=")
    if arguments.multirun:
        from paladmm.training.experiments._multirun import multirun

        return multirun(words, options.get("out"), arguments.trust)
    if "resume" in options:
        from paladmm.training.experiments._training import train

        train(
            overrides=words, out=options.get("out"), resume=options["resume"], trust=arguments.trust
        )
        return 0
    config = compose_config(words, arguments.trust)  # a mistake shows before Lightning is imported
    if arguments.cfg:
        print(config.as_yaml(), end="")
        return 0
    from paladmm.training.experiments._training import start

    start(config, options.get("out"))
    return 0
