"""What `invert` solves for: named parts, as one vector u with logarithms where they are wanted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, real_rows
from paladmm.base._errors import InputError, require_choice, require_number, suggest
from paladmm.physics._named import WHOLE, Packing
from paladmm.priors._base import Prior
from paladmm.priors._bounds import Bounds, bounds_of

PENALTIES = ("smooth", "blocky", "sparse")
_FEW = 12  # entries, up to which a vector may be a list of parameters
_LARGEST_LOG = 700.0  # whose exponential, and its inverse, float64 holds


class Default(str):
    """A setting that the user has left alone."""


@dataclass
class Part:
    """A field, with one of `PENALTIES` or a `Prior`; or lone numbers, with None."""

    name: str
    like: Tensor  # its start, as a batch of one
    span: slice
    prior: str | Prior | None
    edges: np.ndarray | None = None  # pairs of neighbours, counted within the part
    has_reference: bool = False

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start


@dataclass
class Unknowns:
    """The parts, and vectors with an entry for each real number. All but `limits` are in u."""

    parts: list[Part]
    packing: Packing
    is_log: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]  # in the user's units
    reference: np.ndarray  # what a field is compared with, or the mean of a lone number's prior
    precision: np.ndarray  # of a lone number's prior; otherwise 0

    @property
    def is_lone(self) -> np.ndarray:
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
) -> Unknowns:
    """Returns the unknowns of a start, in which each part is a batch of one.

    Each setting is one for all parts, or a dict that names some of them.
    """
    if isinstance(positive, str | list | tuple | set) and all(isinstance(n, str) for n in positive):
        positive = dict.fromkeys([positive] if isinstance(positive, str) else positive, True)
    settings = {"prior": prior, "positive": positive, "bounds": bounds, "edges": edges}
    for setting, given in (settings | {"reference": reference}).items():
        for name in given if isinstance(given, Mapping) else ():
            if name not in start:
                raise InputError(f"{setting} names {name}, which x0 lacks; {suggest(name, start)}")
    packing, parts, rows = Packing.of(start), [], []
    for name, span in packing.spans():
        like = start[name]

        def own(given: Any, default: Any = None, name: str = name) -> Any:
            return given.get(name, default) if isinstance(given, Mapping) else given

        is_number = like[0].numel() == 1
        for_fields = [
            None if is_number and not isinstance(v, Mapping) else v
            for v in (prior, edges, reference)
        ]
        chosen = own(for_fields[0], None if is_number else Default("smooth"))
        part = Part(name, like, span, chosen, has_reference=own(for_fields[2]) is not None)
        is_log = _as_row(part, "positive", own(positive, False)) != 0
        limits = _limits_of(part, own(bounds), is_log)
        moments = _choose_prior(part, own(for_fields[1]), is_log)
        rows.append(
            (is_log, *limits, *(moments or _reference_of(part, own(for_fields[2]), is_log)))
        )
        parts.append(part)
    is_log, lower, upper, centre, precision = map(np.concatenate, zip(*rows, strict=True))
    if sum(isinstance(part.prior, Prior) for part in parts) > 1:
        raise InputError("only one part may have a paladmm.Prior; name it, as prior={NAME: ...}")
    return Unknowns(parts, packing, is_log, (lower, upper), centre, precision)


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


def _choose_prior(
    part: Part, edges: Any, is_log: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Settles a part's prior and edges. Returns the mean and precision of a Gaussian one."""
    prior, start = part.prior, part.like[0]
    if isinstance(prior, torch.distributions.Normal):
        prior = prior.mean, prior.stddev
    if isinstance(prior, tuple | list) and len(prior) == 2:
        mean, deviation = (_as_row(part, "prior", value) for value in prior)
        require_number(f"the deviation in the prior of {part.name}", deviation.min(), above=0)
        if (mean[is_log] <= 0).any():
            raise InputError(f"{part.name} is positive, so the mean of its prior must be too")
        part.prior, unit = None, np.where(is_log, mean, 1)
        return np.where(is_log, np.log(unit), mean), (unit / deviation) ** 2
    is_list = may_be_parameters(part) and bool((start != start[0]).any())
    if prior in (None, "none") or (isinstance(prior, Default) and is_list and edges is None):
        part.prior = None
    elif not isinstance(prior, Prior):
        require_choice(f"the prior of {part.name}", prior, [*PENALTIES, "none"])
    if part.prior not in (None, "sparse"):
        part.edges = _grid_edges(part) if edges is None else _mesh_edges(part, edges)
    return None


def may_be_parameters(part: Part) -> bool:
    return part.like.ndim == 2 and part.like.numel() <= _FEW


def _reference_of(part: Part, given: Any, is_log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the reference in u, and no precision. A sparse logarithm's is its start."""
    values = _as_row(part, "reference", part.like[0] if given is None else given)
    if not np.isfinite(values).all() or (values[is_log] <= 0).any():
        raise InputError(f"the reference of {part.name} must be finite, and positive where x is")
    u = np.where(is_log, np.log(np.where(is_log, values, 1)), values)
    if given is None:
        u = u * is_log * (part.prior == "sparse")
    return u, np.zeros(part.size)


def _grid_edges(part: Part) -> np.ndarray:
    shape = part.like.shape[1:]
    if sum(side > 1 for side in shape) > 3:
        raise InputError(f"{part.name} has more than three axes; give a dict of fields, or edges")
    places = np.arange(part.size).reshape(*shape, -1)
    pairs = (
        np.stack([np.delete(places, end, axis).ravel() for end in (-1, 0)], 1)
        for axis in range(len(shape))
    )
    return np.concatenate([np.zeros((0, 2), int), *pairs])


def _mesh_edges(part: Part, given: Any) -> np.ndarray:
    edges, cells = as_tensor(given, "edges").numpy(force=True), part.like.numel()
    if edges.ndim != 2 or edges.shape[1] != 2 or not len(edges) or (edges % 1).any():
        raise InputError(f"edges must be (E, 2) pairs of whole numbers, got shape {edges.shape}")
    if edges.min() < 0 or edges.max() >= cells:
        raise InputError(
            f"edges run from {edges.min():g} to {edges.max():g}, but the entries of {part.name} "
            f"are counted from 0 to {cells - 1}"
        )
    edges = np.unique(np.sort(edges.astype(int), 1), axis=0)
    edges, width = edges[edges[:, 0] != edges[:, 1]], part.size // cells
    return np.concatenate([width * edges + k for k in range(width)])
