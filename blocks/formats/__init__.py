"""Reading and writing blocks. A format is one module with `read(path, reading)`, `write(block, path)` or both."""

from blocks.formats.load import read
from blocks.formats.recognise import estimate_measurements
from blocks.formats.save import WRITERS, write

__all__ = ["WRITERS", "estimate_measurements", "read", "write"]
