"""The results table as Markdown and LaTeX."""

import math

from ._metrics import Summary

Results = dict[str, Summary]

HEADINGS = {
    "mse": "MSE",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "lpips": "LPIPS",
    "residual_rms": "Residual RMS",
}


def format_score(name: str, value: float, interval: float | None = None) -> str:
    decimals = {"psnr": 2, "ssim": 3, "lpips": 4}.get(name)
    if decimals is None:  # three significant digits
        decimals = max(0, 2 - math.floor(math.log10(value))) if 0 < value < math.inf else 3
        if interval and interval < math.inf:  # and at least one of the interval
            decimals = max(decimals, -math.floor(math.log10(interval)))
    return f"{value:.{decimals}f}" + ("" if interval is None else f" ± {interval:.{decimals}f}")


def _rows(results: Results, names: list[str]) -> list[list[str]]:
    rows = [["Method", *(HEADINGS[name] for name in names), "PDE solves", "Diverged"]]
    for label, summary in results.items():
        scores = [
            "unavailable"
            if (value := summary[name]) is None
            else format_score(name, value, summary[f"{name}_ci95"])
            for name in names
        ]
        counts = [
            "-" if summary[k] is None else str(summary[k]) for k in ("pde_solves", "diverged")
        ]
        rows.append([label, *scores, *counts])
    return rows


def as_markdown(results: Results, names: list[str]) -> str:
    rows = _rows(results, names)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in rows)


def as_latex(results: Results, names: list[str]) -> str:
    head, *body = (" & ".join(row).replace("±", r"$\pm$") + r" \\" for row in _rows(results, names))
    opening = rf"\begin{{tabular}}{{l{'r' * (len(names) + 2)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
