"""The link from a raw capture, and calibration on random receivers."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats
import torch
from optic.comm.modulation import modulateGray

import paladmm
from paladmm import Constellation, Fiber, FiberLink, InputError
from paladmm.physics._base import simulate

from ..support import qam_symbols, signals_for, sparse_signals

POWER = 15.5


@pytest.fixture(scope="module")
def clean():
    torch.manual_seed(1)
    sent, link = qam_symbols(1, 4096), FiberLink(power_dbm=POWER, steps=60, oversampling=4)
    return sent[0].numpy(), simulate(link, sent, link.own_snr_db, seed=0)[0].numpy()


def _errors(found, sent):
    decide, count = Constellation().decide, min(found.shape[1], sent.shape[1])
    return (
        (decide(np.asarray(found[:, :count])) != decide(sent[:, :count]))[:, 60:-60]
        .float()
        .mean()
        .item()
    )


def _raw(field, seed, rate):
    """Two 100 kHz lasers up to 1 GHz apart, any rotation, scale and sign of Q, and a late start."""
    random = np.random.default_rng(seed)
    fine = scipy.signal.resample(field, 10 * field.shape[1], axis=1)
    capture = fine[:, random.integers(500, 900) : -777 : round(640e9 / rate)]
    wander = random.normal(0, (2 * np.pi * 2e5 / rate) ** 0.5, capture.shape[1]).cumsum()
    turns = random.uniform(-1e9, 1e9) / rate * np.arange(capture.shape[1])
    capture = (
        scipy.stats.unitary_group.rvs(2, random_state=seed)
        @ capture
        * np.exp(1j * (wander + 2 * np.pi * turns))
    )
    return 10 ** random.uniform(-4, 4) * (capture.conj() if seed % 2 else capture)


@pytest.mark.parametrize(
    ("seed", "rate", "start"), [(0, 80e9, 100), (1, 128e9, 1500), (3, 64e9, 700)]
)
@pytest.mark.slow
def test_everything_at_once(clean, seed, rate, start):
    (sent, field), model = clean, paladmm.load("link", physics=FiberLink(power_dbm=POWER))
    found = paladmm.receive(
        model, _raw(field, seed, rate), sent[:, start : start + 128], sample_rate=rate
    )
    assert (
        _errors(found.symbols, sent[:, start:]) < 2.5e-3 and found.found["conjugated"] == seed % 2
    )
    assert 3e4 < found.found["linewidth"] < 8e5


@pytest.mark.parametrize("form", ["seconds", "picoseconds", "sigmf", "mat", "flag"])
@pytest.mark.slow
def test_the_command_finds_the_sample_rate_and_the_polarisations_headings(clean, cli, form):
    sent, field = clean
    capture, flags = _raw(field[:, :2400], 2, 80e9).astype(np.complex64), []
    np.save("pilots.npy", sent[:, 200:264])
    if form == "sigmf":
        about = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:sample_rate": 80e9}
        parts = [{"core:sample_start": start, "core:header_bytes": 12} for start in (0, 1000)]
        meta = {
            "global": about | {"core:num_channels": 2, "core:dataset": "y.dat"},
            "captures": parts,
        }
        Path(name := "y.sigmf-meta").write_text(json.dumps(meta | {"annotations": []}))
        Path("y.dat").write_bytes(
            b"".join(12 * b"h" + part.tobytes() for part in np.split(capture.T, [1000]))
        )
    elif form == "mat":
        scipy.io.savemat(name := "y.mat", {"y": capture, "Fs": 80e9})
    elif form == "flag":
        np.save(name := "y.npy", capture)
        flags = ["--sample-rate", "80e9"]
    else:
        step, unit = (1.25e-11, "s") if form == "seconds" else (12.5, "ps")
        (x, y), times = capture, step * (np.arange(capture.shape[1]) - 300)
        table = np.column_stack([times, y.real, x.real, x.imag, y.imag])
        np.savetxt(
            name := "y.csv", table, "%.5e", ",", header=f"Time ({unit}),YI,XI,XQ,YQ", comments=""
        )
    words = ["-m", "link", "--set", f"power_dbm={POWER}", "--pilots", "pilots.npy", "-o", "x.npy"]
    code, output, errors = cli("restore", name, *words, *flags)
    assert code == 0, errors
    assert "80 GS/s" in output and _errors(np.load("x.npy"), sent[:, 200:]) < 5e-3


@pytest.mark.slow
def test_without_pilots_it_does_what_it_can_and_says_what_it_cannot_know(clean):
    (sent, field), model = clean, paladmm.load("link", physics=FiberLink(power_dbm=POWER))
    assert torch.equal(paladmm.receive(model, field).symbols, model.restore(field[None])[0])
    offset = field.conj() * np.exp(2j * np.pi * 0.004 * np.arange(field.shape[1])) * 7
    with pytest.warns(paladmm.FitWarning, match="which polarisation is which"):
        found = paladmm.receive(model, offset).symbols
    assert min(_errors(found, np.roll(sent, lag, 1)) for lag in (-1, 0, 1)) < 2.5e-3
    with pytest.raises(InputError, match="pilots are not in the capture"):
        paladmm.receive(model, field, qam_symbols(1, 128)[0])
    with pytest.raises(InputError, match="in hertz"):
        paladmm.receive(model, field, sample_rate=80)


@pytest.mark.parametrize("order", [4, 16, 64])
def test_opticommpys_bit_map(order):
    bits = np.random.default_rng(0).integers(2, size=1200)
    symbols = modulateGray(bits, order, "qam") / (2 * (order - 1) / 3) ** 0.5
    np.testing.assert_array_equal(Constellation(order).bits(symbols[None], "opticommpy")[0], bits)


def _receiver(random, reach):
    return 10 ** random.uniform(-2, 2), random.uniform(-np.pi, np.pi), random.uniform(-reach, reach)


def _recorded(y, gain, phase, delay):
    ramp = np.exp(-2j * np.pi * delay * np.fft.fftfreq(y.shape[-1]))
    return (gain * np.exp(1j * phase) * np.fft.ifft(np.fft.fft(y) * ramp)).astype(np.complex64)


@pytest.mark.slow
def test_hundreds_of_random_receivers_are_found():
    model, random = paladmm.load("fiber"), np.random.default_rng(0)
    for seed in range(200):
        x, truth = sparse_signals(2), _receiver(random, 120)
        y = _recorded(simulate(Fiber(), x, 20.0, seed).numpy(), *truth)
        gain, phase, delay = paladmm.calibrate(model, y, x, fit="gain,phase,delay").values.values()
        assert (
            abs(gain / truth[0] * np.exp(1j * (phase - truth[1])) - 1) < 0.1
            and abs(delay - truth[2]) < 0.3
        )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_links_receiver_is_found_from_pilots_however_late(clean, seed):
    (sent, field), truth = clean, _receiver(np.random.default_rng(seed), 3000)
    y = _recorded(scipy.stats.unitary_group.rvs(2, random_state=seed) @ field, *truth)[None]
    model = paladmm.load("link", physics=FiberLink(power_dbm=POWER))
    found = paladmm.calibrate(model, y, sent[None, :, :512], fit="gain,phase,delay,rotation")
    assert found.values["gain"] == pytest.approx(truth[0], rel=0.03)
    assert _errors(found.model.solve(y).x[0], sent) < 5e-3


@pytest.mark.parametrize("name", ["fiber", "link", "image_cnn"])
def test_a_fit_that_explains_nothing_is_refused_and_writes_no_model(name, refused):
    model, x = paladmm.load(name), signals_for(name, 2)
    y = simulate(model.physics, x.flip(0), 20.0, seed=0)
    for array, file in ((x, "x.npy"), (y, "y.npy")):
        np.save(file, array.movedim(1, -1) if name == "image_cnn" else array)
    words = [
        "calibrate",
        "y.npy",
        "--clean",
        "x.npy",
        "-m",
        name,
        "--fit",
        "gain",
        "-o",
        "new.ckpt",
    ]
    assert "far above its noise" in refused(*words) and not Path("new.ckpt").exists()


@pytest.mark.parametrize("has_pilots", [True, False])
@pytest.mark.slow
def test_a_launch_power_that_is_stated_too_low_is_named(clean, has_pilots):
    (sent, field), model = clean, paladmm.load("link", physics=FiberLink(power_dbm=POWER - 1.5))
    with pytest.warns(paladmm.FitWarning) as heard:
        paladmm.receive(model, field, sent[:, :256] if has_pilots else None)
    assert any("launch power seems to be near 15" in str(warning.message) for warning in heard)


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda p: 0 * p, "all 0"), (lambda p: p[[0, 0]] * [[1], [1j]], "the same on both")],
)
def test_pilots_that_cannot_tell_the_polarisations_apart_are_refused(clean, change, cause):
    with pytest.raises(InputError, match=cause):
        paladmm.receive("link", clean[1], change(clean[0][:, :128]))


@pytest.mark.slow
def test_symbols_before_the_pilots_are_counted_or_kept_and_a_spoilt_first_row_is_refused(
    clean, cli, refused
):
    sent, field = clean
    np.save("y.npy", field)
    rows = [
        ",".join(f"{v:.4f}" for z in pair for v in (z.real, z.imag)) for pair in sent.T[500:628]
    ]
    words = [
        "restore",
        "y.npy",
        "-m",
        "link",
        "--set",
        f"power_dbm={POWER}",
        "-o",
        "x.npy",
        "--force",
        "--pilots",
        "p.csv",
    ]
    for spoilt in (f"about {rows[0]}", "oops," + rows[0].partition(",")[2]):
        Path("p.csv").write_text("\n".join(["XI,XQ,YI,YQ", spoilt, *rows[1:]]))
        assert "row 2, column 1" in refused(*words)
    Path("p.csv").write_text("\n".join(["XI,XQ,YI,YQ", *rows]))
    assert "500 symbols before the pilots are left out" in cli(*words)[1]
    assert cli(*words, "--keep-all")[0] == 0 and _errors(np.load("x.npy"), sent) < 2.5e-3
