"""The learned steps' short cuts, against dense linear algebra and their plain PyTorch form."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from paladmm.solvers.metric import _products
from paladmm.solvers.metric._coordinates import Whitening
from paladmm.solvers.metric._geometry import Curvature, Geometry
from paladmm.solvers.metric._linearised import LinearisedMisfit
from paladmm.solvers.metric._metric import Metric, SampleMetrics
from paladmm.solvers.metric._products import combination, coordinates
from paladmm.training._survey import _settle_rest
from paladmm.training._trials import Trial

from ..support import relative_error

SIZE = 9
EYE = torch.eye(SIZE, dtype=torch.float64)


def _axes(rank):
    return torch.linalg.qr(torch.randn(SIZE, SIZE).double())[0][:, :rank]


def _metric(rank, is_constant):
    values, rest = 100 * torch.rand(rank), 5 * torch.rand(1 if is_constant else SIZE)
    return Metric(vectors=_axes(rank), values=values, rest=rest).double()


@given(st.integers(0, 99), st.integers(0, 6), st.integers(0, 4), st.booleans(), st.booleans())
def test_the_steps_on_the_linearised_misfit_are_those_of_its_definition(
    seed, rank, whitened, is_constant, is_mixed
):
    torch.manual_seed(seed)
    stretches = {"stretches": 0.2 + 3 * torch.rand(whitened), "elsewhere": torch.tensor(0.7)}
    geometry = Geometry([], whitening=Whitening(axes=_axes(whitened), **stretches).double())
    geometry.metric = _metric(rank, is_constant)
    metrics = [geometry.metric, _metric(3, not is_constant) if is_mixed else geometry.metric]
    factor, stretched = 0.5 + torch.rand(2, 1).double(), geometry.whitening.stretched
    misfit = LinearisedMisfit(geometry, Curvature(SampleMetrics(metrics), factor, EYE))
    moved = torch.zeros(2, SIZE).double()
    for _ in range(4):
        v, l_x, rho = torch.randn(2, SIZE).double(), factor * torch.rand(()), 1 + torch.rand(())
        slope = factor * torch.stack([m.times(moved)[row] for row, m in enumerate(metrics)])
        step = SampleMetrics(metrics).solve(stretched(v, -1) - slope, l_x, rho)
        assert relative_error(misfit.solve(v, l_x, rho), stretched(step)) < 1e-10
        moved += step


def test_a_linear_estimate_is_the_dense_posterior_mean():
    metric, (w, noise) = _metric(4, True), torch.randn(2, 1, SIZE).double()
    values, vectors = torch.linalg.eigh(dense := 3 * metric.times(EYE))
    expected = (w @ dense + noise @ (vectors * values.sqrt()) @ vectors.T) @ (dense + EYE).inverse()
    spelt_out = Metric(vectors=metric.vectors, values=metric.values, rest=metric.rest.expand(SIZE))
    for own in (metric, spelt_out):
        found = own.linear_estimate(w, noise, torch.full((1, 1), 3.0).double())
        assert relative_error(found, expected) < 1e-10


@pytest.mark.parametrize("can_pack", [True, False])
def test_packed_products_and_their_gradients_are_the_plain_ones(can_pack, monkeypatch):
    if can_pack and not _products._can_pack():
        pytest.skip("this PyTorch has no oneDNN")
    monkeypatch.setattr(_products, "_can_pack", lambda: can_pack)
    axes, v = torch.randn(1030, 515), torch.randn(3, 1030, requires_grad=True)
    with torch.inference_mode():  # as in a validation before the first step
        coordinates(v, axes)
    for _ in range(2):
        found, expected = combination(coordinates(v, axes).tanh(), axes), (v @ axes).tanh() @ axes.T
        slopes = (torch.autograd.grad(end.square().sum(), v)[0] for end in (found, expected))
        assert relative_error(found, expected) < 1e-4 and relative_error(*slopes) < 1e-3
        axes.mul_(0.01)  # a packed copy must not outlive a change in place
    assert (axes in _products._packed) == can_pack


@pytest.mark.parametrize(
    ("given", "largest", "harm", "expected"),
    [
        ("auto", 1, 1.0, "constant"),
        ("auto", 1, 1.1, "diagonal"),
        ("auto", 100, 1.0, "diagonal"),
        ("diagonal", 1, 1.0, "diagonal"),
        ("constant", 100, 1.1, "constant"),
    ],
)
def test_the_rest_becomes_constant_only_where_that_is_harmless_or_asked_for(
    given, largest, harm, expected
):
    def trial(own):
        return Trial(harm if len(own.metric.rest) == 1 else 1.0, None)

    geometry, rest = Geometry([]), largest * torch.rand(4096)
    geometry.metric = Metric(vectors=torch.zeros(4096, 1024), values=torch.ones(1024), rest=rest)
    assert _settle_rest(given, geometry, trial, trial(geometry)) == expected
    assert len(geometry.metric.rest) == (1 if expected == "constant" else 4096)
