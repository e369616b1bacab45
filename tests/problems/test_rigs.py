"""A user's own microwave rig, with fields from the series for a cylinder."""

from pathlib import Path

import numpy as np
import pytest
import skrf
from scipy.special import hankel1

from .cylinders import FREQUENCIES, RECEIVERS, SOURCES
from .cylinders import rod_rig as _rig


def _raw(conjugate):
    rig = _rig()
    k = 2 * np.pi * FREQUENCIES[:, None, None] / 299_792_458
    incident = 0.25j * hankel1(0, k * abs(SOURCES[:, None] - RECEIVERS))
    gains = np.random.default_rng(0).normal(size=(3, 8, 1, 2)) @ [30, 30j]
    fields = {"total": gains * (incident + rig.pop("scattered")), "incident": gains * incident}
    return rig | {name: field.conj() if conjugate else field for name, field in fields.items()}


def _restored(cli, rig, *flags):
    np.savez("rig.npz", **rig)
    code, output, errors = cli("restore", "rig.npz", "-m", "scattering", "-o", "eps.npy", *flags)
    return code, output + errors


@pytest.mark.parametrize(
    ("make", "flags", "told", "expected"),
    [
        (lambda: _rig() | {"scattered": _rig()["scattered"].conj()}, [], "exp(+iωt)", (2, 1)),
        (lambda: _rig() | {k: _rig()[k].T for k in ("sources", "receivers")}, [], "", (2, 1)),
        (lambda: _rig(6.0, 3.0) | {"background": 3.0}, [], "background", (6, 3)),
        (lambda: _rig(plane=True), ["--plane-waves"], "", (2, 1)),
        (lambda: _raw(False), [], "", (2, 1)),
        (lambda: _raw(True), [], "", (2, 1)),
    ],
    ids=["sign", "transposed", "oil", "plane waves", "total", "total with the other sign"],
)
@pytest.mark.slow
def test_the_rod_is_found(cli, make, flags, told, expected):
    code, text = _restored(cli, make(), *flags)
    assert code == 0 and told in text and "warning" not in text
    eps = np.load("eps.npy")
    assert (eps[23:28, 38:43].mean(), eps[45:, :20].mean()) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("make", "status", "cause"),
    [
        (lambda: _rig() | {k: 1e3 * _rig()[k] for k in ("sources", "receivers")}, 2, "not mm"),
        (lambda: _rig() | {"frequencies": FREQUENCIES / 1e6}, 2, "hertz"),
        (lambda: _rig() | {"backgruond": 2.0}, 0, "backgruond is not used"),
        (lambda: _rig(2 + 0.4j), 0, "losses"),
        (lambda: _rig() | {"scattered": 0.6 * _rig()["scattered"]}, 0, "need a gain"),
        (lambda: _rig() | {"background": 2 + 1j}, 2, "needs the model microwave"),
    ],
)
@pytest.mark.slow
def test_what_would_mislead_is_refused_or_warned_of(cli, make, status, cause):
    code, text = _restored(cli, make())
    assert code == status and cause in text


def _analyser_files():
    antennas = 0.7 * np.exp(2j * np.pi * np.arange(20) / 20)
    rig, k = (
        _rig(sources=antennas, receivers=antennas),
        2 * np.pi * FREQUENCIES[:, None, None] / 299_792_458,
    )
    incident = 0.25j * hankel1(0, k * (abs(antennas[:, None] - antennas) + np.eye(20)))
    gains = np.random.default_rng(0).normal(size=(3, 20, 1, 2)) @ [0.3, 0.3j]
    for name, field in (("rod", incident + rig["scattered"]), ("empty", incident)):
        network = skrf.Network(f=FREQUENCIES, f_unit="Hz", s=(gains * field).conj().swapaxes(1, 2))
        network.write_touchstone(f"{name}.s20p", form="db" if name == "rod" else "ri")
    np.savetxt("antennas.csv", rig["sources"][:, ::-1], delimiter=",", header="y,x", comments="")
    return ["restore", "rod.s20p", "-m", "scattering", "-o", "eps.npy", "--reference", "empty.s20p"]


@pytest.mark.slow
def test_a_network_analysers_files_give_the_rod(cli):
    words = _analyser_files()
    Path("empty.s20p").write_text(Path("empty.s20p").read_text(), "utf-16", newline="\r\n")
    assert cli(*words, "--antennas", "antennas.csv")[0] == 0
    eps = np.load("eps.npy")
    assert (eps[23:28, 38:43].mean(), eps[45:, :20].mean()) == pytest.approx((2, 1), rel=0.05)


def test_touchstone_without_its_antennas_or_cut_short_is_refused(refused):
    words = _analyser_files()
    assert "--antennas" in refused(*words)
    np.save("few.npy", np.ones((3, 2)))
    assert "20 ports" in refused(*words, "--antennas", "few.npy")
    Path("rod.s20p").write_text(Path("rod.s20p").read_text()[:-700])
    assert "cannot be read" in refused(*words, "--antennas", "antennas.csv")


def test_a_spoilt_first_row_of_a_fresnel_file_is_refused(cli, refused):
    np.save("empty.npy", 1 + 0.2 * np.pad(np.ones((8, 8)), 28))
    assert cli("simulate", "empty.npy", "-m", "scattering", "-o", "scan.txt")[0] == 0
    rows = [row for row in Path("scan.txt").read_text().splitlines() if not row.startswith("#")]
    Path("scan.txt").write_text("\n".join([rows[0] + "x", *rows[1:]]))
    assert "row 1" in refused("restore", "scan.txt", "-m", "scattering", "-o", "eps.npy")


def test_the_antennas_file_is_never_overwritten(refused):
    words = _analyser_files()
    np.save("eps.npy", places := np.loadtxt("antennas.csv", delimiter=",", skiprows=1)[:, ::-1])
    assert "input" in refused(*words, "--antennas", "eps.npy", "--force")
    np.testing.assert_array_equal(np.load("eps.npy"), places)
