"""Sharing one solve among the processes that torchrun started.

The group is our own, so a script's or Lightning's default group is left alone.
"""

import atexit
import contextlib
import datetime
import functools
import hashlib
import json
import os
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ._errors import InputError, first_line

TIMEOUT_VARIABLE = "PALADMM_RANK_TIMEOUT"
_TIMEOUT = 300.0  # seconds
_kept_apart = 0


class Ranks:
    """The processes of one torchrun job. All must make the same calls, in the same order."""

    def __init__(self) -> None:
        try:
            self.patience = float(os.environ.get(TIMEOUT_VARIABLE, _TIMEOUT))
        except ValueError:
            raise InputError(f"{TIMEOUT_VARIABLE} must be a number of seconds") from None
        patience, distributed = datetime.timedelta(seconds=self.patience), torch.distributed
        store, self.rank, self.size = next(distributed.rendezvous("env://", timeout=patience))
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        # A job may start one process after another, and its store outlives them.
        process = store.add(f"paladmm/{attempt}/starts/{self.rank}", 1)
        self._store = distributed.PrefixStore(f"paladmm/{attempt}/{process}", store)
        self._calls = 0
        with self._together():
            self._group: Any = distributed.ProcessGroupGloo(
                self._store, self.rank, self.size, patience
            )
        # Gloo's threads abort the process if they let go of a tensor while Python shuts down.
        atexit.register(delattr, self, "_group")

    def owns(self, index: int) -> bool:
        return index % self.size == self.rank

    def summed(self, values: Tensor) -> Tensor:
        total = values.detach().cpu().resolve_conj().contiguous().clone()
        with self._together():
            self._group.allreduce(
                [torch.view_as_real(total) if total.is_complex() else total]
            ).wait()
        return total.to(values.device)

    def gathered(self, value: Any) -> list[Any]:
        """Returns each rank's plain value. It waits for a slow rank that shows signs of life."""
        key = f"value/{self._calls}"
        self._store.set(f"{key}/{self.rank}", json.dumps(value))
        with self._together():
            for rank in range(self.size):
                seen, since = None, time.monotonic()
                while not self._store.check([f"{key}/{rank}"]):
                    if seen != (seen := self._store.add(f"alive/{rank}", 0)):
                        since = time.monotonic()
                    if time.monotonic() - since > self.patience:
                        raise RuntimeError("timed out")
                    time.sleep(0.01)
            values = [json.loads(self._store.get(f"{key}/{rank}")) for rank in range(self.size)]
        self.summed(torch.zeros(1))  # the store's host must not leave before all have read
        return values

    def require_same(self, tensors: Mapping[str, Tensor | None]) -> None:
        """Refuses, on every rank, a tensor that differs between any two ranks that have it."""
        own = {name: _digest(values) for name, values in tensors.items() if values is not None}
        everyones = self.gathered(own)
        for name in dict.fromkeys(name for digests in everyones for name in digests):
            holders = [
                (rank, digests[name]) for rank, digests in enumerate(everyones) if name in digests
            ]
            if other := next((rank for rank, digest in holders if digest != holders[0][1]), None):
                raise InputError(
                    f"ranks {holders[0][0]} and {other} hold different {name}, but they share one "
                    f"solve; give all the same, as with one seed for any noise"
                )

    def show_life(self) -> None:
        self._store.add(f"alive/{self.rank}", 1)

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        """Names a rank that fails to arrive. For that, each counts its arrivals in the store."""
        self._calls += 1
        try:
            self._store.add(f"calls/{self.rank}", 1)
            yield
        except RuntimeError as error:
            raise ConnectionError(self._blame(error)) from None

    def _blame(self, error: RuntimeError) -> str:
        try:
            late = [r for r in range(self.size) if self._store.add(f"calls/{r}", 0) < self._calls]
        except RuntimeError:
            late = [0]  # the store is on its machine
        who = f"rank {', '.join(map(str, late))}" if late else f"a rank ({first_line(error)})"
        return (
            f"{who} died, or did not answer within {self.patience:g} s ({TIMEOUT_VARIABLE}), "
            f"so rank {self.rank} stops too"
        )


def _digest(values: Tensor) -> str:
    array = values.detach().cpu().resolve_conj().contiguous().numpy()
    return hashlib.sha256(array.tobytes()).hexdigest()


@functools.cache
def _joined() -> Ranks:
    return Ranks()


def find_ranks() -> Ranks | None:
    """Returns the ranks; or None for a single process, and while each has work of its own."""
    is_launched = {"RANK", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys()
    if _kept_apart or not is_launched or int(os.environ.get("WORLD_SIZE", "1")) < 2:
        return None
    return _joined()


@contextlib.contextmanager
def ranks_apart(ranks: Ranks | None = None) -> Iterator[None]:
    """Lets each rank do work of its own, and tells those that wait for it that it is alive."""
    global _kept_apart
    _kept_apart += 1
    is_over = threading.Event()

    def beat(ranks: Ranks) -> None:
        with contextlib.suppress(RuntimeError):  # the store has gone, which the next call reports
            while not is_over.wait(ranks.patience / 4):
                ranks.show_life()

    if ranks is not None:
        threading.Thread(target=beat, args=[ranks], daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
        _kept_apart -= 1
