"""Every command and public call, on a small and a large input, beside what it cannot do without.

All run in this process, after their imports, and are timed by the processor's clock.
"""

import contextlib
import functools
import io
import logging
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.io
import scipy.optimize
import tifffile
import torch
from PIL import Image
from torch import Tensor

import paladmm
from paladmm.cli._main import main
from paladmm.files._bundled import shipped_models
from paladmm.files._data_set import read_data_set
from paladmm.files._images import read_image, write_image
from paladmm.files._layout import Wanted
from paladmm.files._waveforms import read_waveforms, write_waveforms
from paladmm.physics._base import simulate

from .measuring import ms, table
from .workloads import problem

Call = Callable[[], object]
_SOLVING = ("forward", "gradient", "vjp", "hessian_product", "initial_estimate")
_SHORT = 0.5  # seconds, under which a call is timed again, as its first run may import or compile
_FEW_BASELINES = ["evaluation=basic", "logger=csv", "trainer.max_epochs=1"]


class Case(NamedTuple):
    what: str
    size: str
    call: Call
    floor: str
    least: Call | type  # or a physics, for the time that the call itself spends in its solves


class _Blur(paladmm.Physics):
    def __init__(self, cells: int = 64) -> None:
        super().__init__()
        places = torch.linspace(0, 1, cells)
        self.matrix = torch.exp(-(((places[:, None] - places) / 0.05) ** 2)) * 10 / cells

    def forward(self, x: Tensor) -> Tensor:
        return x.tanh() @ self.matrix.to(x)

    def vjp(self, x: Tensor, v: Tensor) -> Tensor:
        return v @ self.matrix.to(x).T * (1 - x.tanh() ** 2)


def _command(line: str) -> Call:
    def run() -> None:
        if main(line.split()) > 1:
            raise RuntimeError(f"paladmm {line} failed")

    return run


def _cpu_seconds(call: Call) -> float:
    started = time.process_time()
    call()
    return time.process_time() - started


def _seconds_and_solving(call: Call, physics: type) -> tuple[float, float]:
    inside, depth = 0.0, 0

    def timed(method: Any) -> Any:
        def solve(*given: Any) -> Any:
            nonlocal inside, depth
            started, depth = time.process_time(), depth + 1
            try:
                return method(*given)
            finally:
                depth -= 1
                inside += 0 if depth else time.process_time() - started

        return solve

    methods = {name: timed(getattr(physics, name)) for name in _SOLVING if hasattr(physics, name)}
    with mock.patch.multiple(physics, **methods):
        return _cpu_seconds(call), inside


def _row(case: Case, is_first: bool) -> list[str]:
    def measured() -> tuple[float, float]:
        if isinstance(case.least, type):
            return _seconds_and_solving(case.call, case.least)
        return _cpu_seconds(case.call), _cpu_seconds(case.least)

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        ours, least = measured()
        if is_first or ours < _SHORT:
            ours, least = measured()
    logging.getLogger("paladmm").handlers.clear()
    return [case.what, case.size, ms(ours), case.floor, ms(least), f"{ours / least:.3g}×"]


