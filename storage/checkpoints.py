"""A run's scratch folder and its checkpoints.

    SCRATCH/aerobundle-<random>/      locked by its run while that lives, so that runs can share SCRATCH
        checkpoint.json               format, fingerprint, number, state, and a checksum of these
        checkpoint-<number>/<item>.h5
        store/                        what did not fit in memory; of no use to a later run

checkpoint.json is replaced last and in one step, so a kill at any moment leaves the last checkpoint whole.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xxhash

from storage.errors import StorageError
from storage.files import Arrays, read_arrays, write_arrays

FORMAT = 2
_RECORD = "checkpoint.json"


class Scratch:
    """A folder of this run's own under `root`. Opening one clears away what dead runs left there, but checkpoints."""

    def __init__(self, root: Path) -> None:
        self._made_root, self._number = not root.exists(), 0
        try:
            root.mkdir(parents=True, exist_ok=True)
            self.folder = Path(tempfile.mkdtemp(prefix="aerobundle-", dir=root))
            self._lock = os.open(self.folder / "lock", os.O_CREAT | os.O_RDWR)
            try_lock(self._lock)
            os.write(self._lock, b"locked")  # until now, other runs leave the folder alone
        except OSError as error:
            raise StorageError(f"cannot use {root} for scratch files ({error.strerror}); give another") from error
        for folder in self._abandoned():
            if (folder / _RECORD).exists():
                shutil.rmtree(folder / "store", ignore_errors=True)
            else:
                _delete(folder)

    @property
    def store_folder(self) -> Path:
        return self.folder / "store"

    def _abandoned(self) -> Iterator[Path]:
        """The folders of dead runs, each locked while it is looked at."""
        for folder in sorted(set(self.folder.parent.glob("aerobundle-*")) - {self.folder}):
            try:
                lock = os.open(folder / "lock", os.O_RDWR)
            except OSError:
                continue
            try:
                if os.fstat(lock).st_size and try_lock(lock):
                    yield folder
            finally:
                os.close(lock)

    def inherit(self, fingerprint: dict[str, str], resume: bool) -> list[dict[str, str]]:
        """Take over a dead run's checkpoint that has this fingerprint, or without `resume` delete it.

        Returns the fingerprints of the other checkpoints that lie here.
        """
        others = []
        for folder in self._abandoned():
            try:
                record = _read_record(folder)
            except StorageError:
                if resume:
                    raise
                continue
            if record is not None and record["fingerprint"] != fingerprint:
                others.append(record["fingerprint"])
                continue
            if record is not None and resume and self.last() is None:
                for name in (f"checkpoint-{record['number']}", _RECORD):
                    with contextlib.suppress(FileNotFoundError):  # reading it will say that it is gone
                        _link(folder / name, self.folder / name)
            (folder / _RECORD).unlink(missing_ok=True)
            _delete(folder)
        return others

    def write_item(self, item: str, arrays: Arrays) -> None:
        """Add to the next checkpoint, which counts only once it is committed."""
        write_arrays(self.folder / f"checkpoint-{self._number + 1}" / f"{item}.h5", arrays, durable=True)

    def commit(self, fingerprint: dict[str, str], state: dict[str, Any]) -> None:
        record = {"format": FORMAT, "fingerprint": fingerprint, "number": self._number + 1, "state": state}
        draft = self.folder / "checkpoint.draft"
        try:
            with open(draft, "w") as file:
                json.dump(record | {"checksum": _digest(record)}, file)
                file.flush()
                os.fsync(file.fileno())
            _sync(self.folder / f"checkpoint-{self._number + 1}")
            draft.replace(self.folder / _RECORD)
            _sync(self.folder)
        except OSError as error:
            raise StorageError(f"cannot write {draft}: {error.strerror}. Free some space, then resume") from error
        shutil.rmtree(self.folder / f"checkpoint-{self._number}", ignore_errors=True)
        self._number += 1

    def last(self) -> dict[str, Any] | None:
        """The last checkpoint's record, with its `fingerprint` and `state`; None if there is none."""
        record = _read_record(self.folder)
        self._number = 0 if record is None else record["number"]
        return record

    def read_item(self, item: str) -> dict[str, Any]:
        path = self.folder / f"checkpoint-{self._number}" / f"{item}.h5"
        return read_arrays(path, mend="Check the disk, then run again without resuming")

    def close(self, *, keep_checkpoint: bool = False) -> None:
        shutil.rmtree(self.store_folder, ignore_errors=True)
        if not keep_checkpoint:
            (self.folder / _RECORD).unlink(missing_ok=True)
        os.close(self._lock)
        if not (self.folder / _RECORD).exists():
            _delete(self.folder)
            with contextlib.suppress(OSError):  # another run may be using it
                if self._made_root:
                    self.folder.parent.rmdir()


def _delete(folder: Path) -> None:
    """A run's folder. Its lock goes last, so that what a kill leaves of it is still known as abandoned."""
    for inner in folder.glob("*/"):
        shutil.rmtree(inner, ignore_errors=True)
    shutil.rmtree(folder, ignore_errors=True)


def _link(source: Path, target: Path) -> None:
    """A second name for a file or a folder's files, so that a kill now leaves the checkpoint in one place at least."""
    if source.is_dir():
        target.mkdir()
        for file in source.iterdir():
            _link(file, target / file.name)
        return
    try:
        os.link(source, target)
    except (OSError, NotImplementedError):  # a file system without hard links
        shutil.copyfile(source, target)


def _sync(folder: Path) -> None:
    """Wait until the disk has a folder's names, so that a power cut cannot lose the old checkpoint and the new."""
    with contextlib.suppress(OSError):  # Windows, and some network file systems, cannot do this to a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _read_record(folder: Path) -> dict[str, Any] | None:
    path = folder / _RECORD
    if not path.exists():
        return None
    try:
        record = json.loads(path.read_bytes())
        if record.pop("checksum") != _digest(record):
            raise ValueError("its checksum does not match")
    except (ValueError, KeyError, AttributeError, TypeError) as error:
        raise StorageError(f"{path} is damaged ({error}). Delete its folder, and run again") from error
    if record["format"] > FORMAT:
        raise StorageError(f"{path} was made by a later version. Upgrade, or run again without resuming")
    return record


def _digest(record: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(record, sort_keys=True).encode())


def try_lock(descriptor: int) -> bool:
    """The system lets go of the lock when the process dies, however it dies."""
    from filelock import lock_descriptor

    return lock_descriptor(descriptor, blocking=False)
