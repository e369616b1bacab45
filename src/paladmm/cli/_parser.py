"""The command line. Nothing heavy is imported here, so that --help is instant."""

import argparse
from typing import NoReturn

from paladmm._errors import InputError

_TRAIN = """\
settings are Hydra overrides:
  experiment=NAME    fiber (default), fiber_paper, fiber_learned, image_paper,
                     image_frame, image_cnn, or your own FILE.yaml
  out=DIR            an empty or new folder (default: runs/NAME/TIME)
  resume=DIR         continue the run in DIR from its last.ckpt
  GROUP=OPTION       such as prior=frame, solver=exact, trainer=ddp, logger=csv
  KEY=VALUE          such as solver.iterations=10; --cfg shows every key
"""

_EVAL = """\
settings:
  ckpt=NAME_OR_PATH  a shipped model, a checkpoint, or a run's folder
  out=DIR            (default: runs/eval/NAME/TIME)
  sweep=WHAT         also vary the snr, a mismatch in the PDE, or all
  trust=true         the same as --trust
  KEY=VALUE          a data, physics or evaluation key, such as data.test_size=10000
"""

_FORMATS = """\
images:    .png .jpg .tif .bmp .webp .npy (H x W or H x W x C), up to 64 megapixels
waveforms: .npy .npz .mat .cf32 (raw complex64) .csv .tsv .txt, one capture or many

Exit status: 0 if every file was written, 2 if any was refused.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("paladmm", description="Recover a signal that was measured through a PDE.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def add(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout
        )

    train = add("train", "train a model, then evaluate it", _TRAIN)
    train.add_argument("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,C")
    train.add_argument("--cfg", action="store_true", help="print the config and stop")
    evaluate = add("eval", "compare a model with its baselines on test data", _EVAL)
    for command in (train, evaluate):
        command.add_argument("settings", nargs="*", metavar="KEY=VALUE")

    restore = add("restore", "estimate the signal behind each measurement", _FORMATS)
    simulate = add("simulate", "make a noisy measurement of each clean signal", _FORMATS)
    for command in (restore, simulate):
        _add_file_arguments(command)
    restore.add_argument("--plot", action="store_true", help="save before and after, as *.plot.png")
    simulate.add_argument(
        "--snr-db", type=float, metavar="S", help="default: the model's; inf for no noise"
    )
    simulate.add_argument("--seed", type=int, default=0, metavar="N", help="of the noise (0)")
    for command in (train, evaluate, restore, simulate):
        command.add_argument(
            "--trust", action="store_true", help="let a checkpoint import the code that it names"
        )
    add("models", "list the shipped models")
    return parser


def _add_file_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, or folders of them")
    add("-m", "--model", required=True, help="a shipped model's name, or a checkpoint")
    add("-o", "--out", required=True, help="a file (its suffix sets the format) or a folder")
    add("--force", action="store_true", help="replace existing outputs, though never an input")
    add("--physics", metavar="FILE.py:CLASS", help="use this class for the checkpoint's physics")
    add = command.add_argument_group("for files that can be read in more than one way").add_argument
    add("--variable", metavar="NAME", help="the array to take from a .mat or .npz file")
    add(
        "--columns",
        metavar="ROLES",
        help="what each column of a table holds: re, im, complex or skip, as in skip,re,im",
    )
    add("--captures", choices=["rows", "columns"], help="where a square table has its captures")
    add("--decimal", choices=["point", "comma"], help="the decimal mark of a text file")