def _files() -> Iterator[Case]:
    call = functools.partial
    for rows, side in ((1000, 64), (500_000, 2000)):
        values = np.random.default_rng(0).normal(size=(rows, 2))
        y, size, wanted = values.view(complex).T, f"{rows:,} rows", Wanted((rows,), True)
        save = call(np.savetxt, "y.csv", values, delimiter=",", header="re,im", comments="")
        save()
        np.save("y.npy", y)
        scipy.io.savemat("y.mat", {"y": y})
        load = call(np.loadtxt, "y.csv", delimiter=",", skiprows=1)
        for name, floor, least in (
            ("y.csv", "numpy.loadtxt", load),
            ("y.npy", "numpy.load", call(np.load, "y.npy")),
            ("y.mat", "scipy.io.loadmat", call(scipy.io.loadmat, "y.mat")),
        ):
            read = call(read_waveforms, Path(name), wanted)
            yield Case(f"Reading a waveform, {name[1:]}", size, read, floor, least)
        read = call(read_data_set, Path("y.csv"), (rows,))
        yield Case("Reading a data set, .csv", size, read, "numpy.loadtxt", load)
        write = call(write_waveforms, Path("x.csv"), y, "x")
        yield Case("Writing a waveform, .csv", size, write, "numpy.savetxt", save)
        image = Image.effect_noise((side // 8, side // 8), 60).convert("RGB").resize((side, side))
        size, pixels = f"{side}×{side}", np.asarray(image)
        for name, floor, read, write in (
            ("y.png", "Pillow", lambda path: Image.open(path).load(), image.save),
            (
                "y.tif",
                "tifffile",
                tifffile.imread,
                call(tifffile.imwrite, data=pixels, compression=8),
            ),
        ):
            write(name)
            ours = call(read_image, Path(name))
            yield Case(f"Reading a picture, {name[1:]}", size, ours, floor, call(read, name))
            ours = call(write_image, Path(name), ours())
            yield Case(f"Writing a picture, {name[1:]}", size, ours, floor, call(write, name))


def _shipped() -> Iterator[Case]:
    call, solves = functools.partial, "its solves"
    every = shipped_models()

    def read(*names: str) -> None:
        for name in names:
            torch.load(every[name])

    yield Case("paladmm models", "all", _command("models"), "torch.load", call(read, *every))
    for name in ("fiber", "photo"):
        model = paladmm.load(name)
        yield Case("load", name, call(paladmm.load, name), "torch.load", call(read, name))
        least = call(torch.save, model.state_dict(), "weights.pt")
        yield Case("save", name, call(paladmm.save, model, "model.ckpt"), "torch.save", least)
    for name, size, x in (
        ("fiber", "1 capture", problem("fiber", 1)[1]),
        ("fiber", "2,000 captures", problem("fiber", 2000)[1]),
        ("photo", "64×64", problem("image", 1, 64)[1]),
        ("photo", "1024×1024", problem("image", 1, 1024)[1]),
        ("impedance", "1 tank", 1 + torch.rand(1, 64, 64)),
        ("impedance", "16 tanks", 1 + torch.rand(16, 64, 64)),
        ("scattering", "1 object", 1 + torch.rand(1, 64, 64) / 4),
        ("scattering", "8 objects", 1 + torch.rand(8, 64, 64) / 4),
        ("link", "1,024 symbols", _symbols(1024)),
        ("link", "65,536 symbols", _symbols(65_536)),
    ):
        model, size = paladmm.load(name), f"{name}, {size}"
        np.save("x.npy", x.movedim(1, -1) if name == "photo" else x)
        own = "y.npz" if model.physics.measurement_suffixes else "y.npy"
        made = _command(f"simulate x.npy -m {name} -o {own} --force")
        yield Case("paladmm simulate", size, made, solves, type(model.physics))
        y = simulate(model.physics, x, model.physics.own_snr_db or 25.0, seed=0)
        restore = call(model.restore, y)
        restored = _command(f"restore {own} -m {name} -o out.npy --force")
        yield Case("paladmm restore", size, restored, "Model.restore", restore)
        if name == "link":
            received = call(paladmm.receive, model, y[0], x[0, :, :256])
            yield Case("receive", size, received, "Model.restore", restore)
        elif name != "impedance":  # whose solver goes round the physics' own methods
            yield Case("Model.restore", size, restore, solves, type(model.physics))
        if name == "fiber":
            yield Case("Model.interval", size, call(model.interval, y), "Model.restore", restore)
            line = "calibrate y.npy --clean x.npy -m fiber --fit gamma -o fit.ckpt --force"
            yield Case("paladmm calibrate", size, _command(line), solves, paladmm.Fiber)
            fitted = call(paladmm.calibrate, model, y, x, fit="gamma")
            yield Case("calibrate", size, fitted, solves, paladmm.Fiber)
    model, (_, _, y) = paladmm.load("fiber"), problem("fiber", 100)
    Path("many").mkdir()
    for number, capture in enumerate(y):
        np.save(f"many/{number}.npy", capture)
    each = call(list, (model.restore(capture[None]) for capture in y))
    restored = _command("restore many -m fiber -o restored --force")
    yield Case("paladmm restore", "fiber, 100 files", restored, "Model.restore of each", each)


def _symbols(count: int) -> Tensor:
    return torch.view_as_complex((2 * torch.randint(4, (1, 2, count, 2)) - 3) / 10**0.5)


def _decay(p: Any, times: Any) -> Any:
    return p[..., :1] * np.e ** (-p[..., 1:] * times)


def _own_problems() -> Iterator[Case]:
    call, solves = functools.partial, "its solves"
    for count in (100, 100_000):
        times, size = np.linspace(0, 5, count), f"2 numbers, {count:,} readings"
        y, start = np.exp(-times) + np.random.default_rng(0).normal(0, 0.01, count), np.full(2, 0.8)
        least = call(scipy.optimize.least_squares, lambda p, t, y: _decay(p, t) - y, start)
        least = call(least, args=(times, y))
        inverted = call(paladmm.invert, call(_decay, times=torch.from_numpy(times)), y, start)
        yield Case("invert", size, inverted, "SciPy's least_squares", least)
        boxed = call(paladmm.invert, paladmm.BlackBox(call(_decay, times=times)), y, start)
        yield Case("invert, with BlackBox", size, boxed, "SciPy's least_squares", least)
        np.savetxt("y.csv", y)
        np.save("x0.npy", start)
        Path(f"decay{count}.py").write_text(
            f"import torch\ntimes = torch.linspace(0, 5, {count})\n"
            "def f(p): return p[:, :1] * torch.exp(-p[:, 1:] * times)\n"
        )
        line = f"invert y.csv --physics decay{count}.py:f --start x0.npy -o x.npz --force"
        yield Case("paladmm invert", size, _command(line), "invert", inverted)
    for cells in (16, 256):
        physics, size = _Blur(cells), f"{cells} cells"
        x = torch.randn(200, cells).cumsum(1) / cells**0.5
        y = physics(x) + 0.01 * torch.randn_like(x)
        schedule = paladmm.Schedule(5, 25, 0.01, iterations=200)
        law = torch.distributions.Normal(0 * x[0], 1)
        for what, run in {
            "solve": call(paladmm.solve, physics, paladmm.L1(), schedule, y, x0=0 * x),
            "sample": call(paladmm.sample, physics, y[0], law, sigma=0.1, gradients=3000),
            "check_physics": call(paladmm.check_physics, physics, x[:4]),
            "estimate_lipschitz": call(paladmm.estimate_lipschitz, physics, x[:4], y[:4]),
        }.items():
            yield Case(what, size, run, solves, _Blur)
        state = torch.rand(8, 16 * cells, requires_grad=True)
        for_loop = call(_stepped, lambda f, u, n: functools.reduce(lambda u, _: f(u), range(n), u))
        evolved = call(_stepped, paladmm.evolve, state)
        yield Case("evolve", f"8×{16 * cells} cells", evolved, "a loop", call(for_loop, state))


def _stepped(loop: Callable[..., Tensor], state: Tensor) -> None:
    loop(lambda u: u + 0.1 * (u.roll(1, 1) - u) * u, state, 400).sum().backward()


def _training() -> Iterator[Case]:
    solves = "its solves"
    for count in (32, 512):
        size = f"{count} signals"
        sizes = [f"data.{split}_size={count}" for split in ("train", "val", "test")]
        trained = _command(" ".join(["train", *_FEW_BASELINES, *sizes]))
        yield Case("train, and paladmm train", size, trained, solves, paladmm.Fiber)
        evaluated = _command(f"eval ckpt=fiber evaluation=basic {sizes[2]}")
        yield Case("evaluate, and paladmm eval", size, evaluated, solves, paladmm.Fiber)
        bars = _command(f"add-error-bars fiber -o bars.ckpt --force --samples {count} --steps 100")
        yield Case("add_error_bars, and its command", size, bars, solves, paladmm.Fiber)
    for cells in (16, 256):
        x = torch.randn(200, cells).cumsum(1) / cells**0.5
        brief = ["trainer.max_epochs=1", "logger=csv"]
        fitted = functools.partial(paladmm.fit, _Blur(cells), x, sigma=0.01, overrides=brief)
        yield Case("fit, for one epoch", f"{cells} cells", fitted, solves, _Blur)


def _table(title: str, cases: Callable[[], Iterator[Case]]) -> None:
    def rows() -> Iterator[list[str]]:
        seen = set()
        for case in cases():
            yield _row(case, case.what not in seen)
            seen.add(case.what)

    torch.manual_seed(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        table(title, ["What", "Input", "Takes", "Cannot do without", "Takes", "Ratio"], rows())


def calls() -> None:
    _table("Files", _files)
    _table("The shipped models", _shipped)
    _table("One's own problem", _own_problems)
    _table("Training", _training)
