"""Scores that follow the data's range, intervals that count groups, and the user's own metrics."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
import torchmetrics
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import paladmm
from paladmm import InputError
from paladmm.evaluation._means import mean_and_interval, paired_differences, summarise
from paladmm.evaluation._metrics import Scorer, ssim
from paladmm.evaluation._score import Score, find_scores
from paladmm.training._tally import _in_order_of, _Sheet

from ..support import smooth_images

_OWN = """
import torch, torchmetrics
class Largest(torchmetrics.Metric):
    higher_is_better = False
    def __init__(self, times=1.0):
        super().__init__()
        self.times = times
        self.add_state("error", torch.tensor(0.0), "max")
    def update(self, estimate, truth):
        self.error = self.error.maximum((estimate - truth).abs().max())
    def compute(self):
        return self.times * self.error
def bias(estimate, truth):
    return (estimate - truth).flatten(1).mean(1)
"""


def scorer(*metrics, physics=torch.nn.Identity(), **options):  # noqa: B008
    model = paladmm.Model(physics, paladmm.L1(), paladmm.Schedule(1, 1, 1, iterations=1))
    return Scorer.from_options(model, metrics, **options)


def _pair(count=3, channels=1):
    truth = smooth_images(count, 20, 24, channels)
    return truth + 0.05 * torch.randn_like(truth), truth


@given(st.sampled_from([1e-25, 1e-4, 255.0, 1e20]), st.sampled_from([0.0, -0.5, 30.0]))
def test_psnr_and_ssim_are_the_same_in_any_units(unit, zero):
    estimate, truth = _pair()
    usual = scorer("psnr", "ssim")(estimate, truth)
    found = scorer("psnr", "ssim")(unit * (estimate + zero), unit * (truth + zero))
    for name in usual:
        assert torch.allclose(found[name], usual[name], rtol=1e-3)


def test_a_stated_range_gives_scikit_images_scores_on_planes_without_channels():
    estimate, truth = (200 * batch[:, 0] for batch in _pair())
    found = scorer("psnr", "ssim", data_range=[0, 255])(estimate, truth)
    for name, theirs in (("psnr", peak_signal_noise_ratio), ("ssim", structural_similarity)):
        pairs = zip(truth.numpy(), estimate.numpy(), strict=True)
        np.testing.assert_allclose(found[name], [theirs(*p, data_range=255) for p in pairs], 1e-4)


def test_dim_pictures_keep_the_range_of_pictures():
    estimate, truth = (0.3 * batch for batch in _pair(channels=3))
    found = scorer("psnr", physics=paladmm.PeronaMalik())(estimate, truth)["psnr"]
    assert found.mean() == pytest.approx(-20 * math.log10(0.3 * 0.05), abs=0.2)


@pytest.mark.parametrize("blank", [0.0, 1.0, "faint"])
def test_a_blank_picture_stays_out_of_the_mean_psnr(blank):
    estimate, truth = _pair(16)
    scores = scorer("psnr", "mse", data_range=[0, 1])
    usual = summarise(scores.scores, scores(estimate[1:], truth[1:]))
    truth[0] = torch.randint_like(truth[0], 3) / 255 if blank == "faint" else blank
    estimate[0] = truth[0]
    found = summarise(scores.scores, scores(estimate, truth))
    assert found["psnr"] == pytest.approx(usual["psnr"])
    assert found["mse"] == pytest.approx(usual["mse"] * 15 / 16)


def test_ssim_is_differentiable():
    estimate, truth = (batch[:1, :, :8, :9].double() for batch in _pair())
    assert torch.autograd.gradcheck(ssim, (estimate.requires_grad_(), truth))


@given(st.integers(2, 12), st.integers(1, 5))
def test_the_interval_is_that_of_the_groups_means(count, size):
    values, order = torch.randn(count, size).double(), torch.randperm(count * size)
    labels = 7 * np.arange(count).repeat(size)
    mean, width = mean_and_interval(values.flatten()[order], labels[order] if size > 1 else None)
    expected = scipy.stats.ttest_1samp(values.mean(1), 0).confidence_interval()
    assert (mean - width, mean + width) == pytest.approx(expected)


def test_intervals_cover_with_groups_of_unequal_size():
    labels = np.repeat(np.arange(8), [1, 2, 3, 5, 8, 13, 21, 34])
    draws = torch.randn(400, 8)[:, labels] + 0.3 * torch.randn(400, len(labels))
    found = [mean_and_interval(values, labels) for values in draws]
    assert 0.91 < np.mean([abs(mean) < width for mean, width in found]) < 0.99
    assert mean_and_interval(draws[0], np.zeros_like(labels))[1] is None


def test_a_paired_difference_is_scipys():
    best = torch.randn(30).double()
    ours = best + 0.1 + 0.05 * torch.randn(30)
    found = paired_differences("a", Score(""), {"a": ours}, {"a": best}, None)
    low, high = scipy.stats.ttest_rel(ours, best).confidence_interval()
    assert list(found.values()) == pytest.approx([(high + low) / 2, (high - low) / 2])


def test_each_ranks_samples_find_their_groups():
    groups, sheets = np.arange(7) // 2, [_Sheet(), _Sheet()]
    for batch in np.split(groups, [3, 6]):
        for rank, sheet in enumerate(sheets):
            share = torch.tensor(batch[rank::2])
            sheet.add({"loss": share} if len(share) else {}, diverged=0)
    assert _in_order_of(sheets, groups).tolist() == [0, 1, 1, 2, 3, 0, 2]


def test_own_metrics_are_scored_sample_by_sample():
    Path("mine.py").write_text(_OWN)
    estimate, truth = _pair()
    given = torchmetrics.MeanSquaredError()
    twice = {"_target_": "mine.py:Largest", "times": 2}
    scores = scorer(
        "torchmetrics.MeanAbsoluteError", "mine.py:Largest", twice, "mine.py:bias", given
    )
    error = (estimate - truth).flatten(1)
    expected = {
        "MeanAbsoluteError": error.abs().mean(1),
        "Largest": error.abs().amax(1),
        "Largest_2": 2 * error.abs().amax(1),
        "bias": error.mean(1),
        "MeanSquaredError": error.square().mean(1),
    }
    torch.testing.assert_close(scores(estimate, truth), expected)
    assert not given.update_called and len(scores.settings.metrics) == 4


def test_named_code_needs_trust_and_a_metric_that_cannot_work_says_why():
    Path("mine.py").write_text("open('ran', 'w').close()")
    for entry in ("mine.py:Largest", {"_target_": "mine.py:Largest"}):
        with pytest.raises(InputError, match="--trust"):
            find_scores([entry], trust=False)
    assert not Path("ran").exists()
    with pytest.raises(
        InputError, match=r"PearsonCorrCoef fails on real signals of shape \(1, 20, 24\)"
    ):
        scorer(torchmetrics.PearsonCorrCoef())(*_pair())
    with pytest.raises(InputError, match="one real number for each sample"):
        scorer(torch.nn.functional.l1_loss)(*_pair())
    with pytest.raises(InputError, match="must be a torchmetrics.Metric object"):
        scorer(torchmetrics.MeanAbsoluteError)
