"""What a folder or a stack of pictures contributes to each split."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import paladmm
from paladmm import InputError, Split

SIZES = {"train_size": 16, "val_size": 4, "test_size": 4, "crop": 16}


def pictures(count, seed=0):
    cells = np.random.default_rng(seed).integers(0, 256, (count, 4, 4, 3), np.uint8)
    return cells.repeat(4, 1).repeat(4, 2)


def folder_of(path, images):
    Path(path).mkdir(parents=True)
    for number, image in enumerate(images):
        Image.fromarray(image).save(f"{path}/{number}.png")


def splits_of(source, physics=None, **settings):
    """Returns the distinct pictures of each split."""
    physics = physics or paladmm.PeronaMalik(backend="torch", duration=0.2)
    data = paladmm.ImageDataModule(physics, source=source, **SIZES | settings)
    return [{x.numpy().tobytes() for batch in data.batches(s) for x in batch.x} for s in Split]


def test_hidden_folders_are_passed_over_and_linked_ones_are_read_once():
    folder_of("p", pictures(6))
    folder_of("p/.trash", pictures(6, 1))
    folder_of("elsewhere", pictures(6, 2))
    for name, target in (("linked", "elsewhere"), ("again", "elsewhere"), ("loop", "p")):
        Path("p", name).symlink_to(Path(target).absolute())
    assert set.union(*splits_of("p")) == set.union(
        *splits_of("p", test_source="elsewhere", test_size=6)
    )
    assert sum(map(len, splits_of("p"))) == 12
    assert set.union(*splits_of("p", screen=False)) != set.union(*splits_of("p"))


def test_no_test_picture_is_trained_on(caplog):
    folder_of("p", pictures(12))
    folder_of("p/test", pictures(4, 1))
    shutil.copy("p/test/0.png", "p/copy.png")
    training, validation, test = splits_of("p", test_source="p/test")
    assert len(test) == 4 and len(training | validation) == 12 and "copy.png" in caplog.text
    with pytest.raises(InputError, match="test_source too"):
        splits_of("p", test_source="p")


def test_copies_stay_in_one_split_and_count_once():
    np.save("x.npy", pictures(12).repeat(2, 0))
    assert list(map(len, splits_of("x.npy"))) == [8, 2, 2]
    folder_of("p", pictures(12))
    for path in list(Path("p").iterdir()):
        Image.open(path).resize((32, 32), Image.NEAREST).save(path.with_suffix(".jpg"), quality=95)
    data = paladmm.ImageDataModule(paladmm.PeronaMalik(), source="p", **SIZES)
    assert [len(set(data.sample_groups(split))) for split in Split] == [8, 2, 2]


def test_small_pictures_are_left_out_before_any_training(caplog):
    folder_of("p", [*pictures(12), pictures(1, 1)[0, :9]])
    folder_of("t", [pictures(1, 2)[0, :, :9], *pictures(2, 3)])
    assert list(map(len, splits_of("p", test_source="t"))) == [10, 2, 2]
    assert all(str(Path(name)) in caplog.text for name in ("p/12.png", "t/0.png"))


@pytest.mark.parametrize(("gain", "offset"), [(255, 0), (1e-4, 0), (2, -1)])
def test_floats_in_other_units_are_refused_where_the_physics_has_its_own(gain, offset):
    np.save("x.npy", x := pictures(24) / 255 * gain + offset)
    with pytest.raises(InputError, match="0 as black and 1 as white"):
        splits_of("x.npy")
    with pytest.raises(InputError, match="0 as black and 1 as white"):
        paladmm.ArrayDataModule(paladmm.PeronaMalik(), clean="x.npy", snr_db=20)
    domain = paladmm.ImageDataModule(lambda u: u + u.roll(1, -1), source="x.npy", **SIZES).domain()
    assert domain.units[0] == pytest.approx(abs(x).max(), rel=0.1)


def test_integers_that_do_not_fill_their_type_are_warned_of_or_refused(caplog):
    np.save("x.npy", 16 * pictures(24).astype(np.uint16))
    splits_of("x.npy")
    assert "0.062 of white" in caplog.text
    np.save("x.npy", 8 * pictures(24).astype(np.int16) - 1000)
    with pytest.raises(InputError, match="0 as black"):
        splits_of("x.npy")
