import itertools
from unittest import mock

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.optimize
import skimage.restoration
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import paladmm
from paladmm import (
    L1,
    ColourFrame,
    Denoiser,
    InputError,
    RadialShrinkage,
    ResidualCNN,
    Wavelet,
)
from paladmm.physics._base import simulate
from paladmm.priors._base import SideInformation
from paladmm.solvers import _fused_step
from paladmm.solvers._schedule import Schedule
from paladmm.solvers._step import Parameters, State

from ..support import relative_error, smooth_images


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("prior", [L1(), Wavelet(), Wavelet("db2", 1), Wavelet("sym4", 2, dims=1)])
def test_prox_minimises_its_objective(prior, dtype):
    v, tau = torch.randn(1, 1, 8, 16, dtype=dtype), torch.tensor(0.4, dtype=torch.float64)

    def objective(z):
        return tau * prior.penalty(z) + (z - v).abs().square().flatten(1).sum(1) / 2

    best = prior.prox(v, tau)
    rivals = [best + 1e-3 * torch.randn(200, 1, 8, 16, dtype=dtype), 0.99 * best, 1.01 * best]
    assert objective(best) < objective(torch.cat(rivals)).min()


@pytest.mark.filterwarnings("ignore:Level value")
@given(
    name=st.sampled_from(["haar", "db2", "db5", "sym4", "coif1"]),
    levels=st.integers(1, 4),
    height=st.integers(1, 33),
    width=st.integers(1, 33),
)
@example("haar", 2, 32, 32)
@example("haar", 3, 8, 24)
def test_the_wavelet_prior_agrees_with_pywavelets(name, levels, height, width):
    v = torch.randn(2, 3, height, width, dtype=torch.float64)
    approximation, *details = pywt.wavedec2(v.numpy(), name, "periodization", levels)
    shrunk = [tuple(np.sign(b) * np.maximum(abs(b) - 0.3, 0) for b in level) for level in details]
    expected = pywt.waverec2([approximation, *shrunk], name, "periodization")[..., :height, :width]
    found = Wavelet(name, levels).prox(v, torch.tensor(0.3, dtype=torch.float64))
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["bior2.2", "morl", "nonsense"])
def test_a_wavelet_that_is_not_orthogonal_is_refused(name):
    with pytest.raises(InputError, match="orthogonal"):
        Wavelet(name)


@pytest.mark.parametrize("prior", [L1(), Wavelet(), Wavelet("db2"), ColourFrame(1).double()])
def test_prox_is_differentiable_in_v_and_in_each_samples_tau(prior):
    v = torch.randn(2, 1, 4, 8, dtype=torch.float64, requires_grad=True)
    tau = torch.tensor([0.2, 0.5], dtype=torch.float64).view(2, 1, 1, 1).requires_grad_()
    assert torch.autograd.gradcheck(prior.prox, (v, tau))


@pytest.mark.parametrize("prior", [L1(), RadialShrinkage(1)])
def test_zeros_give_finite_gradients(prior):
    v = torch.tensor([[0, 1e-30j, 2]], dtype=torch.complex64, requires_grad=True)
    prior.prox(v, torch.tensor(0.5)).real.sum().backward()
    assert torch.allclose(v.grad, torch.tensor([[0, 0, 1 + 0j]]))


def test_shrinkage_interpolates_its_knots_and_keeps_the_phase():
    prior, v = RadialShrinkage(2, knots=5), 1.5 * torch.randn(3, 40, dtype=torch.complex64)
    knots = [0.0, 0.3, 0.1, 0.4, 0.2]
    prior.offsets.data[1] = torch.tensor(knots[1:])
    radius = v.abs().numpy()
    expected = np.maximum(radius - 0.2, 0) + np.interp(radius, np.linspace(0, 2, 5), knots)
    assert relative_error(prior.prox(v, torch.tensor(0.2)), v.sgn() * torch.tensor(expected)) < 1e-5


@pytest.mark.parametrize("channels", [1, 3])
def test_the_frame_averages_thresholded_patch_dcts(channels):
    v = torch.rand(1, channels, 5, 6)
    padded = np.pad(v[0].numpy(), [(0, 0), (3, 3), (3, 3)], "edge")
    total = np.zeros_like(padded)
    for row, column in np.ndindex(8, 9):
        window = np.s_[:, row : row + 4, column : column + 4]
        bands = scipy.fft.dctn(padded[window], norm="ortho")
        shrunk = pywt.threshold(bands + 1e-20, 0.1)
        shrunk[:, 0, 0] = bands[:, 0, 0]
        total[window] += scipy.fft.idctn(shrunk, norm="ortho") / 16
    found = ColourFrame(1).prox(v, torch.tensor(0.1)).detach()
    np.testing.assert_allclose(found[0], total[:, 3:-3, 3:-3], atol=1e-5)


def test_the_cnn_starts_as_the_identity_and_is_told_iteration_and_noise():
    prior, v, tau = ResidualCNN(2, layers=3, width=8), torch.rand(1, 3, 7, 5), torch.tensor(1.0)
    assert torch.equal(prior.prox(v, tau), v)
    for weight in prior.parameters():
        torch.nn.init.normal_(weight, std=0.1)

    def at(iteration, level=None):
        return next(itertools.islice(prior.prox_sequence(SideInformation(level)), iteration, None))

    first = at(0)(v, tau)
    assert not torch.allclose(first, at(1)(v, tau))
    assert not torch.allclose(first, at(0, torch.tensor([0.3]))(v, tau))


