"""The physics against analytic solutions, other libraries and finite differences."""

import numpy as np
import pytest
import torch

from paladmm import Fiber, InputError, PeronaMalik, check_physics
from paladmm.physics._base import simulate

from ..support import relative_error, smooth_images, sparse_signals, widen

FINE_GRID = {"grid_points": 1024, "grid_step": 0.075}
TIMES = -38.4 + 0.075 * torch.arange(1024, dtype=torch.float64)
PRECISIONS = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])

OPERATORS = {
    "fiber": lambda: (Fiber(), sparse_signals(2)),
    "lossy fiber": lambda: (Fiber(attenuation=2.0, beta2=4.0), sparse_signals(2)),
    "central": lambda: (PeronaMalik(kappa=0.3), torch.rand(2, 3, 6, 5)),
    "four neighbours": lambda: (PeronaMalik(0.3, scheme="four_neighbour"), torch.rand(2, 1, 6, 5)),
}
EVERY_OPERATOR = pytest.mark.parametrize("operator", OPERATORS)


@PRECISIONS
def test_a_soliton_keeps_its_shape(dtype):
    beta2, gamma, length = 1.0, 2.0, 1.0  # with this equation's sign, β₂ > 0 focuses
    start = (beta2 / gamma) ** 0.5 / torch.cosh(TIMES)
    fiber = Fiber(beta2, gamma, length=length, step=0.005, **FINE_GRID)
    end = fiber.propagate(start[None].to(dtype))[0]
    assert relative_error(end, start * np.exp(0.5j * beta2 * length)) < 1e-4


@PRECISIONS
@pytest.mark.parametrize("length", [0.3, 0.237])  # the second is no multiple of the step
def test_a_linear_fiber_spreads_a_gaussian(dtype, length):
    fiber = Fiber(gamma=0, length=length, attenuation=0.5, pulses=1, first_pulse=0, **FINE_GRID)
    variance = 1 - 10j * length
    expected = torch.exp(-(TIMES**2) / (2 * variance) - 0.25 * length) / variance**0.5
    assert relative_error(fiber(torch.ones(1, 1, dtype=dtype))[0], expected) < 1e-5


def test_the_splitting_is_of_second_order():
    x = widen(sparse_signals(4))
    exact = Fiber(step=0.0002)(x)
    coarse, fine = (relative_error(Fiber(step=step)(x), exact) for step in (0.005, 0.0025))
    assert coarse / fine == pytest.approx(4, rel=0.05)


@PRECISIONS
def test_energy_is_conserved_and_propagation_can_be_undone(dtype):
    fiber, x = Fiber(), sparse_signals(4).to(dtype)
    assert torch.allclose(fiber(x).norm(dim=1), fiber.waveform(x).norm(dim=1), rtol=1e-5)
    assert relative_error(fiber.propagate(fiber(x), backwards=True), fiber.waveform(x)) < 1e-5


def test_the_fiber_agrees_with_opticommpy():
    from optic.models.channels import ssfm
    from optic.utils import parameters

    fiber, x = Fiber(step=0.0005), sparse_signals(1)
    wavelength, light = 299792.458 / 193.1e12, 299792.458
    theirs = parameters()
    theirs.Ltotal = theirs.Lspan = 0.3
    theirs.hz, theirs.Fs, theirs.Fc = 0.3 / 512, 1 / 0.3, 193.1e12
    theirs.alpha, theirs.gamma, theirs.amp, theirs.prgsBar = 0, 2, None, False
    theirs.D = -10 * 2 * np.pi * light / wavelength**2  # β₂ = +10 in their sign convention
    expected = ssfm(widen(fiber.waveform(x))[0].numpy(), theirs)
    assert relative_error(fiber(x)[0], torch.from_numpy(expected).flatten()) < 1e-3


