"""What test_devices.py runs, on the kind of device that PALADMM_TEST_DEVICE names."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from PIL import Image

import paladmm
from paladmm.base._devices import kept_determinism
from paladmm.evaluation._metrics import ssim
from paladmm.files._bundled import shipped_models
from paladmm.physics import _race
from paladmm.physics._base import simulate
from paladmm.physics._settings import with_settings
from paladmm.problems.diffusion._varied import VariedDiffusion
from paladmm.problems.scattering import _marching

from ..support import (
    QUICK_FIT,
    image_stack,
    quick_model,
    relative_error,
    signals_for,
    smooth_images,
    sparse_signals,
)

KIND = os.environ.get("PALADMM_TEST_DEVICE", "fake")
if KIND == "fake":
    from .second_device import counts
DEVICE = torch.empty(1, device=KIND).device
STRATEGY = "on_fake" if KIND == "fake" else "auto"
COUNTS_OPERATIONS = pytest.mark.skipif(KIND != "fake", reason="only the fake device counts")
pytestmark = pytest.mark.usefixtures("blank_figures")
ON_DEVICE = [f"trainer.accelerator={KIND}", f"trainer.strategy={STRATEGY}", "logger=csv"]


@pytest.fixture(autouse=True)
def _short_stages(monkeypatch):
    """Each operation on this device goes through Python, and microwave's start has very many."""
    for name in ("_FIRST", "_LATER", "_LAST"):
        monkeypatch.setattr(_marching, name, 3)


@pytest.mark.parametrize("backend", ["torch", "auto"])
@pytest.mark.parametrize("name", shipped_models())
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_every_shipped_model_restores_as_on_the_cpu(name, backend):
    is_fiber = name.startswith("fiber") and name != "fiber_fast"
    model = paladmm.load(name, physics=paladmm.Fiber(step=0.1)) if is_fiber else quick_model(name)
    # At a hundred times the noise that a tank's model knows, rounding alone moves it by a tenth.
    y = simulate(model.physics, signals_for(name)[:1], 65.0 if name == "impedance" else 25.0, 0)
    expected, model.physics.backend = model.restore(y), backend
    found = model.to(DEVICE).restore(y.to(DEVICE))
    assert found.device == DEVICE and relative_error(found.cpu(), expected) < 1e-2
    assert model.restore(y).is_cpu


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
@pytest.mark.parametrize("name", ["fiber_fast", "image_frame", "link"])
def test_error_bars_are_as_on_the_cpu(name):
    model = paladmm.load(name)
    y = simulate(model.physics, signals_for(name), model.physics.own_snr_db or 25.0, seed=0)
    bars = model.probabilities if name == "link" else lambda y: model.interval(y)[1]
    expected = bars(y)
    model.to(DEVICE)
    found = bars(y.to(DEVICE))
    assert found.device == DEVICE and relative_error(found.cpu(), expected) < 2e-2


def test_error_bars_are_added_there():
    small = {"data.val_size": 16}
    model = paladmm.add_error_bars("fiber_fast", small, samples=16, steps=2, device=DEVICE)
    y = simulate(paladmm.Fiber(), sparse_signals(2), 15.0, seed=0)
    lower, upper = model.interval(y.to(DEVICE))
    assert (lower.real < upper.real).cpu().all()


def test_grey_ssim_is_as_on_the_cpu():
    truth = 0.9 + smooth_images(8, 64, 64, channels=1) / 50  # bright and flat, where TF32 shows
    estimate = truth + torch.randn_like(truth) / 200
    found = ssim(estimate.to(DEVICE), truth.to(DEVICE)).cpu()
    assert torch.allclose(found.double(), ssim(estimate.double(), truth.double()), atol=2e-4)


@pytest.mark.parametrize("first", ["iteration=fista", "init=fiber_fast"])
def test_measurements_alone_train_there(cli, first):
    np.save("y.npy", simulate(paladmm.Fiber(step=0.1), sparse_signals(12), 15.0, seed=0))
    words = ["data=arrays", "data.measured=y.npy", "physics.step=0.1", "trainer.max_epochs=1"]
    words += ["evaluation=basic"] + ["solver.iterations=2"] * first.startswith("iteration")
    code, _, errors = cli("train", first, *words, *ON_DEVICE, "out=run")
    assert code == 0, errors
    there = json.loads(Path("run/results.json").read_text())["DU-PA-LADMM"]["estimated_error"]
    on_cpu = paladmm.evaluate("run")["DU-PA-LADMM"]["estimated_error"]
    assert there == pytest.approx(on_cpu, abs=1e-4)


def test_evolve_and_check_physics_run_there():
    def flow(u):
        return paladmm.evolve(lambda v: v + 0.1 * (v.roll(1, -1) - v).tanh(), u, 9)

    x = torch.randn(2, 8)
    assert relative_error(flow(x.to(DEVICE)).cpu(), flow(x)) < 1e-5
    assert paladmm.check_physics(flow, x.to(DEVICE)) < 1e-2


