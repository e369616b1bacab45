"""Touchstone files of few ports, with skipped pairs and imperfect antennas."""

from pathlib import Path

import numpy as np
import pytest
import skrf
from scipy.special import hankel1

from paladmm import InputError
from paladmm.problems.scattering._files import read_scan

from .cylinders import FREQUENCIES, rod_rig

WAVES = 2 * np.pi * FREQUENCIES[:, None, None] / 299_792_458


def _write(ports, seed=0, misplaced=0.0, skipped=None, empty=False, lowest=()):
    """Writes both sweeps, and returns the scattered field at the antennas' stated places."""
    random, stated = (
        np.random.default_rng(seed),
        0.7 * np.exp(2j * np.pi * np.arange(ports) / ports),
    )
    real = stated + misplaced * random.normal(size=(ports, 2)) @ [1, 1j]
    incident = 0.25j * hankel1(0, WAVES * (abs(real[:, None] - real) + np.eye(ports)))
    gains = np.exp(random.normal(size=(2, 3, ports, 2)) @ [0.3, 3j])
    scattered = rod_rig(sources=real, receivers=real)["scattered"] * (not empty)
    for name, field in (("rod", incident + scattered), ("empty", incident)):
        field = field + 1e-5 * random.normal(size=(*field.shape, 2)) @ [1, 1j]
        matrices = (gains[0, ..., None] * field * gains[1, :, None]).conj().swapaxes(1, 2)
        if skipped is not None:
            matrices[:, np.arange(ports), np.arange(ports) - 1] = skipped
        matrices = np.concatenate([matrices[: len(lowest)], matrices])
        network = skrf.Network(f=[*lowest, *FREQUENCIES], f_unit="Hz", s=matrices)
        network.write_touchstone(f"{name}.s{ports}p", form="db")
    np.savetxt("antennas.csv", np.c_[stated.real, stated.imag], delimiter=",")
    return rod_rig(sources=stated, receivers=stated)["scattered"]


def _read(ports):
    files = (Path(name) for name in (f"empty.s{ports}p", "antennas.csv"))
    return read_scan(Path(f"rod.s{ports}p"), False, *files).fields[0]


def _gap(found, expected):
    known = np.isfinite(found)
    return np.linalg.norm((found - expected)[known]) / np.linalg.norm(expected[known])


@pytest.mark.parametrize("ports", [4, 5, 6, 7, 9])
def test_the_sign_of_time_and_both_antennas_gains_are_right_with_few_ports(ports):
    for seed in range(3):
        expected = _write(ports, seed)
        assert _gap(_read(ports), expected) < 0.05


@pytest.mark.parametrize("skipped", [1e-10, 1 + 0j])
def test_skipped_pairs_and_a_sweeps_lowest_points_are_left_out(skipped):
    expected = _write(8, skipped=skipped, lowest=[9e3, 1e5])
    assert np.isnan(found := _read(8)).sum() == 3 * 16 and _gap(found, expected) < 0.05


def test_version_1_admittances_are_refused():
    _write(4)
    Path("rod.s4p").write_text(Path("rod.s4p").read_text().replace(" S DB", " Y DB"))
    with pytest.raises(InputError, match="Y parameters"):
        _read(4)


def _restore(cli, model):
    words = ["rod.s20p", "--reference", "empty.s20p", "--antennas", "antennas.csv"]
    code, output, errors = cli("restore", *words, "-m", model, "-o", "eps.npy")
    assert code == 0
    return np.load("eps.npy").real, output, errors


@pytest.mark.parametrize("model", ["scattering", pytest.param("microwave", marks=pytest.mark.slow)])
@pytest.mark.parametrize("misplaced", [0, 0.003])
@pytest.mark.slow
def test_misplaced_antennas_leave_no_ghost_and_a_good_file_gets_no_warning(cli, model, misplaced):
    _write(20, misplaced=misplaced)
    eps, _, errors = _restore(cli, model)
    assert eps[23:28, 38:43].mean() == pytest.approx(2, rel=0.1)
    eps[14:38, 30:54] = 1
    assert eps.max() < 1.3 and (misplaced or not errors)


@pytest.mark.parametrize("model", ["scattering", pytest.param("microwave", marks=pytest.mark.slow)])
def test_an_empty_scene_is_called_so(cli, model):
    _write(20, empty=True)
    _, output, errors = _restore(cli, model)
    assert "looks empty" in output and not errors
