"""What `invert` solves for: named parts, as one vector u with logarithms where they are wanted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, real_rows
from paladmm.base._errors import InputError, require_number, suggest
from paladmm.inference.priors._matern import MaternFamily
from paladmm.inference.priors._stated_priors import FieldPrior, Own, field_prior
from paladmm.physics._named import WHOLE, Packing
from paladmm.priors._base import Prior
from paladmm.priors._bounds import Bounds, bounds_of

from ._mesh import Mesh, mesh_of

FEW = 12  # entries, up to which a vector is likelier a list of parameters than a field
_ROUGH = 0.2  # a start's mean step between neighbours over its deviation, that no field has
_LARGEST_LOG = 700.0  # whose exponential, and its inverse, float64 holds


class Default(str):
    """A setting that the user has left alone."""


@dataclass
class Part:
    """A field, with its prior as it was stated; or parameters, with None."""

    name: str
    like: Tensor  # its start, as a batch of one
    span: slice
    prior: FieldPrior | None
    mesh: Mesh | None = None
    has_reference: bool = False
    given: Any = None  # the prior as the user gave it, if that was no text
    is_guessed: bool = False  # whether the user has left it open if this is a field
    is_doubtful: bool = False  # numbers that are parameters if the data determines them

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def first_prior(self) -> FieldPrior:
        """The prior of the first steps, before any are compared."""
        assert self.prior is not None
        return "smooth" if self.prior in ("auto", "matern") else self.prior

    @cached_property
    def materns(self) -> MaternFamily:
        assert self.mesh is not None
        return MaternFamily(self.mesh, not self.has_reference)


@dataclass
class Unknowns:
    """The parts, and vectors with an entry for each real number. All but `limits` are in u."""

    parts: list[Part]
    packing: Packing
    is_log: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]  # in the user's units
    reference: np.ndarray  # what a field is compared with, or the mean of a parameter's prior
    precision: np.ndarray  # of a parameter's prior; otherwise 0

    @property
    def is_parameter(self) -> np.ndarray:
        return np.concatenate([np.full(part.size, part.prior is None) for part in self.parts])

    @property
    def is_fixed(self) -> np.ndarray:
        return self.limits[0] == self.limits[1]

    @property
    def fields(self) -> list[Part]:
        return [part for part in self.parts if part.prior is not None]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.of(self.limits[0]), self.of(self.limits[1])

    def of(self, x: np.ndarray) -> np.ndarray:
        """Returns u for a row in the user's units."""
        with np.errstate(divide="ignore"):
            return np.where(self.is_log, np.log(x.clip(0)), x)

    def signal(self, u: np.ndarray) -> np.ndarray:
        """Returns the row in the user's units. Rounding does not take it past its limits."""
        logs = np.where(self.is_log, u, 0).clip(-_LARGEST_LOG, _LARGEST_LOG)
        return np.where(self.is_log, np.exp(logs), u).clip(*self.limits)

    def slope(self, u: np.ndarray) -> np.ndarray:
        """Returns dx/du."""
        return np.where(self.is_log, self.signal(u), 1.0)

    def label(self, place: int) -> str:
        part = next(part for part in self.parts if place < part.span.stop)
        return part.name if part.size == 1 else f"{part.name}[{place - part.span.start}]"


def find_unknowns(
    start: dict[str, Tensor],
    prior: Any,
    positive: Any = False,
    bounds: Any = None,
    edges: Any = None,
    reference: Any = None,
    points: Any = None,
    unnamed: str = "auto",
    as_fields: Mapping[str, bool] | None = None,
) -> Unknowns:
    """Returns the unknowns of a start, in which each part is a batch of one.

    Each setting is one for all parts, or a dict that names some of them. A field whose prior is not
    named has the `unnamed` one. `as_fields` overrules which of those parts are fields.
    """
    if isinstance(positive, str | list | tuple | set) and all(isinstance(n, str) for n in positive):
        positive = dict.fromkeys([positive] if isinstance(positive, str) else positive, True)
    settings = {"prior": prior, "positive": positive, "bounds": bounds, "edges": edges}
    for setting, given in (settings | {"reference": reference, "points": points}).items():
        for name in given if isinstance(given, Mapping) else ():
            if name not in start:
                raise InputError(f"{setting} names {name}, which x0 lacks; {suggest(name, start)}")
    points = _for_parts_of_their_size(points, start)
    packing, parts, rows = Packing.of(start), [], []
    for name, span in packing.spans():
        like = start[name]

        def own(given: Any, default: Any = None, name: str = name) -> Any:
            return given.get(name, default) if isinstance(given, Mapping) else given

        is_number = like[0].numel() == 1
        for_fields = [
            None if is_number and not isinstance(v, Mapping) else v
            for v in (prior, edges, reference, points)
        ]
        chosen = own(for_fields[0], None if is_number else Default(unnamed))
        part = Part(name, like, span, chosen, None, own(for_fields[2]) is not None)
        is_log = _as_row(part, "positive", own(positive, False)) != 0
        limits = _limits_of(part, own(bounds), is_log)
        if isinstance(chosen, Default) or (isinstance(chosen, str) and chosen == "auto"):
            part.prior = _by_default(
                part, unnamed, [own(v) for v in for_fields[1:]], (as_fields or {}).get(name)
            )
        moments = _choose_prior(part, own(for_fields[1]), own(for_fields[3]), is_log)
        rows.append(
            (is_log, *limits, *(moments or _reference_of(part, own(for_fields[2]), is_log)))
        )
        parts.append(part)
    is_log, lower, upper, centre, precision = map(np.concatenate, zip(*rows, strict=True))
    if sum(isinstance(part.prior, Prior) for part in parts) > 1:
        raise InputError("only one part may have a paladmm.Prior; name it, as prior={NAME: ...}")
    return Unknowns(parts, packing, is_log, (lower, upper), centre, precision)


