"""Numbering names in the order in which they first appear, over any number of batches.

Arrow's own hash table cannot be kept from one batch to the next. This one holds each name and about 20 bytes more.
"""

import numpy as np
import pyarrow as pa

from blocks import limits
from blocks.compiling import compiled
from blocks.errors import InputError
from blocks.names import Names

_GROUP = 64


@compiled()
def _look_up(
    text: np.ndarray,
    bounds: np.ndarray,
    slots: np.ndarray,
    store: np.ndarray,
    ends: np.ndarray,
    count: int,
    add: bool,
    found: np.ndarray,
) -> int:
    """Open addressing. A slot holds 32 bits of the name's hash and its number + 1. Returns the new count of names."""
    mask = len(slots) - 1
    hashes = np.empty(_GROUP, np.int64)
    for first in range(0, len(found), _GROUP):
        size = min(_GROUP, len(found) - first)
        for k in range(size):
            mixed = np.uint64(14695981039346656037)  # FNV-1a, then a multiplication to spread it upwards
            for at in range(np.uint64(bounds[first + k]), np.uint64(bounds[first + k + 1])):
                mixed = (mixed ^ np.uint64(text[at])) * np.uint64(1099511628211)
            hashes[k] = ((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
        # These three only fill the cache: loads that do not depend on each other wait for memory together.
        for k in range(size):
            found[first + k] = max((slots[hashes[k] & mask] & 0xFFFFFFFF) - 1, 0)
        for k in range(size):
            found[first + k] = ends[found[first + k]]
        for k in range(size):
            found[first + k] = store[min(found[first + k], len(store) - 1)]
        for k in range(size):
            start, length = bounds[first + k], bounds[first + k + 1] - bounds[first + k]
            place, number = hashes[k] & mask, -1
            while slots[place] != 0:
                if (slots[place] >> 32) & 0xFFFFFFFF == hashes[k]:
                    other = (slots[place] & 0xFFFFFFFF) - 1
                    at, same = ends[other], ends[other + 1] - ends[other] == length
                    if same:
                        for j in range(length):
                            same &= store[np.uint64(at + j)] == text[np.uint64(start + j)]
                    if same:
                        number = other
                        break
                place = (place + 1) & mask
            if number < 0 and add:
                for j in range(length):
                    store[ends[count] + j] = text[start + j]
                ends[count + 1] = ends[count] + length
                number, count = count, count + 1
                slots[place] = (hashes[k] << 32) | count
            found[first + k] = number
    return count


@compiled()
def _move(old: np.ndarray, slots: np.ndarray) -> None:
    mask = len(slots) - 1
    for slot in old:
        if slot != 0:
            place = (slot >> 32) & mask
            while slots[place] != 0:
                place = (place + 1) & mask
            slots[place] = slot


def _with_room(array: np.ndarray, used: int, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    larger = np.empty(2 * size, array.dtype)  # pages that are never touched cost nothing
    larger[:used] = array[:used]
    return larger


class Numbering:
    def __init__(self) -> None:
        self._slots, self._store, self._ends = np.zeros(16, np.int64), np.empty(16, np.uint8), np.zeros(1, np.int32)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, names: Names) -> np.ndarray:
        """The number of each name. New names get the next numbers."""
        return self._run(names.arrow, True)

    def find(self, names: Names) -> np.ndarray:
        """The number of each name, or -1."""
        return self._run(names.arrow, False)

    def names(self) -> Names:
        ends, store = self._ends[: self._count + 1], self._store[: self._ends[self._count]]
        return Names(pa.StringArray.from_buffers(self._count, pa.py_buffer(ends), pa.py_buffer(store)))

    def _run(self, names: pa.Array, add: bool) -> np.ndarray:
        found = np.empty(len(names), np.int32)
        if len(names):
            bounds = np.frombuffer(names.buffers()[1], np.int32, len(names) + 1, 4 * names.offset)
            text = np.frombuffer(names.buffers()[2] or b"", np.uint8)
            bounds.flags.writeable = text.flags.writeable = False  # one compiled form serves every buffer
            if add:
                self._reserve(len(names), int(bounds[-1] - bounds[0]))
            self._count = _look_up(text, bounds, self._slots, self._store, self._ends, self._count, add, found)
        return found

    def _reserve(self, more: int, more_bytes: int) -> None:
        count, used = self._count + more, int(self._ends[self._count])
        if max(count, used + more_bytes) >= limits.ROWS:
            raise InputError("the points' names take more than 2 GB; shorten them, or split the block")
        self._store = _with_room(self._store, used, used + more_bytes)
        self._ends = _with_room(self._ends, self._count + 1, count + 1)
        if count > 0.7 * len(self._slots):
            old, self._slots = self._slots, np.zeros(1 << int(count / 0.7).bit_length(), np.int64)
            _move(old, self._slots)
