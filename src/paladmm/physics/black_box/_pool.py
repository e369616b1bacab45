"""Calling a user's function, here or in processes that are set up like this one."""

import contextlib
import functools
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from paladmm.base._batches import as_tensor
from paladmm.base._errors import InputError, first_line
from paladmm.base._process import kept_environment
from paladmm.base._stopping import is_from_a_signal
from paladmm.physics._sending import pickled

_loaded = functools.lru_cache(maxsize=1)(pickle.loads)  # a worker gets the function with each job


class WorkerError(InputError):
    """No other x would help."""


class _Failure(Exception):
    """Stands for a solver's exit, or for an exception that may not survive pickling."""


def described(error: Exception) -> str:
    if isinstance(error, _Failure):
        return str(error)
    return f"{type(error).__name__}: {first_line(error)}"


def attempt(function: Callable[[Any], Any], signal: Any) -> Any:
    """Returns what the function gives or raises. One that wants tensors is given them."""
    outcome = _outcome(function, signal)
    if not isinstance(outcome, TypeError | AttributeError):
        return outcome
    with torch.no_grad():
        again = _outcome(function, torch.utils._pytree.tree_map(as_tensor, signal))
    return outcome if isinstance(again, Exception) else again


def _outcome(function: Callable[[Any], Any], signal: Any) -> Any:
    try:
        return _copied(function(signal))
    except SystemExit as stop:
        if is_from_a_signal(stop):
            raise
        return _Failure(f"it called sys.exit({stop.code!r})")
    except Exception as error:
        return error


def in_workers(
    function: Callable[[Any], Any], signals: dict[int, Any], count: int, by_value: bool
) -> Iterator[tuple[int, Any]]:
    """Starts the workers. Gives each signal's number with its `attempt`, as soon as that ends."""
    import joblib

    try:
        sent = pickled(function, by_value)
    except Exception as error:
        raise WorkerError(
            f"the black box cannot be sent to its workers ({described(error)}); build what cannot "
            f"be pickled inside the function, or use one worker"
        ) from error
    variables = {name: value for name, value in os.environ.items() if not _is_joblibs(name)}
    setting = os.getcwd(), variables, sys.path, np.geterr()
    # Unless the backend is named, the workers are threads inside another joblib job.
    parallel = joblib.Parallel(count, "loky", return_as="generator_unordered", max_nbytes=None)
    jobs = (joblib.delayed(_work)(sent, setting, *job) for job in signals.items())
    return _with_named_faults(parallel(jobs))


def _with_named_faults(outcomes: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    try:
        yield from outcomes
    except BrokenExecutor as error:
        raise WorkerError(
            f"a worker of the black box died or could not start, as when a solver crashes or "
            f"runs out of memory; one worker shows the cause ({first_line(error)})"
        ) from error
    except Exception as error:
        raise WorkerError(
            f"a worker cannot load the black box, or send back what it gives "
            f"({described(error)}); use one worker"
        ) from error


def _work(sent: bytes, setting: tuple[Any, ...], number: int, signal: Any) -> tuple[int, Any]:
    folder, variables, search_path, errors = setting
    sys.path += [place for place in search_path if place not in sys.path]
    # joblib lends the same processes to other jobs.
    with contextlib.chdir(folder), kept_environment(), np.errstate(**errors):
        for name in os.environ.keys() - variables.keys():
            if not _is_joblibs(name):
                del os.environ[name]
        os.environ.update(variables)
        outcome = attempt(_loaded(sent), signal)
    if isinstance(outcome, Exception):
        return number, _Failure(described(outcome))
    return number, outcome


def _is_joblibs(variable: str) -> bool:
    """joblib shares the cores among its workers by these."""
    return variable.endswith("_THREADS")


def _copied(outcome: Any) -> Any:
    """A solver may fill the same buffer in each call."""
    if isinstance(outcome, Mapping):
        return {name: _copied(part) for name, part in outcome.items()}
    if isinstance(outcome, Tensor):
        return outcome.detach().clone()
    return outcome.copy() if isinstance(outcome, np.ndarray | list) else outcome
