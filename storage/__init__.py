"""Where arrays live: memory or HDF5 files, the memory budget, checkpoints."""

from storage.budget import parse_size
from storage.errors import StorageError
from storage.store import Store

__all__ = ["StorageError", "Store", "parse_size"]
