"""Members of zip archives, read in memory, and files that a project names."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from blocks import limits
from blocks.errors import InputError
from blocks.reading import shown
from blocks.tables.text import CHUNK

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError, OverflowError)


def within(folder: Path, start: Path, name: str, named_in: Path) -> Path:
    """The file that a name leads to from `start`. A path in a file leads nowhere but into the project's folder."""
    parts = PureWindowsPath(name)
    try:
        found = start.joinpath(*parts.parts).resolve()
        if not parts.anchor and found.is_relative_to(folder.resolve()) and found.is_file():
            return found
    except (OSError, ValueError):
        pass
    raise InputError(f"it names {shown(name)}, which is not in the project's folder; copy the project whole", named_in)


class Archive:
    """A zip file, or one within another. All that is read from it counts toward one limit."""

    def __init__(self, path: Path, content: bytes | None = None, outer: "Archive | None" = None) -> None:
        self.path, self._outer = path, outer
        try:
            content = path.read_bytes() if content is None else content
            self._zip = zipfile.ZipFile(io.BytesIO(content))
        except _DAMAGE:
            raise InputError("it is no zip archive, or is cut short; copy or save it again", path) from None
        self._left, self.names = (1 << 24) + limits.EXPANSION * len(content), frozenset(self._zip.namelist())

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(f"it unpacks to over {limits.EXPANSION} times its size; is it the right file?", self.path)
        if self._outer is not None:
            self._outer._spend(size)

    def pieces(self, name: str) -> Iterator[bytes]:
        if name not in self.names:
            raise InputError(f"it lacks {shown(name)}; save it again", self.path)
        self._spend(self._zip.getinfo(name).file_size)  # zipfile stops at the size that is stated
        try:
            with self._zip.open(name) as file:
                yield from iter(lambda: file.read(CHUNK), b"")
        except _DAMAGE:
            raise InputError(f"{shown(name)} in it is damaged; copy or save it again", self.path) from None

    def read(self, name: str) -> bytes:
        return b"".join(self.pieces(name))
