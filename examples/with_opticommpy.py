"""OptiCommPy's transmitter and channel, and paladmm as the receiver.

python examples/with_opticommpy.py [SYMBOLS]
"""

import sys

import numpy as np
import scipy.signal
import torch
from optic.models.channels import manakovSSF
from optic.models.devices import edfa
from optic.models.tx import simpleWDMTx
from optic.utils import parameters

import paladmm

SAMPLES, RATE, CARRIER = 8, 32e9, 299_792_458 / 1550e-9
EDGE = 128  # symbols at each end, where the transmitter's filter starts and stops


def settings(**values: object) -> parameters:
    bundle = parameters()
    vars(bundle).update(values, prgsBar=False, seed=1, Fc=CARRIER)
    return bundle


def transmit(symbols: int, power_dbm: float) -> tuple[torch.Tensor, torch.Tensor]:
    """The symbols that were sent, and the received field at two samples a symbol."""
    pulses = {"pulseRollOff": 0.1, "nFilterTaps": 1024, "SpS": SAMPLES, "Rs": RATE}
    signal = {"M": 16, "nBits": 4 * symbols, "nChannels": 1, "nPolModes": 2}
    field, sent, _ = simpleWDMTx(settings(**pulses, **signal, powerPerChannel=power_dbm))
    dispersion = 21.7e-24 * 2 * np.pi * CARRIER**2 / 299_792.458  # D, from β₂
    fiber = {"Ltotal": 230, "Lspan": 230, "alpha": 0.2, "D": dispersion, "gamma": 1.3}
    # With a seed, manakovSSF's own amplifier gives both polarisations the same noise.
    field = manakovSSF(field, settings(Fs=SAMPLES * RATE, amp=None, **fiber))
    field = edfa(field, settings(Fs=SAMPLES * RATE, G=230 * 0.2, NF=5))
    received = scipy.signal.resample(field, 2 * symbols)
    return tuple(torch.tensor(part.T[None]).cfloat() for part in (sent[..., 0], received))


def error_rate(estimate: torch.Tensor, sent: torch.Tensor) -> float:
    decide = paladmm.Constellation(16).decide
    return (decide(estimate) != decide(sent))[..., EDGE:-EDGE].float().mean().item()


def back_propagate(y: torch.Tensor, sent: torch.Tensor, power_dbm: float) -> float:
    """With fine steps, and the share of γ and the gain that do best on this very capture."""
    rates = []
    for share in (0.85, 0.9, 0.95, 1.0):
        link = paladmm.FiberLink(power_dbm=power_dbm, gamma=1.3 * share, steps=96, oversampling=4)
        found = link.initial_estimate(y)
        rates.append(error_rate(found * sent.norm() ** 2 / (sent.conj() * found).sum(), sent))
    return min(rates)


def receive(power_dbm: float) -> tuple[paladmm.Model, torch.Tensor, torch.Tensor]:
    """A capture, and a model with its delay and phase, which 1,024 pilot symbols give."""
    sent, y = transmit(int(sys.argv[1]) if sys.argv[1:] else 2**14, power_dbm)
    model = paladmm.load("link", physics=paladmm.FiberLink(power_dbm=power_dbm))
    return paladmm.calibrate(model, y, sent[..., :1024], fit=["delay", "phase"]).model, sent, y


model, sent, y = receive(15.0)
rate = back_propagate(model.receiver.undo(y), sent, 15.0)
print(f"Back-propagation at 15 dBm: symbol error rate {rate:.2e}")

model, sent, y = receive(15.5)
print(f"DU-PA-LADMM at 15.5 dBm: symbol error rate {error_rate(model.restore(y), sent):.2e}")
