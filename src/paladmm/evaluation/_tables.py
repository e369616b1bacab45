"""The results table as Markdown and LaTeX."""

import math

from ._metrics import Summary
from ._score import find_score

Results = dict[str, Summary]

_COST_HEADINGS = {"pde_solves": "PDE solves", "seconds": "Seconds a sample", "diverged": "Diverged"}
_PLAIN_RANGE = (1e-4, 1e6)


def heading(name: str) -> str:
    return find_score(name).heading


def format_score(name: str, value: float, interval: float | None = None) -> str:
    decimals, exponent = find_score(name).decimals, 0
    if decimals is None:  # three significant digits
        if 0 < value < math.inf and not _PLAIN_RANGE[0] <= value < _PLAIN_RANGE[1]:
            exponent = math.floor(math.log10(value))
            value, interval = value / 10.0**exponent, interval and interval / 10.0**exponent
        decimals = max(0, 2 - math.floor(math.log10(value))) if 0 < value < math.inf else 3
        if interval and 1e-5 * value < interval < math.inf:  # and at least one of the interval
            decimals = max(decimals, -math.floor(math.log10(interval)))
    power = f"e{exponent:+03d}" if exponent else ""
    spread = "" if interval is None else f" ± {interval:.{decimals}f}{power}"
    return f"{value:.{decimals}f}{power}{spread}"


def _format_cost(cost: float | None) -> str:
    if cost is None:
        return "-"
    return f"{cost:.0f}" if cost == int(cost) or cost >= 100 else f"{cost:.3g}"


def _rows(results: Results, names: list[str]) -> list[list[str]]:
    keys = list(dict.fromkeys(key for summary in results.values() for key in summary))
    costs = [*keys[keys.index("pde_solves") :], "diverged"] if "pde_solves" in keys else []
    rows = [["Method", *map(heading, names), *(_COST_HEADINGS.get(key, key) for key in costs)]]
    for label, summary in results.items():
        scores = [
            "unavailable"
            if (value := summary[name]) is None
            else format_score(name, value, summary[f"{name}_ci95"])
            for name in names
        ]
        rows.append([label, *scores, *(_format_cost(summary.get(key)) for key in costs)])
    return rows


def as_markdown(results: Results, names: list[str]) -> str:
    return markdown_table(_rows(results, names))


def markdown_table(rows: list[list[str]]) -> str:
    """Takes the headings as the first row."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def as_latex(results: Results, names: list[str]) -> str:
    rows = _rows(results, names)
    head, *body = (" & ".join(row).replace("±", r"$\pm$") + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
