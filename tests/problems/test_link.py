"""The fiber link: against OptiCommPy and theory, its prior and scores, and the shipped model."""

import math
import re
import runpy
import sys

import numpy as np
import pytest
import scipy.signal
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import paladmm
from paladmm import Constellation, FiberLink, InputError
from paladmm.physics._base import simulate
from paladmm.problems.link import _physics

from ..support import ROOT, qam_symbols, relative_error, widen

DECIDE = Constellation().decide


@pytest.mark.parametrize(("spans", "polarisations"), [(1, 2), (3, 2), (2, 1)])
def test_it_agrees_with_opticommpy(spans, polarisations):
    from optic.models.channels import manakovSSF
    from optic.utils import parameters

    shared = {"power_dbm": 12.0, "polarisations": polarisations}
    launched = FiberLink(beta2=0, gamma=0, **shared)(widen(qam_symbols(1, 64, polarisations)))
    field, carrier = _physics.on_points(launched, 64 * 6), 193.1e12
    theirs = parameters()
    vars(theirs).update(Fs=6 * 32e9, Ltotal=80 * spans, Lspan=80, alpha=0.2, gamma=1.3, Fc=carrier)
    vars(theirs).update(
        D=21.7e-24 * 2 * np.pi * carrier**2 / 299_792.458, amp="ideal", prgsBar=False
    )
    vars(theirs).update(maxNlinPhaseRot=4e-3, hz=0.25, nlprMethod=False)
    both = np.pad(field[0].numpy().T, [(0, 0), (0, 2 - polarisations)])
    expected = torch.from_numpy(manakovSSF(both, theirs).T[:polarisations])
    link = FiberLink(length=80, spans=spans, steps=200, oversampling=6, **shared)
    assert relative_error(link.propagate(field.cfloat())[0], expected) < 1e-3


def test_a_long_field_is_carried_in_blocks_as_it_would_be_whole():
    link, launched = FiberLink(oversampling=4), FiberLink(beta2=0, gamma=0)(qam_symbols(1, 1024))
    field = torch.from_numpy(scipy.signal.resample(launched.numpy(), 4096, axis=2))
    repeated = link.propagate(field.repeat(1, 1, 40))
    assert relative_error(repeated, link.propagate(field).repeat(1, 1, 40)) < 2e-3


def test_a_linear_link_keeps_its_power_and_its_symbols_and_has_the_amplifiers_noise():
    link, x = FiberLink(gamma=0), qam_symbols(4, 2000)
    assert link(x).abs().square().sum(1).mean() == pytest.approx(10**1.6 / 1000, rel=0.02)
    assert relative_error(link.initial_estimate(link(x)), x) < 1e-4
    photon = 6.62607e-34 * 299_792_458 / 1550e-9
    noise = (10**5.1 - 1) * photon / 2 * 32e9 / (10**1.6 / 2000)
    found = link.initial_estimate(simulate(link, x, link.own_snr_db, seed=0))
    assert (found - x).abs().square().mean() == pytest.approx(noise, rel=0.03)


@settings(max_examples=15)
@given(
    symbols=st.integers(1, 70),
    polarisations=st.integers(1, 2),
    oversampling=st.integers(2, 5),
    spans=st.integers(1, 2),
    bandwidth=st.sampled_from([None, 20.0]),
)
def test_the_kernel_agrees_with_autograd(symbols, polarisations, oversampling, spans, bandwidth):
    arguments = {"polarisations": polarisations, "oversampling": oversampling, "spans": spans}
    arguments |= {"bandwidth": bandwidth, "power_dbm": 10.0, "steps": 3}
    link = FiberLink(
        **arguments, rotation=[0.3 * (polarisations - 1), 0, 0.5 * (polarisations - 1)]
    )
    x = qam_symbols(3, symbols, polarisations)
    inputs = [x, 0.1 * torch.randn_like(link(x)), torch.randn_like(x)]
    assert relative_error(link(x), link(widen(x))) < 1e-4
    for count, method in ((2, "gradient"), (3, "hessian_product")):
        expected = getattr(paladmm.Physics, method)(link, *map(widen, inputs[:count]))
        assert relative_error(getattr(link, method)(*inputs[:count]), expected) < 1e-4, method


def test_a_long_signal_goes_in_blocks_to_the_same_result(monkeypatch):
    link, x = FiberLink(), qam_symbols(1, 9001)
    whole = link(x)
    back = link.initial_estimate(whole)
    monkeypatch.setattr(_physics, "_LONGEST_WHOLE", 0)
    assert 0 < relative_error(link(x), whole) < 5e-3
    assert 0 < relative_error(link.initial_estimate(whole), back) < 5e-3


@pytest.mark.parametrize("order", [4, 16, 64])
def test_a_constellation_is_gray_coded_and_its_prox_is_the_posterior_mean(order):
    prior, v = Constellation(order), torch.randn(2, 50, dtype=torch.complex128)
    apart = abs(prior.points - prior.points[:, None])
    first, second = np.nonzero(np.isclose(apart, apart[apart > 0].min()))
    assert ((prior.labels()[first] != prior.labels()[second]).sum(1) == 1).all()
    assert np.mean(abs(prior.points) ** 2) == pytest.approx(1)
    for odds in (np.ones(order), np.arange(1.0, order + 1)):
        weights = odds * np.exp(-(abs(v.numpy()[..., None] - prior.points) ** 2) / 0.1)
        own = prior if odds[1] == 1 else Constellation(points=prior.points, probabilities=odds)
        found = own.prox(v, torch.tensor(0.05, dtype=torch.float64))
        np.testing.assert_allclose(found, weights @ prior.points / weights.sum(-1), atol=1e-9)
    with pytest.raises(InputError, match="square QAM"):
        Constellation(32)


