"""Microwave imaging: the physics against independent solutions, its files, and the model."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import paladmm
from paladmm import InputError, Scattering
from paladmm.problems.scattering._rigs import circle, layout

from ..support import disc, relative_error, widen

SOURCES, RECEIVERS = circle(3, 0.4), circle(11, 0.3)


def _series(permittivity, radius, frequency):
    """The field that a cylinder at the origin scatters, as a sum of Bessel functions."""
    k, n = 2 * np.pi * frequency / 299_792_458, np.arange(-25, 26)
    inner, special = k * np.sqrt(permittivity), scipy.special
    j, slope = special.jv(n, inner * radius), inner * special.jvp(n, inner * radius)
    above = slope * special.jv(n, k * radius) - k * j * special.jvp(n, k * radius)
    below = slope * special.hankel1(n, k * radius) - k * j * special.h1vp(n, k * radius)
    source, receiver = (np.angle(points @ [1, 1j]) for points in (SOURCES, RECEIVERS))
    waves = np.exp(1j * n * (receiver - source[:, None])[..., None])
    modes = -above / below * special.hankel1(n, 0.4 * k) * special.hankel1(n, 0.3 * k)
    return torch.from_numpy(0.25j * waves @ modes)


@pytest.mark.parametrize("permittivity", [3.0, 2.0 + 0.8j])
def test_a_cylinder_scatters_as_the_series_says_and_more_so_on_a_finer_grid(permittivity):
    errors = []
    for pixels in (45, 90):
        found = Scattering(SOURCES, RECEIVERS, [4e9], pixels=pixels)(
            1 + (permittivity - 1) * disc(pixels, 0.4)
        )
        errors.append(relative_error(found[0, 0], _series(permittivity, 0.03, 4e9)))
    assert errors[1] < 0.01 and errors[1] < 0.4 * errors[0]


def test_it_agrees_with_deepinv():
    import deepinv

    contrast, k = (
        disc(64, 0.3, 0.2, -0.4) + 0.5 * disc(64, 0.2, -0.5, 0.1),
        2 * math.pi * 3e9 / 299_792_458,
    )
    theirs = deepinv.physics.Scattering(
        64, torch.tensor(RECEIVERS.T), torch.tensor(SOURCES.T), k, box_length=0.15
    ).A(contrast.flip(1)[None].cdouble())  # its rows run down
    ours = Scattering(SOURCES, RECEIVERS, [3e9])(1 + contrast)
    # Its grid has points on the square's edges, so its objects are a sixty-third larger.
    assert relative_error(ours.flatten(), theirs.flatten()) < 0.06


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_agree_with_finite_differences_and_with_autograd(dtype):
    measured = torch.rand(3, 11) < 0.7
    physics = Scattering(SOURCES, RECEIVERS, [1e9, 3e9], measured, pixels=14, tolerance=1e-11)
    x = 1 + torch.rand(2, 14, 14, dtype=dtype)
    assert paladmm.check_physics(physics, x, rtol=1e-5) < 1e-5
    y = 0.5 * physics(x)
    assert not y[..., ~measured].any()
    (slope,) = torch.autograd.grad((physics(x.requires_grad_()) - y).abs().square().sum() / 2, x)
    assert relative_error(slope, physics.gradient(x, y)) < 1e-8


@settings(max_examples=10)
@given(pixels=st.integers(9, 40), sources=st.integers(1, 11), lossy=st.booleans())
def test_the_kernel_agrees_with_the_pytorch_form(pixels, sources, lossy):
    rig = circle(sources, 0.5), RECEIVERS, [1e9, 2e9]
    kernel, definition = (
        Scattering(*rig, pixels=pixels, tolerance=1e-6, backend=b) for b in ("kernel", "torch")
    )
    x = 1 + torch.rand(2, pixels, pixels, dtype=torch.complex64 if lossy else torch.float32)
    inputs = [x, 0.5 * kernel(x), torch.randn_like(x)]
    for count, method in enumerate(["forward", "gradient", "hessian_product"], 1):
        expected = getattr(definition, method)(*map(widen, inputs[:count]))
        assert relative_error(getattr(kernel, method)(*inputs[:count]), expected) < 1e-4, method


def test_a_warm_start_saves_iterations_and_an_unconverged_solve_is_reported():
    physics, x = Scattering(SOURCES, RECEIVERS, max_iterations=2), 1 + 2 * disc(64, 0.4)
    expected = Scattering(SOURCES, RECEIVERS)(x)
    posed, weighted = physics.for_solver(expected)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        errors = [relative_error(posed(x), weighted) for _ in range(20)]
    assert errors[-1] < 0.03 < errors[0]


def test_what_the_grid_cannot_carry_is_refused():
    with pytest.raises(InputError, match="too coarse for 10 GHz.*at least 41"):
        Scattering(frequencies=[10e9], pixels=32)
    with pytest.raises(InputError, match="too coarse for ε = 80"):
        Scattering()(torch.full((1, 64, 64), 80.0))
    with pytest.raises(InputError, match="inside"):
        Scattering([[0.05, 0]], RECEIVERS)


def _write_fresnel(path, sources, receivers, radii, x):
    """As the institute would: its sign of time, and antennas with a gain of their own."""
    rig, frequencies = layout(sources, receivers, radii), [2e9, 3e9, 4e9, 8e9]
    scattered = Scattering(*rig[:2], frequencies, rig[2], pixels=x.shape[-1])(x)[0].numpy()
    with open(path, "w") as file:
        for s, r in zip(*np.nonzero(rig[2]), strict=True):
            for f, hertz in enumerate(frequencies):
                phase = 2 * np.pi * hertz / 299_792_458 * np.linalg.norm(rig[0][s] - rig[1][r])
                incident, gain = 0.25j * scipy.special.hankel1(0, phase), (s + 2) * np.exp(1j * f)
                fields = np.conj(gain * np.array([incident + scattered[f, s, r], incident])).view(
                    float
                )
                print(s + 1, r + 1, hertz / 1e9, *fields, file=file)


@pytest.mark.parametrize(
    ("name", "rig"),
    [("TwinTM.exp", (18, 360, (1.67, 1.67))), ("dielTM.txt", (36, 72, (0.72, 0.76)))],
)
@pytest.mark.slow
def test_the_model_takes_its_rig_from_either_years_file(cli, name, rig):
    _write_fresnel(name, *rig, 1 + 2 * disc(96, 0.2, 0.5, -0.2))
    code, _, errors = cli("restore", name, "-m", "scattering", "-o", "eps.npy", "--plot")
    with Image.open("eps.plot.png") as plot:
        assert (code, errors) == (0, "") and plot.width > 300
    assert (
        relative_error(torch.from_numpy(np.load("eps.npy")) - 1, 2 * disc(64, 0.2, 0.5, -0.2)[0])
        < 0.2
    )


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".exp"])
@pytest.mark.slow
def test_a_simulated_measurement_is_restored(cli, suffix):
    contrast = 0.8 * disc(64, 0.4, -0.2, 0.3)[0]
    np.save("object.npy", 1 + contrast.numpy())
    assert cli("simulate", "object.npy", "-m", "scattering", "-o", f"y{suffix}")[0] == 0
    assert cli("restore", f"y{suffix}", "-m", "scattering", "-o", "eps.npy")[0] == 0
    assert relative_error(torch.from_numpy(np.load("eps.npy")) - 1, contrast) < 0.2


def test_files_that_cannot_be_used_are_refused_by_name(refused):
    _write_fresnel("FoamTE.exp", 8, 360, (1.67, 1.67), 1 + disc(48, 0.2))
    text = Path("FoamTE.exp").read_text()
    Path("headed.exp").write_text("# Polarization : TE (H //)\n" + text)
    Path("cut.exp").write_text("".join(text.splitlines(True)[:3000]))
    scipy.io.savemat("rig.mat", {"sources": SOURCES, "receivers": RECEIVERS, "frequencies": 2e9})
    causes = {
        "FoamTE.exp": "TE pol",
        "headed.exp": "TE pol",
        "cut.exp": "cut short",
        "rig.mat": "no scattered",
    }
    for name, cause in causes.items():
        assert cause in refused("restore", name, "-m", "scattering", "-o", "eps.npy")


@pytest.mark.slow
def test_the_model_beats_every_baseline_on_the_austria_profile():
    results = paladmm.evaluate("scattering", {"data.test_size": 1})
    ours = results.pop("DU-PA-LADMM")["contrast_error"]
    assert len(results) == 5 and ours < min(row["contrast_error"] for row in results.values())
    assert (
        results["FISTA with TV"]["contrast_error"] < 0.3 < results["Born with TV"]["contrast_error"]
    )
    assert results["Contrast-source inversion"]["contrast_error"] < 0.35


@pytest.mark.slow
def test_the_real_targets_are_recovered(cli, shared):
    foam, cylinder = (
        shared / "data/fresnel" / name for name in ("FoamDielExtTM.exp", "dielTM_dec8f.txt")
    )
    code, _, errors = cli("restore", foam, cylinder, "-m", "scattering", "-o", "out")
    assert code == 0 and "warning" not in errors
    found = torch.from_numpy(np.load("out/FoamDielExtTM.npy"))[None]
    shifts = [(dx / 75, dy / 75) for dx in range(-5, 6) for dy in range(-5, 6)]
    drawings = [
        0.45 * disc(64, 40 / 75, x, y) + 2 * disc(64, 15.5 / 75, x - 0.74, y) for x, y in shifts
    ]
    drawn = min(drawings, key=lambda drawing: relative_error(found - 1, drawing))
    assert relative_error(found - 1, drawn) <= 0.17
    as_drawn = 1 + drawings[shifts.index((0, 0))]
    for hertz in (3e9, 5e9, 7e9):
        unused, y = Scattering(frequencies=[hertz]).read_measurement(foam)
        assert relative_error(unused(found), y) < relative_error(unused(as_drawn), y)

    found = torch.from_numpy(np.load("out/dielTM_dec8f.npy"))[None]
    core, surroundings = (disc(64, radius / 75, 1 / 75, 26 / 75) for radius in (10, 22))
    assert (
        found[core == 1].mean() == pytest.approx(3, abs=0.4)
        and found[surroundings == 0].max() < 1.3
    )
