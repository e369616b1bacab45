"""Calibration within background, objects and edges."""

import pytest
import torch
from skimage.filters import threshold_otsu

import paladmm
from paladmm.models.error_bars._conformal import thresholds_by_region
from paladmm.models.error_bars._regions import EDGE, OBJECT, Regions, _otsu_limit
from paladmm.physics._base import simulate

from ..support import sparse_signals


def test_the_limit_between_two_classes_is_scikit_images():
    values = torch.cat([torch.randn(3000), 4 + 2 * torch.randn(800)])
    assert _otsu_limit(values) == pytest.approx(threshold_otsu(values.numpy(), 4096), abs=0.02)


@pytest.mark.parametrize("unit", [1e-9, 1.0, -300.0])
def test_a_square_is_an_object_with_an_edge_on_both_sides_of_its_outline(unit):
    planes = 7 + 0.01 * torch.randn(4, 2, 12, 12)
    planes[:, 0, 3:8, 3:8], planes[:, 1] = 8, 5  # the second field never varies
    (regions := Regions()).measure([unit * planes])
    found = regions.of(unit * planes)[0, 0, 5].tolist()
    assert found == [0, 0, EDGE, OBJECT + EDGE, *[OBJECT] * 3, OBJECT + EDGE, EDGE, 0, 0, 0]


def test_a_rare_group_gets_its_own_threshold_unless_too_few_signals_have_it():
    is_rare, levels = torch.rand(400, 30) < 0.05, torch.tensor([0.5, 0.9])
    scores = torch.rand(400, 30) * (1 + 9 * is_rare)
    assert thresholds_by_region(scores, levels, is_rare, 2)[1] == pytest.approx([5, 9], rel=0.15)
    is_rare[1:] = False
    is_rare[0, 0] = True
    assert thresholds_by_region(scores, levels, is_rare, 2)[1][1] <= scores[is_rare].max()


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
@pytest.mark.parametrize(
    ("name", "snr_db"),
    [("fiber", 15), ("fiber_paper", 15), ("fiber_fast", 9), ("fiber_learned", 25)],
)
def test_the_lit_pulses_are_covered_as_often_as_all_are(name, snr_db):
    model, x = paladmm.load(name), sparse_signals(256)
    bounds = model.interval(simulate(model.physics, x, snr_db, seed=0))
    lower, upper, truth = map(torch.view_as_real, (*bounds, x))
    covered = ((lower <= truth) & (truth <= upper)).float()
    assert 0.85 < covered.mean() < 0.95 and 0.85 < covered[x != 0].mean() < 0.95
