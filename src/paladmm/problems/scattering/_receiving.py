"""What a rig's file may leave unsaid: the sign of time, a gain, losses, a turntable's place."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from paladmm.base._batches import name_readings, norm, real_rows
from paladmm.base._concerns import Code, Concern, warn
from paladmm.models._judging import assess_fit
from paladmm.models._solving import Received, Rules, as_model_input, with_physics
from paladmm.models._unrolled import Unrolled
from paladmm.physics._base import Physics
from paladmm.solvers._loop import Result
from paladmm.solvers.judging._verdict import Verdict
from paladmm.solvers.posing._readings import Readings

from ._marching import first_stage, polished
from ._turntable import centred, find_offset, may_turn

_GOOD = 0.08  # a relative misfit that leaves no doubt
_CLEARLY_BETTER = 0.8
_STEP = 0.05
_FAINTEST, _HIDDEN = 0.15, 3.0  # a contrast; and a factor on the fields of a small patch of it
_DOUBTFUL = 0.25
_GAINS = (1, 0.7, 1.4, 0.9 + 0.45j, 0.9 - 0.45j)
_NEEDS_GAIN = "the fields seem to need a gain; give total and incident fields"


def _misfits(physics: Physics, x: Tensor, y: Tensor) -> Tensor:
    posed, y = physics.for_solver(y)
    return norm(posed(x) - y) / norm(y)


def _misfit(model: Unrolled, y: Tensor, result: Result) -> float:
    x, y = (as_model_input(model, part) for part in (result.x, y))
    return _misfits(model.physics, x, y).mean().item()


def _gain_or_loss(model: Unrolled, y: Tensor, result: Result) -> str | None:
    """Names a gain or losses, which pass for a weaker object. The contrast is left free."""
    if result.x.is_complex():
        return None
    x, rig = as_model_input(model, result.x), model.physics
    found = [rig.for_solver(rig(1 + (x - 1) * (1 + step)))[1] for step in (0, _STEP, 1j * _STEP)]
    gap = rig.for_solver(as_model_input(model, y))[1] - found[0]
    stronger, lossier = (changed - found[0] for changed in found[1:])

    def left(*columns: Tensor) -> Tensor:
        *rows, target = (real_rows(part.cpu()) for part in (*columns, gap))
        matrix = torch.stack(rows, 2)
        return norm(
            target - (matrix @ torch.linalg.lstsq(matrix, target[..., None]).solution)[..., 0]
        )

    causes = {
        "the object seems to have losses, which need the model microwave": left(stronger, lossier),
        _NEEDS_GAIN: left(stronger, found[0], 1j * found[0]),
    }
    cause, rest = min(causes.items(), key=lambda item: item[1].sum().item())
    is_doubtful = (norm(gap) > _GOOD * norm(found[0])).cpu()
    return cause if (is_doubtful & (rest < _CLEARLY_BETTER * left(stronger))).any() else None


def _gain(model: Unrolled, y: Tensor, result: Result) -> str | None:
    """Names a gain. Losses can stand in for one, so each gain gets a solve of its own."""
    if not _misfit(model, y, result) > _GOOD:
        return None
    physics, trials = model.physics, torch.cat([as_model_input(model, y) * g for g in _GAINS])
    misfits = _misfits(physics, physics.initial_estimate(trials), trials).view(len(_GAINS), -1)
    return _NEEDS_GAIN if (misfits.amin(0) < _CLEARLY_BETTER * misfits[0]).any() else None


def _looks_empty(physics: Any, estimate: Tensor, y: Tensor) -> bool:
    """Whether the estimate is the background, and the fields are too weak to hide an object."""
    medium = physics._background
    patch = torch.zeros_like(estimate[:1].real)
    side = max(1, patch.shape[-1] // 8)
    patch[:, 3 * side : 4 * side, 3 * side : 4 * side] = _FAINTEST
    faint = (medium * (1 + patch)).to(estimate.dtype)
    if ((estimate / medium - 1).abs() > _FAINTEST).any():
        return False
    return bool((norm(y) < _HIDDEN * norm(physics(faint))).all() and y.flatten(1).any(1).all())


class RigRules(Rules):
    _hidden_fault = staticmethod(_gain_or_loss)  # of fields that came without the incident ones

    def screened(self, model: Unrolled, readings: Readings) -> tuple[Readings, list[Concern]]:
        """Names exact zeros, which no receiver reads, where a pair is said to be measured."""
        physics, y, _ = readings
        measured = getattr(physics, "measured", None)
        if measured is None or not (zeros := (y == 0).cpu() & torch.tensor(measured)).any():
            return readings, []
        text = f"exactly 0, as if cut off or not measured: {name_readings(zeros)}"
        return readings, [Concern(text, Code.INPUT)]

    def assess(self, model: Unrolled, physics: Any, estimate: Tensor, y: Tensor) -> Verdict:
        if _looks_empty(physics, estimate, y):
            return Verdict("the scene looks empty: its fields are too weak to be an object's", [])
        assert model.domain is not None
        return assess_fit(physics, model.domain, estimate, y, minds_quiet=False)

    def receive(
        self, model: Unrolled, y: Tensor, solve: Callable[[Unrolled, Tensor], Result], **known: Any
    ) -> Received:
        """Tries both signs of time: with the other, a weak object looks like its mirror image."""
        physics: Any = model.physics
        received, reports = super().receive(model, y, solve, **known), []
        sign_is_open = physics._scan_notes.get("sign_is_open")
        if sign_is_open and (own := _misfit(model, y, received.result)) > _GOOD:
            other = super().receive(model, y.conj().resolve_conj(), solve)
            if (theirs := _misfit(model, other.y, other.result)) < _CLEARLY_BETTER * own:
                received = other
                reports.append(f"time goes as exp(+iωt), which fits to {theirs:.0%}, not {own:.0%}")
        if sign_is_open and (cause := self._hidden_fault(model, received.y, received.result)):
            warn(Concern(f"{cause}, so ε is not to be trusted", Code.DOES_NOT_FIT))
        if (background := physics._scan_notes.get("background", 1)) != 1:
            received = received._replace(finish=lambda x: background * x)
            reports.append(f"in a background of ε = {background:g}")
        return received._replace(report="; ".join(reports))


class MicrowaveRules(RigRules):
    _hidden_fault = staticmethod(_gain)

    def assess(self, model: Unrolled, physics: Any, estimate: Tensor, y: Tensor) -> Verdict:
        """Judges a polished estimate: the model's hedges a metal's edge, and so absorbs waves."""
        if (
            not _looks_empty(physics, estimate, y)
            and (_misfits(physics, estimate, y) > _DOUBTFUL).any()
        ):
            estimate = polished(physics, estimate, y)
        return super().assess(model, physics, estimate, y)

    def receive(
        self, model: Unrolled, y: Tensor, solve: Callable[[Unrolled, Tensor], Result], **known: Any
    ) -> Received:
        """Seeks a turntable's offset, once the sign of time is known: a wrong one looks alike."""
        physics: Any = model.physics
        if physics._scan_notes.get("sign_is_open") or not may_turn(physics, y):
            return super().receive(model, y, solve, **known)
        fields = model.receiver.undo(as_model_input(model, y))
        first = first_stage(physics, fields)
        if (offset := find_offset(physics, fields, first)) is None:
            started = with_physics(model, copy.copy(physics))
            started.physics._first_stage = first  # type: ignore[assignment]
            return super().receive(started, y, solve, **known)._replace(model=model)
        received = super().receive(model, centred(physics, y, offset), solve, **known)
        return received._replace(
            report=f"the object seems to turn about an axis {1e3 * math.hypot(*offset):.0f} mm off "
            f"the antennas' centre, which was allowed for"
        )


RULES, MICROWAVE_RULES = RigRules(), MicrowaveRules()
