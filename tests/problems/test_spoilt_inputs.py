"""Every shipped model's good input, spoilt in the same ways. None may pass for a result."""

import functools
import re

import numpy as np
import pytest
import torch

import paladmm
from paladmm.files._bundled import shipped_models
from paladmm.physics._base import simulate

from ..support import disc, qam_symbols, run_main, smooth_images, sparse_signals
from .cylinders import rod_rig

PICTURE = (48, 48, 3)


def _set(y, where, value):
    y = y.copy()
    y.reshape(-1)[where] = value
    return y


def _transposed(y):
    """Exchanges a picture's sides, and puts any other readings in column order."""
    return y.swapaxes(0, 1) if y.shape == PICTURE else np.ascontiguousarray(y.T).reshape(y.shape)


# How each is made, and the words of which a warning must have one.
SPOILS = {
    "placeholder": (lambda y: _set(y, y.size // 3, -9999), "far off|spike"),
    "zeros": (lambda y: 0 * y, "scale|blank|all 0|exactly 0"),
    "cut off": (lambda y: _set(y, slice(-(y.size // 3), None), 0), "cut"),
    "slipped": (lambda y: np.roll(y, 1), "shift|slip|misfit|pilots"),
    "transposed": (_transposed, "order|noise|misfit"),
    "other sign": (np.negative, "sign|gain|misfit"),
    "times 1000": (lambda y: 1000 * y, "scale|unit"),
}
SLOW = (
    "impedance",
    "link",
    "scattering",
    "microwave",
    "photo",
    "impedance_one_step",
    "image_cnn",
    "fiber_paper",
    "fiber_learned",
)


@functools.cache
def _good(name):
    """Returns the variable that holds the readings, the file's arrays, and the command's flags."""
    torch.manual_seed(0)
    physics = paladmm.load(name).physics
    if name in ("scattering", "microwave"):
        return "scattered", rod_rig() | {"time_sign": np.array(-1)}, []
    if name.startswith("impedance"):
        y = physics(
            torch.cat(
                [1 + 9 * disc(64, 0.2, 0.4) - 0.9 * disc(64, 0.2, -0.4), torch.ones(1, 64, 64)]
            )
        )
        voltages, water = (y * (1 + 5e-4 * torch.randn_like(y))).numpy()
        wiring = {"currents": physics.currents, "patterns": physics.patterns}
        return "voltages", wiring | {"voltages": voltages, "reference": water}, []
    if name == "link":
        y = simulate(physics, sent := qam_symbols(1, 1024), physics.own_snr_db, seed=0)
        return (
            "y",
            {"y": y[0].numpy().T.copy(), "pilots": sent[0, :, :256].numpy()},
            ["--pilots", "pilots.npy"],
        )
    if name.startswith("fiber"):
        x = sparse_signals(1)
        x[0, 25] = 1  # so that its end is not empty
        return "y", {"y": simulate(physics, x, 15, seed=0)[0].numpy()}, []
    y = simulate(physics, smooth_images(1, 48, 48), 25, seed=0)
    return "y", {"y": y[0].permute(1, 2, 0).contiguous().numpy()}, []


def _restored(name, change, capsys):
    key, arrays, flags = _good(name)
    arrays = arrays | {key: change(arrays[key])}
    if key == "y":
        for part, values in arrays.items():
            np.save(f"{part}.npy", values)
    else:
        np.savez("y.npz", **arrays)
    code = run_main(
        "restore", "y.npy" if key == "y" else "y.npz", "-m", name, "-o", "x.npy", "--force", *flags
    )
    return code, None if code else np.load("x.npy"), capsys.readouterr().err


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in shipped_models()],
)
def test_a_spoilt_input_ends_right_or_is_named_or_refused(name, capsys):
    _, right, _ = _restored(name, np.copy, capsys)
    # These spoilt inputs are good measurements of another signal, which is then the right result.
    others = {"other sign": [-right] * name.startswith("fiber")}
    if right.shape == PICTURE:
        others |= {"slipped": [np.roll(right, 1)], "transposed": [_transposed(right)]}
    passed = {}
    for fault, (change, cause) in SPOILS.items():
        code, found, errors = _restored(name, change, capsys)
        assert code in (0, 2) and "Traceback" not in errors
        gaps = (
            np.linalg.norm(found - x) / np.linalg.norm(x - x.mean())
            for x in [right, *others.get(fault, [])]
            if found.shape == x.shape
        )
        if not code and not re.search(cause, errors) and min(gaps, default=1) > 0.2:
            passed[fault] = errors
        if fault == "placeholder":
            assert np.linalg.norm(found - right) < 0.2 * np.linalg.norm(right - right.mean())
    assert passed == {}
