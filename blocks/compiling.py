"""Compiled kernels that are kept between runs.

Numba drops a kept kernel only when its own file changes, though it holds the helpers and constants of other files. Here
it is kept under a checksum of every source of ours that its file imports, however indirectly. This uses Numba's
internals, which is why pyproject.toml names the versions that have been tried.
"""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^from ((?:blocks|bundle|ordering|storage)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(root: str, module: str) -> tuple[bytes, list[str]] | None:
    """A module's checksum, and the names of what it imports. None unless it is a source under `root`."""
    place = os.path.join(root, *module.split("."))
    for file in filter(os.path.isfile, (f"{place}.py", os.path.join(place, "__init__.py"))):
        source, imported = Path(file).read_bytes(), list[str]()
        for other, names in _IMPORT.findall(source.decode()):
            imported += [other, *(f"{other}.{name}" for name in re.findall(r"\w+", names))]
        return hashlib.blake2b(source).digest(), imported
    return None


@cache
def _checksum(root: str, module: str) -> str:
    waiting, digests = [module], dict[str, bytes]()
    for one in waiting:
        if one not in digests and (found := _read(root, one)):
            digests[one] = found[0]
            waiting += found[1]
    return hashlib.blake2b(b"".join(digests.values()), digest_size=8).hexdigest()


class _Cache(FunctionCache):
    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        file, module = Path(function.__code__.co_filename), function.__module__
        checksum = _checksum(str(file.parents[module.count(".") + (file.stem == "__init__")]), module)
        self._cache_file = IndexDataCacheFile(self._cache_path, f"{self._impl.filename_base}.{checksum}", checksum)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that only its compiler needs, which takes longer than a small block."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def compiled(**options: Any) -> Callable[[Callable], Any]:
    """As `njit` with these options, kept, and free of the interpreter's lock."""

    def decorate(function: Callable) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


def with_an_address(signature: Any) -> Callable[[Callable], Any]:
    """As `cfunc`, for a function that kernels call through its address."""

    def decorate(function: Callable) -> Any:
        callback: Any = CFunc(function, (signature.args, signature.return_type), {}, {"error_model": "numpy"})
        callback._cache = _Cache(function)
        callback.compile()
        return callback

    return decorate


def is_kept(kernel: Any) -> bool:
    """Whether an earlier run has compiled it."""
    return bool(kernel._cache._cache_file._load_index())
