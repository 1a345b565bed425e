"""Fitting the process into what the system allows it, before the heavy libraries are loaded."""

import io
import os
import sys
from importlib import import_module

from blocks import kernel_cache
from bundle.errors import AdjustmentError
from storage.budget import LEAST_ADDRESS_SPACE, address_limit, format_size, reuse_memory

_FRUGAL = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
"""Left alone, the allocators and BLAS reserve over a gigabyte that they never use. Worker processes inherit these."""
_LIBRARIES = ("numba", "pyarrow.compute", "pyarrow.csv", "scipy.sparse.linalg", "scipy.spatial", "scipy.special")
_BUFFERED = 300
"""The rows of a matrix for which BLAS takes its buffer."""


def use_unicode_in_pipes() -> None:
    """Windows gives a redirected stream a code page, which lacks most letters."""
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors=stream.errors if stream is sys.stdin else "backslashreplace")


def prepare() -> None:
    if not kernel_cache.provide_folder():
        raise AdjustmentError("no folder can take the compiled kernels; set NUMBA_CACHE_DIR to one you may write in")
    limit = address_limit()
    if limit is None:
        return
    if limit < LEAST_ADDRESS_SPACE:
        raise AdjustmentError(
            f"the address space is limited to {format_size(limit)}, and the libraries alone map up to "
            f"{format_size(LEAST_ADDRESS_SPACE)}; raise `ulimit -v` to {LEAST_ADDRESS_SPACE // 1000} or more, or lift "
            "it and cap the memory with --memory"
        )
    os.environ.update(_FRUGAL)
    reuse_memory()
    _load_libraries()


def _load_libraries() -> None:
    """They spin or abort if the space has run out by their first use, whereas an array then raises a MemoryError."""
    import numpy as np
    from scipy.linalg.blas import dgemm

    for name in _LIBRARIES:
        import_module(name)
    square = np.ones((_BUFFERED, _BUFFERED))
    dgemm(1.0, square @ square, square)


def out_of_memory() -> str:
    limit = address_limit()
    if limit is None:
        return "out of memory; give --memory with what this machine can spare"
    return f"out of memory in an address space of {format_size(limit)}; raise `ulimit -v`, or give a smaller --memory"
