"""Complex permittivities in any background: the physics, the shipped model and faulty readings."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import Microwave
from paladmm.problems.scattering import _marching, _receiving, _turntable
from paladmm.problems.scattering._files import Scan
from paladmm.problems.scattering._marching import _bands
from paladmm.problems.scattering._spikes import find_spikes

from ..support import disc, relative_error
from .cylinders import CENTRE, METAL, RADIUS, circle, rod_rig

NEAR = {"sources": circle(0.13, 12), "receivers": circle(0.14, 30)}
CELLS = (np.arange(64) + 0.5) * 150 / 64 - 75


def _from(x_mm, y_mm):
    return np.hypot(CELLS - x_mm, CELLS[:, None] - y_mm)


FROM_ROD = _from(1e3 * CENTRE.real, 1e3 * CENTRE.imag)


def _restored(cli, path):
    code, output, errors = cli("restore", path, "-m", "microwave", "-o", "eps.npy", "--force")
    assert code == 0, errors
    return np.load("eps.npy"), output + errors


def _noisy(rig):
    fields = rig["scattered"]
    noise = np.random.default_rng(0).normal(size=(*fields.shape, 2)) @ [0.02, 0.02j]
    return rig | {"scattered": fields + noise * fields.std((1, 2), keepdims=True)}


@pytest.mark.parametrize(("inside", "medium"), [(2 + 0.5j, 1 + 0j), (12 + 1j, 20 + 5j)])
def test_the_fields_are_the_series(inside, medium):
    rig = rod_rig(inside, medium, **NEAR)
    expected = torch.from_numpy(rig.pop("scattered"))
    physics = Microwave(**rig, pixels=96, background=medium.real, background_loss=medium.imag)
    rod = disc(96, RADIUS / 0.075, CENTRE.real / 0.075, CENTRE.imag / 0.075)
    assert relative_error(physics(medium + (inside - medium) * rod)[0], expected) < 0.02


def test_its_derivatives_in_a_lossy_background_are_finite_differences():
    rig = {name: np.column_stack([z.real, z.imag]) for name, z in NEAR.items()}
    physics = Microwave(
        **rig, frequencies=[4e8], pixels=8, tolerance=1e-11, background=9, background_loss=3
    )
    x = 8 + 2j + 3 * torch.rand(2, 8, 8, dtype=torch.complex128)
    assert paladmm.check_physics(physics, x, hessian=True) < 1e-4


@given(st.lists(st.floats(1, 16), min_size=1, max_size=40, unique=True))
def test_the_stages_rise_from_the_lowest_frequency_to_the_highest(frequencies):
    hertz = np.array(frequencies)
    tops = [hertz[band].max() for band in _bands(hertz)]
    assert (tops[0], tops[-1]) == (hertz.min(), hertz.max()) and tops == sorted(tops)
    for lower, higher in zip(tops, tops[1:], strict=False):
        assert higher <= 1.6 * lower or not ((hertz > lower) & (hertz < higher)).any()


@pytest.mark.parametrize(
    ("inside", "medium", "rig"),
    [(2.5 + 0.6j, 1, {}), (6, 3, {}), (14 + 3j, 25 + 6j, NEAR)],
    ids=["lossy", "in oil", "fat in a lossy liquid"],
)
@pytest.mark.slow
def test_a_rod_is_found_within_a_tenth(cli, inside, medium, rig):
    np.savez("rod.npz", **_noisy(rod_rig(inside, medium, **rig)), background=medium)
    eps, text = _restored(cli, "rod.npz")
    assert "warning" not in text
    assert abs(eps[FROM_ROD < 10].mean() / inside - 1) < 0.1
    assert abs(eps[FROM_ROD > 25] / medium - 1).mean() < 0.02
    if medium == 1:
        assert eps[FROM_ROD < 10].mean().imag == pytest.approx(inside.imag, rel=0.15)


@pytest.mark.slow
def test_a_perfect_conductor_is_found_in_the_other_sign_of_time(cli):
    rig = _noisy(rod_rig(METAL))
    np.savez("rod.npz", **rig | {"scattered": rig["scattered"].conj()})
    eps, text = _restored(cli, "rod.npz")
    is_metal = eps.imag > 5
    assert "warning" not in text and "exp(+iωt)" in text
    assert is_metal[FROM_ROD < 12].mean() > 0.9 and not is_metal[FROM_ROD > 19].any()


@pytest.mark.slow
def test_a_turntable_off_the_centre_is_found_and_allowed_for(cli):
    rig = rod_rig(3.0, sources=circle(0.7, 12), receivers=circle(0.8, 60), shift=-0.035)
    rig = rig | {"frequencies": rig["frequencies"][1:], "scattered": rig["scattered"][1:]}
    np.savez("rod.npz", **_noisy(rig), time_sign=-1)
    eps, text = _restored(cli, "rod.npz")
    assert float(text.split("about an axis ")[1].split()[0]) == pytest.approx(35, abs=5)
    assert abs(eps[FROM_ROD < 10].mean() / 3 - 1) < 0.1


@pytest.mark.slow
def test_a_centred_turntable_solves_its_first_stage_once(cli, monkeypatch):
    rig = rod_rig(3.0, sources=circle(0.7, 12), receivers=circle(0.8, 60))
    np.savez("rod.npz", **_noisy(rig), time_sign=-1)
    counted = Mock(wraps=_marching.first_stage)
    for module in (_marching, _receiving, _turntable):
        monkeypatch.setattr(module, "first_stage", counted)
    eps, text = _restored(cli, "rod.npz")
    assert counted.call_count == 1 and "about an axis" not in text
    assert abs(eps[FROM_ROD < 10].mean() / 3 - 1) < 0.1


@pytest.mark.slow
def test_a_simulated_file_carries_its_background(cli):
    np.save("rod.npy", 4 + 1j + 2 * (FROM_ROD < 15))
    words = [
        "--set",
        "background=4",
        "--set",
        "background_loss=1",
        "--set",
        "frequencies=[1e9,3e9]",
    ]
    near = np.column_stack([NEAR["receivers"].real, NEAR["receivers"].imag]).round(4).tolist()
    words += ["--set", f"sources={near[::3]}", "--set", f"receivers={near}"]
    assert cli("simulate", "rod.npy", "-m", "microwave", "-o", "rod.mat", *words)[0] == 0
    eps, _ = _restored(cli, "rod.mat")
    assert eps[FROM_ROD < 10].mean() == pytest.approx(6 + 1j, rel=0.1)


@settings(max_examples=10)
@given(st.integers(0, 2**16), st.integers(0, 12))
def test_spikes_are_found_and_nothing_else(seed, count):
    rig, random = _noisy(rod_rig(receivers=circle(0.8, 72))), np.random.default_rng(seed)
    fields = rig.pop("scattered")[None]
    spoilt = np.zeros(fields.shape, bool)
    spoilt.flat[random.choice(fields.size, count)] = True
    fields = fields + spoilt * abs(fields).max() * 10 ** random.uniform(0.3, 2, fields.shape)
    np.testing.assert_array_equal(find_spikes(Scan(**rig, fields=fields), 0.15), spoilt)


@pytest.mark.slow
def test_fresnels_two_rods(cli, shared):
    eps, text = _restored(cli, shared / "data/fresnel/twodielTM_4f.txt")
    rods = [_from(-3, 45), _from(0, -43)]
    assert [eps.real[rod < 10].mean() for rod in rods] == pytest.approx([3, 3], rel=0.1)
    assert abs(eps[np.minimum(*rods) > 24] - 1).max() < 0.4 and "spikes" in text


@pytest.mark.slow
def test_fresnels_metal_bar(cli, shared):
    eps, text = _restored(cli, shared / "data/fresnel/rectTM_dece.txt")
    rows, columns = np.nonzero(eps.imag > 5)
    assert "does not fit" not in text
    assert (CELLS[columns].mean(), CELLS[rows].mean()) == pytest.approx((0, 40), abs=3)
    assert (np.ptp(columns) + 1, np.ptp(rows) + 1) == pytest.approx(
        (12.7 / 2.34, 24.5 / 2.34), abs=3
    )


@pytest.mark.slow
def test_fields_with_a_wrong_gain_are_warned_of(cli):
    rig = _noisy(rod_rig())
    np.savez("rod.npz", **rig | {"scattered": 0.65 * rig["scattered"]})
    assert "need a gain" in _restored(cli, "rod.npz")[1]


@pytest.mark.slow
def test_a_rod_too_dense_for_its_lowest_frequency_is_warned_of(cli):
    rig = rod_rig(12.0)
    np.savez("rod.npz", **rig | {k: rig[k][2:] for k in ("frequencies", "scattered")}, time_sign=-1)
    eps, text = _restored(cli, "rod.npz")
    assert "does not fit" in text or eps[FROM_ROD < 10].mean() == pytest.approx(12, rel=0.1)


def test_a_file_is_read_at_all_its_frequencies_within_the_band_and_the_grid():
    rig = rod_rig()
    np.savez("rod.npz", **rig | {"frequencies": [1e9, 3e9, 2e10]})
    for band, used in ((None, [1e9, 3e9]), ([2e9, 3e10], [3e9])):
        assert Microwave(band=band).read_measurement("rod.npz")[0].frequencies.tolist() == used
    with pytest.raises(paladmm.InputError, match="within the band"):
        Microwave(band=[4e9, 5e9]).read_measurement("rod.npz")


@pytest.mark.slow
def test_a_background_can_be_set_for_a_file_that_has_none(cli, refused):
    rig = _noisy(rod_rig(14 + 3j, 25 + 6j, **NEAR))
    rig["frequencies"] = np.append(rig["frequencies"], 1e8)  # with no readings
    rig["scattered"] = np.concatenate([rig["scattered"], np.nan * rig["scattered"][:1]])
    np.savez("rod.npz", **rig, time_sign=-1)
    words = ["-m", "microwave", "--set", "background=25", "--set", "background_loss=6", "-o"]
    assert cli("restore", "rod.npz", *words, "eps.npy")[0] == 0
    assert np.load("eps.npy")[FROM_ROD < 10].mean() == pytest.approx(14 + 3j, rel=0.1)
    assert "nearer" in refused("simulate", "eps.npy", *words, "far.npz")


@pytest.mark.filterwarnings("ignore::paladmm.FitWarning")
def test_no_scattered_field_gives_the_background():
    physics = Microwave(frequencies=[1e9], pixels=16, background=2.5)
    found = paladmm.load("microwave", physics=physics).restore(torch.zeros(1, 1, 8, 360) + 0j)
    assert (found / 2.5 - 1).abs().max() < 0.05
