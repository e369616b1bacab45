"""`paladmm.fit`, on physics and data as people have them."""

import functools
import json
import logging
import threading
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml
from torch.utils.data import DataLoader, TensorDataset

import paladmm
from paladmm import InputError
from paladmm.models._solving import pose_for

from ..support import QUICK_FIT, layered, same_weights

pytestmark = pytest.mark.usefixtures("blank_figures")
SIGNALS = layered(120)
MIXING = np.exp(-((np.arange(24)[:, None] - np.linspace(0, 23, 10)) ** 2) / 8)
OURS, MEAN, LBFGS = "DU-PA-LADMM", "Training mean", "L-BFGS, Gaussian prior"


def blur(x):
    return 1e5 * (x / 1e-9).log() @ torch.from_numpy(MIXING).to(x)


def _fit(physics=blur, signals=SIGNALS, *others, overrides=(), **options):
    options = options if others or "sigma" in options else {"snr_db": 40} | options
    return paladmm.fit(physics, signals, *others, overrides=[*QUICK_FIT, *overrides], **options)


def _error(run, label=OURS):
    return run.results[label]["relative_mse"]


@functools.cache
def _plain():
    return _fit()


def _measure(x, level=0.01):
    clean = blur(torch.as_tensor(x).float())
    return clean + level * clean.square().mean(1, True).sqrt() * torch.randn_like(clean)


@pytest.mark.slow
def test_the_learned_prior_beats_the_rivals_with_no_setting_and_in_few_gradients(capsys):
    run = paladmm.fit(
        blur, layered(400), snr_db=40, overrides=["logger=csv", "training.replays=80"]
    )
    assert set(run.results) == {MEAN, "Ridge regression", LBFGS, "PA-LADMM", OURS}
    assert _error(run) < 0.7 * _error(run, LBFGS) < 0.7 * _error(run, "Ridge regression")
    assert run.results[OURS]["pde_solves"] <= 64 and run.results[LBFGS]["pde_solves"] == 400
    assert _error(run, "PA-LADMM") == pytest.approx(_error(run, LBFGS), rel=0.02)


@pytest.mark.slow
def test_what_was_chosen_is_printed_as_settings_that_give_the_same_model(cli):
    Path("physics.py").write_text(
        "class Blur:\n  def forward(self, x):\n    return x.log().cumsum(1)[:, ::3]"
    )
    Path("own.yaml").write_text(
        "physics: {_target_: 'physics.py:Blur'}\ndata: {clean: x.npy, snr_db: 50}"
    )
    np.save("x.npy", SIGNALS * 1e9)
    code, output, _ = cli("train", "experiment=own.yaml", *QUICK_FIT, "out=first")
    chosen = next(line for line in output.splitlines() if "from the data" in line).split()[4:]
    assert code == 0 and "solver.positive=log" in chosen
    assert (
        "from the data"
        not in cli("train", "experiment=own.yaml", *QUICK_FIT, *chosen, "out=again")[1]
    )
    assert same_weights("first/best.ckpt", "again/best.ckpt")
    assert cli("eval", "ckpt=first", "--trust", "out=eval")[0] == 0
    assert Path("eval/results.json").read_text() == Path("first/results.json").read_text()
    assert cli("simulate", "x.npy", "-m", "first", "--trust", "-o", "y.npy")[0] == 0
    np.save("y.npy", np.where(np.arange(8) == 3, np.nan, np.load("y.npy")))
    assert cli("restore", "y.npy", "-m", "first", "--trust", "-o", "found.npy", "--plot")[0] == 0
    assert np.std(np.load("found.npy") - 1e9 * SIGNALS) < 0.6 * np.std(1e9 * SIGNALS)
    for words in (
        ["prior=l1"],
        ["solver.l_x=3"],
        ["solver=exact"],
        ["preset=plain"],
        ["++solver.snr_knots=[10]"],
    ):
        config = yaml.safe_load(cli("train", "experiment=own.yaml", "--cfg", *words)[1])
        assert config["prior"] == {"_target_": "paladmm.L1"} and not config["solver"]["metric"]


@pytest.mark.parametrize(("of_x", "of_y"), [(1e-16, 1e-30), (1e20, 1e15)])
@pytest.mark.slow
def test_the_units_do_not_matter(of_x, of_y):
    run = _fit(lambda x: of_y * blur(x / of_x), SIGNALS * of_x)
    for label in run.results:
        assert _error(run, label) == pytest.approx(_error(_plain(), label), rel=0.05)


class InNumpy:
    def __init__(self):
        self.lock = threading.Lock()  # it cannot be copied

    def forward(self, x):
        return 1e5 * np.log(x.astype(float) / 1e-9) @ MIXING


