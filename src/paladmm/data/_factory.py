"""The DataModule that a config asks for."""

from collections.abc import Callable

from paladmm._config import Config
from paladmm.physics._base import Physics

from ._arrays import Arrays
from ._base import Signals
from ._images import Images
from ._sparse import SparseSignals

_KINDS: dict[str, Callable[..., Signals]] = {
    "sparse": SparseSignals,
    "images": Images,
    "arrays": Arrays,
}


def build_data(config: Config, physics: Physics) -> Signals:
    return _KINDS[config.data.kind](physics, config.data, config.seed)
