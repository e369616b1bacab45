"""Which noise and priors the data speaks for, and what it says against a prior that was named.

Gaussian priors are compared by their evidence. Heavy tails have none in closed form, so they are
compared by how well they predict each pattern of the readings from all the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from paladmm.base._concerns import Code, Concern

from ._assumptions import Assumptions
from ._choosing_noise import likeliest_noise
from ._comparing import WINDOW, Comparison, Weighed, window_shares
from ._gibbs import affords_a_chain, left_out_deviances, run_chain
from ._jacobian import Whole
from ._matern import Matern
from ._noise_kinds import Kind
from ._stated_priors import FieldPrior

_MOST_CELLS, _MOST_WORK = 5000, 4e9  # for two dozen factorisations; and one's multiplications
_SWEEPS = 200
_MOST_UNASKED = 600  # unknowns for "blocky", whose reweighting takes a large survey many Jacobians
_FAR_WORSE = 20.0  # in −2 log density: odds of 20,000 to 1
_LUCK = 4.0  # the chain's lead on Gaussian fields, over the root of the patterns that are decided
Tried = dict[int, list[Weighed]]  # for a field's place


class Selection(NamedTuple):
    assumptions: Assumptions
    rivals: dict[int, list[FieldPrior]]  # for a field's place, the priors that are not ruled out
    concerns: list[Concern]
    notes: list[str]


class Option(NamedTuple):
    weighed: Weighed
    odds: float  # −2 log of those on its kinds of noise
    trends: list[str]
    tried: Tried


class Selector:
    def __init__(self, comparison: Comparison, stated: dict[str, Kind], y: np.ndarray) -> None:
        self._comparison, self._stated, self._y = comparison, stated, y
        self._tries_blocky = (
            affords_a_chain(comparison.at) and len(comparison.at.u) <= _MOST_UNASKED
        )

    def likeliest(self, present: Weighed, with_priors: bool, is_first: bool) -> Option:
        """Returns the likeliest noise, and then the likeliest Gaussian priors under it.

        A rough field can take up correlated noise, so the first search tries a smooth one too.
        """
        starts, options = [present], dict[str, Option]()
        if is_first and any(kind.correlation is None for kind in self._stated.values()):
            for place, stated in self._compared(present):
                if stated in ("auto", "matern"):
                    first = present.assumptions.penalties[place].part.materns.first
                    starts[1:] = [self._comparison.with_prior(starts[-1], place, first)]
        for start in starts:
            weighed, odds, trends = likeliest_noise(self._comparison, start, self._stated, self._y)
            if (kinds := str(weighed.assumptions.noise.kinds)) not in options:
                weighed, tried = self._gaussians(weighed) if with_priors else (weighed, {})
                options[kinds] = Option(weighed, odds, trends, tried)
        return min(options.values(), key=lambda option: option.weighed.deviance + option.odds)

    def _gaussians(self, present: Weighed) -> tuple[Weighed, Tried]:
        """Gives each field that is open to it its likeliest Gaussian prior."""
        tried = {}
        for place, stated in self._compared(present):
            if stated in ("auto", "matern") or isinstance(stated, Matern):
                tried[place] = self._comparison.likeliest_priors(present, place, stated)
                present = next(
                    one
                    for one in tried[place]
                    if stated in ("auto", one.prior(place))
                    or (stated == "matern" and one.prior(place) != "smooth")
                )
        return present, tried

    def finish(self, option: Option, reviews: bool) -> Selection:
        """Tries heavy tails too, and if it `reviews`, the rivals of a prior that was named."""
        present, tried = option.weighed, option.tried
        compared, concerns, notes = dict(self._compared(present)), list[Concern](), []
        for place, part in enumerate(penalty.part for penalty in present.assumptions.penalties):
            if place not in compared and part.prior in ("auto", "matern"):
                notes.append(f"{part.name} is too large for priors to be compared")
            elif part.prior == "auto" and not self._tries_blocky:
                notes.append(f'{part.name} is too large for "blocky" to be compared')
            elif part.prior == "auto":
                present = self._or_blocky(present, place)[0]
            elif reviews and place in compared and isinstance(part.prior, str | Matern):
                concerns += self._against(present, place)
        rivals = {}
        for place, own in tried.items():
            if isinstance(present.prior(place), Matern):
                shares = window_shares(np.array([one.deviance for one in own]))
                rivals[place] = [own[k].prior(place) for k in np.flatnonzero(shares)]
        return Selection(present.assumptions, rivals, concerns, notes)

    def _compared(self, present: Weighed) -> Iterator[tuple[int, FieldPrior]]:
        """Yields the place and the stated prior of each field that is small enough."""
        at = self._comparison.at
        smaller, larger = sorted((len(at.u), len(at.residual)))
        is_small = isinstance(at.jacobian, Whole) and smaller**2 * larger <= _MOST_WORK
        for place, part in enumerate(penalty.part for penalty in present.assumptions.penalties):
            if is_small and part.size <= _MOST_CELLS and part.prior is not None:
                yield place, part.prior

    def _or_blocky(self, gaussian: Weighed, place: int) -> tuple[Weighed, float]:
        """Returns "blocky" and its lead, if x has heavy tails and they are those of edges.

        Heavy tails also suit a smooth bump on flat ground, which they would make a staircase. So x
        must be as rough as edges make it, or else they must predict single readings far better too.
        """
        part = gaussian.assumptions.penalties[place].part
        smooth = self._comparison.with_prior(gaussian, place, "smooth")
        rough = self._comparison.with_prior(gaussian, place, part.materns.rough)
        if (behind := min(smooth.deviance, rough.deviance) - gaussian.deviance) > 2 * _FAR_WORSE:
            return gaussian, 0.0
        penalty = smooth.assumptions.penalties[place].named("blocky")
        blocky = smooth._replace(assumptions=smooth.assumptions.but(penalty=penalty))
        lead, on_readings = self._leads(blocky, gaussian, smooth)
        lead -= _LUCK * gaussian.choice.decided**0.5
        has_edges = behind < WINDOW or on_readings > _FAR_WORSE
        return (blocky, lead) if lead > WINDOW and has_edges else (gaussian, 0.0)

    def _against(self, named: Weighed, place: int) -> list[Concern]:
        """Returns a concern if the prior that "auto" would take is far better."""
        own, comparison = named.assumptions.penalties[place], self._comparison
        if own.has_heavy_tails and not affords_a_chain(comparison.at):
            return []
        smooth = comparison.with_prior(named, place, "smooth")
        best = comparison.likeliest_priors(smooth, place, "matern")[0]
        if own.has_heavy_tails:
            lead = -self._leads(named, best, smooth)[0]
        else:
            lead = named.deviance - best.deviance
            if self._tries_blocky:
                best, more = self._or_blocky(best, place)
                lead += more
        if not lead > _FAR_WORSE:
            return []
        text = (
            f'as the prior of {own.part.name}, "{own.prior}" suits the data far worse than '
            f'"{best.prior(place)}", by odds of 1e{lead / 2 / np.log(10):.0f}'
        )
        return [Concern(text, Code.POOR_PRIOR)]

    def _leads(self, heavy: Weighed, gaussian: Weighed, smooth: Weighed) -> tuple[float, float]:
        """Returns how much better heavy tails predict left-out patterns, and single readings.

        The patterns are those that differences fit independently. Single readings tell less, as
        their neighbours predict them under any prior.
        """
        comparison, at = self._comparison, self._comparison.at
        patterns, shares, _ = np.linalg.svd(comparison.influence(smooth), full_matrices=False)
        patterns = patterns[:, (shares > 1e-3) & (shares < 1 - 1e-13)]
        quadratic, count = gaussian.assumptions.quadratic(at), patterns.shape[1]
        readings = scipy.sparse.eye_array(len(patterns), format="csr")[quadratic.weights > 0]
        rows = scipy.sparse.vstack([scipy.sparse.csr_array(patterns.T), readings], format="csr")
        chain = run_chain(heavy.assumptions, at, heavy.choice, comparison.is_fixed, _SWEEPS, rows)
        if chain is None:
            return np.nan, np.nan
        whitened = quadratic.weights * quadratic.predicted(comparison.step(gaussian.assumptions))
        leverage = np.square(rows @ comparison.influence(gaussian)).sum(1)
        deviances = left_out_deviances(rows @ whitened, leverage, gaussian.choice.scale**2)
        leads = deviances - chain.left_out
        return leads[:count].sum(), leads[count:].sum()
