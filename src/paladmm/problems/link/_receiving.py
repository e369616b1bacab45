"""Symbols from a capture as an oscilloscope gives it."""

import dataclasses
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor
from paladmm.base._concerns import Code, Concern, warn
from paladmm.base._errors import InputError, require_number
from paladmm.models._checkpoint import load
from paladmm.models._model import Model
from paladmm.models._receiver import Receiver
from paladmm.models._screening import cut_short, without_placeholders
from paladmm.models._solving import Received, Rules, solve_batch, with_physics
from paladmm.models._unrolled import Unrolled
from paladmm.models._verdict import assess
from paladmm.physics._settings import with_settings
from paladmm.solvers._loop import Result
from paladmm.solvers.judging._verdict import warn_of
from paladmm.solvers.posing._readings import Readings

from . import _front_end as front
from ._constellation import Constellation, constellation_of, find_constellation, nearest_points
from ._lasers import BLOCK, follow_phase, search_phase, turned_back
from ._physics import SAMPLES, FiberLink

_FEWEST = 256  # symbols, from which anything can be told blind
_GAUSSIAN = 0.85  # a spread of the power, above which there are no symbols to see
_OVERFIT = 1.15  # a blind search for the phase gains up to 8% on noise alone
_DISTINCT = 0.2  # the pilots' smaller singular value, over their larger
_ROUNDS = 2  # of solving, then following the phase and the timing against the solution
_UNKNOWABLE = (
    "without pilots, it cannot be known where the symbols start, which polarisation is which, or "
    "each one's phase to a quarter turn"
)
_PHRASES = {
    "sample_rate": lambda rate: f"{rate / 1e9:.6g} GS/s",
    "gain": lambda gain: f"a gain of {gain:.3g}",
    "conjugated": lambda is_so: "the other sign of Q" if is_so else "",
    "offset": lambda hertz: f"lasers {hertz / 1e6:z.1f} MHz apart",
    "delay": lambda symbols: f"a delay of {symbols:z.2f} symbols",
    "rotation": lambda angle: f"polarisations turned by {math.degrees(angle):.0f}°",
    "linewidth": lambda hz: f"a joint linewidth near {hz / 1e3:.0f} kHz" if hz > 2e3 else "",
}


@dataclasses.dataclass(frozen=True)
class Reception:
    """What `receive` found. Printing it gives a report.

    Attributes:
        symbols: (polarisations, N) soft symbols, from the first pilot on, unless all were kept.
        field: the capture in √W, at two samples a symbol, with all that was found undone.
        start: the first pilot's place among the field's symbols.
        found: the gain, the lasers' offset in Hz, the delay in symbols, and so on.
    """

    symbols: Tensor = dataclasses.field(repr=False)
    field: Tensor = dataclasses.field(repr=False)
    start: int
    found: dict[str, Any]

    def __str__(self) -> str:
        parts = (phrase(self.found[key]) for key, phrase in _PHRASES.items() if key in self.found)
        text = "found " + (", ".join(filter(None, parts)) or "nothing to undo")
        if left_out := self.found.get("left_out"):
            text += f"; {left_out} symbols before the pilots are left out (see --keep-all)"
        return text


def receive(
    model: Model | str | os.PathLike[str],
    capture: Any,
    pilots: Any = None,
    *,
    sample_rate: float | None = None,
    keep_all: bool = False,
) -> Reception:
    """Restores the symbols of a raw capture of a `FiberLink`.

    It finds the scale, the sign of Q, the lasers' offset and phase, the timing, and the rotation
    between the polarisations. It raises InputError if the pilots are not in the capture.

    Args:
        model: a `Model` of a link, or what `load` takes.
        capture: (polarisations, samples), complex, at any scale.
        pilots: (polarisations, count) symbols that were sent one after another, anywhere in it.
        sample_rate: in Hz; by default two samples a symbol.
        keep_all: also return the symbols before the first pilot.
    """
    model = model if isinstance(model, Model) else load(model)
    if not isinstance(model.physics, FiberLink):
        raise InputError("receive needs a model of a FiberLink, such as link")
    capture = torch.atleast_2d(as_tensor(capture, "capture"))
    reception, received = _receive(model, capture, pilots, sample_rate, keep_all, solve_batch)
    warn_of(assess(received.model, received.result, Readings(received.model.physics, received.y)))
    return reception