def test_back_propagation_samples_at_the_floor_of_each_centre():
    tenths = 384 + 10 * (2 * np.arange(1, 31) - 31)  # whole numbers, so no rounding
    assert Fiber()._centre_indices.tolist() == (tenths // 3).tolist()


@pytest.mark.parametrize("backend", ["kernel", "torch"])
def test_four_neighbours_agree_with_medpy(backend):
    from medpy.filter.smoothing import anisotropic_diffusion

    x = torch.rand(1, 1, 19, 23)
    expected = anisotropic_diffusion(x[0, 0].numpy(), niter=20, kappa=0.4, gamma=0.05, option=1)
    found = PeronaMalik(0.4, scheme="four_neighbour", backend=backend)(x)
    assert np.abs(found[0, 0].numpy() - expected).max() < 1e-6


def test_central_differences_agree_with_scipy():
    from scipy.ndimage import correlate1d

    def slope(image, axis):
        return correlate1d(image, [-0.5, 0, 0.5], axis, mode="nearest")

    x = torch.rand(1, 1, 9, 12)
    image = x[0, 0].double().numpy()
    for _ in range(20):
        down, across = slope(image, 0), slope(image, 1)
        c = np.exp(-(down**2 + across**2) / 0.25)
        image = image + 0.05 * (slope(c * down, 0) + slope(c * across, 1))
    assert np.abs(PeronaMalik(kappa=0.5)(x)[0, 0].numpy() - image).max() < 1e-6


def test_diffusion_ends_at_a_time_that_is_no_multiple_of_the_step():
    wave = torch.cos(torch.pi * (torch.arange(64.0) + 0.5) / 16).view(1, 1, 1, 64)
    found = PeronaMalik(1e3, duration=1.1, step=0.25, scheme="four_neighbour")(wave)
    assert relative_error(found, wave * np.exp(-1.1 * (2 - 2 * np.cos(np.pi / 16)))) < 5e-4


@pytest.mark.parametrize(("scheme", "limit"), [("central", 1.0), ("four_neighbour", 0.25)])
def test_the_stability_limit_is_enforced_and_is_the_real_one(scheme, limit):
    with pytest.raises(InputError, match=f"limit of {limit:g}"):
        PeronaMalik(step=1.01 * limit, scheme=scheme)
    x = torch.rand(1, 1, 32, 32)
    linear = 1e15  # a blow-up levels off near κ
    physics = PeronaMalik(linear, duration=300 * limit, step=limit, scheme=scheme)
    at_limit = physics(x).norm().item()
    physics.step = limit / 4
    assert at_limit == pytest.approx(physics(x).norm().item(), rel=0.05)
    physics.step = 1.1 * limit
    assert physics(x).norm() > 1e6 * at_limit


@EVERY_OPERATOR
def test_derivatives_agree_with_finite_differences(operator):
    physics, x = OPERATORS[operator]()
    assert check_physics(physics, widen(x), rtol=1e-6) < 1e-7


@EVERY_OPERATOR
@pytest.mark.parametrize("cast", [torch.clone, widen])
def test_the_gradient_works_in_inference_mode(operator, cast):
    with torch.inference_mode():
        physics, x = OPERATORS[operator]()
        x = cast(x)
        y = 0.9 * physics(x)
        found = physics.gradient(x, y)
    leaf = x.clone().requires_grad_()
    ((physics(leaf) - y.clone()).abs().square().sum() / 2).backward()
    assert relative_error(found, leaf.grad) < 1e-4


@EVERY_OPERATOR
def test_forward_mode_is_not_lost_in_the_kernel(operator):
    physics, x = OPERATORS[operator]()
    direction = torch.randn_like(x)
    _, found = torch.func.jvp(physics, (x,), (direction,))
    step = 1e-6 * widen(direction)
    assert relative_error(found, (physics(x + step) - physics(x - step)) / 2e-6) < 1e-3


@EVERY_OPERATOR
def test_mismatched_shapes_are_refused(operator):
    physics, x = OPERATORS[operator]()
    with pytest.raises(InputError, match="same shape"):
        physics.gradient(x, physics(x)[:1])


def test_noise_follows_each_convention_and_is_estimated_from_y():
    cases = (Fiber(), 0.5 * sparse_signals(50)), (PeronaMalik(), smooth_images(50))
    for (physics, x), relative in zip(cases, (False, True), strict=True):
        clean, y = physics(x), simulate(physics, x, 20.0, seed=0)
        sigma = 0.1 * (clean.square().mean().sqrt().item() if relative else 1)
        assert (y - clean).abs().square().mean().sqrt() == pytest.approx(sigma, rel=0.02)
        assert physics.estimate_noise(y).mean() == pytest.approx(sigma, rel=0.05)


class _Scaled:
    def forward(self, x):
        return x.sin()

    def gradient(self, x, y):
        return 2 * (x.sin() - y) * x.cos()


class _Conjugated(_Scaled):
    def gradient(self, x, y):
        return (x.sin() - y).conj() * x.cos()


class _BadHessian:
    def forward(self, x):
        return x.sin()

    def hessian_product(self, x, y, direction):
        return 3 * direction


@pytest.mark.parametrize(
    ("physics", "dtype", "diagnosis"),
    [
        (_Scaled(), torch.float32, "2 times"),
        (_Conjugated(), torch.complex64, "conjugate"),
        (_BadHessian(), torch.float32, "hessian_product"),
        (lambda x: x * x.detach().sin(), torch.float32, "detach"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), torch.float32, "NumPy"),
        (lambda x: x - x.mean(), torch.float32, "rest of the batch"),
        (lambda x: x + torch.randn_like(x), torch.float32, "no noise"),
        (lambda x: x.mul_(2), torch.float32, "in place"),
        (lambda x: x.log(), torch.float32, "NaN"),
        (lambda x: x.sum(), torch.float32, "each sample"),
        (_Scaled, torch.float32, "not the class"),
    ],
)
def test_check_physics_says_what_is_wrong(physics, dtype, diagnosis):
    with pytest.raises(InputError, match=diagnosis):
        check_physics(physics, torch.randn(3, 16, dtype=dtype))


def test_check_physics_accepts_a_physics_that_only_works_in_float32():
    matrix = torch.randn(16, 9)
    assert check_physics(lambda x: (x @ matrix).tanh(), 0.2 * torch.randn(3, 16)) < 1e-2