@pytest.mark.parametrize("prior", [ColourFrame(1), ResidualCNN(1)])
def test_image_priors_refuse_other_signals(prior):
    with pytest.raises(InputError, match="needs real images"):
        prior.prox(torch.rand(1, 4, 4), torch.tensor(0.1))


def test_a_deepinv_denoiser_serves_as_the_prior():
    from deepinv.models import TVDenoiser

    physics, x = paladmm.PeronaMalik(), smooth_images(2)
    y = simulate(physics, x, 15.0, seed=0)
    schedule = paladmm.Schedule(1.0, 1.0, 1.0, lam=0.001, iterations=10)
    found, without = (
        paladmm.solve(physics, Denoiser(denoiser), schedule, y).x
        for denoiser in (TVDenoiser(n_it_max=30), lambda v, sigma: v)
    )
    assert relative_error(found, x) < 0.8 * min(relative_error(y, x), relative_error(without, x))


def test_a_wavelet_that_is_only_nearly_orthogonal_is_refused():
    with pytest.raises(InputError, match="orthogonal"):
        Wavelet("dmey")


@pytest.mark.parametrize("shape", [(40,), (12, 15)])
def test_total_variation_agrees_with_scikit_image(shape):
    v = torch.rand(1, *shape, dtype=torch.float64)
    expected = skimage.restoration.denoise_tv_chambolle(v[0].numpy(), 0.1, 1e-12, 20000)
    prior, tau = paladmm.TotalVariation(len(shape)), torch.tensor(0.1)
    np.testing.assert_allclose(prior.prox(v, tau)[0], expected, atol=2e-3)
    *_, warm = (
        prox(v, tau) for prox in itertools.islice(prior.prox_sequence(SideInformation()), 30)
    )
    np.testing.assert_allclose(warm[0], expected, atol=2e-3)


@pytest.mark.slow
def test_bounds_combine_with_another_prior_to_the_constrained_minimum():
    matrix, y = torch.randn(12, 8, dtype=torch.float64) / 4, torch.randn(1, 12, dtype=torch.float64)
    prior, schedule = paladmm.Bounds(0, 0.4, L1()), paladmm.Schedule(4, 1, 1, 0.05, iterations=1)
    x0 = y.new_zeros(1, 8)
    found = paladmm.solve(lambda x: x @ matrix.T, prior, schedule, y, x0=x0, iterations=3000).x[0]
    expected = scipy.optimize.minimize(
        lambda x: ((matrix.numpy() @ x - y[0].numpy()) ** 2).sum() / 2 + 0.05 * x.sum(),
        np.zeros(8),
        bounds=[(0, 0.4)] * 8,
        tol=1e-12,
    ).x
    assert found.min() == 0 and found.max() == 0.4
    np.testing.assert_allclose(found, expected, atol=1e-4)


def plain_step(state, g, parameters, prox):
    new = Schedule(1, 1, 1).step(state._asdict(), parameters, lambda _: g, prox)
    return State(new["x"], new["z"], new["u"])


def step(state, g, parameters, prox):
    new = Schedule(1, 1, 1)._fastest_step()(state._asdict(), parameters, lambda _: g, prox)
    return State(new["x"], new["z"], new["u"])


def _step_and_slopes(stepper, inputs, weights, prox, upstream):
    state = stepper(State(*inputs[:3]), inputs[3], Parameters(*weights), prox)
    leaves = [leaf for leaf in (*inputs, weights) if leaf.requires_grad]
    return *state[:3], *torch.autograd.grad((torch.stack(state[:3]) * upstream).sum(), leaves)


@given(
    levels=st.integers(1, 3),
    blocks=st.tuples(st.integers(1, 40), st.integers(0, 9)),
    by_sample=st.booleans(),
    linked=st.booleans(),
)
def test_the_fused_step_agrees_with_its_definition(levels, blocks, by_sample, linked):
    shape = (3, 2, blocks[0] << levels, 8 + (blocks[1] << levels))
    inputs = [torch.randn(shape[::-1]).permute(3, 2, 1, 0) for _ in range(4)]
    for leaf in inputs[: 3 + linked]:
        leaf.requires_grad_()
    weights = (0.5 + torch.rand(4, *(3, 1, 1, 1) * by_sample)).requires_grad_()
    given = inputs, weights, Wavelet(levels=levels).prox, torch.randn(3, *shape)
    with mock.patch.object(_fused_step, "_WORTH_FUSING", 1):
        found = _step_and_slopes(step, *given)
    assert "FusedStep" in type(found[0].grad_fn).__name__
    for fused, plain in zip(found, _step_and_slopes(plain_step, *given), strict=True):
        assert (fused - plain).norm() < 1e-4 * plain.norm()


def test_the_fused_step_keeps_nan_and_leaves_a_subclass_its_own_prox():
    class Nonnegative(Wavelet):
        def prox(self, v, tau):
            return super().prox(v, tau).relu()

    x, weights = torch.randn(16, 3, 32, 32), Parameters(*torch.ones(4))
    assert step(State.at(x), x, weights, Nonnegative().prox).z.min() == 0
    x[3, 1, 5, 5] = torch.nan
    spoilt = step(State.at(x), x, weights, Wavelet().prox).z.isnan()
    assert spoilt[3, 1, 4:8, 4:8].all() and spoilt.sum() == 16
