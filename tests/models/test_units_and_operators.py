"""Results must not depend on the units, nor on how a user's operator is written."""

import functools
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import paladmm
from paladmm.evaluation._tables import format_score

pytestmark = pytest.mark.usefixtures("blank_figures")

OPERATORS = """
import numpy as np, torch, paladmm

def smear(x):
    return 0.6 * x + 0.2 * (x.roll(1, -1) + x.roll(-1, -1))

class Scaled(paladmm.Physics):
    def __init__(self, of_x=1.0, of_y=1.0):
        super().__init__()
        self.of_x, self.of_y = of_x, of_y
    def forward(self, x):
        return self.of_y * smear(x / self.of_x).tanh()

class Plain(paladmm.Physics):
    def forward(self, x):
        return smear(x)

class External(paladmm.Physics):
    def forward(self, x):
        return smear(torch.from_numpy(x.numpy()))
    def gradient(self, x, y):
        return self(self(x.detach()) - y)

class Double(paladmm.Physics):
    def __init__(self):
        super().__init__()
        self.matrix = smear(torch.eye(16, dtype=torch.float64))
    def forward(self, x):
        return x @ self.matrix

class Flow(paladmm.Physics):
    def forward(self, x):
        from torchdiffeq import odeint_adjoint
        times, options = torch.tensor([0.0, 1.0]).to(x), {"step_size": 0.5}
        rate = lambda t, u: smear(u) - u
        return odeint_adjoint(rate, x, times, method="rk4", options=options, adjoint_params=())[1]

class Kink(paladmm.Physics):
    def forward(self, x):
        return smear(x).abs()

class Intensity(paladmm.Physics):
    def forward(self, x):
        return torch.cat([x, smear(x)], 1).square()

class Stuck(Intensity):
    def initial_estimate(self, y):
        return 0 * y[:, :16]
"""
SIGNALS = np.random.default_rng(0).random((60, 16)) * (
    np.random.default_rng(1).random((60, 16)) < 0.3
)


def _train(operator, unit=1.0, signals=SIGNALS, **overrides):
    Path("operators.py").write_text(OPERATORS)
    Path("own.yaml").write_text(f"physics: {{_target_: 'operators.py:{operator}'}}")
    np.save("x.npy", unit * signals)
    small = {"data.clean": "x.npy", "data.snr_db": 30, "data.batch_size": 16, "logger": "csv"}
    small |= {"solver.iterations": 4, "trainer.max_epochs": 3, "training.lr": 0.03}
    small |= {"preset": "plain"}
    return paladmm.train("own.yaml", small | overrides)


@functools.cache
def _errors(of_x, of_y, loss, prior):
    units = {"physics.of_x": of_x, "physics.of_y": of_y}
    run = _train("Scaled", of_x, **units, solver="exact", prior=prior, **{"training.loss": loss})
    assert not any(row["diverged"] for row in run.results.values())
    return [row["mse"] / of_x**2 for row in run.results.values()]


@settings(max_examples=3, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    of_x=st.floats(-9, 9),
    of_y=st.floats(-9, 9),
    loss=st.sampled_from(["mse", "log_mse", "mse_over_noise", "measurement"]),
    prior=st.sampled_from(["l1", "shrinkage"]),
)
@example(-9, -9, "mse", "shrinkage")
@example(9, 9, "mse", "shrinkage")
@example(-9, 9, "mse", "shrinkage")
@example(9, -9, "mse", "shrinkage")
@pytest.mark.slow
def test_training_and_its_table_do_not_depend_on_the_units(of_x, of_y, loss, prior):
    expected = _errors(1.0, 1.0, loss, prior)
    assert _errors(10.0**of_x, 10.0**of_y, loss, prior) == pytest.approx(expected, rel=0.01)


@given(st.floats(-9, 9), st.sampled_from([torch.float32, torch.complex64]))
@pytest.mark.slow
def test_priors_divergence_and_the_check_do_not_depend_on_the_units(decades, dtype):
    unit, v = 10.0**decades, torch.randn(2, 8, 8, dtype=dtype)
    for prior in (paladmm.L1(), paladmm.Wavelet(), paladmm.TotalVariation(iterations=2)):
        scaled = prior.prox(unit * v, torch.tensor(0.3 * unit)) / unit
        assert torch.allclose(scaled, prior.prox(v, torch.tensor(0.3)), atol=1e-4)
    for l_x, status in ((4.0, paladmm.Status.COMPLETED), (1.0, paladmm.Status.DIVERGED)):
        schedule = paladmm.Schedule(l_x, 0.1, 0.1, 0.01 * unit, iterations=8)
        assert (
            paladmm.solve(lambda x: 2 * x, paladmm.L1(), schedule, unit * v).status == status
        ).all()
    assert paladmm.check_physics(lambda x: unit * (x / unit).sin(), unit * v / 3) < 1e-3
    with pytest.raises(paladmm.InputError, match="finite differences"):
        paladmm.check_physics(lambda x: x * (x / unit).detach(), unit * v)


def test_small_and_large_scores_are_shown_in_scientific_notation():
    assert format_score(2.764e-14, 3.1e-15) == "2.76e-14 ± 0.31e-14"
    assert (format_score(3.2e17), format_score(0.0205, 6e-4)) == (
        "3.20e+17",
        "0.0205 ± 0.0006",
    )


@pytest.mark.parametrize("operator", ["External", "Double"])
@pytest.mark.slow
def test_an_operator_outside_autograd_or_in_float64_trains_as_the_plain_one_does(operator):
    expected, run = _train("Plain").results, _train(operator)
    for label, row in run.results.items():
        assert row["mse"] == pytest.approx(expected[label]["mse"], rel=0.02)
    assert paladmm.load(run.folder, trust=True).solve(torch.rand(1, 16)).x.isfinite().all()


@pytest.mark.parametrize(
    ("operator", "solver"), [("Flow", "replay"), ("Kink", "exact"), ("Intensity", "exact")]
)
@pytest.mark.slow
def test_adjoints_kinks_and_intensities_train(operator, solver):
    # Intensities hide the sign, which the paper's iteration from a random start cannot find.
    prior = {"prior": "bounds"} if operator == "Intensity" else {}
    run = _train(operator, solver=solver, **prior)
    assert run.history[-1]["val/loss"] < run.history[0]["val/loss"]
    assert run.metrics["test/mse"] < run.results["PA-LADMM"]["mse"]


def test_a_start_without_a_gradient_is_refused():
    with pytest.raises(paladmm.InputError, match="initial_estimate"):
        _train("Stuck")


@pytest.mark.slow
def test_blank_signals_leave_the_loss_finite():
    run = _train(
        "Plain",
        signals=SIGNALS * (np.arange(60) % 2)[:, None],
        **{"training.loss": "mse_over_noise"},
    )
    assert np.isfinite([row["val/loss"] for row in run.history]).all()
