"""The result folder. It is complete or absent: it is written beside its place, and then takes that place."""

import json
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from blocks.errors import InputError
from storage import StorageError

FORMAT = 1
TABLES = (
    "photos",
    "points",
    "cameras",
    "control",
    "residuals",
    "blunders",
    "navigation",
    "navigation_parameters",
    "effects",
    "correlations",
    "groups",
    "set_aside",
    "rigs",
    "deviations",
    "distances",
)
TABLE_FORMATS = ("csv", "parquet")
"""They are the endings of the tables' files too."""


def check_table_format(tables: str) -> None:
    if tables not in TABLE_FORMATS:
        raise InputError(f"tables is {tables!r}; give {' or '.join(TABLE_FORMATS)}")


def table_format(summary: dict[str, Any]) -> str:
    """A summary that names none is from before there was a choice."""
    return summary.get("tables", "csv")


def _own_files(folder: Path) -> set[str]:
    """Those that belong to the result in this folder. A table in the other format is a copy that the user made."""
    try:
        endings: tuple[str, ...] = (table_format(json.loads((folder / "summary.json").read_bytes())),)
    except (OSError, ValueError, AttributeError):
        endings = TABLE_FORMATS
    return {"summary.json", "report.html", *(f"{name}.{ending}" for name in TABLES for ending in endings)}


def check_target(path: Path, sources: tuple[str, ...] = (), marker: str = "summary.json") -> None:
    """Refuse a place that holds anything but an earlier result, which `marker` shows."""
    if (path / "block.toml").exists() or any(Path(source).resolve().parent == path.resolve() for source in sources):
        raise InputError("the input lies here, and is never changed; give another folder for the result", path)
    if path.exists() and not (path.is_dir() and ((path / marker).exists() or not any(path.iterdir()))):
        raise InputError("this exists and is not an earlier result; give a new or an empty folder", path)
    for place in (path, path / marker):
        if place.exists() and not (os.access(place, os.W_OK) and place.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP)):
            raise InputError(
                "this is write-protected; give another folder for the result, or lift the protection", place
            )
    above = next(folder for folder in path.absolute().parents if folder.exists())
    if not (above.is_dir() and os.access(above, os.W_OK)):
        raise InputError(f"the result cannot be written in {above}; give a folder that you may write in", path)


@contextmanager
def replacing(path: Path, own: set[str] | None = None) -> Iterator[Path]:
    """A draft folder that becomes `path` if all goes well. What the user has put into the old folder moves along.

    `own` names the files that are not the user's. By default they are those of a result.
    """
    path = path.resolve()
    mark = f"{os.getpid()}-{uuid.uuid4().hex[:8]}"
    draft, old, aside = (path.with_name(f".{path.name}.{stage}-{mark}") for stage in ("draft", "old", "aside"))
    try:
        _tidy_after_kills(path, own)
        draft.mkdir(parents=True)
        yield draft
        if path.exists() and path.samefile(os.curdir):
            _exchange_files(draft, path, aside, own)
        else:
            _exchange_folders(draft, path, old, own)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}. Free some space, or give another folder"
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _exchange_folders(draft: Path, path: Path, old: Path, own: set[str] | None) -> None:
    if path.exists():
        path.rename(old)
    try:
        draft.rename(path)
    except OSError:
        if old.exists():
            old.rename(path)
        raise
    if old.exists():
        _retire(old, path, own)


def _retire(old: Path, path: Path, own: set[str] | None) -> None:
    """The new result is in place, so a failure here is none of the run's. The next run tries again."""
    own = own or _own_files(old)
    with suppress(OSError):
        for entry in old.iterdir():
            if entry.name not in own and not (path / entry.name).exists():
                entry.rename(path / entry.name)
        shutil.rmtree(old)


def _summary_last(folder: Path) -> list[Path]:
    return sorted(folder.iterdir(), key=lambda entry: entry.name == "summary.json")


def _exchange_files(draft: Path, path: Path, aside: Path, own: set[str] | None) -> None:
    """The working folder must stay, or the shell is left in a deleted one. Its summary leaves first and comes last."""
    new = _summary_last(draft)
    replaced = (own or _own_files(path)) | {entry.name for entry in new}
    aside.mkdir()
    try:
        for entry in reversed(_summary_last(path)):
            if entry.name in replaced:
                entry.rename(aside / entry.name)
        for entry in new:
            entry.rename(path / entry.name)
    except BaseException:
        for entry in new:
            if not entry.exists():
                (path / entry.name).rename(entry)
        _put_back(aside, path)
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _put_back(aside: Path, path: Path) -> None:
    for entry in _summary_last(aside):
        entry.replace(path / entry.name)
    aside.rmdir()


def _tidy_after_kills(path: Path, own: set[str] | None) -> None:
    """Delete the drafts of dead processes, and finish or undo an exchange of folders that one of them had begun."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.(draft|old|aside)-(\d{{1,9}})-[0-9a-f]{{8}}")
    for left in sorted(path.parent.glob(".*-*-*")):
        if (match := pattern.fullmatch(left.name)) is None:
            continue
        import psutil

        if int(match[2]) != os.getpid() and psutil.pid_exists(int(match[2])):  # in a container, numbers repeat
            continue
        if match[1] == "draft" or (match[1] == "aside" and (path / "summary.json").exists()):
            shutil.rmtree(left, ignore_errors=True)
        elif match[1] == "aside":
            path.mkdir(exist_ok=True)
            _put_back(left, path)
        elif path.exists():
            _retire(left, path, own)
        else:
            left.rename(path)


def write_json(path: Path, content: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if hasattr(value, "item") else value
        return None if isinstance(value, float) and not abs(value) < float("inf") else value  # JSON has no NaN

    path.write_text(json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