_FIBER = ["solver.iterations=2", "physics.step=0.1"]
_FIBER += [f"evaluation.baselines.{name}.updates=1" for name in ("pa_ista", "pa_ista_published")]
_FIBER += [f"evaluation.baselines.oracle_{name}.iterations=2" for name in ("support", "modulus")]
_IMAGES = ["data.source=stack.npy", "data.crop=8", "physics.step=0.5", "solver.iterations=2"]
_IMAGES += ["evaluation.metrics=[psnr,ssim,mse]", "evaluation.baselines.wiener.pairs=50"]
_SMALL = {
    "fiber": _FIBER,
    "image": _IMAGES,
    "photo": ["data.source=photos", "data.crop=16", "physics.step=0.25"],
    "link": ["data.symbols=64", "data.fine_steps=4", "physics.steps=2", "physics.power_dbm=10"]
    + ["evaluation.baselines.dbp_fine.steps=4", "evaluation.baselines.dbp_same_cost=null"],
    "scattering": ["physics.pixels=16", "physics.frequencies=[2e9]", "solver.iterations=2"]
    + [f"evaluation.baselines.{n}.iterations=2" for n in ("born", "csi", "fista_tv", "pa_ladmm")],
    "microwave": ["physics.pixels=8", "physics.frequencies=[1e9]", "solver.iterations=2"]
    + ["data.other_rigs=0", "physics.max_iterations=60"],
    "impedance": [
        "physics.pixels=16",
        "physics.electrodes=8",
        "prior.levels=2",
        "training.stored=2",
    ]
    + ["training.replays=2", "evaluation.baselines.one_step_network=null", "data.train_size=20"],
}


@pytest.mark.parametrize("name", shipped_models())
def test_every_experiment_trains_and_is_evaluated_there_and_opens_on_the_cpu(name, cli):
    np.save("stack.npy", image_stack(12, 8))
    Path("photos").mkdir()
    for index, pixels in enumerate(image_stack(6, 16)):
        Image.fromarray(pixels).save(f"photos/{index}.png")
    words = [f"++{word}" if "oracle" in word else word for word in _SMALL[name.split("_")[0]]]
    words = [f"data.{split}_size=2" for split in ("train", "val", "test")] + words
    words += ["trainer.max_epochs=1", "+trainer.deterministic=true"]
    words += ["physics.backend=torch"] * ("impedance" not in name)
    before = torch.get_device_module(DEVICE).get_rng_state()
    code, _, errors = cli("train", f"experiment={name}", *ON_DEVICE, *words, "out=run")
    assert code == 0, errors
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.equal(torch.get_device_module(DEVICE).get_rng_state(), before)
    on_cpu = paladmm.evaluate("run")
    for label, row in json.loads(Path("run/results.json").read_text()).items():
        metric = next(iter(row))
        assert on_cpu[label][metric] == pytest.approx(row[metric], rel=0.02, abs=1e-4)


def test_the_commands_take_a_device(cli, monkeypatch):
    seen, gradient = set(), paladmm.Fiber.gradient

    def spy(physics, x, y):
        seen.add(x.device.type)
        return gradient(physics, x, y)

    monkeypatch.setattr(paladmm.Fiber, "gradient", spy)
    np.save("x.npy", sparse_signals(4).numpy())
    results = {}
    for device in ("cpu", KIND):
        seen.clear()
        model = ["-m", "fiber", "--device", device, "--force", "-o"]
        assert cli("simulate", "x.npy", *model, "y.npy")[0] == 0
        assert cli("restore", "y.npy", "--plot", *model, "found.npy")[0] == 0
        fit = ["--clean", "x.npy", "--fit", "gamma,delay"]
        assert cli("calibrate", "y.npy", *fit, *model, "fitted.ckpt")[0] == 0
        words = ["ckpt=fiber", "data.test_size=4", "evaluation.snr_sweep=[9]", "sweep=all"]
        words += [f"evaluation.baselines.{name}=null" for name in ("pa_ista", "pa_ista_published")]
        assert cli("eval", *words, "--device", device, "out=eval")[0] == 0
        assert seen == {device}
        mse = json.loads(Path("eval/results.json").read_text())["DU-PA-LADMM"]["mse"]
        results[device] = [
            *np.load("found.npy").flat,
            paladmm.load("fitted.ckpt").physics.gamma,
            mse,
        ]
    assert results[KIND] == pytest.approx(results["cpu"], abs=2e-3)


