"""The loss r2r, and the noise level that it needs."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader

import paladmm
from paladmm import InputError, Split
from paladmm.data._batch import Batch, pose_batch, select
from paladmm.data._recorrupting import estimated_error, recorrupted
from paladmm.physics._base import as_physics
from paladmm.training._losses import Case, Loss

from ..support import TINY_FIBER, image_stack, relative_error, smooth_images, sparse_signals
from .test_lightning_tools import _module, _trainer

pytestmark = pytest.mark.usefixtures("blank_figures")


def thrice(x):
    return torch.cat([x + 0.2 * x * x.abs(), x.roll(1, -1) - x / 2, x.cumsum(-1) / 3], 1)


class Thrice(paladmm.Physics):
    def forward(self, x):
        return thrice(x)

    def initial_estimate(self, y):
        return y[:, :6] / 2


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("each", ["sample", "reading"])
def test_the_loss_less_its_constant_is_an_unbiased_estimate_of_the_error(dtype, each):
    count = 20_000
    clean = thrice(torch.randn(1, 6, dtype=dtype)).expand(count, -1)
    sigma = 0.2 + 0.3 * torch.rand((count, 18) if each == "reading" else (count, 1)).double()
    y = clean + sigma * torch.randn_like(clean)
    if each == "reading":
        y[:, 7] = torch.nan
    model = paladmm.Model(Thrice(), paladmm.L1(), paladmm.Ista(5, rate=0.1, lam=0.3)).double()
    batch = Batch(None, y, sigma.squeeze(1), count)
    noisier = pose_batch(model, recorrupted(batch, draw=3))
    with torch.no_grad():
        first, second = (
            model.unroll(v, sigma=sigma.expand_as(y.real))[-1] for v in (y, noisier.readings.y)
        )
    squares = (thrice(second) - clean).abs().square().where(~y.isnan(), torch.nan)
    found = Loss("r2r")(Case(model, noisier, batch, None), [second])
    tabled = estimated_error(model, batch, noisier, first, second)
    for ours, truth in ((found, (squares / sigma**2).nansum(1)), (tabled, squares.nanmean(1))):
        standard_error = (ours - truth).std() / count**0.5
        assert abs((ours - truth).mean()) < 3 * standard_error < 0.1 * truth.mean()


def test_a_samples_draw_depends_on_no_other_sample():
    batch = Batch(None, torch.randn(5, 4), torch.ones(5), 5)
    assert torch.equal(recorrupted(batch).y[2:], recorrupted(select(batch, slice(2, None))).y)
    assert (recorrupted(batch).y != recorrupted(batch, 1).y).all()


def _sigmas(physics, y, **settings):
    data = paladmm.ArrayDataModule(physics, measured=y, **settings)
    data.measure_noise()
    rows = data._rows[Split.TRAIN]
    return data.batch(Split.TRAIN, range(len(rows))).sigma.flatten(1)[:, 0], rows


def _case(name, count=300):
    if name == "fiber":
        return paladmm.Fiber(step=0.1), sparse_signals(count), 0.15
    if name == "pictures":
        return paladmm.PeronaMalik(step=0.5), smooth_images(count), 0.03
    return Thrice(), torch.randn(4 * count, 6), 0.1


@pytest.mark.parametrize("name", ["fiber", "pictures", "residuals"])
@pytest.mark.parametrize("pattern", ["one level", "one SNR"])
def test_the_noise_is_measured_to_a_few_percent(name, pattern):
    physics, x, level = _case(name)
    clean = physics(x * torch.linspace(0.3, 1, len(x)).view(-1, *[1] * (x.ndim - 1)))
    sigma = torch.full([len(x)], level)
    if pattern == "one SNR":
        sigma = sigma * clean.abs().square().flatten(1).mean(1).sqrt()
    noise = sigma.view(-1, *[1] * (x.ndim - 1)) * torch.randn_like(clean)
    found, rows = _sigmas(physics, clean + noise)
    assert relative_error(found, sigma[rows]) < 0.03


def test_noise_that_differs_between_captures_is_followed():
    fiber, x, _ = _case("fiber")
    sigma = torch.logspace(-1.3, -0.3, len(x))
    found, rows = _sigmas(fiber, (y := fiber(x)) + sigma[:, None] * torch.randn_like(y))
    assert relative_error(found, sigma[rows]) < 0.08


@pytest.mark.parametrize("name", ["fiber", "residuals"])
def test_a_stated_noise_is_used_if_it_is_about_right_and_refused_if_not(name):
    physics, x, sigma = _case(name)
    y = (clean := physics(x)) + sigma * torch.randn_like(clean)
    assert _sigmas(physics, y, sigma=1.04 * sigma)[0].tolist()[0] == pytest.approx(1.04 * sigma)
    for factor in (0.8, 1.25):
        with pytest.raises(InputError, match="times the stated noise"):
            _sigmas(physics, y, sigma=factor * sigma)
    assert _sigmas(physics, y, sigma=2 * sigma, check_noise=False)[0][0] == pytest.approx(2 * sigma)


def test_noise_that_cannot_be_measured_is_asked_for():
    y = torch.randn(50, 16)
    with pytest.raises(InputError, match="cannot be measured.*data.sigma"):
        _sigmas(lambda x: x + 0.3 * x.roll(1, -1), y)
    assert _sigmas(lambda x: x + 0.3 * x.roll(1, -1), y, sigma=0.5)[0][0] == 0.5


def test_filtered_noise_is_refused():
    fiber, x, sigma = _case("fiber", 64)
    noise = sigma * torch.randn_like(y := fiber(x))
    with pytest.raises(InputError, match="not independent"):
        _sigmas(fiber, y + noise + noise.roll(1, -1))


@pytest.mark.parametrize("saved_again", [False, True])
def test_jpegs_are_refused(saved_again):
    Path("p").mkdir()
    for number, pixels in enumerate(image_stack(12)):
        noisy = (pixels + 8 * torch.randn(pixels.shape).numpy()).clip(0, 255).astype(np.uint8)
        Image.fromarray(noisy).save(path := f"{'.' if saved_again else 'p'}/{number}.jpg")
        if saved_again:
            Image.open(path).save(f"p/{number}.png")
    with pytest.raises(InputError, match="JPEG"):
        _sigmas(paladmm.PeronaMalik(step=0.5), "p")


def test_a_folder_of_captures_gives_what_one_array_does():
    fiber, x, sigma = _case("fiber", 12)
    y = (fiber(x) + sigma * torch.randn(12, 256, dtype=torch.cfloat)).numpy()
    Path("c").mkdir()
    np.save("c/0.npy", y[:9])
    y[9].tofile("c/1.cf32")
    np.savetxt("c/2.csv", np.stack([y[10].real, y[10].imag], 1), delimiter=",", header="I,Q")
    np.save("c/3.npy", y[11])
    np.testing.assert_allclose(paladmm.ArrayDataModule(fiber, measured="c")._y, y, rtol=1e-6)


def test_a_loader_of_measurements_alone_trains_with_r2r():
    fiber, x, sigma = _case("fiber", 64)
    y = fiber(x) + sigma * torch.randn(64, 256, dtype=torch.cfloat)
    module = _module(physics=fiber)
    _trainer().fit(module, DataLoader(y, 16), DataLoader(y[:8], 8))
    assert module.hparams.loss == "r2r"
    assert module._noise(Batch(None, y, None, 0))[0] == pytest.approx(sigma, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lr", "verdict"), [(0.05, "Training helped"), (1e-12, "did not measurably")]
)
def test_a_run_ranks_the_methods_and_says_whether_training_helped(cli, lr, verdict):
    fiber, x, sigma = paladmm.Fiber(), sparse_signals(300), 0.18
    np.save("y.npy", fiber(x) + sigma * torch.randn(300, 256, dtype=torch.cfloat))
    words = [word for word in TINY_FIBER if not word.startswith("data")]
    words += ["data=arrays", "data.measured=y.npy", f"training.lr={lr}", "out=run"]
    code, output, errors = cli("train", *words)
    assert code == 0 and verdict in output + errors
    assert paladmm.load("run").error_bars is None
    errors = [row["estimated_error"] for row in paladmm.evaluate("run").values()]
    assert errors == sorted(errors)
    np.save("y.npy", 2 * np.load("y.npy"))
    code, _, said = cli("train", "resume=run", "trainer.max_epochs=4")
    assert code == 2 and "has changed since" in said


def test_filtered_noise_in_pictures_is_refused():
    physics, x, sigma = _case("pictures", 40)
    noise = 3 * sigma * torch.nn.functional.avg_pool2d(torch.randn_like(x), 3, 1, 1)
    for channels in (3, 1):
        with pytest.raises(InputError, match="independent"):
            _sigmas(physics, (physics(x) + noise)[:, :channels], sigma=sigma)


def test_neither_detail_nor_clipping_is_taken_for_the_noise():
    physics, x, sigma = _case("pictures", 60)
    x[:20] += 0.2 * torch.randn_like(x[:20]) * torch.linspace(0.3, 1, 20).view(-1, 1, 1, 1)
    y = physics(x) + sigma * torch.randn_like(x)
    y[20:30, :, :20] = 1
    found, _ = _sigmas(physics, y)
    assert (found / sigma - 1).abs().max() < 0.04


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_y_change_nothing(scale):
    y = thrice(torch.randn(64, 6)) + 0.1 * torch.randn(64, 18)

    def estimate(scale):
        physics = as_physics(lambda x: scale * thrice(x))
        schedule = paladmm.Schedule(*(v * scale**2 for v in (8, 2, 1, 0.01)), iterations=5)
        data = paladmm.ArrayDataModule(physics, measured=scale * y, signal_shape=[6])
        module = paladmm.UnrolledModule(paladmm.Model(physics, paladmm.L1(), schedule))
        assert _trainer().validate(module, data, verbose=False)[0]["val/diverged"] == 0
        return data._sigma.median().item() / scale

    assert estimate(scale) == pytest.approx(estimate(1.0), rel=1e-3)