class WithVjp(InNumpy):
    def vjp(self, x, v):
        return 1e5 * v @ MIXING.T / x


class WithGradient(InNumpy):
    def gradient(self, x, y):
        return 1e5 * (self.forward(x) - y) @ MIXING.T / x


class Subclass(paladmm.Physics):
    forward, vjp = InNumpy.forward, WithVjp.vjp


@pytest.mark.parametrize(
    "given",
    [
        {"physics": WithVjp()},
        {"physics": WithGradient()},
        {"physics": Subclass()},
        {"physics": InNumpy().forward, "vjp": WithVjp().vjp},
    ],
    ids=["vjp", "gradient", "subclass", "functions"],
)
@pytest.mark.slow
def test_a_numpy_solver_does_as_well_as_its_pytorch_twin(given):
    assert _error(_fit(**given)) == pytest.approx(_error(_plain()), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"physics": InNumpy()}, "give the physics vjp"),
        ({"physics": InNumpy().forward, "vjp": lambda x, v: 2e5 * v @ MIXING.T / x}, "2 times"),
        ({"physics": lambda x: x.sum()}, "one array with a row"),
        ({"signals": np.ones((40, 24))}, "form only 1 independent group"),
        ({"signals": np.full((40, 24), np.nan)}, "NaN"),
        ({"snr_db": None}, "give snr_db or sigma"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(1, 7\)"),
        ({"overrides": ["solver.newton=true"]}, "solver.newton needs"),
        ({"sigma": -1.0}, "sigma must be above 0"),
        ({"overrides": ["training.symmetries=[spin]"]}, "training.symmetries"),
    ],
)
def test_what_cannot_work_is_refused_before_a_folder_is_made(arguments, cause):
    with pytest.raises(InputError, match=cause):
        _fit(**arguments)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_missing_reading_may_be_nan_masked_or_in_a_mask():
    model, y = _plain().model, _measure(SIGNALS[:8])
    present = torch.rand(y.shape) > 0.15
    spoilt = y.where(present, 1e9)
    found = model.solve(y.where(present, torch.nan)).x
    assert torch.equal(model.solve(spoilt, mask=present).x, found)
    assert torch.equal(model.solve(np.ma.array(spoilt.numpy(), mask=~present.numpy())).x, found)
    assert np.std(found.numpy() - SIGNALS[:8]) < 0.6 * np.std(SIGNALS)
    with pytest.raises(InputError, match="takes no missing readings"):
        paladmm.load("fiber").restore(np.ma.array(np.ones((1, 256), complex), mask=np.eye(1, 256)))


@pytest.mark.slow
def test_a_sigma_for_each_reading_keeps_a_bad_one_from_doing_harm():
    sigma = np.where(np.arange(10) == 4, 1e7, 3e3)
    run, clean = _fit(sigma=sigma), blur(torch.tensor(SIGNALS[:16]))
    y = clean + torch.tensor(sigma) * torch.randn_like(clean)
    assert _error(run) < 0.3 and np.std(run.model.restore(y).numpy() - SIGNALS[:16]) < 0.5 * np.std(
        SIGNALS
    )
    told, untold = (
        _plain().model.solve(y, sigma=s).x.numpy() - SIGNALS[:16] for s in (sigma, None)
    )
    assert np.std(told) < 0.5 * np.std(untold)


@pytest.mark.slow
def test_pairs_of_integer_counts_with_gaps_and_an_offset_that_the_physics_lacks():
    def counts(x):
        return 2e3 * (x / 1e-9) @ torch.from_numpy(MIXING).to(x)

    y = np.random.default_rng(0).poisson(counts(torch.tensor(SIGNALS)).numpy()) + 9000
    run = _fit(
        counts, SIGNALS, np.ma.array(y, mask=np.random.default_rng(1).random(y.shape) < 0.05)
    )
    assert _error(run) < 0.3 * _error(run, MEAN)
    assert np.std(run.model.restore(y[:16]).numpy() - SIGNALS[:16]) < 0.5 * np.std(SIGNALS)


def test_restore_warns_of_a_misfit_far_above_the_noise_and_only_then(recwarn):
    _plain().model.restore(_measure(SIGNALS[:8]))
    assert not recwarn
    with pytest.warns(paladmm.FitWarning, match="times the noise"):
        _plain().model.restore(_measure(SIGNALS[:8], level=1.0))


