"""The one rule for all that is written: replace only what was written for the same purpose and is still unchanged,
and only once the new files are whole.

Each output has a hidden record with its purpose and the checksums of its files. New files are made in a draft folder.
Then the old files leave, the old record leaves, the new files come, and the new record comes. That exchange can be
taken up again at any step, so the next run finishes what a killed one had begun.
"""

import json
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import BinaryIO

import xxhash

from blocks.errors import InputError

FORMAT = 1
_CHUNK = 1 << 20  # bytes
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_LOCK = ".lock"
_ELSEWHERE = "move it away or delete it, or give another name for the output"


def checksum(path: Path) -> str:
    digest = xxhash.xxh3_64()
    with path.open("rb") as file:
        for chunk in iter(partial(file.read, _CHUNK), b""):
            digest.update(chunk)
    return digest.hexdigest()


def _files_in(folder: Path) -> list[str]:
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())


def refuse_if_protected(place: Path) -> None:
    # Windows marks folders such as Documents as read-only, and means only that they have a look of their own.
    is_marked = not place.stat().st_mode & _WRITABLE and (place.is_file() or os.name != "nt")
    if is_marked or not os.access(place, os.W_OK):
        raise InputError("this is write-protected; lift the protection, or give another name for the output", place)
    if place.is_file():
        try:
            place.open("r+b").close()
        except PermissionError:  # as on Windows, for a table that is open in Excel
            raise InputError("another program has this open; close it there", place) from None


def _take(lock: BinaryIO) -> bool:
    """The system lets go of a lock when its process dies. On a file system without locks, nobody can take one."""
    from filelock import lock_descriptor

    try:
        return lock_descriptor(lock.fileno(), blocking=False)
    except OSError:
        return False


@contextmanager
def _if_abandoned(draft: Path) -> Iterator[bool]:
    """Whether the process that made a draft folder is dead. No other process takes the draft up meanwhile."""
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(open(draft / _LOCK, "r+b"))
            is_abandoned = os.fstat(lock.fileno()).st_size > 0 and _take(lock)
        except FileNotFoundError:  # an empty folder is just being made; any other was half deleted, or had no lock
            is_abandoned = any(draft.glob("*")) and not (draft / _LOCK).exists()
        except OSError:  # it is another user's
            is_abandoned = False
        yield is_abandoned


