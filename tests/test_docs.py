"""Runs each page's Python and shell blocks in order, as a reader would."""

import functools
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import paladmm

from .support import QUICK_FIT, ROOT, image_stack, run_main, sparse_signals

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.M | re.S)
SHORT_FIT = [*QUICK_FIT, "solver.iterations=32", "training.stored=64"]


def _reduced(words):
    """Settings that make a training or an evaluation take seconds, with no download."""
    text = " ".join(words)
    if words[0] not in ("train", "eval") or "burgers" in text or "resume=" in text:
        return []
    settings = ["data.train_size=4", "data.val_size=4", "data.test_size=4"] * (
        "measured" not in text
    )
    if "image_" in text:
        settings += ["data.source=stack.npy", "evaluation.metrics=[psnr,ssim,mse]"]
        settings += ["evaluation.baselines.wiener.pairs=50"]
    else:
        settings += [
            f"evaluation.baselines.{n}.updates=1" for n in ("pa_ista", "pa_ista_published")
        ]
    return settings + (["trainer.max_epochs=1", "logger=csv"] if words[0] == "train" else [])


def _run_line(line):
    program, *words = shlex.split(line, comments=True)
    if program == "python" and words[0] in ("train.py", "eval.py"):
        program, words[0] = "paladmm", words[0].removesuffix(".py")
    if program == "make":  # CI itself is `make test`, so the targets are only resolved
        subprocess.run(["make", "-n", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "pip":  # test_install.py installs; this checks what the line points at
        assert words[0] == "install" and (ROOT / words[1] / "pyproject.toml").is_file()
    elif program == "python":
        runpy.run_path(words[0], run_name="__main__")
    elif "trainer=ddp" in words:  # Lightning starts the other rank from this command line
        subprocess.run([sys.executable, "-m", program, *words, *_reduced(words)], check=True)
    else:
        assert program == "paladmm"
        assert run_main(*words, *_reduced(words)) == 0, line


def _follow(page, monkeypatch):
    for folder in ("examples", "checkpoints"):
        shutil.copytree(ROOT / folder, folder)
    monkeypatch.syspath_prepend(Path.cwd())
    np.save("stack.npy", image_stack(12))
    np.save("amplitudes.npy", sparse_signals(2).numpy())
    Image.fromarray(image_stack(1)[0]).save("photo.png")
    assert run_main("simulate", "amplitudes.npy", "-m", "fiber", "-o", "captures/two.csv") == 0
    monkeypatch.setattr(paladmm, "fit", functools.partial(paladmm.fit, overrides=SHORT_FIT), False)
    namespace = {}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(code, namespace)
        else:
            for line in code.splitlines():
                _run_line(line)


TUTORIAL = ROOT / "docs" / "experiments.md"


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL], ids=lambda p: p.name)
def test_a_page_runs(page, monkeypatch):
    shown = re.search(r"^FitWarning: (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    with pytest.warns(paladmm.FitWarning, match=re.escape(shown[1])) if shown else nullcontext():
        _follow(page, monkeypatch)


@pytest.mark.slow
def test_the_tutorial_runs_and_its_solver_beats_both_baselines(monkeypatch, capsys):
    _follow(TUTORIAL, monkeypatch)
    results = json.loads(Path("runs/burgers/results.json").read_text())
    ours = results.pop("DU-PA-LADMM")
    usual = [
        results.pop(k) for k in ("Training mean", "Ridge regression", "L-BFGS, Gaussian prior")
    ]
    assert ours["mse"] < usual[0]["mse"] / 10
    assert set(results) == {"GD", "PA-LADMM", "Reversed flow"} and ours["diverged"] == 0
    for rival in results.values():
        assert rival["diverged"] == 0
        assert ours["mse"] + ours["mse_ci95"] < rival["mse"] - rival["mse_ci95"]
    assert json.loads(Path("fitted.json").read_text())["values"]["viscosity"] == pytest.approx(
        0.08, rel=0.1
    )
    assert Path("runs/burgers/figures/space_time.png").is_file()
    output, errors = capsys.readouterr()
    before, after = re.search(r"([\d.]+) dB measured, ([\d.]+) dB restored", output).groups()
    assert float(after) > float(before) + 3 and "does not fit" not in errors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_tutorial_shows_the_whole_file_of_its_algorithm():
    code = (ROOT / "examples" / "own_algorithm.py").read_text(encoding="utf-8")
    assert code in (ROOT / "docs" / "tutorial-algorithm.md").read_text(encoding="utf-8")


def test_the_reference_has_every_public_name_and_each_has_a_docstring():
    names = re.findall(r"^::: paladmm\.(\w+)", (ROOT / "docs/reference.md").read_text(), re.M)
    assert sorted(names) == paladmm.__all__
    assert [name for name in names if not getattr(paladmm, name).__doc__] == []
