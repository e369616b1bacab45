"""Tables as Markdown, LaTeX and CSV. A label stays text in each."""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from tabulate import LATEX_ESCAPE_RULES, tabulate

from paladmm.files._atomic import write_csv

from ._means import Summary
from ._score import Score

Results = dict[str, Summary]

_COST_HEADINGS = {"pde_solves": "PDE solves", "seconds": "Seconds a sample", "diverged": "Diverged"}
_PLAIN_RANGE = (1e-4, 1e6)
# A row that starts with [ or * would be read as an option of the line break before it.
_IN_LATEX = LATEX_ESCAPE_RULES | {"|": r"\textbar{}", "[": "{[}", "*": "{*}", "±": r"$\pm$"}
_IN_LATEX |= {"²": "$^2$", "−": "$-$"}
_FORMULA = re.compile(r"\s*[=@]|[\t\r]|\s*[+-](?![\d.]+(e[+-]?\d+)?$)", re.IGNORECASE)


class Best(str):
    """A cell that holds the best value of its column."""


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]

    def as_markdown(self) -> str:
        headings, *rows = (list(map(_for_markdown, row)) for row in (self.headings, *self.rows))
        return tabulate(rows, headings, "github", disable_numparse=True) + "\n"

    def as_latex(self, notes: Sequence[str] = ()) -> str:
        """The notes become comments."""
        headings, *rows = (list(map(_for_latex, row)) for row in (self.headings, *self.rows))
        align = ["left", *["right"] * (len(headings) - 1)]
        table = tabulate(rows, headings, "latex_raw", disable_numparse=True, colalign=align)
        return "\n".join([table, *(f"% {' '.join(note.split())}" for note in notes), ""])


def _for_markdown(cell: str) -> str:
    # An underscore inside a word means nothing to Markdown.
    return re.sub(r"[\\|*`<$]|\[(?=.*\]\()|\b_|_\b", r"\\\g<0>", " ".join(cell.split()))


def _for_latex(cell: str) -> str:
    text = "".join(_IN_LATEX.get(letter) or _greek(letter) for letter in " ".join(cell.split()))
    text = re.sub(r"(?<![^ ])-(?=\d)", "$-$", text)
    text = re.sub("([A-Za-z])\N{COMBINING CIRCUMFLEX ACCENT}", r"$\\hat{\1}$", text)
    return rf"\textbf{{{text}}}" if isinstance(cell, Best) else text


def _greek(letter: str) -> str:
    """pdfLaTeX has Greek letters in formulas only."""
    name = unicodedata.name(letter, "").rpartition(" ")[2].lower().replace("lamda", "lambda")
    if letter in "αβγδεζηθικλμνξπρστυφχψω":
        return f"$\\{name}$"
    return f"$\\{name.title()}$" if letter in "ΓΔΘΛΞΠΣΦΨΩ" else letter


def write_sheet(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """Writes a CSV file. A text that a spreadsheet would run as a formula gets a ' before it."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    write_csv(path, [{str(as_text(k)): as_text(v) for k, v in row.items()} for row in rows])


def format_score(value: float, interval: float | None = None, decimals: int | None = None) -> str:
    """Shows three significant digits and at least one of the interval, unless told the decimals."""
    size, exponent = max(abs(value), interval or 0), 0
    if decimals is None:
        if 0 < size < math.inf and not _PLAIN_RANGE[0] <= size < _PLAIN_RANGE[1]:
            exponent = math.floor(math.log10(size))
            value, interval = value / 10.0**exponent, interval and interval / 10.0**exponent
            size /= 10.0**exponent
        decimals = max(0, 2 - math.floor(math.log10(size))) if 0 < size < math.inf else 3
        if interval and 1e-5 * size < interval < math.inf:
            decimals = max(decimals, -math.floor(math.log10(interval)))
    power = f"e{exponent:+03d}" if exponent else ""
    spread = "" if interval is None else f" ± {interval:.{decimals}f}{power}"
    return f"{value:.{decimals}f}{power}{spread}"


def score_cell(summary: Summary, name: str, score: Score, is_best: bool = False) -> str:
    if (value := summary.get(name)) is None:
        return "unavailable"
    text = format_score(value, summary.get(f"{name}_ci95"), score.decimals)
    return Best(text) if is_best else text


def best_of(results: Results, name: str, score: Score, oracles: Collection[str] = ()) -> list[str]:
    """Returns the labels with the best value of a score. An oracle does not compete."""
    sign = -1 if score.higher_is_better else 1
    values = {
        label: sign * value
        for label, summary in results.items()
        if label not in oracles and (value := summary.get(name)) is not None
    }
    if score.higher_is_better is None or len(values) < 2 or min(values.values()) == math.inf:
        return []
    return [label for label, value in values.items() if value == min(values.values())]


def _cost_cell(cost: float | None) -> str:
    if cost is None:
        return "-"
    return f"{cost:.0f}" if cost == int(cost) or cost >= 100 else f"{cost:.3g}"


def results_table(
    results: Results,
    scores: Mapping[str, Score],
    costs: Sequence[str] = (),
    oracles: Collection[str] = (),
) -> Table:
    best = {name: best_of(results, name, score, oracles) for name, score in scores.items()}
    rows = [
        [label]
        + [score_cell(summary, name, score, label in best[name]) for name, score in scores.items()]
        + [_cost_cell(summary.get(key)) for key in costs]
        for label, summary in results.items()
    ]
    headings = [score.heading for score in scores.values()]
    return Table(["Method", *headings, *(_COST_HEADINGS.get(key, key) for key in costs)], rows)


def sweep_table(
    axis: str, points: Mapping[float, Results], name: str, score: Score, oracles: Collection[str]
) -> Table:
    """Returns one score, with a row for each method and a column for each value of the sweep."""
    best = {value: best_of(results, name, score, oracles) for value, results in points.items()}
    rows = [
        [label]
        + [score_cell(at.get(label, {}), name, score, label in best[v]) for v, at in points.items()]
        for label in dict.fromkeys(label for results in points.values() for label in results)
    ]
    return Table([axis, *(f"{value:g}" for value in points)], rows)


def differences_table(
    results: Results, scores: Mapping[str, Score], oracles: Collection[str]
) -> Table | None:
    """Returns the paired differences from the best method, or None if nothing is ranked."""
    best = {name: best_of(results, name, score, oracles)[:1] for name, score in scores.items()}
    ranked = {name: score for name, score in scores.items() if best[name]}

    def cell(label: str, name: str) -> str:
        if label in best[name]:
            return Best("best")
        score = ranked[name]
        if score.decimals is not None:  # these intervals are much narrower than the scores' own
            score = score._replace(decimals=score.decimals + 1)
        return score_cell(results[label], f"{name}_difference", score)

    rows = [[label, *(cell(label, name) for name in ranked)] for label in results]
    return (
        Table(["Method", *(score.heading for score in ranked.values())], rows) if ranked else None
    )
