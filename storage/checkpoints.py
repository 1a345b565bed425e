"""A run's scratch folder and its checkpoints.

    SCRATCH/aerobundle-<name>/        held by one live run at a time, so that runs can share SCRATCH
        checkpoint.json               format, fingerprint, number, items, state, and a checksum of these
        checkpoint-<number>/<item>.h5
        store/                        what did not fit in memory; of no use to a later run

checkpoint.json is replaced last and in one step, so a kill at any moment leaves the last checkpoint whole.
"""

import json
import os
import shutil
import sys
from itertools import count
from pathlib import Path
from typing import Any

import xxhash

from storage.errors import StorageError
from storage.files import Arrays, read_arrays, write_arrays

FORMAT = 1


class Scratch:
    """A folder of this run's own under `root`. The same `name` finds it again, unless a live run still holds it."""

    def __init__(self, root: Path, name: str) -> None:
        self._made_root = not root.exists()
        try:
            for attempt in count():
                self.folder = root / f"aerobundle-{name}{f'-{attempt}' if attempt else ''}"
                self.folder.mkdir(parents=True, exist_ok=True)
                self._lock = os.open(self.folder / "lock", os.O_CREAT | os.O_RDWR)
                if _try_lock(self._lock):
                    break
                os.close(self._lock)
        except OSError as error:
            raise StorageError(f"cannot use {root} for scratch files ({error.strerror}); give another") from error
        shutil.rmtree(self.store_folder, ignore_errors=True)
        self._number, self._items = 0, list[str]()

    @property
    def store_folder(self) -> Path:
        return self.folder / "store"

    def write_item(self, item: str, arrays: Arrays) -> None:
        """Add to the next checkpoint, which counts only once it is committed."""
        folder = self.folder / f"checkpoint-{self._number + 1}"
        folder.mkdir(exist_ok=True)
        write_arrays(folder / f"{item}.h5", arrays, durable=True)
        self._items.append(item)

    def commit(self, fingerprint: dict[str, str], state: dict[str, Any]) -> None:
        record = {"format": FORMAT, "fingerprint": fingerprint, "number": self._number + 1, "state": state}
        record["items"], self._items = sorted(self._items), []
        draft = self.folder / "checkpoint.draft"
        try:
            with open(draft, "w") as file:
                json.dump(record | {"checksum": _digest(record)}, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.folder / "checkpoint.json")
        except OSError as error:
            raise StorageError(f"cannot write {draft}: {error.strerror}. Free some space, then resume") from error
        shutil.rmtree(self.folder / f"checkpoint-{self._number}", ignore_errors=True)
        self._number += 1

    def last(self) -> dict[str, Any] | None:
        """The last checkpoint's record, with its `fingerprint` and `state`; None if there is none."""
        path = self.folder / "checkpoint.json"
        if not path.exists():
            return None
        try:
            record = json.loads(path.read_bytes())
            if record.pop("checksum") != _digest(record):
                raise ValueError("its checksum does not match")
        except (ValueError, KeyError, AttributeError, TypeError) as error:
            raise StorageError(f"{path} is damaged ({error}). Run again without resuming") from error
        if record["format"] > FORMAT:
            raise StorageError(f"{path} was made by a later version. Upgrade, or run again without resuming")
        self._number, self._items = record["number"], []
        return record

    def read_item(self, item: str) -> dict[str, Any]:
        return read_arrays(self.folder / f"checkpoint-{self._number}" / f"{item}.h5")

    def forget(self) -> None:
        """Delete the checkpoints of an earlier run."""
        (self.folder / "checkpoint.json").unlink(missing_ok=True)
        for folder in self.folder.glob("checkpoint-*"):
            shutil.rmtree(folder, ignore_errors=True)

    def close(self, *, keep_checkpoint: bool = False) -> None:
        if self._lock < 0:
            return
        keep = keep_checkpoint and (self.folder / "checkpoint.json").exists()
        shutil.rmtree(self.store_folder, ignore_errors=True)
        if not keep:
            self.forget()
        os.close(self._lock)
        self._lock = -1
        if not keep:
            shutil.rmtree(self.folder, ignore_errors=True)
            if self._made_root and self.folder.parent.is_dir() and not any(self.folder.parent.iterdir()):
                self.folder.parent.rmdir()


def _digest(record: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(record, sort_keys=True).encode())


def _try_lock(descriptor: int) -> bool:
    """The system lets go of the lock when the process dies, however it dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
