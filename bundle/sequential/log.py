"""The journal of `aerobundle online`: a header, then each accepted edit as JSON, on disk before it is answered."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from storage.checkpoints import try_lock

FORMAT = 1


def fingerprint(block: Block) -> str:
    """Of what edits refer to without repeating it: the names, and the observed values on file."""
    digest, observations = hashlib.sha256(), block.observations
    for names in (block.photos.names, block.points.names, block.control.names):
        digest.update(json.dumps(names.tolist()).encode())
    for array in (
        observations.photo,
        observations.point,
        observations.xy,
        block.control.position,
        block.navigation.position,
        block.fiducials.xy,
    ):
        digest.update(np.nan_to_num(np.asarray(array, "<f8")).tobytes())
    return digest.hexdigest()[:16]


class Log:
    def __init__(self, path: Path, start: dict[str, Any]) -> None:
        """`start` says what the work begins from. `edits` are those of an earlier run, with their line numbers."""
        self.path, self.edits, self.torn = path, list[tuple[int, dict[str, Any]]](), False
        try:
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(
                f"the journal cannot be opened ({error.strerror}); give another with --journal", path
            ) from None
        try:
            self._lock()
            self._read({"journal": "aerobundle online", "format": FORMAT} | start)
        except BaseException:
            self.close()
            raise

    def append(self, entry: dict[str, Any]) -> None:
        line = json.dumps(entry).encode() + b"\n"
        if self._file.write(line) != len(line):
            raise OSError(f"{self.path} cannot take the last edit; free some space, start again, and repeat that edit")
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def _lock(self) -> None:
        self._file.seek(0)  # Windows locks the byte at which the file stands
        if not try_lock(self._file.fileno()):
            raise InputError("another run is using this journal; give another with --journal", self.path)

    def _read(self, header: dict[str, Any]) -> None:
        self._file.seek(0)
        *lines, rest = (content := self._file.read()).split(b"\n")
        if not lines and json.dumps(header).encode().startswith(rest):
            self._file.truncate(0)
            return self.append(header)
        found = _parsed(lines[0]) if lines else None
        if found is None or found.get("journal") != header["journal"]:
            raise InputError("this is not a journal of aerobundle online; give another file with --journal", self.path)
        if found.get("format") != FORMAT:
            raise InputError(f"this journal has format {found.get('format')}; use a newer aerobundle", self.path, 1)
        if found != header:
            mend = "start as you did then, or give another file with --journal"
            raise InputError(f"this journal is of another block, or another choice of --adjusted; {mend}", self.path, 1)
        for at, line in enumerate(lines[1:], 2):
            if (edit := _parsed(line)) is None:
                raise InputError("this line is damaged; mend it, or delete it and those after it", self.path, at)
            self.edits.append((at, edit))
        if rest:  # cut off while it was written, and so never answered
            self._file.truncate(len(content) - len(rest))
            self.torn = True


def _parsed(line: bytes) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    return entry if isinstance(entry, dict) else None
