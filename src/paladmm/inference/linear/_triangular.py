"""Kernels on a sparse unit lower triangle L, given as the columns of its part below the diagonal.

SciPy has no selected inverse, and its triangular solve takes the right-hand sides one by one.
"""

import numpy as np

from paladmm.kernels._runtime import entry_point


@entry_point
def solve(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Replaces the matrix x by L⁻¹x."""
    for column in range(len(x)):
        known = x[column]
        for entry in range(starts[column], starts[column + 1]):
            changed, value = x[rows[entry]], values[entry]
            for k in range(len(known)):
                changed[k] -= value * known[k]


@entry_point
def solve_transposed(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray
) -> None:
    """Replaces the matrix x by L⁻ᵀx."""
    for column in range(len(x) - 1, -1, -1):
        changed = x[column]
        for entry in range(starts[column], starts[column + 1]):
            known, value = x[rows[entry]], values[entry]
            for k in range(len(known)):
                changed[k] -= value * known[k]


@entry_point
def inverse_diagonal(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray
) -> np.ndarray:
    """Returns the diagonal of (LDLᵀ)⁻¹ by Takahashi's recursion, which needs only L's pattern."""
    diagonal, below, entry_of = 1 / pivots, np.zeros(len(values)), np.full(len(pivots), -1)
    for column in range(len(pivots) - 1, -1, -1):
        entries = range(starts[column], starts[column + 1])
        for entry in entries:
            entry_of[rows[entry]] = entry
        for entry in entries:
            row = rows[entry]
            below[entry] -= diagonal[row] * values[entry]
            for known in range(starts[row], starts[row + 1]):
                other = entry_of[rows[known]]
                if other >= 0:
                    below[other] -= below[known] * values[entry]
                    below[entry] -= below[known] * values[other]
        for entry in entries:
            diagonal[column] -= values[entry] * below[entry]
            entry_of[rows[entry]] = -1
    return diagonal
