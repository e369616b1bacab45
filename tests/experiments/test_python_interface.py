"""Training and evaluating from Python, and under the user's own Trainer."""

import json
import os
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml
from torch.utils.data import DataLoader, TensorDataset

import paladmm
from paladmm.physics._base import simulate
from paladmm.training.experiments._overrides import as_words

from ..support import ROOT, TINY_FIBER, run_python, same_weights, sparse_signals

TINY = {
    "evaluation": "basic",
    "evaluation.mse_per_entry": True,
    "evaluation.baselines.gd": None,
    "logger": "csv",
    "solver.iterations": 4,
    "trainer.max_epochs": 3,
    "data": {
        "train_size": 21,
        "batch_size": 10,
        "val_size": 9,
        "test_size": 8,
        "eval_batch_size": 4,
    },
}


@pytest.mark.slow
def test_train_and_evaluate_do_what_the_commands_do_again_and_again(finished_run):
    before = torch.get_rng_state()
    for out, overrides in (("a", TINY), (Path("b"), TINY_FIBER)):
        run = paladmm.train("fiber", overrides, out=out)
        assert run.metrics == json.loads((finished_run / "metrics.json").read_text())
        assert same_weights(run.folder / "best.ckpt", finished_run / "best.ckpt")
        assert torch.equal(run.model.schedule.log_rho, paladmm.load(out).schedule.log_rho)
    assert torch.equal(torch.get_rng_state(), before)
    assert paladmm.evaluate("a/best.ckpt") == run.results
    noisier = paladmm.evaluate("a", {"data.snr_db": 5}, out="noisier")
    assert noisier.metrics["test/mse"] > 2 * run.metrics["test/mse"]
    assert noisier == json.loads(Path("noisier/results.json").read_text())
    assert len(paladmm.train(overrides={"trainer.max_epochs": 4}, resume="a").history) == 4
    with pytest.raises(paladmm.InputError, match="did you mean iterations"):
        paladmm.train("fiber", {"solver.iteratons": 3})


def _loaders(physics, x):
    pairs = TensorDataset(x, simulate(physics, x, 20.0, seed=0))
    return DataLoader(pairs, 8), DataLoader(pairs, 16)


def _module(physics=None):
    schedule = paladmm.Schedule(30, 10, 8, iterations=4, train_lam=True)
    model = paladmm.Model(physics or paladmm.Fiber(gamma=1.5), paladmm.RadialShrinkage(4), schedule)
    return paladmm.UnrolledModule(model, lr=0.02, decay=False)


def _trainer(epochs, *callbacks):
    logger = pl.loggers.CSVLogger("logs")
    return pl.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=logger,
        callbacks=list(callbacks),
        log_every_n_steps=1,
    )


@pytest.mark.slow
def test_the_module_works_under_an_ordinary_trainer(cli):
    module, x = _module(), sparse_signals(16)
    loaders, best = (
        _loaders(module.model.physics, x),
        pl.callbacks.ModelCheckpoint(monitor="val/loss"),
    )
    stopper = pl.callbacks.EarlyStopping("val/loss", min_delta=9, patience=2)
    trainer = _trainer(9, best, stopper, pl.callbacks.LearningRateMonitor())
    trainer.fit(module, *loaders)
    assert trainer.current_epoch == 3
    assert {"train/loss", "val/mse", "schedule/l_x/0"} <= set(trainer.callback_metrics)

    y = loaders[0].dataset.tensors[1]
    opened = paladmm.UnrolledModule.load_from_checkpoint(best.best_model_path)
    assert opened.hparams.lr == 0.02 and opened.model.physics.gamma == 1.5
    for model in (opened.model, paladmm.load(best.best_model_path)):
        assert torch.equal(model.restore(y), module.model.restore(y))

    resumed, whole = _module(), _module()
    _trainer(5).fit(resumed, *loaders, ckpt_path=best.best_model_path)
    _trainer(5).fit(whole, *loaders)
    assert torch.equal(resumed.model.restore(y), whole.model.restore(y))