@pytest.mark.slow
def test_the_scores_of_a_linear_link_are_the_textbooks():
    linear = {
        "physics.gamma": 0,
        "physics.power_dbm": 10,
        "data.test_size": 32,
        "data.fine_steps": 1,
    }
    linear |= {f"evaluation.baselines.{name}": None for name in ("dbp_fine", "dbp_same_cost")}
    row = paladmm.evaluate("link", linear)["Dispersion compensation"]
    snr = 10 ** (FiberLink(power_dbm=10).own_snr_db / 10)
    tail = scipy.special.ndtr(-math.sqrt(snr / 5))
    assert row["ser"] == pytest.approx(1 - (1 - 1.5 * tail) ** 2, abs=2 * row["ser_ci95"])
    assert row["ber"] == pytest.approx(0.75 * tail, abs=2 * row["ber_ci95"])
    assert row["q2"] == pytest.approx(20 * math.log10(-scipy.special.ndtri(row["ber"])))
    assert row["gmi"] == pytest.approx(3.72, abs=0.04)  # of Gray 16-QAM at 12.9 dB


@pytest.mark.slow
def test_a_capture_cut_from_a_stream_has_no_errors_at_the_seams(cli):
    model, x = paladmm.load("link"), qam_symbols(1, 6000)
    fine = FiberLink(power_dbm=model.physics.power_dbm, steps=100, oversampling=4)
    np.savetxt("y.csv", simulate(fine, x, 23.0, seed=0)[0, :, 1000:11002].T.numpy(), delimiter=",")
    sent = x[0, :, 500:5501]
    assert cli("restore", "y.csv", "-m", "link", "-o", "x.npy", "--plot")[0] == 0
    assert cli("restore", "y.csv", "-m", "link", "-o", "bits.npy", "--bits")[0] == 0
    found = torch.from_numpy(np.load("x.npy"))
    assert found.shape == (2, 5001) and (DECIDE(found) != DECIDE(sent))[:, 48:-48].sum() <= 2
    assert np.array_equal(np.load("bits.npy"), model.prior.bits(found))


@pytest.mark.slow
def test_pilots_give_the_dispersion_gamma_and_the_polarisations_rotation():
    truth = FiberLink(beta2=-19.5, gamma=1.15, rotation=[0.5, -0.9, 0.3], steps=60, oversampling=4)
    x = qam_symbols(1, 2048)
    y = simulate(truth, x, truth.own_snr_db, seed=0) * np.exp(2j)
    found = paladmm.calibrate("link", y, x[..., :512], fit="beta2,gamma,phase,rotation")
    assert found.values["beta2"] == pytest.approx(-19.5, rel=0.005)
    assert found.values["gamma"] == pytest.approx(1.15, rel=0.03)
    assert (DECIDE(found.model.restore(y)) != DECIDE(x)).float().mean() < 5e-3


@pytest.mark.slow
def test_the_model_gains_on_opticommpys_own_waveform(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["with_opticommpy.py", "4096"])
    runpy.run_path(str(ROOT / "examples" / "with_opticommpy.py"), run_name="__main__")
    perfect, real = re.findall(
        r"back-propagation (\S+), DU-PA-LADMM (\S+)", capsys.readouterr().out
    )
    for theirs, ours in (map(float, perfect), map(float, real)):
        assert 0.008 < theirs < 0.018 and ours < theirs / 6  # so few symbols leave the ratio loose


def test_a_chain_of_spans_has_the_noise_of_all_its_amplifiers():
    link = FiberLink(length=100, spans=4, gamma=0, power_dbm=0, steps=1)
    batch = paladmm.SymbolDataModule(link, fine_steps=1).batch(paladmm.Split.TEST, range(4))
    noise = (link.initial_estimate(batch.y) - batch.x).abs().square().mean()
    one_span = FiberLink(length=100, power_dbm=0).own_snr_db
    assert noise == pytest.approx(4 * 10 ** (-one_span / 10), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("power", [8, 10, 12])
def test_at_low_powers_the_model_is_no_worse_than_back_propagation(power):
    link, sent = FiberLink(power_dbm=power), qam_symbols(16, 1024)
    fine = FiberLink(power_dbm=power, steps=48, oversampling=4)
    y, decide = simulate(fine, sent, link.own_snr_db, seed=0), Constellation().decide
    ours, theirs = (
        (decide(found) != decide(sent)).float().mean()
        for found in (paladmm.load("link", physics=link).restore(y), fine.initial_estimate(y))
    )
    assert ours < theirs + 2 * (theirs / sent.numel()) ** 0.5  # within the count's own spread


def test_knots_change_a_schedule_only_below_them():
    y = FiberLink()(qam_symbols(1, 64))
    plain, bent = (paladmm.Schedule(9, 2, 1, 0.1, iterations=3, snr_knots=k) for k in ([], [17.0]))
    bent.knot_slopes.data.normal_(0, 0.1)
    for power, is_same in ((16, True), (12, False)):
        link = FiberLink(power_dbm=power)
        found = (paladmm.solve(link, Constellation(), schedule, y).x for schedule in (plain, bent))
        assert torch.equal(*found) == is_same
