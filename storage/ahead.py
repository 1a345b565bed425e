"""Reading ahead: the system fetches the files of the next tasks into its cache while the present ones compute.

That cache is not the process's memory, so this takes nothing of a cap. Where the system offers no such advice
(macOS, Windows), a file is read when it is wanted. `benchmarks/stores.py cold` measures the gain.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

_STRIDE = 1 << 20  # bytes; Linux cuts one piece of advice down to about what the disk takes in one request


class ReadAhead:
    """A sweep reads the same kinds of items, such as `factor-7` and `factor-8`, for one number after another."""

    def __init__(self) -> None:
        self._kinds: set[str] = set()
        self._fetcher = ThreadPoolExecutor(1, "aerobundle-ahead")

    def begin(self) -> None:
        """A new sweep, which may read other kinds."""
        self._kinds = set()

    def note(self, key: str) -> None:
        """The sweep has read this item from disk."""
        kind, _, number = key.partition("-")
        if number.isdigit():
            self._kinds.add(kind)

    def keys_of(self, number: int) -> list[str]:
        return [f"{kind}-{number}" for kind in self._kinds]

    def fetch(self, path: Path) -> None:
        """It returns at once."""
        if hasattr(os, "posix_fadvise"):
            self._fetcher.submit(_advise, path)


def _advise(path: Path) -> None:
    # If the file is gone or damaged, the task that reads it will say so.
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        for offset in range(0, os.fstat(file.fileno()).st_size, _STRIDE):
            os.posix_fadvise(file.fileno(), offset, _STRIDE, os.POSIX_FADV_WILLNEED)
