"""Impedance tomography, against the analytic solution, scikit-fem and the real tanks."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
import skfem
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem.helpers import dot, grad

import paladmm
from paladmm import Impedance, InputError, Split
from paladmm.problems.impedance._classes import challenge_score
from paladmm.problems.impedance._data import missing_readings
from paladmm.problems.impedance._figures import missing_electrodes

from ..support import disc, relative_error


def _tank_with(*objects, pixels=64):
    """Each is a radius, x, y and a contrast."""
    contrast = sum(value * disc(pixels, radius, x, -y) for radius, x, y, value in objects)
    return (1 + contrast) / (1 - contrast)


TWO = _tank_with((0.25, -0.4, 0.3, -0.9), (0.2, 0.3, -0.4, 0.9))


@pytest.mark.parametrize("contrast", [-0.8, 0.6])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_centred_disc_changes_each_harmonic_as_the_series_says(order, contrast):
    wave = np.cos(order * 2 * np.pi * np.arange(32) / 32)[:, None]
    # The series knows no electrodes, so poor contacts must keep them from shorting the wall.
    tank = Impedance(
        currents=1e-3 * wave, patterns=wave / 16, segments=4, pixels=128, contact_impedance=5.0
    )
    x = _tank_with((0.55, 0, 0, contrast), pixels=128).double()
    change = tank(x) - tank(torch.ones_like(x))
    # Electrodes of half the pitch drive a harmonic, and read it, with a factor of sinc.
    density = 1e-3 * 32 / (2 * np.pi) / (0.02 * 0.04) * np.sinc(order / 64) ** 2 / order
    echo = contrast * 0.55 ** (2 * order)
    assert change.item() == pytest.approx(density * -2 * echo / (1 + echo), rel=0.03)


def test_an_own_mesh_agrees_with_scikit_fem():
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.2, 17), np.linspace(0, 0.1, 9))
    x, y = mesh.p
    edges = [
        (y == 0) & (x < 0.04),
        (y == 0) & (x > 0.14),
        (x == 0.2) & (y > 0.04),
        (y == 0.1) & (x < 0.08),
    ]
    contacts, currents = np.array([0.5, 0.1, 2.0, 0.02]), np.array([[2e-3, 0, -1e-3, -1e-3]]).T
    layout = {
        "nodes": mesh.p.T,
        "triangles": mesh.t.T,
        "electrode_nodes": list(map(np.flatnonzero, edges)),
    }
    tank = Impedance(
        **layout, contact_impedance=contacts, currents=currents, conductivity=0.3, pixels=160
    )
    image = torch.ones(1, 160, 160, dtype=torch.float64)
    image[:, :80, 80:] = 5  # row 0 is at the top

    @skfem.BilinearForm
    def water(u, v, w):
        return 0.3 * np.where((w.x[0] > 0.1) & (w.x[1] > 0.05), 5, 1) * dot(grad(u), grad(v))

    size = len(x)
    matrix = np.pad(water.assemble(skfem.Basis(mesh, skfem.ElementTriP1())).toarray(), (0, 4))
    for k, (covered, contact) in enumerate(zip(edges, contacts, strict=True), size):
        facets = mesh.boundary_facets()[covered[mesh.facets[:, mesh.boundary_facets()]].all(0)]
        basis = skfem.FacetBasis(mesh, skfem.ElementTriP1(), facets=facets)
        mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis).toarray() / contact
        matrix[:size, :size] += mass
        matrix[:size, k] = matrix[k, :size] = -mass.sum(0)
        matrix[k, k] = mass.sum()
    potentials = np.linalg.lstsq(0.04 * matrix, np.pad(currents, [(size, 0), (0, 0)]))[0][size:, 0]
    np.testing.assert_allclose(tank(image)[0, 0], -np.diff(potentials), rtol=1e-4)


@settings(max_examples=8)
@given(st.integers(4, 20), st.floats(0.2, 0.8))
def test_reciprocity_and_the_gradient_for_any_tank(electrodes, coverage):
    patterns = np.random.default_rng(0).normal(size=(electrodes, 3))
    patterns -= patterns.mean(0)
    tank = Impedance(electrodes, coverage=coverage, currents=patterns, patterns=patterns, pixels=12)
    x = (torch.randn(2, 12, 12, dtype=torch.float64) / 2).exp()
    assert relative_error(tank(x), tank(x).mT) < 1e-9
    assert paladmm.check_physics(tank, x) < 1e-5


def test_the_whitened_problem_has_its_jacobian_and_unit_noise_and_ignores_the_waters_drift():
    tank, x = Impedance(16, pixels=16), _tank_with((0.3, 0.2, 0.1, 0.7), pixels=16).double()
    water = tank(torch.ones_like(x))
    posed, y = tank.for_solver(torch.cat([tank(x), 1.08 * water]))
    assert relative_error(y[:1], posed(x)) < 1e-6 and y[1].norm() < 0.05 * y[0].norm()
    step = 1e-5 * torch.randn_like(x)
    assert (
        relative_error((posed.jacobian(x) * step).sum((1, 2)), (posed(x + step) - posed(x))[0])
        < 1e-3
    )


def test_the_instruments_scale_and_gains_are_found_from_water_alone():
    random = np.random.default_rng(0)
    gains = {
        "electrode_gains": 1 + 0.02 * random.normal(size=32),
        "current_gains": 1 + 0.02 * random.normal(size=76),
    }
    real, water = (
        Impedance(conductivity=0.05, contact_impedance=6e-4, **gains),
        torch.ones(1, 64, 64),
    )
    fitted = Impedance().with_reference(real(water))
    assert relative_error(fitted(TWO) - fitted(water), real(TWO) - real(water)) < 0.004
    with pytest.raises(InputError, match="empty tank"):
        Impedance().with_reference(real(water).mT.contiguous())


def test_the_score_is_the_windowed_ssim_of_each_mask():
    classes = [Impedance().classes(x) for x in (TWO, TWO.roll(3, 2))]

    def mean(values):
        blur = {"sigma": 80, "mode": "constant", "radius": 160}
        return scipy.ndimage.gaussian_filter(values, **blur) / scipy.ndimage.gaussian_filter(
            1 + 0 * values, **blur
        )

    expected = []
    for kind in (1, 2):
        a, b = ((c[0] == kind).double().numpy() for c in classes)
        u, v = mean(a), mean(b)
        structure = (2 * (mean(a * b) - u * v) + 9e-4) / (
            mean(a * a) - u**2 + mean(b * b) - v**2 + 9e-4
        )
        expected.append(((2 * u * v + 1e-4) / (u**2 + v**2 + 1e-4) * structure).mean())
    assert challenge_score(*classes).item() == pytest.approx(np.mean(expected), abs=1e-4)


def test_simulated_tanks_differ_from_the_solvers_model_and_lack_any_electrodes():
    data, gaps = paladmm.TankDataModule(Impedance(16, pixels=16)), set()
    for first in range(12):
        batch = data.batch(Split.TRAIN, [first])
        gaps.add(tuple(np.flatnonzero(missing_electrodes(batch.physics, batch.y[0]))))
    assert 1e-3 < relative_error(batch.y, data.physics(batch.x)) < 0.2
    assert len(gaps) > 6 and any(gone and gone[0] > 0 for gone in gaps)


def _score(found, truth):
    return challenge_score(
        torch.as_tensor(found)[None], torch.as_tensor(truth).reshape(1, 256, 256)
    ).item()


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_simulate_then_restore(cli, suffix):
    np.save("x.npy", TWO[0].numpy())
    assert cli("simulate", "x.npy", "-m", "impedance", "-o", f"y.{suffix}")[0] == 0
    code, _, errors = cli(
        "restore", f"y.{suffix}", "-m", "impedance", "-o", "c.npy", "--classes", "--plot"
    )
    assert (code, errors) == (0, "") and Path("c.plot.png").is_file()
    assert _score(np.load("c.npy"), Impedance().classes(TWO)) > 0.85


def test_tanks_with_different_gaps_in_one_batch_are_each_solved_with_their_own():
    model = paladmm.load("impedance")
    y = model.physics(TWO).repeat(2, 1, 1)
    y[1, missing_readings(model.physics, np.arange(8, 16))] = torch.nan
    assert torch.allclose(model.solve(y).x[0], model.solve(y[:1]).x[0], rtol=1e-3)


def _write(name, tank, x, **others):
    np.savez(
        name,
        **{"currents": tank.currents, "patterns": tank.patterns, "voltages": tank(x)[0]} | others,
    )


def test_an_own_tank_of_sixteen_electrodes_is_restored_with_a_word_on_retraining(cli, refused):
    tank = Impedance(16, radius=0.4, conductivity=1.5, contact_impedance=1e-4, segments=5)
    _write("tank.npz", tank, TWO), _write("water.npz", tank, torch.ones_like(TWO))
    words = ["restore", "tank.npz", "-m", "impedance", "--classes", "-o", "c.npy"]
    assert "--reference" in refused(*words)
    code, _, errors = cli(*words, "--reference", "water.npz")
    assert code == 0 and "physics.electrodes=16" in errors
    assert _score(np.load("c.npy"), tank.classes(TWO)) > 0.7
    _write("other.npz", tank, TWO, currents=2 * tank.currents)
    assert "other currents" in refused(*words, "--force", "--reference", "other.npz")
    _write("tank.npz", tank, TWO, voltages=np.ones(7))
    assert "(injections, readings) is (16, 15)" in refused(
        *words, "--force", "--reference", "water.npz"
    )
    assert "means nothing" in refused(
        "restore", "tank.npz", "-m", "fiber", "-o", "x.npy", "--reference", "water.npz"
    )


def test_the_real_training_tanks_as_a_folder(cli, shared):
    folder = shared / "data" / "ktc2023" / "training"
    code, output, errors = cli("restore", folder, "-m", "impedance", "--classes", "-o", "out")
    assert code == 0 and output.count("passed over") == 5 and "warning" not in errors
    truths = [scipy.io.loadmat(folder / f"true{k}.mat")["truth"] for k in range(1, 5)]
    assert np.mean([_score(np.load(f"out/data{k}.npy"), t) for k, t in enumerate(truths, 1)]) > 0.88


@pytest.mark.parametrize("gone", [range(10, 20), [3, 8, 14, 21, 22, 29]])
def test_a_real_tank_with_other_electrodes_missing(cli, shared, gone):
    folder = shared / "data" / "ktc2023" / "training"
    content = {k: v for k, v in scipy.io.loadmat(folder / "data2.mat").items() if k[0] != "_"}
    content["Uel"][missing_readings(Impedance(), np.array(gone)).ravel()] = np.nan
    scipy.io.savemat("data.mat", content)
    words = ["data.mat", "--reference", folder / "ref.mat", "--classes", "-o", "c.npy"]
    assert cli("restore", "-m", "impedance", *words)[0] == 0
    assert _score(np.load("c.npy"), scipy.io.loadmat(folder / "true2.mat")["truth"]) > 0.8
