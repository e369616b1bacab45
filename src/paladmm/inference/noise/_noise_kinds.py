"""The kinds of noise that a user can state, for `invert` and for `sample`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from paladmm.base._batches import as_tensor
from paladmm.base._errors import InputError, require_count, require_number, suggest
from paladmm.inference.problem._spelling import listing, terms_of
from paladmm.physics._base import as_physics
from paladmm.physics._named import spans_of
from paladmm.physics.sensors._joined import is_several
from paladmm.physics.sensors._sensors import Sensors
from paladmm.solvers.posing._readings import Readings

_TERMS = {"auto": (), "white": (), "poisson": (), "correlated": ("correlation",)}
_TERMS |= {"relative": ("power", "floor", "unit")}
_MOST_IN_A_COVARIANCE = 10_000  # readings, as it is factorised as a dense matrix
_LEAST_COUNT = 1e-3  # that is expected, where the physics gives less


@dataclass(frozen=True)
class Kind:
    """One sensor's noise. None stands for a setting that is still to be found.

    Its deviation is σ · (√(floor² + |F(x)|²) / unit)^power. Readings that are k places apart along
    an axis are correlated by that axis' correlation^k.
    """

    correlation: tuple[float, ...] | None = ()  # along y's last axes
    power: float = 0.0
    floor: float | None = 0.0
    unit: float = 1.0
    is_poisson: bool = False
    matrix: np.ndarray | None = field(default=None, compare=False)  # of correlations, as given
    is_auto: bool = False  # whether the user has named no kind

    @property
    def is_open(self) -> bool:
        return self.correlation is None or self.floor is None

    def before_the_choice(self, floor: float) -> "Kind":
        """Returns the kind with the plainest of the settings that are open."""
        floor = floor if self.floor is None else self.floor
        return replace(self, correlation=self.correlation or (), floor=floor)

    def growth(self, size: Any) -> Any:
        """Returns the deviation over σ for readings of this size, in an array or a tensor."""
        if self.is_poisson:
            return size.clip(_LEAST_COUNT) ** 0.5
        return (((self.floor or 0) ** 2 + size**2) / self.unit**2) ** (self.power / 2)

    def correlated(self, grid: np.ndarray, axis: int, value: float) -> Self:
        """Returns the same kind, with another correlation along one axis of a grid."""
        values = list(self.correlation or [0.0] * (grid.ndim - 1))
        values[axis] = value
        return replace(self, correlation=tuple(values) if any(values) else ())

    def __str__(self) -> str:
        if self.is_poisson or self.matrix is not None:
            return "poisson" if self.is_poisson else "given"
        terms = [f"correlated({listing(self.correlation)})"] if self.correlation else []
        if self.power:
            unit = f", unit={self.unit:g}" if self.unit != 1 else ""
            terms.append(f"relative(power={self.power:g}, floor={self.floor or 0:g}{unit})")
        return " + ".join(terms) or "white"


def stated_noise(noise: Any, sigma: Any, physics: Any, y: Any) -> tuple[dict[str, Kind], Any]:
    """Returns each sensor's kind, and σ with what a covariance or Poisson's law says of it."""
    physics = as_physics(physics)
    if not (isinstance(physics, Sensors) and is_several(y)):
        if isinstance(noise, Mapping):
            raise InputError("noise may be a dict only for Sensors")
        kind, sigma = _stated(noise, sigma, y, "noise")
        return {"": kind}, sigma
    if not isinstance(noise, str | Mapping):
        raise InputError("for Sensors, give each one's covariance, as noise={NAME: matrix}")
    for name in noise if isinstance(noise, Mapping) else ():
        if name not in physics.names:
            raise InputError(f"noise names no sensor {name}; {suggest(name, physics.names)}")
    kinds, sigmas = {}, dict(physics.by_name(sigma, "sigma")) if is_several(sigma) else {}
    for name, readings in physics.by_name(y).items():
        own = noise.get(name, "white") if isinstance(noise, Mapping) else noise
        given = sigmas.get(name) if is_several(sigma) else sigma
        kinds[name], sigmas[name] = _stated(own, given, readings, f"the noise of {name}")
    sigmas = {name: value for name, value in sigmas.items() if value is not None}
    is_shared = sigma is not None and not is_several(sigma)
    return kinds, sigma if is_shared else sigmas or None


def _stated(noise: Any, sigma: Any, y: Any, what: str) -> tuple[Kind, Any]:
    y = as_tensor(y, "y").numpy(force=True)
    if not isinstance(noise, str):
        if sigma is not None:
            raise InputError(f"{what} is a covariance, which holds sigma; give only one of them")
        return _from_covariance(noise, y, what)
    terms = terms_of(noise, what, _TERMS)
    if len(terms) > 1 and terms.keys() != {"correlated", "relative"}:
        raise InputError(f"in {what}, only correlated and relative can be added")
    if "auto" in terms:
        return Kind(correlation=None, is_auto=True), sigma
    if "poisson" in terms:
        if sigma is not None:
            raise InputError(f"{what} is poisson, whose deviation follows the counts; drop sigma")
        if np.iscomplexobj(y) or (y < 0).any():
            raise InputError(f"{what} is poisson, but y has readings that are no counts")
        return Kind(power=0.5, is_poisson=True), 1.0
    correlation = terms["correlated"].get("correlation") if "correlated" in terms else ()
    if correlation and (len(correlation) > max(1, y.ndim) or np.abs(correlation).max() >= 1):
        raise InputError(f"in {what}, correlated takes a number between -1 and 1 for each axis")
    if "relative" not in terms:
        return Kind(correlation), sigma
    growth: dict[str, Any] = {"power": 1.0, "floor": None}
    for key, values in terms["relative"].items():
        least: dict[str, Any] = {"at_least" if key == "floor" else "above": 0}
        growth[key] = require_number(f"the {key} of {what}", values[0], **least)
    return Kind(correlation, **growth), sigma


def _from_covariance(given: Any, y: np.ndarray, what: str) -> tuple[Kind, np.ndarray]:
    given = given if scipy.sparse.issparse(given) else as_tensor(given, what).numpy(force=True)
    if given.shape != (y.size, y.size):
        raise InputError(
            f"{what} must be a kind, such as white, or the covariance of y's {y.size} readings; "
            f"got shape {given.shape}. Deviations go in sigma"
        )
    require_count(f"the side of the covariance in {what}", y.size, at_most=_MOST_IN_A_COVARIANCE)
    matrix = (given.toarray() if scipy.sparse.issparse(given) else given) + np.float64(0)
    if not np.isfinite(matrix).all() or (matrix.diagonal().real <= 0).any():
        raise InputError(f"{what} must be finite, with variances above 0")
    sigma = matrix.diagonal().real ** 0.5
    matrix = matrix / np.outer(sigma, sigma)
    if not np.allclose(matrix, matrix.conj().T, atol=1e-5):
        raise InputError(f"{what} is not symmetric, so it is no covariance")
    if np.iscomplexobj(y):  # each reading's real part, then its imaginary one
        matrix = np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])
    try:
        np.linalg.cholesky(matrix.real)
    except np.linalg.LinAlgError:
        raise InputError(f"{what} is not positive definite; add to its diagonal") from None
    return Kind(matrix=matrix.real), sigma.reshape(y.shape)


def grids_of(readings: Readings, present: np.ndarray) -> dict[str, np.ndarray]:
    """Returns each reading's place among the real numbers that are `present`, or −1.

    Each sensor's are in its own shape, with a last axis for the parts of a complex reading.
    """
    y, places = readings.y, np.where(present, present.cumsum() - 1, -1)
    layout = readings.arrangement.layout or {"": [int(y.is_complex()), *y.shape[1:]]}
    grids = {
        name: places[span].reshape(*layout[name][1:] or [1], -1) for name, span in spans_of(layout)
    }
    return {name: grid for name, grid in grids.items() if (grid >= 0).any()}


class Predecessors(NamedTuple):
    """For each reading, the last one before it along an axis. Both are arrays, or both tensors."""

    earlier: Any  # the reading itself, if it has none
    apart: Any  # a column of their distances

    @classmethod
    def along(cls, grid: np.ndarray, axis: int, count: int) -> Self:
        """The grid has some of `count` readings."""
        lines = np.moveaxis(grid, axis, -1).reshape(-1, grid.shape[axis])
        line, place = np.nonzero(lines >= 0)
        follows, readings = np.diff(line) == 0, lines[line, place]
        earlier, apart = np.arange(count), np.zeros((count, 1))
        earlier[readings[1:][follows]] = readings[:-1][follows]
        apart[readings[1:][follows], 0] = np.diff(place)[follows]
        return cls(earlier, apart)

    def decorrelated(self, columns: Any, correlation: Any) -> tuple[Any, Any]:
        """Returns W · columns and W's diagonal, where W whitens noise of this correlation."""
        carried = correlation**self.apart * (self.apart > 0)
        gains = (1 - carried**2) ** -0.5
        return (columns - columns[self.earlier] * carried) * gains, gains[:, 0]


def long_axes(grid: np.ndarray) -> list[int]:
    """Returns the axes of y along which readings have neighbours."""
    return [axis for axis, size in enumerate(grid.shape[:-1]) if size > 1]


def correlated_axes(kind: Kind, grid: np.ndarray) -> list[tuple[int, float]]:
    last = grid.ndim - 2
    return [(last - k, value) for k, value in enumerate((kind.correlation or ())[::-1]) if value]
