"""A solver's constants that have Gaussian priors, where they scale a field's effect on y.

A gain and a field are only seen as their product. Minimising over both would raise the gain without
end, since a smaller field is a smoother one, and the weight would follow. So the weight and the
prior are chosen with such constants held, and a field's amplitude is free to make up for them. What
the data says beyond that still moves them, and the rest of their doubt widens the error bars.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paladmm.inference.linear._quadratic import Factorisation, Quadratic
from paladmm.inference.problem._jacobian import Jacobian
from paladmm.inference.problem._unknowns import FEW, Unknowns

_SAME = 1e-3  # of a column of J, by which differences may change it


class Effects(NamedTuple):
    shifts: np.ndarray  # of the priors' means, which cancel the fields' pull on them
    rows: np.ndarray  # whose Gram matrix, times s², is what the constants add to the covariance


class Constants:
    def __init__(self, unknowns: Unknowns, is_weight_chosen: bool) -> None:
        self._spans = [part.span for part in unknowns.fields]
        is_few = np.concatenate([np.full(part.size, part.size <= FEW) for part in unknowns.parts])
        self.is_held = is_few & (unknowns.precision > 0) & ~unknowns.is_fixed
        self.is_held &= is_weight_chosen and bool(self._spans)
        self._first: tuple[np.ndarray, np.ndarray] | None = None
        self._has_noticed = False

    def notice(self, u: np.ndarray, jacobian: Jacobian) -> None:
        """Lets go of those whose effect stays the same over the first step, as an offset's does."""
        if not self.is_held.any() or self._has_noticed:
            return
        columns = jacobian.times(self._units())
        if self._first is None:
            self._first = u, columns
        elif not np.array_equal(u, self._first[0]):
            changes, sizes = (
                np.linalg.norm(v, axis=1) for v in (columns - self._first[1], columns)
            )
            self.is_held[np.flatnonzero(self.is_held)[changes <= _SAME * sizes]] = False
            self._has_noticed = True

    def effects(self, factored: Factorisation, quadratic: Quadratic) -> Effects:
        """The factorisation holds the constants, and leaves the other entries free."""
        flat, units = quadratic.curvature_only(), self._units()
        fields = np.zeros((len(self._spans), len(self.is_held)))
        for row, span in zip(fields, self._spans, strict=True):
            row[span] = quadratic.gap[span]

        def absorbed(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Returns it with the free entries' answer to its effect on y, and the cost's terms."""
            own = replace(flat, residual=flat.jacobian.times(direction))
            step = factored.minimum(own, 0 * direction)
            rough = own.weight**0.5 * (own.root @ step)
            return direction + step, np.r_[
                own.weights * own.predicted(step), rough, own.precision**0.5 * step
            ]

        steps, costs = map(np.array, zip(*map(absorbed, units), strict=True))
        scalings, of_scalings = map(np.array, zip(*map(absorbed, fields), strict=True))
        gains = np.linalg.lstsq(of_scalings.T, costs.T, rcond=None)[0].T
        steps, costs = steps - gains @ scalings, costs - gains @ of_scalings
        precision, shifts = quadratic.precision[self.is_held], np.zeros(len(self.is_held))
        rough = quadratic.root @ (quadratic.gap + factored.minimum(quadratic, 0 * quadratic.gap))
        pulls = quadratic.weight * rough @ (quadratic.root @ fields.T)
        shifts[self.is_held] = gains @ pulls / precision
        triangle = np.linalg.qr(np.vstack([costs.T, np.diag(precision**0.5)]), "r")
        return Effects(shifts, np.linalg.solve(np.transpose(triangle), steps))

    def _units(self) -> np.ndarray:
        return 1.0 * (np.flatnonzero(self.is_held)[:, None] == np.arange(len(self.is_held)))
