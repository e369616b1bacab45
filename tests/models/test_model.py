"""`Model.restore`, and what the shipped models must reach."""

import numpy as np
import pytest
import skimage.data
import torch

import paladmm
from paladmm import L1, DivergenceError, Fiber, InputError, Model, Schedule, Status
from paladmm.evaluation._metrics import psnr
from paladmm.files._bundled import CONFIGS, shipped_models
from paladmm.models._solving import pose_for, readings_for, solve_batch, solver_of
from paladmm.models._verdict import assess
from paladmm.physics._base import simulate
from paladmm.problems.impedance._classes import contrast_of

from ..support import (
    ROOT,
    quick_model,
    relative_error,
    run_python,
    signals_for,
    smooth_images,
    sparse_signals,
    widen,
)

IMAGE_MODELS = ["image_paper", "image_frame", "image_cnn"]


def test_a_sensor_that_gives_nan_at_the_estimate_is_warned_of(monkeypatch):
    folder = ROOT / "tests" / "fixtures" / "format_3"
    y, _ = torch.load(folder / "estimates.pt", weights_only=True)["sensors"]
    model = paladmm.load(folder / "sensors.ckpt")
    result, name = model.solve(y), model.physics.names[0]
    sound = model.physics[name].forward
    monkeypatch.setattr(model.physics[name], "forward", lambda x: sound(x) * torch.nan)
    (concern,) = assess(model, result, readings_for(model, y)).concerns
    assert f"the misfit of the sensor {name} is up to inf" in concern.text


def test_every_experiment_ships_a_small_model():
    experiments = {path.stem for path in (CONFIGS / "experiment").glob("*.yaml")}
    assert set(shipped_models()) == experiments
    assert all(path.stat().st_size < 5e6 for path in shipped_models().values())


@pytest.mark.parametrize("name", shipped_models())
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")  # y is not of the trained kind
@pytest.mark.slow
def test_restore_works_in_any_grad_mode_and_precision(name):
    model = quick_model(name)
    y = simulate(model.physics, signals_for(name), 20.0, seed=0)
    expected = model.restore(y)
    with torch.inference_mode():
        assert torch.equal(quick_model(name).restore(y.clone()), expected)
    assert model.restore(widen(y)).dtype == widen(expected).dtype
    # Scattering's inner solves stop at a tolerance, and a tank's metric spans six decades.
    slack = {"scattering": 30, "microwave": 30, "impedance": 200}.get(name.split("_")[0], 1)
    seen = contrast_of if "impedance" in name else torch.clone  # metal's conductivity is unbounded
    assert relative_error(seen(model.restore(y[1:])), seen(expected[1:])) < 1e-4 * slack
    in_double = model.double().restore(widen(y))
    assert relative_error(seen(in_double), seen(expected)) < 1e-3 * min(slack, 30)


# A Krylov solver's stopping rule and a factorisation need values, which the meta device lacks.
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in shipped_models()
        if not name.startswith(("scattering", "microwave", "impedance"))
    ],
)
@pytest.mark.slow
def test_no_tensor_is_tied_to_the_cpu(name):
    model = paladmm.load(name)
    y = model.physics(signals_for(name)).to("meta")  # mixing in a CPU tensor would raise
    model.physics.step = 0.3
    problem = pose_for(model.to("meta"), y)
    solver_of(model).exact(problem)[-1].abs().sum().backward()
    assert model.schedule.log_l_x.grad.device.type == "meta"


