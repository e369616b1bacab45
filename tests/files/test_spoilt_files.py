"""Our own readers on spoilt files. PALADMM_FUZZ_SECONDS asks for a longer search."""

import os
import re
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import paladmm
from paladmm.files._layout import Wanted
from paladmm.files._waveforms import read_waveforms

CASES, SECONDS = 60, float(os.environ.get("PALADMM_FUZZ_SECONDS", 0))
WORDS = [b"", b"nan", b"inf", b"-1", b"0", b"1e999", b"1e-320", b"9" * 30, b"1,5", b"2j", b"\0"]
WORDS += [b"\n", b"#", b'"', b";", b"\xff\xfe", b"time", b"0.5"]
TANK = paladmm.Impedance(electrodes=8, pixels=8)
_CIRCLE = np.exp(2j * np.pi * np.arange(72) / 72).view(float).reshape(-1, 2)
_FRESNEL = abs((np.arange(72) - 2 * np.arange(36)[:, None]) % 72 - 36) <= 24
RIG = paladmm.Scattering(0.72 * _CIRCLE[::2], 0.76 * _CIRCLE, [2e9], _FRESNEL, pixels=16)
LIQUID = paladmm.Microwave(_CIRCLE[::18], _CIRCLE[::6], [1e9, 2e9], pixels=16, background=2)


def _cases():
    deadline, count = time.monotonic() + SECONDS, 0
    while (count := count + 1) <= CASES or time.monotonic() < deadline:
        yield
    print(count - 1, "cases")


def _spoilt_text(content, random):
    parts = re.split(rb"([\s,]+)", content)
    for _ in range(random.integers(1, 4)):
        at = random.integers(min(len(parts), 40) if random.random() < 0.6 else len(parts))
        kind = random.integers(8)
        new = [WORDS[random.integers(len(WORDS))] if kind else b""]
        parts[at : len(parts) if kind == 7 else at + 1] = new
    return b"".join(parts)


def _spoilt_array(values, random):
    odd = random.choice([np.nan, np.inf, 0])
    choices = [values.T, values[None], values[:-1], values[:0], values[:1], values.ravel()]
    choices += [values * factor for factor in (0, -1, 1j, 1e30, 1e-30, np.nan)]
    choices += [values != 0, values.real, np.array(3.0), np.array("text"), values[..., :1]]
    choices += [np.where(random.random(values.shape) < 0.3, odd, values)]
    return choices[random.integers(len(choices))]


def _read_or_refused(read, path):
    with warnings.catch_warnings(action="ignore"):
        try:
            read(path)
        except paladmm.InputError:
            return False
    return True


@pytest.mark.parametrize("kind", ["table", pytest.param("fresnel", marks=pytest.mark.slow)])
def test_spoilt_text_is_read_or_refused(kind):
    path, random = Path("spoilt.txt"), np.random.default_rng(0)
    if kind == "table":
        table = np.column_stack([np.arange(16) * 1e-9, random.normal(size=(16, 2))])
        np.savetxt(path, table, "%.4g", ",", header="time,I,Q", comments="")
    else:
        RIG.write_measurement(path, RIG(1 + torch.rand(1, 16, 16) / 9))
    wanted = Wanted((16,), True)
    read = RIG.read_measurement if kind == "fresnel" else lambda p: read_waveforms(p, wanted)
    content, outcomes = path.read_bytes(), {_read_or_refused(read, path)}
    for _ in _cases():
        path.write_bytes(_spoilt_text(content, random))
        outcomes.add(_read_or_refused(read, path))
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", ["tank", "rig"])
def test_spoilt_variables_are_read_or_refused(kind):
    physics, side = (TANK, 8) if kind == "tank" else (LIQUID, 16)
    path, random = Path("spoilt.npz"), np.random.default_rng(0)
    physics.write_measurement(path, physics(1 + torch.rand(1, side, side) / 9))
    with np.load(path) as archive:
        good = {name: np.atleast_1d(values) for name, values in archive.items()}
    outcomes, layouts = {_read_or_refused(physics.read_measurement, path)}, [good]
    if kind == "rig":
        raw = {"total": 1 + good["scattered"], "incident": 1 + 0 * good["scattered"]}
        layouts.append({k: v for k, v in good.items() if k != "scattered"} | raw)
        layouts.append(good | dict.fromkeys(("time_sign", "plane_waves"), np.ones(1)))
    for _ in _cases():
        good = layouts[random.integers(len(layouts))]
        names = random.choice(list(good), random.integers(1, 3))
        with np.errstate(all="ignore"):
            np.savez(path, **good | {name: _spoilt_array(good[name], random) for name in names})
        outcomes.add(_read_or_refused(physics.read_measurement, path))
    assert outcomes == {True, False}
