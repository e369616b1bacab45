"""One's own iteration, fine-tuning, and training from measurements alone."""

import contextlib
import io
import logging
import os
import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

import paladmm
from paladmm.data._batch import Batch, Split
from paladmm.data._factory import build_data
from paladmm.evaluation._method import OURS
from paladmm.models._parts import build_physics
from paladmm.training._module import options_in
from paladmm.training.experiments._compose import compose_config

from .measuring import ms, seconds, table
from .workloads import Call, training_step

_ROOT = Path(__file__).parents[1]
_OWN = _ROOT / "examples" / "own_algorithm.py"
_BURGERS = _ROOT / "examples" / "burgers"
_CIFAR = Path(os.environ.get("PALADMM_TEST_DATA", _ROOT.parent / "shared")) / "data"
_QUIET = ["logger=csv", "trainer.enable_progress_bar=false", "training.error_bars=false"]
_QUIET += ["trainer=gpu"] if torch.cuda.is_available() else []
_ALONE = ["++evaluation.baselines=null", "++evaluation.baselines={}"]


@contextlib.contextmanager
def _scratch() -> Iterator[None]:
    logging.disable(logging.INFO)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield
    logging.disable(logging.NOTSET)


def _train(words: list[str]) -> paladmm.Run:
    with contextlib.redirect_stdout(io.StringIO()):
        return paladmm.train(overrides=[*words, *_QUIET, *_ALONE], out=tempfile.mkdtemp(dir="."))


def _steps(run: paladmm.Run) -> int:
    return torch.load(run.folder / "last.ckpt", weights_only=True)["global_step"]


def iteration_steps() -> None:
    fista, rows = runpy.run_path(str(_OWN))["Fista"], []
    for kind, own in (("fiber", fista(30, rate=0.01)), ("image", fista(15, rate=0.5, lam=0.01))):
        for method in ("replay", "exact"):
            times = seconds(training_step(kind, method, own=own), training_step(kind, method))
            rows.append([f"{kind}, {method}", *map(ms, times), f"{times[0] / times[1]:.2f}×"])
    table("One training step", ["Case", "A user's FISTA", "PA-LADMM", "Ratio"], rows)


def iterations() -> None:
    def rows() -> Iterator[list[str]]:
        for words in (
            ["iteration=fista"],
            [f"iteration._target_={_OWN}:Fista", "iteration.rate=0.01"],
            ["iteration=fista", "solver=exact"],
            ["iteration=ista"],
            ["init=fiber_learned", "data.amplitudes=qam16"],
        ):
            run, label = _train(words), " ".join(words).replace(f"{_ROOT}/", "")
            yield [label, str(_steps(run)), _shown(run.results[OURS], "mse")]

    with _scratch():
        table("Trainings on the fiber", ["Overrides", "Steps", "Test MSE"], rows())


def _shown(row: dict[str, Any], metric: str) -> str:
    return f"{row[metric]:.4g} ± {row[f'{metric}_ci95']:.2g}"


def _captures(words: list[str], count: int) -> Batch:
    """Returns fixed measurements at the experiment's test setting, of signals that no test has."""
    config = compose_config([*words, "++data.train_snr_db=null", f"++data.train_size={count}"])
    if config.data.get("kind") == "arrays":
        del config.data["train_size"]
    data = build_data(config.data, build_physics(config.physics, True), config.seed, True)
    count = min(count, data.sizes[Split.TRAIN])
    return data.batch(Split.TRAIN, range(count), physics=data.physics)


def _trained_on_captures(words: list[str], count: int, metric: str, knows_x: bool) -> str:
    """Returns the score, on the experiment's own test set, of a training on fixed captures."""
    x, y, sigma, *_ = _captures(words, count)
    for name, array in {"x": x, "y": y, "sigma": sigma}.items():
        np.save(f"{name}.npy", array.permute(0, 2, 3, 1) if array.ndim == 4 else array)
    start = [word for word in words if not word.startswith("data.")]
    start += ["data=arrays", "data.measured=y.npy"]
    run = _train(start + (["data.clean=x.npy", "data.sigma=sigma.npy"] if knows_x else []))
    config = compose_config(words)
    test = build_data(config.data, run.model.physics, config.seed, True)
    module = paladmm.UnrolledModule(run.model, **options_in(config.model_dump()))
    scores = _trainer().test(module, test, verbose=False)[0]
    shown = _shown({key.removeprefix("test/"): value for key, value in scores.items()}, metric)
    return f"{shown} in {_steps(run)} steps"


def _trainer(**options: Any) -> pl.Trainer:
    off = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    return pl.Trainer(accelerator="cpu", **dict.fromkeys(off, False), **options)


def _table_without_signals(cases: dict[str, tuple[list[str], int, str]]) -> None:
    header = ["Training", "Captures", "Score", "r2r, σ not given", "With clean signals"]
    rows = (
        [name, *map(str, case[1:]), *(_trained_on_captures(*case, x) for x in (False, True))]
        for name, case in cases.items()
    )
    with _scratch():
        table("Training from measurements alone", header, rows)


def _on_cifar(experiment: str) -> dict[str, tuple[list[str], int, str]]:
    if not (_CIFAR / "cifar10-train.npy").exists():
        print(f"\n{experiment} is left out, as PALADMM_TEST_DATA has no cifar10-train.npy.")
        return {}
    words = [f"experiment={experiment}", "evaluation.metrics=[psnr]", "data.augment=false"]
    words += [f"data.source={_CIFAR}/cifar10-train.npy"]
    words += [f"data.test_source={_CIFAR}/cifar10-test.npy"]
    return {experiment: (words, 1840, "psnr")}


def measurements_alone() -> None:
    cases = {
        "fiber_learned": (["experiment=fiber_learned"], 1024, "mse"),
        "init=fiber_learned, 16-QAM": (
            ["init=fiber_learned", "data.amplitudes=qam16"],
            1024,
            "mse",
        ),
    }
    _table_without_signals(cases | _on_cifar("image_frame"))


def measurements_alone_more() -> None:
    runpy.run_path(str(_BURGERS / "make_data.py"))
    cases = {
        "Burgers": ([f"experiment={_BURGERS}/burgers.yaml"], 800, "mse"),
        "link": (
            ["experiment=link", "evaluation.metrics=[ber]", "trainer.max_epochs=4"],
            640,
            "ber",
        ),
    }
    _table_without_signals(cases | _on_cifar("image_cnn"))


def _module_step(words: list[str], loss: str | None) -> Call:
    config, batch = (
        compose_config(words),
        _captures(words, compose_config(words).data["batch_size"]),
    )
    options = options_in(config.model_dump()) | ({"loss": loss} if loss else {})
    module = paladmm.UnrolledModule(paladmm.load(config.name).train(), **options)
    module.trainer, module.log = _trainer(), lambda *_, **__: None
    return lambda: module.training_step(batch, 0).backward()


def r2r_steps() -> None:
    cases = {name: [f"experiment={name}"] for name in ("fiber", "fiber_learned")}
    cases |= {name: case[0] for name, case in _on_cifar("image_frame").items()}
    rows = []
    for name, words in cases.items():
        times = seconds(_module_step(words, "r2r"), _module_step(words, None))
        rows.append([name, *map(ms, times), f"{times[0] / times[1]:.2f}×"])
    table("One training step", ["Experiment", "r2r", "Its own loss", "Ratio"], rows)
