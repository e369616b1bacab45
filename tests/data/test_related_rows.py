"""Copies, frames and groups stay within one split; mismatched pairs are left out."""

import numpy as np
import pytest
import torch

import paladmm
from paladmm import ArrayDataModule, InputError, Split
from paladmm.data._groups import find_groups, split_by_group


def steps(count, seed=0, size=64):
    random = np.random.default_rng(seed)
    levels = random.normal(size=(count, size))
    starts = np.where(random.random((count, size)) < 0.15, np.arange(size), 0)
    return np.take_along_axis(levels, np.maximum.accumulate(starts, 1), 1).astype("f4")


def noise(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape).astype("f4")


def smear(u):
    return 0.6 * u + 0.2 * (u.roll(1, -1) + u.roll(-1, -1))


def rows_of(data):
    return [sorted(data.origin(split)[1]) for split in Split]


def assert_apart(data, labels):
    splits = [set(np.asarray(labels)[rows]) for rows in rows_of(data)]
    assert sum(map(len, splits)) == len(set(labels)) and all(splits)


@pytest.mark.parametrize(("copies", "jitter"), [(10, 0), (10, 0.1), (2, 0), (2, 0.02), (40, 0.05)])
@pytest.mark.parametrize("size", [32, 300])
def test_copies_and_near_copies_stay_in_one_split(copies, jitter, size):
    labels = np.random.default_rng(0).permutation(400) // copies
    x = 1e3 + steps(400, size=size)[labels] + jitter * noise(400, size)
    data = ArrayDataModule(smear, clean=x, snr_db=30)
    assert_apart(data, labels)
    assert list(data.sizes.values()) == [320, 40, 40]
    assert len(set(data.sample_groups(Split.TEST))) == 40 // copies


