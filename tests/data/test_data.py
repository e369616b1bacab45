import functools
import hashlib
import http.server
import io
import pickle
import socket
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import CIFAR10

from paladmm import InputError, Split
from paladmm.data._factory import build_data
from paladmm.models._parts import build_physics
from paladmm.training.experiments._compose import compose_config

from ..support import image_stack

SMALL_SPLITS = ["data.train_size=6", "data.val_size=3", "data.test_size=3"]


def _data(*words):
    config = compose_config(list(words))
    return build_data(config.data, build_physics(config.physics, False), config.seed, trust=False)


def _images(*words):
    return _data("experiment=image_paper", *SMALL_SPLITS, *words)


def _shades(data):
    """For images that are each one shade of grey: which ones each split has."""
    splits = (torch.cat([batch.x for batch in data.batches(split)]) for split in Split)
    return [set((255 * x[:, 0, 0, 0]).round().int().tolist()) for x in splits]


def _numbered(count):
    return np.broadcast_to(
        np.arange(count, dtype=np.uint8)[:, None, None, None], (count, 32, 32, 3)
    )


def test_a_sample_depends_on_seed_split_epoch_and_index_alone():
    data = _data()
    sample = data.batch(Split.TRAIN, [5], epoch=2)
    again = _data().batch(Split.TRAIN, [9, 5], epoch=2)
    assert torch.equal(sample.x[0], again.x[1])
    assert torch.allclose(sample.y[0], again.y[1], atol=1e-5)
    others = [
        data.batch(Split.TRAIN, [5], epoch=3),
        data.batch(Split.VAL, [5], epoch=2),
        data.batch(Split.TEST, [5], epoch=2),
        _data("seed=1").batch(Split.TRAIN, [5], epoch=2),
    ]
    assert not any(torch.equal(sample.x, other.x) for other in others)


@pytest.mark.parametrize(("kind", "moduli"), [("unit", 1), ("qam16", 3), ("gaussian", None)])
def test_amplitudes_have_unit_power(kind, moduli):
    x = _data(f"data.amplitudes={kind}", "data.sparsity=5").batch(Split.TRAIN, range(500)).x
    assert ((x != 0).sum(1) == 5).all()
    sent = x[x != 0].abs()
    assert sent.square().mean() == pytest.approx(1, abs=0.06)
    distinct = len(sent.round(decimals=3).unique())
    assert distinct == moduli if moduli else distinct > 500


def test_training_spans_the_snr_range_while_the_test_set_keeps_one_snr():
    data = _data("experiment=fiber_learned")
    train, test = (-20 * data.batch(s, range(300)).sigma.log10() for s in (Split.TRAIN, Split.TEST))
    assert 5 <= train.min() < 6 and 24 < train.max() <= 25
    assert torch.allclose(test, torch.tensor(15.0))


def test_image_splits_are_seeded_and_disjoint():
    np.save("stack.npy", _numbered(20))
    splits = _shades(_images("data.source=stack.npy"))
    assert [len(split) for split in splits] == [6, 3, 3] and len(set.union(*splits)) == 12
    assert splits == _shades(_images("data.source=stack.npy"))
    assert splits != _shades(_images("data.source=stack.npy", "seed=1"))
    assert splits[1:] == _shades(_images("data.source=stack.npy", "data.train_size=9"))[1:]


def test_too_few_images_are_refused():
    np.save("stack.npy", _numbered(11))
    with pytest.raises(InputError, match="11 images, but 12"):
        _images("data.source=stack.npy").sample(1)


def test_a_folder_gives_random_crops_and_keeps_each_picture_in_one_split():
    Path("my pictures").mkdir()
    for shade in range(5):
        pixels = np.random.default_rng(shade).integers(0, 256, (50, 70, 3), np.uint8)
        pixels[..., 0] = shade
        Image.fromarray(pixels).save(f"my pictures/{shade}.png")
    data = _images("data.source=my pictures")
    assert sorted(shade for split in _shades(data) for shade in split) == [0, 1, 2, 3, 4]
    first, second = (data.batch(Split.TRAIN, [0], epoch).x for epoch in (0, 1))
    assert first.shape == (1, 3, 32, 32) and not torch.equal(first, second)
    with pytest.raises(InputError, match=r"\.png is 70×50"):
        _images("data.source=my pictures", "data.crop=64").sample(1)


def _cifar_archive(images, binary=False):
    """Writes an archive in CIFAR-10's layout; gives each member's MD5."""
    rows = images.transpose(0, 3, 1, 2).reshape(len(images), -1)
    batch = pickle.dumps({"data": rows, "labels": [0] * len(rows)}, protocol=2)
    members = {"data_batch_1": batch, "test_batch": batch}
    members["batches.meta"] = pickle.dumps({"label_names": ["all"]})
    if binary:
        members = {"data_batch_1.bin": np.pad(rows, [(0, 0), (1, 0)]).tobytes()}
    with tarfile.open("cifar.tar.gz", "w:gz", compresslevel=1) as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(f"cifar-10-batches-py/{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    members["archive"] = Path("cifar.tar.gz").read_bytes()
    return {name: hashlib.md5(content).hexdigest() for name, content in members.items()}


@pytest.fixture
def local_server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_torchvision_and_local_archives_give_the_same_images(monkeypatch, local_server):
    images = image_stack(14)
    sums = _cifar_archive(images)
    monkeypatch.setattr(CIFAR10, "url", f"{local_server}/cifar.tar.gz")
    monkeypatch.setattr(CIFAR10, "tgz_md5", sums["archive"])
    monkeypatch.setattr(CIFAR10, "train_list", [["data_batch_1", sums["data_batch_1"]]])
    monkeypatch.setattr(CIFAR10, "test_list", [["test_batch", sums["test_batch"]]])
    monkeypatch.setitem(CIFAR10.meta, "md5", sums["batches.meta"])
    np.save("stack.npy", images)
    expected = _images("data.source=stack.npy").sample(3).x
    for source in ("cifar10", "cifar.tar.gz", "data"):
        assert torch.equal(_images(f"data.source={source}").sample(3).x, expected), source
    _cifar_archive(images, binary=True)
    assert torch.equal(_images("data.source=cifar.tar.gz").sample(3).x, expected)


def test_all_of_cifar_gives_the_images_that_the_docs_report_on():
    images = np.zeros((2300, 32, 32, 3), np.uint8)
    images[2000:2160], images[2160:] = 1, 2
    _cifar_archive(images, binary=True)
    assert _shades(_images("data.source=cifar.tar.gz")) == [{0}, {0}, {1}]


def test_a_failed_download_says_how_to_use_local_data(monkeypatch, refused):
    with socket.socket() as closed:  # bound but not listening, so connecting fails
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(CIFAR10, "url", f"http://127.0.0.1:{closed.getsockname()[1]}/x.tar.gz")
        line = refused("train", "experiment=image_paper")
    assert "could not be downloaded" in line and "data.source=PATH" in line
    assert not Path("runs").exists()


def test_runs_with_one_data_seed_share_their_samples_but_not_their_order():
    first, second = (_data(f"seed={seed}", "data.seed=0") for seed in (1, 2))
    for split in Split:
        assert torch.equal(first.batch(split, [3]).y, second.batch(split, [3]).y)
        assert torch.equal(first.batch(split, [3]).y, _data().batch(split, [3]).y)
    batches = [next(iter(data.train_dataloader())) for data in (first, second)]
    assert not torch.equal(batches[0].x, batches[1].x)
    with pytest.raises(InputError, match="data.seed"):
        _data("data.seed=-1")
