"""A linearised fit from which readings can be left out, and in which cells can be set free."""

from functools import cached_property

import numpy as np

from paladmm.inference.problem._jacobian import Jacobian

_LARGEST = 1e6  # deviations, beyond which an error would cost the others their digits
_ROUNDING = 1e-6  # relative


class LinearFit:
    """Everything in it is whitened.

    Attributes:
        checks: the share of each reading's error that shows in its residual, or 1 − its leverage.
        was_out: the readings that the estimate was found without.
    """

    def __init__(self, residuals: np.ndarray, influence: np.ndarray) -> None:
        """`influence` is G, where GGᵀ takes readings to their fitted values."""
        self._residuals, self._influence = residuals, influence
        self._beyond, self.was_out = np.zeros(len(residuals)), np.zeros(len(residuals), bool)
        self.checks = (1 - np.einsum("ij,ij->i", influence, influence)).clip(1e-12)
        self.cells: tuple[Jacobian, np.ndarray] | None = None  # J, and which columns are a field's

    def shift(self, offsets: np.ndarray, scale: float) -> None:
        """Puts back the errors, of any size, of readings that the estimate was found without."""
        reach = _LARGEST * scale / self.checks**0.5
        part = offsets.clip(-reach, reach)
        self._residuals = self._residuals + part - self._influence @ (part @ self._influence)
        self._beyond, self.was_out = offsets - part, offsets != 0

    def errors(self, is_out: np.ndarray) -> np.ndarray:
        """Returns the studentised residuals of the fit without some readings."""
        rest, checks, offsets, variances = self._without(is_out)
        errors = rest / checks**0.5
        errors[is_out] = (offsets + self._beyond[is_out]) / variances**0.5
        return errors

    def gain(self, is_out: np.ndarray) -> float:
        """Returns the fall in the cost when some readings are left out."""
        return float(self._without(is_out)[2] @ self._residuals[is_out])

    def better_cell(self, is_out: np.ndarray) -> int | None:
        """Returns the cell whose freeing explains more than any one reading's removal, if any."""
        if self.cells is None:
            return None
        rest = self._without(is_out)[0]
        gains = self.cells[0].transposed(rest) ** 2 / self._checks_of_cells
        is_better = gains.max() > (1 + _ROUNDING) * (rest**2 / self.checks).max()
        return int(gains.argmax()) if is_better else None

    def free(self, cell: int) -> None:
        """Takes the prior off one cell."""
        assert self.cells is not None
        jacobian, checks = self.cells[0], self._checks_of_cells
        column = jacobian.times(np.eye(1, len(checks), cell)[0])
        unfitted = column - self._influence @ (column @ self._influence)
        size = abs(column @ unfitted) ** 0.5
        self._residuals = self._residuals - unfitted * (column @ self._residuals) / size**2
        self._influence = np.c_[self._influence, unfitted / size]
        self.checks = (self.checks - (unfitted / size) ** 2).clip(1e-12)
        left = checks - jacobian.transposed(unfitted / size) ** 2
        self._checks_of_cells = np.where(left > _ROUNDING * checks, left, np.inf)

    @cached_property
    def _checks_of_cells(self) -> np.ndarray:
        """The part of each cell's effect on y that the fit cannot follow, squared."""
        assert self.cells is not None
        jacobian, is_cell = self.cells
        effects = jacobian.sensitivity(np.ones(len(self.checks)))
        checks = effects - np.square(jacobian.transposed(self._influence.T)).sum(0)
        return np.where(is_cell & (checks > _ROUNDING * effects), checks, np.inf)

    def _without(self, is_out: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns the others' residuals and checks, and the errors and variances of those out."""
        own, residuals = self._influence[is_out], self._residuals[is_out]
        axes, values, directions = np.linalg.svd(own, full_matrices=False)
        inflation = values**2 / (1 - values**2).clip(1e-12)
        offsets = residuals + axes @ (inflation * (residuals @ axes))
        rest = np.where(is_out, 0, self._residuals + self._influence @ (offsets @ own))
        checks = self.checks - np.square(self._influence @ directions.T) @ inflation
        return rest, checks.clip(1e-12), offsets, 1 + axes**2 @ inflation