class Blur(paladmm.Physics):
    def __init__(self, strength=1.0):
        super().__init__()
        self.register_buffer("matrix", torch.eye(6) + strength * torch.rand(6, 6) / 6)
        self.offset = torch.linspace(0, 1, 6)

    def forward(self, x):
        return (x @ self.matrix + self.offset).tanh()


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")  # one epoch leaves it untrained
def test_a_physics_with_tensors_follows_its_model_and_leaves_the_datas_copy_behind():
    model = paladmm.Model(Blur(), paladmm.L1(), paladmm.Schedule(3, 1, 1, 0.01, iterations=3))
    model.to(DEVICE)
    assert with_settings(model.physics, {"strength": 2.0}).matrix.device == DEVICE
    data = paladmm.ArrayDataModule(model.physics, clean=torch.randn(20, 6) / 4, snr_db=30)
    trainer = pl.Trainer(accelerator=KIND, devices=1, strategy=STRATEGY, max_epochs=1, logger=False)
    trainer.fit(module := paladmm.UnrolledModule(model), data)
    (predicted,) = trainer.predict(module, data)
    opened = paladmm.load(trainer.checkpoint_callback.best_model_path, physics=model.physics)
    y = data.batch(paladmm.Split.TEST, range(2)).y
    assert torch.allclose(opened.solve(y).x, predicted.cpu(), atol=1e-5)


def test_fit_and_auto_run_there():
    signals, words = torch.randn(60, 6).cumsum(1) / 8, [*QUICK_FIT, *ON_DEVICE]
    run = paladmm.fit(physics := Blur(), signals, snr_db=40, overrides=words)
    y, start = physics(signals[:2]), torch.zeros(2, 6)
    y[:, 0] = torch.nan
    expected = run.model.solve(y).x
    assert relative_error(run.model.to(DEVICE).solve(y.to(DEVICE)).x.cpu(), expected) < 0.05
    wide = {"sigma": np.full(6, 0.01), "mask": np.ones(6)}
    assert run.model.solve(y.double().numpy(), **wide).x.dtype == torch.float64
    assert run.model.solve(y.to(DEVICE), **wide).x.device == DEVICE
    y = signals[:2].tanh().double().numpy()
    found = paladmm.solve(torch.tanh, paladmm.L1(), "auto", y, x0=start.to(DEVICE), **wide)
    assert relative_error(found.x.cpu(), signals[:2]) < 0.3


@pytest.mark.parametrize("place", ["cpu", DEVICE])
def test_fit_takes_a_function_that_holds_a_tensor(place):
    matrix = (torch.eye(6) + torch.rand(6, 6) / 6).to(place)

    def mixed(x):
        return paladmm.evolve(lambda u: (u @ matrix).tanh(), x, 4)

    signals = torch.randn(60, 6).cumsum(1) / 16
    run = paladmm.fit(mixed, signals.to(place), snr_db=40, overrides=[*QUICK_FIT, *ON_DEVICE])
    y = mixed(signals[:2].to(place)).cpu()
    assert relative_error(run.model.solve(y).x, signals[:2]) < 0.3
    there = paladmm.load(run.folder, physics=mixed).to(DEVICE).solve(y.to(DEVICE)).x
    assert there.device == DEVICE and relative_error(there.cpu(), signals[:2]) < 0.3


def test_a_function_with_tensors_on_two_devices_is_told_the_cure():
    weights = torch.rand(6).to(DEVICE)
    with pytest.raises(paladmm.InputError, match=r"mixes devices.*t\.to\(x\.device\)"):
        paladmm.fit(
            lambda x: x * weights + torch.linspace(0, 1, 6),
            torch.randn(60, 6),
            snr_db=40,
            overrides=QUICK_FIT,
        )


def test_a_complex_problem_with_gaps_is_fitted_there():
    signals = torch.randn(60, 6, dtype=torch.cfloat).cumsum(1) / 8
    run = paladmm.fit(
        lambda x: torch.cat([x, x + x.roll(1, 1)], 1),
        signals,
        snr_db=40,
        overrides=[*QUICK_FIT, *ON_DEVICE],
    )
    y = run.model.physics(signals[:2])
    y[0, 0], y[1, 3] = torch.nan, 50
    with pytest.warns(paladmm.FitWarning, match="left out"):
        found = run.model.to(DEVICE).restore(y.to(DEVICE))
    assert relative_error(found.cpu(), signals[:2]) < 0.1


@pytest.mark.skipif(KIND != "cuda", reason="only CUDA devices take part in DDP")
@pytest.mark.filterwarnings("ignore:The AccumulateGrad node")  # Lightning wraps on another stream
def test_ddp_trains_on_the_gpus(cli):
    words = [f"data.{split}_size=2" for split in ("train", "val", "test")] + _FIBER[:2]
    words += ["trainer=ddp", "trainer.devices=1", "trainer.max_epochs=1", "evaluation=basic"]
    code, printed, errors = cli("train", *words, "logger=csv")
    assert code == 0 and "the faster of" in printed, errors