@pytest.mark.slow
def test_a_model_that_loses_to_the_mean_fails_and_a_stronger_rival_is_named(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("paladmm"), "propagate", True)
    with pytest.raises(InputError, match="worse than guessing the training mean"):
        paladmm.fit(
            lambda x: x[:, ::4],
            1e9 * SIGNALS + 30,
            snr_db=40,
            out="run",
            overrides=["prior=l1", "logger=csv", "trainer.max_epochs=1", "solver.iterations=3"],
        )
    assert json.loads(Path("run/status.json").read_text())["status"] == "failed"
    assert "Ridge regression beats the trained model" in caplog.text


@pytest.mark.slow
def test_it_says_when_a_setting_turns_it_into_the_papers_iteration(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("paladmm"), "propagate", True)
    words = ["logger=csv", "trainer.max_epochs=1", "evaluation.baselines.gd=null", "solver.rho=0.2"]
    words += ["++evaluation.baselines.lbfgs.iterations=2"]
    for confirmed in (["preset=plain"], []):
        assert "is set" not in caplog.text
        run = paladmm.fit(
            torch.tanh, torch.randn(40, 4).relu() / 9, snr_db=40, overrides=words + confirmed
        )
        assert isinstance(run.model.prior, paladmm.L1)
    assert "solver.rho is set, so this trains the paper's plain ADMM" in caplog.text


def _smooth(*shape):
    values = torch.randn(100, *shape)
    for axis in range(1, len(shape) + 1):
        values = values + values.roll(1, axis) * (shape[axis - 1] > 4)
    return values


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.complex(_smooth(14), _smooth(14)),
        lambda: torch.stack([1e-12 * (_smooth(7, 9) / 4).exp(), 1e6 * _smooth(7, 9)], 1),
        lambda: torch.stack([300 + _smooth(13), 1e-3 * _smooth(13)], -1),
        lambda: _smooth(5, 6, 7),
        lambda: torch.rand(100, 3) * torch.tensor([1e-9, 1.0, 1e9]),
        lambda: _smooth(35, 33).relu(),
    ],
    ids=["complex", "two stiff fields", "fields last", "three axes", "parameters", "zeros"],
)
@pytest.mark.slow
def test_any_kind_of_signal(make):
    signals = make()
    size = signals.abs().mean(0)
    run = _fit(lambda x: (x / size + 0.1 * (x / size).roll(1, 1)).flatten(1), signals, snr_db=70)
    assert _error(run) < 0.2 * _error(run, MEAN)
    found = run.model.solve(run.model.physics(signals[:2])).x
    assert found.shape == signals[:2].shape and found.dtype == signals.dtype
    assert signals.is_complex() or signals.min() < 0 or found.min() >= 0


@pytest.mark.slow
def test_a_run_opens_evaluates_and_resumes_with_the_users_own_function():
    fixed = ["training.decay=false", "training.stores=2"]  # both would follow the planned epochs
    whole = _fit(overrides=["trainer.max_epochs=2", *fixed], out="whole")
    _fit(overrides=fixed, out="half")
    paladmm.fit(blur, None, out="half", resume=True, overrides={"trainer.max_epochs": 2})
    assert same_weights("whole/last.ckpt", "half/last.ckpt")
    with pytest.raises(InputError, match="physics="):
        paladmm.load("whole", trust=True)
    y = _measure(SIGNALS[:4])
    assert torch.equal(paladmm.load("whole", physics=blur).solve(y).x, whole.model.solve(y).x)
    assert paladmm.evaluate("whole", physics=blur) == whole.results


def _train_on(model, *parts):
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(paladmm.UnrolledModule(model, prior_lr=1e-3), DataLoader(TensorDataset(*parts), 8))
    return trainer.callback_metrics["train/loss"].item()


@pytest.mark.parametrize("kind", [torch.bool, torch.uint8, torch.float32])
def test_a_batchs_third_part_is_a_mask_if_it_looks_like_one(kind):
    def model():
        return paladmm.Model(
            torch.tanh, paladmm.L1(), paladmm.Schedule(2, 1, 1, 0.01, iterations=3)
        )

    x = torch.randn(16, 6) / 2
    present = torch.rand(16, 6) > 0.2
    masked = _train_on(model(), x, x.tanh().where(present, 50), present.to(kind))
    assert masked == _train_on(model(), x, x.tanh().where(present, torch.nan)) < 1


@pytest.mark.parametrize("shape", [(16,), (16, 1)])
def test_labels_are_not_taken_for_measurements(shape):
    model = paladmm.Model(torch.tanh, paladmm.L1(), paladmm.Schedule(2, 1, 1, iterations=2))
    with pytest.raises(InputError, match=r"\(x, label\)"):
        _train_on(model, torch.randn(16, 6), torch.randint(9, shape))