@pytest.mark.slow
def test_restoring_imports_no_training_library():
    script = (
        "import sys, torch, paladmm; paladmm.load('image_cnn').restore(torch.rand(1, 3, 8, 8) / 9);"
        "print([n for n in ('pytorch_lightning', 'hydra', 'wandb') if n in sys.modules])"
    )
    assert run_python("-c", script).stdout.strip() == "[]"


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (torch.zeros(1, 200, dtype=torch.complex64), r"256.*200"),
        (torch.zeros(256, dtype=torch.complex64), r"\(B, 256\)"),
        (torch.zeros(1, 3, 8, 8), "complex"),
        (torch.tensor([[0j], [torch.nan]]).expand(2, 256), "NaN.*sample 1"),
    ],
)
def test_restore_refuses_what_is_no_measurement(y, cause):
    with pytest.raises(InputError, match=cause):
        paladmm.load("fiber").restore(y)


def test_a_diverged_sample_is_solved_again_with_a_warning():
    model, x = Model(Fiber(), L1(), Schedule(1.0, 10, 1)), sparse_signals(3)
    y = simulate(model.physics, x, 15.0, seed=0)
    assert (paladmm.solve(model.physics, L1(), model.schedule, y).status == Status.DIVERGED).all()
    with pytest.warns(RuntimeWarning, match="samples 0, 1, 2 diverged"):
        estimate = model.restore(y)
    assert (estimate - x).abs().square().sum(1).max() < 0.3
    assert (model.solve(y).status == Status.RESCUED).all()


def test_a_sample_that_cannot_be_rescued_raises():
    model = paladmm.load("fiber")
    y = model.physics(sparse_signals(2)) * torch.tensor([[1.0], [1e25]])
    with pytest.raises(DivergenceError, match="sample 1"):
        model.restore(y)
    assert model.solve(y).status.tolist() == [Status.COMPLETED, Status.DIVERGED]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [*IMAGE_MODELS, "photo"])
@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 1, 1), (3, 1, 9), (1, 7, 2), (3, 33, 35)])
@pytest.mark.parametrize("shade", [0.0, 0.4, 1.0])
@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")  # y is not of the trained kind
def test_flat_images_of_any_size_stay_flat(name, shape, shade):
    y = torch.full((1, *shape), shade)
    assert (paladmm.load(name).restore(y) - shade).abs().max() < 0.04


@pytest.mark.parametrize("name", [*IMAGE_MODELS, "photo"])
@pytest.mark.slow
def test_tiles_leave_no_seams(name):
    model = paladmm.load(name)
    x = torch.from_numpy(skimage.data.astronaut()[:203, 130:361]).permute(2, 0, 1)[None] / 255
    y = simulate(model.physics, x, 25.0, seed=0)
    fractions = []
    tiled = solve_batch(model, y, tile=80, on_progress=fractions.append).x
    assert len(fractions) == 9
    assert (tiled - model.restore(y, tile=None)).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("photograph", "gain"), [("chelsea", 2.0), ("rocket", 2.0), ("coins", 0.0)]
)
@pytest.mark.slow
def test_learned_priors_hold_on_colour_and_grey_photographs(photograph, gain):
    x = torch.from_numpy(np.atleast_3d(getattr(skimage.data, photograph)())) / 255
    x = x.permute(2, 0, 1)[None]
    y = simulate(paladmm.PeronaMalik(), x, 25.0, seed=0)
    paper, *learned = (psnr(paladmm.load(n).restore(y).clamp(0, 1), x) for n in IMAGE_MODELS)
    assert min(learned) > paper + gain


@pytest.mark.parametrize(
    ("name", "target"), [("fiber", 0.023), ("fiber_learned", 0.0092), ("fiber_fast", 0.0092)]
)
@pytest.mark.slow
def test_fiber_models_reach_their_targets_on_fresh_signals(name, target):
    model, x = paladmm.load(name), sparse_signals(4000)
    result = model.solve(simulate(model.physics, x, 15.0, seed=1))
    assert (result.status == Status.COMPLETED).all()
    assert (result.x - x).abs().square().sum(1).mean() <= target


