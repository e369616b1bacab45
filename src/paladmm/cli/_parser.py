"""The command line. Nothing heavy is imported here, so that --help is instant."""

import argparse
import re
from typing import Any, NoReturn

from paladmm.base._built_in import FLAGS, resolve
from paladmm.base._errors import InputError
from paladmm.base._flags import Use

_TRAIN = """\
settings are Hydra overrides:
  experiment=NAME    a shipped model's name (see `paladmm models`), or your own FILE.yaml
  out=DIR            an empty or new folder (default: runs/NAME/TIME)
  resume=DIR         continue the run in DIR from its last.ckpt
  GROUP=OPTION       such as prior=frame, solver=exact, trainer=ddp, logger=csv,
                     logger=[wandb,tensorboard], callbacks=early_stopping
  KEY=VALUE          such as solver.iterations=10; --cfg shows every key
with -m, Hydra's own keys too, such as hydra/launcher=joblib or hydra/sweeper=optuna
"""

_EVAL = """\
settings:
  ckpt=NAME_OR_PATH  a shipped model, a checkpoint, or a run's folder;
                     [A,B,C] or {LABEL:A,LABEL:B} compares several on the first one's test set
  out=DIR            (default: runs/eval/NAME/TIME)
  sweep=WHAT         also vary the snr, a mismatch in the PDE, one of evaluation.sweeps, or all
  GROUP=OPTION       such as evaluation=basic, logger=wandb
  KEY=VALUE          a data, physics, evaluation or logger key, such as data.test_size=10000;
                     or solver.iterations
"""

_FORMATS = """\
images:    .png .jpg .tif .bmp .webp .npy (H x W x C), TIFF stacks, up to 64 megapixels;
           .avif and .heic are read only
waveforms: .npy .npz .mat .sigmf-meta .cf32 (raw complex64) .csv .tsv .txt, one capture or many
A physics may have formats of its own; its page in the manual names them.

Exit status: 0 if every file was written, 2 if any was refused.
"""

_CALIBRATE = """\
--fit names arguments of the physics, or the receiver's gain, phase (radians) and delay (samples).
The search starts from the model's values, or those of --set. Without --clean it needs
measurements that hold more values than their signals do.
"""

