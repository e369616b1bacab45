"""The image models on noise and physics that are not the training's."""

import functools
import io
import warnings

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image

import paladmm
from paladmm import FitWarning, PeronaMalik
from paladmm.evaluation._metrics import psnr
from paladmm.physics._base import simulate

from ..support import image_stack


@functools.cache
def _picture(name):
    return (
        torch.from_numpy(getattr(skimage.data, name)()[64:224, 160:320]).permute(2, 0, 1)[None]
        / 255
    )


def _measured(x, kind):
    clean = PeronaMalik()(x)
    sigma, noise = (
        PeronaMalik().noise_std(clean, 10 if kind == "10 dB" else 25),
        torch.randn_like(x),
    )
    if kind in ("shared", "grey"):
        noise = noise[:, :1]
    if kind == "signal":
        noise = noise * (clean / clean.mean()).clamp(min=0).sqrt()
    y = clean + sigma * noise
    if kind.startswith("jpeg"):
        pixels, file = (255 * y[0].clamp(0, 1)).round().byte().permute(1, 2, 0), io.BytesIO()
        Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=int(kind[5:]), subsampling=2)
        y = torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1)[None] / 255
    return y


@pytest.mark.parametrize("kind", ["jpeg 75", "jpeg 95", "shared", "signal", "grey", "10 dB"])
@pytest.mark.parametrize(("name", "gain"), [("image_cnn", 0), ("image_frame", 0), ("photo", 1.5)])
@pytest.mark.slow
def test_every_kind_of_noise_leaves_a_gain_on_each_picture_and_a_mean_one(name, gain, kind):
    model, gains = paladmm.load(name), []
    for x in map(_picture, ("astronaut", "chelsea")):
        x = x.mean(1, keepdim=True).expand_as(x) if kind == "grey" else x
        y = _measured(x, kind)
        gains.append(psnr(model.solve(y).x.clamp(0, 1), x) - psnr(y.clamp(0, 1), x))
    assert min(gains) > 0 and sum(gains) / len(gains) > gain


def test_a_grey_picture_saved_as_rgb_is_restored_as_a_grey_one():
    model, colour = paladmm.load("image_cnn"), _measured(_picture("astronaut"), "white")
    found = model.solve(torch.cat([colour, colour[:, :1].expand_as(colour)])).x
    assert torch.equal(found[1:], model.solve(colour[:, :1]).x.expand_as(colour))
    assert torch.equal(found[:1], model.solve(colour).x)


@pytest.mark.parametrize(
    ("kind", "cause"), [("jpeg 85", "not white"), ("shared", "not white"), ("10 dB", "more noise")]
)
def test_python_users_are_warned_of_the_true_cause(kind, cause):
    y = _measured(_picture("astronaut"), kind)
    with pytest.warns(FitWarning, match=cause) as caught:
        paladmm.load("image_cnn").restore(y)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        paladmm.load("image_cnn").restore(_measured(_picture("astronaut"), "white"))
        paladmm.load("photo").restore(y)


@pytest.mark.parametrize(
    ("setting", "gain"), [({"duration": 0.3}, 0.5), ({"duration": 4}, 0.5), ({"kappa": 0.1}, 2)]
)
def test_photo_follows_the_setting_that_it_is_told(cli, setting, gain):
    physics, x = PeronaMalik(**setting), _picture("astronaut")
    y = simulate(physics, x, 25.0, seed=0)
    ours, theirs = (
        paladmm.load(name, physics=physics).solve(y).x for name in ("photo", "image_cnn")
    )
    assert psnr(ours, x) > psnr(theirs, x) + gain
    np.save("y.npy", y[0].permute(1, 2, 0).numpy())
    ((key, value),) = setting.items()
    assert cli("restore", "y.npy", "-m", "photo", "--set", f"{key}={value}", "-o", "x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), ours[0].permute(1, 2, 0), atol=1e-6)


def test_each_training_crop_has_its_own_setting_and_keeps_it_in_any_batch(tmp_path):
    for k, name in enumerate(("astronaut", "chelsea", "coffee")):
        Image.fromarray(getattr(skimage.data, name)()).save(f"{k}.png")
    data = paladmm.PhotoDataModule(PeronaMalik(), source=tmp_path, crop=16)
    batch, alone = (data.batch(paladmm.Split.TRAIN, indices) for indices in (range(100), [7]))
    durations = [member.duration for member in batch.physics.members]
    assert (min(durations), max(durations)) == pytest.approx((0.2, 4)) and len(set(durations)) > 50
    assert torch.equal(batch.y[7:8], alone.y)
    assert ((batch.physics(batch.x) - batch.y).flatten(1).std(1) < 1.3 * batch.sigma + 0.03).all()


def test_a_setting_outside_the_trained_range_gets_a_warning():
    model = paladmm.load("photo", physics=PeronaMalik(duration=8))
    with pytest.warns(FitWarning, match="duration is 8, outside the 0.2 to 4"):
        model.restore(simulate(model.physics, _picture("chelsea"), 25.0, seed=0))


def test_recolouring_spreads_the_colours_of_training_crops_alone():
    np.save("stack.npy", 100 + image_stack(40, 16) // 5)
    given = {"source": "stack.npy", "crop": 16, "train_size": 24, "val_size": 8, "test_size": 8}
    plain, varied = (
        paladmm.PhotoDataModule(paladmm.PeronaMalik(), recoloured_share=share, **given)
        for share in (0, 1)
    )
    before, after = (data.batch(paladmm.Split.TRAIN, range(24)).x for data in (plain, varied))
    assert after.std(1).mean() > 1.5 * before.std(1).mean() and 0 <= after.min() < after.max() <= 1
    assert torch.equal(*(data.batch(paladmm.Split.VAL, range(8)).x for data in (plain, varied)))