def test_arrays_of_any_strides_and_autocast_change_nothing():
    model, y = paladmm.load("image_cnn"), simulate(paladmm.PeronaMalik(), smooth_images(1), 25.0, 0)
    backwards = y.flip(1).numpy().astype(">f4")[:, ::-1]
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(model.restore(backwards), expected := model.solve(y).x)
        assert torch.equal(
            model.physics.gradient(backwards, backwards), model.physics.gradient(y, y)
        )
    assert torch.equal(model.restore(y), expected)
    assert torch.equal(model.physics(backwards), model.physics(y))
    assert torch.equal(L1().prox(backwards, 0.1), L1().prox(y, 0.1))
    assert paladmm.check_physics(torch.sin, backwards) < 1e-4
    assert paladmm.solve(torch.sin, L1(), Schedule(2, 1, 1, 0.01), backwards).x.shape == y.shape
    with pytest.raises(InputError, match="channels-last"):
        model.restore(y.permute(0, 2, 3, 1))


@pytest.mark.parametrize("name", ["image_cnn", "image_frame", "photo"])
def test_any_number_of_bands_is_restored(name):
    x = smooth_images(1, channels=5)
    y = simulate(paladmm.PeronaMalik(), x, 25.0, seed=0)
    assert (
        (paladmm.load(name).restore(y) - x).square().mean((2, 3))
        < 0.7 * (y - x).square().mean((2, 3))
    ).all()


class _OwnBlur(paladmm.Physics):
    file_kind, tile_halo, largest = "image", 12, 0

    def forward(self, x):
        self.largest = max(self.largest, x.shape[-1])
        return torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False).tanh()


def test_a_users_image_physics_is_tiled_through_public_names_alone():
    model = Model(_OwnBlur(), paladmm.Wavelet(), Schedule(2, 1, 0.5, 0.01, iterations=3))
    y = _OwnBlur()(smooth_images(1, 100, 140))
    tiled = model.restore(y, tile=32)
    assert model.physics.largest < 70
    assert (tiled - model.restore(y, tile=None)).abs().max() < 1e-5


def test_sigma_keeps_the_tiles_and_the_rules_for_grey_pictures():
    model, x = paladmm.load("image_cnn"), smooth_images(1, 40, 40, channels=1)
    y = simulate(model.physics, x, 25.0, seed=0).expand(-1, 3, -1, -1)
    assert torch.equal(model.solve(y, sigma=0.03).x, model.solve(y).x)
    found = model.solve(y, sigma=torch.linspace(0.03, 0.04, 40)).x
    assert torch.equal(found[:, 0], found[:, 2]) and not torch.equal(found, model.solve(y).x)

    model = Model(_OwnBlur(), paladmm.Wavelet(), Schedule(2, 1, 0.5, 0.01, iterations=3))
    y, sigma = _OwnBlur()(smooth_images(2, 100, 140)), 1 + torch.rand(100, 140)
    y[0, :, 50:53, 60] = torch.nan
    tiled = model.restore(y, tile=32, sigma=sigma)
    assert model.physics.largest < 70
    assert (tiled - model.restore(y, tile=None, sigma=sigma)).abs().max() < 1e-5


@pytest.mark.slow
def test_a_tank_takes_sigma_for_its_noise():
    model, x = paladmm.load("impedance"), signals_for("impedance", 1)
    y = model.physics(x)
    size = y.square().mean().sqrt()
    sigma = torch.where(torch.rand(y.shape) < 0.05, 0.5 * size, 2e-3 * size)
    y = y + sigma * torch.randn_like(y)
    with pytest.warns(paladmm.FitWarning, match="far off, and left out"):
        model.restore(y)
    given, unscreened = model.restore(y, sigma=sigma), model.solve(y, sigma=2e-3 * size).x
    errors = [(contrast_of(found) - contrast_of(x)).norm() for found in (given, unscreened)]
    assert errors[0] < 0.5 * errors[1]
    both = model.solve(y.expand(2, -1, -1), sigma=torch.cat([sigma, 100 * sigma])).x
    assert torch.equal(both[:1], given)
