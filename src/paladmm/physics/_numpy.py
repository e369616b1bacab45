"""Letting a user's methods be written in NumPy."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor, in_precision, widened
from paladmm.base._devices import call_where_it_works
from paladmm.base._errors import InputError

_MODES = "_works_in_numpy"
_PLACES = "_runs_on"


def call_either_way(function: Callable[..., Any], owner: Any, name: str, *given: Any) -> Any:
    """Calls `function` with tensors or arrays. The first call finds which, and `owner` keeps that.

    Arrays are in double precision, as NumPy's solvers expect.
    """
    modes, places = (vars(owner).setdefault(key, {}) for key in (_MODES, _PLACES))
    function = functools.partial(call_where_it_works, function, places, name)

    def in_numpy() -> Any:
        arrays = [
            widened(v.cpu()).numpy(force=True).copy() if torch.is_tensor(v) else v for v in given
        ]
        result = function(*arrays)
        if result is arrays[0]:
            return given[0]
        if not isinstance(result, np.ndarray | list):
            return result
        return in_precision(as_tensor(result, name), given[0].real.dtype).to(given[0].device)

    if name in modes or not (given and isinstance(given[0], Tensor)):
        return in_numpy() if modes.get(name) else function(*given)
    if any(modes.values()):  # NumPy code may half work on tensors, so arrays are tried first
        with contextlib.suppress(TypeError, AttributeError):
            result, modes[name] = in_numpy(), True
            return result
    try:
        if not isinstance(result := function(*given), np.ndarray | list):
            modes[name] = False
            return result
    except InputError:
        raise
    except Exception as with_tensors:
        try:
            result = in_numpy()
        except Exception as with_arrays:
            says_numpy = "numpy" in str(with_tensors).lower() or "Tensor" in str(with_tensors)
            raise (with_arrays if says_numpy else with_tensors) from None
        modes[name] = True
        return result
    modes[name] = True
    return in_numpy()


def either_way(method: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a method of a user's subclass be written in NumPy."""

    @functools.wraps(method)
    def wrapped(self: Any, *given: Any, **named: Any) -> Any:
        bound = functools.partial(method, self, **named)
        return call_either_way(bound, self, method.__qualname__, *given)

    return wrapped