@pytest.mark.slow
def test_a_fitted_model_trains_on_under_an_ordinary_trainer():
    model = _fit().model
    model.geometry.is_learned, before = True, model.prior.output.weight.clone()
    assert np.isfinite(_train_on(model, torch.tensor(SIGNALS[:16]), _measure(SIGNALS[:16])))
    assert not torch.equal(before, model.prior.output.weight)


@pytest.mark.slow
def test_the_metric_follows_each_samples_noise():
    """At one SNR, a faint signal has far less noise, and must not set the others' steps."""
    signals = torch.randn(200, 6) * torch.logspace(-3, 0, 200)[torch.randperm(200), None]
    matrix, few = torch.randn(6, 14) / 4, ["solver.iterations=16", "solver.learned=false"]
    run = _fit(lambda x: x @ matrix, signals, overrides=few)
    assert _error(run) < 1e-3 * _error(run, MEAN)
    truth = signals[signals.norm(dim=1).argsort()[100:]]
    for sigma in (1e-2, 1e-5):
        y = truth @ matrix + sigma * torch.randn(100, 14)
        assert (run.model.solve(y, sigma=sigma).x - truth).abs().median() < 3 * sigma


@pytest.mark.slow
def test_a_complex_physics_keeps_its_metric_when_a_channel_dies():
    def waves(x):
        return torch.fft.fft(x * 1e9)[:, 1:11]

    model, y = _fit(waves).model, waves(torch.from_numpy(SIGNALS[:1]))
    whole, partial = (
        model.geometry.curvature(pose_for(model, readings)).metric.metrics[0].values.sum()
        for readings in (y, y.where(torch.arange(10) < 9, torch.nan))
    )
    assert 0.7 < partial / whole < 1.5


@pytest.mark.slow
def test_it_trains_in_double_precision():
    run = _fit(overrides=["+trainer.precision=64-true"])
    assert _error(run) == pytest.approx(_error(_plain()), rel=0.1)
    assert paladmm.load(run.folder, physics=blur).schedule.log_rho.dtype == torch.float64


@pytest.mark.parametrize("prior", [[], ["preset=plain", "evaluation.baselines.gd=null"]])
@pytest.mark.slow
def test_a_users_baseline_is_handed_the_readings_themselves(prior):
    Path("mine.py").write_text(
        "import paladmm\ndef halve(context):\n"
        "  return paladmm.Method('Half', lambda p, _: [p.y / 2, p.x0 - p.gradient(p.x0) / 4])"
    )
    words = [*prior, "++evaluation.baselines.mine._target_=mine.py:halve", "logger=csv"]
    words += ["trainer.max_epochs=1", "solver.iterations=12", "++training.replays=2"]
    sigma = np.linspace(0.01, 0.02, 6)
    run = paladmm.fit(lambda x: 2 * x, torch.randn(80, 6), sigma=sigma, overrides=words)
    assert run.results["Half"]["mse"] < 2e-4


@pytest.mark.slow
def test_a_physics_that_cannot_be_copied_is_not_left_frozen():
    class Locked(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.lock, self.gain = threading.Lock(), torch.nn.Parameter(torch.ones(()))

        def forward(self, x):
            return self.gain * blur(x)

    _fit(physics := Locked())
    assert physics.training and physics.gain.requires_grad and physics.gain.grad is None


@pytest.mark.slow
def test_the_table_names_its_solvers_for_what_they_are_and_results_json_keeps_its_keys():
    run = _fit(overrides=["solver.learned=true"])
    table = (run.folder / "results.md").read_text()
    assert "Quasi-Newton, untrained" in table and "Quasi-Newton + learned ADMM" in table
    assert "PA-LADMM" not in table + (run.folder / "results.tex").read_text()
    assert {"PA-LADMM", OURS} <= json.loads((run.folder / "results.json").read_text()).keys()


@pytest.mark.parametrize("is_shown", [True, False])
def test_the_survey_shows_its_progress_unless_told_not_to(is_shown, capsys):
    words = [*QUICK_FIT, f"trainer.enable_progress_bar={is_shown}", "+trainer.fast_dev_run=true"]
    paladmm.fit(blur, SIGNALS, snr_db=40, overrides=words)
    errors = capsys.readouterr().err
    assert ("survey: probing" in errors) == ("survey: trial 1" in errors) == is_shown


def test_a_failed_validation_sample_does_not_raise_the_usual_misfit(monkeypatch):
    misfits = torch.tensor([1.25, torch.inf, torch.nan])
    monkeypatch.setattr("paladmm.training._reviewing.misfits_over_noise", lambda *_: misfits)
    run = paladmm.fit(blur, SIGNALS, snr_db=40, overrides=QUICK_FIT)
    assert run.model.domain.usual_misfit == 1.25
