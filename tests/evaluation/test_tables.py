"""Labels stay text in Markdown, LaTeX, CSV and figures, and the best value is marked."""

import csv
import dataclasses
from pathlib import Path

import pytest
from matplotlib.colors import to_hex

import paladmm
from paladmm.evaluation._figures import render
from paladmm.evaluation._method import Method, Scored, trained_method
from paladmm.evaluation._plots import convergence_figure, schedule_figure, styles_of
from paladmm.evaluation._score import find_scores
from paladmm.evaluation._tables import Table, results_table, write_sheet

SCORES = find_scores(["psnr", "mse"], False)


def test_latex_marks_the_best_of_each_column_but_no_oracle():
    rows = {"a": {"psnr": 20, "mse": 1}, "b": {"psnr": 30, "mse": 2}, "c": {"psnr": 40, "mse": 0}}
    latex = results_table(rows, SCORES, oracles=["c"]).as_latex()
    assert latex.count("textbf") == 2 and r"\textbf{30.00}" in latex and r"\textbf{1.00}" in latex


@pytest.mark.parametrize(
    ("label", "latex", "markdown"),
    [
        ("my_net 50% & #1", r"my\_net 50\% \& \#1", "my_net 50% & #1"),
        ("[1] a|b\nc", r"{[}1] a\textbar{}b c", r"[1] a\|b c"),
        (r"$\input{x}$", r"\$\textbackslash{}input\{x\}\$", r"\$\\input{x}\$"),
        ("λ=1e-3 \x01", r"$\lambda$=1e-3", "λ=1e-3"),
        ("F(x̂)", r"F($\hat{x}$)", "F(x̂)"),
        ("007", "007", "007"),
    ],
)
def test_a_label_stays_text(label, latex, markdown):
    table = Table(["Method"], [[label]])
    assert latex in table.as_latex() and markdown in table.as_markdown()


def test_a_spreadsheet_gets_no_formula_but_keeps_its_numbers():
    cells = ["=2+3", "@x", "+a", "-1+cmd", " =1", "\tx", "-1e-3", -2.5, "a=b"]
    write_sheet(Path("t.csv"), [{"=key": cell} for cell in cells])
    with open("t.csv", newline="") as file:
        found = [row["'=key"] for row in csv.DictReader(file)]
    assert found == [f"'{cell}" for cell in cells[:6]] + ["-1e-3", "-2.5", "a=b"]


def test_a_legend_names_every_method_and_hides_no_data():
    labels = ["_first", "$5 and $6", "a long label " * 6, *map(str, range(14))]
    curve = [{"iteration": k, "mse": 1 / (1 + k), "mse_ci95": 0.6} for k in range(3)]
    outcomes = [Scored(Method(k, list), {}, curve[-1], {}, curve, []) for k in labels]
    styles = styles_of([outcome.method for outcome in outcomes])
    figure = convergence_figure(outcomes, styles, "mse", SCORES["mse"], "iteration")
    render(figure)
    (axis,), (legend,) = figure.axes, figure.legends
    assert [text.get_text() for text in legend.get_texts()][:2] == ["_first", r"\$5 and \$6"]
    assert not legend.get_window_extent().overlaps(axis.bbox) and axis.bbox.width > 500
    assert len({to_hex(line.get_color()) for line in axis.lines}) == len(axis.collections) == 17
    assert 0.02 < axis.get_ylim()[0] < 1 / 3 and axis.get_ylim()[1] > 1.6


def test_a_model_and_a_baseline_of_one_title_keep_their_own_rows():
    ours = dataclasses.replace(trained_method(paladmm.load("fiber"), "DU-PA-LADMM"), title="ISTA")
    styles = styles_of([Method("ISTA", list), ours])
    assert [style.title for style in styles.values()] == ["ISTA (this model)", "ISTA"]


def test_a_schedule_may_have_any_names_and_signs():
    values = {f"$p_{k}": [-1.0, 0.0, 1e3 * k] for k in range(7)}
    styles = styles_of([Method("a", list), Method("b", list)])
    figure = schedule_figure({"a": values, "b": {}}, styles)
    render(figure)
    drawn = [axis for axis in figure.axes if axis.lines]
    assert [list(axis.lines[0].get_ydata()) for axis in drawn] == list(values.values())
    assert {axis.get_yscale() for axis in drawn} == {"linear"}
