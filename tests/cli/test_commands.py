"""`paladmm restore`, `simulate` and `models`."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import paladmm
from paladmm.files._images import read_image
from paladmm.models._solving import rules_for
from paladmm.physics._base import simulate

from ..support import image_stack, run_python, sparse_signals

FIBER = ["-m", "fiber"]


@pytest.fixture
def capture():
    x = sparse_signals(1)
    np.save("y.npy", simulate(paladmm.Fiber(), x, 15.0, seed=0)[0].numpy())
    return x[0].numpy()


def test_help_does_not_import_torch():
    for command in ([], ["train"], ["eval"], ["restore"], ["simulate"]):
        done = run_python("-X", "importtime", "-m", "paladmm", *command, "--help")
        assert "usage: paladmm" in done.stdout and "torch" not in done.stderr


def test_models_lists_physics_and_noise(cli):
    output = cli("models")[1]
    assert "fiber_learned: trained for 5 to 25 dB" in output and "PeronaMalik(kappa=1.0" in output


def test_a_waveform_is_simulated_and_restored_under_any_name(cli, capture):
    np.save("x=1 信号.npy", capture)
    for name, seed in (("a b=é.csv", 3), ("same.csv", 3), ("other.csv", 0)):
        assert cli("simulate", "x=1 信号.npy", *FIBER, "-o", name, "--seed", seed)[0] == 0
    assert (
        Path("a b=é.csv").read_text()
        == Path("same.csv").read_text()
        != Path("other.csv").read_text()
    )
    code, output, errors = cli("restore", "a b=é.csv", *FIBER, "-o", "new/x.npy", "--plot")
    assert (code, errors) == (0, "") and "against noise of 2.85 at 15 dB" in output
    estimate = np.load("new/x.npy")
    assert estimate.shape == (30,) and np.linalg.norm(estimate - capture) ** 2 < 0.1
    with Image.open("new/x.plot.png") as plot:
        assert plot.width > 300


@pytest.mark.slow
def test_all_eleven_sample_files_give_one_estimate(cli, shared):
    folder = shared / "inputs/waveforms"
    files = [path for path in folder.iterdir() if path.name != "truth.npy"]
    code, _, errors = cli("restore", *files, *FIBER, "-o", "out")
    estimates = np.array([np.load(path) for path in Path("out").iterdir()])
    assert code == 0 and "warning" not in errors and estimates.shape == (11, 30)
    assert np.abs(estimates - estimates[0]).max() < 1e-4
    assert ((abs(estimates[0]) > 0.3) == (np.load(folder / "truth.npy") != 0)).all()


@pytest.mark.parametrize("measured", ["y.png", "y.tif", "y.npy"])
def test_an_image_is_restored_with_its_alpha(cli, measured):
    clean = 40 + image_stack(1, side=48)[0] // 2
    Image.fromarray(np.dstack([clean, clean[..., 0]])).save("x.png")
    assert cli("simulate", "x.png", "-m", "image_cnn", "-o", measured)[0] == 0
    code, _, errors = cli("restore", measured, "-m", "image_cnn", "-o", "out.png", "--plot")
    assert (code, errors) == (0, "")
    truth, before, after = (read_image(Path(name)) for name in ("x.png", measured, "out.png"))
    np.testing.assert_allclose(after.alpha, truth.alpha, atol=1e-6)
    assert np.std(after.pixels - truth.pixels) < 0.8 * np.std(before.pixels[..., :3] - truth.pixels)


@pytest.mark.parametrize("shape", [(1, 1), (5, 7), (5, 7, 1), (5, 7, 3)])
def test_an_npy_image_keeps_its_shape(cli, shape):
    np.save("y.npy", np.full(shape, 0.5))
    assert cli("restore", "y.npy", "-m", "image_frame", "-o", "x.npy")[0] == 0
    assert np.load("x.npy").shape == shape


def test_one_bad_file_does_not_stop_the_others(cli, capture):
    Path("in").mkdir()
    np.save("in/a.npy", np.zeros(200, complex))
    np.save("in/b.npy", np.load("y.npy"))
    np.load("y.npy").tofile("in/b.cf32")
    code, _, errors = cli("restore", "in", *FIBER, "missing.npy", "-o", "out")
    assert code == 2 and "200 samples, but the model takes 256" in errors and "2 of 4" in errors
    assert sorted(os.listdir("out")) == ["b_cf32.npy", "b_npy.npy"]


def test_inputs_are_never_overwritten_and_outputs_only_by_force(cli, refused, capture):
    original = Path("y.npy").read_bytes()
    os.link("y.npy", "link.npy")
    for out in ("y.npy", ".", "link.npy"):
        assert "never overwritten" in refused("restore", "y.npy", *FIBER, "-o", out, "--force")
    Path("x.npy").write_text("precious")
    assert "--force" in refused("restore", "y.npy", *FIBER, "-o", "x.npy")
    assert Path("x.npy").read_text() == "precious" and Path("y.npy").read_bytes() == original
    assert cli("restore", "y.npy", *FIBER, "-o", "x.npy", "--force")[0] == 0
    assert np.load("x.npy").shape == (30,)


def test_refusals_name_their_cause(refused, capture):
    Path("empty.csv").touch()
    Path("cut.cf32").write_bytes(bytes(2047))
    Image.new("RGBA", (8, 8)).save("picture.png")
    np.save("picture.npy", np.zeros((8, 8, 3)))
    np.save("hole.npy", np.where(np.arange(256) == 41, np.nan, np.load("y.npy")))
    cases = {
        "empty": ["empty.csv", *FIBER, "-o", "x.npy"],
        "truncated": ["cut.cf32", *FIBER, "-o", "x.npy"],
        "it is an image": ["picture.png", *FIBER, "-o", "x.npy"],
        "like an image": ["picture.npy", *FIBER, "-o", "x.npy"],
        "row 42": ["hole.npy", *FIBER, "-o", "x.npy"],
        "complex values, not an image": ["y.npy", "-m", "image_cnn", "-o", "x.npy"],
        "alpha": ["picture.png", "-m", "image_paper", "-o", "x.jpg"],
        "cannot write .png": ["y.npy", *FIBER, "-o", "x.png"],
        "folder is needed": ["y.npy", "hole.npy", *FIBER, "-o", "x.npy"],
        "required": ["y.npy", "-o", "x.npy"],
        "--columns": ["y.npy", *FIBER, "-o", "x.npy", "--columns", "left,right"],
    }
    for cause, words in cases.items():
        assert cause in refused("restore", *words)
    assert "--snr-db" in refused("simulate", "y.npy", *FIBER, "-o", "x.npy", "--snr-db", "nan")
    assert not list(Path().glob("x.*"))


@pytest.mark.parametrize(
    ("model", "physics", "snr_db", "scale"),
    [
        ("fiber", {}, 8, 1),
        ("fiber", {}, 30, 1),
        ("fiber", {}, 15, 10),
        ("fiber", {"beta2": 10}, 15, 1),
        ("fiber_learned", {"beta2": 10}, 15, 1),
        ("image_paper", {}, 15, 1),
        ("image_cnn", {}, 10, 1),
        ("image_cnn", {}, 25, 255),
    ],
)
def test_data_that_does_not_fit_the_model_gets_a_warning(cli, model, physics, snr_db, scale):
    if model.startswith("fiber"):
        y = simulate(paladmm.Fiber(**physics), sparse_signals(1), snr_db, seed=0)[0]
    else:
        x = torch.from_numpy(image_stack(1)).permute(0, 3, 1, 2) / 255
        y = simulate(paladmm.PeronaMalik(), x, snr_db, seed=0)[0].permute(1, 2, 0)
    np.save("y.npy", scale * y.numpy())
    code, _, errors = cli("restore", "y.npy", "-m", model, "-o", "x.npy")
    assert code == 0 and "does not fit the model" in errors


@pytest.mark.parametrize("model", ["fiber", "fiber_learned"])
def test_data_that_fits_gets_no_warning(cli, model):
    np.save("y.npy", simulate(paladmm.Fiber(), sparse_signals(300), 15.0, seed=0).numpy())
    code, _, errors = cli("restore", "y.npy", "-m", model, "-o", "x.npy")
    assert (code, errors) == (0, "") and np.load("x.npy").shape == (300, 30)


def test_a_file_is_screened_once(cli, capture, monkeypatch):
    kind, calls = type(rules_for(paladmm.Fiber())), []
    screened = kind.screened
    monkeypatch.setattr(kind, "screened", lambda *given: calls.append(1) or screened(*given))
    assert cli("restore", "y.npy", *FIBER, "-o", "x.npy")[0] == 0
    assert len(calls) == 1
