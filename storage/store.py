"""The store: items of named arrays, in memory while there is room and in HDF5 files beyond it."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from storage.ahead import ReadAhead
from storage.files import Arrays, describes, index_of, read_arrays, write_arrays
from storage.mapping import CAN_MAP, CachedFile


class Store:
    """Holds up to `capacity` bytes in memory (all, if None), and the rest in `folder`. Safe to use from threads.

    Work sweeps over all partitions in turn, so evicting the least recently used would miss every time. Instead, what
    came first stays. Only items of the `favoured` kinds, such as "state" for `state-7`, take the place of others, and
    the earlier kinds that of the later. Change an item only by putting it again.
    """

    def __init__(self, folder: Path | None = None, capacity: int | None = None, favoured: Sequence[str] = ()) -> None:
        if capacity is not None and folder is None:
            raise ValueError("a store with a capacity needs a folder for the rest")
        self.folder, self.capacity = folder, capacity
        self.resident = self.bytes_read = self.bytes_written = self.peak_disk = 0
        self.spare = 0
        """With a capacity: how many more bytes `cache` may keep, beside it."""
        self.overflow = False
        """Whether the system has the memory to keep the files in its own cache. Then it pays that the rest of this
        cache goes to files too, there is nothing to fetch ahead, and `view` need not copy.
        """
        self.ahead = ReadAhead()
        self._cached: dict[str, Arrays] = {}
        self._overflown: set[str] = set()
        self._memory: dict[str, Arrays] = {}
        self._ranks = {kind: rank for rank, kind in enumerate(favoured)}
        self._by_rank: list[dict[str, None]] = [{} for _ in range(len(favoured) + 1)]
        """The keys in memory, in the order in which they came."""
        self._disk: dict[str, int] = {}
        self._viewed: dict[str, CachedFile] = {}
        self._on_disk = 0
        self._lock = threading.RLock()

    def __contains__(self, key: str) -> bool:
        return key in self._memory or key in self._disk

    def put(self, key: str, arrays: Arrays) -> None:
        size, rank = _size(arrays), self._rank(key)
        with self._lock:
            self.vacate(key)
            if key not in self._disk and (self.capacity is None or self._shrink(self.capacity - size, rank + 1)):
                self._memory[key], self._by_rank[rank][key] = arrays, None
                self.resident += size
                return
        self._write(key, arrays)

    def cache(self, key: str, arrays: Arrays) -> None:
        """Keep what can be computed again, if there is memory to spare."""
        with self._lock:
            self._overflown.discard(key)
            growth = _size(arrays) - _size(self._cached.pop(key, {}))
            if self.capacity is None or growth <= self.spare:
                self._cached[key], self.spare = arrays, max(self.spare - growth, 0)
                return
        if self.overflow:
            self._write(key, arrays)
            self._overflown.add(key)

    def cached(self, key: str, *, from_disk: bool = True) -> Arrays | None:
        return self.view(key) if from_disk and key in self._overflown else self._cached.get(key)

    def shed(self, size: float = float("inf")) -> None:
        """Forget at least this many bytes of the cache, or all of it, the newest first."""
        with self._lock:
            self.spare = 0
            while size > 0 and self._cached:
                size -= _size(self._cached.popitem()[1])

    def get(self, key: str) -> Arrays:
        with self._lock:
            if (arrays := self._memory.get(key)) is not None:
                return arrays
            self.bytes_read += self._disk[key]
            self.ahead.note(key)
        return read_arrays(self._path(key))

    def view(self, key: str) -> Arrays:
        """As `get`, but without a copy where that can be. To put the item again while these arrays are held is slow."""
        if key in self._memory or not (CAN_MAP and self.overflow):
            return self.get(key)
        file = self._viewed.get(key)
        if file is not None and (mapped := file.arrays()) is not None:
            with self._lock:
                self.bytes_read += self._disk[key]
            return mapped
        arrays = self.get(key)
        if file is None and (index := index_of(self._path(key), arrays)) is not None:
            file = self._viewed[key] = CachedFile(self._path(key), index)
        if file is not None:
            file.vouch()
        return arrays

    def announce(self, number: int) -> None:
        """A sweep will soon come to this number. Its items are fetched as far as the sweep has read their like."""
        if self.overflow:
            return
        with self._lock:
            keys = [key for key in self.ahead.keys_of(number) if key in self._disk]
        for key in keys:
            self.ahead.fetch(self._path(key))

    def pop(self, key: str) -> Arrays:
        arrays = self.get(key)
        self.drop(key)
        return arrays

    def drop(self, key: str) -> None:
        with self._lock:
            self.vacate(key)
            self._cached.pop(key, None)
            self._overflown.discard(key)
            self._viewed.pop(key, None)
            size = self._disk.pop(key, None)
            self._on_disk -= size or 0
        if size is not None:
            self._path(key).unlink(missing_ok=True)

    def vacate(self, key: str) -> None:
        """Free the memory of an item that is about to be put again. A file stays, since a new one costs more."""
        with self._lock:
            self.resident -= _size(self._memory.pop(key, {}))
            self._by_rank[self._rank(key)].pop(key, None)

    def limit(self, capacity: int) -> None:
        """Change the capacity, moving the newest items to disk if need be."""
        with self._lock:
            self.capacity = capacity
            self._shrink(capacity, 0)

    def _rank(self, key: str) -> int:
        return self._ranks.get(key.partition("-")[0], len(self._ranks))

    def _shrink(self, most: int, first_rank: int) -> bool:
        """Move items of this rank or a later one to disk, until at most so many bytes are resident. False if that
        cannot be.
        """
        for keys in reversed(self._by_rank[first_rank:]):
            while keys and self.resident > most >= 0:
                key = next(reversed(keys))
                self._write(key, self._memory[key])
                self.vacate(key)
        return self.resident <= most

    def clear(self, spared: str | tuple[str, ...] = ()) -> None:
        """Drop all items but those whose keys begin so."""
        for key in [*self._memory, *self._disk, *self._cached]:
            if not key.startswith(spared):
                self.drop(key)

    def _write(self, key: str, arrays: Arrays) -> None:
        path, file = self._path(key), self._viewed.pop(key, None)
        if file is not None and file.is_mapped:  # those who hold the old arrays keep the old file
            path.unlink(missing_ok=True)
        size = write_arrays(path, arrays)
        if file is not None and describes(file.index, arrays):
            file.vouch()
            self._viewed[key] = file
        with self._lock:
            self._on_disk += size - self._disk.get(key, 0)
            self._disk[key] = size
            self.bytes_written += size
            self.peak_disk = max(self.peak_disk, self._on_disk)

    def _path(self, key: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{key}.h5"


class Buckets:
    """An external sort: rows are added to numbered buckets a piece at a time, and each bucket is read back whole."""

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self._pieces: dict[int, list[int]] = defaultdict(list)

    def add(self, bucket: int, piece: int, arrays: Arrays) -> None:
        """`piece` fixes the order within the bucket, whichever thread comes first."""
        self._store.put(f"{self._name}-{bucket}-{piece}", arrays)
        self._pieces[bucket].append(piece)

    def scatter(self, piece: int, buckets: np.ndarray, arrays: Arrays) -> None:
        """Add each row to its own bucket."""
        if len(buckets) == 0 or buckets.min() == buckets.max():
            return self.add(int(buckets.max(initial=0)), piece, arrays)
        small = buckets.astype(np.uint16) if buckets.max(initial=0) < 1 << 16 else buckets  # sorts by radix
        order, sizes = np.argsort(small, kind="stable"), np.bincount(buckets)
        ends = np.cumsum(sizes)
        for bucket in np.flatnonzero(sizes):
            rows = order[ends[bucket] - sizes[bucket] : ends[bucket]]
            self.add(int(bucket), piece, {name: array.take(rows, axis=0) for name, array in arrays.items()})
        return None

    def numbers(self) -> list[int]:
        """The buckets that hold something."""
        return sorted(self._pieces)

    def get(self, bucket: int, *, remove: bool = False) -> dict[str, np.ndarray]:
        """The bucket's pieces joined; empty if it has none."""
        numbers = self._pieces.pop(bucket, []) if remove else self._pieces.get(bucket, [])
        fetch = self._store.pop if remove else self._store.get
        return joined([fetch(f"{self._name}-{bucket}-{piece}") for piece in sorted(numbers)])


def joined(pieces: Sequence[Arrays]) -> dict[str, np.ndarray]:
    """The rows of one piece after those of another."""
    if len(pieces) < 2:
        return dict(*pieces)
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _size(arrays: Arrays) -> int:
    return sum(array.nbytes for array in arrays.values())
