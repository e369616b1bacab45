"""A user's Jacobian, in any of its forms, as one real matrix or operator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from paladmm.base._batches import as_tensor
from paladmm.base._errors import InputError, first_line
from paladmm.physics._named import Packing


def as_matrix(outcome: Any, packing: Packing, readings: np.ndarray) -> Any:
    """Returns a user's Jacobian with a real row for each reading, or two for a complex one."""
    if isinstance(outcome, Exception):
        raise InputError(f"the black box's jacobian fails: {first_line(outcome)}") from outcome
    widths = {name: span.stop - span.start for name, span in packing.spans()}
    if not isinstance(outcome, Mapping):
        outcome, widths = {"": outcome}, {"": sum(widths.values())}
    blocks: list[Any] = []
    for name, width in widths.items():
        if name not in outcome:
            raise InputError(f"the black box's jacobian has nothing for {name}")
        block, wanted = outcome[name], (readings.size, width)
        if not (scipy.sparse.issparse(block) or isinstance(block, LinearOperator)):
            block = as_tensor(block).numpy(force=True)
        is_operator = isinstance(block, LinearOperator)
        if np.prod(block.shape) != np.prod(wanted) or (
            block.shape != wanted and (is_operator or block.shape == wanted[::-1])
        ):
            raise InputError(f"the black box's jacobian has shape {block.shape}, not {wanted}")
        blocks.append(block if is_operator else block.reshape(wanted))
    if any(isinstance(block, LinearOperator) for block in blocks):
        return _side_by_side([aslinearoperator(b) for b in blocks], np.iscomplexobj(readings))
    if np.iscomplexobj(readings) or not any(map(scipy.sparse.issparse, blocks)):
        matrix = np.hstack([b.toarray() if scipy.sparse.issparse(b) else b for b in blocks])
        parts = [matrix.real, matrix.imag][: 1 + np.iscomplexobj(readings)]
        return np.stack(parts, 1).reshape(-1, matrix.shape[1])
    return scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], "csr")


def _side_by_side(blocks: list[LinearOperator], is_complex: bool) -> LinearOperator:
    """Returns the operator of all the blocks' columns, with two real rows for a complex one."""
    ends = np.cumsum([block.shape[1] for block in blocks])

    def times(v: np.ndarray) -> np.ndarray:
        pairs = zip(blocks, np.split(v, ends[:-1]), strict=True)
        total = np.sum([block.matvec(part) for block, part in pairs], 0)
        return total.astype(complex).view(float) if is_complex else total.real

    def transposed(v: np.ndarray) -> np.ndarray:
        v = v[::2] + 1j * v[1::2] if is_complex else v
        try:
            return np.concatenate([block.rmatvec(v).real for block in blocks])
        except NotImplementedError:
            raise InputError("the black box's LinearOperator needs an rmatvec") from None

    shape = blocks[0].shape[0] * (1 + is_complex), int(ends[-1])
    return LinearOperator(shape, times, transposed, dtype=float)
