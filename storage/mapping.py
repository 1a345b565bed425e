"""Arrays straight from the system's file cache, with no copy. Only Linux has this here.

A mapping is given only while the file is as it was left and all its data are still in that cache. Nothing has then come
from the disk since the checksum was made or tested, so the data are as safe as any in memory, and a task touches only
the pages that it needs. `benchmarks/stores.py cached` measures the gain.

The calls go to the C library itself, because Python's `mmap` holds a file descriptor for each mapping, and cannot ask
which pages are in memory.
"""

import ctypes
import math
import mmap
import os
import sys
import time
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from storage.files import Index

CAN_MAP = sys.platform == "linux" and ctypes.sizeof(ctypes.c_void_p) == 8
_FAILED = ctypes.c_void_p(-1).value
_BACKDATED = 10**10  # nanoseconds; more than the tick of any file system's clock


@cache
def _c_library() -> Any:
    library, address, size = ctypes.CDLL(None), ctypes.c_void_p, ctypes.c_size_t
    library.mmap.argtypes = address, size, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
    library.mmap.restype = address
    library.munmap.argtypes = address, size
    library.mincore.argtypes = address, size, address
    return library


class _Pages:
    """A mapped file, which lasts as long as any array on it. What is written to it stays in this process."""

    def __init__(self, address: int, size: int) -> None:
        self._address, self._size, self._unmap = address, size, _c_library().munmap
        self.__array_interface__ = {"version": 3, "data": (address, False), "shape": (size,), "typestr": "|u1"}

    def __del__(self) -> None:
        self._unmap(self._address, self._size)

    def are_cached(self, start: int) -> bool:
        """Whether all from this byte on are in memory."""
        start -= start % mmap.PAGESIZE
        states = np.empty(math.ceil((self._size - start) / mmap.PAGESIZE), np.uint8)
        failed = _c_library().mincore(self._address + start, self._size - start, states.ctypes.data)
        return not failed and bool(np.bitwise_and.reduce(states) & 1)


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


class CachedFile:
    """A file that has just been written, or has been read and found sound."""

    def __init__(self, path: Path, index: Index) -> None:
        self._path, self.index = str(path), index
        self._stamp: tuple[int, int, int] | None = None
        self._mappings = weakref.WeakSet[_Pages]()

    @property
    def is_mapped(self) -> bool:
        return len(self._mappings) > 0

    def vouch(self) -> None:
        """The file is sound now. It is dated back, so that the next change shows in its time, however soon it comes."""
        self._stamp = None
        with suppress(OSError):
            os.utime(self._path, ns=(time.time_ns() - _BACKDATED,) * 2)
            self._stamp = _stamp(os.stat(self._path))

    def arrays(self) -> dict[str, np.ndarray] | None:
        """None if the file has to be read, and its checksum tested."""
        pages = self._map()
        if pages is None or not pages.are_cached(min((at for *_, at in self.index if at), default=0)):
            return None
        self._mappings.add(pages)
        whole = np.asarray(pages)
        return {name: np.ndarray(shape, kind, whole, offset) for name, kind, shape, offset in self.index}

    def _map(self) -> _Pages | None:
        try:
            descriptor = os.open(self._path, os.O_RDONLY)
        except OSError:
            return None
        try:
            if _stamp(status := os.fstat(descriptor)) != self._stamp:
                return None
            access = mmap.PROT_READ | mmap.PROT_WRITE  # Numba would compile each kernel again for read-only arrays
            address = _c_library().mmap(None, status.st_size, access, mmap.MAP_PRIVATE, descriptor, 0)
            return None if address == _FAILED else _Pages(address, status.st_size)
        finally:
            os.close(descriptor)
