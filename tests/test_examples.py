"""The examples on other people's solvers, at reduced sizes."""

import re
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import paladmm

from .support import QUICK_FIT, ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("blank_figures")]


def _run(monkeypatch, name, *words):
    monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_two_sensors_beat_each_alone(monkeypatch, capsys):
    _run(monkeypatch, "two_sensors.py", 160, *QUICK_FIT, "solver.iterations=32")
    output = capsys.readouterr().out
    errors = dict(re.findall(r"^(\w+): MSE over variance ([\d.e-]+)", output, re.M))
    assert float(errors["both"]) < 0.5 * min(float(errors["heat"]), float(errors["sound"]))
    assert max(map(float, re.findall(r"([\d.]+) with the model for both", output))) < 0.95
    assert Path("sensors.png").is_file()


def test_a_finite_element_solver_without_autograd_is_fitted(monkeypatch):
    results = _run(monkeypatch, "with_scikit_fem.py", 100, *QUICK_FIT)["run"].results
    assert results["DU-PA-LADMM"]["mse"] < 0.4 * results["Training mean"]["mse"]


def test_waveform_inversion_with_deepwave_finds_the_layer(monkeypatch, capsys):
    _run(monkeypatch, "with_deepwave.py", 4, 20)
    assert float(capsys.readouterr().out.split()[-1]) < 0.6


def test_a_field_survey_through_pygimli_predicts_the_readings_that_were_held_out(shared):
    example = runpy.run_path(str(ROOT / "examples" / "with_pygimli.py"))
    survey = example["ert"].load(str(shared / "data" / "resistivity" / "bedrock.dat"))
    survey["k"] = example["ert"].createGeometricFactors(survey)
    solver = example["forward_solver"](survey, example["cell_mesh"](survey))
    used = np.arange(survey.size()) % 5 > 0
    with warnings.catch_warnings(action="ignore", category=paladmm.FitWarning):
        found = example["with_paladmm"](survey, solver, used)
    errors = np.array(np.log(solver.response(found.x.numpy()) / survey["rhoa"]) / survey["err"])
    assert np.mean(errors[~used] ** 2) < 0.25 and found.iterations <= 12
    assert found.status == paladmm.Status.CONVERGED and found.noise_scale < 0.5


def test_an_external_program_is_fitted_in_workers_and_its_solves_are_kept(monkeypatch):
    found = _run(monkeypatch, "external_program.py", 2)["found"]
    assert found.x["rate"] == pytest.approx(0.8, abs=0.02) and 0.004 < found.std["rate"] < 0.008
    kept = sorted(Path("external-cache").rglob("*.npz"))
    assert _run(monkeypatch, "external_program.py", 1)["found"].x == found.x
    assert sorted(Path("external-cache").rglob("*.npz")) == kept


def test_doubts_about_a_real_walls_constants_widen_its_bars(monkeypatch, shared):
    with warnings.catch_warnings(action="ignore", category=paladmm.FitWarning):
        results = _run(monkeypatch, "heated_wall.py", shared / "data" / "wall" / "wall.csv")
    exact, doubted = results["results"].values()
    assert doubted.std["flux"].mean() > 3 * exact.std["flux"].mean()
    assert np.abs(doubted.x["flux"].numpy() - results["measured"]).mean() < 80
