"""Sharing a batch's PDE solves among processes, for a solver that uses one core."""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from paladmm.base._errors import InputError, first_line
from paladmm.base._memory import keep_freed_memory

from ._base import Physics
from ._conditioned import conditions_in
from ._sending import pickled
from ._weighted import Weighted, linearise, misfit_and_gradient, weights_of, without_weights
from .sensors._joined import arrangement_of

Job = Callable[[Physics, Tensor, Tensor], Sequence[Tensor]]
_SLOW = 0.1  # seconds for a batch's gradient, beside which sending it to a worker is cheap
_FASTER = 1.3
_ROUNDING = 1e-3  # of a gradient, which is a difference of nearly equal readings
_VALUES_A_JOB = 2**15  # small jobs stay in the cache, and no worker waits long for another
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_resident: Any = None  # in a worker, its physics


def _load(sent: bytes) -> None:
    from joblib.externals.loky import process_executor

    global _resident
    # Loky would restart a worker whose solver takes much memory, as if that were a leak.
    vars(process_executor)["_USE_PSUTIL"] = False
    keep_freed_memory()
    _resident = pickle.loads(sent)


def _work(job: Job, arrays: list[Any]) -> list[Any]:
    x, y, weights, *conditions = map(torch.tensor, arrays)
    physics = Weighted(_resident.given(*conditions) if conditions else _resident, weights)
    return [part.numpy(force=True) for part in job(physics, x, y)]


def _pulled_back(physics: Physics, x: Tensor, v: Tensor) -> tuple[Tensor]:
    return (linearise(physics, x)[1](v),)


class Workers:
    """Stands in for `misfit_and_gradient`. Until it is started, it works in this process."""

    def __init__(self) -> None:
        self.count = 1
        self._pool: Any = None
        self._is_checked = False  # whether the workers have been seen to solve as this process does

    def __deepcopy__(self, memo: Any) -> "Workers":
        return self

    def __call__(self, physics: Physics, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        misfit, gradient = self._shared(misfit_and_gradient, physics, x, y)
        return misfit, gradient

    def pull_back(self, physics: Physics, x: Tensor, v: Tensor) -> Tensor:
        """Returns Jᵀv at x."""
        return self._shared(_pulled_back, physics, x, v)[0]

    def _shared(self, job: Job, physics: Physics, x: Tensor, y: Tensor) -> Sequence[Tensor]:
        if self.count == 1 or len(x) < 2 or not _can_share(physics, x):
            return job(physics, x, y)
        batches = [x, y, weights_of(physics, y)]
        if (conditions := conditions_in(without_weights(physics))) is not None:
            batches.append(conditions.expand(len(x), *conditions.shape[1:]))
        jobs = min(len(x), self.count * math.ceil(x.numel() / (self.count * _VALUES_A_JOB)))
        shares = zip(*(b.tensor_split(jobs) for b in batches), strict=True)
        sent = [self._pool.submit(_work, job, [b.numpy(force=True) for b in s]) for s in shares]
        parts = zip(*(map(torch.from_numpy, future.result()) for future in sent), strict=True)
        found = [torch.cat(part) for part in parts]
        if not self._is_checked:
            _require_same(found[-1], *(job(physics, x, y)[-1] for _ in range(2)))
            self._is_checked = True
        return found

    def start(self, physics: Physics, count: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        if count > 1:
            try:
                setting = {"initargs": (pickled(physics),), "env": _ONE_THREAD}
                self._pool = ProcessPoolExecutor(count, initializer=_load, **setting)
                self._pool.submit(int).result()
            except Exception as error:
                self.stop()
                cause = f"the physics cannot be sent to another process: {first_line(error)}"
                raise InputError(f"training.processes={count}: {cause}") from error
            self.count = count

    def start_if_faster(self, physics: Physics, posed: Physics, x: Tensor, y: Tensor) -> None:
        """Starts a process for each of torch's threads, and stops them unless they win a race."""

        def seconds() -> float:
            started = time.perf_counter()
            self(posed, x, y)
            return time.perf_counter() - started

        if torch.get_num_threads() == 1 or not _can_share(posed, x) or seconds() < _SLOW:
            return
        if (alone := min(seconds(), seconds())) < _SLOW:
            return
        try:
            self.start(physics, min(torch.get_num_threads(), len(x)))
            is_faster = _FASTER * min(seconds() for _ in range(3)) < alone
        except Exception:  # whatever fails only in a worker is done here instead
            is_faster = False
        if not is_faster:
            self.stop()

    def stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self.count, self._pool, self._is_checked = 1, None, False


def _require_same(there: Tensor, here: Tensor, again: Tensor) -> None:
    """Allows for rounding, and for a physics that is random."""
    if (there - here).norm() > _ROUNDING * here.norm() + 10 * (again - here).norm():
        raise InputError(
            "the physics differs in another process. It may depend on something that was set up "
            "here, such as a library's options: set that inside it, or use training.processes=1"
        )


def _can_share(physics: Physics, x: Tensor) -> bool:
    inner = without_weights(physics)
    return x.is_cpu and inner is not physics and not arrangement_of(inner).layout