@pytest.mark.slow
def test_our_datamodules_take_keywords_and_their_checkpoint_can_be_evaluated():
    module = _module()
    x = sparse_signals(30)
    sparse = paladmm.SparseDataModule(module.model.physics, train_size=16, val_size=8, test_size=8)
    for data in (paladmm.ArrayDataModule(module.model.physics, clean=x, snr_db=20), sparse):
        trainer = _trainer(1)
        trainer.fit(module, data)
    (tested,) = trainer.test(module, data)
    found = paladmm.evaluate(trainer.checkpoint_callback.best_model_path)
    assert found.metrics["test/mse"] == pytest.approx(tested["test/mse"], rel=1e-5)
    with pytest.raises(paladmm.InputError, match="did you mean sparsity"):
        paladmm.SparseDataModule(module.model.physics, sparsty=3)


def test_opening_a_trainers_checkpoint_runs_no_code_from_it():
    physics = torch.nn.Softsign()
    trainer = _trainer(1)
    trainer.fit(
        _module(physics),
        *_loaders(
            paladmm.Model(physics, paladmm.L1(), paladmm.Schedule(1, 1, 1)).physics,
            torch.randn(8, 5),
        ),
    )
    path = trainer.checkpoint_callback.best_model_path
    for opener in (paladmm.load, paladmm.UnrolledModule.load_from_checkpoint):
        with pytest.raises(paladmm.InputError, match="trust=True"):
            opener(path)
        assert opener(path, physics=physics) and opener(path, trust=True)
    content = torch.load(path, weights_only=True)
    content["hyper_parameters"]["_instantiator"] = "this.s"
    torch.save(content, "edited.ckpt")
    opened = paladmm.UnrolledModule.load_from_checkpoint("edited.ckpt", physics=physics)
    assert opened.hparams.lr == 0.02 and "this" not in sys.modules  # a module with a side effect


@pytest.mark.slow
def test_the_notebook_trains_plots_and_restores(monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(tmp_path))
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    nbclient.execute(notebook, os.getcwd(), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert float(re.search(r"Squared error: ([\d.]+)", str(outputs))[1]) < 0.5


@pytest.mark.parametrize("experiment", ["fiber", "photo", "impedance"])
def test_every_key_that_cfg_prints_can_be_set(experiment, cli):
    printed = cli("train", f"experiment={experiment}", "--cfg")[1]
    sections = {name: v for name, v in yaml.safe_load(printed).items() if isinstance(v, dict)}
    values = {f"{name}.{key}": v for name in sections for key, v in sections[name].items()}
    words = [word.lstrip("+") for word in as_words(values, ())]
    assert cli("train", f"experiment={experiment}", "--cfg", *words)[1] == printed


_SNAPSHOTS = """
import os, signal, sys, torch, paladmm
from paladmm.base import _memory
paladmm.train, paladmm.evaluate  # what the libraries do as they are imported is their own affair
_memory._call = lambda *arguments: sys.exit("the allocator was tuned")

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    variables = {k: v for k, v in os.environ.items() if k.startswith(("WANDB_E", "HYDRA", "PL_"))}
    return list(sys.path), handlers, variables, torch.get_rng_state().tolist()

before = state()
words = ["logger=wandb", "trainer.max_epochs=1", "training.replays=2", "solver.iterations=8"]
paladmm.train("own/own.yaml", words, out="run")
paladmm.evaluate("run", trust=True)
assert state() == before
del sys.modules["beside"]
paladmm.load("run", trust=True).solve(torch.ones(1, 4))
assert state() == before
"""


@pytest.mark.slow
def test_a_call_leaves_the_process_as_it_was_and_a_file_still_imports_its_neighbour():
    Path("own").mkdir()
    Path("own/beside.py").write_text("GAIN = 2")
    Path("own/gain.py").write_text(
        "class Gain:\n  def forward(self, x):\n    import beside\n    return beside.GAIN * x"
    )
    Path("own/own.yaml").write_text(
        "physics: {_target_: 'gain.py:Gain'}\ndata: {clean: x.npy, snr_db: 30}"
    )
    np.save("own/x.npy", torch.randn(40, 4).numpy())
    run_python("-c", _SNAPSHOTS)