_INVERT = """\
INPUT is a .npy file, a .npz or .mat file with y and perhaps sigma, or a table. A table may have a
column headed sigma, and blank cells for missing readings. VALUE is a number or a file. If --start
has named parts (.npz, .mat or .json), a flag may be repeated as NAME=VALUE.

Exit status: 0 if it converged and fits the data, 1 if a result was written that does not, and 2 if
the input was refused.
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # Before Python 3.14, argparse takes values such as -1e-3 and -5,0.5 for unknown flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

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
    calibrate = add("calibrate", "fit settings of the physics to measurements", _CALIBRATE)
    for command in (restore, simulate):
        _add_file_arguments(command, "a file (its suffix sets the format) or a folder")
    _add_file_arguments(calibrate, "the new checkpoint; a .json and a .plot.png go beside it")
    calibrate.add_argument("--fit", required=True, metavar="NAME,...", help="the settings to fit")
    calibrate.add_argument(
        "--clean", nargs="+", metavar="FILE", help="the signals behind the inputs, in their order"
    )
    restore.add_argument(
        "--interval",
        type=float,
        metavar="LEVEL",
        help="also write *.lower and *.upper; 0.5 to 0.99",
    )
    restore.add_argument(
        "--probabilities", action="store_true", help="for symbols: also write *.probabilities.npy"
    )
    restore.add_argument(
        "--sigma", metavar="VALUE", help="the noise's deviation: a number or a file"
    )
    restore.add_argument("--conditions", metavar="VALUES", help="numbers with commas, or a file")
    restore.add_argument(
        "--robust",
        action=argparse.BooleanOptionalAction,
        help="search every capture for outliers, or keep them; by default, where the fit is bad",
    )
    restore.add_argument(
        "--skip-existing", action="store_true", help="go on with a job that was stopped"
    )
    for command in (restore, calibrate):
        command.add_argument("--reference", metavar="FILE", help="the measurement of an empty rig")
    _add_problems_flags(restore, list(Use))
    _add_problems_flags(calibrate, [Use.READING])
    restore.add_argument("--plot", action="store_true", help="save before and after, as *.plot.png")
    simulate.add_argument(
        "--snr-db", type=float, metavar="S", help="default: the model's; inf for no noise"
    )
    simulate.add_argument("--seed", type=int, default=0, metavar="N", help="of the noise (0)")
    bars = add("add-error-bars", "learn and calibrate the intervals of a checkpoint without them")
    _add_error_bar_arguments(bars)
    for command in (train, evaluate, restore, simulate, calibrate, bars):
        command.add_argument(
            "--trust", action="store_true", help="let a checkpoint import the code that it names"
        )
    for command in (evaluate, restore, simulate, calibrate, bars):
        command.add_argument("--device", default="cpu", help="such as cuda, cuda:1 or mps (cpu)")
        for part in ("physics", "prior", "iteration"):
            text = f"your own object or class, for the checkpoint's {part}"
            command.add_argument(f"--{part}", metavar="FILE.py:NAME", help=text)
    _add_invert_arguments(add("invert", "estimate x and its error bars from one data set", _INVERT))
    add("models", "list the shipped models")
    return parser


def _add_problems_flags(command: argparse.ArgumentParser, uses: list[Use]) -> None:
    for heading, entry in FLAGS.items():
        group = command.add_argument_group(heading)
        for flag in resolve(entry):
            if flag.use in uses:
                kind = flag.value or {"action": "store_const", "const": True}
                group.add_argument(flag.spelling, help=flag.help, **kind)


def _add_error_bar_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="CHECKPOINT", help="or a run's folder, or a shipped model's name")
    add("settings", nargs="*", metavar="data.KEY=VALUE", help="such as data.val_size=500")
    add("-o", "--out", required=True, help="the new checkpoint")
    add("--force", action="store_true", help="replace it if it exists")
    add("--samples", type=int, default=1024, metavar="N", help="that train the widths (1024)")
    add("--steps", type=int, default=1500, metavar="N", help="of that training (1500)")


def _add_file_arguments(command: argparse.ArgumentParser, out: str) -> None:
    add = command.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="files, or folders of them")
    add("-m", "--model", required=True, help="a shipped model's name, or a checkpoint")
    add("-o", "--out", required=True, help=out)
    add("--force", action="store_true", help="replace existing outputs, though never an input")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another setting of the physics; may be repeated",
    )
    add = command.add_argument_group("for files that can be read in more than one way").add_argument
    add(
        "--variable",
        metavar="NAME",
        help="the array to take from a .mat or .npz file: y, capture.y, data{2}, or I,Q",
    )
    add(
        "--raw",
        metavar="TYPE",
        nargs="?",
        const="cf32_le",
        help="read raw samples of a SigMF type: cf32_le, ci16_le, cu8, ...",
    )
    add(
        "--columns",
        metavar="ROLES",
        help="what each column of a table holds: re, im, complex or skip, as in skip,re,im",
    )
    add("--captures", choices=["rows", "columns"], help="where a square table has its captures")
    add("--decimal", choices=["point", "comma"], help="the decimal mark, if a file leaves it open")


def _add_invert_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("input", metavar="INPUT", help="the readings")
    add("--physics", required=True, metavar="FILE.py:NAME", help="a function, object or class")
    add("--start", required=True, metavar="FILE", help="x0")
    add("-o", "--out", required=True, help="a .npz or .mat file, or a .pt file for paladmm.load")
    add("--sigma", metavar="VALUE", help="the noise's deviation; found if it is not given")
    add(
        "--prior",
        action="append",
        metavar="KIND",
        help="auto (the default, Gaussian), smooth, matern, blocky, sparse, none, or as printed",
    )
    add(
        "--noise",
        action="append",
        metavar="KIND",
        help="auto (the default), white, correlated, relative or poisson; or a covariance's file",
    )
    add("--positive", nargs="*", metavar="NAME", help="work in logarithms, for all parts or these")
    add("--lower", action="append", metavar="VALUE", help="a bound on x")
    add("--upper", action="append", metavar="VALUE", help="a bound on x")
    add("--reference", action="append", metavar="VALUE", help="a model that x keeps to")
    add("--edges", action="append", metavar="FILE", help="a mesh's pairs of neighbours, from 0")
    add("--points", action="append", metavar="FILE", help="the positions of a field's entries")
    add(
        "--weight",
        action="append",
        metavar="W",
        help="evidence (the default), discrepancy or a number",
    )
    add(
        "--black-box",
        nargs="?",
        const=1,
        type=int,
        metavar="WORKERS",
        help="the function takes one signal, not a batch",
    )
    add("--cache", metavar="FOLDER", help="keep a black box's solves, to go on after a stop")
    add(
        "--no-robust",
        "--keep-wild",
        dest="robust",
        action="store_false",
        help="leave no outlier out",
    )
    add("--iterations", type=int, metavar="N", help="the most to run (50 for a field)")
    add("--columns", metavar="ROLES", help="y, re, im, sigma or skip for each, as in skip,y,sigma")
    add("--decimal", choices=["point", "comma"], help="the decimal mark, if a file leaves it open")
    add("--plot", action="store_true", help="save a figure, as *.plot.png")
    add("--draws", type=int, metavar="N", help="also write so many other plausible x")
    add("--covariance", action="store_true", help="also write that of the flattened x")
    add("--force", action="store_true", help="replace existing outputs, though never an input")