@dataclass(frozen=True)
class Output:
    path: Path
    purpose: str
    """Such as "adjust" or "convert colmap"."""
    names: tuple[str, ...] = ()
    """In a folder: all that a reader would take for a part of it. The first make it readable, so they come last."""
    is_file: bool = False
    alone: bool = False
    """Whether a folder must be new or empty the first time."""

    @property
    def folder(self) -> Path:
        return self.path.resolve().parent if self.is_file else self.path.resolve()

    @property
    def record(self) -> Path:
        name = self.path.resolve().name if self.is_file else self.purpose.replace(" ", "-")
        return self.folder / f".{name}.aerobundle"

    def check(self, inputs: Iterable[str | os.PathLike[str]] = (), more: Iterable[str] = ()) -> None:
        """Refuse unless it can be written with nothing lost. `more` names further files that will be written."""
        self._tidy()
        path, own = self.path, self.recorded()
        if path.exists() and not (path.is_file() if self.is_file else path.is_dir()):
            raise InputError(f"it exists and is not a {'file' if self.is_file else 'folder'}; give another name", path)
        above = next(place for place in (self.folder, *self.folder.parents) if place.exists())
        if not above.is_dir():
            raise InputError(f"it cannot be written, since {above} is not a folder; give another name", path)
        refuse_if_protected(above)
        if self.alone and not own and path.exists() and not all(map(self._is_left_by_us, path.iterdir())):
            raise InputError(
                f"this exists and is no earlier output of {self.purpose}; give a new or an empty folder", path
            )
        read = {Path(file).resolve() for file in inputs}
        for name in dict.fromkeys([*[path.resolve().name] * self.is_file, *self.names, *own, *more]):
            if not os.path.lexists(file := self.folder / name):
                continue
            if file.resolve() in read:
                raise InputError("writing would replace this file of the input; give another name for the output", file)
            if name not in own or not file.is_file():
                raise InputError(f"this would be replaced, but {self.purpose} did not write it; {_ELSEWHERE}", file)
            refuse_if_protected(file)
            if checksum(file) != own[name]:
                raise InputError(
                    f"this would be replaced, but has been changed since it was written; {_ELSEWHERE}", file
                )

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder beside the output. If the process is killed, the next one that writes this output deletes it."""
        self._tidy()
        work = self._home() / f".{self.path.resolve().name}.draft-{uuid.uuid4().hex[:8]}"
        try:
            work.mkdir(parents=True)
            with open(work / _LOCK, "wb", buffering=0) as lock:
                if _take(lock):
                    lock.write(b"locked")  # until now, other processes leave the folder alone
                yield work
        finally:
            shutil.rmtree(work, ignore_errors=True)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A draft folder, whose files take their places if all goes well. Call `check` before the work begins."""
        with self.scratch() as work:
            (new := work / "new").mkdir()
            yield new
            names = _files_in(new)
            self._write_record(new, names)
            try:
                self.check(more=names)
                self._exchange(work)
            except (InputError, PermissionError) as error:
                why = error if isinstance(error, InputError) else f"{error.filename} is in use by another program"
                raise InputError(f"{why}. The new files are whole, and are kept in {self._kept_beside(new)}") from None

    def adopt(self) -> None:
        """Take the file that is there for one that was written for this purpose."""
        self._write_record(self.folder, [self.path.resolve().name])

    def _tidy(self) -> None:
        """Delete the drafts of dead processes, after finishing an exchange that one of them had begun."""
        for left in filter(self._is_a_draft, sorted(self._home().glob(".*.draft-*"))):
            with _if_abandoned(left) as is_abandoned:
                if is_abandoned and (left / "old").exists() and (left / "new" / self.record.name).exists():
                    self._exchange(left)
            if is_abandoned:
                shutil.rmtree(left, ignore_errors=True)

    def _is_a_draft(self, entry: Path) -> bool:
        """Those of earlier versions have the number of their process in their names too."""
        return bool(re.fullmatch(rf"\.{re.escape(self.path.resolve().name)}\.draft-(\d+-)?[0-9a-f]{{8}}", entry.name))

    def _is_left_by_us(self, entry: Path) -> bool:
        return entry.name == self.record.name or self._is_a_draft(entry)

    def _home(self) -> Path:
        """Where drafts are made: beside the output, if files can be moved from there."""
        folder = self.folder
        is_closed = folder.exists() and (os.path.ismount(folder) or not os.access(folder.parent, os.W_OK))
        return folder if self.is_file or is_closed else folder.parent

    def recorded(self) -> dict[str, str]:
        """The checksums of the files that were written here for this purpose."""
        try:
            record = json.loads(self.record.read_bytes())
            files = dict(record["files"]) if record["purpose"] == self.purpose else {}
        except (OSError, ValueError, KeyError, TypeError):
            return {}
        return {name: files[name] for name in files if not Path(name).anchor and ".." not in Path(name).parts}

    def _write_record(self, folder: Path, names: list[str]) -> None:
        files = {name: checksum(folder / name) for name in names}
        record = {"format": FORMAT, "purpose": self.purpose, "files": files}
        (folder / self.record.name).write_text(json.dumps(record, indent=1) + "\n", "utf-8")

    def _in_order(self, names: Iterable[str]) -> list[str]:
        first = {name: at for at, name in reversed(list(enumerate(self.names)))}
        return sorted(names, key=lambda name: first.get(name, len(self.names)))

    def _exchange(self, work: Path) -> None:
        new, old, folder, record = work / "new", work / "old", self.folder, self.record.name
        if not folder.exists():
            new.rename(folder)
            return
        own, moved, is_resumed = self.recorded(), list[tuple[Path, Path]](), old.exists()
        leaving = [name for name in self._in_order(own) if (folder / name).is_file()]
        leaving = [name for name in leaving if not is_resumed or checksum(folder / name) == own[name]]
        coming = [name for name in reversed(self._in_order(_files_in(new))) if name != record]
        if own and not self.record.exists():  # as for a result from before there were records
            self._write_record(folder, leaving)
        old.mkdir(exist_ok=True)
        try:
            for names, source, target in (([*leaving, record], folder, old), ([*coming, record], new, folder)):
                for name in names:
                    if (source / name).exists() and not (target / name).exists():
                        (target / name).parent.mkdir(parents=True, exist_ok=True)
                        moved.append(((source / name).rename(target / name), source / name))
        except BaseException:
            for file, origin in reversed(moved):
                file.rename(origin)
            raise
        for inner in {(folder / name).parent for name in leaving} - {folder}:
            with suppress(OSError):  # it is not empty
                inner.rmdir()

    def _kept_beside(self, new: Path) -> Path:
        names = (f"{self.path.resolve().name}-new{f'-{number}' * (number > 1)}" for number in count(1))
        return new.rename(next(place for name in names if not (place := self._home() / name).exists()))
