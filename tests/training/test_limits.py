"""The limits that a model from `fit` warns by."""

import pytest
import torch

import paladmm

from ..support import QUICK_FIT


def _running_sum(x):
    return x.cumsum(1)


@pytest.mark.usefixtures("blank_figures")
def test_signals_that_are_stored_several_times_do_not_make_new_ones_seem_unusual():
    signals, domains = torch.randn(200, 16).cumsum(1), []
    for stores in (1, 4):
        words = [*QUICK_FIT, f"training.stores={stores}"]
        domains.append(paladmm.fit(_running_sum, signals, sigma=0.01, overrides=words).model.domain)
    once, often = domains
    assert len(often.traits) == len(once.traits)
    assert often.limits["strangeness"] == pytest.approx(once.limits["strangeness"], rel=0.1)
