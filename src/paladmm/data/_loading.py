"""Sharing each batch out among the ranks, so that several train exactly as one does."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from torch.utils.data import Dataset, DistributedSampler

from ._batch import Batch, select

_SHUFFLE_STREAM = 3  # follows the splits' numbers


def chunks(indices: Sequence[int], size: int) -> list[Sequence[int]]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


class GlobalBatches(DistributedSampler):
    """Yields (epoch, indices), the same on every rank. Without a seed it does not shuffle.

    It is a DistributedSampler so that Lightning does not wrap it in one. It asks for the epoch, as
    a resumed Trainer starts its first pass before it calls `set_epoch`.
    """

    def __init__(self, count: int, size: int, seed: int | None, epoch: Callable[[], int]) -> None:
        super().__init__(range(count), num_replicas=1, rank=0, shuffle=False)  # type: ignore[arg-type]
        self._count, self._size, self._seed, self._epoch = count, size, seed, epoch

    def __len__(self) -> int:
        return -(-self._count // self._size)

    def __iter__(self) -> Iterator[tuple[int, Sequence[int]]]:
        epoch, order = 0, list(range(self._count))
        if self._seed is not None:
            epoch = max(self.epoch, self._epoch())
            np.random.default_rng([self._seed, _SHUFFLE_STREAM, epoch]).shuffle(order)
        return ((epoch, indices) for indices in chunks(order, self._size))


class Shares(Dataset):
    """One rank's share of a batch. It may be empty: padding would count a sample twice."""

    def __init__(self, make: Callable[..., Batch], count: int, rank: int, ranks: int) -> None:
        self._make, self._count, self._share = make, count, slice(rank, None, ranks)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, key: tuple[int, Sequence[int]]) -> Batch:
        epoch, indices = key
        mine = indices[self._share]
        batch = self._make(mine or indices[:1], epoch, leader=indices[0])
        return select(batch._replace(total=len(indices)), slice(len(mine)))
