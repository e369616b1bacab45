"""Draw the manual's pictures:  python -m tools.manual_pictures training|speed|PAGE

PAGE is tutorial-invert, tutorial-fit, tutorial-file or error-bars. It prints the page's output too.
"""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import paladmm
from benchmarks import workloads
from benchmarks.measuring import seconds
from paladmm.cli._main import main
from paladmm.evaluation._figures import new_figure, save

DOCS = Path(__file__).parents[1] / "docs"
PICTURES = {
    "tutorial-invert": ("invert.png", "invert.png"),
    "tutorial-fit": ("runs/heat/figures/examples.png", "heat.png"),
    "tutorial-file": ("x.plot.png", "tank.png"),
    "error-bars": ("error-bars.png", "error-bars.png"),
}
SHORT = {"evaluation": "basic", "logger": "csv", "data.test_size": 100, "data.train_size": 512}


def _curves(runs: dict[str, paladmm.Run], styles: list[str], name: str) -> None:
    figure, ((axis,),) = new_figure(1, 1, (6.5, 3.2))
    for (label, run), style in zip(runs.items(), styles, strict=True):
        errors = [row["val/mse"] for row in run.history]
        axis.semilogy(range(1, 1 + len(errors)), errors, style, label=label, fillstyle="none")
    axis.set(xlabel="Epoch", ylabel="Validation MSE")
    axis.grid(alpha=0.3, which="both")
    axis.legend()
    save(figure, DOCS / name)


def training() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def train(iterations: int, epochs: int) -> paladmm.Run:
            settings = {"solver.iterations": iterations, "trainer.max_epochs": epochs}
            settings |= {"training.decay": False}
            return paladmm.train("fiber", SHORT | settings, out=f"{folder}/{iterations}-{epochs}")

        runs = {f"K = {iterations}": train(iterations, 8) for iterations in (5, 10, 20)}
        _curves(runs, [".-"] * 3, "epochs.png")
        resumed = paladmm.train(overrides={"trainer.max_epochs": 8}, resume=train(10, 3).folder)
        pair = {"In one go": runs["K = 10"], "Resumed after epoch 3": resumed}
        _curves(pair, [".-", "o"], "resumed.png")


def speed() -> None:
    figure, (axes,) = new_figure(1, 2, (4, 3.2), sharey=True)
    batches = [1, 8, 32, 128]
    for axis, kind in zip(axes, ("image", "fiber"), strict=True):
        pairs = [
            seconds(*(workloads.gradient(kind, batch=n, backend=b) for b in ("kernel", "torch")))
            for n in batches
        ]
        axis.loglog(batches, pairs, ".-", label=["Fused kernel", "Autograd"])
        axis.set(title=f"One {kind} gradient", xlabel="Batch")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("Seconds")
    axes[0].legend()
    save(figure, DOCS / "speed.png")


def follow(page: str) -> None:
    """Runs a page's code in an empty folder, and keeps the picture that it makes."""
    text, namespace = (DOCS / f"{page}.md").read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, code in re.findall(r"^```(python|bash)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(code, namespace)
            else:
                main(shlex.split(code)[1:])
        made, name = PICTURES[page]
        shutil.copy(made, DOCS / name)


if sys.argv[1] in PICTURES:
    follow(sys.argv[1])
else:
    {"training": training, "speed": speed}[sys.argv[1]]()
