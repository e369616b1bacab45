"""`paladmm models`."""

import argparse
from typing import Any

from paladmm.files._bundled import shipped_models
from paladmm.models._checkpoint import read_checkpoint
from paladmm.models._judging import describe_snr
from paladmm.models._parts import TARGET


def _describe(spec: dict[str, Any]) -> str:
    hidden = (TARGET, "backend", "iterations")
    shown = {key: value for key, value in spec.items() if key not in hidden and value is not None}
    settings = ", ".join(
        f"{k}={_describe(v) if isinstance(v, dict) else v}" for k, v in shown.items()
    )
    return f"{spec[TARGET].removeprefix('paladmm.')}({settings})"


def run(arguments: argparse.Namespace) -> int:
    for name, path in shipped_models().items():
        content = read_checkpoint(path)
        config, snr_db = content["config"], content["domain"]["snr_db"]
        print(
            f"{name}: trained for {describe_snr(snr_db) if snr_db else 'the noise of its physics'}"
        )
        print(f"  physics: {_describe(config['physics'])}")
        print(f"  prior:   {_describe(config['prior'])}, K = {config['solver']['iterations']}")
    return 0
