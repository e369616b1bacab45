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
from paladmm.physics._settings import settings_of, with_settings
from paladmm.problems.impedance._classes import challenge_score
from paladmm.problems.impedance._data import missing_readings
from paladmm.problems.impedance._figures import missing_electrodes
from paladmm.problems.impedance._readings import noise_floor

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
@pytest.mark.slow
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


def test_the_step_on_the_triangles_is_the_gaussian_posterior_and_never_overshoots():
    tank = Impedance(measured=~missing_readings(Impedance(), np.arange(5)), noise=0.02)
    x = torch.cat([TWO, 1 / TWO]).double()
    posed, y = tank.for_solver(tank(x.roll(1, 2)))
    variance = 0.01 * disc(64, 0.8).double() * (x + 1) ** 4 / 4 + 1e-9
    found = posed.posterior_step(x, y, variance)
    for k, residual in enumerate(y - posed(x)):
        jacobian, spread = posed.jacobian(x[k : k + 1]).flatten(1), variance[k].flatten()
        heard = (jacobian * spread) @ jacobian.T + torch.eye(len(jacobian))
        exact = spread * (jacobian.T @ torch.linalg.solve(heard, residual))
        ours, exact = (step / spread.sqrt() for step in (found[k].flatten(), exact))
        assert relative_error(ours, exact) < 0.1 and ours.norm() < exact.norm()


def test_leakage_is_a_resistor_from_each_electrode_to_the_sink():
    ideal = Impedance(8, currents=np.eye(8)[:, 1:] - np.eye(8)[:, :1], pixels=16)
    settings = {"currents": ideal.currents, "patterns": ideal.currents, "pixels": 16}
    x, siemens = _tank_with((0.4, 0.2, 0.1, -0.9), pixels=16).double(), 2e-7
    (impedances,), (leaky,) = (
        Impedance(8, **settings)(x),
        Impedance(8, **settings, leakage=siemens)(x),
    )
    circuit = torch.linalg.inv(impedances.inverse() + siemens * torch.eye(7))
    assert relative_error(leaky - impedances, circuit - impedances) < 0.01


def _with_moved_electrodes(shifts, **settings):
    """On a finer mesh, whose nodes are turned."""
    mesh = Impedance(segments=3).mesh
    places, angles = mesh.nodes @ [1, 1j], 2 * np.pi * (np.arange(32) / 32 + 0.25)
    turns = np.interp(np.angle(places), angles, shifts * 2 * np.pi / 32, period=2 * np.pi)
    places = places * np.exp(1j * turns * abs(places / 0.115) ** 8)
    covered = [np.unique(mesh.segments[mesh.segments[:, 0] == k, 1:]) for k in range(32)]
    nodes = np.column_stack([places.real, places.imag])
    return Impedance(nodes=nodes, triangles=mesh.triangles, electrode_nodes=covered, **settings)


def test_a_leak_and_misplaced_electrodes_are_found_from_water_alone():
    shifts = 0.02 * np.random.default_rng(0).normal(size=32)
    real, water = _with_moved_electrodes(shifts - shifts.mean(), leakage=8e-7), torch.ones_like(TWO)
    fitted = Impedance().with_reference(real(water))
    found = settings_of(fitted)
    assert found["leakage"] == pytest.approx(8e-7, rel=0.1)
    assert np.corrcoef(found["electrode_shifts"], shifts)[0, 1] > 0.95
    plain = with_settings(fitted, {"leakage": 0.0, "electrode_shifts": 0.0})
    ours, without = (
        relative_error(tank(TWO) - tank(water), real(TWO) - real(water)) for tank in (fitted, plain)
    )
    assert ours < without / 2
    with pytest.raises(InputError, match="round tank"):
        with_settings(real, {"electrode_shifts": 0.01})


@pytest.mark.parametrize(("level", "expected"), [(1e-4, 1e-3), (1e-2, 1e-2)])
def test_a_files_noise_is_measured_and_a_leak_does_not_pass_for_it(level, expected):
    tank = Impedance(leakage=2e-6)
    (water,), (y,) = tank(torch.ones_like(TWO)), tank(TWO)
    voltages = y + level * noise_floor(water) * torch.randn_like(y)
    _write("tank.npz", tank, TWO, voltages=voltages, reference=water)
    found, _ = Impedance(noise=1e-3).read_measurement("tank.npz")
    assert np.median(settings_of(found)["noise"]) == pytest.approx(expected, rel=0.25)


def test_large_insulators_by_the_missing_electrodes_are_restored():
    """With the water's Jacobian in every round, this tank scores 0.88."""
    model = paladmm.load("impedance")
    x = _tank_with((0.42, -0.35, 0, -0.98), (0.3, 0.45, -0.1, -0.98))
    y = model.physics(x)
    y[:, missing_readings(model.physics, np.arange(12))] = torch.nan
    assert _score(model.physics.classes(model.restore(y))[0], model.physics.classes(x)) > 0.95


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
@pytest.mark.slow
def test_simulate_then_restore(cli, suffix):
    np.save("x.npy", TWO[0].numpy())
    assert cli("simulate", "x.npy", "-m", "impedance", "-o", f"y.{suffix}")[0] == 0
    code, _, errors = cli(
        "restore", f"y.{suffix}", "-m", "impedance", "-o", "c.npy", "--classes", "--plot"
    )
    assert (code, errors) == (0, "") and Path("c.plot.png").is_file()
    assert _score(np.load("c.npy"), Impedance().classes(TWO)) > 0.85


@pytest.mark.slow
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


@pytest.mark.slow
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