@torch.no_grad()
def _receive(
    given: Unrolled,
    capture: Tensor,
    pilots: Any,
    sample_rate: float | None,
    keep_all: bool,
    solve: Callable[[Unrolled, Tensor], Result],
) -> tuple[Reception, Received]:
    link: Any = given.physics
    constellation, found = constellation_of(given), dict[str, Any]()
    link._check_symbols(field := capture[None].cpu())
    if not field.isfinite().all() or not field.any():
        raise InputError("the capture is blank, or has NaN or infinite values")
    field, pilots = field[0].to(torch.complex64), _as_pilots(pilots, constellation, len(capture))
    screened, notes = _screened(Readings(link, field[None]))
    field = screened.y[0]
    warn(*notes)
    if sample_rate is not None:
        found["sample_rate"] = require_number("sample_rate", sample_rate, above=0)
        field = front.resampled(field, sample_rate, link)
    field = field[:, : field.shape[1] // SAMPLES * SAMPLES]
    aligned = None
    if field.shape[1] >= SAMPLES * _FEWEST or pilots is not None:
        plain = with_physics(given, with_settings(link, {"rotation": [0, 0, 0]}))
        plain.receiver = Receiver()
        start = link._rotated(given.receiver.undo(field), back=True)
        aligned = _align(start, plain.physics, constellation, pilots, found)  # type: ignore[arg-type]
    if aligned is None:  # as the model has it already, or past any help
        result = solve(given, field[None])
        if field.shape[1] >= SAMPLES * _FEWEST:
            _warn_of_other_power(start, plain.physics, constellation)
        return Reception(result.x[0], field, 0, found), Received(given, field[None], result)
    field, result = _follow_lasers(plain, *aligned, constellation, found, solve)
    _warn_of_other_power(field, plain.physics, constellation)
    if pilots is None:
        warn(Concern(_UNKNOWABLE, Code.INPUT))
    first = aligned[1]
    found |= {"left_out": first} if first and not keep_all else {}
    received = Received(plain, field[None], result, lambda x: x[:, :, (0 if keep_all else first) :])
    return Reception(received.finish(result.x)[0], field, first, found), received


def _as_pilots(pilots: Any, constellation: Constellation, polarisations: int) -> Tensor | None:
    if pilots is None:
        return None
    symbols = torch.atleast_2d(as_tensor(pilots, "pilots").cpu().squeeze())
    symbols = symbols.T if len(symbols) != polarisations else symbols
    is_shaped = symbols.ndim == 2 and len(symbols) == polarisations and symbols.shape[1] >= 32
    if not is_shaped or not symbols.is_complex():
        raise InputError(
            f"pilots must be at least 32 complex symbols on each of {polarisations} polarisations, "
            f"got {symbols.dtype} of shape {tuple(symbols.shape)}"
        )
    if not symbols.isfinite().all() or not symbols.any(1).all():
        raise InputError("the pilots are all 0 on a polarisation, or have NaN or infinite values")
    sizes = torch.linalg.svdvals(symbols[:, : front.MOST_PILOTS])
    if sizes[-1] < _DISTINCT * sizes[0]:
        raise InputError(
            "the pilots are the same on both polarisations, up to a factor, so they cannot tell "
            "those apart; give a stretch in which they differ"
        )
    return symbols.to(torch.complex64)


def _screened(readings: Readings) -> tuple[Readings, list[Concern]]:
    readings, notes = without_placeholders(readings, least_size=0.0)
    return readings, notes + cut_short(readings.y, -1)


def _warn_of_other_power(field: Tensor, link: Any, constellation: Constellation) -> None:
    """Warns if the Kerr effect is another than the stated power's. The scale cannot tell that."""
    if (excess := front.power_excess(field, link, constellation)) is not None:
        text = (
            f"the launch power seems to be near {link.power_dbm + excess:.1f} dBm, not "
            f"{link.power_dbm:g}, so many symbols may be wrong; give it with --set power_dbm="
        )
        warn(Concern(text, Code.DOES_NOT_FIT))


def _align(
    field: Tensor,
    link: FiberLink,
    constellation: Constellation,
    pilots: Tensor | None,
    found: dict[str, Any],
) -> tuple[Tensor, int] | None:
    """Undoes all but the lasers' wander. Returns None if, without pilots, nothing needs that."""
    gain = front.gain_of(field, link)
    signs = [field / gain, field.conj().resolve_conj() / gain]  # of Q
    offsets = [front.spectral_offset(trial, link) for trial in signs]
    centred = [front.shifted(*pair, 0) for pair in zip(signs, offsets, strict=True)]
    trials = zip(front.find_timings(centred, link), (False, True), offsets, signs, strict=True)
    for (spread, delay), is_conjugated, offset, trial in sorted(trials):  # noqa: B007
        symbols = front.symbols_of(front.shifted(trial, offset, delay), link)
        if pilots is None or (seen := front.find_pilots(symbols, pilots)):
            break
    else:
        raise InputError(
            "the pilots are not in the capture; check its sample rate (--sample-rate), the link's "
            "settings and launch power (--set), and that the pilots were sent one after another"
        )
    if pilots is None:
        moment = complex(constellation.probabilities @ constellation.points**4)
        if (
            spread > _GAUSSIAN
            or abs(moment) < 0.1
            or _needs_nothing(field, link, constellation, symbols, moment)
        ):
            return None
        seen = front.Pilots(0, *front.guess_rotation(symbols, moment))
    assert seen is not None
    # Dispersion turns a change of the offset into a delay, so the timing is taken again.
    offset += seen.offset
    ((_, change),) = front.find_timings([front.shifted(trial, offset, delay)], link)
    field = front.shifted(trial, offset, delay := delay + change)
    if pilots is not None:
        seen = front.find_pilots(front.symbols_of(field, link), pilots) or seen
    else:
        seen = front.Pilots(0, *front.guess_rotation(front.symbols_of(field, link), moment))
    field = seen.rotation.mH @ front.shifted(field, seen.offset, 0)
    found |= {"gain": gain, "conjugated": is_conjugated}
    found |= {"offset": (offset + seen.offset) * link.symbol_rate * 1e9}
    found |= {"delay": seen.start + delay / SAMPLES}
    if len(field) > 1:
        found["rotation"] = seen.rotation[0, 0].abs().clamp(max=1).acos().item()
    return field, seen.start


def _needs_nothing(
    field: Tensor, link: FiberLink, constellation: Constellation, timed: Tensor, moment: complex
) -> bool:
    """Whether the capture as it is lies as near the constellation as any that can be had blind."""
    offset, rotation = front.guess_rotation(timed, moment)
    best = rotation.mH @ (timed * torch.exp(-2j * torch.pi * offset * torch.arange(timed.shape[1])))
    phase = torch.from_numpy(search_phase(best, constellation, 0).repeat(BLOCK)[: best.shape[1]])
    candidates = front.symbols_of(field, link), best * torch.exp(-1j * phase).to(torch.complex64)
    as_is, tracked = (
        (z - nearest_points(constellation, z)).abs().square().mean() for z in candidates
    )
    return bool(as_is < _OVERFIT * tracked)


def _follow_lasers(
    model: Unrolled,
    field: Tensor,
    start: int,
    constellation: Constellation,
    found: dict[str, Any],
    solve: Callable[[Unrolled, Tensor], Result],
) -> tuple[Tensor, Result]:
    """Follows the phase against the decided symbols' field, unscrambled by the Kerr effect."""
    link: Any = model.physics
    estimate = front.symbols_of(field, link)
    phase = search_phase(estimate, constellation, start + 4 * BLOCK)
    estimate = front.symbols_of(turned_back(field, phase), link)
    for _ in range(_ROUNDS):
        explained = link(nearest_points(constellation, estimate)[None])[0]
        phase, wanders = follow_phase(field, explained, phase)
        field = _refined(field, phase, explained, found)
        result = solve(model, turned_back(field, phase)[None])
        estimate = result.x[0]
    rate = link.symbol_rate * 1e9
    lag = min(64, len(phase) // 4) or 1
    variance = np.var(phase[lag:] - phase[:-lag]) / (lag * BLOCK) if wanders else 0.0
    found["offset"] += np.polyfit(BLOCK * np.arange(len(phase)), phase, 1)[0] * rate / math.tau
    found["linewidth"] = float(variance * rate / math.tau)
    return turned_back(field, phase), result


def _refined(field: Tensor, phase: np.ndarray, explained: Tensor, found: dict[str, Any]) -> Tensor:
    """Removes what is left of the gain, the rotation and the delay, by least squares."""
    derotated = turned_back(field, phase)
    rotation = front.nearest_unitary(derotated @ explained.mH)
    ramp = -2j * torch.pi * torch.fft.fftfreq(field.shape[1])
    slope = torch.fft.ifft(torch.fft.fft(explained) * ramp)
    aligned = rotation.mH @ derotated
    delay = ((slope.conj() * (aligned - explained)).real.sum() / slope.norm() ** 2).item()
    gain = ((aligned * explained.conj()).real.sum() / explained.norm() ** 2).item()
    found["delay"], found["gain"] = found["delay"] + delay / SAMPLES, found["gain"] * gain
    return front.shifted(rotation.mH @ field / gain, 0, delay)


class LinkRules(Rules):
    def screened(self, model: Unrolled, readings: Readings) -> tuple[Readings, list[Concern]]:
        return _screened(readings)

    def alphabet(self, model: Unrolled) -> tuple[Tensor, Tensor] | None:
        if (constellation := find_constellation(model)) is None:
            return None
        return torch.tensor(constellation.points), torch.tensor(constellation.probabilities)

    def receive(
        self,
        model: Unrolled,
        y: Tensor,
        solve: Callable[[Unrolled, Tensor], Result],
        pilots: Tensor | None = None,
        sample_rate: float | None = None,
        keep_all: bool = False,
        **known: Any,
    ) -> Received:
        link: Any = model.physics
        if find_constellation(model) is None or len(y) > 1:
            own_rate = SAMPLES * 1e9 * link.symbol_rate
            is_resampled = sample_rate is not None and not math.isclose(sample_rate, own_rate)
            if pilots is not None or is_resampled:
                raise InputError(
                    "pilots and a sample rate need one capture in a file, and prior=constellation"
                )
            return super().receive(model, y, solve)
        reception, received = _receive(model, y[0], pilots, sample_rate, keep_all, solve)
        return received._replace(report=str(reception) if reception.found else "")


RULES = LinkRules()