@pytest.mark.parametrize("order", ["one after another", "interleaved", "shuffled"])
def test_the_frames_of_a_trajectory_stay_in_one_split(order):
    x = steps(10)[:, None] + 0.05 * steps(400, 3).reshape(10, 40, 64).cumsum(1)
    rows = {
        "one after another": np.arange(400),
        "interleaved": np.arange(400).reshape(10, 40).T.flatten(),
        "shuffled": np.random.default_rng(0).permutation(400),
    }[order]
    assert_apart(ArrayDataModule(smear, clean=x.reshape(400, 64)[rows], snr_db=30), rows // 40)


def test_one_trajectory_is_held_out_in_stretches(caplog):
    data = ArrayDataModule(smear, clean=steps(400).cumsum(0), snr_db=30)
    assert_apart(data, np.arange(400) // 20)
    assert "change gradually" in caplog.text


@pytest.mark.parametrize(
    "x",
    [
        steps(400),
        steps(3000),
        noise(400, 2),
        noise(400, 4) * [1e-8, 1, 1e-3, 1e6],
        steps(400) * np.exp(2 * noise(400, 1)).clip(0.3),
        3 * steps(3).repeat(130, 0) + 0.3 * steps(390, 2),
        steps(400) + 1j * steps(400, 1),
    ],
    ids=["steps", "many", "a plane", "units", "sizes", "classes", "complex"],
)
def test_independent_signals_are_split_as_without_screening(x):
    screened, plain = (ArrayDataModule(smear, clean=x, snr_db=30, screen=s) for s in (True, False))
    assert torch.equal(screened.sample(40).x, plain.sample(40).x)
    test = np.random.default_rng(0).permutation(len(x))[: len(x) // 10]
    assert rows_of(screened)[Split.TEST] == sorted(test)


def test_a_few_shuffled_trajectories_or_very_near_copies_are_no_classes():
    order = np.random.default_rng(0).permutation(200)
    for spread in (0.03 * noise(4, 50, 64, seed=2).cumsum(1), 1e-3 * noise(4, 50, 64, seed=2)):
        x = (noise(4, 1, 64) + spread).reshape(200, 64)[order]
        assert_apart(ArrayDataModule(smear, clean=x, snr_db=30), order // 50)


@pytest.mark.parametrize("count", [300, 6000])
def test_large_classes_are_divided_with_a_warning(count, caplog):
    x = noise(3, 64)[np.arange(count) % 3] + 0.1 * noise(count, 64, seed=2)
    assert np.bincount(find_groups(x)).max() < count / 20 and "few large clusters" in caplog.text


def test_one_entry_in_a_large_unit_neither_hides_copies_nor_makes_any():
    labels = np.random.default_rng(0).permutation(400) // 10
    x = noise(40, 32)[labels] + 1e-3 * noise(400, 32, seed=2)
    x[:, 0] = 1000 * noise(40, seed=3)[labels] + 30 * noise(400, seed=4)
    assert_apart(ArrayDataModule(smear, clean=x, snr_db=30), labels)
    x = noise(400, 32)
    x[:, 0] = 1000 * np.random.default_rng(0).integers(8, size=400)
    assert len(set(find_groups(x))) == 400


def test_labels_hold_where_every_trajectory_starts_at_rest(caplog):
    x, labels = noise(20, 20, 32).cumsum(1), np.arange(400) // 20
    x[:, 0] = 0
    assert_apart(ArrayDataModule(smear, clean=x.reshape(400, 32), groups=labels, snr_db=30), labels)
    assert "20 samples, such as 0, have copies in other groups" in caplog.text


def test_near_copies_are_found_among_thousands():
    labels = np.random.default_rng(0).permutation(5000) // 5
    groups = find_groups(steps(1000)[labels] + 0.01 * noise(5000, 64))
    assert len(set(groups)) == len(set(zip(groups, labels, strict=True))) == 1000


@pytest.mark.parametrize("seed", range(20))
def test_any_groups_give_three_splits_that_share_none(seed):
    random = np.random.default_rng(seed)
    groups = np.repeat(np.arange(count := random.integers(3, 30)), random.geometric(0.1, count))
    held_out = [max(1, len(groups) // 10)] * 2
    parts = split_by_group(random.permutation(len(groups)), groups, held_out)
    assert sorted(np.concatenate(parts)) == list(range(len(groups))) and all(map(len, parts))
    assert sum(len(set(groups[part])) for part in parts) == count


def test_labels_may_be_text_or_a_file_and_copies_join_their_groups():
    x, labels = steps(100), [f"specimen {k // 5}" for k in range(100)]
    x[50:55] = x[:5]
    np.save("labels.npy", labels)
    for groups in (labels, "labels.npy", torch.arange(100) // 5):
        data = ArrayDataModule(smear, clean=x, snr_db=30, groups=groups)
        assert_apart(data, [label.replace("10", "0") for label in labels])


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        (range(99), "99 labels, for 100"),
        ([0, 1] * 50, "only 2 independent"),
        ([*range(99), np.nan], "no label for sample 99"),
        (np.zeros((100, 2)), "one label for each"),
        ("gone.npy", "gone.npy"),
    ],
)
def test_unusable_groups_are_refused(groups, cause):
    with pytest.raises(InputError, match=cause):
        paladmm.fit(smear, steps(100), snr_db=30, groups=groups)


def _pairs(sigma=0.02, size=32):
    x = steps(400, size=size)
    return x, smear(torch.tensor(x)).numpy() + np.float32(sigma) * noise(400, size)


def _left_out(x, y, **settings):
    data = ArrayDataModule(smear, clean=x, measured=y, **settings)
    return sorted(set(range(len(x))).difference(*rows_of(data)))


@pytest.mark.parametrize("sigma", [0, 0.02, 0.1])
def test_mismatched_pairs_are_named_and_left_out(sigma, caplog):
    x, y = _pairs(sigma)
    y[[34, 323]], y[7], y[9], y[11, 5] = y[[323, 34]], 0, 1000 * y[9], -9999
    y[noise(400, 32, seed=2) > 1.5] = np.nan
    y[11, 5] = -9999
    assert _left_out(x, y + 3) == [7, 9, 11, 34, 323]
    assert "7, 9, 11, 34, 323" in caplog.text


def test_a_dropped_row_costs_the_rows_after_it_or_is_refused():
    x, y = _pairs()
    assert _left_out(x[:-1], np.delete(y, 300, 0)) == list(range(300, 399))
    with pytest.raises(InputError, match="150, 151.*same order"):
        _left_out(x[:-1], np.delete(y, 150, 0))


def test_pairs_that_are_only_noisier_or_imperfectly_modelled_are_kept():
    levels = np.where(np.arange(400) % 10, 0.01, 0.1)[:, None]
    assert not _left_out(*_pairs(levels)) and not _left_out(*_pairs(2.0))
    assert not _left_out(*_pairs(20 * levels), sigma=np.broadcast_to(20 * levels, (400, 32)))
    assert not _left_out(*_pairs(0.1, size=2))
    x, y = _pairs(0.001)
    assert not _left_out(x, y + 0.02 * y**3)
