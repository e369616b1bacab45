"""`paladmm models`."""

import argparse
from typing import Any

from paladmm._bundled_files import shipped_models
from paladmm._parts import TARGET
from paladmm.evaluation._fit import describe_snr
from paladmm.files._checkpoint import read_checkpoint


def _describe(spec: dict[str, Any]) -> str:
    hidden = (TARGET, "backend", "iterations")
    settings = ", ".join(f"{key}={value}" for key, value in spec.items() if key not in hidden)
    return f"{spec[TARGET].removeprefix('paladmm.')}({settings})"


def run(arguments: argparse.Namespace) -> int:
    for name, path in shipped_models().items():
        content = read_checkpoint(path)
        config = content["config"]
        print(f"{name}: trained for {describe_snr(content['domain']['snr_db'])}")
        print(f"  physics: {_describe(config['physics'])}")
        print(f"  prior:   {_describe(config['prior'])}, K = {config['solver']['iterations']}")
    return 0
