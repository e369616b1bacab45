"""A tank's files as instruments save them, and as they get spoilt."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch

import paladmm
from paladmm.problems.impedance._files import read_scan
from paladmm.problems.impedance._protocols import protocol_for, undriven
from paladmm.problems.impedance._whitened import Whitener

from ..support import disc

TRUTH = (1 + 19 * disc(64, 0.22, 0.4, 0.2) - 0.95 * disc(64, 0.25, -0.3, -0.4))[0].numpy()
PAIRS = np.eye(16) - np.roll(np.eye(16), 1, 0)
FAR = undriven(PAIRS, PAIRS)


@functools.cache
def _tank(electrodes=16, single_ended=False):
    wiring = {"currents": PAIRS, "patterns": np.eye(16) if single_ended else PAIRS}
    tank = paladmm.Impedance(16, segments=4, **wiring) if electrodes == 16 else paladmm.Impedance()
    y = tank(torch.stack([torch.tensor(TRUTH), torch.ones(64, 64)])).double().numpy()
    y = y * (1 + 3e-4 * np.random.default_rng(0).normal(size=y.shape))
    y = (
        y - y.mean(2, keepdims=True)
        if single_ended
        else np.where(FAR, y, np.nan)
        if electrodes == 16
        else y
    )
    return {
        "currents": tank.currents,
        "patterns": tank.patterns,
        "voltages": y[0],
        "reference": y[1],
    }


def _overlap(x, truth=TRUTH):
    masks = [(x < 0.5, truth < 0.5), (x > 2, truth > 2)]
    return min((a & b).sum() / (a | b).sum() for a, b in masks)


def _restore(cli, *words, **arrays):
    if arrays:
        np.savez("tank.npz", **arrays)
    words = ["tank.npz"] * bool(arrays) + list(words)
    code, output, errors = cli("restore", *words, "-m", "impedance", "-o", "x.npy", "--force")
    warned = "".join(line for line in errors.splitlines() if "trained for 32" not in line)
    return None if code else np.load("x.npy"), warned


def _both(change, tank=None):
    tank = tank or _tank()
    return tank | {name: change(tank[name]) for name in ("voltages", "reference")}


def _from_the_drive(y):
    return np.stack([np.roll(row, -k) for k, row in enumerate(y)])


LAYOUTS = {
    "without the driven": lambda: _both(lambda y: y[FAR]),
    "16 by 13, from the drive": lambda: _both(lambda y: _from_the_drive(y)[:, 2:15]),
    "zeros on the driven": lambda: _both(np.nan_to_num),
    "single-ended": lambda: _tank(single_ended=True),
    "complex": lambda: _both(lambda y: y * np.exp(-0.3j)),
    "frames last": lambda: _both(lambda y: np.stack([y] * 3, -1)),
    "from the drive": lambda: _both(_from_the_drive),
    "magnitudes": lambda: _both(abs),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_usual_layout_gives_the_picture(cli, layout):
    x, warned = _restore(cli, **LAYOUTS[layout]())
    assert not warned and all(_overlap(one) > 0.75 for one in x.reshape(-1, 64, 64))


@pytest.mark.slow
def test_tables_from_pyeits_own_solver_with_its_protocol_and_numbering(cli, refused):
    from pyeit import mesh
    from pyeit.eit import fem, protocol

    tank = mesh.create(16, h0=0.07)
    solver = fem.EITForward(tank, protocol.create(16, dist_exc=1, step_meas=1, parser_meas="std"))
    x, y, _ = tank.node[tank.element].mean(1).T
    filled = TRUTH[((1 - y) * 32).astype(int), ((1 + x) * 32).astype(int)]
    for name, values in (("water", np.ones_like(x)), ("objects", filled.astype(float))):
        np.savetxt(f"{name}.csv", solver.solve_eit(values).real, delimiter=",")
    words = ["objects.csv", "--reference", "water.csv"]
    assert "--protocol" in refused("restore", *words, "-m", "impedance", "-o", "x.npy")
    words += ["--protocol", "adjacent"]
    assert _overlap(_restore(cli, *words, "--clockwise", "--first", "left")[0]) > 0.7
    assert _overlap(_restore(cli, *words)[0]) < 0.3


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("layout", ["matrix", "series", "frames"])
def test_pandas_labels_are_no_voltages(layout, index):
    y, tank = _tank()["voltages"], _tank()
    np.savez("water.npz", **tank | {"voltages": tank["reference"]})
    frames = np.stack([y, y * np.nan, 1.1 * y]) if layout == "frames" else y[None]
    saved = {"matrix": y, "series": y.ravel(), "frames": frames.reshape(len(frames), -1)}[layout]
    pd.DataFrame(saved).to_csv("y.csv", index=index)
    np.testing.assert_allclose(read_scan(Path("y.csv"), Path("water.npz")).voltages, frames)


def _changed(name, where, value):
    values = _tank(32)[name].copy()
    values[where] = value
    return {name: values}


NOISE = 0.01 * np.random.default_rng(1).normal(size=(76, 31))
FAULTS = {
    "dead channel": (lambda: _changed("voltages", np.s_[:, 9:11], 0), "electrode 11's channel"),
    "spike": (lambda: _changed("voltages", (20, 7), 0.4), "reading [20, 7]"),
    "dead in the reference": (
        lambda: _changed("reference", np.s_[:, 9:11], NOISE[:, :2]),
        "in the reference",
    ),
    "reference in mV": (lambda: {"reference": 1e3 * _tank(32)["reference"]}, "another unit"),
    "column order": (lambda: {"voltages": _tank(32)["voltages"].T.ravel()}, ""),
    "noisy reference": (lambda: {"reference": _tank(32)["reference"] + NOISE / 2}, "most noise"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_fault_is_named_and_the_picture_comes_back(cli, fault):
    change, words = FAULTS[fault]
    x, warned = _restore(cli, **_tank(32) | change())
    assert words in warned and _overlap(x) > 0.75


def test_swapped_files_and_blind_patterns_are_warned_of(cli):
    tank = _tank()
    assert (
        "swapped"
        in _restore(cli, **tank | {"voltages": tank["reference"], "reference": tank["voltages"]})[1]
    )
    across = np.eye(16) - np.roll(np.eye(16), 8, 0)
    y = paladmm.Impedance(16, currents=across, patterns=across)(
        torch.stack([torch.tensor(TRUTH), torch.ones(64, 64)])
    )
    assert (
        "mirror image"
        in _restore(cli, currents=across, patterns=across, voltages=y[0], reference=y[1])[1]
    )


def test_a_bad_frame_changes_no_other_and_a_lost_one_is_named(cli):
    y = (tank := _tank())["voltages"]
    alone, _ = _restore(cli, **tank)
    found, warned = _restore(
        cli, **tank | {"voltages": np.stack([y * (1 + 5 * NOISE[:16, :16]), y * np.nan, y])}
    )
    assert len(found) == 2 and "frame 2 of 3 is lost" in warned
    assert np.allclose(found[1], alone, rtol=0.01)


def test_sparse_currents_are_read_and_a_found_reference_is_never_overwritten(cli, refused):
    tank = _tank()
    wiring = {"Inj": scipy.sparse.csc_matrix(PAIRS), "Mpat": scipy.sparse.csc_matrix(PAIRS)}
    scipy.io.savemat("data.mat", wiring | {"Uel": tank["voltages"]})
    scipy.io.savemat("ref.mat", {"Uelref": tank["reference"]})
    assert _overlap(_restore(cli, "data.mat")[0]) > 0.75
    before = Path("ref.mat").read_bytes()
    assert "is an input" in refused(
        "restore", "data.mat", "-m", "impedance", "-o", "ref.mat", "--force"
    )
    assert Path("ref.mat").read_bytes() == before


def test_too_many_electrodes_are_refused_at_once(cli):
    pairs = np.eye(128) - np.roll(np.eye(128), 1, 0)
    assert (
        "limit of 64"
        in _restore(cli, currents=pairs, patterns=pairs, voltages=pairs, reference=pairs)[1]
    )


@pytest.mark.slow
def test_the_reported_files(cli, shared):
    folder = shared / "inputs" / "reports" / "tank"
    if not folder.is_dir():
        pytest.skip("needs the reported tanks")
    for path in sorted(folder.glob("*.npz")):
        x, warned = _restore(cli, path)
        if path.stem in ("slipped", "opposite"):
            assert {"slipped": "slipped by 1", "opposite": "mirror image"}[path.stem] in warned
        else:
            assert all(
                _overlap(one, np.load(folder / "truth.npy")) > 0.8 for one in x.reshape(-1, 64, 64)
            ), path
    for number in range(1, 5):
        assert _restore(cli, shared / f"data/ktc2023/training/data{number}.mat")[1] == ""


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("opposite", (3, 192)),
        ("adjacent", (13, 208)),
        ("adjacent", (208, 16)),
        ("adjacent", (1024, 208)),
    ]
    + [("adjacent", shape) for shape in ((16, 13), (16, 16), (208,), (5, 16, 16), (13, 16, 4))],
)
def test_a_row_is_a_frame_unless_the_table_is_one_frames_grid(name, shape):
    assert len(protocol_for(name, shape)[0]) == 16


def test_driven_and_read_pairs_may_differ_as_pyeits_do():
    from pyeit.eit import protocol

    theirs = protocol.create(16, dist_exc=3, step_meas=1, parser_meas="std")
    currents, patterns = protocol_for("skip-2/adjacent", (theirs.n_meas_tot,))
    assert np.c_[currents.argmax(0), currents.argmin(0)].tolist() == theirs.ex_mat.tolist()
    assert undriven(currents, patterns).ravel().sum() == theirs.n_meas_tot


def test_a_tank_with_a_reference_reads_a_file_of_other_electrodes(tmp_path):
    np.savez(tmp_path / "tank.npz", **_tank())
    fitted = paladmm.Impedance().with_reference(_tank(32)["reference"])
    with pytest.warns(paladmm.FitWarning, match="trained for 32"):
        tank, y = fitted.read_measurement(tmp_path / "tank.npz")
    assert tank.mesh.electrodes == 16 and y.shape == (1, 16, 16)


def test_each_frame_is_whitened_once_for_its_own_noise(cli, monkeypatch):
    tank, whitened, whitening = _tank(), [], Whitener._whitening
    noise = np.random.default_rng(1).normal(size=(2, 16, 16)) * [[[0.01]], [[0.03]]]
    monkeypatch.setattr(Whitener, "_whitening", lambda *a: whitened.append(a[2]) or whitening(*a))
    x, _ = _restore(cli, **tank | {"voltages": tank["voltages"] * (1 + noise)})
    assert len(x) == len(whitened) == 2 and whitened[1] > 2 * whitened[0]