def _for_parts_of_their_size(points: Any, start: dict[str, Tensor]) -> Any:
    """Points that name no part are for those that have as many entries, if any has."""
    if points is None or isinstance(points, Mapping):
        return points
    shape = as_tensor(points, "points").shape
    count = shape[:-1].numel() if len(shape) > 1 else shape.numel()
    return {name: points for name, like in start.items() if like.numel() == count > 1} or points


def parameters(start: np.ndarray, bounds: tuple[np.ndarray, np.ndarray] | None = None) -> Unknowns:
    """Returns the unknowns of a plain list of numbers."""
    return find_unknowns({WHOLE: torch.from_numpy(start)[None]}, None, bounds=bounds)


def _as_row(part: Part, setting: str, given: Any) -> np.ndarray:
    """Returns a number, or one for each entry, for each real number of a part."""
    values = as_tensor(given, setting).detach().cpu()
    try:
        values = values.expand(part.like.shape)
    except RuntimeError:
        shapes = f"{tuple(values.shape)}, which does not fit {tuple(part.like.shape[1:])}"
        raise InputError(f"{setting} of {part.name} has shape {shapes}") from None
    if part.like.is_complex() and not values.is_complex():
        values = torch.stack([values, values * (setting == "bounds")], -1)
    if (row := real_rows(values[..., None])[0].double()).isnan().any():
        raise InputError(f"{setting} of {part.name} has NaN values")
    return row.numpy()


def _limits_of(part: Part, given: Any, is_log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the user's bounds, and those of a `Prior`, which it takes off a `Bounds`."""
    if given is not None and not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(f"bounds of {part.name} must be (lower, upper), with None for no bound")
    lower, upper = (
        _as_row(part, "bounds", sign * np.inf if bound is None else bound)
        for sign, bound in zip((-1, 1), given or (None, None), strict=True)
    )
    if isinstance(part.prior, Prior):
        least, most = (row.double().numpy(force=True) for row in bounds_of(part.prior, part.like))
        lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        while isinstance(part.prior, Bounds):
            part.prior = part.prior.prior
    start = _as_row(part, "x0", part.like[0])
    if not np.isfinite(start).all():
        raise InputError(f"x0 has infinite values in {part.name}")
    if is_log.any() and (part.like.is_complex() or (start[is_log] <= 0).any()):
        raise InputError(f"{part.name} is positive, so its start in x0 must be real and above 0")
    if (lower > upper).any():
        raise InputError(f"a lower bound of {part.name} is above its upper bound")
    if (upper[is_log] <= 0).any():
        raise InputError(f"{part.name} is positive, but an upper bound of it is not")
    return lower, upper


def _by_default(
    part: Part, unnamed: str, of_fields: list[Any], is_a_field: bool | None
) -> str | None:
    """Tells parameters from a field by the start. The data may overrule what is guessed here."""
    start, (edges, reference, points) = part.like.flatten().cpu(), of_fields
    if edges is not None or points is not None:
        return unnamed
    is_vector, is_few = part.like.ndim <= 2, len(start) <= FEW
    if is_few and is_vector and bool((start != start[0]).any()):
        part.is_guessed = True
        return None
    part.is_guessed = reference is None and unnamed == "auto"
    if is_a_field is None:
        is_rough = is_vector and not is_few and start.diff().abs().mean() > _ROUGH * start.std()
        part.is_doubtful = part.is_guessed and (is_few or bool(is_rough))
        is_a_field = not part.is_doubtful
    return unnamed if is_a_field else None


def _choose_prior(
    part: Part, edges: Any, points: Any, is_log: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Settles a part's prior and mesh. Returns the mean and the precisions of a Gaussian one."""
    prior: Any = part.prior
    part.given = None if isinstance(prior, str) else prior
    if isinstance(prior, torch.distributions.Normal):
        prior = prior.mean, prior.stddev
    if isinstance(prior, tuple | list) and len(prior) == 2:
        mean, deviation = (_as_row(part, "prior", value) for value in prior)
        require_number(f"the deviation in the prior of {part.name}", deviation.min(), above=0)
        if (mean[is_log] <= 0).any():
            raise InputError(f"{part.name} is positive, so the mean of its prior must be too")
        part.prior, unit = None, np.where(is_log, mean, 1)
        return np.where(is_log, np.log(unit), mean), (unit / deviation) ** 2
    if prior is None or (isinstance(prior, str) and prior == "none"):
        part.prior = None
        return None
    # Only differences need a grid, which has at most three axes.
    is_flat = not isinstance(prior, str | Prior) or prior == "sparse"
    part.mesh = mesh_of(
        part.name, part.like.flatten()[None] if is_flat else part.like, edges, points
    )
    part.prior = field_prior(prior, part.name, part.mesh, is_log)
    if not isinstance(part.prior, Own) or part.prior.mean is None:
        return None
    if part.has_reference:
        raise InputError(
            f"the mean of its Gaussian prior is the reference of {part.name}; drop one"
        )
    return part.prior.mean, np.zeros(part.size)


def _reference_of(part: Part, given: Any, is_log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the reference in u, and no precision. A sparse logarithm's is its start."""
    values = _as_row(part, "reference", part.like[0] if given is None else given)
    if not np.isfinite(values).all() or (values[is_log] <= 0).any():
        raise InputError(f"the reference of {part.name} must be finite, and positive where x is")
    u = np.where(is_log, np.log(np.where(is_log, values, 1)), values)
    if given is None:
        u = u * is_log * (part.prior == "sparse")
    return u, np.zeros(part.size)