def test_a_schedule_on_the_cpu_follows_the_noise_of_a_devices_measurement():
    y = simulate(fiber := paladmm.Fiber(step=0.1), sparse_signals(2), 15.0, seed=0)
    schedule = paladmm.Schedule(30, 10, 8, iterations=2, noise_range=[0.05, 0.5])
    found, expected = (paladmm.solve(fiber, paladmm.L1(), schedule, v).x for v in (y.to(DEVICE), y))
    assert relative_error(found.cpu(), expected) < 1e-4


def _varied(step):
    settings = [(1, 1, "central"), (0.3, 2, "four_neighbour"), (0.5, 0.4, "central")]
    return VariedDiffusion(
        [
            paladmm.PeronaMalik(kappa, time, step, scheme, "torch")
            for kappa, time, scheme in settings
        ]
    )


@COUNTS_OPERATIONS
@pytest.mark.parametrize(
    ("make", "signals"),
    [
        (lambda step: paladmm.Fiber(step=step / 4, backend="torch"), "fiber"),
        (lambda step: paladmm.FiberLink(steps=round(1 / step), backend="torch"), "link"),
        (lambda step: paladmm.PeronaMalik(step=step, backend="torch"), "image"),
        (_varied, "photo"),
    ],
)
def test_a_time_step_uploads_nothing_and_waits_for_nothing(make, signals):
    x = smooth_images(3, 8, 8) if signals == "photo" else signals_for(signals)
    seen = []
    for physics in (make(0.2), make(0.1)):
        y = 0.9 * physics(x)
        there = x.to(DEVICE), y.to(DEVICE)
        assert relative_error(physics.gradient(*there).cpu(), physics.gradient(x, y)) < 1e-4
        counts.clear()
        physics.gradient(*there)
        seen.append(counts.copy())
    assert seen[1]["operations"] > 1.4 * seen[0]["operations"]
    assert seen[1]["uploads"] == seen[0]["uploads"] <= 1 and seen[1]["waits"] == 0


@COUNTS_OPERATIONS
def test_varied_pictures_diffuse_together_however_many_they_are():
    x, operations = smooth_images(6, 8, 8).to(DEVICE), []
    for copies in (1, 2):
        counts.clear()
        VariedDiffusion([*_varied(0.2).members] * copies)(x[: 3 * copies])
        operations.append(counts["operations"])
    assert operations[0] == operations[1]


def _uses_the_kernel(physics, x, monkeypatch):
    calls, dispatch = [], physics.dispatch

    def spy(definition, kernel, *given):
        return dispatch(definition, lambda *parts: calls.append(1) or kernel(*parts), *given)

    with monkeypatch.context() as patch:
        patch.setattr(physics, "dispatch", spy)
        found = physics(x.to(DEVICE))
    assert relative_error(found.cpu(), physics(x)) < 1e-4
    return bool(calls)


def test_auto_times_both_forms_once_for_each_size_and_says_which_won(monkeypatch, caplog):
    times = [2, 1, 1, 2]
    monkeypatch.setattr(_race, "_kernel_won", {})
    monkeypatch.setattr(_race, "_seconds", lambda run, device: times.pop(0))
    monkeypatch.setattr(_race._log.parent, "propagate", True)
    physics, small, large = paladmm.PeronaMalik(), smooth_images(1), smooth_images(4)
    with caplog.at_level("INFO", "paladmm"):
        used = [_uses_the_kernel(physics, x, monkeypatch) for x in (small, large) * 2]
    assert used == [True, False] * 2
    assert "uses the fused CPU kernel" in caplog.text and "uses PyTorch" in caplog.text


def test_a_deterministic_run_does_not_race(monkeypatch):
    monkeypatch.setattr(_race, "_seconds", lambda run, device: pytest.fail("it was timed"))
    with kept_determinism():
        torch.use_deterministic_algorithms(True)
        assert not _uses_the_kernel(paladmm.PeronaMalik(), smooth_images(1), monkeypatch)


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_invert_and_sample_follow_the_device_of_y():
    times = torch.linspace(0, 1, 20).to(DEVICE)
    y = 1 + 2 * times + 0.1 * torch.randn(20).to(DEVICE)

    def line(p):
        return p[:, :1] + p[:, 1:] * times

    found = paladmm.invert(line, y, [0.0, 1.0], verbose=False)
    prior = torch.distributions.Normal(torch.zeros(2), 10)
    options = {"sigma": torch.distributions.LogNormal(-2.0, 1.0), "gradients": 1000, "chains": 2}
    draws = paladmm.sample(line, y, prior, verbose=False, **options)
    assert {found.x.device, found.draws(2).device, draws.x.device, draws.sigma.device} == {DEVICE}
    assert ((draws.x.mean((0, 1)) - found.x).abs() < found.std).cpu().all()
